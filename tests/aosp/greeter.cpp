// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause
//
// `serve` and `visit` of tests/demo, as a program for Android 10's libbinder.

#include <binder/IPCThreadState.h>
#include <binder/IServiceManager.h>
#include <binder/Parcel.h>
#include <binder/ProcessState.h>

#include <cstdio>
#include <string>
#include <sys/utsname.h>
#include <unistd.h>

using namespace android;

namespace {

constexpr uint32_t kCallBack = IBinder::FIRST_CALL_TRANSACTION;

// Replies with its host's name, after it has called the object that it was given.
struct Greeter : BBinder {
    status_t onTransact(uint32_t code, const Parcel& data, Parcel* reply, uint32_t flags) override {
        if (code != kCallBack) return BBinder::onTransact(code, data, reply, flags);
        utsname host{};
        uname(&host);
        Parcel nothing, ignored;
        const status_t status = data.readStrongBinder()->transact(kCallBack, nothing, &ignored);
        return status != OK ? status : reply->writeCString(host.nodename);
    }
};

struct Callback : BBinder {
    pid_t thread = 0;

    status_t onTransact(uint32_t, const Parcel&, Parcel*, uint32_t) override {
        thread = gettid();
        return OK;
    }
};

bool visit(const std::string& name) {
    const sp<IBinder> service = defaultServiceManager()->checkService(String16(name.c_str()));
    if (service == nullptr) return printf("%s is not to be found\n", name.c_str()) > 0;
    const sp<Callback> callback = new Callback;
    Parcel data, reply;
    data.writeStrongBinder(callback);
    if (service->transact(kCallBack, data, &reply) != OK || callback->thread != gettid()) return false;
    return printf("%s is in %s\nthe callback ran on the same thread\n", name.c_str(), reply.readCString()) > 0;
}

}  // namespace

int main(int count, char** arguments) {
    if (count < 3) return 2;
    ProcessState::self()->startThreadPool();
    if (std::string(arguments[1]) == "serve") {
        const std::string name = std::string("demo.") + arguments[2];
        if (defaultServiceManager()->addService(String16(name.c_str()), new Greeter) != OK) return 1;
        printf("registered %s\n", name.c_str());
        fflush(stdout);
        IPCThreadState::self()->joinThreadPool();
    }
    for (int index = 2; index < count; index++) {
        if (!visit(std::string("demo.") + arguments[index])) return 1;
    }
    fflush(stdout);
    // The pool's thread may still use what the destructors of statics would free.
    _exit(0);
}
