/* SPDX-License-Identifier: GPL-2.0 */
/* Files never leave the guest. While a transaction is on its way, a token stands for its files. */
#ifndef _VB_FILES_H
#define _VB_FILES_H

#include <linux/fs.h>

/* The files of one transaction, on their way to a process in this VM or to its agent. */
struct vb_files {
	struct llist_node released;
	/* Its request has not ended yet, and the host has released it in the meantime. */
	bool sending, dropped;
	u32 count;
	size_t room;
	struct file **file;
};

void *vb_array_grow(void *array, size_t *room, size_t wanted);
int vb_files_add(struct vb_files **files, struct file *file);
int vb_files_lend(struct vb_files *files, u32 *token);
void vb_files_sent(u32 token, bool arrived);
int vb_files_lend_as(struct vb_files *files, u32 token);
struct vb_files *vb_files_take(u32 token);
void vb_files_put(struct vb_files *files);
void vb_files_release(u32 token);
void vb_files_release_from(u32 first);

#endif
