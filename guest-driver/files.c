// SPDX-License-Identifier: GPL-2.0
/* The table of tokens for files. */
#include <linux/file.h>
#include <linux/mm.h>
#include <linux/slab.h>

#include "files.h"
#include "virtio_binder.h"

/*
 * By token. Whoever erases an entry owns it. The lock also guards each entry's flags, and nests in
 * the transport's.
 */
static DEFINE_XARRAY_FLAGS(vb_lent, XA_FLAGS_ALLOC1 | XA_FLAGS_LOCK_IRQ | XA_FLAGS_ACCOUNT);
static u32 vb_next_token;
static LLIST_HEAD(vb_released);

/*
 * Gives an array of pointers room for the wanted count, by doubling. Returns the array, which may
 * have moved, or NULL if it stays as it was for lack of memory.
 */
void *vb_array_grow(void *array, size_t *room, size_t wanted)
{
	void *grown;

	if (wanted <= *room)
		return array;
	wanted = roundup_pow_of_two(wanted);
	grown = kvmalloc_array(wanted, sizeof(void *), GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
	if (!grown)
		return NULL;
	if (array)
		memcpy(grown, array, *room * sizeof(void *));
	kvfree(array);
	*room = wanted;
	return grown;
}

/* Takes over the reference if it succeeds. */
int vb_files_add(struct vb_files **files, struct file *file)
{
	struct file **grown;

	if (!*files)
		*files = kzalloc(sizeof(**files), GFP_KERNEL_ACCOUNT);
	if (!*files)
		return -ENOMEM;
	grown = vb_array_grow((*files)->file, &(*files)->room, (*files)->count + 1);
	if (!grown)
		return -ENOMEM;
	grown[(*files)->count++] = file;
	(*files)->file = grown;
	return 0;
}

/* vb_files_sent() has to follow. */
int vb_files_lend(struct vb_files *files, u32 *token)
{
	files->sending = true;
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
	return xa_erase_irq(&vb_lent, token);
}

void vb_files_put(struct vb_files *files)
{
	if (!files)
		return;
	while (files->count) {
		fput(files->file[--files->count]);
		cond_resched();
	}
	kvfree(files->file);
	kfree(files);
}

/* The request has ended. If its transaction failed, the sender itself closes the files. */
void vb_files_sent(u32 token, bool arrived)
{
	struct vb_files *files;

	xa_lock_irq(&vb_lent);
	files = xa_load(&vb_lent, token);
	if (files && arrived && !files->dropped) {
		files->sending = false;
		files = NULL;
	} else {
		__xa_erase(&vb_lent, token);
	}
	xa_unlock_irq(&vb_lent);
	vb_files_put(files);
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
	struct vb_files *files;
	unsigned long flags;

	xa_lock_irqsave(&vb_lent, flags);
	files = xa_load(&vb_lent, token);
	if (files && files->sending) {
		files->dropped = true;
	} else if (files) {
		__xa_erase(&vb_lent, token);
		llist_add(&files->released, &vb_released);
		schedule_work(&vb_release_work);
	}
	xa_unlock_irqrestore(&vb_lent, flags);
}

void vb_files_release_from(u32 first)
{
	struct vb_files *files;
	unsigned long token;

	xa_for_each_start(&vb_lent, token, files, first) {
		vb_files_release(token);
		cond_resched();
	}
	flush_work(&vb_release_work);
}
