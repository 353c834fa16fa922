# SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause
#
# Builds Android 10's servicemanager and binder tests, unmodified, into the current directory.
# SOURCE is the unpacked android-platform-frameworks-native.

HERE := $(dir $(lastword $(MAKEFILE_LIST)))
ANDROID_LIBS := /usr/lib/$(shell gcc -print-multiarch)/android
VPATH := $(HERE) $(addprefix $(SOURCE)/,libs/binder libs/binder/tests libs/binderthreadstate cmds/servicemanager)

CC := clang
CXX := clang++
CPPFLAGS := -w -DNDEBUG -D_GNU_SOURCE -include $(HERE)include/prelude.h -I$(HERE)include -I/usr/include/android \
	$(addprefix -I$(SOURCE)/,libs/binder/include libs/binderthreadstate/include include)
CXXFLAGS := -std=gnu++17
LDLIBS := -L$(ANDROID_LIBS) -Wl,-rpath,$(ANDROID_LIBS) -lutils -lcutils -lbase -llog -pthread

LIBBINDER := $(addsuffix .o,Binder BpBinder BufferedTextOutput Debug IInterface IPCThreadState \
	IPCThreadStateBase IPermissionController IResultReceiver IServiceManager IShellCallback Parcel \
	ProcessState Static Status TextOutput Value PersistableBundle)
TESTS := greeter binderDriverInterfaceTest binderLibTest binderThroughputTest

all: servicemanager $(TESTS)

servicemanager: service_manager.o binder.o
	$(CC) -o $@ $^ $(LDLIBS)

$(TESTS): %: %.o $(LIBBINDER)
	$(CXX) -o $@ $^ -lgtest $(LDLIBS)

# Ours, and so held to warnings.
greeter.o: CPPFLAGS := $(patsubst -I%,-isystem %,$(filter-out -w,$(CPPFLAGS))) -Wall -Wextra -Werror

# Without this, it never makes the ioctl.
IPCThreadState.o: CPPFLAGS += -D__ANDROID__
