// SPDX-License-Identifier: GPL-2.0
/*
 * /dev/virtio-binder-agent, for the program that lets files pass between VMs. It reads and writes
 * messages, which mean nothing here, and exchanges files for tokens.
 */
#include <linux/file.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/poll.h>

#include "agent.h"
#include "call.h"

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
static struct page *vb_inbox;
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
	call = vb_call_new(VIRTIO_BINDER_OP_AGENT_ATTACH, NULL, &body, sizeof(body));
	if (!call)
		return -ENOMEM;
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
	struct virtio_binder_agent_send send = {
		cpu_to_le32(READ_ONCE(vb_consumed)), cpu_to_le32(size)
	};
	struct vb_call *call;
	int err;

	if (!READ_ONCE(vb_attached))
		return -ECONNRESET;
	if (size > VIRTIO_BINDER_MAX_AGENT_SEND)
		return -EMSGSIZE;
	call = vb_call_new(VIRTIO_BINDER_OP_AGENT_SEND, NULL, &send, sizeof(send));
	if (!call)
		return -ENOMEM;
	call->freezable = true;
	err = vb_add_segment(call, (__force uintptr_t)from, size);
	/* No answer is needed if the ring can take all of it now. */
	if (!err && (vb_has_payload_pages(call) || !vb_transport_post(&call->message)))
		err = vb_call_run(call);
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

union vb_argument {
	struct virtio_binder_agent_files files;
	struct virtio_binder_agent_watch watch;
	struct virtio_binder_agent_facts facts;
	struct virtio_binder_agent_seek seek;
};

static int vb_file_ioctl(unsigned int cmd, u32 fd, union vb_argument *in)
{
	struct file *file = fget(fd);
	int err = 0;

	if (!file)
		return -EBADF;
	if (cmd == VIRTIO_BINDER_AGENT_IOCTL_INSPECT)
		vb_inspect(file, 2 + vb_is_watched(fd), &in->facts);
	else if (cmd == VIRTIO_BINDER_AGENT_IOCTL_SEEK)
		err = vb_seek(file, &in->seek);
	else if (cmd == VIRTIO_BINDER_AGENT_IOCTL_RESET)
		err = vb_reset(file, false);
	else if (cmd == VIRTIO_BINDER_AGENT_IOCTL_RESET_PEER)
		err = vb_reset(file, true);
	else
		err = vb_guard(file, cmd == VIRTIO_BINDER_AGENT_IOCTL_GUARD_SHARED);
	fput(file);
	return err;
}

static long vb_agent_ioctl(struct file *file, unsigned int cmd, unsigned long arg)
{
	size_t size = min_t(size_t, _IOC_SIZE(cmd), sizeof(union vb_argument));
	union vb_argument in = { };
	void __user *list;
	u32 count, fd = arg;

	if (copy_from_user(&in, (void __user *)arg, size))
		return -EFAULT;
	list = u64_to_user_ptr(le64_to_cpu(in.files.fds));
	count = le32_to_cpu(in.files.count);
	switch (cmd) {
	case VIRTIO_BINDER_AGENT_IOCTL_ATTACH:
		return vb_attach(arg);
	case VIRTIO_BINDER_AGENT_IOCTL_TAKE:
		return vb_take(le32_to_cpu(in.files.token), count, list);
	case VIRTIO_BINDER_AGENT_IOCTL_LEND:
		return vb_lend(le32_to_cpu(in.files.token), count, list);
	case VIRTIO_BINDER_AGENT_IOCTL_STATE:
		vb_watch_set_state(arg);
		return 0;
	case VIRTIO_BINDER_AGENT_IOCTL_WATCH:
		return vb_watch(&in.watch);
	case VIRTIO_BINDER_AGENT_IOCTL_SURPRISES:
		return vb_list_surprises(count, list);
	case VIRTIO_BINDER_AGENT_IOCTL_IS_WRITABLE:
		return vb_is_writable(arg);
	case VIRTIO_BINDER_AGENT_IOCTL_IS_KILLED:
		return vb_is_killed(arg);
	case VIRTIO_BINDER_AGENT_IOCTL_STAY_AWAKE:
		current->flags = (current->flags & ~PF_NOFREEZE) | (arg ? PF_NOFREEZE : 0);
		return 0;
	case VIRTIO_BINDER_AGENT_IOCTL_INSPECT:
		fd = le32_to_cpu(in.facts.fd);
		break;
	case VIRTIO_BINDER_AGENT_IOCTL_SEEK:
		fd = le32_to_cpu(in.seek.fd);
		break;
	case VIRTIO_BINDER_AGENT_IOCTL_RESET:
	case VIRTIO_BINDER_AGENT_IOCTL_RESET_PEER:
	case VIRTIO_BINDER_AGENT_IOCTL_GUARD:
	case VIRTIO_BINDER_AGENT_IOCTL_GUARD_SHARED:
		break;
	default:
		pr_warn_once(KBUILD_MODNAME ": the agent does not fit this module; install both from one release\n");
		return -ENOTTY;
	}
	return vb_file_ioctl(cmd, fd, &in) ?:
	       copy_to_user((void __user *)arg, &in, size) ? -EFAULT : 0;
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
	vb_transport_submit(&vb_detach.message);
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

static struct miscdevice vb_agent_device = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = "virtio-binder-agent",
	.fops = &vb_agent_fops,
};

int vb_agent_init(void)
{
	return misc_register(&vb_agent_device);
}

/* The device must have been reset. */
void vb_agent_exit(void)
{
	misc_deregister(&vb_agent_device);
	if (vb_inbox)
		put_page(vb_inbox);
}
