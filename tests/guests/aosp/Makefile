# SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause
#
# Builds Android 10's servicemanager, dumpsys, cmd and binder tests, unmodified, into root/bin, and
# copies the libraries that they need to root/lib. SOURCE is the unpacked
# android-platform-frameworks-native, and TOOLS the unpacked android-platform-tools. SYSROOT has
# Debian 12's libraries for the processor that TRIPLET names.

HERE := $(dir $(lastword $(MAKEFILE_LIST)))
ANDROID_LIBS := $(SYSROOT)/usr/lib/$(TRIPLET)/android
VPATH := $(HERE) $(addprefix $(SOURCE)/,libs/binder libs/binder/tests libs/binderthreadstate cmds/servicemanager) \
	$(TOOLS)/android-platform-tools-29.0.6/system/core/libcutils

CC := clang --target=$(TRIPLET) --sysroot=$(SYSROOT)
CXX := clang++ --target=$(TRIPLET) --sysroot=$(SYSROOT)
CPPFLAGS := -w -DNDEBUG -D_GNU_SOURCE -include $(HERE)include/prelude.h -I$(HERE)include -I$(SYSROOT)/usr/include/android \
	$(addprefix -I$(SOURCE)/,libs/binder/include libs/binderthreadstate/include services/utils/include include)
CXXFLAGS := -std=gnu++17
LDLIBS := -L$(ANDROID_LIBS) -Wl,-rpath-link,$(ANDROID_LIBS) -lutils -lcutils -lbase -llog -pthread

LIBBINDER := $(addsuffix .o,Binder BpBinder BufferedTextOutput Debug IInterface IPCThreadState \
	IPCThreadStateBase IPermissionController IResultReceiver IServiceManager IShellCallback Parcel \
	ProcessState Static Status TextOutput Value PersistableBundle)
TESTS := greeter binderDriverInterfaceTest binderLibTest binderThroughputTest

all: servicemanager dumpsys cmd $(TESTS)
	mkdir -p root/bin root/lib
	cp $^ root/bin
	cp $(ANDROID_LIBS)/*.so.0 $(SYSROOT)/usr/lib/p7zip/7z.so root/lib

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
