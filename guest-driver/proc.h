/* SPDX-License-Identifier: GPL-2.0 */
/* An open binder device, and what its program can do with it. */
#ifndef _VB_PROC_H
#define _VB_PROC_H

#include <linux/kref.h>
#include <linux/xarray.h>

#include "call.h"

/* Minors below this are the devices in /dev. Each of the rest is a private one in binderfs. */
#define VB_SHARED_MINORS 256
#define VB_MINORS 65536

struct vb_proc {
	struct kref ref;
	struct rcu_head rcu;
	struct vb_caller caller;
	/* The value of vb_sessions when the host learned of it. */
	unsigned int session;
	/* How often poll has said that the host has lost it, and when it first did, in jiffies. */
	atomic_t dead_polls;
	unsigned long first_dead_poll;
	struct task_struct *task;
	const struct cred *cred;
	/* The parameter android_priorities, as it was when the device was opened. */
	bool android_priorities;
	/* The process in this VM that each handle led to when it was last called. */
	struct xarray peers;
	/* For poll, and for a freeze that waits until drained is set. */
	wait_queue_head_t wait;
	bool drained;
	/*
	 * What its last delivery has shown, each with the receiver's tid in the upper half: who
	 * waits for that thread's reply, which buffer it can free without asking, and to which
	 * priority it returns if it replies without asking.
	 */
	atomic64_t awaited_by, plain_buffer, quiet_reply;
	struct vb_note map, unmap, flush, abort_freeze, close;
	/* Guards the pages, and keeps them in step with the host's list. Nests in mmap_lock. */
	struct mutex pages_lock;
	struct page **pages;
	unsigned long base, page_count, resident;
	struct address_space mapping;
};

/* names.c */
extern int vb_major;
const char *vb_device_name(unsigned int minor);
u32 vb_device_instance(unsigned int minor);
int vb_name_add(const char *name, bool private);
void vb_names_free(void);

/* mapping.c */
extern atomic_long_t vb_total_pages;
int vb_mmap(struct file *file, struct vm_area_struct *vma);
int vb_accept(struct vb_proc *proc, const struct virtio_binder_write_read_answer *answer);
bool vb_mapping_wipe(struct vb_proc *proc, u32 offset, u32 size);
void vb_mapping_reclaim(struct vb_proc *proc);
void vb_mapping_free(struct vb_proc *proc);

/* proc.c */
struct vb_proc *vb_proc_new(struct inode *inode, const struct cred *cred);
struct vb_proc *vb_proc_next(unsigned long *id);
struct vb_proc *vb_proc_get(u32 id);
void vb_proc_put(struct vb_proc *proc);
void vb_proc_wake(u32 id, bool drained);
void vb_proc_wake_all(void);
u32 vb_payer(const struct cred *cred);

/* reclaim.c */
int vb_reclaim_init(void);
void vb_reclaim_exit(void);

/* quiet.c */
void vb_quiet_note(struct vb_proc *proc, const struct virtio_binder_write_read_answer *answer,
		   bool is_secret);
void vb_quiet_forget(struct vb_proc *proc);
int vb_write_quietly(struct vb_proc *proc, struct vb_call *call, struct binder_write_read *bwr,
		     bool can_read);

/* write_read.c, ioctl.c, open.c */
int vb_write_read(struct file *file, struct binder_write_read *bwr);
long vb_ioctl(struct file *file, unsigned int cmd, unsigned long arg);
extern atomic_t vb_sessions;
extern const struct file_operations vb_fops;

/* nodes.c */
int vb_nodes_init(void);
void vb_nodes_exit(void);
bool vb_is_beside(void);
int vb_nodes_add(struct virtio_device *vdev, const char *names, const char *end);
void vb_nodes_remove(void);

/* Leaves something for this thread's next ioctl, unless another thread leaves something first. */
static inline void vb_remember(atomic64_t *memo, u32 value)
{
	atomic64_set(memo, (u64)current->pid << 32 | value);
}

/* Returns that once, and otherwise 0. */
static inline u32 vb_recall(atomic64_t *memo)
{
	u64 value = atomic64_read(memo);

	if (upper_32_bits(value) != current->pid)
		return 0;
	atomic64_set(memo, 0);
	return lower_32_bits(value);
}

#endif
