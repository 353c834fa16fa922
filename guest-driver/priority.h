/* SPDX-License-Identifier: GPL-2.0 */
/* A thread's priority, as the host sees and sets it. Android's rules for that are optional. */
#ifndef _VB_PRIORITY_H
#define _VB_PRIORITY_H

#include <linux/kthread.h>
#include <linux/sched/signal.h>

#include "virtio_binder.h"

/* Raises a waiting thread that may be lent a real-time priority. */
struct vb_boost {
	struct task_struct *heir;
	bool heir_is_capable, queued;
	u32 word;
	struct kthread_work work;
};

#ifdef CONFIG_VIRTIO_BINDER_PRIORITIES
void vb_priority_exit(void);
int vb_choose_priorities(bool *android);
u32 vb_priority_word(void);
void vb_set_policy(u32 word);
void vb_boost_prepare(struct vb_boost *boost);
void vb_boost_begin(struct vb_boost *boost, const void *answer, size_t size);
#else
static inline void vb_priority_exit(void) { }
static inline int vb_choose_priorities(bool *android) { return 0; }
static inline u32 vb_priority_word(void) { return 0; }
static inline void vb_set_policy(u32 word) { }
static inline void vb_boost_prepare(struct vb_boost *boost) { }
static inline void vb_boost_begin(struct vb_boost *boost, const void *answer, size_t size) { }
#endif

/* After this, only the thread itself changes its priority. Its call must have ended. */
static inline void vb_boost_end(struct vb_boost *boost)
{
	if (boost->queued)
		kthread_flush_work(&boost->work);
	boost->queued = false;
}

static inline bool vb_has_policy(u32 word)
{
	return word / VIRTIO_BINDER_PRIORITY_HAS_POLICY == 1;
}

/* The thread's priority, as the host is told of it. */
static inline __le32 vb_priority(bool android)
{
	return cpu_to_le32(android ? vb_priority_word() : task_nice(current));
}

/* Gives the thread a priority from the host, or the nearest that it is allowed. */
static inline void vb_set_priority(int nice)
{
	if (vb_has_policy(nice)) {
		vb_set_policy(nice);
		return;
	}
	if (nice == task_nice(current))
		return;
	if (nice_to_rlimit(nice) > rlimit(RLIMIT_NICE) && !capable(CAP_SYS_NICE))
		nice = rlimit_to_nice(rlimit(RLIMIT_NICE));
	set_user_nice(current, nice);
}

#endif
