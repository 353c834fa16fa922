/* SPDX-License-Identifier: GPL-2.0 */
/* A request whose answer a thread waits for, and the memory in which the host can read it. */
#ifndef _VB_CALL_H
#define _VB_CALL_H

#include <linux/slab.h>
#include <linux/uaccess.h>

#include "priority.h"
#include "transport.h"

#define VB_MAX_MAPPING SZ_4M
/* Up to this size, copying is cheaper than pinning, as long as the request stays small. */
#define VB_MAX_INLINE 1536

/* What the calls of one open device share. */
struct vb_caller {
	/* The host knows the process by this. */
	u32 id;
	/* A call that has ended, so that a steady flow of ioctls allocates nothing. */
	struct vb_call *spare;
	/* When one of its threads last began a read that may block, by local_clock(). */
	u64 last_read;
	/* Its last call was served in this VM, and the host has more work for its next read. */
	bool calls_locally, work_waits;
};

struct vb_call {
	struct vb_message message;
	/* NULL for the driver itself. Valid only while the thread waits. */
	struct vb_caller *caller;
	struct completion done;
	struct vb_boost boost;
	/* The thread holds no lock, so it can be frozen while it waits. */
	bool freezable;
	/* The thread knows that the transport has finished with it. */
	bool ended;
	/* The host has had the request, and so the error is not one of the driver's own. */
	bool arrived;
	int error;
	/* Pages to put, pages to unpin and a token for files, until the host has read them. */
	struct list_head pages;
	struct page **pinned;
	size_t pinned_count, pinned_room;
	u32 files;
	size_t capacity, answer_size;
	struct vb_note interrupt;
	u8 answer[VIRTIO_BINDER_EVENT_SIZE] __aligned(8);
	u8 small[VB_SMALL_REQUEST] __aligned(8);
};

/* polling.c */
void vb_polling_pause(u32 microseconds);
bool vb_submit_prompt(struct vb_call *call);
bool vb_submit_blocking(struct vb_call *call, bool is_call);

/* call.c */
struct vb_call *vb_call_new(u32 op, struct vb_caller *caller, const void *body, size_t size);
void vb_call_reset(struct vb_call *call, u32 op);
void vb_call_free(struct vb_call *call);
int vb_call_run(struct vb_call *call);
int vb_call_run_blocking(struct vb_call *call, bool is_call);
int vb_call_try(struct vb_call *call);
int vb_call_await_briefly(struct vb_call *call);
int vb_ping(struct vb_caller *caller);

/* memory.c */
extern struct notifier_block vb_memory_watcher;
void vb_memory_forget(void);
bool vb_is_visible(struct page *page);
struct page *vb_alloc_visible(gfp_t gfp, unsigned int order);
void *vb_call_extend(struct vb_call *call, size_t size);

/* payload.c */
int vb_add_segment(struct vb_call *call, binder_uintptr_t address, size_t length);
int vb_add_payload(struct vb_call *call, struct virtio_binder_write_read *fixed,
		   const struct binder_transaction_data_sg *sent, const struct cred *sender,
		   const struct cred *peer);

/* Appends room to the request, which must stay within its first 2 KiB. */
static inline void *vb_call_put(struct vb_call *call, size_t size)
{
	call->message.size += size;
	return (void *)call->message.request + call->message.size - size;
}

static inline bool vb_has_payload_pages(const struct vb_call *call)
{
	return call->pinned || !list_empty(&call->pages);
}

/* For each round of a loop whose length a program decides. Returns whether to give up. */
static inline bool vb_yield(void)
{
	cond_resched();
	return fatal_signal_pending(current);
}

#endif
