/* SPDX-License-Identifier: GPL-2.0 */
/* Everything that differs between the kernels that the driver builds for. Kbuild probes them. */
#ifndef _VB_COMPAT_H
#define _VB_COMPAT_H

#include <linux/cred.h>
#include <linux/fdtable.h>
#include <linux/freezer.h>
#include <linux/fs.h>
#include <linux/mm.h>
#include <linux/namei.h>
#include <linux/sched/signal.h>
#include <linux/sched/stat.h>
#include <linux/shrinker.h>
#include <linux/version.h>
#include <linux/virtio_config.h>
#include <uapi/linux/android/binder.h>
#ifdef VB_HAS_PANIC_HEADER
#include <linux/panic_notifier.h>
#endif

static_assert(!IS_ENABLED(CONFIG_HIGHMEM), "the driver needs a kernel that maps every page");

#ifdef CONFIG_VIRTIO_BINDER_GKI
/* Some branches keep this for file systems, so the program closes an array's descriptors. */
#define close_fd(fd) ((void)(fd))
#define single_task_running() true
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 1, 0)
#define ns_capable_noaudit ns_capable
#endif
#elif !defined(VB_HAS_CLOSE_FD)
#define close_fd(fd) __close_fd(current->files, fd)
#endif

#ifdef VB_HAS_SETATTR
#define VB_CAN_SET_POLICY true
#define vb_set_attributes sched_setattr_nocheck
#else
#define VB_CAN_SET_POLICY false
#define vb_set_attributes(task, attributes) ((void)(attributes))
#endif

/* A page that is charged to a cgroup as kernel memory cannot be mapped before this. */
#define VB_GFP_MAPPED (LINUX_VERSION_CODE < KERNEL_VERSION(5, 11, 0) ? GFP_USER : \
								       GFP_USER | __GFP_ACCOUNT)

/* As in Linux's driver, a call has the euid of the opener's main thread, and later its own. */
#if LINUX_VERSION_CODE < KERNEL_VERSION(7, 1, 0)
#define vb_sender_euid(opener) task_euid(opener)
#else
#define vb_sender_euid(opener) current_euid()
#endif

/* The host serves these ioctls for any kernel. */
#ifndef VB_HAS_FREEZE
struct binder_freeze_info {
	__u32 pid, enable, timeout_ms;
};

struct binder_frozen_status_info {
	__u32 pid, sync_recv, async_recv;
};

#define BINDER_FREEZE _IOW('b', 14, struct binder_freeze_info)
#define BINDER_GET_FROZEN_INFO _IOWR('b', 15, struct binder_frozen_status_info)
#endif
#ifndef VB_HAS_SPAM_DETECTION
#define BINDER_ENABLE_ONEWAY_SPAM_DETECTION _IOW('b', 16, __u32)
#endif
#ifndef VB_HAS_EXTENDED_ERROR
#define BINDER_GET_EXTENDED_ERROR _IOWR('b', 17, __u32[3])
#endif

/* Programs get this return unasked, so they get it only where the kernel's own driver has it. */
#ifdef VB_HAS_PENDING_FROZEN
#define VB_FEATURE_PENDING_FROZEN VIRTIO_BINDER_FEATURE_PENDING_FROZEN
#else
#define VB_FEATURE_PENDING_FROZEN 0
#endif

#ifndef VB_HAS_RESET_DEVICE
#define virtio_reset_device(vdev) ((vdev)->config->reset(vdev))
#endif
#ifndef VB_HAS_VM_FLAGS_MOD
#define vm_flags_mod(vma, set, clear) ((vma)->vm_flags = ((vma)->vm_flags | (set)) & ~(clear))
#endif

/* A splice that reads as read() does. Before this function came, FUSE's own did. */
#ifdef VB_HAS_COPY_SPLICE_READ
#define vb_plain_splice(fuse) copy_splice_read
#else
#define vb_plain_splice(fuse) ((fuse)->splice_read)
#endif

/* Waits as TASK_INTERRUPTIBLE or TASK_KILLABLE, and does not keep the system from sleeping. */
static inline int vb_wait_freezable(struct completion *done, unsigned int state)
{
#ifdef TASK_FREEZABLE
	return wait_for_completion_state(done, state | TASK_FREEZABLE);
#else
	int err;

	freezer_do_not_count();
	if (state == TASK_KILLABLE)
		err = wait_for_completion_killable(done);
	else
		err = wait_for_completion_interruptible(done);
	freezer_count();
	return err;
#endif
}

#ifndef VB_HAS_SHRINKER_ALLOC
static inline struct shrinker *shrinker_alloc(unsigned int flags, const char *name)
{
	static struct shrinker only = { .seeks = DEFAULT_SEEKS };

	return &only;
}

#ifndef VB_HAS_SHRINKER_NAME
#define register_shrinker(shrinker, name) register_shrinker(shrinker)
#endif
/* This fails only for a shrinker that knows of memory cgroups. */
#define shrinker_register(shrinker) WARN_ON(register_shrinker(shrinker, KBUILD_MODNAME))
#define shrinker_free unregister_shrinker
#endif

static inline int vb_find_vqs(struct virtio_device *vdev, struct virtqueue *vqs[2],
			      vq_callback_t *events, vq_callback_t *requests)
{
#ifdef VB_HAS_VIRTQUEUE_INFO
	struct virtqueue_info info[] = { { "events", events }, { "requests", requests } };

	return virtio_find_vqs(vdev, 2, vqs, info, NULL);
#else
	static const char * const names[] = { "events", "requests" };
	vq_callback_t *callbacks[] = { events, requests };

	return virtio_find_vqs(vdev, 2, vqs, callbacks, names, NULL);
#endif
}

/* The rest is for binderfs. This is an inode operation's first parameter, and passes it on. */
#if defined(VB_HAS_RENAME_IDMAP)
#define VB_IDMAP_PARAMETER struct mnt_idmap *idmap,
#define VB_IDMAP_ARGUMENT idmap,
#elif defined(VB_HAS_RENAME_USERNS)
#define VB_IDMAP_PARAMETER struct user_namespace *idmap,
#define VB_IDMAP_ARGUMENT idmap,
#else
#define VB_IDMAP_PARAMETER
#define VB_IDMAP_ARGUMENT
#endif

#ifndef VB_HAS_SET_CTIME
#define inode_set_ctime_current(i) ((i)->i_ctime = current_time(i))
#endif
#ifndef VB_HAS_INODE_INIT_TS
#define simple_inode_init_ts(i) ((i)->i_atime = (i)->i_mtime = inode_set_ctime_current(i))
#endif

#ifdef VB_HAS_LOOKUP_NOPERM
#define vb_lookup(name, parent) lookup_noperm(&QSTR(name), parent)
#else
#define vb_lookup(name, parent) lookup_one_len(name, parent, strlen(name))
#endif

/* An entry that stays until it is unlinked or its file system is unmounted. */
#ifdef VB_HAS_MAKE_PERSISTENT
#define vb_kill_super kill_anon_super
#else
#define d_make_persistent(dentry, inode) d_instantiate(dget(dentry), inode)
#define vb_kill_super kill_litter_super
#endif

#endif
