// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause
//
// `serve` and `visit` of the demo, as a program for Android 10's libbinder. The service also
// answers dumpsys and cmd. `blob` exchanges large blobs with it, and `nudge` sends it a oneway call.

#include <binder/IPCThreadState.h>
#include <binder/IResultReceiver.h>
#include <binder/IServiceManager.h>
#include <binder/Parcel.h>
#include <binder/ProcessState.h>

#include <cstdio>
#include <string>
#include <sys/mman.h>
#include <sys/utsname.h>
#include <unistd.h>

using namespace android;

namespace {

constexpr uint32_t kCallBack = IBinder::FIRST_CALL_TRANSACTION;
constexpr uint32_t kBlob = kCallBack + 1;
constexpr size_t kBlobSize = 1 << 20;

uint8_t pattern(size_t index) {
    return static_cast<uint8_t>(index % 251);
}

// Its mapping lasts as long as `blob` does.
status_t writeBlob(Parcel* parcel, bool isMutable, Parcel::WritableBlob* blob) {
    const status_t status = parcel->writeBlob(kBlobSize, isMutable, blob);
    for (size_t index = 0; status == OK && index < kBlobSize; index++) {
        static_cast<uint8_t*>(blob->data())[index] = pattern(index);
    }
    return status;
}

bool hasBlob(const Parcel& parcel) {
    Parcel::ReadableBlob blob;
    if (parcel.readBlob(kBlobSize, &blob) != OK || blob.fd() < 0) return false;
    for (size_t index = 0; index < kBlobSize; index++) {
        if (static_cast<const uint8_t*>(blob.data())[index] != pattern(index)) return false;
    }
    return mmap(nullptr, kBlobSize, PROT_READ | PROT_WRITE, MAP_SHARED, blob.fd(), 0) == MAP_FAILED;
}

// Prints its arguments and its input, and a line on the error output. Its status is 7.
status_t shellCommand(const Parcel& data) {
    const int input = data.readFileDescriptor(), output = data.readFileDescriptor();
    const int errors = data.readFileDescriptor();
    std::string text;
    for (int count = data.readInt32(); count > 0; count--) text += String8(data.readString16()).c_str();
    char letter;
    while (read(input, &letter, 1) == 1) text += letter;
    dprintf(output, "command: %s\n", text.c_str());
    dprintf(errors, "complaint\n");
    data.readStrongBinder();
    IResultReceiver::asInterface(data.readStrongBinder())->send(7);
    return OK;
}

// Replies with its host's name, after it has called the object that it was given.
struct Greeter : BBinder {
    status_t onTransact(uint32_t code, const Parcel& data, Parcel* reply, uint32_t flags) override {
        Parcel::WritableBlob blob;
        if (code == kBlob) return hasBlob(data) ? writeBlob(reply, false, &blob) : BAD_VALUE;
        if (code == SHELL_COMMAND_TRANSACTION) return ::shellCommand(data);
        if (code != kCallBack) return BBinder::onTransact(code, data, reply, flags);
        utsname host{};
        uname(&host);
        Parcel nothing, ignored;
        const status_t status = data.readStrongBinder()->transact(kCallBack, nothing, &ignored);
        return status != OK ? status : reply->writeCString(host.nodename);
    }

    // More than a pipe holds.
    status_t dump(int output, const Vector<String16>&) override {
        for (int line = 1; line <= 200; line++) dprintf(output, "%0500d\n", line);
        return dprintf(output, "end of the dump\n") > 0 ? OK : BAD_VALUE;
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

// `how` is "immutable", "mutable" or "mapped".
bool exchangeBlobs(const std::string& name, const std::string& how) {
    const sp<IBinder> service = defaultServiceManager()->checkService(String16(name.c_str()));
    Parcel data, reply;
    Parcel::WritableBlob blob;
    if (service == nullptr || writeBlob(&data, how == "mutable", &blob) != OK) return false;
    if (how != "mapped") blob.release();
    const status_t status = service->transact(kBlob, data, &reply);
    if (status == FAILED_TRANSACTION) return puts("the transaction failed") > 0;
    return status == OK && hasBlob(reply) && puts("a blob went there, and one came back") > 0;
}

bool nudge(const std::string& name) {
    const sp<IBinder> service = defaultServiceManager()->checkService(String16(name.c_str()));
    if (service == nullptr) return false;
    const status_t status =
            service->transact(IBinder::PING_TRANSACTION, Parcel(), nullptr, IBinder::FLAG_ONEWAY);
    return puts(status == OK ? "sent" : status == UNKNOWN_ERROR ? "unknown error" : "failed") > 0;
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
    if (std::string(arguments[1]) == "blob") {
        if (count < 4 || !exchangeBlobs(std::string("demo.") + arguments[2], arguments[3])) return 1;
        count = 0;
    }
    if (std::string(arguments[1]) == "nudge") {
        if (!nudge(std::string("demo.") + arguments[2])) return 1;
        count = 0;
    }
    for (int index = 2; index < count; index++) {
        if (!visit(std::string("demo.") + arguments[index])) return 1;
    }
    fflush(stdout);
    // The pool's thread may still use what the destructors of statics would free.
    _exit(0);
}
