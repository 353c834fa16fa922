/* SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause */
/* What Android 10's sources get from Bionic without asking for it. */
#pragma once

#include <limits.h>
#include <signal.h>
#include <stdint.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/types.h>
#include <sys/wait.h>
#include <unistd.h>

#ifdef __cplusplus
#include <atomic>
#include <limits>
#include <memory>
#include <mutex>

/* In Android's C++ library, a duration's count is a long long. */
namespace std {
inline long long max(long one, long long other) {
    return one > other ? one : other;
}
}
#endif

#define SIZE_T_MAX SIZE_MAX
#define PAGE_SIZE 4096
#ifndef __cplusplus
#define __unused __attribute__((unused))
#endif
