// SPDX-License-Identifier: GPL-2.0
/*
 * The guest's half of the benchmark's floor. It makes the same requests as the real module and
 * waits in the same way, but does nothing else. It trusts its host and its programs, knows no
 * objects and no signals, and cannot be unloaded. It is for the benchmark's guests only.
 */
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/sched/clock.h>
#include <linux/slab.h>
#include <linux/uaccess.h>

#include "carrier.h"
#include "transport.h"

#ifndef __uninitialized
#define __uninitialized
#endif

#define FLOOR_BUFFERS 64

enum { FLOOR_CALL, FLOOR_REPLY, FLOOR_ONEWAY, FLOOR_READ, FLOOR_OTHER };

/* A request or an event. ../src/main.rs has the same. */
struct floor_message {
	u64 waiter;
	u32 kind, device, handle, code, size, is_foreign;
	u8 data[224];
};

struct floor_waiter {
	struct task_struct *task;
	struct floor_message *message;
	bool done;
};

struct floor_file {
	struct floor_message *page;
	unsigned long address;
	unsigned int device, deliveries;
	u64 last_read;
	bool serves_foreign;
};

static unsigned int poll_us = 500;
module_param(poll_us, uint, 0444);

static DEFINE_SPINLOCK(floor_lock);
static struct virtqueue *floor_queues[2];
static struct floor_message *floor_events, *floor_requests;
static unsigned int floor_sent, floor_returned, floor_taken;

static void floor_offer(struct floor_message *event)
{
	struct scatterlist sg;

	sg_init_one(&sg, event, sizeof(*event));
	virtqueue_add_inbuf(floor_queues[0], &sg, 1, event, GFP_ATOMIC);
}

/* Buffers are used in order, and go back sixteen at a time. */
static bool floor_take_events(void)
{
	unsigned int size, i, before = floor_taken;
	struct floor_waiter *waiter;
	struct floor_message *event;

	while ((event = virtqueue_get_buf(floor_queues[0], &size))) {
		waiter = (void *)(uintptr_t)event->waiter;
		memcpy(waiter->message, event, size);
		waiter->done = true;
		if (waiter->task)
			wake_up_process(waiter->task);
		if (++floor_taken % 16 == 0)
			for (i = floor_taken - 16; i != floor_taken; i++)
				floor_offer(&floor_events[i % FLOOR_BUFFERS]);
	}
	return floor_taken != before;
}

static void floor_interrupt(struct virtqueue *queue)
{
	spin_lock(&floor_lock);
	do {
		floor_take_events();
	} while (!virtqueue_enable_cb(floor_queues[0]));
	spin_unlock(&floor_lock);
}

/* Returns whether the host has taken every request. */
static bool floor_take_requests(void)
{
	unsigned int size;

	while (virtqueue_get_buf(floor_queues[1], &size))
		floor_returned++;
	return floor_returned == floor_sent;
}

static void floor_send(const struct floor_message *message)
{
	struct floor_message *slot = &floor_requests[floor_sent++ % FLOOR_BUFFERS];
	unsigned int size = offsetof(struct floor_message, data) + message->size;
	struct scatterlist sg;

	sg_init_one(&sg, memcpy(slot, message, size), size);
	if (floor_sent % 16 == 0)
		floor_take_requests();
	virtqueue_add_outbuf(floor_queues[1], &sg, 1, slot, GFP_ATOMIC);
	virtqueue_kick(floor_queues[1]);
}

static void floor_poll(struct floor_waiter *waiter, struct vb_poll *poll)
{
	u64 now;

	while (!waiter->done) {
		if (floor_take_events()) {
			poll->firm = poll->awaits_any_event ? 0 : poll->firm;
			continue;
		}
		now = local_clock();
		if (now >= poll->firm && (now >= poll->end || !single_task_running()))
			break;
		if (poll->taken_by && now >= poll->taken_by) {
			poll->taken_by = 0;
			if (!floor_take_requests())
				break;
		}
		cpu_relax();
	}
	while (!virtqueue_enable_cb(floor_queues[0]))
		floor_take_events();
}

/* Replaces a request with its answer. The guest has one CPU. */
static void floor_exchange(struct floor_file *own, struct floor_message *message)
{
	u64 limit = poll_us * NSEC_PER_USEC, start = limit ? local_clock() : 0;
	struct floor_waiter waiter = { .message = message };
	struct vb_poll poll = { .taken_by = start + limit / 5 };
	bool is_call = message->kind == FLOOR_CALL;

	poll.awaits_any_event = is_call || message->kind == FLOOR_READ;
	if (!poll.awaits_any_event || (is_call && message->handle == 1))
		poll.firm = start + limit / 2;
	if (poll.awaits_any_event) {
		if (start - own->last_read < 2 * limit)
			poll.end = start + (is_call ? 2 * limit : limit);
		own->last_read = start;
	}
	message->waiter = (uintptr_t)&waiter;
	spin_lock_irq(&floor_lock);
	if (poll.firm || poll.end)
		virtqueue_disable_cb(floor_queues[0]);
	floor_send(message);
	if (poll.firm || poll.end)
		floor_poll(&waiter, &poll);
	waiter.task = current;
	while (!waiter.done) {
		set_current_state(TASK_IDLE);
		spin_unlock_irq(&floor_lock);
		schedule();
		spin_lock_irq(&floor_lock);
	}
	spin_unlock_irq(&floor_lock);
}

/* Of all the commands, only a transaction counts. It is the last. */
static int floor_write(const struct binder_write_read *bwr, struct floor_message *message)
{
	struct binder_transaction_data *data;
	u32 commands[64], *next = commands;

	if (bwr->write_size > sizeof(commands) ||
	    copy_from_user(commands, u64_to_user_ptr(bwr->write_buffer), bwr->write_size))
		return -EFAULT;
	for (; next < commands + bwr->write_size / 4; next += 1 + _IOC_SIZE(*next) / 4) {
		if (*next != BC_TRANSACTION && *next != BC_REPLY)
			continue;
		data = (void *)(next + 1);
		message->kind = *next == BC_REPLY ? FLOOR_REPLY :
				data->flags & TF_ONE_WAY ? FLOOR_ONEWAY : FLOOR_CALL;
		message->handle = data->target.handle;
		message->code = data->code;
		message->size = data->data_size;
		if (data->data_size > sizeof(message->data) ||
		    copy_from_user(message->data, u64_to_user_ptr(data->data.ptr.buffer),
				   message->size))
			return -EFAULT;
	}
	return 0;
}

static int floor_read(struct floor_file *own, struct binder_write_read *bwr, bool has_sent,
		      const struct floor_message *event)
{
	struct {
		u32 first, second;
		struct binder_transaction_data data;
	} returns = { has_sent ? BR_TRANSACTION_COMPLETE : BR_NOOP };
	unsigned int index;

	bwr->read_consumed = event->kind == FLOOR_OTHER ? sizeof(u32) : sizeof(returns);
	if (event->kind != FLOOR_OTHER) {
		index = own->deliveries++ % (PAGE_SIZE / sizeof(*event));
		memcpy(own->page + index, event->data, event->size);
		returns.second = event->kind == FLOOR_REPLY ? BR_REPLY : BR_TRANSACTION;
		returns.data.code = event->code;
		returns.data.flags = event->kind == FLOOR_ONEWAY ? TF_ONE_WAY : 0;
		returns.data.data_size = event->size;
		returns.data.data.ptr.buffer = own->address + index * sizeof(*event);
		returns.data.data.ptr.offsets = returns.data.data.ptr.buffer;
	}
	return copy_to_user(u64_to_user_ptr(bwr->read_buffer), &returns, bwr->read_consumed);
}

static long floor_ioctl(struct file *file, unsigned int cmd, unsigned long arg)
{
	struct floor_file *own = file->private_data;
	struct floor_message message __uninitialized;
	struct binder_write_read bwr;
	bool has_sent;

	if (cmd == BINDER_VERSION)
		return put_user(BINDER_CURRENT_PROTOCOL_VERSION, (u32 __user *)arg);
	if (cmd != BINDER_WRITE_READ)
		return 0;
	if (copy_from_user(&bwr, (void __user *)arg, sizeof(bwr)))
		return -EFAULT;
	message.kind = bwr.read_size ? FLOOR_READ : FLOOR_OTHER;
	message.device = own->device;
	message.size = 0;
	if (floor_write(&bwr, &message))
		return -EFAULT;
	bwr.write_consumed = bwr.write_size;
	has_sent = message.kind != FLOOR_READ;
	if (bwr.read_size && !(message.kind == FLOOR_REPLY && own->serves_foreign)) {
		floor_exchange(own, &message);
		own->serves_foreign = message.is_foreign;
	} else {
		spin_lock_irq(&floor_lock);
		floor_send(&message);
		spin_unlock_irq(&floor_lock);
		message.kind = FLOOR_OTHER;
	}
	if (bwr.read_size && floor_read(own, &bwr, has_sent, &message))
		return -EFAULT;
	return copy_to_user((void __user *)arg, &bwr, sizeof(bwr)) ? -EFAULT : 0;
}

static int floor_mmap(struct file *file, struct vm_area_struct *vma)
{
	struct floor_file *own = file->private_data;

	own->address = vma->vm_start;
	return vm_insert_page(vma, vma->vm_start, virt_to_page(own->page));
}

static struct miscdevice floor_devices[2];

static int floor_open(struct inode *inode, struct file *file)
{
	struct floor_file *own = kzalloc(sizeof(*own), GFP_KERNEL | __GFP_NOFAIL);

	own->page = (void *)get_zeroed_page(GFP_KERNEL | __GFP_NOFAIL);
	own->device = file->private_data == &floor_devices[1];
	file->private_data = own;
	return 0;
}

static int floor_release(struct inode *inode, struct file *file)
{
	struct floor_file *own = file->private_data;

	free_page((unsigned long)own->page);
	kfree(own);
	return 0;
}

static const struct file_operations floor_fops = {
	.open = floor_open,
	.release = floor_release,
	.mmap = floor_mmap,
	.unlocked_ioctl = floor_ioctl,
};

static struct miscdevice floor_devices[2] = {
	{ .minor = MISC_DYNAMIC_MINOR, .name = "binder", .fops = &floor_fops },
	{ .minor = MISC_DYNAMIC_MINOR, .name = "hwbinder", .fops = &floor_fops },
};

static int floor_probe(struct virtio_device *vdev)
{
	int i, err;

	floor_events = kcalloc(2 * FLOOR_BUFFERS, sizeof(*floor_events), GFP_KERNEL);
	err = floor_events ? vb_find_vqs(vdev, floor_queues, floor_interrupt, NULL) : -ENOMEM;
	if (err)
		return err;
	floor_requests = floor_events + FLOOR_BUFFERS;
	for (i = 0; i < FLOOR_BUFFERS; i++)
		floor_offer(&floor_events[i]);
	virtio_device_ready(vdev);
	return misc_register(&floor_devices[0]) ?: misc_register(&floor_devices[1]);
}

static const struct virtio_device_id floor_ids[] = {
	{ VB_CARRIER_ID, VIRTIO_DEV_ANY_ID },
	{ },
};

static struct virtio_driver floor_driver = {
	.driver.name = KBUILD_MODNAME,
	.id_table = floor_ids,
	.probe = floor_probe,
};

static int __init floor_init(void)
{
	return register_virtio_driver(&floor_driver) ?: vb_carrier_init(&floor_driver);
}

module_init(floor_init);
MODULE_DESCRIPTION("The floor of vhost-binder's benchmark");
MODULE_LICENSE("GPL");
