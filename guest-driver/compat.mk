# SPDX-License-Identifier: GPL-2.0
# Finds out what compat.h needs to know of the kernel.

# Distributions take interfaces from later kernels, so the version does not tell which there are.
# This defines VB_HAS_$(1) if the header $(2) matches $(3).
vb_probe = $(shell grep -sq '$(3)' $(srctree)/include/$(2).h && echo -DVB_HAS_$(1))
ccflags-y += $(call vb_probe,CLOSE_FD,linux/fdtable,int close_fd)
ccflags-y += $(call vb_probe,COPY_SPLICE_READ,linux/fs,copy_splice_read)
ccflags-y += $(call vb_probe,EXTENDED_ERROR,uapi/linux/android/binder,BINDER_GET_EXTENDED_ERROR)
ccflags-y += $(call vb_probe,FREEZE,uapi/linux/android/binder,BINDER_FREEZE)
ccflags-y += $(call vb_probe,INODE_INIT_TS,linux/fs,simple_inode_init_ts)
ccflags-y += $(call vb_probe,LOOKUP_NOPERM,linux/namei,lookup_noperm)
ccflags-y += $(call vb_probe,LSM_CONTEXT,linux/security,release_secctx.struct lsm_context)
ccflags-y += $(call vb_probe,LSMBLOB,linux/security,cred_getsecid.*struct lsmblob)
ccflags-y += $(call vb_probe,LSMCONTEXT,linux/security,release_secctx.struct lsmcontext)
ccflags-y += $(call vb_probe,MAKE_PERSISTENT,linux/dcache,d_make_persistent)
ccflags-y += $(call vb_probe,PANIC_HEADER,linux/panic_notifier,panic_notifier_list)
ccflags-y += $(call vb_probe,PENDING_FROZEN,uapi/linux/android/binder,BR_TRANSACTION_PENDING_FROZEN)
ccflags-y += $(call vb_probe,RENAME_IDMAP,linux/fs,simple_rename.struct mnt_idmap)
ccflags-y += $(call vb_probe,RENAME_USERNS,linux/fs,simple_rename.struct user_namespace)
ccflags-y += $(call vb_probe,RESET_DEVICE,linux/virtio,virtio_reset_device)
ccflags-y += $(call vb_probe,SET_CTIME,linux/fs,inode_set_ctime_current)
ccflags-y += $(call vb_probe,SHRINKER_ALLOC,linux/shrinker,shrinker_alloc)
ccflags-y += $(call vb_probe,SHRINKER_NAME,linux/shrinker,__printf.*register_shrinker)
ccflags-y += $(call vb_probe,SPAM_DETECTION,uapi/linux/android/binder,ENABLE_ONEWAY_SPAM_DETECTION)
ccflags-y += $(call vb_probe,VIRTQUEUE_INFO,linux/virtio_config,struct virtqueue_info)
ccflags-y += $(call vb_probe,VM_FLAGS_MOD,linux/mm,void vm_flags_mod)

# Whether the driver can call the function $(1), which $(2) defines.
vb_can_call = $(or $(filter y,$(CONFIG_VIRTIO_BINDER)),\
	$(shell grep -sw $(1) $(objtree)/Module.symvers || grep -s 'EXPORT.*$(1)' $(srctree)/$(2)))
ccflags-y += $(if $(call vb_can_call,sched_setattr_nocheck,kernel/sched/*.c),-DVB_HAS_SETATTR)

# Mainline keeps binder's security hooks to itself. Debian and others export them. They are of no
# use in the form that they had before 5.16 and 5.10.80, which takes tasks. HOOKS=0 does without.
ifneq ($(HOOKS),0)
ifneq ($(call vb_can_call,security_binder_transaction,security/security.c),)
ccflags-y += $(call vb_probe,HOOKS,linux/security,binder_transaction.const struct cred)
endif
endif
