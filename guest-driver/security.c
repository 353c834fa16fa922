// SPDX-License-Identifier: GPL-2.0
/* What the kernel's security modules say about a process. Ubuntu has its own calls for that. */
#include <linux/slab.h>

#include "security.h"

#if defined(VB_HAS_LSM_CONTEXT)
#define vb_context lsm_context
#elif defined(VB_HAS_LSMCONTEXT)
#define vb_context lsmcontext
#else
struct vb_context {
	char *context;
	u32 len;
};

#define security_secid_to_secctx(id, to) security_secid_to_secctx(id, &(to)->context, &(to)->len)
#define security_release_secctx(text) security_release_secctx((text)->context, (text)->len)
#endif

bool vb_checks_calls;

static int vb_context_get(const struct cred *cred, struct vb_context *context)
{
#ifdef VB_HAS_LSMBLOB
	struct lsmblob id;

	security_cred_getsecid(cred, &id);
	return security_secid_to_secctx(&id, context, LSMBLOB_DISPLAY);
#else
	u32 id;

	security_cred_getsecid(cred, &id);
	return security_secid_to_secctx(id, context);
#endif
}

/* Returns the size of the text, which is the caller's to free. */
int vb_security_context(const struct cred *cred, char **text)
{
	struct vb_context context = { };
	int result = vb_context_get(cred, &context);

	if (result < 0)
		return result;
	*text = kmemdup(context.context, context.len, GFP_KERNEL);
	result = *text ? context.len : -ENOMEM;
	security_release_secctx(&context);
	return result;
}

/* Until a policy is loaded, a context is a single word. */
bool vb_has_selinux_policy(const struct cred *cred)
{
	char *text = NULL;
	int size = vb_security_context(cred, &text);
	bool found = size < 0 || memchr(text, ':', size);

	kfree(text);
	return found;
}

void vb_security_init(void)
{
	vb_checks_calls = __is_defined(VB_HAS_HOOKS) || security_ismaclabel("selinux");
}
