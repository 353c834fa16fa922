// SPDX-License-Identifier: GPL-2.0
/*
 * The two virtqueues. Every request is answered by an event, so a blocked reader holds no
 * descriptor. There is one /dev/binder in a guest, and so there is one device.
 */
#include <linux/hashtable.h>
#include <linux/sched/clock.h>

#include "vb.h"

#define VB_EVENT_BUFFERS 64
#define VB_REQUEST_SLOTS 32
/* The host serves requests in order, so this is how many of the apps' can be ahead of another. */
#define VB_APP_SLOTS 4

struct vb_terms vb_terms;
static const struct vb_listener *vb_listener;

/* Guards all of the state below, and both rings. Taken in interrupts. */
static DEFINE_SPINLOCK(vb_lock);
/* Whoever has found these set may use them while it has the lock, or preemption off, or RCU. */
static struct virtqueue *vb_events, *vb_requests;
/* Buffers have been added, and the host may need a kick once the lock is released. */
static bool vb_events_added, vb_requests_added;
/* Requests are taken while there is a device, and go out unless they are held. */
static bool vb_present, vb_held;
/* The queues may hold a request, which a new one must not overtake. */
static bool vb_backlog;
static DEFINE_HASHTABLE(vb_unanswered, 8);
static LIST_HEAD(vb_finished);
static unsigned int vb_pollers;
/* The event ring's position for virtqueue_poll(), unless events have been taken since. */
static unsigned int vb_events_seen;
static bool vb_events_taken;
/* Event buffers go back in batches, which spares most calls that work. */
static void *vb_spent[VB_EVENT_BUFFERS];
static unsigned int vb_spent_count, vb_batch;
static u64 vb_last_tag;
/* When the last event came, in jiffies, and whether the next one is overdue. */
static unsigned long vb_last_heard;
static bool vb_stalled;

/*
 * A message may lie in memory that the host cannot see, and notes must not fail. So a small
 * request is copied to a slot. This is one block: a host that has read HELLO can see all of it.
 */
static struct {
	u8 events[VB_EVENT_BUFFERS][VIRTIO_BINDER_EVENT_SIZE];
	u8 slots[VB_REQUEST_SLOTS][VB_SMALL_REQUEST];
	struct virtio_binder_request farewell;
} *vb_buffers;

/* A bit for each slot that has not been taken back from the ring, for the system and the apps. */
static u32 vb_system_slots, vb_app_slots;
static unsigned int vb_slot_count;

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
	struct vb_call *call = message->waiter;

	hash_del(&message->unanswered);
	if (!list_empty(&message->link))
		vb_queue_remove(message);
	if (call) {
		call->error = error;
		call->answered = answer;
		call->answer_size = size;
		if (answer)
			memcpy(call->answer, answer, size);
		if (call->heir)
			vb_boost_begin(call);
		if (!call->polls)
			complete(&call->done);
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
			WRITE_ONCE(vb_terms.max_request, le32_to_cpu(hello->max_request));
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

static void vb_handle_event(const struct virtio_binder_event *event, size_t size)
{
	u32 kind = le32_to_cpu(event->kind), id = lower_32_bits(le64_to_cpu(event->id));

	switch (kind) {
	case VIRTIO_BINDER_EVENT_ANSWER:
		vb_handle_answer(event, size);
		break;
	case VIRTIO_BINDER_EVENT_RELEASE_FILES:
		vb_files_release(id);
		break;
	case VIRTIO_BINDER_EVENT_RESTARTED:
		vb_transport_rejoin();
		break;
	case VIRTIO_BINDER_EVENT_FIRST_APP:
		WRITE_ONCE(vb_first_app_uid, id);
		break;
	case VIRTIO_BINDER_EVENT_REST:
		vb_app_rest(id, le32_to_cpu(event->status));
		break;
	case VIRTIO_BINDER_EVENT_CROWDED:
		WRITE_ONCE(vb_terms.crowded_until,
			   get_jiffies_64() + usecs_to_jiffies(le32_to_cpu(event->status)));
		break;
	default:
		vb_listener->event(kind, id);
	}
}

/* During a stall, poll has said that there is nothing to read. */
static void vb_end_stall(struct work_struct *work)
{
	vb_listener->stall_ended();
}

static DECLARE_WORK(vb_stall_work, vb_end_stall);

static void vb_offer_spent(void)
{
	struct scatterlist sg;
	void *buffer;

	while (vb_spent_count) {
		buffer = vb_spent[--vb_spent_count];
		sg_init_one(&sg, buffer, VIRTIO_BINDER_EVENT_SIZE);
		vb_events_added |= !virtqueue_add_inbuf(vb_events, &sg, 1, buffer, GFP_ATOMIC);
	}
}

/* Returns whether there were any. */
static bool vb_handle_events(struct virtqueue *events)
{
	unsigned int size, before = vb_spent_count;
	struct virtio_binder_event *event;

	while (events && (event = virtqueue_get_buf(events, &size))) {
		if (size >= sizeof(*event) && size <= VIRTIO_BINDER_EVENT_SIZE)
			vb_handle_event(event, size - sizeof(*event));
		vb_spent[vb_spent_count++] = event;
	}
	return vb_spent_count != before;
}

static bool vb_take_events(void)
{
	if (!vb_handle_events(vb_events))
		return false;
	vb_events_taken = true;
	if (vb_spent_count >= vb_batch)
		vb_offer_spent();
	WRITE_ONCE(vb_last_heard, jiffies);
	if (vb_stalled) {
		WRITE_ONCE(vb_stalled, false);
		schedule_work(&vb_stall_work);
	}
	return true;
}

/* Turns the events' interrupt on. There is no other way to learn the ring's position. */
static unsigned int vb_listen(void)
{
	vb_events_seen = virtqueue_enable_cb_prepare(vb_events);
	vb_events_taken = false;
	return vb_events_seen;
}

/* Unless someone polls, this leaves the interrupt on and no event behind. */
static void vb_await_events(void)
{
	while (vb_events && !vb_pollers && virtqueue_poll(vb_events, vb_listen()))
		vb_take_events();
}

static bool vb_has_slot(bool for_app)
{
	return for_app ? hweight32(vb_app_slots) < VB_APP_SLOTS :
			 hweight32(vb_system_slots) < vb_slot_count - VB_APP_SLOTS;
}

/* A large request stays where it is, and its slot only stands for it. */
static bool vb_add_request(struct vb_message *message, bool for_app)
{
	unsigned int index = ffz(vb_system_slots | vb_app_slots);
	void *slot = vb_buffers->slots[index], *request = message->request;
	struct scatterlist sg = { };

	if (message->size <= VB_SMALL_REQUEST)
		request = memcpy(slot, request, message->size);
	sg_init_marker(&sg, 1);
	sg_set_buf(&sg, request, message->size);
	if (virtqueue_add_outbuf(vb_requests, &sg, 1, slot, GFP_ATOMIC))
		return false;
	if (for_app)
		vb_app_slots |= BIT(index);
	else
		vb_system_slots |= BIT(index);
	vb_requests_added = true;
	/* The reset that follows would lose any request sent behind this one. */
	vb_held = le32_to_cpu(message->request->op) == VIRTIO_BINDER_OP_SUSPEND;
	return true;
}

static void vb_take_slots_back(void)
{
	unsigned int size, index;
	u8 *slot;

	while ((slot = virtqueue_get_buf(vb_requests, &size))) {
		index = (slot - vb_buffers->slots[0]) / VB_SMALL_REQUEST;
		vb_system_slots &= ~BIT(index);
		vb_app_slots &= ~BIT(index);
	}
}

static void vb_end_rests(struct work_struct *work);
static DECLARE_DELAYED_WORK(vb_rest_work, vb_end_rests);

/* Moves requests from the queues to the ring. Its interrupt is on only while some wait for room. */
static void vb_send(void)
{
	struct vb_message *message;

	while (!vb_held) {
		virtqueue_disable_cb(vb_requests);
		if (!vb_queue_next(true, true)) {
			vb_backlog = vb_queue_has_resting();
			break;
		}
		vb_take_slots_back();
		message = vb_queue_next(vb_has_slot(false), vb_has_slot(true));
		if (message && vb_add_request(message, message->app))
			vb_queue_remove(message);
		else if (virtqueue_is_broken(vb_requests) || virtqueue_enable_cb(vb_requests))
			break;
	}
	if (vb_queue_has_resting())
		schedule_delayed_work(&vb_rest_work, 1);
}

/* Puts a request on the ring, unless it has to wait its turn. */
static bool vb_send_at_once(struct vb_message *message, struct vb_app *app)
{
	if (vb_held || vb_backlog || vb_app_rests(app))
		return false;
	if (!vb_has_slot(app))
		vb_take_slots_back();
	return vb_has_slot(app) && vb_add_request(message, app);
}

static void vb_end_rests(struct work_struct *work)
{
	unsigned long flags = vb_enter();

	vb_queue_wake_resting();
	vb_send();
	vb_leave(flags);
}

static void vb_interrupt(struct virtqueue *vq)
{
	unsigned long flags = vb_enter();

	if (vq == vb_events) {
		vb_take_events();
		vb_await_events();
	} else if (vq == vb_requests) {
		vb_send();
	}
	vb_leave(flags);
}

static void vb_submit(struct vb_message *message, struct vb_app *app, bool first)
{
	if (!list_empty(&message->link))
		return;
	message->request->tag = cpu_to_le64(++vb_last_tag);
	if (message->release)
		hash_add(vb_unanswered, &message->unanswered, vb_last_tag);
	if (!vb_present) {
		vb_finish(message, -ECONNREFUSED, NULL, 0);
		return;
	}
	if (vb_send_at_once(message, app))
		return;
	/* Its answer fails all that is older, so none of that may reach the new session. */
	if (le32_to_cpu(message->request->op) == VIRTIO_BINDER_OP_HELLO)
		vb_queue_merge();
	vb_queue_add(message, app, first);
	vb_backlog = true;
	vb_send();
}

void vb_transport_submit(struct vb_message *message, struct vb_app *app)
{
	unsigned long flags = vb_enter();

	vb_submit(message, app, false);
	vb_leave(flags);
}

/* The host may have put its worker on our core, where it waits for us to stop polling. */
static bool vb_worker_is_late(void)
{
	unsigned long flags = vb_enter();
	bool is_late;

	if (vb_requests)
		vb_take_slots_back();
	is_late = vb_system_slots | vb_app_slots;
	/* The slots may have been awaited. */
	if (vb_backlog)
		vb_send();
	vb_leave(flags);
	return is_late;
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
 * Submits a call and polls for its answer, since waking a sleeping guest costs more than a call.
 * Returns true if it has ended. Otherwise its completion will say when it has.
 */
bool vb_transport_poll(struct vb_call *call, struct vb_app *app, struct vb_poll *poll)
{
	struct vb_message *message = &call->message;
	struct virtqueue *events;
	bool polls = true, ended;
	unsigned long flags;
	unsigned int seen;

	/* A poller has the whole guest's interrupt off, so it must stay on its CPU. */
	preempt_disable();
	flags = vb_enter();
	vb_pollers++;
	call->polls = true;
	vb_submit(message, app, false);
	while (polls && vb_events && hash_hashed(&message->unanswered) && !vb_app_rests(app)) {
		events = vb_events;
		seen = vb_events_taken ? vb_listen() : vb_events_seen;
		virtqueue_disable_cb(events);
		vb_leave(flags);
		polls = vb_spin(message, events, seen, poll);
		flags = vb_enter();
		if (vb_take_events() && poll->awaits_any_event) {
			poll->firm = 0;
			polls &= !vb_cpu_is_wanted();
		}
	}
	vb_pollers--;
	vb_await_events();
	call->polls = false;
	ended = !hash_hashed(&message->unanswered);
	vb_leave(flags);
	preempt_enable();
	return ended;
}

/* Sends a copy of a new message, with the tag 0, unless it would have to wait. */
bool vb_transport_post(struct vb_message *message, struct vb_app *app)
{
	unsigned long flags = vb_enter();
	bool sent = vb_present && message->size <= VB_SMALL_REQUEST &&
		    vb_send_at_once(message, app);

	vb_leave(flags);
	return sent;
}

/* Takes a message back. Returns false if the host has it: then it is released when answered. */
bool vb_transport_withdraw(struct vb_message *message)
{
	bool is_ours;

	spin_lock_irq(&vb_lock);
	if (!list_empty(&message->link)) {
		vb_queue_remove(message);
		hash_del(&message->unanswered);
	}
	is_ours = !hash_hashed(&message->unanswered);
	/* The host has the request, and so will release its files. */
	if (!is_ours && message->waiter)
		message->waiter->answered = true;
	message->waiter = NULL;
	spin_unlock_irq(&vb_lock);
	return is_ours;
}

void vb_transport_kick(void)
{
	struct virtqueue *requests;

	rcu_read_lock();
	requests = READ_ONCE(vb_requests);
	if (requests)
		virtqueue_notify(requests);
	rcu_read_unlock();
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
	WRITE_ONCE(vb_requests, NULL);
	vb_present = false;
	vb_held = true;
}

unsigned long vb_transport_last_heard(void)
{
	return READ_ONCE(vb_last_heard);
}

bool vb_transport_is_stalled(void)
{
	return READ_ONCE(vb_stalled);
}

/* Notes that the host owes an answer and says nothing, unless it has been heard since. */
bool vb_transport_stall(unsigned long last_heard)
{
	bool stalls;

	spin_lock_irq(&vb_lock);
	stalls = vb_present && last_heard == vb_last_heard;
	if (stalls)
		WRITE_ONCE(vb_stalled, true);
	spin_unlock_irq(&vb_lock);
	return stalls;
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
	vb_slot_count = min_t(u32, VB_REQUEST_SLOTS, vqs[VIRTIO_BINDER_REQUEST_QUEUE]->num_free);
	virtio_device_ready(vdev);
	/* crosvm reports a failed start with no interrupt. */
	if (vb_slot_count <= VB_APP_SLOTS ||
	    (vdev->config->get_status(vdev) & VIRTIO_CONFIG_S_NEEDS_RESET)) {
		virtio_reset_device(vdev);
		vdev->config->del_vqs(vdev);
		return vb_slot_count <= VB_APP_SLOTS ? -ERANGE : -EIO;
	}

	flags = vb_enter();
	vb_events = vqs[VIRTIO_BINDER_EVENT_QUEUE];
	WRITE_ONCE(vb_requests, vqs[VIRTIO_BINDER_REQUEST_QUEUE]);
	vb_spent_count = min_t(u32, VB_EVENT_BUFFERS, vb_events->num_free);
	vb_batch = vb_spent_count / 4;
	for (i = 0; i < vb_spent_count; i++)
		vb_spent[i] = vb_buffers->events[i];
	vb_offer_spent();
	vb_listen();
	vb_system_slots = 0;
	vb_app_slots = 0;
	vb_present = true;
	vb_held = false;
	vb_backlog = true;
	vb_submit(first, NULL, true);
	vb_leave(flags);
	return 0;
}

/* Resets the device. Unless that is for good, calls stay open until the next start. */
void vb_transport_stop(struct virtio_device *vdev, bool for_good)
{
	struct vb_message *message;
	struct virtqueue *events;

	spin_lock_irq(&vb_lock);
	events = vb_events;
	vb_events = NULL;
	WRITE_ONCE(vb_requests, NULL);
	vb_held = true;
	spin_unlock_irq(&vb_lock);
	synchronize_rcu();
	virtio_reset_device(vdev);

	spin_lock_irq(&vb_lock);
	vb_handle_events(events);
	vb_present = !for_good;
	if (for_good) {
		WRITE_ONCE(vb_stalled, false);
		vb_fail_before(U64_MAX);
		vb_queue_merge();
		while ((message = vb_queue_next(true, false)))
			vb_queue_remove(message);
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
	cancel_delayed_work_sync(&vb_rest_work);
	flush_work(&vb_stall_work);
	flush_work(&vb_finished_work);
	kfree(vb_buffers);
}
