// SPDX-License-Identifier: GPL-2.0
/* The numbers of the devices in /dev. */
#include "proc.h"

int vb_major;
/* A name keeps its minor until the module goes, so that binderfs's nodes outlive a device. */
static const char *vb_names[VB_SHARED_MINORS];
/* Those that are not the host's. */
static DECLARE_BITMAP(vb_private_names, VB_SHARED_MINORS);

const char *vb_device_name(unsigned int minor)
{
	/* Pairs with the store in vb_name_add(). */
	return minor < VB_SHARED_MINORS ? smp_load_acquire(&vb_names[minor]) : NULL;
}

/* The number by which the host knows a private device, or 0 for one of its own. */
u32 vb_device_instance(unsigned int minor)
{
	if (minor >= VB_SHARED_MINORS)
		return minor;
	return vb_device_name(minor) && test_bit(minor, vb_private_names) ? VB_MINORS + minor : 0;
}

/* Returns the name's minor. Only the probe of the one device calls this. */
int vb_name_add(const char *name, bool private)
{
	unsigned int minor = 0;

	while (vb_device_name(minor) && strcmp(vb_names[minor], name))
		minor++;
	if (minor == VB_SHARED_MINORS)
		return -ENOSPC;
	if (!vb_names[minor]) {
		name = kstrdup(name, GFP_KERNEL);
		if (!name)
			return -ENOMEM;
		assign_bit(minor, vb_private_names, private);
		/* Publishes the text and the bit along with the pointer. */
		smp_store_release(&vb_names[minor], name);
	}
	return minor;
}

void vb_names_free(void)
{
	unsigned int minor;

	for (minor = 0; vb_device_name(minor); minor++)
		kfree(vb_names[minor]);
}
