// SPDX-License-Identifier: GPL-2.0
/*
 * The requests that wait for room on the ring. The system's are in one queue. Each app has a queue
 * of its own, and the apps take turns. The transport's lock guards all the lists here.
 */
#include "vb.h"

/* The host gives this before it answers HELLO. */
u32 vb_first_app_uid;

/* By uid. The lock nests in the transport's. */
static DEFINE_XARRAY_FLAGS(vb_apps, XA_FLAGS_LOCK_IRQ | XA_FLAGS_ACCOUNT);
/* Guards the adding and removing of apps. */
static DEFINE_MUTEX(vb_apps_lock);
static LIST_HEAD(vb_system_queue);
static LIST_HEAD(vb_turns);
static LIST_HEAD(vb_resting);

/* Returns NULL for a uid of the system's. */
struct vb_app *vb_app_get(u32 uid)
{
	struct vb_app *app, *fresh;
	int err;

	if (uid < READ_ONCE(vb_first_app_uid))
		return NULL;
	fresh = kzalloc(sizeof(*fresh), GFP_KERNEL_ACCOUNT);
	if (!fresh)
		return ERR_PTR(-ENOMEM);
	kref_init(&fresh->ref);
	fresh->uid = uid;
	INIT_LIST_HEAD(&fresh->queue);
	INIT_LIST_HEAD(&fresh->turn);

	mutex_lock(&vb_apps_lock);
	app = xa_load(&vb_apps, uid);
	if (app) {
		kref_get(&app->ref);
	} else {
		err = xa_insert_irq(&vb_apps, uid, fresh, GFP_KERNEL);
		app = err ? ERR_PTR(err) : fresh;
	}
	mutex_unlock(&vb_apps_lock);
	if (app != fresh)
		kfree(fresh);
	return app;
}

static void vb_app_free(struct kref *ref)
{
	struct vb_app *app = container_of(ref, struct vb_app, ref);

	xa_erase_irq(&vb_apps, app->uid);
	kfree(app);
}

void vb_app_put(struct vb_app *app)
{
	if (IS_ERR_OR_NULL(app))
		return;
	mutex_lock(&vb_apps_lock);
	kref_put(&app->ref, vb_app_free);
	mutex_unlock(&vb_apps_lock);
}

/* Its requests have been costly. If it did not rest, the host would slow the whole guest down. */
void vb_app_rest(u32 uid, u32 microseconds)
{
	struct vb_app *app;

	xa_lock(&vb_apps);
	app = xa_load(&vb_apps, uid);
	if (app)
		WRITE_ONCE(app->rests_until, get_jiffies_64() + usecs_to_jiffies(microseconds));
	xa_unlock(&vb_apps);
}

void vb_queue_add(struct vb_message *message, struct vb_app *app, bool first)
{
	struct list_head *queue = app ? &app->queue : &vb_system_queue;

	if (app && list_empty(queue))
		list_add_tail(&app->turn, &vb_turns);
	message->app = app;
	list_add(&message->link, first ? queue : queue->prev);
}

/* Its app, if it has one, goes behind the others. */
void vb_queue_remove(struct vb_message *message)
{
	struct vb_app *app = message->app;

	list_del_init(&message->link);
	message->app = NULL;
	if (app && list_empty(&app->queue))
		list_del_init(&app->turn);
	else if (app)
		list_move_tail(&app->turn, &vb_turns);
}

/* The message whose turn it is, among those that there is room for. It stays in its queue. */
struct vb_message *vb_queue_next(bool of_system, bool of_apps)
{
	struct vb_app *app;

	if (of_system && !list_empty(&vb_system_queue))
		return list_first_entry(&vb_system_queue, struct vb_message, link);
	while (of_apps && !list_empty(&vb_turns)) {
		app = list_first_entry(&vb_turns, struct vb_app, turn);
		if (!vb_app_rests(app))
			return list_first_entry(&app->queue, struct vb_message, link);
		list_move_tail(&app->turn, &vb_resting);
	}
	return NULL;
}

bool vb_queue_has_resting(void)
{
	return !list_empty(&vb_resting);
}

/* Those that have to rest for longer go back when their turn comes. */
void vb_queue_wake_resting(void)
{
	list_splice_tail_init(&vb_resting, &vb_turns);
}

/* Moves everything to the system's queue, so that no later message overtakes any of it. */
void vb_queue_merge(void)
{
	struct vb_message *message;
	struct vb_app *app, *next;

	vb_queue_wake_resting();
	list_for_each_entry_safe(app, next, &vb_turns, turn) {
		list_for_each_entry(message, &app->queue, link)
			message->app = NULL;
		list_splice_tail_init(&app->queue, &vb_system_queue);
		list_del_init(&app->turn);
	}
}
