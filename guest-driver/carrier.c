// SPDX-License-Identifier: GPL-2.0
/*
 * Takes over the virtio-fs device that carries binder through VMMs that allow no unknown device.
 * Its id is not in the driver's table, because even a refused probe would mark a real share as
 * failed. Of a real share, only the tag is ever read.
 */
#include <linux/module.h>
#include <uapi/linux/virtio_fs.h>

#include "vb.h"

static struct device_driver *vb_owner;

static void vb_scan(struct work_struct *work);
static DECLARE_DELAYED_WORK(vb_scan_work, vb_scan);

static int vb_claim(struct device *dev, void *unused)
{
	struct virtio_device *vdev = dev_to_virtio(dev);
	char tag[sizeof(VIRTIO_BINDER_CARRIER_TAG)];

	if (vdev->id.device != VIRTIO_ID_FS || READ_ONCE(dev->driver) == vb_owner)
		return 0;
	virtio_cread_bytes(vdev, offsetof(struct virtio_fs_config, tag), tag, sizeof(tag));
	if (memcmp(tag, VIRTIO_BINDER_CARRIER_TAG, sizeof(tag)))
		return 0;
	device_release_driver(dev);
	/* If virtiofs wins the race, its binding brings us back. A new device may not be ready. */
	if (vb_force_attach(vb_owner, vdev) == -EAGAIN)
		schedule_delayed_work(&vb_scan_work, HZ / 10);
	return 0;
}

static void vb_scan(struct work_struct *work)
{
	bus_for_each_dev(vb_owner->bus, NULL, NULL, vb_claim);
}

static int vb_bus_changed(struct notifier_block *block, unsigned long action, void *dev)
{
	if (action == BUS_NOTIFY_ADD_DEVICE || action == BUS_NOTIFY_BOUND_DRIVER)
		schedule_delayed_work(&vb_scan_work, 0);
	return NOTIFY_DONE;
}

static struct notifier_block vb_bus_watcher = { .notifier_call = vb_bus_changed };

int vb_carrier_init(struct virtio_driver *driver)
{
	int err;

	vb_owner = &driver->driver;
	err = bus_register_notifier(vb_owner->bus, &vb_bus_watcher);
	if (err)
		return err;
	/* So that /dev/binder is there when insmod returns. */
	schedule_delayed_work(&vb_scan_work, 0);
	flush_delayed_work(&vb_scan_work);
	return 0;
}

void vb_carrier_exit(void)
{
	bus_unregister_notifier(vb_owner->bus, &vb_bus_watcher);
	cancel_delayed_work_sync(&vb_scan_work);
}

MODULE_ALIAS("virtio:d0000001Av*");
