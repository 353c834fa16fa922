// SPDX-License-Identifier: GPL-2.0
/* Open devices, from open to release. */
#include <linux/module.h>
#include <linux/poll.h>

#include "vb.h"

/* By id. An id is taken until the host has closed it. The lock nests in the transport's. */
static DEFINE_XARRAY_FLAGS(vb_procs, XA_FLAGS_ALLOC1 | XA_FLAGS_LOCK_IRQ);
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

	vb_for_each_proc(id, proc) {
		WRITE_ONCE(proc->drained, true);
		wake_up_interruptible_all(&proc->wait);
	}
}

/* Runs a request that takes one number and is answered with one. */
int vb_ask(u32 op, const struct vb_proc *proc, u32 argument)
{
	struct vb_call *call = vb_call_new(op, proc);
	int result;

	*(__le32 *)vb_call_put(call, sizeof(__le32)) = cpu_to_le32(argument);
	result = vb_call_run(call, NULL) ?: le32_to_cpup((__le32 *)call->answer) & INT_MAX;
	vb_call_free(call);
	return result;
}

static int vb_release(struct inode *inode, struct file *file)
{
	struct vb_call *call = vb_call_new(VIRTIO_BINDER_OP_CLOSE, file->private_data);

	/* The host may write to the pages until it has answered. */
	call->closes = file->private_data;
	vb_call_post(call);
	return 0;
}

static int vb_announce(struct vb_proc *proc, unsigned int minor)
{
	struct vb_call *call = vb_call_new(VIRTIO_BINDER_OP_OPEN, proc);
	const char *name = vb_device_name(minor) ?: "";
	size_t name_size = strlen(name);
	struct virtio_binder_open *open;
	u32 secid, context_size = 0;
	char *context = NULL, program[TASK_COMM_LEN];
	int context_error, err = -ENOMEM;

	security_cred_getsecid(proc->cred, &secid);
	context_error = security_secid_to_secctx(secid, &context, &context_size);
	if (context_error)
		context_size = 0;
	get_task_comm(program, proc->task);
	open = vb_call_put(call, sizeof(*open) + name_size + context_size + strlen(program));
	if (open) {
		open->instance = cpu_to_le32(minor < VB_SHARED_MINORS ? 0 : minor);
		open->pid = cpu_to_le32(proc->task->pid);
		open->nice = cpu_to_le32(task_nice(current));
		open->context_error = cpu_to_le32(-context_error);
		open->name_size = cpu_to_le32(name_size);
		open->context_size = cpu_to_le32(context_size);
		open->program_size = cpu_to_le32(strlen(program));
		open->reserved = 0;
		memcpy(open + 1, name, name_size);
		memcpy((void *)(open + 1) + name_size, context, context_size);
		memcpy((void *)(open + 1) + name_size + context_size, program, strlen(program));
		err = vb_call_run(call, NULL);
	}
	if (!context_error)
		security_release_secctx(context, context_size);
	vb_call_free(call);
	return err;
}

static int vb_open(struct inode *inode, struct file *file)
{
	struct vb_proc *proc = kzalloc(sizeof(*proc), GFP_KERNEL_ACCOUNT);
	int err;

	if (!proc)
		return -ENOMEM;
	kref_init(&proc->ref);
	proc->task = get_task_struct(current->group_leader);
	proc->cred = get_cred(file->f_cred);
	xa_init(&proc->peers);
	init_waitqueue_head(&proc->wait);
	mutex_init(&proc->pages_lock);
	/* A mapping of its own lets reclaim unmap this process's pages and nobody else's. */
	address_space_init_once(&proc->mapping);
	proc->mapping.host = inode;
	proc->mapping.a_ops = &empty_aops;

	err = xa_alloc_cyclic_irq(&vb_procs, &proc->id, proc, xa_limit_31b, &vb_next_id, GFP_KERNEL);
	if (err < 0) {
		vb_proc_put(proc);
		return err;
	}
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
	vb_notify(VIRTIO_BINDER_OP_FLUSH, file->private_data, NULL, 0);
	return 0;
}

static __poll_t vb_poll(struct file *file, poll_table *table)
{
	struct vb_proc *proc = file->private_data;
	int readable;

	poll_wait(file, &proc->wait, table);
	readable = vb_ask(VIRTIO_BINDER_OP_POLL, proc, 0);
	if (readable < 0)
		return EPOLLERR | EPOLLIN;
	return readable ? EPOLLIN : 0;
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
