// SPDX-License-Identifier: GPL-2.0
/* /dev/virtio-binder-window, through which the agent shares writable memory with other VMs. */
#include "window.h"

#include <linux/file.h>
#include <linux/magic.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/poll.h>

/* The file that the agent has mapped at an address, if that is a memfd or what backs ashmem. */
static struct file *vw_backing_at(unsigned long address)
{
	struct vm_area_struct *vma;
	struct file *file;

	mmap_read_lock(current->mm);
	vma = find_vma(current->mm, address);
	file = vma && vma->vm_start == address ? vma->vm_file : NULL;
	if (file && (file_inode(file)->i_sb->s_magic != TMPFS_MAGIC ||
		     !(file_inode(file)->i_sb->s_flags & SB_KERNMOUNT)))
		file = NULL;
	if (file)
		get_file(file);
	mmap_read_unlock(current->mm);
	return file;
}

static int vw_share_file(struct vw_info *info, struct file *backing)
{
	struct vw_info *window = &vw_windows[info->window];
	struct file *file = fget(info->fd);
	int err = -EINVAL;

	/* The wakes take a little over a bit for each four bytes. */
	if (file && vw_is_online(info->window) && info->size && PAGE_ALIGNED(info->offset) &&
	    IS_ALIGNED(info->wakes, 8) && info->wakes < window->size &&
	    info->offset < info->wakes && info->size <= info->wakes - info->offset &&
	    info->wakes + info->size / 32 + info->size / 2048 + 32 <= window->size)
		err = vw_share(info, file, backing, PHYS_PFN(window->address + info->offset),
			       __va(window->address + info->wakes));
	if (file)
		fput(file);
	return err;
}

static int vw_serve(unsigned int cmd, struct vw_info *info)
{
	struct file *file;
	int result = 0;

	if (cmd == VW_IOCTL_WINDOW) {
		info->address = vw_windows[info->window].address;
		info->size = vw_windows[info->window].size;
		info->state = vw_is_online(info->window) ? VW_LIVE : VW_ABSENT;
		return vw_await_proof(false) ?: READ_ONCE(vw_bitset_argument) ? 0 : -EOPNOTSUPP;
	} else if (cmd == VW_IOCTL_OPEN || cmd == VW_IOCTL_LEAVE) {
		file = vw_find_file(info, cmd == VW_IOCTL_LEAVE);
	} else if (cmd == VW_IOCTL_IDENTIFY || cmd == VW_IOCTL_SHARE) {
		file = vw_backing_at(info->address);
	} else {
		return -ENOTTY;
	}
	if (!file)
		return -ENOENT;
	if (cmd == VW_IOCTL_IDENTIFY)
		vw_identify(info, file);
	if (cmd == VW_IOCTL_SHARE)
		result = vw_share_file(info, file);
	if (cmd == VW_IOCTL_OPEN)
		result = get_unused_fd_flags(O_CLOEXEC);
	if (cmd == VW_IOCTL_OPEN && result >= 0)
		fd_install(result, file);
	else
		fput(file);
	return result;
}

static long vw_ioctl(struct file *file, unsigned int cmd, unsigned long arg)
{
	struct vw_info info;
	int result;

	if (copy_from_user(&info, (void __user *)arg, sizeof(info)))
		return -EFAULT;
	result = info.window < vw_window_count ? vw_serve(cmd, &info) : -ENXIO;
	return result ?: copy_to_user((void __user *)arg, &info, sizeof(info)) ? -EFAULT : 0;
}

static ssize_t vw_read(struct file *file, char __user *to, size_t size, loff_t *position)
{
	if (size != sizeof(u64))
		return vw_list(to, size);
	return put_user((u64)xchg(&vw_news, 0), (u64 __user *)to) ? -EFAULT : size;
}

static __poll_t vw_poll(struct file *file, poll_table *table)
{
	poll_wait(file, &vw_wait, table);
	return READ_ONCE(vw_news) ? EPOLLIN : 0;
}

/* The offset is the number of a window, in pages. */
static int vw_mmap(struct file *file, struct vm_area_struct *vma)
{
	unsigned long window = vma->vm_pgoff, size = vma->vm_end - vma->vm_start;

	if (window >= vw_window_count || size > vw_windows[window].size || !vw_is_online(window))
		return -ENXIO;
	return remap_pfn_range(vma, vma->vm_start, PHYS_PFN(vw_windows[window].address), size,
			       vma->vm_page_prot);
}

/* The agent can read all that is shared, so it needs more than the node's mode. */
static int vw_open(struct inode *inode, struct file *file)
{
	int err;

	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;
	if (cmpxchg(&vw_agent, NULL, task_tgid(current)))
		return -EBUSY;
	err = vw_await_proof(!READ_ONCE(vw_bitset_argument));
	if (err)
		WRITE_ONCE(vw_agent, NULL);
	return err ?: stream_open(inode, file);
}

static int vw_release(struct inode *inode, struct file *file)
{
	vw_await_proof(false);
	WRITE_ONCE(vw_agent, NULL);
	return 0;
}

static const struct file_operations vw_fops = {
	.owner = THIS_MODULE,
	.open = vw_open,
	.release = vw_release,
	.read = vw_read,
	.poll = vw_poll,
	.mmap = vw_mmap,
	.unlocked_ioctl = vw_ioctl,
};

static struct miscdevice vw_device = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = "virtio-binder-window",
	.fops = &vw_fops,
};

/* The module leans on more than Linux promises. So it is optional, and tests itself first. */
static int __init vw_init(void)
{
	int err = vw_test();

	if (err)
		pr_err("this kernel fails the test of moving pages, so no writable memory will pass\n");
	err = err ?: vw_adopt_windows();
	/* Its notifiers have to stay now, so it no longer fails. */
	if (!err && misc_register(&vw_device))
		pr_err("its device cannot be made\n");
	return err;
}
module_init(vw_init);

MODULE_DESCRIPTION("Writable memory that programs share with other virtual machines");
MODULE_LICENSE("GPL");
