// SPDX-License-Identifier: GPL-2.0
/*
 * Which of the guest's memory the host can see. A VMM may keep some from it, such as a pmem device.
 * Worse, it may pass the file behind a private mapping, which reads as something else. Neither side
 * is told. So the host gets an address only in a region where it has read back a random number.
 */
#include <linux/memory.h>
#include <linux/random.h>

#include "call.h"

#define VB_MAX_REGIONS 64

struct vb_region {
	u64 first, last;
	bool visible;
};

/* Guards what has been learned. When the table is full, it starts again. */
static DEFINE_SEQLOCK(vb_regions_lock);
static struct vb_region vb_regions[VB_MAX_REGIONS];
static unsigned int vb_region_count;

/* Returns 1 if the host sees all of a block of pages, 0 if not, and -ENOENT if that is unknown. */
static int vb_look_up(struct page *page, unsigned int order)
{
	u64 first = page_to_phys(page), last = first + (PAGE_SIZE << order) - 1;
	unsigned int sequence, i;
	int result;

	do {
		sequence = read_seqbegin(&vb_regions_lock);
		result = -ENOENT;
		for (i = 0; result < 0 && i < READ_ONCE(vb_region_count); i++)
			if (vb_regions[i].first <= first && first <= vb_regions[i].last)
				result = vb_regions[i].visible && last <= vb_regions[i].last;
	} while (read_seqretry(&vb_regions_lock, sequence));
	return result;
}

/* Learns about the region that holds a new page of ours, unless that is known. */
static int vb_probe_page(struct page *page)
{
	struct virtio_binder_probe probe = { cpu_to_le64(page_to_phys(page)) };
	struct virtio_binder_probe_answer *answer;
	__le64 *word = page_address(page);
	struct vb_call *call;
	int err;

	if (vb_look_up(page, 0) >= 0)
		return 0;
	probe.value = cpu_to_le64(get_random_u64());
	call = vb_call_new(VIRTIO_BINDER_OP_PROBE, NULL, &probe, sizeof(probe));
	if (!call)
		return -ENOMEM;
	get_page(page);
	list_add(&page->lru, &call->pages);
	*word = probe.value;
	err = vb_call_run(call);
	if (!err) {
		*word = 0;
		answer = (void *)call->answer;
		write_seqlock(&vb_regions_lock);
		if (vb_region_count == VB_MAX_REGIONS)
			WRITE_ONCE(vb_region_count, 0);
		vb_regions[vb_region_count] = (struct vb_region) {
			le64_to_cpu(answer->first), le64_to_cpu(answer->last), !!answer->visible
		};
		WRITE_ONCE(vb_region_count, vb_region_count + 1);
		write_sequnlock(&vb_regions_lock);
	}
	vb_call_free(call);
	return err;
}

/*
 * Whether the host sees a program's page. That is not ours to write, so its region is probed
 * through a new page from the same zone. If that one lies elsewhere, the answer is no for now.
 */
bool vb_is_visible(struct page *page)
{
	gfp_t gfp = __GFP_THISNODE | __GFP_NOWARN | __GFP_NORETRY;
	struct page *near;
	int known;

	if (is_zone_device_page(page))
		return false;
	known = vb_look_up(page, 0);
	if (known >= 0)
		return known;
	if (page_zonenum(page) == ZONE_MOVABLE)
		gfp |= GFP_HIGHUSER_MOVABLE;
	else
		gfp |= page_zonenum(page) < ZONE_NORMAL ? GFP_KERNEL | GFP_DMA32 : GFP_HIGHUSER;
	near = alloc_pages_node(page_to_nid(page), gfp, 0);
	if (!near)
		return false;
	vb_probe_page(near);
	put_page(near);
	return vb_look_up(page, 0) > 0;
}

/* Frees new pages and returns NULL, unless the host sees them. */
static struct page *vb_keep_if_visible(struct page *page, unsigned int order)
{
	int seen;

	if (!page)
		return NULL;
	/* What a probe has learned may be forgotten again at once. */
	do {
		seen = vb_probe_page(page) ? 0 : vb_look_up(page, order);
	} while (seen < 0);
	if (!seen)
		put_page(page);
	return seen ? page : NULL;
}

/* Returns pages that the host sees, or NULL. Free them with put_page(). */
struct page *vb_alloc_visible(gfp_t gfp, unsigned int order)
{
	struct page *page = alloc_pages(gfp | __GFP_COMP, order);
	int node;

	if (!page || vb_keep_if_visible(page, order))
		return page;
	/* What is not shared is a whole NUMA node, or was added later and lies above 4 GiB. */
	gfp |= __GFP_COMP | __GFP_THISNODE | __GFP_NOWARN;
	for_each_node_state(node, N_MEMORY) {
		if (fatal_signal_pending(current))
			break;
		page = vb_keep_if_visible(alloc_pages_node(node, gfp, order), order) ?:
		       vb_keep_if_visible(alloc_pages_node(node, gfp | GFP_DMA32, order), order);
		if (page)
			return page;
	}
	return NULL;
}

/* Like vb_call_put(), for any size. The request may move. If this fails, the call has the error. */
void *vb_call_extend(struct vb_call *call, size_t size)
{
	struct vb_message *message = &call->message;
	size_t total = message->size + size;
	struct page *larger;

	if (total > READ_ONCE(vb_max_request)) {
		pr_warn_ratelimited(KBUILD_MODNAME ": a request of %s (pid %d) is larger than the host's budget for request_bytes\n",
				    current->comm, current->tgid);
		call->error = -EMSGSIZE;
		return NULL;
	}
	if (total > call->capacity) {
		larger = vb_alloc_visible(GFP_KERNEL_ACCOUNT | __GFP_NOWARN, get_order(total));
		if (!larger) {
			call->error = -ENOMEM;
			return NULL;
		}
		memcpy(page_address(larger), message->request, message->size);
		if (call->capacity > sizeof(call->small))
			put_page(virt_to_page(message->request));
		message->request = page_address(larger);
		call->capacity = PAGE_SIZE << get_order(total);
	}
	return vb_call_put(call, size);
}

void vb_memory_forget(void)
{
	write_seqlock(&vb_regions_lock);
	WRITE_ONCE(vb_region_count, 0);
	write_sequnlock(&vb_regions_lock);
}

/* Other memory may come to stand at the same address. */
static int vb_memory_changed(struct notifier_block *block, unsigned long action, void *range)
{
	vb_memory_forget();
	return NOTIFY_OK;
}

struct notifier_block vb_memory_watcher = { .notifier_call = vb_memory_changed };
