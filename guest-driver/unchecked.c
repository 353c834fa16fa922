// SPDX-License-Identifier: GPL-2.0
/*
 * Stands in for binder's security hooks where the driver cannot call them. SELinux cannot be asked
 * about a call between two processes of this guest, so the answer is no.
 */
#include <linux/module.h>

#include "security.h"

static bool unchecked_local_calls;
module_param(unchecked_local_calls, bool, 0644);
MODULE_PARM_DESC(unchecked_local_calls, "Permit calls within this guest that its SELinux policy cannot be asked about");

int vb_judge_unchecked_call(const struct cred *caller, const struct cred *callee)
{
	/* Only the threads of one process share this structure. The bridge calls itself. */
	if (caller == callee || READ_ONCE(unchecked_local_calls) || !vb_has_selinux_policy(caller))
		return 0;
	pr_warn_ratelimited(KBUILD_MODNAME ": refused a call of pid %d within this guest, because this build has no security_binder_* hooks for SELinux to check it; unchecked_local_calls=1 permits such calls\n",
			    current->tgid);
	return -EACCES;
}
