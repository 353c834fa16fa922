/* SPDX-License-Identifier: GPL-2.0 */
/* Everything that differs between the kernels that the driver builds for. */
#ifndef _VB_COMPAT_H
#define _VB_COMPAT_H

#include <linux/cred.h>
#include <linux/fdtable.h>
#include <linux/freezer.h>
#include <linux/fs.h>
#include <linux/highmem.h>
#include <linux/mm.h>
#include <linux/namei.h>
#include <linux/security.h>
#include <linux/shrinker.h>
#include <linux/version.h>
#include <linux/virtio_config.h>
#include <linux/workqueue.h>
#include <uapi/linux/android/binder.h>

#if LINUX_VERSION_CODE >= KERNEL_VERSION(5, 14, 0)
#include <linux/panic_notifier.h>
#endif

#ifdef VB_SECURITY_HOOKS
#define VB_HAS_SECURITY_HOOKS true
#else
#define VB_HAS_SECURITY_HOOKS false
#define security_binder_set_context_mgr(manager) 0
#define security_binder_transaction(from, to) vb_judge_unchecked_call(from)
#define security_binder_transfer_binder(from, to) 0
#define security_binder_transfer_file(from, to, file) 0
#endif

/* Older kernels do not export this, so Kbuild looks for it. */
#ifdef VB_HAS_SETATTR
#define VB_CAN_SET_POLICY true
#define vb_set_attributes sched_setattr_nocheck
#else
#define VB_CAN_SET_POLICY false
#define vb_set_attributes(task, attributes) ((void)(attributes))
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(5, 10, 220)
#define close_fd(fd) __close_fd(current->files, fd)
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(5, 11, 0)
/* A page that is charged to a cgroup as kernel memory cannot be mapped yet. */
#define VB_ACCOUNT_MAPPED ((__force gfp_t)0)
/* Only 64-bit kernels are supported here, on which every page is mapped. */
#define kmap_local_page(page) page_address(page)
#define kunmap_local(address) ((void)(address))
#else
#define VB_ACCOUNT_MAPPED __GFP_ACCOUNT
#endif

/* The inode operations' first parameter, and the argument that passes it on. */
#if LINUX_VERSION_CODE < KERNEL_VERSION(5, 12, 0)
#define VB_IDMAP_PARAMETER
#define VB_IDMAP_ARGUMENT
#else
#define VB_IDMAP_PARAMETER struct mnt_idmap *idmap,
#define VB_IDMAP_ARGUMENT idmap,
#endif

/* The host serves these ioctls for any kernel. Android's kernels have them early. */
#if LINUX_VERSION_CODE < KERNEL_VERSION(5, 13, 0) && !defined(BINDER_FREEZE)
struct binder_freeze_info {
	__u32 pid, enable, timeout_ms;
};

struct binder_frozen_status_info {
	__u32 pid, sync_recv, async_recv;
};

#define BINDER_FREEZE _IOW('b', 14, struct binder_freeze_info)
#define BINDER_GET_FROZEN_INFO _IOWR('b', 15, struct binder_frozen_status_info)
#define BINDER_ENABLE_ONEWAY_SPAM_DETECTION _IOW('b', 16, __u32)
#endif
#if LINUX_VERSION_CODE < KERNEL_VERSION(5, 19, 0) && !defined(BINDER_GET_EXTENDED_ERROR)
#define BINDER_GET_EXTENDED_ERROR _IOWR('b', 17, __u32[3])
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(5, 13, 0)
#define memzero_page zero_user
#endif

/* Binds a driver whose table lacks the device's id. */
static inline int vb_force_attach(struct device_driver *driver, struct virtio_device *vdev)
{
#if LINUX_VERSION_CODE < KERNEL_VERSION(5, 14, 0)
	u32 id = vdev->id.device;
	int bound;

	/* There is no export for that, so the device briefly has an id that the table does have. */
	vdev->id.device = drv_to_virtio(driver)->id_table->device;
	bound = device_attach(&vdev->dev);
	vdev->id.device = id;
	return min(bound, 0);
#else
	return device_driver_attach(driver, &vdev->dev);
#endif
}

#if LINUX_VERSION_CODE < KERNEL_VERSION(5, 17, 0)
#define virtio_reset_device(vdev) ((vdev)->config->reset(vdev))
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 0, 0)
#define register_shrinker(shrinker, name) register_shrinker(shrinker)
#endif

/* Waits as TASK_INTERRUPTIBLE or TASK_KILLABLE, and does not keep the system from sleeping. */
static inline int vb_wait_freezable(struct completion *done, unsigned int state)
{
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 1, 0)
	int err;

	freezer_do_not_count();
	if (state == TASK_KILLABLE)
		err = wait_for_completion_killable(done);
	else
		err = wait_for_completion_interruptible(done);
	freezer_count();
	return err;
#else
	return wait_for_completion_state(done, state | TASK_FREEZABLE);
#endif
}

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 3, 0)
#define mnt_idmap user_namespace
#endif

#ifndef VB_HAS_VM_FLAGS_MOD
#define vm_flags_mod(vma, set, clear) ((vma)->vm_flags = ((vma)->vm_flags | (set)) & ~(clear))
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 5, 0)
#define copy_splice_read generic_file_splice_read
#endif

#ifndef VB_HAS_SET_CTIME
#define inode_set_ctime_current(i) ((i)->i_ctime = current_time(i))
#endif
#ifndef VB_HAS_INODE_INIT_TS
#define simple_inode_init_ts(i) ((i)->i_atime = (i)->i_mtime = inode_set_ctime_current(i))
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 7, 0)
static inline struct shrinker *shrinker_alloc(unsigned int flags, const char *name)
{
	static struct shrinker only = { .seeks = DEFAULT_SEEKS };

	return &only;
}

/* This fails only for a shrinker that knows of memory cgroups. */
#define shrinker_register(shrinker) WARN_ON(register_shrinker(shrinker, KBUILD_MODNAME))
#define shrinker_free unregister_shrinker
#endif

static inline int vb_find_vqs(struct virtio_device *vdev, struct virtqueue *vqs[2],
			      vq_callback_t *events, vq_callback_t *requests)
{
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 11, 0)
	static const char * const names[] = { "events", "requests" };
	vq_callback_t *callbacks[] = { events, requests };

	return virtio_find_vqs(vdev, 2, vqs, callbacks, names, NULL);
#else
	struct virtqueue_info info[] = { { "events", events }, { "requests", requests } };

	return virtio_find_vqs(vdev, 2, vqs, info, NULL);
#endif
}

/* A security context as text. */
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 14, 0)
struct vb_context {
	char *context;
	u32 len;
};

#define vb_context_get(secid, to) security_secid_to_secctx(secid, &(to)->context, &(to)->len)
#define vb_context_put(text) security_release_secctx((text)->context, (text)->len)
#else
#define vb_context lsm_context
#define vb_context_get(secid, to) min(security_secid_to_secctx(secid, to), 0)
#define vb_context_put security_release_secctx
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 16, 0)
#define vb_lookup(name, parent) lookup_one_len(name, parent, strlen(name))
#else
#define vb_lookup(name, parent) lookup_noperm(&QSTR(name), parent)
#endif

/* An entry that stays until it is unlinked or its file system is unmounted. */
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 19, 0)
#define d_make_persistent(dentry, inode) d_instantiate(dget(dentry), inode)
#define vb_kill_super kill_litter_super
#else
#define vb_kill_super kill_anon_super
#endif

/* As in Linux's driver, a call has the euid of the opener's main thread, and later its own. */
#if LINUX_VERSION_CODE < KERNEL_VERSION(7, 1, 0)
#define vb_sender_euid(opener) task_euid(opener)
#else
#define vb_sender_euid(opener) current_euid()
#endif

#endif
