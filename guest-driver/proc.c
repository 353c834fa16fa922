// SPDX-License-Identifier: GPL-2.0
/* Open devices, from open to release. */
#include <linux/module.h>
#include <linux/poll.h>
#include <linux/user_namespace.h>

#include "vb.h"

/* By id. An id is taken until the host has closed it. The lock nests in the transport's. */
static DEFINE_XARRAY_FLAGS(vb_procs, XA_FLAGS_ALLOC1 | XA_FLAGS_LOCK_IRQ | XA_FLAGS_ACCOUNT);
static u32 vb_next_id;

/* Returns a reference to the first process from *id to last, and its id. */
struct vb_proc *vb_proc_next(unsigned long *id, unsigned long last)
{
	struct vb_proc *proc;

	xa_lock_irq(&vb_procs);
	proc = xa_find(&vb_procs, id, last, XA_PRESENT);
	while (proc && !kref_get_unless_zero(&proc->ref))
		proc = xa_find_after(&vb_procs, id, last, XA_PRESENT);
	xa_unlock_irq(&vb_procs);
	return proc;
}

struct vb_proc *vb_proc_get(u32 id)
{
	unsigned long first = id;

	return id ? vb_proc_next(&first, id) : NULL;
}

static void vb_proc_free(struct kref *ref)
{
	struct vb_proc *proc = container_of(ref, struct vb_proc, ref);

	xa_erase_irq(&vb_procs, proc->id);
	/* Another process may have posted this one behind the close. */
	if (proc->abort_freeze.message.request)
		vb_transport_withdraw(&proc->abort_freeze.message);
	vb_call_free_spare(proc);
	vb_app_put(proc->app);
	vb_mapping_free(proc);
	xa_destroy(&proc->peers);
	put_cred(proc->cred);
	put_task_struct(proc->task);
	kfree(proc);
}

void vb_proc_put(struct vb_proc *proc)
{
	if (proc)
		kref_put(&proc->ref, vb_proc_free);
}

/* Called with interrupts off. */
void vb_proc_wake(u32 id, bool drained)
{
	struct vb_proc *proc;

	xa_lock(&vb_procs);
	proc = xa_load(&vb_procs, id);
	if (proc) {
		if (drained)
			WRITE_ONCE(proc->drained, true);
		wake_up_interruptible_all(&proc->wait);
	}
	xa_unlock(&vb_procs);
}

void vb_proc_wake_all(void)
{
	struct vb_proc *proc;
	unsigned long id;

	for (id = 0; (proc = vb_proc_next(&id, ULONG_MAX)); id++) {
		WRITE_ONCE(proc->drained, true);
		wake_up_interruptible_all(&proc->wait);
		vb_proc_put(proc);
		cond_resched();
	}
}

/*
 * The uid whose budgets and whose turn a program uses. Whoever makes a user namespace pays for all
 * the uids in it, unless that is root.
 */
u32 vb_payer(const struct cred *cred)
{
	struct user_namespace *space;
	kuid_t uid = cred->euid;

	for (space = cred->user_ns; space->parent; space = space->parent)
		if (!uid_eq(space->owner, GLOBAL_ROOT_UID))
			uid = space->owner;
	return from_kuid(&init_user_ns, uid);
}

/* The process's own notes were ahead of this one, and so are in no queue now. */
static void vb_closed(struct vb_message *message)
{
	vb_proc_put(container_of(message, struct vb_proc, close.message));
}

static int vb_release(struct inode *inode, struct file *file)
{
	struct vb_proc *proc = file->private_data;

	/* The host may write to the pages until it has answered. */
	vb_note_init(&proc->close, VIRTIO_BINDER_OP_CLOSE, proc->id, NULL, 0);
	proc->close.message.release = vb_closed;
	vb_note_post(&proc->close, proc->app);
	return 0;
}

static int vb_announce(struct vb_proc *proc, unsigned int minor)
{
	struct vb_call *call = vb_call_new(VIRTIO_BINDER_OP_OPEN, proc);
	const char *name = vb_device_name(minor) ?: "";
	__le32 uid = cpu_to_le32(vb_payer(proc->cred));
	char *context = NULL, program[TASK_COMM_LEN];
	size_t name_size = strlen(name), size;
	struct virtio_binder_open *open;
	u32 secid, context_size = 0;
	int context_error, err;
	void *text;

	if (!call)
		return -ENOMEM;
	security_cred_getsecid(proc->cred, &secid);
	context_error = security_secid_to_secctx(secid, &context, &context_size);
	if (context_error)
		context_size = 0;
	get_task_comm(program, proc->task);
	size = name_size + context_size + strlen(program);
	open = vb_call_put(call, sizeof(*open) + size + sizeof(uid));
	if (open) {
		*open = (struct virtio_binder_open) {
			.instance = cpu_to_le32(minor < VB_SHARED_MINORS ? 0 : minor),
			.pid = cpu_to_le32(proc->task->pid),
			.nice = cpu_to_le32(task_nice(current)),
			.context_error = cpu_to_le32(-context_error),
			.name_size = cpu_to_le32(name_size),
			.context_size = cpu_to_le32(context_size),
			.program_size = cpu_to_le32(strlen(program)),
		};
		text = open + 1;
		memcpy(text, name, name_size);
		memcpy(text + name_size, context, context_size);
		memcpy(text + name_size + context_size, program, strlen(program));
		memcpy(text + size, &uid, sizeof(uid));
	}
	if (!context_error)
		security_release_secctx(context, context_size);
	call->freezable = true;
	err = open ? vb_call_run(call) : call->error;
	vb_call_free(call);
	return err;
}

static int vb_open(struct inode *inode, struct file *file)
{
	struct vb_proc *proc = kzalloc(sizeof(*proc), GFP_KERNEL_ACCOUNT);
	__le32 abort = cpu_to_le32(VIRTIO_BINDER_FREEZE_ABORT);
	int err;

	if (!proc)
		return -ENOMEM;
	kref_init(&proc->ref);
	proc->task = get_task_struct(current->group_leader);
	proc->cred = get_cred(file->f_cred);
	proc->app = vb_app_get(vb_payer(proc->cred));
	xa_init_flags(&proc->peers, XA_FLAGS_ACCOUNT);
	init_waitqueue_head(&proc->wait);
	mutex_init(&proc->pages_lock);
	/* A mapping of its own lets reclaim unmap this process's pages and nobody else's. */
	address_space_init_once(&proc->mapping);
	proc->mapping.host = inode;
	proc->mapping.a_ops = &empty_aops;

	/* The id is only reserved, so that nobody finds the process before it has its notes. */
	err = PTR_ERR_OR_ZERO(proc->app) ?:
	      xa_alloc_cyclic_irq(&vb_procs, &proc->id, NULL, xa_limit_31b, &vb_next_id,
				  GFP_KERNEL);
	if (err < 0) {
		vb_proc_put(proc);
		return err;
	}
	vb_note_init(&proc->flush, VIRTIO_BINDER_OP_FLUSH, proc->id, NULL, 0);
	vb_note_init(&proc->unmap, VIRTIO_BINDER_OP_UNMAP, proc->id, NULL, 0);
	vb_note_init(&proc->abort_freeze, VIRTIO_BINDER_OP_FREEZE, proc->id, &abort, sizeof(abort));
	xa_store_irq(&vb_procs, proc->id, proc, GFP_KERNEL);
	file->private_data = proc;
	err = vb_announce(proc, iminor(inode));
	/* If the host has restarted, a new session is on its way. */
	if (err == -ECONNREFUSED) {
		flush_work(&vb_rejoin_work);
		err = vb_announce(proc, iminor(inode));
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

	vb_note_post(&proc->flush, proc->app);
	return 0;
}

static __poll_t vb_poll(struct file *file, poll_table *table)
{
	struct vb_proc *proc = file->private_data;
	struct vb_call *call;
	__poll_t events;
	int err;

	poll_wait(file, &proc->wait, table);
	call = vb_call_new(VIRTIO_BINDER_OP_POLL, proc);
	err = call ? vb_call_try(call) : -ENOMEM;
	if (err)
		events = err == -EAGAIN ? 0 : EPOLLERR | EPOLLIN;
	else
		events = le32_to_cpup((__le32 *)call->answer) ? EPOLLIN : 0;
	vb_call_free(call);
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
