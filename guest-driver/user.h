/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Copies to and from a program, like copy_from_user() and copy_to_user(). Every ioctl makes several
 * of a few words each. After a pause, the calls behind those two cost more than the words do.
 */
#ifndef _VB_USER_H
#define _VB_USER_H

#include <linux/uaccess.h>

static __always_inline bool vb_is_few_words(size_t size)
{
	return size <= 256 && !(size % sizeof(u32));
}

static __always_inline size_t vb_copy_in(void *to, const void __user *from, size_t size)
{
	size_t i;

	if (vb_is_few_words(size) && user_read_access_begin(from, size)) {
		for (i = 0; i < size / sizeof(u32); i++)
			unsafe_get_user(((u32 *)to)[i], (const u32 __user *)from + i, fault);
		user_read_access_end();
		return 0;
fault:
		user_read_access_end();
	}
	return copy_from_user(to, from, size);
}

static __always_inline size_t vb_copy_out(void __user *to, const void *from, size_t size)
{
	size_t i;

	if (vb_is_few_words(size) && user_write_access_begin(to, size)) {
		for (i = 0; i < size / sizeof(u32); i++)
			unsafe_put_user(((const u32 *)from)[i], (u32 __user *)to + i, fault);
		user_write_access_end();
		return 0;
fault:
		user_write_access_end();
	}
	return copy_to_user(to, from, size);
}

#endif
