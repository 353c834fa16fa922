// SPDX-License-Identifier: GPL-2.0
/*
 * The state in which the agent last saw each of its files. A difference shows that a program has
 * done something that the agent has yet to pass on, so that a transaction has to wait for it.
 */
#include <linux/file.h>
#include <linux/poll.h>
#include <linux/slab.h>

#include "agent.h"

struct vb_watch {
	struct file *file;
	struct virtio_binder_agent_watch wanted;
};

static u32 vb_agent_state;
/* Guards the agent's epoll file and its watches, which are by descriptor. */
static DEFINE_MUTEX(vb_watch_lock);
static struct file *vb_events;
static DEFINE_XARRAY_FLAGS(vb_watches, XA_FLAGS_ACCOUNT);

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

bool vb_is_linked(void)
{
	return READ_ONCE(vb_agent_state) != VIRTIO_BINDER_AGENT_UNLINKED;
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

void vb_watch_set_state(u32 state)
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
	vb_watch_set_state(VIRTIO_BINDER_AGENT_UNLINKED);
}

int vb_watch_events(int fd)
{
	struct file *events = fget(fd);

	vb_set_events(events);
	return events ? 0 : -EBADF;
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

int vb_watch(const struct virtio_binder_agent_watch *wanted)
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

bool vb_is_watched(u32 fd)
{
	return xa_load(&vb_watches, fd);
}

int vb_list_surprises(u32 room, __le32 __user *links)
{
	struct vb_watch *watch;
	unsigned long fd;
	u32 count = 0;
	int err = 0;

	mutex_lock(&vb_watch_lock);
	xa_for_each(&vb_watches, fd, watch)
		if (vb_is_surprising(watch) && count++ < room)
			err = err ?: put_user(watch->wanted.link, links++);
	mutex_unlock(&vb_watch_lock);
	return err ?: count;
}
