/* SPDX-License-Identifier: GPL-2.0 */
/* Requests to the host, and their answers. Binder itself is on the host. */
#ifndef _VB_TRANSPORT_H
#define _VB_TRANSPORT_H

#include <linux/sizes.h>
#include <linux/virtio.h>

#include "compat.h"
#include "virtio_binder.h"

#define VB_FEATURES (VIRTIO_BINDER_FEATURE_BASE | VIRTIO_BINDER_FEATURE_CROWDED | \
		     VIRTIO_BINDER_FEATURE_FENCES | VB_FEATURE_PENDING_FROZEN)
#define VB_SMALL_REQUEST SZ_2K

/* A request, from when it is submitted until the host has finished with it. */
struct vb_message {
	/* The transport's lock guards these four. */
	struct hlist_node unanswered;
	struct list_head link;
	/* Set while a thread waits, and called under that lock. There may be no answer. */
	void (*wake)(struct vb_message *message, int error, const void *answer, size_t size);
	/* That thread polls, and is awake. */
	bool polled;
	/* Runs in a worker if the answer finds no waiter. With neither, no answer is awaited. */
	void (*release)(struct vb_message *message);
	struct virtio_binder_request *request;
	size_t size;
};

/*
 * A request that must not fail, and for which nobody waits. It is part of the object that it is
 * about, so it takes no allocation, and no program can queue more than one of it.
 */
struct vb_note {
	struct vb_message message;
	struct virtio_binder_request request;
	u8 body[sizeof(struct virtio_binder_map)];
};

/* How long a thread polls for an answer, by local_clock(). */
struct vb_poll {
	/* Until the first it keeps its CPU, and until the second it gives way to any other task. */
	u64 firm, end;
	/* It stops at this time if the host has not even taken the request. 0 stands for never. */
	u64 taken_by;
	/* It is firm only until an event comes, since that wakes the thread that it has called. */
	bool awaits_any_event;
};

/* Who hears of what the transport does not deal with itself. */
struct vb_listener {
	/* Called with interrupts off. */
	void (*event)(u32 kind, u32 id, u32 status);
	/* The host has lost the session. This is repeated until it succeeds. */
	int (*restarted)(void);
	/* During a stall, poll has said that there is nothing to read. */
	void (*stall_ended)(void);
};

/* The size of the largest request that the host takes. */
extern u32 vb_max_request;
/* When the last event came, in jiffies, and whether the next one is overdue. */
extern unsigned long vb_last_heard;
extern bool vb_stalled;

void vb_message_init(struct vb_message *message, void *request, u32 op, u32 process);
void vb_note_init(struct vb_note *note, u32 op, u32 process, const void *body, size_t size);
int vb_transport_init(const struct vb_listener *listener);
void vb_transport_exit(void);
int vb_transport_start(struct virtio_device *vdev, struct vb_message *first);
void vb_transport_stop(struct virtio_device *vdev, bool for_good);
void vb_transport_submit(struct vb_message *message);
bool vb_transport_poll(struct vb_message *message, struct vb_poll *poll);
bool vb_transport_post(struct vb_message *message);
bool vb_transport_withdraw(struct vb_message *message);
bool vb_transport_stall(struct vb_message *message);
void vb_transport_kick(void);
void vb_transport_abandon(void);
void vb_transport_rejoin(void);
void vb_transport_await_rejoin(void);

#endif
