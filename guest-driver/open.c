// SPDX-License-Identifier: GPL-2.0
/* The file operations of a device, from open to release. */
#include <linux/module.h>
#include <linux/poll.h>

#include "proc.h"
#include "security.h"

/* A program that polls a dead device so often, and for so long, will never open it again. */
#define VB_MOST_DEAD_POLLS 1000
#define VB_DEAD_POLL_TIME (3 * HZ)

/* How many sessions have begun. */
atomic_t vb_sessions;

/* The process's own notes were ahead of this one, and so are in no queue now. */
static void vb_closed(struct vb_message *message)
{
	vb_proc_put(container_of(message, struct vb_proc, close.message));
}

static int vb_release(struct inode *inode, struct file *file)
{
	struct vb_proc *proc = file->private_data;

	/* The host may write to the pages until it has answered. */
	vb_note_init(&proc->close, VIRTIO_BINDER_OP_CLOSE, proc->caller.id, NULL, 0);
	proc->close.message.release = vb_closed;
	vb_transport_submit(&proc->close.message);
	return 0;
}

static int vb_announce(struct vb_proc *proc, unsigned int minor, const char *name)
{
	struct vb_call *call = vb_call_new(VIRTIO_BINDER_OP_OPEN, &proc->caller, NULL, 0);
	__le32 uid = cpu_to_le32(vb_payer(proc->cred));
	char program[TASK_COMM_LEN], *context = NULL;
	size_t name_size = strlen(name), size;
	struct virtio_binder_open *open;
	int context_size, err;
	void *text;

	if (!call)
		return -ENOMEM;
	err = vb_security_context(proc->cred, &context);
	context_size = max(err, 0);
	get_task_comm(program, proc->task);
	size = name_size + context_size + strlen(program);
	open = vb_call_extend(call, sizeof(*open) + size + sizeof(uid));
	if (open) {
		*open = (struct virtio_binder_open) {
			.instance = cpu_to_le32(vb_device_instance(minor)),
			.pid = cpu_to_le32(proc->task->pid),
			.nice = vb_priority(proc->android_priorities),
			.context_error = cpu_to_le32(-min(err, 0)),
			.name_size = cpu_to_le32(name_size),
			.context_size = cpu_to_le32(context_size),
			.program_size = cpu_to_le32(strlen(program)),
		};
		text = open + 1;
		memcpy(text, name, name_size);
		memcpy(text + name_size, context ?: "", context_size);
		memcpy(text + name_size + context_size, program, strlen(program));
		memcpy(text + size, &uid, sizeof(uid));
	}
	kfree(context);
	call->freezable = true;
	err = open ? vb_call_run(call) : call->error;
	if (!err)
		WRITE_ONCE(proc->session, atomic_read(&vb_sessions));
	vb_call_free(call);
	return err;
}

static int vb_open(struct inode *inode, struct file *file)
{
	struct vb_proc *proc = vb_proc_new(inode, file->f_cred);
	char name[VIRTIO_BINDER_MAX_NAME + 1];
	int err;

	if (IS_ERR(proc))
		return PTR_ERR(proc);
	file->private_data = proc;
	/* A private device's name is only for the logs. */
	if (vb_device_name(iminor(inode)))
		strscpy(name, vb_device_name(iminor(inode)), sizeof(name));
	else
		snprintf(name, sizeof(name), "%pD", file);
	err = vb_announce(proc, iminor(inode), name);
	/* If the host has restarted, a new session is on its way. */
	if (err == -ECONNREFUSED) {
		vb_transport_await_rejoin();
		err = vb_announce(proc, iminor(inode), name);
	}
	if (err)
		vb_release(inode, file);
	else
		file->f_mapping = &proc->mapping;
	return err == -ECONNREFUSED ? -ENODEV : err;
}

static int vb_flush(struct file *file, fl_owner_t owner)
{
	struct vb_proc *proc = file->private_data;

	vb_transport_submit(&proc->flush.message);
	return 0;
}

static bool vb_has_reopened(const struct vb_proc *dead)
{
	unsigned int session = atomic_read(&vb_sessions);
	struct vb_proc *proc;
	bool found = false;
	unsigned long id;

	if (dead->session == session)
		return false;
	for (id = 0; !found && (proc = vb_proc_next(&id)); id++) {
		found = proc->task == dead->task && READ_ONCE(proc->session) == session;
		vb_proc_put(proc);
		cond_resched();
	}
	return found;
}

/*
 * Linux's driver never loses a process, so Android's service managers ignore the errors of their
 * device and poll it again. Only their death makes init restart them and all that depend on them.
 */
static void vb_note_dead_poll(struct vb_proc *proc)
{
	int count = atomic_inc_return(&proc->dead_polls);

	if (count == 1)
		WRITE_ONCE(proc->first_dead_poll, jiffies);
	if (count < VB_MOST_DEAD_POLLS ||
	    time_before(jiffies, READ_ONCE(proc->first_dead_poll) + VB_DEAD_POLL_TIME))
		return;
	atomic_set(&proc->dead_polls, 0);
	if (current->group_leader != proc->task || vb_has_reopened(proc))
		return;
	pr_warn_ratelimited(KBUILD_MODNAME ": killing pid %d, which keeps polling a device that the host has lost\n",
			    current->tgid);
	send_sig(SIGKILL, current, 1);
}

static __poll_t vb_poll(struct file *file, poll_table *table)
{
	struct vb_proc *proc = file->private_data;
	struct vb_call *call;
	__poll_t events;
	int err;

	poll_wait(file, &proc->wait, table);
	call = vb_call_new(VIRTIO_BINDER_OP_POLL, &proc->caller, NULL, 0);
	err = call ? vb_call_try(call) : -ENOMEM;
	if (err)
		events = err == -EAGAIN ? 0 : EPOLLERR | EPOLLIN;
	else
		events = le32_to_cpup((__le32 *)call->answer) ? EPOLLIN : 0;
	vb_call_free(call);
	if (err == -ECONNREFUSED)
		vb_note_dead_poll(proc);
	return events;
}

const struct file_operations vb_fops = {
	.owner = THIS_MODULE,
	.open = vb_open,
	.flush = vb_flush,
	.release = vb_release,
	.poll = vb_poll,
	.mmap = vb_mmap,
	.unlocked_ioctl = vb_ioctl,
	.compat_ioctl = compat_ptr_ioctl,
};
