// SPDX-License-Identifier: GPL-2.0
/*
 * Exchanges the pages of a shmem file for those of a window, while programs use them. A futex is
 * known by its inode and offset, so its waiters sleep on. A window's pages are on no LRU list,
 * which keeps reclaim, compaction and khugepaged away. A parked page keeps its cgroup's charge.
 * The file's own pages are parked, and not freed, so that leaving cannot fail for lack of memory.
 */
#include "window.h"

#include <linux/delay.h>
#include <linux/highmem.h>
#include <linux/shmem_fs.h>

/* How often a page is tried. A move into the window pauses between these. */
#define VW_ATTEMPTS 12

/* Lets go of the pages that this CPU has yet to put on their LRU lists. */
static long vw_drain(void *unused)
{
	struct folio_batch none = { };

	__folio_batch_release(&none);
	return 0;
}

static void vw_store(struct address_space *mapping, pgoff_t index, struct page *page)
{
	xa_lock_irq(&mapping->i_pages);
	__xa_store(&mapping->i_pages, index, page, GFP_ATOMIC);
	xa_unlock_irq(&mapping->i_pages);
}

/* Whether only the page cache and the caller have it. */
static bool vw_is_alone(struct page *page)
{
	/* Pairs with the reference that a lookup takes before it checks the cache again. */
	smp_mb();
	return page_ref_count(page) == 2;
}

/* The caller has a reference to each page. Without copying, the file gets the new one's bytes. */
static bool vw_exchange(struct address_space *mapping, pgoff_t index, struct page *old,
			struct page *new, bool copies)
{
	bool done = false;
	int cpu;

	lock_page(old);
	if (page_folio(old)->mapping != mapping)
		goto unlock;
	lock_page(new);
	get_page(new);
	page_folio(new)->mapping = mapping;
	page_folio(new)->index = index;
	folio_set_swapbacked(page_folio(new));
	folio_set_dirty(page_folio(new));
	SetPageUptodate(new);
	/* First, so that faults sleep on the new page, and a busy writer cannot hold the old. */
	vw_store(mapping, index, new);
	unmap_mapping_range(mapping, (loff_t)index << PAGE_SHIFT, PAGE_SIZE, 0);
	vw_drain(NULL);
	for_each_online_cpu(cpu)
		if (!vw_is_alone(old))
			work_on_cpu(cpu, vw_drain, NULL);
	done = vw_is_alone(old);
	/* The last writer's bytes come before the end of its reference. */
	smp_rmb();
	if (done && copies)
		copy_highpage(new, old);
	flush_dcache_page(new);
	if (!done)
		vw_store(mapping, index, old);
	/* No sooner, or a futex call that has just found the old page would fail. */
	page_folio(done ? old : new)->mapping = NULL;
	put_page(done ? old : new);
	unlock_page(new);
unlock:
	unlock_page(old);
	return done;
}

static int vw_move_next(struct vw_region *region)
{
	struct address_space *mapping = region->backing->f_mapping;
	struct page *old, *new = pfn_to_page(region->pfn + region->moved);
	gfp_t gfp = mapping_gfp_mask(mapping) | __GFP_RETRY_MAYFAIL | __GFP_NOWARN;
	int err = -EBUSY;

	old = shmem_read_mapping_page_gfp(mapping, region->moved, gfp);
	if (IS_ERR(old))
		return PTR_ERR(old);
	/* Whoever still waits for the new page may have found it at another index. */
	if (PageCompound(old))
		err = -E2BIG;
	else if (page_ref_count(new) == 1 &&
		 vw_exchange(mapping, region->moved, old, new, region->info.copies))
		err = 0;
	if (err)
		put_page(old);
	else
		region->parked[region->moved++] = old;
	return err;
}

/* Both moves need the inode's lock, which keeps holes and truncation away. */
int vw_move_in(struct vw_region *region)
{
	unsigned long deadline = jiffies + 8 * HZ;
	int err = 0, failures = 0;

	while (region->moved < region->pages && (!err || err == -EBUSY)) {
		if (failures == VW_ATTEMPTS || time_after(jiffies, deadline))
			return err ?: -ETIMEDOUT;
		if (failures)
			msleep(failures);
		err = vw_move_next(region);
		failures = err ? failures + 1 : 0;
		cond_resched();
	}
	return err;
}

int vw_move_out(struct vw_region *region)
{
	struct address_space *mapping = region->backing->f_mapping;
	int failures = 0;

	while (region->moved && failures < VW_ATTEMPTS) {
		pgoff_t index = region->moved - 1;
		struct page *old = pfn_to_page(region->pfn + index);

		/* A page can have left the file only if root has turned all kprobes off. */
		if (vw_exchange(mapping, index, old, region->parked[index], true) ||
		    !page_folio(old)->mapping) {
			put_page(region->parked[--region->moved]);
			failures = 0;
			/* An unmapping that races with munlock() leaves this to the allocator. */
			local_irq_disable();
			if (folio_test_clear_mlocked(page_folio(old)))
				__mod_zone_page_state(page_zone(old), NR_MLOCK, -1);
			local_irq_enable();
		} else {
			failures++;
		}
		cond_resched();
	}
	return region->moved ? -EBUSY : 0;
}
