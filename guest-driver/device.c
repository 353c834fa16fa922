// SPDX-License-Identifier: GPL-2.0
/* The module and the virtio driver. */
#include <linux/memory.h>
#include <linux/module.h>
#include <linux/random.h>
#include <linux/reboot.h>

#include "agent.h"
#include "binderfs.h"
#include "carrier.h"
#include "proc.h"
#include "security.h"

static struct virtio_device_id vb_ids[] = {
	{ VIRTIO_BINDER_DEVICE_ID, VIRTIO_DEV_ANY_ID },
	{ VB_CARRIER_ID, VIRTIO_DEV_ANY_ID },
	{ },
};
MODULE_DEVICE_TABLE(virtio, vb_ids);
module_param_named(device_id, vb_ids[0].device, uint, 0444);
MODULE_PARM_DESC(device_id, "The virtio id to bind to");

/* Bit 0 is held while a device is bound. Its holder alone adds names and nodes. */
static unsigned long vb_bound;
static struct virtio_device *vb_device;
/* Tells this sleep from any other. An image for hibernation has the one of its own sleep. */
static u64 vb_sleep_cookie;
static bool vb_is_shutting_down;

/* Fails every call, and all that the open files try from now on. */
static void vb_give_up(struct virtio_device *vdev)
{
	vb_transport_stop(vdev, true);
	vb_proc_wake_all();
	vb_agent_lost();
	vb_files_release_from(0);
}

/* cloud-hypervisor sets this status once it has stopped trying to reach the daemon. */
static void vb_check_status(struct work_struct *work)
{
	if (!(vb_device->config->get_status(vb_device) & VIRTIO_CONFIG_S_NEEDS_RESET))
		return;
	dev_err(&vb_device->dev, "the VMM has given the device up, so binder calls fail; start vhost-binder, and then reboot this VM\n");
	vb_give_up(vb_device);
}

static DECLARE_WORK(vb_status_work, vb_check_status);

static void vb_config_changed(struct virtio_device *vdev)
{
	schedule_work(&vb_status_work);
}

static void vb_detach(struct virtio_device *vdev)
{
	vb_nodes_remove();
	vb_give_up(vdev);
	clear_bit_unlock(0, &vb_bound);
}

static struct vb_call *vb_hello(void)
{
	struct virtio_binder_hello hello = {
		.features = cpu_to_le64(VB_FEATURES),
		.version = cpu_to_le32(VIRTIO_BINDER_VERSION),
	};

	vb_memory_forget();
	atomic_inc(&vb_sessions);
	return vb_call_new(VIRTIO_BINDER_OP_HELLO, NULL, &hello, sizeof(hello));
}

/* The host has lost the session. The new one knows none of the open files, and so fails them. */
static int vb_restarted(void)
{
	struct vb_call *call = vb_hello();

	if (!call)
		return -ENOMEM;
	vb_agent_lost();
	vb_files_release_from(0);
	/* Nobody waits, so it is freed when it is answered. */
	call->message.wake = NULL;
	vb_transport_submit(&call->message);
	vb_proc_wake_all();
	return 0;
}

static void vb_event(u32 kind, u32 id, u32 status)
{
	if (kind == VIRTIO_BINDER_EVENT_POLLABLE || kind == VIRTIO_BINDER_EVENT_DRAINED)
		vb_proc_wake(id, kind == VIRTIO_BINDER_EVENT_DRAINED);
	else if (kind == VIRTIO_BINDER_EVENT_AGENT)
		vb_agent_filled(id);
	else if (kind == VIRTIO_BINDER_EVENT_RELEASE_FILES)
		vb_files_release(id);
	else if (kind == VIRTIO_BINDER_EVENT_CROWDED)
		vb_polling_pause(status);
}

static const struct vb_listener vb_listener = {
	.event = vb_event,
	.restarted = vb_restarted,
	.stall_ended = vb_proc_wake_all,
};

static int vb_start(struct virtio_device *vdev, struct vb_call *first)
{
	if (!first)
		return -ENOMEM;
	return vb_transport_start(vdev, &first->message) ?: vb_call_await_briefly(first);
}

static int vb_probe(struct virtio_device *vdev)
{
	struct vb_call *call;
	int err;

	if (virtio_has_feature(vdev, VIRTIO_F_ACCESS_PLATFORM)) {
		dev_err(&vdev->dev, "vhost-binder needs physical addresses, so this device cannot have iommu_platform or be in a protected VM\n");
		return -EOPNOTSUPP;
	}
	if (test_and_set_bit_lock(0, &vb_bound))
		return dev_err_probe(&vdev->dev, -EBUSY, "a guest can have one binder device\n");
	vb_device = vdev;
	call = vb_hello();
	err = vb_start(vdev, call);
	if (err == -EPROTONOSUPPORT)
		dev_err(&vdev->dev, "vhost-binder is of an earlier release than this module; upgrade it\n");
	else if (err == -ERANGE)
		dev_err(&vdev->dev, "the queues are too small; give the VMM a queue-size of at least 2\n");
	else if (err)
		dev_err(&vdev->dev, "no session with vhost-binder (%d); see its log, and check that the VM's memory is shared\n",
			err);

	if (!err) {
		char *answer = (char *)call->answer;

		answer[call->answer_size] = 0;
		err = vb_nodes_add(vdev, answer + sizeof(struct virtio_binder_hello_answer),
				   answer + call->answer_size);
	}
	if (err)
		vb_detach(vdev);
	vb_call_free(call);
	return err;
}

static struct vb_call *vb_with_cookie(u32 op)
{
	return vb_call_new(op, NULL, &vb_sleep_cookie, sizeof(vb_sleep_cookie));
}

static int vb_tell(u32 op)
{
	struct vb_call *call = vb_with_cookie(op);
	int err;

	if (!call)
		return -ENOMEM;
	if (vb_is_shutting_down) {
		err = vb_call_try(call);
	} else {
		vb_transport_submit(&call->message);
		err = vb_call_await_briefly(call);
	}
	vb_call_free(call);
	return err;
}

static void vb_remove(struct virtio_device *vdev)
{
	flush_work(&vb_status_work);
	/* To the host a reset looks like a pause, and other VMs would wait for this one. */
	vb_tell(VIRTIO_BINDER_OP_BYE);
	vb_detach(vdev);
}

static int __maybe_unused vb_freeze(struct virtio_device *vdev)
{
	int err;

	flush_work(&vb_status_work);
	vb_sleep_cookie = get_random_u64();
	err = vb_tell(VIRTIO_BINDER_OP_SUSPEND);
	vb_transport_stop(vdev, err);
	return 0;
}

static int __maybe_unused vb_restore(struct virtio_device *vdev)
{
	struct vb_call *call = vb_with_cookie(VIRTIO_BINDER_OP_RESUME);
	int err = vb_start(vdev, call);

	if (err == -ECONNREFUSED) {
		/* As after hibernation. */
		vb_transport_rejoin();
		err = 0;
	} else if (err) {
		vb_give_up(vdev);
	}
	vb_call_free(call);
	return err;
}

static struct virtio_driver vb_driver = {
	.driver.name = KBUILD_MODNAME,
	.driver.owner = THIS_MODULE,
	.id_table = vb_ids,
	.probe = vb_probe,
	.remove = vb_remove,
	.config_changed = vb_config_changed,
#ifdef CONFIG_PM_SLEEP
	.freeze = vb_freeze,
	.restore = vb_restore,
#endif
};

/*
 * After kexec, the host would go on writing to pages that are another kernel's. And after a halt,
 * other VMs would wait for this one. This runs before newer kernels reset the device.
 */
static int vb_shut_down(struct notifier_block *block, unsigned long action, void *command)
{
	struct device *dev = driver_find_next_device(&vb_driver.driver, NULL);

	vb_is_shutting_down = true;
	if (dev)
		device_release_driver(dev);
	put_device(dev);
	return NOTIFY_DONE;
}

static struct notifier_block vb_reboot_watcher = { .notifier_call = vb_shut_down };

/* A kernel that has panicked may hang for ever. */
static int vb_panic(struct notifier_block *block, unsigned long action, void *text)
{
	vb_transport_abandon();
	return NOTIFY_DONE;
}

static struct notifier_block vb_panic_watcher = { .notifier_call = vb_panic };

static int __init vb_init(void)
{
	int err = vb_transport_init(&vb_listener);

	if (err)
		return err;
	vb_security_init();
	err = register_memory_notifier(&vb_memory_watcher);
	if (err)
		goto transport;
	err = vb_reclaim_init();
	if (err)
		goto memory;
	err = vb_nodes_init();
	if (err)
		goto reclaim;
	err = vb_fs_init();
	if (err)
		goto nodes;
	err = vb_agent_init();
	if (err)
		goto filesystem;
	err = register_virtio_driver(&vb_driver);
	if (err)
		goto agent;
	register_reboot_notifier(&vb_reboot_watcher);
	atomic_notifier_chain_register(&panic_notifier_list, &vb_panic_watcher);
	err = vb_carrier_init(&vb_driver);
	if (!err)
		return 0;

	atomic_notifier_chain_unregister(&panic_notifier_list, &vb_panic_watcher);
	unregister_reboot_notifier(&vb_reboot_watcher);
	unregister_virtio_driver(&vb_driver);
agent:
	vb_agent_exit();
filesystem:
	vb_fs_exit();
nodes:
	vb_nodes_exit();
reclaim:
	vb_reclaim_exit();
memory:
	unregister_memory_notifier(&vb_memory_watcher);
transport:
	vb_transport_exit();
	vb_priority_exit();
	return err;
}
module_init(vb_init);

static void __exit vb_exit(void)
{
	vb_carrier_exit();
	atomic_notifier_chain_unregister(&panic_notifier_list, &vb_panic_watcher);
	unregister_reboot_notifier(&vb_reboot_watcher);
	unregister_virtio_driver(&vb_driver);
	vb_agent_exit();
	vb_fs_exit();
	vb_nodes_exit();
	vb_reclaim_exit();
	unregister_memory_notifier(&vb_memory_watcher);
	vb_transport_exit();
	vb_priority_exit();
}
module_exit(vb_exit);

MODULE_DESCRIPTION("Android's binder, served by the host over virtio");
MODULE_LICENSE("GPL");
