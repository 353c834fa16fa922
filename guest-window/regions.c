// SPDX-License-Identifier: GPL-2.0
/* The life of a region. It holds its file, and so outlasts the agent and the daemon. */
#include "window.h"

#include <linux/delay.h>
#include <linux/falloc.h>
#include <linux/file.h>
#include <linux/shmem_fs.h>

static void vw_tend(struct work_struct *work);

/* Guards the list and each region's state. It is not held during a move. */
static DEFINE_MUTEX(vw_mutex);
/* No event tells of a file's last close. This looks for that, but wakes no idle CPU to do so. */
static DECLARE_DEFERRABLE_WORK(vw_tender, vw_tend);

/* The region has two references, and the agent's mapping a third. Ashmem has one to its backing. */
static bool vw_is_unused(struct vw_region *region)
{
	bool is_closed = region->file == region->backing || file_count(region->file) == 1;

	smp_rmb(); /* A program can turn each kind of reference only into a later kind. */
	is_closed &= file_count(region->backing) <= 3;
	smp_rmb(); /* Likewise. */
	return is_closed && d_count(region->backing->f_path.dentry) == 1 &&
	       region->info.state == VW_LIVE;
}

/* A page that is held, as by a pipe, keeps the region until a later attempt. */
static bool vw_try_to_leave(struct vw_region *region)
{
	struct inode *inode = file_inode(region->backing);
	bool has_left = false;

	mutex_unlock(&vw_mutex);
	if (inode_trylock(inode)) {
		has_left = !vw_move_out(region);
		inode_unlock(inode);
	}
	mutex_lock(&vw_mutex);
	return has_left;
}

/* Only this removes regions, and new ones go to the front. So its place in the list stays valid. */
static void vw_tend(struct work_struct *work)
{
	struct vw_region *region, *next;

	mutex_lock(&vw_mutex);
	/* The probes stay for one more pass, since arming them is slow. */
	if (list_empty(&vw_regions))
		vw_arm(false);
	else
		queue_delayed_work(system_freezable_wq, &vw_tender, HZ);
	list_for_each_entry_safe(region, next, &vw_regions, link) {
		if (vw_is_unused(region))
			vw_tell_agent(VW_NEWS_OF_REGIONS);
		if (region->info.state != VW_LEAVING || !vw_try_to_leave(region))
			continue;
		spin_lock(&vw_lock);
		list_del(&region->link);
		spin_unlock(&vw_lock);
		fput(region->file);
		fput(region->backing);
		kvfree(region);
		vw_tell_agent(VW_NEWS_OF_REGIONS);
	}
	mutex_unlock(&vw_mutex);
}

static int vw_add(struct vw_region *new)
{
	struct vw_region *region;
	int err = 0;

	mutex_lock(&vw_mutex);
	list_for_each_entry(region, &vw_regions, link)
		if (region->info.identity == new->info.identity ||
		    (region->pfn < new->pfn + new->pages && new->pfn < region->pfn + region->pages))
			err = -EEXIST;
	err = err ?: vw_arm(true);
	if (!err) {
		spin_lock(&vw_lock);
		list_add(&new->link, &vw_regions);
		spin_unlock(&vw_lock);
	}
	mutex_unlock(&vw_mutex);
	return err;
}

/* A program's write() can hold the inode's lock for as long as it likes. */
static int vw_enter(struct vw_region *region)
{
	struct inode *inode = file_inode(region->backing);
	int err, attempts = 0;

	while (!inode_trylock(inode)) {
		if (++attempts == 200)
			return -EBUSY;
		usleep_range(500, 2000);
	}
	err = i_size_read(inode) == region->info.size ? vw_move_in(region) : -ESTALE;
	if (err)
		vw_move_out(region);
	/* For good, since a program that has seen a seal may rely on it. */
	if (region->moved)
		SHMEM_I(inode)->seals |= F_SEAL_SHRINK | F_SEAL_GROW;
	inode_unlock(inode);
	return err;
}

/* After a failure, the region is leaving or there is none. */
int vw_share(struct vw_info *info, struct file *file, struct file *backing, unsigned long pfn,
	     struct vw_wakes *wakes)
{
	unsigned long pages = DIV_ROUND_UP(info->size, PAGE_SIZE);
	struct vw_region *region = kvzalloc(struct_size(region, parked, pages), GFP_KERNEL);
	int err;

	if (!region)
		return -ENOMEM;
	vw_identify(info, backing);
	if (info->state == VW_LEAVING)
		flush_delayed_work(&vw_tender);
	info->state = VW_MOVING;
	*region = (struct vw_region){ .info = *info, .file = file, .backing = backing,
				      .wakes = wakes, .pfn = pfn, .pages = pages };
	err = vw_add(region);
	if (err) {
		kvfree(region);
		return err;
	}
	get_file(file);
	get_file(backing);
	err = vw_enter(region);
	mutex_lock(&vw_mutex);
	region->info.state = err ? VW_LEAVING : VW_LIVE;
	queue_delayed_work(system_freezable_wq, &vw_tender, HZ);
	mutex_unlock(&vw_mutex);
	return err;
}

/* All of the kernel's own shmem is one file system, whose inode numbers do not repeat. */
void vw_identify(struct vw_info *info, struct file *backing)
{
	struct vw_region *region;

	info->identity = file_inode(backing)->i_ino;
	info->state = VW_ABSENT;
	mutex_lock(&vw_mutex);
	list_for_each_entry(region, &vw_regions, link)
		if (region->info.identity == info->identity)
			info->state = region->info.state;
	mutex_unlock(&vw_mutex);
}

/* Returns a reference to a region's file, or NULL. It can also have the region leave. */
struct file *vw_find_file(const struct vw_info *info, bool leaves)
{
	struct vw_region *region;
	struct file *file = NULL;

	mutex_lock(&vw_mutex);
	list_for_each_entry(region, &vw_regions, link) {
		if (file || region->info.window != info->window ||
		    region->info.offset != info->offset || region->info.state == VW_MOVING)
			continue;
		file = get_file(region->file);
		if (leaves) {
			region->info.state = VW_LEAVING;
			mod_delayed_work(system_freezable_wq, &vw_tender, 0);
		}
	}
	mutex_unlock(&vw_mutex);
	return file;
}

ssize_t vw_list(char __user *to, size_t size)
{
	struct vw_region *region;
	ssize_t done = 0;

	mutex_lock(&vw_mutex);
	list_for_each_entry(region, &vw_regions, link) {
		struct vw_info info = region->info;

		if (done < 0 || size - done < sizeof(info))
			break;
		info.state = vw_is_unused(region) ? VW_UNUSED : info.state;
		done = copy_to_user(to + done, &info, sizeof(info)) ? -EFAULT : done + sizeof(info);
	}
	mutex_unlock(&vw_mutex);
	return done;
}

/* Only a program can wake a futex, so the agent finishes the test of the probes. */
int vw_await_proof(bool awaits)
{
	int err;

	mutex_lock(&vw_mutex);
	err = vw_arm(awaits || !list_empty(&vw_regions));
	mutex_unlock(&vw_mutex);
	return err;
}

/* Takes a file through all that can happen to it, with an ordinary page for its window. */
int vw_test(void)
{
	struct file *file = shmem_file_setup(KBUILD_MODNAME, PAGE_SIZE, EMPTY_VMA_FLAGS);
	struct page *own, *spare = alloc_page(GFP_KERNEL | __GFP_ZERO);
	struct vw_info info = { .size = PAGE_SIZE, .copies = true };
	int hole = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
	static unsigned long wakes[PAGE_SIZE / 128];
	bool works;

	own = IS_ERR(file) ? ERR_CAST(file) : shmem_read_mapping_page(file->f_mapping, 0);
	if (IS_ERR(own) || !spare)
		return -ENOMEM;
	memset(page_address(own), 1, PAGE_SIZE);
	set_page_dirty(own);
	works = vw_share(&info, file, file, page_to_pfn(spare), (void *)wakes) == -EBUSY;
	put_page(own);
	works = works && !vw_share(&info, file, file, page_to_pfn(spare), (void *)wakes) &&
		!memchr_inv(page_address(spare), 1, PAGE_SIZE) &&
		!file->f_op->fallocate(file, hole, 0, PAGE_SIZE) &&
		!memchr_inv(page_address(spare), 0, PAGE_SIZE) && page_ref_count(spare) == 2 &&
		vw_find_file(&info, true);
	flush_delayed_work(&vw_tender);
	cancel_delayed_work_sync(&vw_tender);
	vw_arm(false);
	/* After a failure, nothing is known of the file or the page. */
	if (!works || !list_empty(&vw_regions) || page_ref_count(spare) != 1)
		return -EOPNOTSUPP;
	fput(file); /* That of vw_find_file(). */
	fput(file);
	put_page(spare);
	return 0;
}
