/* SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause */
/* As much of Bionic's header as libcutils needs. */
#define PROP_NAME_MAX 32
#define PROP_VALUE_MAX 92

/* Debian's libcutils has no properties, so each has its default. */
#ifdef __cplusplus
extern "C" inline int property_get(const char *, char *value, const char *fallback)
{
	return strlen(strcpy(value, fallback));
}
#endif
