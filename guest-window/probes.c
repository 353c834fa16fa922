// SPDX-License-Identifier: GPL-2.0
/*
 * What programs do to a region that its pages do not carry: futex wakes, and punching holes. Linux
 * has a hook for neither, so kprobes see them. Those are armed only while there is a region.
 */
#include "window.h"

#include <asm/sync_bitops.h>
#include <asm/syscall.h>
#include <linux/futex.h>
#include <linux/highmem.h>
#include <linux/kprobes.h>
#include <linux/shmem_fs.h>

#ifdef CONFIG_X86
#define vw_second_argument(regs) ((regs)->si)
#else
#define vw_second_argument(regs) ((regs)->regs[1])
#endif

/* A probe cannot sleep, and so looks at only this many mappings of a file. */
#define VW_MOST_MAPPINGS 64

LIST_HEAD(vw_regions);
/* Guards the list against the probes. */
DEFINE_SPINLOCK(vw_lock);
DECLARE_WAIT_QUEUE_HEAD(vw_wait);
unsigned long vw_news;
struct pid *vw_agent;
bool vw_is_proven;

/* The other VM reads all this in the opposite order, and may run on other CPUs than ours. */
static void vw_post(struct vw_region *region, u64 offset, u32 bitset)
{
	unsigned long *summary = region->wakes->bits + DIV_ROUND_UP(region->info.size, 4 * 64);

	if (offset >= region->info.size)
		return;
	atomic_or(bitset, &region->wakes->bitset);
	virt_mb(); /* Before the word's bit. */
	sync_set_bit(offset / 4, region->wakes->bits);
	virt_mb(); /* Before that of the summary. */
	sync_set_bit(offset / 4 / 64, summary);
	virt_mb(); /* Before the flag. */
	if (!xchg(&region->wakes->is_pending, 1) && !test_and_set_bit(region->info.window, &vw_news))
		wake_up_interruptible(&vw_wait);
}

static bool vw_post_in(struct vw_region *region, struct vm_area_struct *vma, unsigned long at,
		       u32 bitset)
{
	if (!vma || vma->vm_mm != current->mm || at < vma->vm_start || at >= vma->vm_end ||
	    !vma->vm_file || vma->vm_file->f_mapping != region->backing->f_mapping)
		return false;
	vw_post(region, ((u64)vma->vm_pgoff << PAGE_SHIFT) + at - vma->vm_start, bitset);
	return true;
}

/* Tries the file's mappings. If those are changing too, the word may be in any page. */
static bool vw_search(struct vw_region *region, unsigned long at, u32 bitset)
{
	struct address_space *mapping = region->backing->f_mapping;
	bool found = false, is_sure = down_read_trylock(&mapping->i_mmap_rwsem);
	unsigned long i;

	if (is_sure) {
		struct rb_node *node = rb_first_cached(&mapping->i_mmap);

		for (i = 0; node && !found && i < VW_MOST_MAPPINGS; i++, node = rb_next(node))
			found = vw_post_in(region, rb_entry(node, struct vm_area_struct, shared.rb),
					   at, bitset);
		up_read(&mapping->i_mmap_rwsem);
		is_sure = found || !node;
	}
	for (i = 0; !is_sure && i < region->pages; i++)
		vw_post(region, (i << PAGE_SHIFT) + offset_in_page(at), bitset);
	return found;
}

/* Has the other VM wake the word's waiters. Returns whether the word is known to be a region's. */
static bool vw_wake(unsigned long address, u32 bitset)
{
	bool found = false, is_locked = mmap_read_trylock(current->mm);
	unsigned long at = untagged_addr(address);
	struct vm_area_struct *vma = is_locked ? find_vma(current->mm, at) : NULL;
	struct vw_region *region;

	if (!is_locked || (vma && vma->vm_file)) {
		spin_lock(&vw_lock);
		list_for_each_entry(region, &vw_regions, link)
			found = found || (is_locked ? vw_post_in(region, vma, at, bitset) :
						      vw_search(region, at, bitset));
		spin_unlock(&vw_lock);
	}
	if (is_locked)
		mmap_read_unlock(current->mm);
	return found;
}

/* The agent's own wakes have come from the other VM. */
static bool vw_is_program(void)
{
	return current->mm && task_tgid(current) != READ_ONCE(vw_agent);
}

/* do_futex() has the arguments of the system call. */
static int vw_on_futex(struct kprobe *probe, struct pt_regs *regs)
{
	unsigned long first = regs_get_kernel_argument(regs, 0);
	int op = vw_second_argument(regs) & ~FUTEX_CLOCK_REALTIME;
	u32 bitset = op == FUTEX_WAKE_BITSET ? regs_get_kernel_argument(regs, 6) : U32_MAX;
	bool has_two = op == FUTEX_WAKE_OP || op == FUTEX_WAIT_REQUEUE_PI ||
		       op == FUTEX_CMP_REQUEUE_PI;

	if ((op & FUTEX_PRIVATE_FLAG) || op == FUTEX_WAIT || op == FUTEX_WAIT_BITSET)
		return 0;
	if (!vw_is_program()) {
		if (bitset == VW_PROOF)
			WRITE_ONCE(vw_is_proven, true);
	} else if (op == FUTEX_WAKE || op == FUTEX_WAKE_BITSET || op == FUTEX_REQUEUE ||
		   op == FUTEX_CMP_REQUEUE) {
		/* The other VM's waiters are woken, where a requeue would move them. */
		vw_wake(first, bitset);
	} else if (vw_wake(first, bitset) ||
		   (has_two && vw_wake(regs_get_kernel_argument(regs, 4), bitset))) {
		/* These name a thread of one kernel, or change a word after it is posted. */
		pr_warn_ratelimited("futex operation %d of pid %d cannot reach another VM, and fails with ENOSYS\n",
				    op, task_tgid_nr(current));
		vw_second_argument(regs) = S32_MAX;
	}
	return 0;
}

/* For futex2, io_uring and the death of a robust futex's owner, which do not pass do_futex(). */
static int vw_on_other_wake(struct kprobe *probe, struct pt_regs *regs)
{
	if (vw_is_program() && syscall_get_nr(current, task_pt_regs(current)) != __NR_futex)
		vw_wake(regs_get_kernel_argument(regs, 0), U32_MAX);
	return 0;
}

/* Runs in the place of shmem_undo_range(). Both VMs see the zeros, and the pages stay. */
static void vw_zero_range(struct inode *inode, u64 start, u64 last)
{
	u64 end = min_t(u64, last, PAGE_ALIGN(i_size_read(inode)) - 1) + 1;

	for (; start < end; start = round_down(start, PAGE_SIZE) + PAGE_SIZE) {
		struct page *page = shmem_read_mapping_page(inode->i_mapping, start >> PAGE_SHIFT);

		if (IS_ERR(page))
			continue;
		memset(page_address(page) + offset_in_page(start), 0,
		       min_t(u64, end - start, PAGE_SIZE - offset_in_page(start)));
		put_page(page);
		cond_resched();
	}
}

/* Every hole comes here with the inode locked, also ashmem's purge. No flag stops them all. */
static int vw_on_hole(struct kprobe *probe, struct pt_regs *regs)
{
	struct inode *inode = (struct inode *)regs_get_kernel_argument(regs, 0);
	bool only_unfilled = (u8)regs_get_kernel_argument(regs, 3), found = false;
	struct vw_region *region;

	spin_lock(&vw_lock);
	list_for_each_entry(region, &vw_regions, link)
		found |= file_inode(region->backing) == inode && region->moved && !only_unfilled;
	spin_unlock(&vw_lock);
	if (found)
		instruction_pointer_set(regs, (unsigned long)vw_zero_range);
	return found;
}

/* A probe may change the instruction pointer only if it has one of these. */
static void vw_after_hole(struct kprobe *probe, struct pt_regs *regs, unsigned long flags)
{
}

/* The caller holds the mutex of regions.c. */
int vw_arm(bool armed)
{
	static const struct kprobe wanted[] = {
		{ .symbol_name = "do_futex", .pre_handler = vw_on_futex },
		{ .symbol_name = "shmem_undo_range", .pre_handler = vw_on_hole,
		  .post_handler = vw_after_hole },
		{ .symbol_name = "futex_wake", .pre_handler = vw_on_other_wake },
		{ .symbol_name = "futex_requeue", .pre_handler = vw_on_other_wake },
	};
	static struct kprobe probes[ARRAY_SIZE(wanted)];
	static unsigned int count;
	int err = 0;

	while (armed && !err && count < ARRAY_SIZE(wanted)) {
		probes[count] = wanted[count];
		err = register_kprobe(&probes[count]);
		if (err)
			pr_err("%s() cannot be probed: %d\n", wanted[count].symbol_name, err);
		else
			count++;
	}
	while ((err || !armed) && count)
		unregister_kprobe(&probes[--count]);
	return err;
}
