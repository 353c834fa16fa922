// SPDX-License-Identifier: GPL-2.0
/* The table of open devices. */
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

struct vb_proc *vb_proc_find(u32 id)
{
	struct vb_proc *proc;

	rcu_read_lock();
	proc = xa_load(&vb_procs, id);
	if (proc && !kref_get_unless_zero(&proc->ref))
		proc = NULL;
	rcu_read_unlock();
	return proc;
}

void vb_proc_free(struct kref *ref)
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
	kfree_rcu(proc, rcu);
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

/* The host knows nothing of it yet. */
struct vb_proc *vb_proc_new(struct inode *inode, const struct cred *cred)
{
	struct vb_proc *proc = kzalloc(sizeof(*proc), GFP_KERNEL_ACCOUNT);
	__le32 abort = cpu_to_le32(VIRTIO_BINDER_FREEZE_ABORT);
	int err;

	if (!proc)
		return ERR_PTR(-ENOMEM);
	kref_init(&proc->ref);
	proc->task = get_task_struct(current->group_leader);
	proc->cred = get_cred(cred);
	proc->app = vb_app_get(vb_payer(proc->cred));
	xa_init_flags(&proc->peers, XA_FLAGS_ACCOUNT);
	init_waitqueue_head(&proc->wait);
	mutex_init(&proc->pages_lock);
	/* A mapping of its own lets reclaim unmap this process's pages and nobody else's. */
	address_space_init_once(&proc->mapping);
	proc->mapping.host = inode;
	proc->mapping.a_ops = &empty_aops;

	/* The id is only reserved, so that nobody finds the process before it has its notes. */
	err = PTR_ERR_OR_ZERO(proc->app) ?: vb_choose_priorities(proc) ?:
	      xa_alloc_cyclic_irq(&vb_procs, &proc->id, NULL, xa_limit_31b, &vb_next_id,
				  GFP_KERNEL);
	if (err < 0) {
		vb_proc_put(proc);
		return ERR_PTR(err);
	}
	vb_note_init(&proc->flush, VIRTIO_BINDER_OP_FLUSH, proc->id, NULL, 0);
	vb_note_init(&proc->unmap, VIRTIO_BINDER_OP_UNMAP, proc->id, NULL, 0);
	vb_note_init(&proc->abort_freeze, VIRTIO_BINDER_OP_FREEZE, proc->id, &abort, sizeof(abort));
	xa_store_irq(&vb_procs, proc->id, proc, GFP_KERNEL);
	return proc;
}
