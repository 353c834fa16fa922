/* SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause */
/* Ashmem's interface, which no package of Debian's has. */
#pragma once

#include <stdio.h>
#include <sys/ioctl.h>

#define ASHMEM_NAME_LEN 256

struct ashmem_pin {
	unsigned int offset, len;
};

#define ASHMEM_SET_NAME _IOW('w', 1, char[ASHMEM_NAME_LEN])
#define ASHMEM_SET_SIZE _IOW('w', 3, size_t)
#define ASHMEM_GET_SIZE _IO('w', 4)
#define ASHMEM_SET_PROT_MASK _IOW('w', 5, unsigned long)
#define ASHMEM_PIN _IOW('w', 7, struct ashmem_pin)
#define ASHMEM_UNPIN _IOW('w', 8, struct ashmem_pin)

/* Bionic has this. */
#define strlcpy(to, from, size) snprintf(to, size, "%s", from)
