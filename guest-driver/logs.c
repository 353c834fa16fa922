// SPDX-License-Identifier: GPL-2.0
/* The files in binderfs's binder_logs. The host writes each one when it is read from its start. */
#include <linux/bitfield.h>
#include <linux/module.h>

#include "vb.h"

/* An inode's i_private says which log it is. */
#define VB_LOG_KIND GENMASK(1, 0)
#define VB_LOG_PID GENMASK(31, 2)
#define VB_LOG_FIRST_PAGES 8

/* What one open file shows. */
struct vb_log {
	/* Guards the rest. */
	struct mutex lock;
	struct list_head pages;
	size_t size;
};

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

/* Returns the size of the text. The log has it only if it fits into so many pages. */
static long vb_log_ask(struct vb_log *log, unsigned long which, unsigned long page_count)
{
	u32 uid = vb_payer(current_cred());
	struct vb_app *app = vb_app_get(uid);
	struct virtio_binder_log *fixed;
	struct vb_call *call;
	long result;

	if (IS_ERR(app))
		return PTR_ERR(app);
	call = vb_call_new(VIRTIO_BINDER_OP_LOG, NULL);
	if (!call) {
		vb_app_put(app);
		return -ENOMEM;
	}
	call->app = app;
	call->freezable = true;
	fixed = vb_call_put(call, sizeof(*fixed));
	*fixed = (struct virtio_binder_log) {
		.kind = cpu_to_le32(FIELD_GET(VB_LOG_KIND, which)),
		.pid = cpu_to_le32(FIELD_GET(VB_LOG_PID, which)),
		.uid = cpu_to_le32(uid),
		.page_size = cpu_to_le32(PAGE_SIZE),
		.page_count = cpu_to_le32(page_count),
	};
	result = vb_offer_pages(call, page_count) ?: vb_call_run(call);
	if (!result)
		result = min_t(u32, le32_to_cpup((__le32 *)call->answer), VIRTIO_BINDER_MAX_LOG);
	if (result >= 0 && PFN_UP(result) <= page_count) {
		list_splice_init(&call->pages, &log->pages);
		log->size = result;
	}
	vb_call_free(call);
	vb_app_put(app);
	return result;
}

static int vb_log_fetch(struct vb_log *log, unsigned long which)
{
	unsigned long page_count = VB_LOG_FIRST_PAGES;
	long size;

	vb_put_pages(&log->pages);
	log->size = 0;
	/* The text may grow in the meantime. */
	while ((size = vb_log_ask(log, which, page_count)) > 0 && !log->size)
		page_count = PFN_UP(min_t(long, size + size / 4, VIRTIO_BINDER_MAX_LOG));
	return min(size, 0L);
}

static ssize_t vb_log_copy(struct vb_log *log, char __user *to, size_t size, loff_t *position)
{
	loff_t start = 0;
	struct page *page;
	size_t done = 0;

	list_for_each_entry(page, &log->pages, lru) {
		loff_t end = min_t(loff_t, start + PAGE_SIZE, log->size);

		if (*position < end && done < size) {
			size_t step = min_t(size_t, end - *position, size - done);

			if (copy_to_user(to + done, page_address(page) + (*position - start), step))
				return done ?: -EFAULT;
			done += step;
			*position += step;
		}
		start += PAGE_SIZE;
	}
	return done;
}

static ssize_t vb_log_read(struct file *file, char __user *to, size_t size, loff_t *position)
{
	struct vb_log *log = file->private_data;
	ssize_t result = mutex_lock_killable(&log->lock);

	if (result)
		return result;
	if (!*position || list_empty(&log->pages))
		result = vb_log_fetch(log, (unsigned long)file_inode(file)->i_private);
	if (!result)
		result = vb_log_copy(log, to, size, position);
	mutex_unlock(&log->lock);
	return result;
}

static int vb_log_open(struct inode *inode, struct file *file)
{
	struct vb_log *log = kzalloc(sizeof(*log), GFP_KERNEL_ACCOUNT);

	if (!log)
		return -ENOMEM;
	mutex_init(&log->lock);
	INIT_LIST_HEAD(&log->pages);
	file->private_data = log;
	return 0;
}

static int vb_log_release(struct inode *inode, struct file *file)
{
	struct vb_log *log = file->private_data;

	vb_put_pages(&log->pages);
	kfree(log);
	return 0;
}

const struct file_operations vb_log_fops = {
	.owner = THIS_MODULE,
	.open = vb_log_open,
	.read = vb_log_read,
	.llseek = default_llseek,
	.release = vb_log_release,
};

/* Returns the pid of the next device that is open from the id *id on, or 0. */
static pid_t vb_next_opener(unsigned long *id)
{
	struct vb_proc *proc;
	pid_t pid = 0;

	for (; !pid && (proc = vb_proc_next(id, ULONG_MAX)); ++*id) {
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
	inode = new_inode(dir->i_sb);
	if (!inode)
		return ERR_PTR(-ENOMEM);
	inode->i_ino = get_next_ino();
	inode->i_mode = S_IFREG | 0444;
	inode->i_uid = dir->i_uid;
	inode->i_gid = dir->i_gid;
	inode->i_fop = &vb_log_fops;
	simple_inode_init_ts(inode);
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
