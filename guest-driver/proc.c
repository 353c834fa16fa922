// SPDX-License-Identifier: GPL-2.0
/* The table of open devices. */
#include <linux/user_namespace.h>

#include "proc.h"

/* By id. An id is taken until the host has closed it. The lock nests in the transport's. */
static DEFINE_XARRAY_FLAGS(vb_procs, XA_FLAGS_ALLOC1 | XA_FLAGS_LOCK_IRQ | XA_FLAGS_ACCOUNT);
static u32 vb_next_id;

/* The mapping needs none of these, but their table has to be there. */
static const struct address_space_operations vb_no_aops;

/* Returns a reference to the first process from *id on, and its id. */
struct vb_proc *vb_proc_next(unsigned long *id)
{
	struct vb_proc *proc;

	rcu_read_lock();
	proc = xa_find(&vb_procs, id, ULONG_MAX, XA_PRESENT);
	while (proc && !kref_get_unless_zero(&proc->ref))
		proc = xa_find_after(&vb_procs, id, ULONG_MAX, XA_PRESENT);
	rcu_read_unlock();
	return proc;
}

/* The id 0 stands for a peer that is not in this VM. */
struct vb_proc *vb_proc_get(u32 id)
{
	struct vb_proc *proc;

	rcu_read_lock();
	proc = id ? xa_load(&vb_procs, id) : NULL;
	if (proc && !kref_get_unless_zero(&proc->ref))
		proc = NULL;
	rcu_read_unlock();
	return proc;
}

static void vb_proc_free(struct kref *ref)
{
	struct vb_proc *proc = container_of(ref, struct vb_proc, ref);

	xa_erase_irq(&vb_procs, proc->caller.id);
	/* Another process may have posted this one behind the close. */
	if (proc->abort_freeze.message.request)
		vb_transport_withdraw(&proc->abort_freeze.message);
	kfree(proc->caller.spare);
	vb_mapping_free(proc);
	xa_destroy(&proc->peers);
	put_cred(proc->cred);
	put_task_struct(proc->task);
	kfree_rcu(proc, rcu);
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

	for (id = 0; (proc = vb_proc_next(&id)); id++) {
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
	u32 id;

	if (!proc)
		return ERR_PTR(-ENOMEM);
	kref_init(&proc->ref);
	proc->task = get_task_struct(current->group_leader);
	proc->cred = get_cred(cred);
	xa_init_flags(&proc->peers, XA_FLAGS_ACCOUNT);
	init_waitqueue_head(&proc->wait);
	mutex_init(&proc->pages_lock);
	/* A mapping of its own lets reclaim unmap this process's pages and nobody else's. */
	address_space_init_once(&proc->mapping);
	proc->mapping.host = inode;
	proc->mapping.a_ops = &vb_no_aops;

	/* The id is only reserved, so that nobody finds the process before it has its notes. */
	err = vb_choose_priorities(&proc->android_priorities) ?:
	      xa_alloc_cyclic_irq(&vb_procs, &id, NULL, xa_limit_31b, &vb_next_id, GFP_KERNEL);
	if (err < 0) {
		vb_proc_put(proc);
		return ERR_PTR(err);
	}
	proc->caller.id = id;
	vb_note_init(&proc->flush, VIRTIO_BINDER_OP_FLUSH, id, NULL, 0);
	vb_note_init(&proc->unmap, VIRTIO_BINDER_OP_UNMAP, id, NULL, 0);
	vb_note_init(&proc->abort_freeze, VIRTIO_BINDER_OP_FREEZE, id, &abort, sizeof(abort));
	xa_store_irq(&vb_procs, id, proc, GFP_KERNEL);
	return proc;
}
