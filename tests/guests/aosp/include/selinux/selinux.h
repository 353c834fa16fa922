/* SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause */
#include "android.h"

typedef char *security_context_t;

#define is_selinux_enabled() 0
#define getfilecon(path, context) getcon(context)
