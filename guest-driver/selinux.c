// SPDX-License-Identifier: GPL-2.0
/*
 * Stands in for binder's security hooks on a kernel that does not export them. SELinux cannot be
 * asked about a call between two processes of this guest, so the answer is no.
 */
#include <linux/module.h>

#include "vb.h"

static bool unchecked_local_calls;
module_param(unchecked_local_calls, bool, 0644);
MODULE_PARM_DESC(unchecked_local_calls, "Permit calls within this guest that its SELinux policy cannot be asked about");

/* SELinux is on, and its hooks cannot be called. */
bool vb_lacks_hooks;

/* Until a policy is loaded, a context is a single word. */
static bool vb_has_selinux_policy(const struct cred *cred)
{
	struct vb_context context;
	bool found;
	u32 secid;

	security_cred_getsecid(cred, &secid);
	if (vb_context_get(secid, &context))
		return true;
	found = memchr(context.context, ':', context.len);
	vb_context_put(&context);
	return found;
}

int vb_judge_unchecked_call(const struct cred *caller)
{
	if (READ_ONCE(unchecked_local_calls) || !vb_has_selinux_policy(caller))
		return 0;
	pr_warn_ratelimited(KBUILD_MODNAME ": refused a call of pid %d within this guest, because this kernel exports no security_binder_* hooks for SELinux to check it; unchecked_local_calls=1 permits such calls\n",
			    current->tgid);
	return -EACCES;
}

void vb_selinux_init(void)
{
	vb_lacks_hooks = !VB_HAS_SECURITY_HOOKS && security_ismaclabel("selinux");
}
