/* SPDX-License-Identifier: GPL-2.0 */
/* What the driver's files share. Binder itself is on the host. */
#ifndef _VB_H
#define _VB_H

#include <linux/completion.h>
#include <linux/kref.h>
#include <linux/kthread.h>
#include <linux/miscdevice.h>
#include <linux/sched/signal.h>
#include <linux/sched/stat.h>
#include <linux/sizes.h>
#include <linux/slab.h>
#include <linux/uaccess.h>
#include <linux/virtio.h>
#include <linux/xarray.h>
#include <uapi/linux/android/binder.h>

#include "compat.h"
#include "virtio_binder.h"

/* The driver needs each of these of the host. */
#define VB_FEATURES (VIRTIO_BINDER_FEATURE_PROBE | VIRTIO_BINDER_FEATURE_AGENT | \
		     VIRTIO_BINDER_FEATURE_USERS | VIRTIO_BINDER_FEATURE_CROWDED | \
		     VIRTIO_BINDER_FEATURE_PRIORITIES | VIRTIO_BINDER_FEATURE_LOGS | \
		     VIRTIO_BINDER_FEATURE_FENCES)

#define VB_MAX_MAPPING SZ_4M
#define VB_SMALL_REQUEST SZ_2K
/* Up to this size, copying is cheaper than pinning, as long as the request stays small. */
#define VB_MAX_INLINE 1536
/* Minors below this are the devices in /dev. Each of the rest is a private one in binderfs. */
#define VB_SHARED_MINORS 256
#define VB_MINORS 65536

struct vb_call;

/* A uid that is not one of the system's. Whoever has a message in its queue has a reference. */
struct vb_app {
	struct kref ref;
	u32 uid;
	struct list_head queue;
	/* In the list of those that take turns or that rest, unless the queue is empty. */
	struct list_head turn;
	u64 rests_until;
};

/* A request, from when it is submitted until the host has finished with it. */
struct vb_message {
	/* The transport's lock guards these four. Only a message that waits its turn has an app. */
	struct hlist_node unanswered;
	struct list_head link;
	struct vb_app *app;
	/* Its call, while a thread waits for that. */
	struct vb_call *waiter;
	/* Runs in a worker if the answer finds no waiter. With neither, no answer is awaited. */
	void (*release)(struct vb_message *message);
	struct virtio_binder_request *request;
	size_t size;
};

/*
 * A request that must not fail, and for which nobody waits. It is part of the object that it is
 * about, so it takes no allocation, and no program can queue more than one of it.
 */
struct vb_note {
	struct vb_message message;
	struct virtio_binder_request request;
	u8 body[sizeof(struct virtio_binder_map)];
};

/* One open device. */
struct vb_proc {
	struct kref ref;
	struct rcu_head rcu;
	u32 id;
	/* The value of vb_sessions when the host learned of it. */
	unsigned int session;
	/* How often poll has said that the host has lost it, and when it first did, in jiffies. */
	atomic_t dead_polls;
	unsigned long first_dead_poll;
	struct task_struct *task;
	const struct cred *cred;
	/* NULL if it is one of the system's. */
	struct vb_app *app;
	/* The parameter android_priorities, as it was when the device was opened. */
	bool android_priorities;
	/* The process in this VM that each handle led to when it was last called. */
	struct xarray peers;
	/* For poll, and for a freeze that waits until drained is set. */
	wait_queue_head_t wait;
	bool drained;
	/* When one of its threads last began a read that may block, by local_clock(). */
	u64 last_read;
	/* Its last call was served in this VM, and the host has more work for its next read. */
	bool calls_locally, work_waits;
	/*
	 * What its last delivery has shown, each with the receiver's tid in the upper half: who
	 * waits for that thread's reply, which buffer it can free without asking, and to which
	 * priority it returns if it replies without asking.
	 */
	atomic64_t caller, plain_buffer, quiet_reply;
	/* A call that has ended, so that a steady flow of ioctls allocates nothing. */
	struct vb_call *spare;
	struct vb_note map, unmap, flush, abort_freeze, close;
	/* Guards the pages, and keeps them in step with the host's list. Nests in mmap_lock. */
	struct mutex pages_lock;
	struct page **pages;
	unsigned long base, page_count, resident;
	struct address_space mapping;
};

/* A request whose answer a thread waits for. */
struct vb_call {
	struct vb_message message;
	/* Who makes it, if that is a process or an app. Valid only while the thread waits. */
	struct vb_proc *proc;
	struct vb_app *app;
	struct completion done;
	/* The thread holds no lock, so it can be frozen while it waits. */
	bool freezable;
	/* The thread polls, and so needs no completion. The transport's lock guards this. */
	bool polls;
	/* The thread, if it may be lent a real-time priority, and whether boost is queued. */
	struct task_struct *heir;
	bool heir_is_capable, boosts;
	struct kthread_work boost;
	/* The thread knows that the transport has finished with it. */
	bool ended;
	/* The error is the host's, and not one of the driver's own. */
	bool answered;
	int error;
	/* Pages to put, pages to unpin and a token for files, until the host has read them. */
	struct list_head pages;
	struct page **pinned;
	size_t pinned_count, pinned_room;
	u32 files;
	size_t capacity, answer_size;
	struct vb_note interrupt;
	u8 answer[VIRTIO_BINDER_EVENT_SIZE] __aligned(8);
	u8 small[VB_SMALL_REQUEST] __aligned(8);
};

/* How long a thread polls for an answer, by local_clock(). */
struct vb_poll {
	/* Until the first it keeps its CPU, and until the second it gives way to any other task. */
	u64 firm, end;
	/* It stops at this time if the host has not even taken the request. 0 stands for never. */
	u64 taken_by;
	/* It is firm only until an event comes, since that wakes the thread that it has called. */
	bool awaits_any_event;
};

/* The files of one transaction, on their way to a process in this VM or to its agent. */
struct vb_files {
	struct llist_node released;
	/* Its request has not ended yet, and the host has released it in the meantime. */
	bool sending, dropped;
	u32 count;
	size_t room;
	struct file **file;
};

/* What the host has said. */
struct vb_terms {
	/* At the start of the last session. */
	u32 max_request;
	/* Until when it has no core to spare for polling, in jiffies. */
	u64 crowded_until;
};

/* Who hears of what the transport does not deal with itself. */
struct vb_listener {
	/* Called with interrupts off. */
	void (*event)(u32 kind, u32 id);
	/* The host has lost the session. This is repeated until it succeeds. */
	int (*restarted)(void);
	void (*stall_ended)(void);
};

/* For each round of a loop whose length a program decides. Returns whether to give up. */
static inline bool vb_yield(void)
{
	cond_resched();
	return fatal_signal_pending(current);
}

static inline bool vb_cpu_is_wanted(void)
{
	return need_resched() || !single_task_running() || signal_pending(current);
}

/* selinux.c */
extern bool vb_lacks_hooks;
void vb_selinux_init(void);
int vb_judge_unchecked_call(const struct cred *caller);

/* names.c */
extern int vb_major;
const char *vb_device_name(unsigned int minor);
u32 vb_device_instance(unsigned int minor);
int vb_name_add(const char *name, bool private);
void vb_names_free(void);

/* queue.c */
extern u32 vb_first_app_uid;
struct vb_app *vb_app_get(u32 uid);
void vb_app_put(struct vb_app *app);
void vb_app_rest(u32 uid, u32 microseconds);
void vb_queue_add(struct vb_message *message, struct vb_app *app, bool first);
void vb_queue_remove(struct vb_message *message);
struct vb_message *vb_queue_next(bool of_system, bool of_apps);
void vb_queue_merge(void);
bool vb_queue_has_resting(void);
void vb_queue_wake_resting(void);

static inline bool vb_app_rests(const struct vb_app *app)
{
	return app && time_before64(get_jiffies_64(), READ_ONCE(app->rests_until));
}

/* transport.c */
extern struct vb_terms vb_terms;
int vb_transport_init(const struct vb_listener *listener);
void vb_transport_exit(void);
int vb_transport_start(struct virtio_device *vdev, struct vb_message *first);
void vb_transport_stop(struct virtio_device *vdev, bool for_good);
void vb_transport_submit(struct vb_message *message, struct vb_app *app);
bool vb_transport_poll(struct vb_call *call, struct vb_app *app, struct vb_poll *poll);
bool vb_transport_post(struct vb_message *message, struct vb_app *app);
bool vb_transport_withdraw(struct vb_message *message);
void vb_transport_kick(void);
void vb_transport_abandon(void);
void vb_transport_rejoin(void);
void vb_transport_await_rejoin(void);
unsigned long vb_transport_last_heard(void);
bool vb_transport_is_stalled(void);
bool vb_transport_stall(unsigned long last_heard);

/* polling.c */
bool vb_submit_prompt(struct vb_call *call);
bool vb_submit_blocking(struct vb_call *call, bool is_call);

static inline struct vb_app *vb_app_of(const struct vb_call *call)
{
	return call->proc ? call->proc->app : call->app;
}

/* call.c */
int vb_call_init(void);
void vb_call_exit(void);
struct vb_call *vb_call_new(u32 op, struct vb_proc *proc);
void vb_call_reset(struct vb_call *call, u32 op);
void vb_call_free(struct vb_call *call);
void vb_put_pages(struct list_head *pages);
void vb_call_free_spare(struct vb_proc *proc);
int vb_call_run(struct vb_call *call);
int vb_call_post(struct vb_call *call);
int vb_call_run_blocking(struct vb_call *call, bool is_call);
int vb_call_try(struct vb_call *call);
int vb_call_await_briefly(struct vb_call *call);
int vb_ping(struct vb_proc *proc);
void vb_note_init(struct vb_note *note, u32 op, u32 process, const void *body, size_t size);
void vb_note_post(struct vb_note *note, struct vb_app *app);

/* Appends room to the request, which must stay within its first 2 KiB. */
static inline void *vb_call_put(struct vb_call *call, size_t size)
{
	call->message.size += size;
	return (void *)call->message.request + call->message.size - size;
}

/* agent.c */
extern struct miscdevice vb_agent_device;
extern struct page *vb_inbox;
void vb_agent_filled(u32 position);
void vb_agent_lost(void);
struct vb_files *vb_agent_await(u32 token);

/* watch.c */
extern u32 vb_agent_state;
int vb_watch_events(int fd);
u32 vb_fence_flags(void);
void vb_watch_end_all(void);
long vb_watch_ioctl(unsigned int cmd, unsigned long arg);

static inline bool vb_is_linked(void)
{
	return READ_ONCE(vb_agent_state) != VIRTIO_BINDER_AGENT_UNLINKED;
}

/* carrier.c */
int vb_carrier_init(struct virtio_driver *driver);
void vb_carrier_exit(void);

/* binderfs.c */
int vb_fs_init(void);
void vb_fs_exit(void);

/* logs.c */
extern const struct file_operations vb_log_fops, vb_pid_dir_fops;
extern const struct inode_operations vb_pid_dir_ops;
void vb_log_choose(struct inode *inode, u32 kind, pid_t pid);

/* nodes.c */
int vb_nodes_init(void);
void vb_nodes_exit(void);
bool vb_is_beside(void);
int vb_nodes_add(struct virtio_device *vdev, const char *names, const char *end);
void vb_nodes_remove(void);

/* open.c */
extern atomic_t vb_sessions;
extern const struct file_operations vb_fops;

/* proc.c */
struct vb_proc *vb_proc_new(struct inode *inode, const struct cred *cred);
struct vb_proc *vb_proc_next(unsigned long *id, unsigned long last);
struct vb_proc *vb_proc_find(u32 id);
void vb_proc_free(struct kref *ref);
void vb_proc_wake(u32 id, bool drained);
void vb_proc_wake_all(void);
u32 vb_payer(const struct cred *cred);

/* The id 0 stands for a peer that is not in this VM. */
static inline struct vb_proc *vb_proc_get(u32 id)
{
	return id ? vb_proc_find(id) : NULL;
}

static inline void vb_proc_put(struct vb_proc *proc)
{
	if (proc)
		kref_put(&proc->ref, vb_proc_free);
}

/* ioctl.c, write_read.c, payload.c */
long vb_ioctl(struct file *file, unsigned int cmd, unsigned long arg);
int vb_write_read(struct file *file, struct binder_write_read *bwr);
int vb_add_segment(struct vb_call *call, binder_uintptr_t address, size_t length);
int vb_add_payload(struct vb_call *call, struct virtio_binder_write_read *fixed,
		   const struct binder_transaction_data_sg *sent, const struct vb_proc *proc,
		   const struct vb_proc *peer);

/* Leaves something for this thread's next ioctl, unless another thread leaves something first. */
static inline void vb_remember(atomic64_t *memo, u32 value)
{
	atomic64_set(memo, (u64)current->pid << 32 | value);
}

/* Returns that once, and otherwise 0. */
static inline u32 vb_recall(atomic64_t *memo)
{
	u64 value = atomic64_read(memo);

	if (upper_32_bits(value) != current->pid)
		return 0;
	atomic64_set(memo, 0);
	return lower_32_bits(value);
}

/* priority.c */
void vb_priority_exit(void);
int vb_choose_priorities(struct vb_proc *proc);
u32 vb_priority_word(void);
void vb_set_policy(u32 word);
void vb_boost_prepare(struct vb_call *call);
void vb_boost_begin(struct vb_call *call);

/* After this, only the thread itself changes its priority. The call must have ended. */
static inline void vb_boost_end(struct vb_call *call)
{
	if (call->boosts)
		kthread_flush_work(&call->boost);
	call->boosts = false;
}

static inline bool vb_has_policy(u32 word)
{
	return word / VIRTIO_BINDER_PRIORITY_HAS_POLICY == 1;
}

/* The thread's priority, as the host is told of it. */
static inline __le32 vb_priority(const struct vb_proc *proc)
{
	return cpu_to_le32(proc->android_priorities ? vb_priority_word() : task_nice(current));
}

/* Gives the thread a priority from the host, or the nearest that it is allowed. */
static inline void vb_set_priority(int nice)
{
	if (vb_has_policy(nice)) {
		vb_set_policy(nice);
		return;
	}
	if (nice == task_nice(current))
		return;
	if (nice_to_rlimit(nice) > rlimit(RLIMIT_NICE) && !capable(CAP_SYS_NICE))
		nice = rlimit_to_nice(rlimit(RLIMIT_NICE));
	set_user_nice(current, nice);
}

/* quiet.c */
void vb_quiet_note(struct vb_proc *proc, const struct virtio_binder_write_read_answer *answer,
		   bool is_secret);
void vb_quiet_forget(struct vb_proc *proc);
int vb_write_quietly(struct vb_call *call, struct binder_write_read *bwr, bool can_read);

/* files.c */
void *vb_array_grow(void *array, size_t *room, size_t wanted);
int vb_files_add(struct vb_files **files, struct file *file);
int vb_files_lend(struct vb_files *files, u32 *token);
void vb_files_sent(u32 token, bool arrived);
int vb_files_lend_as(struct vb_files *files, u32 token);
struct vb_files *vb_files_take(u32 token);
void vb_files_put(struct vb_files *files);
void vb_files_release(u32 token);
void vb_files_release_from(u32 first);

/* memory.c */
int vb_memory_init(void);
void vb_memory_exit(void);
void vb_memory_forget(void);
bool vb_is_visible(struct page *page);
struct page *vb_alloc_visible(gfp_t gfp, unsigned int order);
bool vb_call_grow(struct vb_call *call, size_t total);

/* Like vb_call_put(), for any size. The request may move. If this fails, the call has the error. */
static inline void *vb_call_extend(struct vb_call *call, size_t size)
{
	size_t total = call->message.size + size;

	if (total > VB_SMALL_REQUEST && !vb_call_grow(call, total))
		return NULL;
	return vb_call_put(call, size);
}

/* reclaim.c */
int vb_reclaim_init(void);
void vb_reclaim_exit(void);

/* mapping.c */
extern atomic_long_t vb_total_pages;
void vb_mapping_reclaim(struct vb_proc *proc);
int vb_mmap(struct file *file, struct vm_area_struct *vma);
bool vb_mapping_wipe(struct vb_proc *proc, u32 offset, u32 size);
void vb_mapping_free(struct vb_proc *proc);
int vb_accept(struct vb_proc *proc, const struct virtio_binder_write_read_answer *answer);

#endif
