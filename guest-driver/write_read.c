// SPDX-License-Identifier: GPL-2.0
/*
 * BINDER_WRITE_READ. As a rule it is one request. A request holds at most one transaction, and
 * the host may ask for a step that needs the guest's kernel; then the ioctl takes several.
 */
#include <linux/fdtable.h>
#include <linux/file.h>

#include "agent.h"
#include "proc.h"
#include "security.h"

#define VB_MAX_COMMANDS SZ_1K
/* After this long with no event, the host may have gone. */
#define VB_QUIET_TIME msecs_to_jiffies(20)

struct vb_io {
	struct file *file;
	struct vb_proc *proc;
	struct binder_write_read *bwr;
	struct vb_call *call;
	/* The next request's flags that last, and where its returns go in the read buffer. */
	u32 flags;
	binder_size_t position;
	bool writing, reading;
	/* Whether the request has a call, the call's handle, and the peer that the host named. */
	bool calls;
	u32 handle, peer;
	/* The request cannot block: it has O_NONBLOCK, or a transaction that completes at once. */
	bool prompt;
	/* The last delivery could not be passed on. */
	bool rejects;
	bool holds_file;
};

static int vb_add_transaction(struct vb_io *io, struct virtio_binder_write_read *fixed, u32 cmd,
			      const void *argument)
{
	struct binder_transaction_data_sg sent = { };
	struct vb_proc *peer = NULL;
	int err;

	if (_IOC_SIZE(cmd) == sizeof(sent))
		memcpy(&sent, argument, sizeof(sent));
	else
		memcpy(&sent.transaction_data, argument, sizeof(sent.transaction_data));
	io->calls = cmd == BC_TRANSACTION || cmd == BC_TRANSACTION_SG;
	io->prompt |= !io->calls || (sent.transaction_data.flags & TF_ONE_WAY);
	io->handle = sent.transaction_data.target.handle;
	fixed->euid = cpu_to_le32(__kuid_val(vb_sender_euid(io->proc->task)));
	if (vb_is_linked())
		fixed->flags |= cpu_to_le32(vb_fence_flags());

	/* Only the host knows the target. It asks again if this guess is wrong. */
	if (vb_checks_calls) {
		u32 caller = io->calls ? 0 : vb_recall(&io->proc->awaited_by);

		fixed->flags |= cpu_to_le32(VIRTIO_BINDER_WR_CHECKED);
		if (!io->peer && io->calls && !xa_empty(&io->proc->peers))
			io->peer = xa_to_value(xa_load(&io->proc->peers, io->handle));
		else if (!io->peer && sent.transaction_data.offsets_size)
			io->peer = caller;
		peer = vb_proc_get(io->peer);
	}
	if (peer) {
		fixed->peer = cpu_to_le32(peer->caller.id);
		if (io->calls && security_binder_transaction(io->proc->cred, peer->cred) >= 0)
			fixed->flags |= cpu_to_le32(VIRTIO_BINDER_WR_MAY_CALL);
	}
	vb_call_put(io->call, -io->call->message.size & 7);
	err = vb_add_payload(io->call, fixed, &sent, io->proc->cred, peer ? peer->cred : NULL);
	vb_proc_put(peer);
	return err;
}

/* Adds commands up to the next transaction. The host judges any that is unknown or cut short. */
static int vb_add_commands(struct vb_io *io, struct virtio_binder_write_read *fixed)
{
	u64 left = io->bwr->write_size - io->bwr->write_consumed;
	void __user *next = u64_to_user_ptr(io->bwr->write_buffer + io->bwr->write_consumed);
	size_t total = 0, size, copied = min_t(u64, left, VB_MAX_COMMANDS);
	u32 cmd, *copy = vb_call_put(io->call, 0);

	/* As a rule this is all. As on Linux, the last command may reach past the buffer's end. */
	copied -= copy_from_user(copy, next, copied);
	while (total < left && total < VB_MAX_COMMANDS) {
		copy = vb_call_put(io->call, 0);
		if (total + sizeof(cmd) > copied &&
		    copy_from_user(copy, next + total, sizeof(cmd))) {
			*(u8 *)vb_call_put(io->call, 1) = 0;
			fixed->write_size = cpu_to_le32(total + 1);
			break;
		}
		memcpy(&cmd, vb_call_put(io->call, sizeof(cmd)), sizeof(cmd));
		size = _IOC_SIZE(cmd);
		total += sizeof(cmd);
		fixed->write_size = cpu_to_le32(total);
		if (size > _IOC_SIZE(BC_TRANSACTION_SG) ||
		    (total + size > copied && copy_from_user(copy + 1, next + total, size)))
			break;
		vb_call_put(io->call, size);
		total += size;
		fixed->write_size = cpu_to_le32(total);
		if (cmd == BC_TRANSACTION || cmd == BC_TRANSACTION_SG || cmd == BC_REPLY ||
		    cmd == BC_REPLY_SG)
			return vb_add_transaction(io, fixed, cmd, copy + 1);
		/* The handle's number may be given to another object. */
		if (cmd == BC_RELEASE)
			xa_erase(&io->proc->peers, copy[1]);
	}
	return 0;
}

/* The host has the sender's ids as the initial namespaces know them. */
static void vb_localize(struct binder_transaction_data *data, u32 caller_id)
{
	struct vb_proc *caller = vb_proc_get(caller_id);

	data->sender_pid = caller ? task_tgid_vnr(caller->task) : 0;
	if (current_user_ns() != &init_user_ns)
		data->sender_euid = from_kuid(current_user_ns(), KUIDT_INIT(data->sender_euid));
	if (caller)
		WRITE_ONCE(caller->caller.calls_locally, true);
	vb_proc_put(caller);
}

static void vb_close_fds(struct vb_io *io, const __le32 *fds, size_t count)
{
	/* One of them may be the descriptor through which the caller borrows our file. */
	if (!io->holds_file)
		get_file(io->file);
	io->holds_file = true;
	while (count--)
		close_fd(le32_to_cpup(fds++));
}

/* Passes returns to the program. Returns 1 if there is more to read. */
static int vb_take_returns(struct vb_io *io, struct virtio_binder_write_read_answer *answer,
			   size_t size)
{
	u32 __user *buffer = u64_to_user_ptr(io->bwr->read_buffer);
	u32 flags = le32_to_cpu(answer->flags), position = le32_to_cpu(answer->position);
	bool delivers = flags & VIRTIO_BINDER_ANSWER_DELIVERY;
	bool more = flags & VIRTIO_BINDER_ANSWER_READ_MORE;
	struct binder_transaction_data *data;
	void *returns = answer + 1;

	if (delivers) {
		if ((size_t)position + sizeof(u32) + sizeof(*data) > size)
			return -EIO;
		data = returns + position + sizeof(u32);
		vb_localize(data, le32_to_cpu(answer->peer));
		vb_remember(&io->proc->awaited_by, 0);
		vb_quiet_forget(io->proc);
	}
	if ((flags & VIRTIO_BINDER_ANSWER_ACCEPT) && vb_accept(io->proc, answer)) {
		io->rejects = true;
		delivers = false;
		size = position;
		more = true;
	}
	if (copy_to_user((void __user *)buffer + io->position, returns, size) ||
	    ((flags & VIRTIO_BINDER_ANSWER_SPAWN) && put_user(BR_SPAWN_LOOPER, buffer))) {
		io->rejects |= delivers;
		return -EFAULT;
	}
	if (delivers) {
		vb_remember(&io->proc->awaited_by, le32_to_cpu(answer->peer));
		if (flags & VIRTIO_BINDER_ANSWER_BACKLOG)
			WRITE_ONCE(io->proc->caller.work_waits, true);
		vb_quiet_note(io->proc, answer, data->flags & TF_CLEAR_BUF);
	}
	io->position += size;
	/* Once there is something for the program, even a request to spawn, it must not wait. */
	if (size || (flags & VIRTIO_BINDER_ANSWER_SPAWN))
		io->flags |= VIRTIO_BINDER_WR_RESUME;
	if (!more)
		io->bwr->read_consumed = io->position;
	return more;
}

/* Builds a request. Returns 1 if no commands are left after it, nor a separate read. */
static int vb_build(struct vb_io *io, struct virtio_binder_write_read *fixed)
{
	struct binder_write_read *bwr = io->bwr;
	u32 flags = io->flags;
	bool last = true;

	io->prompt = flags & VIRTIO_BINDER_WR_NONBLOCK;
	io->calls = false;
	fixed->nice = vb_priority(io->proc->android_priorities);
	if (io->proc->android_priorities && io->reading)
		vb_boost_prepare(&io->call->boost);
	vb_call_put(io->call, sizeof(*fixed));
	if (io->writing) {
		int err = vb_add_commands(io, fixed);

		if (err)
			return err;
		last = le32_to_cpu(fixed->write_size) >= bwr->write_size - bwr->write_consumed;
	}
	/* If it may wait for an agent, only the answer shows that its pages have been copied. */
	if (!io->prompt && io->reading && vb_has_payload_pages(io->call) &&
	    (fixed->file_count || (fixed->flags & cpu_to_le32(VIRTIO_BINDER_WR_LINKED))))
		last = false;
	if (!last) {
		flags = VIRTIO_BINDER_WR_PARTIAL;
	} else if (io->reading) {
		flags |= VIRTIO_BINDER_WR_READ;
		if (io->position != sizeof(u32))
			flags |= VIRTIO_BINDER_WR_HAS_RETURNS;
		if (bwr->read_size > io->position)
			fixed->read_size = cpu_to_le32(min_t(u64, bwr->read_size - io->position,
							     U32_MAX));
	}
	fixed->flags |= cpu_to_le32(flags);
	memcpy(io->call->message.request + 1, fixed, sizeof(*fixed));
	return last;
}

/* Runs one request. Returns 1 if another has to follow. */
static int vb_step(struct vb_io *io)
{
	struct virtio_binder_write_read_answer *answer = (void *)io->call->answer;
	struct virtio_binder_write_read fixed = { };
	u32 __user *buffer = u64_to_user_ptr(io->bwr->read_buffer);
	int err, last = vb_build(io, &fixed);
	size_t size;
	u32 flags;

	if (last < 0)
		return last;
	io->call->freezable = true;
	if (last && io->reading && !io->prompt)
		err = vb_call_run_blocking(io->call, io->calls);
	else
		err = vb_call_run(io->call);
	if (err == -ERESTARTSYS || io->call->answer_size < sizeof(*answer))
		return err ?: -EIO;
	size = io->call->answer_size - sizeof(*answer);
	flags = le32_to_cpu(answer->flags);
	io->bwr->write_consumed += le32_to_cpu(answer->written);
	io->peer = 0;
	vb_boost_end(&io->call->boost);
	if (flags & VIRTIO_BINDER_ANSWER_NICE)
		vb_set_priority(le32_to_cpu(answer->nice));
	if (flags & VIRTIO_BINDER_ANSWER_NICE_LIMIT)
		vb_set_priority(min_t(int, le32_to_cpu(answer->nice), task_nice(current)));

	if (flags & VIRTIO_BINDER_ANSWER_WRITE_FAILED) {
		io->bwr->read_consumed = 0;
		return err;
	}
	if (flags & VIRTIO_BINDER_ANSWER_CHECK) {
		io->peer = le32_to_cpu(answer->peer);
		if (io->calls)
			xa_store(&io->proc->peers, io->handle, xa_mk_value(io->peer), GFP_KERNEL);
		return 1;
	}
	if (flags & VIRTIO_BINDER_ANSWER_CLOSE_FDS) {
		vb_close_fds(io, (__le32 *)(answer + 1), size / sizeof(__le32));
		return 1;
	}
	/* The host consumes less than it was sent if the thread has an error to read. */
	io->writing = !last && answer->written == fixed.write_size &&
		      io->bwr->write_consumed < io->bwr->write_size;
	if (!last)
		return 1;
	if (!io->reading)
		return io->bwr->read_size ? -EFAULT : 0;
	/* If this faults now, so does the copy of the returns, as a rule. */
	if (!io->bwr->read_consumed && !(io->flags & VIRTIO_BINDER_WR_RESUME))
		put_user(BR_NOOP, buffer);
	return err ?: vb_take_returns(io, answer, size);
}

int vb_write_read(struct file *file, struct binder_write_read *bwr)
{
	u32 __user *buffer = u64_to_user_ptr(bwr->read_buffer);
	struct vb_io io = {
		.file = file,
		.proc = file->private_data,
		.bwr = bwr,
		.flags = file->f_flags & O_NONBLOCK ? VIRTIO_BINDER_WR_NONBLOCK : 0,
		.position = bwr->read_consumed ?: sizeof(u32),
		.writing = bwr->write_consumed < bwr->write_size,
		.reading = bwr->read_size,
	};
	u32 word;
	int result;

	/* A request cannot be taken back. If it must not block, see that the host is there. */
	if (io.flags && time_after(jiffies, READ_ONCE(vb_last_heard) + VB_QUIET_TIME)) {
		result = vb_ping(&io.proc->caller);
		if (result)
			return result;
	}
	io.call = vb_call_new(VIRTIO_BINDER_OP_WRITE_READ, &io.proc->caller, NULL, 0);
	if (!io.call)
		return -ENOMEM;
	/*
	 * A buffer with no room for BR_NOOP fails the ioctl after the write and before any wait.
	 * The probe changes nothing, as the commands may be in the same memory.
	 */
	if (io.reading && !bwr->read_consumed &&
	    (copy_from_user(&word, buffer, sizeof(word)) ||
	     copy_to_user(buffer, &word, sizeof(word))))
		io.reading = false;
	result = vb_write_quietly(io.proc, io.call, bwr, io.reading);
	while (result > 0) {
		result = vb_step(&io);
		if (io.rejects) {
			io.rejects = false;
			vb_call_reset(io.call, VIRTIO_BINDER_OP_REJECT);
			io.call->freezable = true;
			if (vb_call_run(io.call) == -ERESTARTSYS)
				result = -ERESTARTSYS;
		}
		if (result > 0 && vb_yield())
			result = -ERESTARTSYS;
		if (result > 0)
			vb_call_reset(io.call, VIRTIO_BINDER_OP_WRITE_READ);
	}
	vb_call_free(io.call);
	if (io.holds_file)
		fput(file);
	return result;
}
