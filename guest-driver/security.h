/* SPDX-License-Identifier: GPL-2.0 */
/* A process's security context, and the say that binder's hooks have in calls within the guest. */
#ifndef _VB_SECURITY_H
#define _VB_SECURITY_H

#include <linux/security.h>

#ifdef CONFIG_VIRTIO_BINDER_SECURITY
/* Whether the host has to ask the driver about each call within the guest. */
extern bool vb_checks_calls;
void vb_security_init(void);
int vb_security_context(const struct cred *cred, char **text);
bool vb_has_selinux_policy(const struct cred *cred);
#else
#define vb_checks_calls IS_ENABLED(CONFIG_SECURITY_SELINUX)
static inline void vb_security_init(void) { }
static inline int vb_security_context(const struct cred *cred, char **text) { return -EOPNOTSUPP; }
static inline bool vb_has_selinux_policy(const struct cred *cred) { return true; }
#endif

int vb_judge_unchecked_call(const struct cred *caller, const struct cred *callee);

#if !defined(CONFIG_VIRTIO_BINDER_SECURITY) || !defined(VB_HAS_HOOKS)
#define security_binder_set_context_mgr(manager) 0
#define security_binder_transaction(from, to) vb_judge_unchecked_call(from, to)
#define security_binder_transfer_binder(from, to) 0
#define security_binder_transfer_file(from, to, file) 0
#endif

#endif
