// SPDX-License-Identifier: GPL-2.0
/* Building a request, and the ways of waiting for its answer. */
#include "call.h"
#include "files.h"

#define VB_BRIEF_TIMEOUT (30 * HZ)
#define VB_PIN_TIME msecs_to_jiffies(10)
/* The host has stalled after so many silent periods. Counting them leaves out a pause of the VM. */
#define VB_PERIOD (HZ / 10)
#define VB_SILENT_PERIODS 10

static void vb_put_payload_pages(struct vb_call *call)
{
	struct page *page, *next;
	size_t step;

	list_for_each_entry_safe(page, next, &call->pages, lru) {
		list_del(&page->lru);
		put_page(page);
		cond_resched();
	}
	while (call->pinned_count) {
		step = min_t(size_t, call->pinned_count, SZ_1K);
		call->pinned_count -= step;
		unpin_user_pages(call->pinned + call->pinned_count, step);
		cond_resched();
	}
	kvfree(call->pinned);
	call->pinned = NULL;
	call->pinned_room = 0;
}

static void vb_call_clear(struct vb_call *call)
{
	vb_boost_end(&call->boost);
	if (call->interrupt.message.request)
		vb_transport_withdraw(&call->interrupt.message);
	if (call->files)
		vb_files_sent(call->files, call->arrived);
	if (vb_has_payload_pages(call))
		vb_put_payload_pages(call);
	if (call->capacity > sizeof(call->small))
		put_page(virt_to_page(call->message.request));
}

static void vb_call_wake(struct vb_message *message, int error, const void *answer, size_t size)
{
	struct vb_call *call = container_of(message, struct vb_call, message);

	call->error = error;
	call->arrived = answer;
	call->answer_size = size;
	if (answer)
		memcpy(call->answer, answer, size);
	if (call->boost.heir)
		vb_boost_begin(&call->boost, answer, size);
	if (!message->polled)
		complete(&call->done);
}

/* Its thread has left it with the host, which will release its files. */
static void vb_call_release(struct vb_message *message)
{
	struct vb_call *call = container_of(message, struct vb_call, message);

	call->arrived = true;
	vb_call_clear(call);
	kfree(call);
}

static void vb_call_begin(struct vb_call *call, u32 op, struct vb_caller *caller)
{
	memset(call, 0, offsetof(struct vb_call, answer));
	vb_message_init(&call->message, call->small, op, caller ? caller->id : 0);
	call->message.wake = vb_call_wake;
	call->message.release = vb_call_release;
	call->caller = caller;
	call->capacity = sizeof(call->small);
	init_completion(&call->done);
	INIT_LIST_HEAD(&call->pages);
}

/* The body begins with these bytes. Returns NULL if there is no memory. */
struct vb_call *vb_call_new(u32 op, struct vb_caller *caller, const void *body, size_t size)
{
	struct vb_call *call = caller ? xchg(&caller->spare, NULL) : NULL;

	call = call ?: kmalloc(sizeof(*call), GFP_KERNEL_ACCOUNT);
	if (!call)
		return NULL;
	vb_call_begin(call, op, caller);
	if (size)
		memcpy(vb_call_put(call, size), body, size);
	return call;
}

/* Turns a call that has been answered into a new one. */
void vb_call_reset(struct vb_call *call, u32 op)
{
	vb_call_clear(call);
	vb_call_begin(call, op, call->caller);
}

/* The host may still be reading a call that it has not answered, so that one is freed later. */
void vb_call_free(struct vb_call *call)
{
	if (!call || !(call->ended || vb_transport_withdraw(&call->message)))
		return;
	vb_call_clear(call);
	if (!call->caller || cmpxchg(&call->caller->spare, NULL, call))
		kfree(call);
}

static int vb_await(struct vb_call *call)
{
	call->ended = !(call->freezable ? vb_wait_freezable(&call->done, TASK_KILLABLE) :
					  wait_for_completion_killable(&call->done));
	return call->ended ? call->error : -ERESTARTSYS;
}

/*
 * Runs a call that the host answers at once, and returns the status. Only a fatal signal leaves
 * without the answer, with ERESTARTSYS, and then the call is good for nothing but freeing.
 */
int vb_call_run(struct vb_call *call)
{
	return vb_submit_prompt(call) ? call->error : vb_await(call);
}

/* Like vb_call_run(), but this also leaves, with EAGAIN, if the host has stalled. */
int vb_call_try(struct vb_call *call)
{
	unsigned int silent = 0;
	unsigned long heard;
	long left;

	if (READ_ONCE(vb_stalled))
		return -EAGAIN;
	if (vb_submit_prompt(call))
		return call->error;
	do {
		heard = READ_ONCE(vb_last_heard);
		left = wait_for_completion_killable_timeout(&call->done, VB_PERIOD);
		if (left)
			return left < 0 ? -ERESTARTSYS : call->error;
		if (heard != READ_ONCE(vb_last_heard))
			silent = 0;
	} while (++silent < VB_SILENT_PERIODS || !vb_transport_stall(&call->message));
	return -EAGAIN;
}

/* Returns 0 once the host has served the thread's earlier requests, or has lost them. */
int vb_ping(struct vb_caller *caller)
{
	/* No private device has this instance. */
	const __le32 none = 0;
	struct vb_call *call = vb_call_new(VIRTIO_BINDER_OP_FORGET, caller, &none, sizeof(none));
	int err = call ? vb_call_try(call) : -ENOMEM;

	vb_call_free(call);
	return !call || err == -EAGAIN || err == -ERESTARTSYS ? err : 0;
}

/*
 * Pinned pages would block compaction and unplug for as long as the service takes. Most calls end
 * soon, and those need no other sign that they were copied. Returns true if the call has ended.
 */
static bool vb_unpin_once_copied(struct vb_call *call)
{
	unsigned long time = VB_PIN_TIME;

	while (vb_has_payload_pages(call) && !signal_pending(current)) {
		if (wait_for_completion_killable_timeout(&call->done, time) > 0)
			return true;
		if (!vb_ping(call->caller))
			vb_put_payload_pages(call);
		time = min_t(unsigned long, 2 * time, HZ);
	}
	return false;
}

/*
 * Like vb_call_run(), for a read that may block. A signal ends that through the host, which then
 * answers either with EINTR or with what it had already handed over, so nothing is lost.
 *
 * The host may need the pages of a request that waits for an agent, so that must have none.
 */
int vb_call_run_blocking(struct vb_call *call, bool is_call)
{
	call->ended = vb_submit_blocking(call, is_call) || vb_unpin_once_copied(call) ||
		      !vb_wait_freezable(&call->done, TASK_INTERRUPTIBLE);
	if (call->ended)
		return call->error;
	vb_note_init(&call->interrupt, VIRTIO_BINDER_OP_INTERRUPT, call->caller->id, NULL, 0);
	vb_transport_submit(&call->interrupt.message);
	return vb_await(call);
}

/* For probe, removal and suspend, which must end even if the host never answers. */
int vb_call_await_briefly(struct vb_call *call)
{
	unsigned long end = jiffies + VB_BRIEF_TIMEOUT;
	long left;

	/* Kicks for a ring that looks empty tell the host that it cannot see the ring. */
	while (!(left = wait_for_completion_killable_timeout(&call->done, HZ / 4)) &&
	       time_before(jiffies, end))
		vb_transport_kick();
	return left > 0 ? call->error : -ETIMEDOUT;
}
