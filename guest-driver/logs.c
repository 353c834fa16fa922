// SPDX-License-Identifier: GPL-2.0
/* The files in binderfs's binder_logs. The host writes each one when it is read. */
#include <linux/bitfield.h>
#include <linux/module.h>
#include <linux/seq_file.h>

#include "binderfs.h"
#include "proc.h"

/* An inode's i_private says which log it is. */
#define VB_LOG_KIND GENMASK(2, 0)
#define VB_LOG_PID GENMASK(31, 3)

/* It belongs to the owner of its directory. */
struct inode *vb_fs_inode(struct inode *dir, umode_t mode, const struct file_operations *fops)
{
	struct inode *inode = new_inode(dir->i_sb);

	if (!inode)
		return NULL;
	inode->i_ino = get_next_ino();
	inode->i_mode = mode;
	inode->i_uid = dir->i_uid;
	inode->i_gid = dir->i_gid;
	inode->i_fop = fops;
	simple_inode_init_ts(inode);
	return inode;
}

void vb_log_choose(struct inode *inode, u32 kind, pid_t pid)
{
	inode->i_private = (void *)(FIELD_PREP(VB_LOG_KIND, kind) | FIELD_PREP(VB_LOG_PID, pid));
}

static int vb_offer_pages(struct vb_call *call, unsigned long count)
{
	struct page *page;
	__le64 *address;

	while (count--) {
		if (vb_yield())
			return -ERESTARTSYS;
		address = vb_call_extend(call, sizeof(*address));
		if (!address)
			return call->error;
		page = vb_alloc_visible(GFP_KERNEL_ACCOUNT | __GFP_NOWARN | __GFP_ZERO, 0);
		if (!page)
			return -ENOMEM;
		list_add_tail(&page->lru, &call->pages);
		*address = cpu_to_le64(page_to_phys(page));
	}
	return 0;
}

/* If the text does not fit, seq_file asks again with twice the room. */
static int vb_log_show(struct seq_file *to, void *unused)
{
	unsigned long which = (unsigned long)to->private;
	struct virtio_binder_log fixed = {
		.kind = cpu_to_le32(FIELD_GET(VB_LOG_KIND, which)),
		.pid = cpu_to_le32(FIELD_GET(VB_LOG_PID, which)),
		.uid = cpu_to_le32(vb_payer(current_cred())),
		.page_size = cpu_to_le32(PAGE_SIZE),
		.page_count = cpu_to_le32(PFN_UP(to->size)),
	};
	struct vb_call *call = vb_call_new(VIRTIO_BINDER_OP_LOG, NULL, &fixed, sizeof(fixed));
	struct page *page;
	size_t size;
	int err;

	if (!call)
		return -ENOMEM;
	call->freezable = true;
	err = vb_offer_pages(call, PFN_UP(to->size)) ?: vb_call_run(call);
	size = err ? 0 : le32_to_cpup((__le32 *)call->answer);
	list_for_each_entry(page, &call->pages, lru)
		if (to->count < size)
			seq_write(to, page_address(page), min(size - to->count, PAGE_SIZE));
	vb_call_free(call);
	return err;
}

static int vb_log_open(struct inode *inode, struct file *file)
{
	return single_open_size(file, vb_log_show, inode->i_private, SZ_64K);
}

const struct file_operations vb_log_fops = {
	.owner = THIS_MODULE,
	.open = vb_log_open,
	.read = seq_read,
	.llseek = seq_lseek,
	.release = single_release,
};

/* Returns the pid of the next device that is open from the id *id on, or 0. */
static pid_t vb_next_opener(unsigned long *id)
{
	struct vb_proc *proc;
	pid_t pid = 0;

	for (; !pid && (proc = vb_proc_next(id)); ++*id) {
		if (!READ_ONCE(proc->close.message.request))
			pid = proc->task->pid;
		vb_proc_put(proc);
		cond_resched();
	}
	return pid;
}

/* The directory proc keeps no entries, so opening a device costs nothing here. */
static struct dentry *vb_pid_lookup(struct inode *dir, struct dentry *dentry, unsigned int flags)
{
	const char *name = dentry->d_name.name;
	unsigned long id = 0;
	struct inode *inode;
	pid_t wanted, pid;

	if (*name < '1' || kstrtoint(name, 10, &wanted))
		return ERR_PTR(-ENOENT);
	do {
		pid = vb_next_opener(&id);
	} while (pid && pid != wanted);
	if (!pid)
		return ERR_PTR(-ENOENT);
	inode = vb_fs_inode(dir, S_IFREG | 0444, &vb_log_fops);
	if (!inode)
		return ERR_PTR(-ENOMEM);
	vb_log_choose(inode, VIRTIO_BINDER_LOG_PROCESS, pid);
	d_add(dentry, inode);
	d_mark_dontcache(inode);
	return NULL;
}

/* An entry's position is its pid, behind the two dots. */
static int vb_pid_list(struct file *file, struct dir_context *context)
{
	unsigned long id = 0, index;
	struct xarray pids;
	char name[12];
	void *entry;
	int err = 0;
	pid_t pid;

	if (!dir_emit_dots(file, context))
		return 0;
	xa_init(&pids);
	while (!err && (pid = vb_next_opener(&id)))
		if (pid + 2 >= context->pos)
			err = xa_err(xa_store(&pids, pid, xa_mk_value(0), GFP_KERNEL));
	xa_for_each(&pids, index, entry) {
		context->pos = index + 2;
		if (err || !dir_emit(context, name, scnprintf(name, sizeof(name), "%lu", index),
				     index, DT_REG))
			break;
		context->pos++;
	}
	xa_destroy(&pids);
	return err;
}

const struct inode_operations vb_pid_dir_ops = {
	.lookup = vb_pid_lookup,
};

const struct file_operations vb_pid_dir_fops = {
	.owner = THIS_MODULE,
	.read = generic_read_dir,
	.iterate_shared = vb_pid_list,
	.llseek = default_llseek,
};
