// SPDX-License-Identifier: GPL-2.0
/*
 * What programs do to a region that its pages do not carry: futex wakes, and punching holes. Linux
 * has a hook for neither, so kprobes see them. Those are armed only while there is a region.
 * None is on the path of a wait. Android's 6.12 inlines do_futex(), but not what that calls.
 *
 * No wake is dropped, but wakes merge. So the other VM wakes all of a word's waiters whatever the
 * count was, and with every bit that this VM has used on that memory. Futexes allow such wakes.
 */
#include "window.h"

#include <asm/sync_bitops.h>
#include <asm/syscall.h>
#include <linux/futex.h>
#include <linux/kprobes.h>
#include <linux/shmem_fs.h>

#define vw_argument(index) regs_get_kernel_argument(regs, index)
/* A probe cannot sleep, and so looks at only this many mappings of a file. */
#define VW_MOST_MAPPINGS 64

/* Where a futex word is. Of two words, the later of these counts. */
enum vw_place { VW_ELSEWHERE, VW_UNSURE, VW_IN_REGION };

/* A thread's call of futex(). An operation on only one word has that twice. */
struct vw_call {
	unsigned long thread, words[2];
};

/* The last call that vw_look() has found to be no region's, until its thread has repeated it. */
static struct vw_call vw_harmless;

LIST_HEAD(vw_regions);
/* Guards the list against the probes, and vw_harmless. */
DEFINE_SPINLOCK(vw_lock);
DECLARE_WAIT_QUEUE_HEAD(vw_wait);
unsigned long vw_news;
struct pid *vw_agent;
unsigned int vw_bitset_argument;

void vw_tell_agent(unsigned int news)
{
	if (!test_and_set_bit(news, &vw_news))
		wake_up_interruptible(&vw_wait);
}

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
	if (!xchg(&region->wakes->is_pending, 1))
		vw_tell_agent(region->info.window);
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
static enum vw_place vw_search(struct vw_region *region, unsigned long at, u32 bitset)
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
	return found ? VW_IN_REGION : is_sure ? VW_ELSEWHERE : VW_UNSURE;
}

/* Has the other VM wake the word's waiters. This is sure if the caller has locked its mappings. */
static enum vw_place vw_post_word(unsigned long address, u32 bitset, bool is_locked)
{
	unsigned long at = untagged_addr(address);
	struct vm_area_struct *vma = is_locked ? find_vma(current->mm, at) : NULL;
	enum vw_place place = VW_ELSEWHERE;
	struct vw_region *region;

	if (is_locked && !(vma && vma->vm_file))
		return VW_ELSEWHERE;
	spin_lock(&vw_lock);
	list_for_each_entry(region, &vw_regions, link) {
		if (!is_locked)
			place = max(place, vw_search(region, at, bitset));
		else if (vw_post_in(region, vma, at, bitset))
			place = VW_IN_REGION;
		if (place == VW_IN_REGION)
			break;
	}
	spin_unlock(&vw_lock);
	return place;
}

static enum vw_place vw_wake(unsigned long address, u32 bitset)
{
	bool is_locked = mmap_read_trylock(current->mm);
	enum vw_place place = vw_post_word(address, bitset, is_locked);

	if (is_locked)
		mmap_read_unlock(current->mm);
	return place;
}

/* The agent's own wakes have come from the other VM. */
static bool vw_concerns_us(struct pt_regs *regs)
{
	return (vw_argument(1) & VW_FLAGS_SHARED) && current->mm &&
	       task_tgid(current) != READ_ONCE(vw_agent);
}

/* Kernels differ in which argument is the bitset, and the agent's first wake shows that. */
static int vw_on_wake(struct kprobe *probe, struct pt_regs *regs)
{
	unsigned int i;

	if (vw_bitset_argument && vw_concerns_us(regs))
		vw_wake(vw_argument(0), vw_argument(vw_bitset_argument));
	for (i = 3; !vw_bitset_argument && i < 6; i++)
		if (task_tgid(current) == READ_ONCE(vw_agent) && (u32)vw_argument(i) == VW_PROOF &&
		    (vw_argument(1) & VW_FLAGS_SHARED))
			WRITE_ONCE(vw_bitset_argument, i);
	return 0;
}

/* The other VM's waiters are woken, where a requeue would move them. */
static int vw_on_requeue(struct kprobe *probe, struct pt_regs *regs)
{
	if (vw_concerns_us(regs))
		vw_wake(vw_argument(0), FUTEX_BITSET_MATCH_ANY);
	return 0;
}

static long vw_refusal(void)
{
	pr_warn_ratelimited("a futex operation of pid %d cannot reach another VM, and fails with ENOSYS\n",
			    task_tgid_nr(current));
	return -ENOSYS;
}

static struct vw_call vw_this_call(void)
{
	unsigned long arguments[6];
	int op, second;

	syscall_get_arguments(current, current_pt_regs(), arguments);
	op = arguments[1] & FUTEX_CMD_MASK;
	second = op == FUTEX_WAKE_OP || op == FUTEX_WAIT_REQUEUE_PI ? 4 : 0;
	return (struct vw_call){ current->pid, { arguments[0], arguments[second] } };
}

/*
 * Runs in the place of an operation of which its probe is unsure, and can wait for the mappings.
 * It cannot go on with that operation, so it has the system call repeated.
 */
static long vw_look(void)
{
	struct vw_call call = vw_this_call();
	bool found;

	mmap_read_lock(current->mm);
	found = vw_post_word(call.words[0], FUTEX_BITSET_MATCH_ANY, true) == VW_IN_REGION ||
		vw_post_word(call.words[1], FUTEX_BITSET_MATCH_ANY, true) == VW_IN_REGION;
	mmap_read_unlock(current->mm);
	if (found)
		return vw_refusal();
	spin_lock(&vw_lock);
	vw_harmless = call;
	spin_unlock(&vw_lock);
	return restart_syscall();
}

/* These operations name a thread of one kernel, or change a word after its wake is posted. */
static int vw_refuse(struct pt_regs *regs)
{
	struct vw_call call = vw_this_call();
	enum vw_place place;
	bool is_harmless;

	/* No thread may sleep in the module during its test, since it may yet fail to load. */
	if (!vw_bitset_argument)
		return 0;
	spin_lock(&vw_lock);
	is_harmless = !memcmp(&vw_harmless, &call, sizeof(call));
	if (vw_harmless.thread == call.thread)
		vw_harmless.thread = 0;
	spin_unlock(&vw_lock);
	place = max(vw_wake(call.words[0], FUTEX_BITSET_MATCH_ANY),
		    vw_wake(call.words[1], FUTEX_BITSET_MATCH_ANY));
	if (place == VW_ELSEWHERE || (place == VW_UNSURE && is_harmless))
		return 0;
	instruction_pointer_set(regs, (unsigned long)(place == VW_UNSURE ? vw_look : vw_refusal));
	return 1;
}

#ifdef VW_INLINES_FUTEX_OPERATIONS
static int vw_on_futex(struct kprobe *probe, struct pt_regs *regs)
{
	int op = vw_argument(1) & ~FUTEX_CLOCK_REALTIME;

	return (op == FUTEX_WAKE_OP || op == FUTEX_WAIT_REQUEUE_PI) && vw_refuse(regs);
}
#endif

static int vw_on_local_operation(struct kprobe *probe, struct pt_regs *regs)
{
	return vw_concerns_us(regs) && vw_refuse(regs);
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
	struct inode *inode = (struct inode *)vw_argument(0);
	bool only_unfilled = (u8)vw_argument(3), found = false;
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
static void vw_after(struct kprobe *probe, struct pt_regs *regs, unsigned long flags)
{
}

#define VW_DIVERTING(name, handler) \
	{ .symbol_name = name, .pre_handler = handler, .post_handler = vw_after }

/* The caller holds the mutex of regions.c. */
int vw_arm(bool armed)
{
	static const struct kprobe wanted[] = {
		{ .symbol_name = "futex_wake", .pre_handler = vw_on_wake },
		{ .symbol_name = "futex_requeue", .pre_handler = vw_on_requeue },
		VW_DIVERTING("futex_lock_pi", vw_on_local_operation),
#ifdef VW_INLINES_FUTEX_OPERATIONS
		VW_DIVERTING("do_futex", vw_on_futex),
#else
		VW_DIVERTING("futex_wake_op", vw_on_local_operation),
		VW_DIVERTING("futex_wait_requeue_pi", vw_on_local_operation),
#endif
		VW_DIVERTING("shmem_undo_range", vw_on_hole),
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
