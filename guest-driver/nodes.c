// SPDX-License-Identifier: GPL-2.0
/* The nodes in /dev, and the names that the module takes in a guest. */
#include <linux/module.h>
#include <uapi/linux/android/binderfs.h>

#include "proc.h"

/* Negative until it has been set or decided. */
static int vb_beside = -1;
module_param_named(beside, vb_beside, int, 0444);
MODULE_PARM_DESC(beside, "Leave binder's usual names to Linux's driver (default: if that is present)");

static char *vb_devices = "";
module_param_named(devices, vb_devices, charp, 0444);
MODULE_PARM_DESC(devices, "Names of devices. Each that is not one of the host's is private to this VM");

static struct class vb_class = { .name = KBUILD_MODNAME };
/* The minors that have a node. Only the probe and the removal of the one device touch this. */
static DECLARE_BITMAP(vb_nodes, VB_SHARED_MINORS);

bool vb_is_beside(void)
{
	return vb_beside;
}

/* The kernel exports no way to ask for a module, but each one has a directory in /sys/module. */
static bool vb_is_loaded(const char *name)
{
	struct kobject *found = kset_find_obj(THIS_MODULE->mkobj.kobj.kset, name);

	kobject_put(found);
	return found;
}

static bool vb_kernel_has_binder(void)
{
	if (IS_BUILTIN(CONFIG_ANDROID_BINDER_IPC) || IS_BUILTIN(CONFIG_ANDROID_BINDER_IPC_RUST))
		return true;
	/* If this driver is built in, no module has been loaded yet. */
	return __is_defined(MODULE) &&
	       (vb_is_loaded("binder_linux") || vb_is_loaded("rust_binder"));
}

static int vb_node_add(struct virtio_device *vdev, const char *name, bool private)
{
	int minor = vb_name_add(name, private);

	if (minor < 0)
		return minor;
	if (__test_and_set_bit(minor, vb_nodes))
		return 0;
	return PTR_ERR_OR_ZERO(device_create(&vb_class, &vdev->dev, MKDEV(vb_major, minor), NULL,
					     "%s%s", vb_beside ? "virtio-" : "", name));
}

/* Each name also has to serve in binderfs. */
static bool vb_is_fit(const char *name)
{
	static const char * const taken[] = { ".", "..", "binder-control", "features" };

	return strlen(name) <= BINDERFS_MAX_NAME && !strchr(name, '/') &&
	       match_string(taken, ARRAY_SIZE(taken), name) < 0;
}

/* Checks the names in the parameter devices. With a device, it also adds their nodes. */
static int vb_add_listed(struct virtio_device *vdev)
{
	char *copy = kstrdup(vb_devices, GFP_KERNEL), *rest = copy;
	int err = copy ? 0 : -ENOMEM;
	const char *name;

	while (!err && (name = strsep(&rest, ","))) {
		if (!vb_is_fit(name)) {
			pr_err(KBUILD_MODNAME ": \"%s\" cannot be the name of a device\n", name);
			err = -EINVAL;
		} else if (vdev && *name) {
			err = vb_node_add(vdev, name, true);
		}
	}
	kfree(copy);
	return err;
}

/* The host's names follow each other up to the end, each with a NUL. */
int vb_nodes_add(struct virtio_device *vdev, const char *names, const char *end)
{
	int err = 0;

	for (; !err && names < end; names += strlen(names) + 1)
		err = vb_node_add(vdev, names, false);
	err = err ?: vb_add_listed(vdev);
	if (err == -ENOSPC)
		dev_err(&vdev->dev, "there can be %d devices in /dev; add more through binderfs\n",
			VB_SHARED_MINORS);
	return err;
}

void vb_nodes_remove(void)
{
	unsigned int minor;

	for_each_set_bit(minor, vb_nodes, VB_SHARED_MINORS)
		device_destroy(&vb_class, MKDEV(vb_major, minor));
	bitmap_zero(vb_nodes, VB_SHARED_MINORS);
}

int vb_nodes_init(void)
{
	int err = vb_add_listed(NULL);

	if (err)
		return err;
	if (vb_beside < 0)
		vb_beside = vb_kernel_has_binder();
	if (vb_beside)
		pr_info(KBUILD_MODNAME ": /dev/binder is left to Linux's driver, and the host's is /dev/virtio-binder\n");
	vb_major = __register_chrdev(0, 0, VB_MINORS, KBUILD_MODNAME, &vb_fops);
	if (vb_major < 0)
		return vb_major;
	err = class_register(&vb_class);
	if (err)
		__unregister_chrdev(vb_major, 0, VB_MINORS, KBUILD_MODNAME);
	return err;
}

void vb_nodes_exit(void)
{
	class_unregister(&vb_class);
	__unregister_chrdev(vb_major, 0, VB_MINORS, KBUILD_MODNAME);
	vb_names_free();
}
