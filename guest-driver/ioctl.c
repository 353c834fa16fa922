// SPDX-License-Identifier: GPL-2.0
/* Carries ioctls' arguments to the host and back. */
#include "proc.h"
#include "security.h"

#define VB_BECOME_BRIDGE _IOR('b', 128, __u32)

union vb_argument {
	struct flat_binder_object manager;
	struct binder_node_debug_info node;
	struct binder_node_info_for_ref node_for_ref;
	u32 extended_error[3];
	struct binder_freeze_info freeze;
	struct binder_frozen_status_info frozen;
};

static int vb_forward(struct vb_proc *proc, unsigned int cmd, void *argument, size_t size)
{
	struct virtio_binder_ioctl fixed = { cpu_to_le32(__kuid_val(current_euid())) };
	struct vb_call *call;
	int err;

	if (cmd == BINDER_SET_CONTEXT_MGR || cmd == BINDER_SET_CONTEXT_MGR_EXT ||
	    cmd == VB_BECOME_BRIDGE)
		fixed.veto = cpu_to_le32(-security_binder_set_context_mgr(proc->cred));
	call = vb_call_new(VIRTIO_BINDER_OP_IOCTL, &proc->caller, &fixed, sizeof(fixed));
	if (!call)
		return -ENOMEM;
	/* This may end the thread, and a new one can fail to do anything. */
	vb_quiet_forget(proc);
	call->freezable = true;
	*(__le32 *)vb_call_put(call, sizeof(__le32)) = cpu_to_le32(cmd);
	memcpy(vb_call_put(call, size), argument, size);
	err = vb_call_run(call);
	if (!err)
		memcpy(argument, call->answer, size);
	vb_call_free(call);
	return err;
}

/* Any ioctl, even one that fails, makes its thread known to binder. */
static void vb_touch(struct vb_proc *proc)
{
	vb_forward(proc, 0, "", 0);
}

/* Runs one of the FREEZE_ actions, and returns the number that it gives. */
static int vb_act(struct vb_proc *target, u32 action)
{
	__le32 body = cpu_to_le32(action);
	struct vb_call *call;
	int result;

	call = vb_call_new(VIRTIO_BINDER_OP_FREEZE, &target->caller, &body, sizeof(body));
	if (!call)
		return -ENOMEM;
	call->freezable = true;
	result = vb_call_run(call) ?: le32_to_cpup((__le32 *)call->answer) & INT_MAX;
	vb_call_free(call);
	return result;
}

static int vb_freeze_one(struct vb_proc *target, const struct binder_freeze_info *info)
{
	long result;

	if (!info->enable)
		return vb_act(target, VIRTIO_BINDER_FREEZE_THAW);
	WRITE_ONCE(target->drained, false);
	result = vb_act(target, VIRTIO_BINDER_FREEZE_BEGIN);
	if (result > 0 && info->timeout_ms)
		result = wait_event_interruptible_timeout(target->wait, READ_ONCE(target->drained),
							  msecs_to_jiffies(info->timeout_ms));
	if (result >= 0)
		result = vb_act(target, VIRTIO_BINDER_FREEZE_FINISH);
	/* Not even a caller that has been killed may leave the target frozen. */
	if (result == -ERESTARTSYS || result == -ENOMEM)
		vb_transport_submit(&target->abort_freeze.message);
	return result;
}

static int vb_add_frozen_status(struct vb_proc *target, struct binder_frozen_status_info *info)
{
	int status = vb_act(target, VIRTIO_BINDER_FREEZE_STATUS);

	if (status < 0)
		return status;
	info->sync_recv |= status & (VIRTIO_BINDER_FROZEN_REFUSED_CALL | VIRTIO_BINDER_FROZEN_BUSY);
	info->async_recv |= !!(status & VIRTIO_BINDER_FROZEN_GOT_ONEWAY);
	return 0;
}

/* Both freezer ioctls apply to every device that a pid has open. */
static int vb_freezer(unsigned int cmd, union vb_argument *argument)
{
	struct vb_proc *target;
	bool found = false;
	unsigned long id;
	int err = 0;

	if (cmd == BINDER_GET_FROZEN_INFO)
		argument->frozen = (struct binder_frozen_status_info) { argument->frozen.pid };
	for (id = 0; !err && (target = vb_proc_next(&id)); id++) {
		if (target->task->pid == argument->freeze.pid) {
			if (cmd == BINDER_FREEZE)
				err = vb_freeze_one(target, &argument->freeze);
			else
				err = vb_add_frozen_status(target, &argument->frozen);
			/* The host has closed it already. */
			if (err == -ECONNREFUSED)
				err = 0;
			else
				found = true;
		}
		vb_proc_put(target);
		if (vb_yield())
			return -ERESTARTSYS;
	}
	return found ? err : -EINVAL;
}

static long vb_other_ioctl(struct vb_proc *proc, unsigned int cmd, void __user *user)
{
	bool in = true, out = _IOC_DIR(cmd) & _IOC_READ;
	size_t size = _IOC_SIZE(cmd);
	union vb_argument argument;
	int err, fault = -EFAULT;

	switch (cmd) {
	case BINDER_VERSION:
		in = false;
		fallthrough;
	case BINDER_SET_MAX_THREADS:
	case BINDER_SET_CONTEXT_MGR_EXT:
		fault = -EINVAL;
		break;
	case BINDER_SET_CONTEXT_MGR:
	case BINDER_THREAD_EXIT:
	case BINDER_GET_EXTENDED_ERROR:
	case VB_BECOME_BRIDGE:
		in = false;
		break;
	case BINDER_GET_NODE_DEBUG_INFO:
	case BINDER_GET_NODE_INFO_FOR_REF:
	case BINDER_ENABLE_ONEWAY_SPAM_DETECTION:
	case BINDER_FREEZE:
	case BINDER_GET_FROZEN_INFO:
		break;
	default:
		vb_touch(proc);
		return -EINVAL;
	}
	if (!in) {
		memset(&argument, 0, sizeof(argument));
	} else if (copy_from_user(&argument, user, size)) {
		vb_touch(proc);
		return fault;
	}

	if (cmd == BINDER_FREEZE || cmd == BINDER_GET_FROZEN_INFO) {
		vb_touch(proc);
		err = vb_freezer(cmd, &argument);
	} else {
		err = vb_forward(proc, cmd, &argument, size);
	}
	return !err && out && copy_to_user(user, &argument, size) ? fault : err;
}

long vb_ioctl(struct file *file, unsigned int cmd, unsigned long arg)
{
	void __user *user = (void __user *)arg;
	struct binder_write_read bwr;
	int err;

	if (cmd != BINDER_WRITE_READ)
		return vb_other_ioctl(file->private_data, cmd, user);
	if (copy_from_user(&bwr, user, sizeof(bwr))) {
		vb_touch(file->private_data);
		return -EFAULT;
	}
	/* The program learns how far it got, also after an error. */
	err = vb_write_read(file, &bwr);
	return copy_to_user(user, &bwr, sizeof(bwr)) ? -EFAULT : err;
}
