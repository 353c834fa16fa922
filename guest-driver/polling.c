// SPDX-License-Identifier: GPL-2.0
/* Whether, and for how long, a thread polls for its answer before it sleeps. */
#include <linux/module.h>
#include <linux/sched/clock.h>

#include "call.h"

static unsigned int poll_us = 500;
module_param(poll_us, uint, 0644);
MODULE_PARM_DESC(poll_us, "The longest that a thread polls for work before it sleeps; 0 for never");

/* Until when the host has no core to spare for polling, in jiffies. */
static u64 vb_crowded_until;

void vb_polling_pause(u32 microseconds)
{
	WRITE_ONCE(vb_crowded_until, get_jiffies_64() + usecs_to_jiffies(microseconds));
}

/* Polling turns preemption off, and a real-time kernel's spin locks need it. */
static u64 vb_poll_limit(void)
{
	if (IS_ENABLED(CONFIG_PREEMPT_RT) ||
	    time_before64(get_jiffies_64(), READ_ONCE(vb_crowded_until)))
		return 0;
	return min(READ_ONCE(poll_us), 10000U) * NSEC_PER_USEC;
}

static bool vb_submit(struct vb_call *call, struct vb_poll *poll)
{
	if (poll->firm || poll->end)
		call->ended = vb_transport_poll(&call->message, poll);
	else
		vb_transport_submit(&call->message);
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

	return vb_submit(call, &poll);
}

/* Likewise for a read that may block. That is worth polling for only in a burst of calls. */
bool vb_submit_blocking(struct vb_call *call, bool is_call)
{
	u64 limit = vb_poll_limit(), start = limit ? local_clock() : 0;
	struct vb_poll poll = { .taken_by = start + limit / 5, .awaits_any_event = true };
	struct vb_caller *caller = call->caller;
	bool *is_prompt = is_call ? &caller->calls_locally : &caller->work_waits;

	if (limit && READ_ONCE(*is_prompt)) {
		WRITE_ONCE(*is_prompt, false);
		poll.firm = start + limit / 2;
	}
	if (start - READ_ONCE(caller->last_read) < 2 * limit)
		poll.end = start + (is_call ? 2 * limit : limit);
	WRITE_ONCE(caller->last_read, start);
	return vb_submit(call, &poll);
}
