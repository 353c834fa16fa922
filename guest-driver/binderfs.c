// SPDX-License-Identifier: GPL-2.0
/*
 * binderfs. A mount by the system itself shows the host's devices. A container's mount, and any
 * device added through binder-control under another name, is private to this VM.
 */
#include <linux/fs_context.h>
#include <linux/fs_parser.h>
#include <linux/fsnotify.h>
#include <linux/ipc_namespace.h>
#include <linux/magic.h>
#include <linux/module.h>
#include <linux/proc_ns.h>
#include <linux/seq_file.h>
#include <uapi/linux/android/binderfs.h>

#include "binderfs.h"
#include "proc.h"

struct vb_mount {
	bool shared, global_stats;
	/* The option max, or U32_MAX, and the devices that count against it. */
	u32 max;
	atomic_t devices;
};

/* A private device. Its minor is taken until the host has forgotten it. */
struct vb_private {
	int minor;
	struct vb_note forget;
};

static DEFINE_IDA(vb_private_minors);

static void vb_private_free(struct vb_message *forget)
{
	struct vb_private *private = container_of(forget, struct vb_private, forget.message);

	ida_free(&vb_private_minors, private->minor);
	kfree(private);
}

/* Any program can mount binderfs in a user namespace, so the lowest minors are kept for root. */
static struct vb_private *vb_private_new(void)
{
	int lowest = vb_payer(current_cred()) ? VB_MINORS / 4 : VB_SHARED_MINORS;
	int minor = ida_alloc_range(&vb_private_minors, lowest, VB_MINORS - 1, GFP_KERNEL);
	__le32 instance = cpu_to_le32(minor);
	struct vb_private *private;

	if (minor < 0)
		return ERR_PTR(minor);
	private = kzalloc(sizeof(*private), GFP_KERNEL_ACCOUNT);
	if (!private) {
		ida_free(&vb_private_minors, minor);
		return ERR_PTR(-ENOMEM);
	}
	private->minor = minor;
	vb_note_init(&private->forget, VIRTIO_BINDER_OP_FORGET, 0, &instance, sizeof(instance));
	private->forget.message.release = vb_private_free;
	return private;
}

/* Takes over a new inode, or NULL. The entry stays until it is unlinked or unmounted. */
static struct dentry *vb_fs_link(struct dentry *parent, const char *name, struct inode *inode)
{
	struct dentry *dentry;

	if (!inode)
		return ERR_PTR(-ENOMEM);
	inode_lock(d_inode(parent));
	dentry = vb_lookup(name, parent);
	if (!IS_ERR(dentry) && d_really_is_positive(dentry)) {
		dput(dentry);
		dentry = ERR_PTR(-EEXIST);
	} else if (!IS_ERR(dentry)) {
		if (S_ISDIR(inode->i_mode))
			inc_nlink(d_inode(parent));
		d_make_persistent(dentry, inode);
		fsnotify_create(d_inode(parent), dentry);
		dput(dentry);
	}
	inode_unlock(d_inode(parent));
	if (IS_ERR(dentry))
		iput(inode);
	return dentry;
}

/* Like that, for anything but a device. */
static struct dentry *vb_fs_create(struct dentry *parent, const char *name, umode_t mode,
				   const struct file_operations *fops)
{
	struct inode *inode = vb_fs_inode(d_inode(parent), mode, fops);

	if (inode && S_ISDIR(mode)) {
		inode->i_op = fops == &vb_pid_dir_fops ? &vb_pid_dir_ops :
							 &simple_dir_inode_operations;
		set_nlink(inode, 2);
	}
	return vb_fs_link(parent, name, inode);
}

/* Returns the new device's minor. */
static int vb_fs_add_device(struct super_block *sb, const char *name)
{
	struct inode *inode = vb_fs_inode(d_inode(sb->s_root), S_IFCHR | 0600, NULL);
	struct vb_mount *mount = sb->s_fs_info;
	struct vb_private *private;
	int minor = 0;

	if (!inode)
		return -ENOMEM;
	while (vb_device_name(minor) && strcmp(vb_device_name(minor), name))
		minor++;
	if (!mount->shared || !vb_device_name(minor)) {
		private = vb_private_new();
		if (IS_ERR(private)) {
			iput(inode);
			return PTR_ERR(private);
		}
		inode->i_private = private;
		minor = private->minor;
	}
	/* From here on, the inode's end undoes the count and the minor. */
	init_special_inode(inode, inode->i_mode, MKDEV(vb_major, minor));
	if (atomic_inc_return(&mount->devices) <= READ_ONCE(mount->max))
		return PTR_ERR_OR_ZERO(vb_fs_link(sb->s_root, name, inode)) ?: minor;
	iput(inode);
	return -ENOSPC;
}

static long vb_control_ioctl(struct file *file, unsigned int cmd, unsigned long arg)
{
	struct binderfs_device device;
	int minor;

	if (cmd != BINDER_CTL_ADD)
		return -EINVAL;
	if (copy_from_user(&device, (void __user *)arg, sizeof(device)))
		return -EFAULT;
	device.name[BINDERFS_MAX_NAME] = 0;
	minor = vb_fs_add_device(file_inode(file)->i_sb, device.name);
	if (minor < 0)
		return minor;
	device.major = vb_major;
	device.minor = minor;
	return copy_to_user((void __user *)arg, &device, sizeof(device)) ? -EFAULT : 0;
}

static const struct file_operations vb_control_fops = {
	.open = nonseekable_open,
	.unlocked_ioctl = vb_control_ioctl,
	.compat_ioctl = compat_ptr_ioctl,
};

static ssize_t vb_feature_read(struct file *file, char __user *to, size_t size, loff_t *position)
{
	return simple_read_from_buffer(to, size, position, "1\n", 2);
}

static const struct file_operations vb_feature_fops = {
	.read = vb_feature_read,
	.llseek = default_llseek,
};

static bool vb_is_control(struct dentry *dentry)
{
	return d_really_is_positive(dentry) && d_inode(dentry)->i_fop == &vb_control_fops;
}

static int vb_fs_unlink(struct inode *dir, struct dentry *dentry)
{
	return vb_is_control(dentry) ? -EPERM : simple_unlink(dir, dentry);
}

static int vb_fs_rename(VB_IDMAP_PARAMETER struct inode *old_dir, struct dentry *old,
			struct inode *new_dir, struct dentry *new, unsigned int flags)
{
	if (vb_is_control(old) || vb_is_control(new))
		return -EPERM;
	return simple_rename(VB_IDMAP_ARGUMENT old_dir, old, new_dir, new, flags);
}

static const struct inode_operations vb_root_ops = {
	.lookup = simple_lookup,
	.unlink = vb_fs_unlink,
	.rename = vb_fs_rename,
};

static void vb_fs_evict(struct inode *inode)
{
	struct vb_mount *mount = inode->i_sb->s_fs_info;
	struct vb_private *private = inode->i_private;

	clear_inode(inode);
	if (!inode->i_rdev)
		return;
	atomic_dec(&mount->devices);
	if (private)
		vb_transport_submit(&private->forget.message);
}

static int vb_fs_show_options(struct seq_file *to, struct dentry *root)
{
	struct vb_mount *mount = root->d_sb->s_fs_info;
	u32 max = READ_ONCE(mount->max);

	if (max != U32_MAX)
		seq_printf(to, ",max=%u", max);
	if (mount->global_stats)
		seq_puts(to, ",stats=global");
	return 0;
}

static const struct super_operations vb_super_ops = {
	.show_options = vb_fs_show_options,
	.statfs = simple_statfs,
	.evict_inode = vb_fs_evict,
};

static int vb_fs_add_logs(struct dentry *root)
{
	static const char * const names[] = {
		[VIRTIO_BINDER_LOG_STATE] = "state",
		[VIRTIO_BINDER_LOG_TRANSACTIONS] = "transactions",
		[VIRTIO_BINDER_LOG_FAILED] = "failed_transaction_log",
		[VIRTIO_BINDER_LOG_STATS] = "stats",
	};
	struct dentry *dir, *entry;
	u32 kind;

	dir = vb_fs_create(root, "binder_logs", S_IFDIR | 0755, &simple_dir_operations);
	/* A device may have that name. */
	if (IS_ERR(dir))
		return PTR_ERR(dir) == -EEXIST ? 0 : PTR_ERR(dir);
	for (kind = 0; kind < ARRAY_SIZE(names); kind++) {
		if (!names[kind])
			continue;
		entry = vb_fs_create(dir, names[kind], S_IFREG | 0444, &vb_log_fops);
		if (IS_ERR(entry))
			return PTR_ERR(entry);
		vb_log_choose(d_inode(entry), kind, 0);
	}
	return PTR_ERR_OR_ZERO(vb_fs_create(dir, "proc", S_IFDIR | 0755, &vb_pid_dir_fops));
}

static int vb_fs_fill(struct super_block *sb, struct fs_context *fc)
{
	static const char * const features[] = {
		"oneway_spam_detection", "extended_error", "freeze_notification"
	};
	static const struct tree_descr nothing = { "" };
	int i, err = simple_fill_super(sb, BINDERFS_SUPER_MAGIC, &nothing);
	struct vb_mount *mount = sb->s_fs_info;
	struct dentry *dir;
	struct inode *root;

	if (err)
		return err;
	/* Devices work here even in a user namespace: nobody can make a node but this file. */
	sb->s_iflags = (sb->s_iflags & ~SB_I_NODEV) | SB_I_NOEXEC;
	sb->s_op = &vb_super_ops;
	root = d_inode(sb->s_root);
	root->i_op = &vb_root_ops;
	if (uid_valid(make_kuid(sb->s_user_ns, 0)))
		root->i_uid = make_kuid(sb->s_user_ns, 0);
	if (gid_valid(make_kgid(sb->s_user_ns, 0)))
		root->i_gid = make_kgid(sb->s_user_ns, 0);

	dir = vb_fs_create(sb->s_root, "binder-control", S_IFCHR | 0600, &vb_control_fops);
	if (!IS_ERR(dir))
		dir = vb_fs_create(sb->s_root, "features", S_IFDIR | 0755, &simple_dir_operations);
	err = PTR_ERR_OR_ZERO(dir);
	for (i = 0; !err && i < ARRAY_SIZE(features); i++)
		err = PTR_ERR_OR_ZERO(vb_fs_create(dir, features[i], S_IFREG | 0444,
						   &vb_feature_fops));
	for (i = 0; err >= 0 && vb_device_name(i); i++)
		err = vb_fs_add_device(sb, vb_device_name(i));
	if (err >= 0 && mount->global_stats)
		err = vb_fs_add_logs(sb->s_root);
	return min(err, 0);
}

static int vb_fs_get_tree(struct fs_context *fc)
{
	return get_tree_nodev(fc, vb_fs_fill);
}

/* Android mounts with stats=global, which adds the logs. */
static const struct fs_parameter_spec vb_fs_options[] = {
	fsparam_u32("max", 0),
	fsparam_string("stats", 1),
	{ }
};

static int vb_fs_parse(struct fs_context *fc, struct fs_parameter *parameter)
{
	struct vb_mount *mount = fc->s_fs_info;
	struct fs_parse_result result;
	int option = fs_parse(fc, vb_fs_options, parameter, &result);

	if (option == 0)
		mount->max = result.uint_32;
	if (option != 1)
		return min(option, 0);
	if (strcmp(parameter->string, "global"))
		return -EINVAL;
	mount->global_stats = true;
	return capable(CAP_SYS_ADMIN) ? 0 : -EPERM;
}

static int vb_fs_remount(struct fs_context *fc)
{
	struct vb_mount *mount = fc->root->d_sb->s_fs_info, *wanted = fc->s_fs_info;

	if (wanted->global_stats != mount->global_stats)
		return invalfc(fc, "a remount cannot change the option stats");
	WRITE_ONCE(mount->max, wanted->max);
	return 0;
}

static void vb_fs_free_context(struct fs_context *fc)
{
	kfree(fc->s_fs_info);
}

static const struct fs_context_operations vb_context_ops = {
	.parse_param = vb_fs_parse,
	.get_tree = vb_fs_get_tree,
	.reconfigure = vb_fs_remount,
	.free = vb_fs_free_context,
};

static int vb_fs_init_context(struct fs_context *fc)
{
	struct vb_mount *mount = kzalloc(sizeof(*mount), GFP_KERNEL_ACCOUNT);

	if (!mount)
		return -ENOMEM;
	mount->shared = fc->user_ns == &init_user_ns &&
			(!IS_ENABLED(CONFIG_IPC_NS) ||
			 current->nsproxy->ipc_ns->ns.inum == PROC_IPC_INIT_INO);
	mount->max = U32_MAX;
	fc->s_fs_info = mount;
	fc->ops = &vb_context_ops;
	return 0;
}

static void vb_fs_kill(struct super_block *sb)
{
	struct vb_mount *mount = sb->s_fs_info;

	/* Only the entries that hold a reference may be left, which those of pids do not. */
	shrink_dcache_sb(sb);
	vb_kill_super(sb);
	kfree(mount);
}

static struct file_system_type vb_fs_type = {
	.owner = THIS_MODULE,
	.init_fs_context = vb_fs_init_context,
	.parameters = vb_fs_options,
	.kill_sb = vb_fs_kill,
	.fs_flags = FS_USERNS_MOUNT,
};
MODULE_ALIAS_FS("binder");
MODULE_ALIAS_FS(KBUILD_MODNAME);

int vb_fs_init(void)
{
	int err;

	vb_fs_type.name = vb_is_beside() ? KBUILD_MODNAME : "binder";
	err = register_filesystem(&vb_fs_type);
	if (err)
		pr_err(KBUILD_MODNAME ": another driver has the file system %s; load this one with beside=1\n",
		       vb_fs_type.name);
	return err;
}

void vb_fs_exit(void)
{
	unregister_filesystem(&vb_fs_type);
}
