// SPDX-License-Identifier: GPL-2.0
/*
 * The priorities of Android's kernels. The host decides which one a thread is to have, and this
 * gives it.
 *
 * A thread that has been lent a real-time priority may not get the CPU at its own, and so could
 * never raise itself. Its answer comes in an interrupt, where no priority can be changed. So a
 * kernel thread of the highest priority does that.
 */
#include <linux/bitfield.h>
#include <linux/module.h>
#include <uapi/linux/sched/types.h>

#include "compat.h"
#include "priority.h"

static bool android_priorities;
static struct kthread_worker vb_booster;
/* Started for the first device that needs it, under the lock. */
static struct task_struct *vb_booster_task;
static DEFINE_MUTEX(vb_booster_lock);

static int vb_set_parameter(const char *text, const struct kernel_param *parameter)
{
	bool on = true;

	if (!VB_CAN_SET_POLICY && (!text || !kstrtobool(text, &on)) && on) {
		pr_err(KBUILD_MODNAME ": android_priorities needs a kernel that exports sched_setattr_nocheck\n");
		return -EOPNOTSUPP;
	}
	return param_set_bool(text, parameter);
}

static const struct kernel_param_ops vb_parameter_ops = {
	.flags = KERNEL_PARAM_OPS_FL_NOARG,
	.set = vb_set_parameter,
	.get = param_get_bool,
};
module_param_cb(android_priorities, &vb_parameter_ops, &android_priorities, 0644);
MODULE_PARM_DESC(android_priorities, "Inherit real-time priority as Android's kernels do, in devices that are opened from now on");

static int vb_start_booster(void)
{
	struct sched_attr highest = {
		.sched_policy = SCHED_FIFO,
		.sched_priority = MAX_RT_PRIO - 1,
	};
	struct task_struct *task;

	kthread_init_worker(&vb_booster);
	task = kthread_run(kthread_worker_fn, &vb_booster, "vb_booster");
	if (IS_ERR(task))
		return PTR_ERR(task);
	vb_set_attributes(task, &highest);
	vb_booster_task = task;
	return 0;
}

/* Decides which priorities a device has that is being opened. */
int vb_choose_priorities(bool *android)
{
	int err;

	*android = READ_ONCE(android_priorities);
	if (!*android)
		return 0;
	mutex_lock(&vb_booster_lock);
	err = vb_booster_task ? 0 : vb_start_booster();
	mutex_unlock(&vb_booster_lock);
	return err;
}

u32 vb_priority_word(void)
{
	return VIRTIO_BINDER_PRIORITY_HAS_POLICY |
	       FIELD_PREP(VIRTIO_BINDER_PRIORITY_POLICY, current->policy) |
	       FIELD_PREP(VIRTIO_BINDER_PRIORITY_REAL_TIME, current->rt_priority) |
	       (u8)task_nice(current);
}

static bool vb_is_real_time(u32 policy)
{
	return policy == SCHED_FIFO || policy == SCHED_RR;
}

static struct sched_attr vb_attributes(u32 word)
{
	u32 policy = FIELD_GET(VIRTIO_BINDER_PRIORITY_POLICY, word);
	u32 real_time = FIELD_GET(VIRTIO_BINDER_PRIORITY_REAL_TIME, word);

	return (struct sched_attr) {
		.sched_policy = policy,
		/* A child must not keep what its parent was lent for one call. */
		.sched_flags = SCHED_FLAG_RESET_ON_FORK,
		.sched_nice = clamp_t(int, (s8)word, MIN_NICE, MAX_NICE),
		.sched_priority = vb_is_real_time(policy) ? real_time : 0,
	};
}

static bool vb_runs_at(struct task_struct *task, const struct sched_attr *wanted)
{
	if (task->policy != wanted->sched_policy)
		return false;
	if (vb_is_real_time(wanted->sched_policy))
		return task->rt_priority == wanted->sched_priority;
	return task_nice(task) == wanted->sched_nice;
}

/* Cuts a priority to the task's resource limits. Returns false if those allow no change. */
static bool vb_limit(struct task_struct *task, struct sched_attr *wanted)
{
	unsigned long real_time = task_rlimit(task, RLIMIT_RTPRIO);
	unsigned long nice = min_t(unsigned long, task_rlimit(task, RLIMIT_NICE), NICE_WIDTH);

	if (vb_is_real_time(wanted->sched_policy)) {
		wanted->sched_priority = min_t(unsigned long, wanted->sched_priority, real_time);
		if (real_time)
			return true;
		wanted->sched_policy = SCHED_NORMAL;
		wanted->sched_nice = MIN_NICE;
	}
	wanted->sched_nice = max_t(int, wanted->sched_nice, rlimit_to_nice(nice));
	return nice;
}

static bool vb_is_capable(void)
{
	return ns_capable_noaudit(&init_user_ns, CAP_SYS_NICE);
}

static void vb_give(struct task_struct *task, u32 word, bool is_capable)
{
	struct sched_attr wanted = vb_attributes(word);

	if ((word & VIRTIO_BINDER_PRIORITY_LENT) && !is_capable && !vb_limit(task, &wanted))
		return;
	if (!vb_is_real_time(wanted.sched_policy) && task->policy == wanted.sched_policy)
		set_user_nice(task, wanted.sched_nice);
	else
		vb_set_attributes(task, &wanted);
}

void vb_set_policy(u32 word)
{
	struct sched_attr wanted = vb_attributes(word);

	if (!vb_runs_at(current, &wanted))
		vb_give(current, word, vb_is_capable());
}

/* A module cannot ask for another task's capability, but only the task itself can change that. */
void vb_boost_prepare(struct vb_boost *boost)
{
	boost->heir = current;
	boost->heir_is_capable = vb_is_capable();
}

static void vb_boost(struct kthread_work *work)
{
	struct vb_boost *boost = container_of(work, struct vb_boost, work);

	vb_give(boost->heir, boost->word, boost->heir_is_capable);
}

/* Called with interrupts off, with the answer to the heir's WRITE_READ. */
void vb_boost_begin(struct vb_boost *boost, const void *answer, size_t size)
{
	const struct virtio_binder_write_read_answer *fixed = answer;
	struct sched_attr wanted;

	if (size < sizeof(*fixed) || !(le32_to_cpu(fixed->flags) & VIRTIO_BINDER_ANSWER_NICE))
		return;
	boost->word = le32_to_cpu(fixed->nice);
	wanted = vb_attributes(boost->word);
	if (!vb_has_policy(boost->word) || !wanted.sched_priority ||
	    vb_runs_at(boost->heir, &wanted))
		return;
	kthread_init_work(&boost->work, vb_boost);
	boost->queued = true;
	kthread_queue_work(&vb_booster, &boost->work);
}

void vb_priority_exit(void)
{
	if (vb_booster_task)
		kthread_stop(vb_booster_task);
}
