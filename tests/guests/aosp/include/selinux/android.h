/* SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause */
/* Stands in for Android's libselinux, and allows everything. The test guests load no policy. */
#pragma once

#include <stdlib.h>
#include <string.h>
#include <stdbool.h>

typedef unsigned short security_class_t;
struct selabel_handle;
union selinux_callback {
	int (*func_log)(int, const char *, ...);
	int (*func_audit)(void *, security_class_t, char *, size_t);
};

#define freecon free
#define getcon(context) (*(context) = strdup("any"), 0)
#define getpidcon(pid, context) getcon(context)
#define selabel_close(handle) ((void)0)
#define selabel_lookup(handle, context, name, type) getcon(context)
#define selinux_android_service_context_handle() ((struct selabel_handle *)1)
#define selinux_check_access(source, target, class, permission, audit) 0
#define selinux_log_callback NULL
#define selinux_set_callback(type, callback) ((void)0)
#define selinux_status_open(fallback) ((void)0)
#define selinux_status_updated() 0
