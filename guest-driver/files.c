// SPDX-License-Identifier: GPL-2.0
/* Files never leave the guest. While a transaction is on its way, a token stands for its files. */
#include <linux/file.h>

#include "vb.h"

/* By token. Whoever erases an entry owns it. The lock nests in the transport's. */
static DEFINE_XARRAY_FLAGS(vb_lent, XA_FLAGS_ALLOC1 | XA_FLAGS_LOCK_IRQ);
static u32 vb_next_token;
static LLIST_HEAD(vb_released);

/* Takes over the reference if it succeeds. */
int vb_files_add(struct vb_files **files, struct file *file)
{
	u32 count = *files ? (*files)->count : 0;
	struct vb_files *grown;

	grown = krealloc(*files, struct_size(grown, file, roundup_pow_of_two(count + 1)),
			 GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
	if (!grown)
		return -ENOMEM;
	grown->file[count] = file;
	grown->count = count + 1;
	*files = grown;
	return 0;
}

int vb_files_lend(struct vb_files *files, u32 *token)
{
	return min(xa_alloc_cyclic_irq(&vb_lent, token, files, xa_limit_31b, &vb_next_token,
				       GFP_KERNEL), 0);
}

/* For stand-ins, whose token the host has chosen. */
int vb_files_lend_as(struct vb_files *files, u32 token)
{
	if (token < VIRTIO_BINDER_FIRST_AGENT_TOKEN)
		return -EINVAL;
	return xa_insert_irq(&vb_lent, token, files, GFP_KERNEL);
}

struct vb_files *vb_files_take(u32 token)
{
	struct vb_files *files;
	unsigned long flags;

	xa_lock_irqsave(&vb_lent, flags);
	files = __xa_erase(&vb_lent, token);
	xa_unlock_irqrestore(&vb_lent, flags);
	return files;
}

void vb_files_put(struct vb_files *files)
{
	while (files && files->count)
		fput(files->file[--files->count]);
	kfree(files);
}

static void vb_put_released(struct work_struct *work)
{
	struct vb_files *files, *next;

	llist_for_each_entry_safe(files, next, llist_del_all(&vb_released), released)
		vb_files_put(files);
}

static DECLARE_WORK(vb_release_work, vb_put_released);

/* The thread that saw the event may stay blocked for long, and so must not be the one to fput. */
void vb_files_release(u32 token)
{
	struct vb_files *files = vb_files_take(token);

	if (files) {
		llist_add(&files->released, &vb_released);
		schedule_work(&vb_release_work);
	}
}

void vb_files_flush(void)
{
	flush_work(&vb_release_work);
}

void vb_files_release_from(u32 first)
{
	struct vb_files *files;
	unsigned long token;

	xa_for_each_start(&vb_lent, token, files, first)
		vb_files_release(token);
	vb_files_flush();
}
