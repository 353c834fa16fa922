/* SPDX-License-Identifier: GPL-2.0 */
/* The virtio-fs device that carries binder through VMMs that allow no unknown device. */
#ifndef _VB_CARRIER_H
#define _VB_CARRIER_H

#include <linux/virtio.h>
#include <linux/virtio_ids.h>

/* For the driver's table. No device has this id by itself. */
#define VB_CARRIER_ID (0x10000 | VIRTIO_ID_FS)

int vb_carrier_init(struct virtio_driver *driver);
void vb_carrier_exit(void);

#endif
