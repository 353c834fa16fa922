/* SPDX-License-Identifier: GPL-2.0 */
/* Everything that differs between the kernels that the driver builds for. */
#ifndef _VB_COMPAT_H
#define _VB_COMPAT_H

#include <linux/fs.h>
#include <linux/mm.h>
#include <linux/security.h>
#include <linux/shrinker.h>
#include <linux/version.h>
#include <linux/virtio_config.h>

#ifndef VB_SECURITY_HOOKS
#define security_binder_set_context_mgr(manager) 0
#define security_binder_transaction(from, to) 0
#define security_binder_transfer_binder(from, to) 0
#define security_binder_transfer_file(from, to, file) 0
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 3, 0)
#define mnt_idmap user_namespace
#define vm_flags_mod(vma, set, clear) ((vma)->vm_flags = ((vma)->vm_flags | (set)) & ~(clear))
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 7, 0)
#define simple_inode_init_ts(i) ((i)->i_atime = (i)->i_mtime = (i)->i_ctime = current_time(i))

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

#endif
