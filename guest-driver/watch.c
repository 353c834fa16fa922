// SPDX-License-Identifier: GPL-2.0
/*
 * What only the kernel can tell the agent about its files. The same facts show whether a program
 * has done something that the agent has yet to pass on, so that a transaction has to wait for it.
 */
#include <linux/file.h>
#include <linux/fs.h>
#include <linux/jhash.h>
#include <linux/magic.h>
#include <linux/pipe_fs_i.h>
#include <linux/poll.h>
#include <net/af_unix.h>

#include "vb.h"

struct vb_watch {
	struct file *file;
	struct virtio_binder_agent_watch wanted;
};

u32 vb_agent_state;
/* Guards the agent's epoll file and its watches, which are by descriptor. */
static DEFINE_MUTEX(vb_watch_lock);
static struct file *vb_events;
static DEFINE_XARRAY_FLAGS(vb_watches, XA_FLAGS_ACCOUNT);

static struct sock *vb_unix_socket(struct file *file)
{
	struct socket *socket = file->private_data;

	if (!S_ISSOCK(file_inode(file)->i_mode) || socket->sk->sk_family != AF_UNIX)
		return NULL;
	return socket->sk;
}

/* Whoever can reach a named pipe can open it again. */
static bool vb_has_other_readers(struct file *file)
{
	struct pipe_inode_info *pipe = file->private_data;

	return S_ISFIFO(file_inode(file)->i_mode) &&
	       (file_inode(file)->i_sb->s_magic != PIPEFS_MAGIC || READ_ONCE(pipe->readers) > 1);
}

/* So many references are the agent's or this module's. */
static u32 vb_facts(struct file *file, unsigned long references)
{
	struct sock *sk = vb_unix_socket(file);
	u32 facts = 0;

	if (file_count(file) <= references && !vb_has_other_readers(file))
		facts |= VIRTIO_BINDER_FACT_LAST;
	facts |= inode_is_open_for_write(file_inode(file)) ? VIRTIO_BINDER_FACT_WRITERS :
							     VIRTIO_BINDER_FACT_NO_WRITERS;
	if (file->f_mode & FMODE_ATOMIC_POS)
		facts |= mutex_is_locked(&file->f_pos_lock) ? VIRTIO_BINDER_FACT_MOVING :
							      VIRTIO_BINDER_FACT_STILL;
	if (sk) {
		spin_lock(&unix_sk(sk)->lock);
		if (sk->sk_shutdown & SEND_SHUTDOWN)
			facts |= VIRTIO_BINDER_FACT_NO_SENDING;
		if (!unix_sk(sk)->peer || sock_flag(unix_sk(sk)->peer, SOCK_DEAD))
			facts |= VIRTIO_BINDER_FACT_NO_PEER;
		spin_unlock(&unix_sk(sk)->lock);
	}
	return facts;
}

/* A stream has no position, but the state of its first buffer changes with each read. */
static u64 vb_position(struct file *file)
{
	struct pipe_inode_info *pipe = file->private_data;
	struct sock *sk = vb_unix_socket(file);
	struct sk_buff *first;
	u64 position = U64_MAX;

	if (sk) {
		spin_lock(&sk->sk_receive_queue.lock);
		first = skb_peek(&sk->sk_receive_queue);
		position = (u64)skb_queue_len(&sk->sk_receive_queue) << 32 |
			   (first ? jhash(first->cb, sizeof(first->cb), 0) : 0);
		spin_unlock(&sk->sk_receive_queue.lock);
	} else if (!S_ISFIFO(file_inode(file)->i_mode)) {
		position = READ_ONCE(file->f_pos);
	} else if (mutex_trylock(&pipe->mutex)) {
		position = (u64)pipe->tail << 32 |
			   pipe->bufs[pipe->tail & (pipe->ring_size - 1)].offset;
		mutex_unlock(&pipe->mutex);
	}
	return position;
}

static bool vb_has_moved(const struct vb_watch *watch)
{
	u64 position = vb_position(watch->file);

	return position == U64_MAX || position != le64_to_cpu(watch->wanted.position) ||
	       (S_ISREG(file_inode(watch->file)->i_mode) &&
		!(READ_ONCE(watch->file->f_flags) & O_APPEND) != !watch->wanted.appends);
}

static bool vb_is_surprising(const struct vb_watch *watch)
{
	u32 mask = le32_to_cpu(watch->wanted.mask);

	return (vb_facts(watch->file, 2) & mask) ||
	       ((mask & VIRTIO_BINDER_FACT_MOVED) && vb_has_moved(watch));
}

/* The flags for a transaction that is being sent while the agent has links. */
u32 vb_fence_flags(void)
{
	bool waits = READ_ONCE(vb_agent_state) == VIRTIO_BINDER_AGENT_BUSY;
	struct vb_watch *watch;
	unsigned long fd;

	mutex_lock(&vb_watch_lock);
	waits = waits || (vb_events && vfs_poll(vb_events, NULL));
	xa_for_each(&vb_watches, fd, watch) {
		if (waits)
			break;
		waits = vb_is_surprising(watch);
	}
	/* The agent says that it is busy before it takes an event, or undoes a surprise. */
	waits |= vb_agent_state == VIRTIO_BINDER_AGENT_BUSY;
	mutex_unlock(&vb_watch_lock);
	return VIRTIO_BINDER_WR_LINKED | (waits ? VIRTIO_BINDER_WR_FENCE : 0);
}

static void vb_set_state(u32 state)
{
	mutex_lock(&vb_watch_lock);
	WRITE_ONCE(vb_agent_state, state);
	mutex_unlock(&vb_watch_lock);
}

static void vb_set_events(struct file *events)
{
	mutex_lock(&vb_watch_lock);
	swap(events, vb_events);
	mutex_unlock(&vb_watch_lock);
	if (events)
		fput(events);
	vb_set_state(VIRTIO_BINDER_AGENT_UNLINKED);
}

int vb_watch_events(int fd)
{
	struct file *events = fget(fd);

	vb_set_events(events);
	return events ? 0 : -EBADF;
}

static int vb_reset(struct file *file, bool of_peer)
{
	struct sock *sk = vb_unix_socket(file), *target;

	if (!sk)
		return -ENOTSOCK;
	spin_lock(&unix_sk(sk)->lock);
	target = of_peer ? unix_sk(sk)->peer : sk;
	if (target) {
		WRITE_ONCE(target->sk_err, ECONNRESET);
		target->sk_error_report(target);
	}
	spin_unlock(&unix_sk(sk)->lock);
	return 0;
}

static void vb_watch_free(struct vb_watch *watch)
{
	if (watch && watch->file)
		fput(watch->file);
	kfree(watch);
}

/* The agent has died. Its sockets close only now, and so cannot seem to have ended cleanly. */
void vb_watch_end_all(void)
{
	struct vb_watch *watch;
	unsigned long fd;

	vb_set_events(NULL);
	mutex_lock(&vb_watch_lock);
	xa_for_each(&vb_watches, fd, watch) {
		if (le32_to_cpu(watch->wanted.mask) & VIRTIO_BINDER_WATCH_RESET)
			vb_reset(watch->file, true);
		vb_watch_free(watch);
	}
	xa_destroy(&vb_watches);
	mutex_unlock(&vb_watch_lock);
}

static int vb_watch(const struct virtio_binder_agent_watch *wanted)
{
	u32 fd = le32_to_cpu(wanted->fd);
	struct vb_watch *watch = NULL, *old;

	if (wanted->mask) {
		watch = kmalloc(sizeof(*watch), GFP_KERNEL_ACCOUNT);
		if (!watch)
			return -ENOMEM;
		*watch = (struct vb_watch) { fget(fd), *wanted };
	}
	if (watch && !watch->file) {
		kfree(watch);
		return -EBADF;
	}
	mutex_lock(&vb_watch_lock);
	old = xa_store(&vb_watches, fd, watch, GFP_KERNEL);
	vb_watch_free(xa_is_err(old) ? watch : old);
	mutex_unlock(&vb_watch_lock);
	return xa_err(old);
}

static int vb_list_surprises(const struct virtio_binder_agent_files *list)
{
	u32 room = le32_to_cpu(list->count), count = 0;
	__le32 __user *links = u64_to_user_ptr(le64_to_cpu(list->fds));
	struct vb_watch *watch;
	unsigned long fd;
	int err = 0;

	mutex_lock(&vb_watch_lock);
	xa_for_each(&vb_watches, fd, watch)
		if (vb_is_surprising(watch) && count++ < room)
			err = err ?: put_user(watch->wanted.link, links++);
	mutex_unlock(&vb_watch_lock);
	return err ?: count;
}

static void vb_inspect(struct file *file, struct virtio_binder_agent_facts *found)
{
	struct sock *sk = vb_unix_socket(file);
	bool is_watched = xa_load(&vb_watches, le32_to_cpu(found->fd));
	struct sk_buff *packet;
	u64 empties = 0;
	u32 count = 0;

	found->facts = cpu_to_le32(vb_facts(file, 2 + is_watched));
	found->position = cpu_to_le64(vb_position(file));
	found->size = cpu_to_le64(i_size_read(file_inode(file)));
	found->mode = cpu_to_le32(file_inode(file)->i_mode);
	if (sk) {
		spin_lock(&sk->sk_receive_queue.lock);
		skb_queue_walk(&sk->sk_receive_queue, packet) {
			empties |= packet->len ? 0 : BIT_ULL(count);
			if (++count == BITS_PER_TYPE(empties))
				break;
		}
		count = skb_queue_len(&sk->sk_receive_queue);
		spin_unlock(&sk->sk_receive_queue.lock);
	}
	found->empties = cpu_to_le64(empties);
	found->packets = cpu_to_le32(count);
}

/* lseek() would wait for a program's read, which may in turn be waiting for the agent. */
static int vb_seek(struct file *file, struct virtio_binder_agent_seek *seek)
{
	loff_t from = le64_to_cpu(seek->from), to = le64_to_cpu(seek->to);

	if (!S_ISREG(file_inode(file)->i_mode) || !(file->f_mode & FMODE_ATOMIC_POS) ||
	    !(file->f_mode & FMODE_LSEEK) || to < 0)
		return -ESPIPE;
	if (!mutex_trylock(&file->f_pos_lock))
		return -EAGAIN;
	seek->from = cpu_to_le64(file->f_pos);
	if (from == -1 || from == file->f_pos)
		file->f_pos = to;
	mutex_unlock(&file->f_pos_lock);
	return 0;
}

long vb_watch_ioctl(unsigned int cmd, unsigned long arg)
{
	union {
		struct virtio_binder_agent_watch watch;
		struct virtio_binder_agent_files list;
		struct virtio_binder_agent_facts facts;
		struct virtio_binder_agent_seek seek;
	} in;
	size_t size = min_t(size_t, _IOC_SIZE(cmd), sizeof(in));
	struct file *file;
	int err = 0;

	if (copy_from_user(&in, (void __user *)arg, size))
		return -EFAULT;
	switch (cmd) {
	case VIRTIO_BINDER_AGENT_IOCTL_STATE:
		vb_set_state(arg);
		return 0;
	case VIRTIO_BINDER_AGENT_IOCTL_WATCH:
		return vb_watch(&in.watch);
	case VIRTIO_BINDER_AGENT_IOCTL_SURPRISES:
		return vb_list_surprises(&in.list);
	case VIRTIO_BINDER_AGENT_IOCTL_INSPECT:
		file = fget(le32_to_cpu(in.facts.fd));
		if (file)
			vb_inspect(file, &in.facts);
		break;
	case VIRTIO_BINDER_AGENT_IOCTL_SEEK:
		file = fget(le32_to_cpu(in.seek.fd));
		if (file)
			err = vb_seek(file, &in.seek);
		break;
	case VIRTIO_BINDER_AGENT_IOCTL_RESET:
	case VIRTIO_BINDER_AGENT_IOCTL_RESET_PEER:
		file = fget(arg);
		if (file)
			err = vb_reset(file, cmd == VIRTIO_BINDER_AGENT_IOCTL_RESET_PEER);
		break;
	default:
		pr_warn_once("virtio_binder: the agent does not fit this module; install both from one release\n");
		return -ENOTTY;
	}
	if (!file)
		return -EBADF;
	fput(file);
	return copy_to_user((void __user *)arg, &in, size) ? -EFAULT : err;
}
