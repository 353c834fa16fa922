/* SPDX-License-Identifier: GPL-2.0 */
/* binderfs and its logs, which are optional. */
#ifndef _VB_BINDERFS_H
#define _VB_BINDERFS_H

#include <linux/fs.h>

#ifdef CONFIG_VIRTIO_BINDER_FS
int vb_fs_init(void);
void vb_fs_exit(void);

/* logs.c */
extern const struct file_operations vb_log_fops, vb_pid_dir_fops;
extern const struct inode_operations vb_pid_dir_ops;
struct inode *vb_fs_inode(struct inode *dir, umode_t mode, const struct file_operations *fops);
void vb_log_choose(struct inode *inode, u32 kind, pid_t pid);
#else
static inline int vb_fs_init(void) { return 0; }
static inline void vb_fs_exit(void) { }
#endif

#endif
