/* SPDX-License-Identifier: GPL-2.0 */
/* The driver's part in passing files between VMs, which is optional. */
#ifndef _VB_AGENT_H
#define _VB_AGENT_H

#include "files.h"
#include "virtio_binder.h"

#ifdef CONFIG_VIRTIO_BINDER_AGENT
/* agent.c */
int vb_agent_init(void);
void vb_agent_exit(void);
void vb_agent_filled(u32 position);
void vb_agent_lost(void);
struct vb_files *vb_agent_await(u32 token);

/* watch.c */
bool vb_is_linked(void);
u32 vb_fence_flags(void);
void vb_watch_set_state(u32 state);
int vb_watch_events(int fd);
int vb_watch(const struct virtio_binder_agent_watch *wanted);
bool vb_is_watched(u32 fd);
int vb_list_surprises(u32 room, __le32 __user *links);
void vb_watch_end_all(void);

/* foreign.c */
u32 vb_facts(struct file *file, unsigned long references);
u64 vb_position(struct file *file);
void vb_inspect(struct file *file, unsigned long references,
		struct virtio_binder_agent_facts *found);
int vb_seek(struct file *file, struct virtio_binder_agent_seek *seek);
int vb_reset(struct file *file, bool of_peer);
int vb_is_writable(unsigned long address);
int vb_guard(struct file *file, bool shares);
#else
static inline int vb_agent_init(void) { return 0; }
static inline void vb_agent_exit(void) { }
static inline void vb_agent_filled(u32 position) { }
static inline void vb_agent_lost(void) { }
static inline struct vb_files *vb_agent_await(u32 token) { return NULL; }
static inline bool vb_is_linked(void) { return false; }
static inline u32 vb_fence_flags(void) { return 0; }
#endif

#endif
