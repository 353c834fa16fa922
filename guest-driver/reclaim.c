// SPDX-License-Identifier: GPL-2.0
/* Takes the mappings' pages back under memory pressure. */
#include "proc.h"

static struct shrinker *vb_shrinker;

static void vb_reclaim(struct work_struct *work)
{
	struct vb_proc *proc;
	unsigned long id;

	for (id = 0; (proc = vb_proc_next(&id)); id++) {
		if (READ_ONCE(proc->resident))
			vb_mapping_reclaim(proc);
		vb_proc_put(proc);
		cond_resched();
	}
}

static DECLARE_DELAYED_WORK(vb_reclaim_work, vb_reclaim);

static unsigned long vb_count_pages(struct shrinker *shrinker, struct shrink_control *control)
{
	return atomic_long_read(&vb_total_pages);
}

/*
 * Only the host knows which pages are free, and reclaim must not wait for the host. The delay keeps
 * lasting pressure from becoming a flood of requests.
 */
static unsigned long vb_scan_pages(struct shrinker *shrinker, struct shrink_control *control)
{
	schedule_delayed_work(&vb_reclaim_work, HZ / 10);
	return SHRINK_STOP;
}

int vb_reclaim_init(void)
{
	vb_shrinker = shrinker_alloc(0, KBUILD_MODNAME);
	if (!vb_shrinker)
		return -ENOMEM;
	vb_shrinker->count_objects = vb_count_pages;
	vb_shrinker->scan_objects = vb_scan_pages;
	shrinker_register(vb_shrinker);
	return 0;
}

void vb_reclaim_exit(void)
{
	shrinker_free(vb_shrinker);
	cancel_delayed_work_sync(&vb_reclaim_work);
}
