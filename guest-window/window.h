/* SPDX-License-Identifier: GPL-2.0 */
/* A window is host memory that another VM has too. A region is a file whose pages are in one. */
#ifndef _VW_WINDOW_H
#define _VW_WINDOW_H

#define pr_fmt(format) KBUILD_MODNAME ": " format

#include "compat.h"

static_assert(PAGE_SIZE <= 16384, "regions are aligned to only 16 KiB");

#define VW_MOST_WINDOWS 32
/* A read() of 64 bits takes the news, whose lower bits are windows to ring. Others list regions. */
#define VW_NEWS_OF_REGIONS 63
/* The agent wakes a futex with this bitset, to show that the probe sees that. */
#define VW_PROOF 0x600df00d

enum vw_state { VW_ABSENT, VW_MOVING, VW_LIVE, VW_UNUSED, VW_LEAVING };

/*
 * The argument of every ioctl. Each needs @window, a number from 0, and fails with ENXIO if there
 * is no such window. @offset and @wakes count bytes from the window's start. The fields of a region
 * are also what a read() lists. @state is an enum vw_state.
 */
struct vw_info {
	u64 offset, size, wakes, identity, address;
	u32 window, state, fd, copies;
};

/*
 * Gives the window's physical @address and its @size. @state is VW_LIVE once all of it is online,
 * and VW_ABSENT before. Fails with EOPNOTSUPP unless the probe has seen a wake with VW_PROOF.
 */
#define VW_IOCTL_WINDOW _IOWR('b', 0xe0, struct vw_info)
/*
 * Gives the @identity of the memfd or ashmem that the agent has mapped at @address, and the @state
 * of its region or VW_ABSENT. Fails with ENOENT if no such mapping starts there.
 */
#define VW_IOCTL_IDENTIFY _IOWR('b', 0xe1, struct vw_info)
/*
 * Moves that memory, whose descriptor is @fd and whose length is @size, into a region at @offset.
 * With @copies the region gets the file's bytes, and otherwise the file gets the region's. This
 * VM's struct vw_wakes is at @wakes. The agent keeps just that one mapping while the region lives.
 */
#define VW_IOCTL_SHARE _IOWR('b', 0xe2, struct vw_info)
/* Returns a new descriptor for the file of the region at @offset, or fails with ENOENT. */
#define VW_IOCTL_OPEN _IOWR('b', 0xe3, struct vw_info)
/* Starts to move that region's pages back. VW_NEWS_OF_REGIONS follows once it has gone. */
#define VW_IOCTL_LEAVE _IOWR('b', 0xe4, struct vw_info)

/* In the window: a bit for each futex word to wake, and then one for each 64 of those. */
struct vw_wakes {
	atomic_t bitset;
	u32 is_pending, peers_own[2];
	unsigned long bits[];
};

struct vw_region {
	struct list_head link;
	struct vw_info info;
	/* What programs pass, and the shmem file that they map. Only for ashmem do these differ. */
	struct file *file, *backing;
	struct vw_wakes *wakes;
	/* The first pages are in the window from pfn on, and their own are parked. */
	unsigned long pfn, pages, moved;
	struct page *parked[];
};

/* memory.c */
extern struct vw_info vw_windows[VW_MOST_WINDOWS];
extern unsigned int vw_window_count;
int vw_adopt_windows(void);
bool vw_is_online(unsigned int window);

/* move.c */
int vw_move_in(struct vw_region *region);
int vw_move_out(struct vw_region *region);

/* probes.c. A change to the list takes both vw_lock and the mutex of regions.c. */
extern struct list_head vw_regions;
extern spinlock_t vw_lock;
extern struct wait_queue_head vw_wait;
extern unsigned long vw_news;
extern struct pid *vw_agent;
extern unsigned int vw_bitset_argument;
void vw_tell_agent(unsigned int news);
int vw_arm(bool armed);

/* regions.c */
int vw_share(struct vw_info *info, struct file *file, struct file *backing, unsigned long pfn,
	     struct vw_wakes *wakes);
void vw_identify(struct vw_info *info, struct file *backing);
struct file *vw_find_file(const struct vw_info *info, bool leaves);
ssize_t vw_list(char __user *to, size_t size);
int vw_await_proof(bool awaits);
int vw_test(void);

#endif
