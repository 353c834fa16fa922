// SPDX-License-Identifier: GPL-2.0
/*
 * Gives the carrier an id of its own, as a quirk does for a PCI device that has a wrong class. The
 * driver core then binds it as usual. virtio-fs's id cannot be in the driver's table, because even
 * a refused probe would mark a real share as failed. Of such a share, only the tag is ever read.
 */
#include <linux/module.h>
#include <linux/virtio_config.h>
#include <uapi/linux/virtio_fs.h>

#include "carrier.h"
#include "virtio_binder.h"

static struct device_driver *vb_owner;

static bool vb_relabel(struct virtio_device *vdev)
{
	char tag[sizeof(VIRTIO_BINDER_CARRIER_TAG)];

	if (vdev->id.device != VIRTIO_ID_FS)
		return false;
	virtio_cread_bytes(vdev, offsetof(struct virtio_fs_config, tag), tag, sizeof(tag));
	if (memcmp(tag, VIRTIO_BINDER_CARRIER_TAG, sizeof(tag)))
		return false;
	vdev->id.device = VB_CARRIER_ID;
	return true;
}

/* A new device is announced before any driver sees it. */
static int vb_bus_changed(struct notifier_block *block, unsigned long action, void *dev)
{
	if (action == BUS_NOTIFY_ADD_DEVICE)
		vb_relabel(dev_to_virtio(dev));
	return NOTIFY_DONE;
}

static struct notifier_block vb_bus_watcher = { .notifier_call = vb_bus_changed };

/* virtiofs may have an earlier device already, or have matched it and be about to bind it. */
static int vb_claim(struct device *dev, void *unused)
{
	if (!vb_relabel(dev_to_virtio(dev)))
		return 0;
	do {
		device_release_driver(dev);
	} while (device_attach(dev) > 0 && READ_ONCE(dev->driver) != vb_owner);
	return 0;
}

static int vb_disclaim(struct device *dev, void *unused)
{
	if (dev_to_virtio(dev)->id.device == VB_CARRIER_ID)
		dev_to_virtio(dev)->id.device = VIRTIO_ID_FS;
	return 0;
}

int vb_carrier_init(struct virtio_driver *driver)
{
	vb_owner = &driver->driver;
	return bus_register_notifier(vb_owner->bus, &vb_bus_watcher) ?:
	       bus_for_each_dev(vb_owner->bus, NULL, NULL, vb_claim);
}

void vb_carrier_exit(void)
{
	bus_unregister_notifier(vb_owner->bus, &vb_bus_watcher);
	bus_for_each_dev(vb_owner->bus, NULL, NULL, vb_disclaim);
}

MODULE_ALIAS("virtio:d0000001Av*");
