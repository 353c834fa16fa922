// SPDX-License-Identifier: GPL-2.0
/*
 * The two virtqueues. Every request is answered by an event, so a blocked reader holds no
 * descriptor. There is one /dev/binder in a guest, and so there is one device.
 */
#include <linux/hashtable.h>
#include <linux/module.h>
#include <linux/sched/clock.h>
#include <linux/sched/signal.h>
#include <linux/sched/stat.h>

#include "vb.h"

#define VB_EVENT_BUFFERS 64
#define VB_REQUEST_SLOTS 32
#define VB_BRIEF_TIMEOUT (30 * HZ)

static unsigned int poll_us = 500;
module_param(poll_us, uint, 0644);
MODULE_PARM_DESC(poll_us, "The longest that a thread polls for an answer before it sleeps; 0 for never");

/* Guards all of the state below, and both queues. Taken in interrupts. */
static DEFINE_SPINLOCK(vb_lock);
static struct virtqueue *vb_events, *vb_requests;
/* Requests are taken while there is a device, and go out unless they are held. */
static bool vb_present, vb_held;
static DEFINE_HASHTABLE(vb_unanswered, 8);
static LIST_HEAD(vb_unsent);
static LIST_HEAD(vb_finished);
static unsigned int vb_pollers, vb_events_seen;
static u64 vb_last_tag;
/* Of the last session. */
static unsigned long vb_features;

static struct kmem_cache *vb_call_cache;

/*
 * A call may lie in memory that the host cannot see, and some calls must not fail. So a small
 * request is copied to a slot. This is one block: a host that has read HELLO can see all of it.
 */
static struct {
	u8 events[VB_EVENT_BUFFERS][VIRTIO_BINDER_EVENT_SIZE];
	u8 slots[VB_REQUEST_SLOTS][VB_SMALL_REQUEST];
} *vb_buffers;

/* A stack of the slots that are not on the ring. */
static void *vb_free_slots[VB_REQUEST_SLOTS];
static unsigned int vb_free_slot_count;

bool vb_has_feature(u32 feature)
{
	return READ_ONCE(vb_features) & feature;
}

static void vb_call_clear(struct vb_call *call)
{
	struct page *page, *next;

	list_for_each_entry_safe(page, next, &call->pages, lru) {
		list_del(&page->lru);
		put_page(page);
	}
	unpin_user_pages(call->pinned, call->pinned_count);
	kfree(call->pinned);
	if (call->capacity > sizeof(call->small))
		put_page(virt_to_page(call->request));
}

static void vb_call_init(struct vb_call *call, u32 op, const struct vb_proc *proc)
{
	memset(call, 0, offsetof(struct vb_call, answer));
	init_completion(&call->done);
	INIT_LIST_HEAD(&call->link);
	INIT_LIST_HEAD(&call->pages);
	call->request = (void *)call->small;
	call->capacity = sizeof(call->small);
	call->size = sizeof(*call->request);
	*call->request = (struct virtio_binder_request) {
		.op = cpu_to_le32(op),
		.process = cpu_to_le32(proc ? proc->id : 0),
		.thread = cpu_to_le32(current->pid),
	};
}

/* This cannot fail, because neither can closing a file. */
struct vb_call *vb_call_new(u32 op, const struct vb_proc *proc)
{
	struct vb_call *call = kmem_cache_alloc(vb_call_cache, GFP_KERNEL | __GFP_NOFAIL);

	vb_call_init(call, op, proc);
	return call;
}

/* Turns a call that has been answered into a new one. */
void vb_call_reset(struct vb_call *call, u32 op, const struct vb_proc *proc)
{
	vb_call_clear(call);
	vb_call_init(call, op, proc);
}

/* Appends room to the request, which may move. Within the first 2 KiB this cannot fail. */
void *vb_call_put(struct vb_call *call, size_t size)
{
	if (call->size + size > call->capacity) {
		unsigned int order = get_order(call->size + size);
		struct page *larger = vb_alloc_visible(GFP_KERNEL_ACCOUNT | __GFP_NOWARN, order);

		if (!larger)
			return NULL;
		memcpy(page_address(larger), call->request, call->size);
		if (call->capacity > sizeof(call->small))
			put_page(virt_to_page(call->request));
		call->request = page_address(larger);
		call->capacity = PAGE_SIZE << order;
	}
	call->size += size;
	return (void *)call->request + call->size - size;
}

/* The host may still be reading a call that it has not answered, so that one is freed later. */
void vb_call_free(struct vb_call *call)
{
	bool abandoned;

	spin_lock_irq(&vb_lock);
	abandoned = hash_hashed(&call->unanswered);
	call->abandoned = abandoned;
	spin_unlock_irq(&vb_lock);
	if (abandoned)
		return;
	if (call->closes)
		vb_proc_put(call->closes);
	vb_call_clear(call);
	kmem_cache_free(vb_call_cache, call);
}

static void vb_free_finished(struct work_struct *work)
{
	struct vb_call *call, *next;
	LIST_HEAD(finished);

	spin_lock_irq(&vb_lock);
	list_splice_init(&vb_finished, &finished);
	spin_unlock_irq(&vb_lock);
	list_for_each_entry_safe(call, next, &finished, link)
		vb_call_free(call);
}

static DECLARE_WORK(vb_finished_work, vb_free_finished);

static void vb_finish(struct vb_call *call, int error, const void *answer, size_t size)
{
	hash_del(&call->unanswered);
	list_del_init(&call->link);
	call->error = error;
	call->answer_size = size;
	memcpy(call->answer, answer, size);
	if (call->abandoned) {
		list_add_tail(&call->link, &vb_finished);
		schedule_work(&vb_finished_work);
	} else {
		complete(&call->done);
	}
}

/* Fails the calls that were sent before the given tag, and that no session will answer. */
static void vb_fail_before(u64 tag)
{
	struct hlist_node *next;
	struct vb_call *call;
	int bucket;

	hash_for_each_safe(vb_unanswered, bucket, next, call, unanswered)
		if (le64_to_cpu(call->request->tag) < tag)
			vb_finish(call, -ECONNREFUSED, "", 0);
}

static void vb_handle_event(const struct virtio_binder_event *event, size_t size)
{
	int error = -min_t(u32, le32_to_cpu(event->status), MAX_ERRNO);
	u32 kind = le32_to_cpu(event->kind);
	u64 id = le64_to_cpu(event->id);
	struct vb_call *call;

	if (kind == VIRTIO_BINDER_EVENT_POLLABLE || kind == VIRTIO_BINDER_EVENT_DRAINED)
		vb_proc_wake(id, kind == VIRTIO_BINDER_EVENT_DRAINED);
	if (kind == VIRTIO_BINDER_EVENT_RELEASE_FILES)
		vb_files_release(id);
	if (kind == VIRTIO_BINDER_EVENT_AGENT)
		vb_agent_filled(id);
	if (kind == VIRTIO_BINDER_EVENT_RESTARTED)
		schedule_work(&vb_rejoin_work);
	if (kind != VIRTIO_BINDER_EVENT_ANSWER)
		return;
	hash_for_each_possible(vb_unanswered, call, unanswered, id) {
		if (call->request->tag != event->id)
			continue;
		if (le32_to_cpu(call->request->op) == VIRTIO_BINDER_OP_HELLO) {
			const struct virtio_binder_hello_answer *hello = (void *)(event + 1);

			WRITE_ONCE(vb_features, size >= sizeof(*hello) ? le64_to_cpu(hello->features) : 0);
			vb_fail_before(id);
		}
		vb_finish(call, error == -ENOTCONN ? -ECONNREFUSED : error, event + 1, size);
		return;
	}
}

static int vb_offer(void *buffer)
{
	struct scatterlist sg;

	sg_init_one(&sg, buffer, VIRTIO_BINDER_EVENT_SIZE);
	return virtqueue_add_inbuf(vb_events, &sg, 1, buffer, GFP_ATOMIC);
}

static void vb_take_events(bool offer_again)
{
	struct virtio_binder_event *event;
	bool offered = false;
	unsigned int size;

	while (vb_events && (event = virtqueue_get_buf(vb_events, &size))) {
		if (size >= sizeof(*event) && size <= VIRTIO_BINDER_EVENT_SIZE)
			vb_handle_event(event, size - sizeof(*event));
		offered |= offer_again && !vb_offer(event);
	}
	if (!offered)
		return;
	virtqueue_kick(vb_events);
	/* There is no other way to learn the ring's position. */
	vb_events_seen = virtqueue_enable_cb_prepare(vb_events);
	if (vb_pollers)
		virtqueue_disable_cb(vb_events);
}

/* Takes events, and leaves their interrupt on unless someone polls for them. */
static void vb_receive(void)
{
	do {
		vb_take_events(true);
	} while (vb_events && !vb_pollers && !virtqueue_enable_cb(vb_events));
}

/* A large request stays where it is, and its slot only stands for it. */
static bool vb_add_request(struct vb_call *call)
{
	void *slot, *request = call->request;
	struct scatterlist sg;

	if (!vb_free_slot_count)
		return false;
	slot = vb_free_slots[vb_free_slot_count - 1];
	if (request == call->small)
		request = memcpy(slot, request, call->size);
	sg_init_one(&sg, request, call->size);
	if (virtqueue_add_outbuf(vb_requests, &sg, 1, slot, GFP_ATOMIC))
		return false;
	vb_free_slot_count--;
	return true;
}

/* Moves requests to the ring. Its interrupt is on only while some wait for room. */
static void vb_send(void)
{
	struct vb_call *call;
	bool added = false;
	unsigned int size;
	void *slot;

	while (!vb_held && !list_empty(&vb_unsent)) {
		virtqueue_disable_cb(vb_requests);
		while ((slot = virtqueue_get_buf(vb_requests, &size)))
			vb_free_slots[vb_free_slot_count++] = slot;
		call = list_first_entry(&vb_unsent, struct vb_call, link);
		if (vb_add_request(call)) {
			list_del_init(&call->link);
			added = true;
			/* The reset that follows would lose any request sent behind this one. */
			vb_held = le32_to_cpu(call->request->op) == VIRTIO_BINDER_OP_SUSPEND;
		} else if (virtqueue_is_broken(vb_requests) || virtqueue_enable_cb(vb_requests)) {
			break;
		}
	}
	if (added)
		virtqueue_kick(vb_requests);
}

static void vb_interrupt(struct virtqueue *vq)
{
	unsigned long flags;

	spin_lock_irqsave(&vb_lock, flags);
	if (vq == vb_events)
		vb_receive();
	else if (vq == vb_requests)
		vb_send();
	spin_unlock_irqrestore(&vb_lock, flags);
}

static void vb_submit(struct vb_call *call, struct list_head *after)
{
	call->request->tag = cpu_to_le64(++vb_last_tag);
	hash_add(vb_unanswered, &call->unanswered, vb_last_tag);
	list_add(&call->link, after);
	if (vb_present)
		vb_send();
	else
		vb_finish(call, -ECONNREFUSED, "", 0);
}

/* Sends a call whose answer does not matter, and frees it. */
void vb_call_post(struct vb_call *call)
{
	spin_lock_irq(&vb_lock);
	vb_submit(call, vb_unsent.prev);
	spin_unlock_irq(&vb_lock);
	vb_call_free(call);
}

void vb_notify(u32 op, const struct vb_proc *proc, const void *body, size_t size)
{
	struct vb_call *call = vb_call_new(op, proc);

	if (size)
		memcpy(vb_call_put(call, size), body, size);
	vb_call_post(call);
}

/* Returns when the used ring has moved, or with false when polling should stop. */
static bool vb_spin(struct vb_call *call, struct virtqueue *events, unsigned int seen, u64 until,
		    bool gives_way)
{
	while (!virtqueue_poll(events, seen) && hash_hashed(&call->unanswered)) {
		if (local_clock() >= until ||
		    (gives_way && (need_resched() || !single_task_running() || signal_pending(current))))
			return false;
		cpu_relax();
	}
	return true;
}

/* Submits a call and polls for a while, since waking a sleeping guest costs more than a call. */
static void vb_submit_and_poll(struct vb_call *call, u64 until, bool gives_way)
{
	struct virtqueue *events;
	bool polls = until;
	unsigned int seen;

	/* The queues outlive this section. */
	rcu_read_lock();
	spin_lock_irq(&vb_lock);
	vb_pollers += polls;
	if (polls && vb_events)
		virtqueue_disable_cb(vb_events);
	vb_submit(call, vb_unsent.prev);
	while (polls && vb_events && hash_hashed(&call->unanswered)) {
		events = vb_events;
		seen = vb_events_seen;
		spin_unlock_irq(&vb_lock);
		polls = vb_spin(call, events, seen, until, gives_way);
		spin_lock_irq(&vb_lock);
		vb_take_events(true);
	}
	if (until && !--vb_pollers)
		vb_receive();
	spin_unlock_irq(&vb_lock);
	rcu_read_unlock();
}

/*
 * Returns the answer's status. A signal ends a call that may block through the host, which then
 * answers either with EINTR or with what it had already handed over, so nothing is lost. Only a
 * fatal signal leaves without the answer, and then the call is good for nothing but freeing.
 *
 * A call that may block is polled for only while *brisk says that the last such wait was short.
 */
int vb_call_run(struct vb_call *call, bool *brisk)
{
	u64 start = local_clock(), limit = min(READ_ONCE(poll_us), 10000U) * NSEC_PER_USEC;
	struct vb_call *interrupt;
	int err;

	if (!brisk) {
		/* The answer takes less time than a switch to another task and back. */
		vb_submit_and_poll(call, limit ? start + limit / 4 : 0, false);
		return wait_for_completion_killable(&call->done) ? -ERESTARTSYS : call->error;
	}
	vb_submit_and_poll(call, limit && READ_ONCE(*brisk) ? start + limit : 0, true);
	err = vb_wait_freezable(&call->done);
	WRITE_ONCE(*brisk, local_clock() - start < limit);
	if (!err)
		return call->error;
	interrupt = vb_call_new(VIRTIO_BINDER_OP_INTERRUPT, NULL);
	interrupt->request->process = call->request->process;
	vb_call_post(interrupt);
	return wait_for_completion_killable(&call->done) ? -ERESTARTSYS : call->error;
}

/* For probe, removal and suspend, which must end even if the host never answers. */
int vb_call_run_briefly(struct vb_call *call)
{
	unsigned long end = jiffies + VB_BRIEF_TIMEOUT;
	long left;

	if (!call->request->tag)
		vb_submit_and_poll(call, 0, false);
	while (!(left = wait_for_completion_killable_timeout(&call->done, HZ / 4)) &&
	       time_before(jiffies, end)) {
		/* Kicks for a ring that looks empty tell the host that it cannot see the ring. */
		spin_lock_irq(&vb_lock);
		if (vb_requests)
			virtqueue_notify(vb_requests);
		spin_unlock_irq(&vb_lock);
	}
	return left > 0 ? call->error : -ETIMEDOUT;
}

/* Starts the queues, and sends the given call ahead of any that were held. */
int vb_transport_start(struct virtio_device *vdev, struct vb_call *first)
{
	struct virtqueue *vqs[2];
	int i, err;

	err = vb_find_vqs(vdev, vqs, vb_interrupt, vb_interrupt);
	if (err)
		return err;
	virtio_device_ready(vdev);
	/* crosvm reports a failed start with no interrupt. */
	if (vdev->config->get_status(vdev) & VIRTIO_CONFIG_S_NEEDS_RESET) {
		virtio_reset_device(vdev);
		vdev->config->del_vqs(vdev);
		return -EIO;
	}

	spin_lock_irq(&vb_lock);
	vb_events = vqs[VIRTIO_BINDER_EVENT_QUEUE];
	vb_requests = vqs[VIRTIO_BINDER_REQUEST_QUEUE];
	for (i = 0; i < VB_EVENT_BUFFERS && vb_events->num_free; i++)
		vb_offer(vb_buffers->events[i]);
	for (i = 0; i < VB_REQUEST_SLOTS; i++)
		vb_free_slots[i] = vb_buffers->slots[i];
	vb_free_slot_count = VB_REQUEST_SLOTS;
	virtqueue_kick(vb_events);
	vb_events_seen = virtqueue_enable_cb_prepare(vb_events);
	vb_present = true;
	vb_held = false;
	vb_submit(first, &vb_unsent);
	spin_unlock_irq(&vb_lock);
	return 0;
}

/* Resets the device. Unless that is for good, calls stay open until the next start. */
void vb_transport_stop(struct virtio_device *vdev, bool for_good)
{
	struct virtqueue *events;

	spin_lock_irq(&vb_lock);
	events = vb_events;
	vb_events = NULL;
	vb_requests = NULL;
	vb_held = true;
	spin_unlock_irq(&vb_lock);
	virtio_reset_device(vdev);
	synchronize_rcu();

	spin_lock_irq(&vb_lock);
	vb_events = events;
	vb_take_events(false);
	vb_events = NULL;
	vb_present = !for_good;
	if (for_good)
		vb_fail_before(U64_MAX);
	spin_unlock_irq(&vb_lock);
	if (events)
		vdev->config->del_vqs(vdev);
}

/* A cache with a constructor is exempt from init_on_alloc, which would clear 3 KiB a call. */
static void vb_call_construct(void *call)
{
}

int vb_transport_init(void)
{
	vb_buffers = kzalloc(sizeof(*vb_buffers), GFP_KERNEL);
	vb_call_cache = kmem_cache_create_usercopy("vb_call", sizeof(struct vb_call), 8, 0,
						   offsetof(struct vb_call, answer),
						   sizeof(struct vb_call) -
						   offsetof(struct vb_call, answer),
						   vb_call_construct);
	if (vb_buffers && vb_call_cache)
		return 0;
	vb_transport_exit();
	return -ENOMEM;
}

void vb_transport_exit(void)
{
	flush_work(&vb_finished_work);
	kmem_cache_destroy(vb_call_cache);
	kfree(vb_buffers);
}
