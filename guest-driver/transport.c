// SPDX-License-Identifier: GPL-2.0
/*
 * The two virtqueues. Every request is answered by an event, so a blocked reader holds no
 * descriptor. There is one /dev/binder in a guest, and so there is one device.
 */
#include <linux/hashtable.h>
#include <linux/sched/clock.h>
#include <linux/slab.h>

#include "transport.h"

#define VB_EVENT_BUFFERS 64
#define VB_REQUEST_SLOTS 32

u32 vb_max_request;
unsigned long vb_last_heard;
bool vb_stalled;
static const struct vb_listener *vb_listener;

/* Guards all of the state below, and both rings. Taken in interrupts. */
static DEFINE_SPINLOCK(vb_lock);
/* Whoever has found these set may use them while it has the lock, or preemption off. */
static struct virtqueue *vb_events, *vb_requests;
/* Buffers have been added, and the host may need a kick once the lock is released. */
static bool vb_events_added, vb_requests_added;
/* Requests are taken while there is a device, and go out unless they are held. */
static bool vb_present, vb_held;
/* The requests that wait for room on the ring. */
static LIST_HEAD(vb_backlog);
static DEFINE_HASHTABLE(vb_unanswered, 8);
static LIST_HEAD(vb_finished);
static unsigned int vb_pollers;
static u64 vb_last_tag;

/*
 * A message may lie in memory that the host cannot see, and notes must not fail. So a small
 * request is copied to a slot. This is one block: a host that has read HELLO can see all of it.
 */
static struct {
	u8 events[VB_EVENT_BUFFERS][VIRTIO_BINDER_EVENT_SIZE];
	u8 slots[VB_REQUEST_SLOTS][VB_SMALL_REQUEST];
	struct virtio_binder_request farewell;
} *vb_buffers;

/* The host uses requests in order, so these counts tell which slots it still has. */
static unsigned int vb_sent, vb_returned;

void vb_message_init(struct vb_message *message, void *request, u32 op, u32 process)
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

static unsigned long vb_enter(void)
	__acquires(&vb_lock)
{
	unsigned long flags;

	spin_lock_irqsave(&vb_lock, flags);
	return flags;
}

static void vb_notify(struct virtqueue *events, struct virtqueue *requests)
{
	if (events)
		virtqueue_notify(events);
	if (requests)
		virtqueue_notify(requests);
}

/*
 * A kick leaves the guest, so it is made with the lock released and interrupts as they were. But
 * whoever adds a buffer next counts on this kick, so we must not be preempted before it. A
 * real-time kernel cannot release the lock that way, and there the lock lends us its priority.
 */
static void vb_leave(unsigned long flags)
	__releases(&vb_lock)
{
	struct virtqueue *events = NULL, *requests = NULL;

	if (vb_events_added && virtqueue_kick_prepare(vb_events))
		events = vb_events;
	if (vb_requests_added && virtqueue_kick_prepare(vb_requests))
		requests = vb_requests;
	vb_events_added = false;
	vb_requests_added = false;
	if (IS_ENABLED(CONFIG_PREEMPT_RT)) {
		vb_notify(events, requests);
		spin_unlock_irqrestore(&vb_lock, flags);
	} else {
		preempt_disable();
		spin_unlock_irqrestore(&vb_lock, flags);
		vb_notify(events, requests);
		preempt_enable();
	}
}

static void vb_release_finished(struct work_struct *work)
{
	struct vb_message *message, *next;
	LIST_HEAD(finished);

	spin_lock_irq(&vb_lock);
	list_splice_init(&vb_finished, &finished);
	spin_unlock_irq(&vb_lock);
	list_for_each_entry_safe(message, next, &finished, link) {
		list_del_init(&message->link);
		message->release(message);
		cond_resched();
	}
}

static DECLARE_WORK(vb_finished_work, vb_release_finished);

/* Ends a message with the host's answer, or with none. */
static void vb_finish(struct vb_message *message, int error, const void *answer, size_t size)
{
	hash_del(&message->unanswered);
	list_del_init(&message->link);
	if (message->wake) {
		message->wake(message, error, answer, size);
	} else if (message->release) {
		list_add_tail(&message->link, &vb_finished);
		schedule_work(&vb_finished_work);
	}
}

/* Fails the messages that were submitted before the given tag, and that no session will answer. */
static void vb_fail_before(u64 tag)
{
	struct vb_message *message;
	struct hlist_node *next;
	int bucket;

	hash_for_each_safe(vb_unanswered, bucket, next, message, unanswered)
		if (le64_to_cpu(message->request->tag) < tag)
			vb_finish(message, -ECONNREFUSED, NULL, 0);
}

static void vb_handle_answer(const struct virtio_binder_event *event, size_t size)
{
	const struct virtio_binder_hello_answer *hello = (void *)(event + 1);
	int error = -min_t(u32, le32_to_cpu(event->status), MAX_ERRNO);
	u64 tag = le64_to_cpu(event->id);
	struct vb_message *message;

	hash_for_each_possible(vb_unanswered, message, unanswered, tag)
		if (message->request->tag == event->id)
			break;
	if (!message)
		return;
	if (le32_to_cpu(message->request->op) == VIRTIO_BINDER_OP_HELLO) {
		if (size >= sizeof(*hello) && le64_to_cpu(hello->features) == VB_FEATURES)
			WRITE_ONCE(vb_max_request, le32_to_cpu(hello->max_request));
		else
			error = error ?: -EPROTONOSUPPORT;
		vb_fail_before(tag);
	}
	vb_finish(message, error == -ENOTCONN ? -ECONNREFUSED : error, event + 1, size);
}

static void vb_rejoin(struct work_struct *work)
{
	if (vb_listener->restarted())
		schedule_work(work);
}

static DECLARE_WORK(vb_rejoin_work, vb_rejoin);

/* Starts a new session, in a worker. */
void vb_transport_rejoin(void)
{
	schedule_work(&vb_rejoin_work);
}

/* Returns once any new session has been asked for, so that later requests belong to it. */
void vb_transport_await_rejoin(void)
{
	flush_work(&vb_rejoin_work);
}

static void vb_end_stall(struct work_struct *work)
{
	vb_listener->stall_ended();
}

static DECLARE_WORK(vb_stall_work, vb_end_stall);

static void vb_handle_event(const struct virtio_binder_event *event, size_t size)
{
	u32 kind = le32_to_cpu(event->kind), id = lower_32_bits(le64_to_cpu(event->id));

	if (kind == VIRTIO_BINDER_EVENT_ANSWER)
		vb_handle_answer(event, size);
	else if (kind == VIRTIO_BINDER_EVENT_RESTARTED)
		vb_transport_rejoin();
	else
		vb_listener->event(kind, id, le32_to_cpu(event->status));
	WRITE_ONCE(vb_last_heard, jiffies);
	if (vb_stalled) {
		WRITE_ONCE(vb_stalled, false);
		schedule_work(&vb_stall_work);
	}
}

static void vb_offer(void *buffer)
{
	struct scatterlist sg;

	sg_init_one(&sg, buffer, VIRTIO_BINDER_EVENT_SIZE);
	vb_events_added |= !virtqueue_add_inbuf(vb_events, &sg, 1, buffer, GFP_ATOMIC);
}

/* Returns whether there were any. */
static bool vb_take_events(struct virtqueue *events)
{
	struct virtio_binder_event *event;
	bool found = false;
	unsigned int size;

	for (; events && (event = virtqueue_get_buf(events, &size)); found = true) {
		if (size >= sizeof(*event) && size <= VIRTIO_BINDER_EVENT_SIZE)
			vb_handle_event(event, size - sizeof(*event));
		if (vb_events)
			vb_offer(event);
	}
	return found;
}

/* Unless someone polls, this leaves the interrupt on and no event behind. */
static void vb_await_events(void)
{
	while (vb_events && !vb_pollers && !virtqueue_enable_cb(vb_events))
		vb_take_events(vb_events);
}

static void vb_take_slots_back(void)
{
	unsigned int size;

	while (virtqueue_get_buf(vb_requests, &size))
		vb_returned++;
}

/* Returns false if there is no room. A large request stays where it is, but takes a slot too. */
static bool vb_add_request(struct vb_message *message)
{
	void *request = message->request;
	struct scatterlist sg;

	if (vb_held)
		return false;
	if (vb_sent - vb_returned == VB_REQUEST_SLOTS || !vb_requests->num_free)
		vb_take_slots_back();
	if (vb_sent - vb_returned == VB_REQUEST_SLOTS)
		return false;
	if (message->size <= VB_SMALL_REQUEST)
		request = memcpy(vb_buffers->slots[vb_sent % VB_REQUEST_SLOTS], request,
				 message->size);
	sg_init_one(&sg, request, message->size);
	if (virtqueue_add_outbuf(vb_requests, &sg, 1, request, GFP_ATOMIC))
		return false;
	vb_sent++;
	vb_requests_added = true;
	/* The reset that follows would lose any request sent behind this one. */
	vb_held = le32_to_cpu(message->request->op) == VIRTIO_BINDER_OP_SUSPEND;
	return true;
}

/* Moves the backlog to the ring, whose interrupt is on only while a request waits for room. */
static void vb_send(void)
{
	while (!vb_held) {
		virtqueue_disable_cb(vb_requests);
		if (list_empty(&vb_backlog))
			break;
		if (vb_add_request(list_first_entry(&vb_backlog, struct vb_message, link)))
			list_del_init(vb_backlog.next);
		else if (virtqueue_is_broken(vb_requests) || virtqueue_enable_cb(vb_requests))
			break;
	}
}

static void vb_interrupt(struct virtqueue *vq)
{
	unsigned long flags = vb_enter();

	if (vq == vb_events) {
		vb_take_events(vq);
		vb_await_events();
	} else if (vq == vb_requests) {
		vb_send();
	}
	vb_leave(flags);
}

/* This does nothing if the message is in the backlog already. */
static void vb_submit(struct vb_message *message, bool first)
{
	if (!list_empty(&message->link))
		return;
	message->request->tag = cpu_to_le64(++vb_last_tag);
	if (message->release)
		hash_add(vb_unanswered, &message->unanswered, vb_last_tag);
	if (!vb_present) {
		vb_finish(message, -ECONNREFUSED, NULL, 0);
	} else if (first || !list_empty(&vb_backlog) || !vb_add_request(message)) {
		list_add(&message->link, first ? &vb_backlog : vb_backlog.prev);
		vb_send();
	}
}

void vb_transport_submit(struct vb_message *message)
{
	unsigned long flags = vb_enter();

	vb_submit(message, false);
	vb_leave(flags);
}

/* The host may have put its worker on our core, where it waits for us to stop polling. */
static bool vb_worker_is_late(void)
{
	unsigned long flags = vb_enter();
	bool is_late;

	if (vb_requests)
		vb_take_slots_back();
	is_late = vb_sent != vb_returned;
	/* The slots may have been awaited. */
	vb_send();
	vb_leave(flags);
	return is_late;
}

static bool vb_cpu_is_wanted(void)
{
	return need_resched() || !single_task_running() || signal_pending(current);
}

/* Returns when the used ring has moved, or with false when polling should stop. */
static bool vb_spin(struct vb_message *message, struct virtqueue *events, unsigned int seen,
		    struct vb_poll *poll)
{
	u64 now;

	while (!virtqueue_poll(events, seen) && hash_hashed(&message->unanswered)) {
		now = local_clock();
		if (now >= poll->firm && (now >= poll->end || vb_cpu_is_wanted()))
			return false;
		if (poll->taken_by && now >= poll->taken_by) {
			poll->taken_by = 0;
			if (vb_worker_is_late())
				return false;
		}
		cpu_relax();
	}
	return true;
}

/*
 * Submits a message and polls for its answer, since waking a sleeping guest costs more than a call.
 * Returns true if it has ended. Otherwise its thread is to be woken when it has.
 */
bool vb_transport_poll(struct vb_message *message, struct vb_poll *poll)
{
	struct virtqueue *events;
	bool polls = true, ended;
	unsigned long flags;
	unsigned int seen;

	/* A poller has the whole guest's interrupt off, so it must stay on its CPU. */
	preempt_disable();
	flags = vb_enter();
	/* One poller takes the events of all, so a second keeps no other task waiting. */
	if (vb_pollers++)
		poll->firm = 0;
	message->polled = true;
	vb_submit(message, false);
	while (polls && vb_events && hash_hashed(&message->unanswered)) {
		events = vb_events;
		/* There is no other way to learn the ring's position. */
		seen = virtqueue_enable_cb_prepare(events);
		virtqueue_disable_cb(events);
		vb_leave(flags);
		polls = vb_spin(message, events, seen, poll);
		flags = vb_enter();
		if (vb_take_events(vb_events) && poll->awaits_any_event) {
			poll->firm = 0;
			polls &= !vb_cpu_is_wanted();
		}
	}
	vb_pollers--;
	vb_await_events();
	message->polled = false;
	ended = !hash_hashed(&message->unanswered);
	vb_leave(flags);
	preempt_enable();
	return ended;
}

/* Sends a copy of a new message, with the tag 0, unless it would have to wait. */
bool vb_transport_post(struct vb_message *message)
{
	unsigned long flags = vb_enter();
	bool sent = vb_present && message->size <= VB_SMALL_REQUEST && list_empty(&vb_backlog) &&
		    vb_add_request(message);

	vb_leave(flags);
	return sent;
}

/* Takes a message back. Returns false if the host has it: then it is released when answered. */
bool vb_transport_withdraw(struct vb_message *message)
{
	bool is_ours;

	spin_lock_irq(&vb_lock);
	if (!list_empty(&message->link)) {
		list_del_init(&message->link);
		hash_del(&message->unanswered);
	}
	is_ours = !hash_hashed(&message->unanswered);
	message->wake = NULL;
	spin_unlock_irq(&vb_lock);
	return is_ours;
}

/* Notes that the host's answer to a message is overdue. Returns false if it has come after all. */
bool vb_transport_stall(struct vb_message *message)
{
	bool stalls;

	spin_lock_irq(&vb_lock);
	stalls = hash_hashed(&message->unanswered);
	if (stalls)
		WRITE_ONCE(vb_stalled, true);
	spin_unlock_irq(&vb_lock);
	return stalls;
}

void vb_transport_kick(void)
{
	spin_lock_irq(&vb_lock);
	vb_notify(NULL, vb_requests);
	spin_unlock_irq(&vb_lock);
}

/* For a panic. The other CPUs have been stopped, and one of them may have the lock for good. */
void vb_transport_abandon(void)
{
	struct virtio_binder_request *request = &vb_buffers->farewell;
	struct scatterlist sg;

	if (!vb_requests)
		return;
	request->op = cpu_to_le32(VIRTIO_BINDER_OP_BYE);
	sg_init_one(&sg, request, sizeof(*request));
	vb_take_slots_back();
	if (!virtqueue_add_outbuf(vb_requests, &sg, 1, request, GFP_ATOMIC))
		virtqueue_notify(vb_requests);
	vb_requests = NULL;
	vb_present = false;
	vb_held = true;
}

struct vb_rings {
	struct virtio_device *vdev;
	struct virtqueue **vqs;
};

static long vb_make_rings(void *argument)
{
	struct vb_rings *rings = argument;

	return vb_find_vqs(rings->vdev, rings->vqs, vb_interrupt, vb_interrupt);
}

/*
 * Nothing can be probed before there are rings. They come from the node of the CPU that makes them,
 * and the first CPU's node is the likeliest to be shared with the host.
 */
static unsigned int vb_home_cpu(void)
{
	return cpumask_first(cpu_online_mask);
}

/* Starts the rings, and sends the given message ahead of any that were held. */
int vb_transport_start(struct virtio_device *vdev, struct vb_message *first)
{
	struct virtqueue *vqs[2];
	struct vb_rings rings = { vdev, vqs };
	unsigned long flags;
	int i, err;

	if (num_online_nodes() > 1)
		err = work_on_cpu(vb_home_cpu(), vb_make_rings, &rings);
	else
		err = vb_make_rings(&rings);
	if (err)
		return err;
	virtio_device_ready(vdev);
	if (vqs[VIRTIO_BINDER_EVENT_QUEUE]->num_free < 2)
		err = -ERANGE;
	/* crosvm reports a failed start with no interrupt. */
	if (vdev->config->get_status(vdev) & VIRTIO_CONFIG_S_NEEDS_RESET)
		err = -EIO;
	if (err) {
		virtio_reset_device(vdev);
		vdev->config->del_vqs(vdev);
		return err;
	}

	flags = vb_enter();
	vb_events = vqs[VIRTIO_BINDER_EVENT_QUEUE];
	vb_requests = vqs[VIRTIO_BINDER_REQUEST_QUEUE];
	for (i = 0; i < VB_EVENT_BUFFERS && vb_events->num_free; i++)
		vb_offer(vb_buffers->events[i]);
	vb_returned = vb_sent;
	vb_present = true;
	vb_held = false;
	vb_submit(first, true);
	vb_leave(flags);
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
	synchronize_rcu();
	virtio_reset_device(vdev);

	spin_lock_irq(&vb_lock);
	vb_take_events(events);
	vb_present = !for_good;
	if (for_good) {
		WRITE_ONCE(vb_stalled, false);
		vb_fail_before(U64_MAX);
		while (!list_empty(&vb_backlog))
			list_del_init(vb_backlog.next);
	}
	spin_unlock_irq(&vb_lock);
	if (events)
		vdev->config->del_vqs(vdev);
	if (for_good)
		cancel_work_sync(&vb_rejoin_work);
}

int vb_transport_init(const struct vb_listener *listener)
{
	vb_listener = listener;
	vb_buffers = kzalloc_node(sizeof(*vb_buffers), GFP_KERNEL, cpu_to_node(vb_home_cpu()));
	return vb_buffers ? 0 : -ENOMEM;
}

void vb_transport_exit(void)
{
	flush_work(&vb_stall_work);
	flush_work(&vb_finished_work);
	kfree(vb_buffers);
}
