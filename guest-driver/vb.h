/* SPDX-License-Identifier: GPL-2.0 */
/* What the driver's files share. Binder itself is on the host. */
#ifndef _VB_H
#define _VB_H

#include <linux/completion.h>
#include <linux/kref.h>
#include <linux/miscdevice.h>
#include <linux/sizes.h>
#include <linux/slab.h>
#include <linux/uaccess.h>
#include <linux/virtio.h>
#include <linux/xarray.h>
#include <uapi/linux/android/binder.h>

#include "compat.h"
#include "virtio_binder.h"

#define VB_MAX_MAPPING SZ_4M
#define VB_SMALL_REQUEST SZ_2K
/* Minors below this are the host's devices. Each of the rest is a private device's instance. */
#define VB_SHARED_MINORS 256
#define VB_MINORS 65536

/* One open device. */
struct vb_proc {
	struct kref ref;
	u32 id;
	struct task_struct *task;
	const struct cred *cred;
	/* The process in this VM that each handle led to when it was last called. */
	struct xarray peers;
	/* For poll, and for a freeze that waits until drained is set. */
	wait_queue_head_t wait;
	bool drained;
	/* The last wait for a call or a reply was short enough to poll for. */
	bool brisk;
	/* Buffers may have been freed since the last reclaim. */
	bool active;
	/* Guards the pages, and keeps them in step with the host's list. Nests in mmap_lock. */
	struct mutex pages_lock;
	struct page **pages;
	unsigned long page_count;
	struct address_space mapping;
};

/* A request and its answer. */
struct vb_call {
	/* The transport's lock guards these three. */
	struct hlist_node unanswered;
	struct list_head link;
	bool abandoned;
	struct completion done;
	/* A process and pages to put, and pages to unpin, once the host has finished with them. */
	struct vb_proc *closes;
	struct list_head pages;
	struct page **pinned;
	size_t pinned_count;
	struct virtio_binder_request *request;
	size_t size, capacity;
	int error;
	size_t answer_size;
	u8 answer[VIRTIO_BINDER_EVENT_SIZE] __aligned(8);
	u8 small[VB_SMALL_REQUEST] __aligned(8);
};

/* The files of one transaction, on their way to a process in this VM or to its agent. */
struct vb_files {
	struct llist_node released;
	u32 count;
	struct file *file[];
};

/* transport.c */
bool vb_has_feature(u32 feature);
int vb_transport_init(void);
void vb_transport_exit(void);
int vb_transport_start(struct virtio_device *vdev, struct vb_call *first);
void vb_transport_stop(struct virtio_device *vdev, bool for_good);
struct vb_call *vb_call_new(u32 op, const struct vb_proc *proc);
void vb_call_reset(struct vb_call *call, u32 op, const struct vb_proc *proc);
void *vb_call_put(struct vb_call *call, size_t size);
void vb_call_free(struct vb_call *call);
int vb_call_run(struct vb_call *call, bool *brisk);
int vb_call_run_briefly(struct vb_call *call);
void vb_call_post(struct vb_call *call);
void vb_notify(u32 op, const struct vb_proc *proc, const void *body, size_t size);

/* device.c */
extern int vb_major;
extern struct work_struct vb_rejoin_work;
const char *vb_device_name(unsigned int minor);

/* agent.c */
extern struct miscdevice vb_agent_device;
void vb_agent_filled(u32 position);
void vb_agent_lost(void);
struct vb_files *vb_agent_await(u32 token);

/* carrier.c */
int vb_carrier_init(struct virtio_driver *driver);
void vb_carrier_exit(void);

/* binderfs.c */
extern struct file_system_type vb_fs_type;

/* proc.c */
extern const struct file_operations vb_fops;
struct vb_proc *vb_proc_next(unsigned long *id, unsigned long last);
struct vb_proc *vb_proc_get(u32 id);
void vb_proc_put(struct vb_proc *proc);
void vb_proc_wake(u32 id, bool drained);
void vb_proc_wake_all(void);
int vb_ask(u32 op, const struct vb_proc *proc, u32 argument);

/* The body runs with a reference to proc, and must not leave the loop without putting it. */
#define vb_for_each_proc(id, proc) \
	for (id = 0; (proc = vb_proc_next(&id, ULONG_MAX)); vb_proc_put(proc), id++)

/* ioctl.c, write_read.c, payload.c */
long vb_ioctl(struct file *file, unsigned int cmd, unsigned long arg);
int vb_write_read(struct file *file, struct binder_write_read *bwr);
int vb_add_segment(struct vb_call *call, binder_uintptr_t address, size_t length);
int vb_add_payload(struct vb_call *call, struct virtio_binder_write_read *fixed,
		   const struct binder_transaction_data_sg *sent, const struct vb_proc *proc,
		   const struct vb_proc *peer);

/* files.c */
int vb_files_add(struct vb_files **files, struct file *file);
int vb_files_lend(struct vb_files *files, u32 *token);
int vb_files_lend_as(struct vb_files *files, u32 token);
struct vb_files *vb_files_take(u32 token);
void vb_files_put(struct vb_files *files);
void vb_files_release(u32 token);
void vb_files_release_from(u32 first);
void vb_files_flush(void);

/* memory.c */
int vb_memory_init(void);
void vb_memory_exit(void);
void vb_memory_forget(void);
bool vb_is_visible(struct page *page);
struct page *vb_alloc_visible(gfp_t gfp, unsigned int order);

/* mapping.c */
int vb_mapping_init(void);
void vb_mapping_exit(void);
int vb_mmap(struct file *file, struct vm_area_struct *vma);
void vb_mapping_free(struct vb_proc *proc);
int vb_accept(struct vb_proc *proc, const struct virtio_binder_write_read_answer *answer);

#endif
