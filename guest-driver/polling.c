// SPDX-License-Identifier: GPL-2.0
/*
 * What a thread does between submitting a call and going to sleep.
 *
 * It polls if the answer is about to come. If that takes longer, the host may have put the thread
 * that we wait for on our own core. So then it halts: that gives the core back, as sleeping would,
 * but spares the way into the idle task and out again.
 */
#include <linux/module.h>
#include <linux/sched/clock.h>
#include <linux/tick.h>

#include "vb.h"

static unsigned int poll_us = 500;
module_param(poll_us, uint, 0644);
MODULE_PARM_DESC(poll_us, "The longest that a thread polls for work before it sleeps; 0 for never");

/* Polling turns preemption off, and a real-time kernel's spin locks need it. */
static u64 vb_poll_limit(void)
{
	if (IS_ENABLED(CONFIG_PREEMPT_RT) ||
	    time_before64(get_jiffies_64(), READ_ONCE(vb_terms.crowded_until)))
		return 0;
	return min(READ_ONCE(poll_us), 10000U) * NSEC_PER_USEC;
}

/* Gives up when the CPU has something else to do, and at the first interrupt after the end. */
static bool vb_halt(struct vb_call *call, u64 end)
{
	preempt_disable();
	local_irq_disable();
	while (!READ_ONCE(call->done.done) && !vb_cpu_is_wanted() && local_clock() < end) {
		vb_safe_halt();
		local_irq_disable();
	}
	local_irq_enable();
	preempt_enable();
	return try_wait_for_completion(&call->done);
}

static bool vb_submit(struct vb_call *call, struct vb_poll *poll, u64 halt_end)
{
	/* With no tick, nothing might ever end the halt. */
	if (VB_CAN_HALT && halt_end && !tick_nohz_full_enabled())
		call->halter = current;
	if (poll->firm || poll->end)
		call->ended = vb_transport_poll(call, vb_app_of(call), poll);
	else
		vb_transport_submit(&call->message, vb_app_of(call));
	if (!call->ended && call->halter)
		call->ended = vb_halt(call, halt_end);
	return call->ended;
}

/*
 * Submits a call that the host answers at once, and returns whether it has ended. The answer takes
 * less time than a switch to another task and back.
 */
bool vb_submit_prompt(struct vb_call *call)
{
	u64 limit = vb_poll_limit(), start = limit ? local_clock() : 0;
	struct vb_poll poll = { .firm = start + limit / 2, .taken_by = start + limit / 5 };

	return vb_submit(call, &poll, start + limit);
}

/* Outside a burst, another VM has to wake up first. Only on a fast machine is that soon done. */
static u64 vb_time_for_reply(const struct vb_proc *proc, u64 now, u64 limit)
{
	u64 last = READ_ONCE(proc->reply_time);

	if (now - READ_ONCE(proc->replied_at) < limit)
		return last < 2 * limit ? 2 * limit : 0;
	return last < limit / 4 ? limit : 0;
}

/*
 * Likewise for a read that may block, which is judged by the process's last wait of its kind. This
 * also gives the time for vb_note_wait().
 */
bool vb_submit_blocking(struct vb_call *call, bool is_call, u64 *since)
{
	u64 limit = vb_poll_limit(), start = limit ? local_clock() : 0, time;
	struct vb_poll poll = { .taken_by = start + limit / 5, .awaits_any_event = true };
	struct vb_proc *proc = call->proc;
	bool *is_prompt = is_call ? &proc->calls_locally : &proc->work_waits;
	bool halts = is_call && READ_ONCE(proc->reply_time) < 4 * limit;

	if (limit && READ_ONCE(*is_prompt)) {
		WRITE_ONCE(*is_prompt, false);
		poll.firm = start + limit / 2;
		halts |= !is_call;
	}
	/* For files, the agent may be needed at once. */
	if (call->files)
		time = 2 * limit;
	else if (is_call)
		time = vb_time_for_reply(proc, start, limit);
	else
		time = READ_ONCE(proc->work_time) < limit ? limit : 0;
	poll.end = time ? start + time : 0;
	*since = start;
	return vb_submit(call, &poll, halts ? start + 4 * limit : 0);
}

void vb_note_wait(struct vb_proc *proc, bool is_call, u64 since)
{
	u64 now = local_clock();

	if (is_call) {
		WRITE_ONCE(proc->reply_time, now - since);
		WRITE_ONCE(proc->replied_at, now);
	} else {
		WRITE_ONCE(proc->work_time, now - since);
	}
}
