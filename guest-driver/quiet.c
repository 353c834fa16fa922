// SPDX-License-Identifier: GPL-2.0
/*
 * Two ioctls whose outcome the host has foretold with its last delivery, so that nobody waits for
 * it. One frees that buffer, as libbinder does after each call. The other replies to another VM.
 * If the replier waited, the next call would come before its next read, and wake another thread.
 */
#include <linux/bitfield.h>

#include "agent.h"
#include "proc.h"

/* A plain buffer in 32 bits. Its offset and its size count in units of 8 bytes. */
#define VB_PLAIN_SECRET BIT(31)
#define VB_PLAIN_OFFSET GENMASK(30, 10)
#define VB_PLAIN_SIZE GENMASK(9, 0)
/* Added to a priority, which then is not 0. */
#define VB_NICE_BIAS (1 - MIN_NICE)
/* Binder returns nothing to a buffer that has no room for the largest return after BR_NOOP. */
#define VB_LEAST_READ (2 * sizeof(u32) + _IOC_SIZE(BR_TRANSACTION_SEC_CTX))

struct vb_free {
	u32 cmd;
	binder_uintptr_t buffer;
} __packed;

struct vb_reply {
	u32 cmd;
	struct binder_transaction_data data;
} __packed;

void vb_quiet_note(struct vb_proc *proc, const struct virtio_binder_write_read_answer *answer,
		   bool is_secret)
{
	u32 offset = le32_to_cpu(answer->buffer_offset) / 8;
	u32 size = le32_to_cpu(answer->buffer_size) / 8;
	u32 flags = le32_to_cpu(answer->flags);

	if ((flags & VIRTIO_BINDER_ANSWER_PLAIN) && FIELD_FIT(VB_PLAIN_SIZE, size))
		vb_remember(&proc->plain_buffer, FIELD_PREP(VB_PLAIN_OFFSET, offset) | size |
						 (is_secret ? VB_PLAIN_SECRET : 0));
	if (flags & VIRTIO_BINDER_ANSWER_QUIET_REPLY)
		vb_remember(&proc->quiet_reply, le32_to_cpu(answer->nice) + VB_NICE_BIAS);
}

void vb_quiet_forget(struct vb_proc *proc)
{
	atomic64_set(&proc->plain_buffer, 0);
	atomic64_set(&proc->quiet_reply, 0);
}

static bool vb_free_plain(struct vb_proc *proc, const struct vb_free *free, u32 plain)
{
	u32 offset = FIELD_GET(VB_PLAIN_OFFSET, plain) * 8;

	if (!plain || free->cmd != BC_FREE_BUFFER || free->buffer != proc->base + offset)
		return false;
	/* The host wipes it too, but the program could look before then. */
	return !(plain & VB_PLAIN_SECRET) ||
	       vb_mapping_wipe(proc, offset, FIELD_GET(VB_PLAIN_SIZE, plain) * 8);
}

/* A reply that fits is copied into the request, so that no page has to stay pinned. */
static bool vb_add_reply(struct vb_call *call, const struct vb_reply *reply)
{
	if (reply->cmd != BC_REPLY || reply->data.offsets_size ||
	    reply->data.data_size > VB_MAX_INLINE)
		return false;
	vb_call_put(call, -call->message.size & 7);
	return !vb_add_segment(call, 0, 0) &&
	       !vb_add_segment(call, reply->data.data.ptr.buffer, reply->data.data_size) &&
	       !vb_has_payload_pages(call);
}

/* The commands are a free, a reply, or the one and then the other. */
static bool vb_post_commands(struct vb_proc *proc, struct vb_call *call,
			     const struct binder_write_read *bwr, u32 plain, bool replies)
{
	size_t first = bwr->write_size - (replies ? sizeof(struct vb_reply) : 0);
	struct virtio_binder_write_read *fixed = vb_call_put(call, sizeof(*fixed));
	void *commands = vb_call_put(call, bwr->write_size);

	*fixed = (struct virtio_binder_write_read) {
		.flags = cpu_to_le32(VIRTIO_BINDER_WR_QUIET),
		.write_size = cpu_to_le32(bwr->write_size),
	};
	if (replies)
		fixed->euid = cpu_to_le32(__kuid_val(vb_sender_euid(proc->task)));
	return !copy_from_user(commands, u64_to_user_ptr(bwr->write_buffer), bwr->write_size) &&
	       (!first || vb_free_plain(proc, commands, plain)) &&
	       (!replies || vb_add_reply(call, commands + first)) &&
	       vb_transport_post(&call->message);
}

/* Returns the ioctl's result, or 1 if it has to take the usual way with a call that is new. */
int vb_write_quietly(struct vb_proc *proc, struct vb_call *call, struct binder_write_read *bwr,
		     bool can_read)
{
	static const u32 returns[] = { BR_NOOP, BR_TRANSACTION_COMPLETE };
	u32 plain = vb_recall(&proc->plain_buffer);
	u32 nice = vb_recall(&proc->quiet_reply);
	bool frees = plain && !bwr->read_size && bwr->write_size == sizeof(struct vb_free);
	bool replies = nice && can_read && !bwr->read_consumed && bwr->read_size >= VB_LEAST_READ &&
		       (bwr->write_size == sizeof(struct vb_reply) ||
			bwr->write_size == sizeof(struct vb_free) + sizeof(struct vb_reply));

	if (bwr->write_consumed || !(frees || (replies && !vb_is_linked())))
		return 1;
	call->ended = vb_post_commands(proc, call, bwr, plain, replies);
	if (!call->ended) {
		vb_call_reset(call, VIRTIO_BINDER_OP_WRITE_READ);
		return 1;
	}
	bwr->write_consumed = bwr->write_size;
	if (frees)
		return 0;
	vb_set_priority(nice - VB_NICE_BIAS);
	if (copy_to_user(u64_to_user_ptr(bwr->read_buffer), returns, sizeof(returns)))
		return -EFAULT;
	bwr->read_consumed = sizeof(returns);
	return 0;
}
