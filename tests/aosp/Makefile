# SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause
#
# Builds Android 10's servicemanager, dumpsys, cmd and binder tests, unmodified, into the current
# directory. SOURCE is the unpacked android-platform-frameworks-native, and TOOLS the unpacked
# android-platform-tools.

HERE := $(dir $(lastword $(MAKEFILE_LIST)))
ANDROID_LIBS := /usr/lib/$(shell gcc -print-multiarch)/android
VPATH := $(HERE) $(addprefix $(SOURCE)/,libs/binder libs/binder/tests libs/binderthreadstate cmds/servicemanager) \
	$(TOOLS)/android-platform-tools-29.0.6/system/core/libcutils

CC := clang
CXX := clang++
CPPFLAGS := -w -DNDEBUG -D_GNU_SOURCE -include $(HERE)include/prelude.h -I$(HERE)include -I/usr/include/android \
	$(addprefix -I$(SOURCE)/,libs/binder/include libs/binderthreadstate/include services/utils/include include)
CXXFLAGS := -std=gnu++17
LDLIBS := -L$(ANDROID_LIBS) -Wl,-rpath,$(ANDROID_LIBS) -lutils -lcutils -lbase -llog -pthread

LIBBINDER := $(addsuffix .o,Binder BpBinder BufferedTextOutput Debug IInterface IPCThreadState \
	IPCThreadStateBase IPermissionController IResultReceiver IServiceManager IShellCallback Parcel \
	ProcessState Static Status TextOutput Value PersistableBundle)
TESTS := greeter binderDriverInterfaceTest binderLibTest binderThroughputTest

all: servicemanager dumpsys cmd $(TESTS)

servicemanager: service_manager.o binder.o
	$(CC) -o $@ $^ $(LDLIBS)

$(TESTS): %: %.o $(LIBBINDER)
	$(CXX) -o $@ $^ -lgtest $(LDLIBS)

dumpsys: dumpsys-main.o dumpsys-dumpsys.o dumpsys-priorities.o $(LIBBINDER)
cmd: cmd-main.o cmd-cmd.o $(LIBBINDER)
dumpsys cmd:
	$(CXX) -o $@ $^ $(LDLIBS)

dumpsys-%.o: $(SOURCE)/cmds/dumpsys/%.cpp
	$(COMPILE.cpp) -o $@ $<
dumpsys-priorities.o: $(SOURCE)/services/utils/PriorityDumper.cpp
	$(COMPILE.cpp) -o $@ $<
cmd-%.o: $(SOURCE)/cmds/cmd/%.cpp
	$(COMPILE.cpp) -o $@ $<

# Debian's libcutils makes temporary files in place of ashmem. This is a device's version.
greeter: ashmem-dev.o

# Ours, and so held to warnings.
greeter.o: CPPFLAGS := $(patsubst -I%,-isystem %,$(filter-out -w,$(CPPFLAGS))) -Wall -Wextra -Werror

# Without this, it never makes the ioctl.
IPCThreadState.o: CPPFLAGS += -D__ANDROID__
