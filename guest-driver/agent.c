// SPDX-License-Identifier: GPL-2.0
/*
 * /dev/virtio-binder-agent, for the program that lets files pass between VMs. It reads and writes
 * messages, which mean nothing here, and exchanges files for tokens.
 */
#include <linux/file.h>
#include <linux/module.h>
#include <linux/poll.h>

#include "vb.h"

#define VB_INBOX_SIZE VIRTIO_BINDER_AGENT_INBOX_SIZE
#define VB_AGENT_TIMEOUT (10 * HZ)

/* Bit 0 is held while the device is open. */
static unsigned long vb_agent_open;
static bool vb_attached;
/* Guards the reading of the inbox. The positions count bytes, and wrap around. */
static DEFINE_MUTEX(vb_inbox_lock);
static u32 vb_filled, vb_consumed;
static DECLARE_WAIT_QUEUE_HEAD(vb_inbox_wait);
static DECLARE_WAIT_QUEUE_HEAD(vb_lent_wait);
/* Made for the first agent, and kept until the host can no longer write to it. */
struct page *vb_inbox;
static struct vb_note vb_detach;

/* A position that is out of range was meant for an earlier agent. */
void vb_agent_filled(u32 position)
{
	if (position - READ_ONCE(vb_consumed) > VB_INBOX_SIZE)
		return;
	/* Publishes what the host wrote before the event. */
	smp_store_release(&vb_filled, position);
	wake_up_interruptible(&vb_inbox_wait);
}

/* The host knows of no agent now. One that still runs has to attach again. */
void vb_agent_lost(void)
{
	WRITE_ONCE(vb_attached, false);
	wake_up_interruptible(&vb_inbox_wait);
	wake_up_all(&vb_lent_wait);
	vb_files_release_from(VIRTIO_BINDER_FIRST_AGENT_TOKEN);
}

/* A transaction can arrive before the agent has made the stand-ins for its files. */
struct vb_files *vb_agent_await(u32 token)
{
	struct vb_files *files = NULL;

	wait_event_killable_timeout(vb_lent_wait, (files = files ?: vb_files_take(token)) ||
				    !READ_ONCE(vb_attached), VB_AGENT_TIMEOUT);
	return files;
}

static int vb_attach(int events)
{
	struct virtio_binder_agent_inbox body = {
		cpu_to_le64(page_to_phys(vb_inbox)), cpu_to_le32(VB_INBOX_SIZE)
	};
	struct vb_call *call;
	int err;

	vb_transport_await_rejoin();
	err = vb_watch_events(events);
	if (err)
		return err;
	vb_agent_lost();
	mutex_lock(&vb_inbox_lock);
	WRITE_ONCE(vb_consumed, vb_consumed + 2 * VB_INBOX_SIZE);
	WRITE_ONCE(vb_filled, vb_consumed);
	body.start = cpu_to_le32(vb_consumed);
	mutex_unlock(&vb_inbox_lock);
	call = vb_call_new(VIRTIO_BINDER_OP_AGENT_ATTACH, NULL);
	if (!call)
		return -ENOMEM;
	memcpy(vb_call_put(call, sizeof(body)), &body, sizeof(body));
	/* First, since a delivery may come right behind the answer. */
	WRITE_ONCE(vb_attached, true);
	err = vb_call_run(call);
	if (err)
		vb_agent_lost();
	vb_call_free(call);
	return err;
}

static ssize_t vb_agent_read(struct file *file, char __user *to, size_t size, loff_t *position)
{
	ssize_t result;
	u32 offset, filled;

	if (!READ_ONCE(vb_attached))
		return -ECONNRESET;
	mutex_lock(&vb_inbox_lock);
	offset = vb_consumed % VB_INBOX_SIZE;
	/* Pairs with the store in vb_agent_filled(). */
	filled = smp_load_acquire(&vb_filled);
	size = min_t(size_t, size, min(filled - vb_consumed, VB_INBOX_SIZE - offset));
	result = copy_to_user(to, page_address(vb_inbox) + offset, size) ? -EFAULT : size;
	if (result > 0)
		WRITE_ONCE(vb_consumed, vb_consumed + size);
	mutex_unlock(&vb_inbox_lock);
	return result ?: -EAGAIN;
}

/* Each write, even an empty one, tells the host how much of the inbox it may use again. */
static ssize_t vb_agent_write(struct file *file, const char __user *from, size_t size,
			      loff_t *position)
{
	struct virtio_binder_agent_send *send;
	struct vb_call *call;
	int err;

	if (!READ_ONCE(vb_attached))
		return -ECONNRESET;
	if (size > VIRTIO_BINDER_MAX_AGENT_SEND)
		return -EMSGSIZE;
	call = vb_call_new(VIRTIO_BINDER_OP_AGENT_SEND, NULL);
	if (!call)
		return -ENOMEM;
	call->freezable = true;
	send = vb_call_put(call, sizeof(*send));
	send->consumed = cpu_to_le32(READ_ONCE(vb_consumed));
	send->size = cpu_to_le32(size);
	err = vb_add_segment(call, (__force uintptr_t)from, size) ?: vb_call_post(call);
	vb_call_free(call);
	return err == -ECONNREFUSED ? -ECONNRESET : err ?: size;
}

static __poll_t vb_agent_poll(struct file *file, poll_table *table)
{
	poll_wait(file, &vb_inbox_wait, table);
	if (READ_ONCE(vb_attached) && READ_ONCE(vb_filled) == READ_ONCE(vb_consumed))
		return 0;
	return EPOLLIN;
}

/* If this fails, the array shows which descriptors the agent has got. The rest are closed. */
static int vb_take(u32 token, u32 count, int __user *fds)
{
	struct vb_files *files = vb_files_take(token);
	int fd, err = files && files->count == count ? 0 : -ENOENT;

	while (!err && files->count) {
		fd = get_unused_fd_flags(O_CLOEXEC);
		err = fd < 0 ? fd : put_user(fd, fds + files->count - 1);
		if (!err)
			fd_install(fd, files->file[--files->count]);
		else if (fd >= 0)
			put_unused_fd(fd);
	}
	vb_files_put(files);
	return err;
}

/* An empty set fails the transaction that waits for it. */
static int vb_lend(u32 token, u32 count, int __user *fds)
{
	struct vb_files *files = kzalloc(sizeof(*files), GFP_KERNEL_ACCOUNT);
	int fd, err = files ? 0 : -ENOMEM;
	struct file *file;

	while (!err && count--) {
		file = get_user(fd, fds++) ? NULL : fget(fd);
		err = file ? vb_files_add(&files, file) : -EBADF;
		if (err && file)
			fput(file);
	}
	err = err ?: vb_files_lend_as(files, token);
	if (err)
		vb_files_put(files);
	wake_up_all(&vb_lent_wait);
	return err;
}

/* Neither a seal nor ashmem's protection affects the mappings that were made before it. */
static int vb_is_writable(unsigned long address)
{
	struct vm_area_struct *vma;
	int result = -EINVAL;
	struct rb_node *node;

	mmap_read_lock(current->mm);
	vma = find_vma(current->mm, address);
	if (vma && vma->vm_start == address && vma->vm_file) {
		struct address_space *mapping = vma->vm_file->f_mapping;

		result = 0;
		i_mmap_lock_read(mapping);
		node = rb_first_cached(&mapping->i_mmap);
		for (; node && !result; node = rb_next(node)) {
			vma = rb_entry(node, struct vm_area_struct, shared.rb);
			result = (vma->vm_flags & VM_SHARED) && (vma->vm_flags & VM_MAYWRITE);
			cond_resched();
		}
		i_mmap_unlock_read(mapping);
	}
	mmap_read_unlock(current->mm);
	return result;
}

/* FUSE allows an uncached file either no shared mapping, or also one whose writes would be late. */
static int vb_guarded_mmap(struct file *file, struct vm_area_struct *vma)
{
	if ((vma->vm_flags & VM_MAYSHARE) && !(vma->vm_flags & VM_WRITE))
		vm_flags_mod(vma, 0, VM_SHARED | VM_MAYSHARE | VM_MAYWRITE);
	return file_inode(file)->i_fop->mmap(file, vma);
}

static int vb_guard(int fd, bool shares)
{
	static struct file_operations tables[2];
	struct file_operations *guarded = &tables[shares];
	struct file *file = fget(fd);
	struct file_operations wanted;
	int err = -EINVAL;

	if (!file)
		return -EBADF;
	if (!strcmp(file_inode(file)->i_sb->s_type->name, "fuse") && file->f_op->mmap &&
	    file->f_op == file_inode(file)->i_fop && S_ISREG(file_inode(file)->i_mode)) {
		wanted = *file->f_op;
		wanted.owner = THIS_MODULE;
		if (shares)
			wanted.mmap = vb_guarded_mmap;
		wanted.splice_read = copy_splice_read;
		/* This differs only at first, and after FUSE was reloaded, when no file uses it. */
		if (memcmp(guarded, &wanted, sizeof(wanted)))
			*guarded = wanted;
		__module_get(THIS_MODULE);
		fops_put(file->f_op);
		file->f_op = guarded;
		err = 0;
	}
	fput(file);
	return err;
}

static bool vb_is_killed(pid_t tid)
{
	struct task_struct *task;
	bool killed;

	rcu_read_lock();
	task = pid_task(find_vpid(tid), PIDTYPE_PID);
	killed = task && fatal_signal_pending(task);
	rcu_read_unlock();
	return killed;
}

static long vb_agent_ioctl(struct file *file, unsigned int cmd, unsigned long arg)
{
	struct virtio_binder_agent_files files;
	int __user *fds;

	switch (cmd) {
	case VIRTIO_BINDER_AGENT_IOCTL_ATTACH:
		return vb_attach(arg);
	case VIRTIO_BINDER_AGENT_IOCTL_IS_WRITABLE:
		return vb_is_writable(arg);
	case VIRTIO_BINDER_AGENT_IOCTL_GUARD:
	case VIRTIO_BINDER_AGENT_IOCTL_GUARD_SHARED:
		return vb_guard(arg, cmd == VIRTIO_BINDER_AGENT_IOCTL_GUARD_SHARED);
	case VIRTIO_BINDER_AGENT_IOCTL_IS_KILLED:
		return vb_is_killed(arg);
	case VIRTIO_BINDER_AGENT_IOCTL_STAY_AWAKE:
		current->flags = (current->flags & ~PF_NOFREEZE) | (arg ? PF_NOFREEZE : 0);
		return 0;
	case VIRTIO_BINDER_AGENT_IOCTL_TAKE:
	case VIRTIO_BINDER_AGENT_IOCTL_LEND:
		if (copy_from_user(&files, (void __user *)arg, sizeof(files)))
			return -EFAULT;
		fds = u64_to_user_ptr(le64_to_cpu(files.fds));
		if (cmd == VIRTIO_BINDER_AGENT_IOCTL_TAKE)
			return vb_take(le32_to_cpu(files.token), le32_to_cpu(files.count), fds);
		return vb_lend(le32_to_cpu(files.token), le32_to_cpu(files.count), fds);
	}
	return vb_watch_ioctl(cmd, arg);
}

/* The agent can take any file that is on its way, so it needs more than the node's mode. */
static int vb_agent_open_file(struct inode *inode, struct file *file)
{
	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;
	if (test_and_set_bit_lock(0, &vb_agent_open))
		return -EBUSY;
	if (!vb_inbox) {
		vb_note_init(&vb_detach, VIRTIO_BINDER_OP_AGENT_DETACH, 0, NULL, 0);
		vb_inbox = vb_alloc_visible(GFP_KERNEL | __GFP_ZERO | __GFP_RETRY_MAYFAIL,
					    get_order(VB_INBOX_SIZE));
	}
	if (vb_inbox)
		return stream_open(inode, file);
	clear_bit_unlock(0, &vb_agent_open);
	return -ENOMEM;
}

static int vb_agent_release(struct inode *inode, struct file *file)
{
	vb_agent_lost();
	vb_watch_end_all();
	vb_note_post(&vb_detach, NULL);
	clear_bit_unlock(0, &vb_agent_open);
	return 0;
}

static const struct file_operations vb_agent_fops = {
	.owner = THIS_MODULE,
	.open = vb_agent_open_file,
	.release = vb_agent_release,
	.read = vb_agent_read,
	.write = vb_agent_write,
	.poll = vb_agent_poll,
	.unlocked_ioctl = vb_agent_ioctl,
	.compat_ioctl = compat_ptr_ioctl,
};

struct miscdevice vb_agent_device = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = "virtio-binder-agent",
	.fops = &vb_agent_fops,
};
