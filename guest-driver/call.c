// SPDX-License-Identifier: GPL-2.0
/* Building a request, and the ways of waiting for its answer. */
#include "vb.h"

#define VB_BRIEF_TIMEOUT (30 * HZ)
#define VB_PIN_TIME msecs_to_jiffies(10)
/* The host has stalled after so many silent periods. Counting them leaves out a pause of the VM. */
#define VB_PERIOD (HZ / 10)
#define VB_SILENT_PERIODS 10

static struct kmem_cache *vb_call_cache;

static void vb_message_init(struct vb_message *message, void *request, u32 op, u32 process)
{
	*message = (struct vb_message) { .request = request, .size = sizeof(*message->request) };
	INIT_LIST_HEAD(&message->link);
	*message->request = (struct virtio_binder_request) {
		.op = cpu_to_le32(op),
		.process = cpu_to_le32(process),
		.thread = cpu_to_le32(current->pid),
	};
}

void vb_note_init(struct vb_note *note, u32 op, u32 process, const void *body, size_t size)
{
	vb_message_init(&note->message, &note->request, op, process);
	if (size)
		memcpy(note->body, body, size);
	note->message.size += size;
}

/* This does nothing if the note is waiting its turn already. */
void vb_note_post(struct vb_note *note, struct vb_app *app)
{
	vb_transport_submit(&note->message, app);
}

static bool vb_has_payload_pages(const struct vb_call *call)
{
	return call->pinned || !list_empty(&call->pages);
}

void vb_put_pages(struct list_head *pages)
{
	struct page *page, *next;

	list_for_each_entry_safe(page, next, pages, lru) {
		list_del(&page->lru);
		put_page(page);
		cond_resched();
	}
}

static void vb_put_payload_pages(struct vb_call *call)
{
	size_t step;

	vb_put_pages(&call->pages);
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
	vb_boost_end(call);
	if (call->interrupt.message.request)
		vb_transport_withdraw(&call->interrupt.message);
	if (call->files)
		vb_files_sent(call->files, call->answered);
	if (vb_has_payload_pages(call))
		vb_put_payload_pages(call);
	if (call->capacity > sizeof(call->small))
		put_page(virt_to_page(call->message.request));
}

static void vb_call_release(struct vb_message *message)
{
	struct vb_call *call = container_of(message, struct vb_call, message);

	vb_call_clear(call);
	kmem_cache_free(vb_call_cache, call);
}

static void vb_call_begin(struct vb_call *call, u32 op, struct vb_proc *proc)
{
	memset(call, 0, offsetof(struct vb_call, answer));
	vb_message_init(&call->message, call->small, op, proc ? proc->id : 0);
	call->message.waiter = call;
	call->message.release = vb_call_release;
	call->proc = proc;
	call->capacity = sizeof(call->small);
	init_completion(&call->done);
	INIT_LIST_HEAD(&call->pages);
}

/* Returns NULL if there is no memory. The caller keeps the process alive until it frees this. */
struct vb_call *vb_call_new(u32 op, struct vb_proc *proc)
{
	struct vb_call *call = proc ? xchg(&proc->spare, NULL) : NULL;

	if (!call)
		call = kmem_cache_alloc(vb_call_cache, GFP_KERNEL_ACCOUNT);
	if (call)
		vb_call_begin(call, op, proc);
	return call;
}

/* Turns a call that has been answered into a new one. */
void vb_call_reset(struct vb_call *call, u32 op)
{
	vb_call_clear(call);
	vb_call_begin(call, op, call->proc);
}

/* The host may still be reading a call that it has not answered, so that one is freed later. */
void vb_call_free(struct vb_call *call)
{
	if (!call || !(call->ended || vb_transport_withdraw(&call->message)))
		return;
	vb_call_clear(call);
	if (!call->proc || cmpxchg(&call->proc->spare, NULL, call))
		kmem_cache_free(vb_call_cache, call);
}

void vb_call_free_spare(struct vb_proc *proc)
{
	if (proc->spare)
		kmem_cache_free(vb_call_cache, proc->spare);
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

/* Like vb_call_run(), but this asks for no answer if the ring can take all of the call now. */
int vb_call_post(struct vb_call *call)
{
	if (!vb_has_payload_pages(call) && vb_transport_post(&call->message, vb_app_of(call)))
		return 0;
	return vb_call_run(call);
}

/* Like vb_call_run(), but this also leaves, with EAGAIN, if the host has stalled. */
int vb_call_try(struct vb_call *call)
{
	unsigned int silent = 0;
	unsigned long heard;
	long left;

	if (vb_transport_is_stalled())
		return -EAGAIN;
	if (vb_submit_prompt(call))
		return call->error;
	do {
		heard = vb_transport_last_heard();
		left = wait_for_completion_killable_timeout(&call->done, VB_PERIOD);
		if (left)
			return left < 0 ? -ERESTARTSYS : call->error;
		if (heard != vb_transport_last_heard() || vb_app_rests(vb_app_of(call)))
			silent = 0;
	} while (++silent < VB_SILENT_PERIODS || !vb_transport_stall(heard));
	return -EAGAIN;
}

/* Returns 0 once the host has served the process's earlier requests, or has lost them. */
int vb_ping(struct vb_proc *proc)
{
	struct vb_call *call = vb_call_new(VIRTIO_BINDER_OP_FORGET, proc);
	int err;

	if (!call)
		return -ENOMEM;
	/* No private device has this instance. */
	*(__le32 *)vb_call_put(call, sizeof(__le32)) = 0;
	err = vb_call_try(call);
	vb_call_free(call);
	return err == -EAGAIN || err == -ERESTARTSYS ? err : 0;
}

/*
 * Pinned pages would block compaction and unplug for as long as the service takes. Most calls end
 * soon, and those need no other sign that they were copied. Returns true if the call has ended.
 */
static bool vb_unpin_once_copied(struct vb_call *call)
{
	while (vb_has_payload_pages(call) && !signal_pending(current)) {
		if (wait_for_completion_killable_timeout(&call->done, VB_PIN_TIME) > 0)
			return true;
		if (!vb_ping(call->proc))
			vb_put_payload_pages(call);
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
	struct vb_proc *proc = call->proc;

	call->ended = vb_submit_blocking(call, is_call) || vb_unpin_once_copied(call) ||
		      !vb_wait_freezable(&call->done, TASK_INTERRUPTIBLE);
	if (call->ended)
		return call->error;
	vb_note_init(&call->interrupt, VIRTIO_BINDER_OP_INTERRUPT, proc->id, NULL, 0);
	vb_note_post(&call->interrupt, proc->app);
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

int vb_call_init(void)
{
	size_t copied = offsetof(struct vb_call, answer), size = sizeof(struct vb_call);

	vb_call_cache = kmem_cache_create_usercopy("vb_call", size, 8, 0, copied, size - copied,
						   NULL);
	return vb_call_cache ? 0 : -ENOMEM;
}

void vb_call_exit(void)
{
	kmem_cache_destroy(vb_call_cache);
}
