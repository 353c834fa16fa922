// SPDX-License-Identifier: GPL-2.0
/*
 * Finds the windows, and gets a struct page for each of their pages, as a futex needs. As with
 * virtio-mem, Linux takes them for hot-plugged memory, and its allocator never sees them. Linux
 * lets only one driver at a time keep such memory back, so virtio_mem has to be loaded later.
 *
 * A window has to lie within the linear map. With 39-bit addresses, as in Android's arm64 kernels,
 * that ends 256 GiB above the start of RAM. QEMU's virt board puts windows beyond that, whereas
 * crosvm's source puts them just above RAM.
 */
#include "window.h"

#include <linux/io.h>
#include <linux/memory.h>
#include <linux/pci.h>
#include <linux/suspend.h>
#include <linux/virtio_config.h>
#include <uapi/linux/virtio_pmem.h>

#define VW_MAGIC "vhost-binder-win"
#define VW_PCI_IVSHMEM 0x1110
#define VW_PCI_PMEM (0x1040 + VIRTIO_ID_PMEM)

struct vw_info vw_windows[VW_MOST_WINDOWS];
unsigned int vw_window_count;
/* Only while this is set do the pages that come online reach vw_keep(), and none the allocator. */
static bool vw_is_keeping = true;
static u64 vw_online[VW_MOST_WINDOWS];

static void vw_keep(struct page *page, unsigned int order)
{
	unsigned long i;

	for (i = 0; i < 1ul << order; i++) {
		if (PageOffline(page + i))
			__ClearPageOffline(page + i);
		ClearPageReserved(page + i);
	}
#ifdef CONFIG_KASAN_GENERIC
	/* KASAN leaves the shadow of new memory for the allocator to set. */
	__memset(kasan_mem_to_shadow(page_address(page)), 0,
		 PAGE_SIZE << order >> KASAN_SHADOW_SCALE_SHIFT);
#endif
}

/* A window stays online, in a zone whose pages need not move. Other memory waits until it is. */
static int vw_memory_changes(struct notifier_block *block, unsigned long what, void *data)
{
	struct memory_notify *range = data;
	unsigned int i = 0;

	while (i < vw_window_count &&
	       PFN_PHYS(range->start_pfn) - vw_windows[i].address >= vw_windows[i].size)
		i++;
	if (i == vw_window_count)
		return what == MEM_GOING_ONLINE && vw_is_keeping ? NOTIFY_BAD : NOTIFY_OK;
	if (what == MEM_ONLINE)
		WRITE_ONCE(vw_online[i], vw_online[i] + PFN_PHYS(range->nr_pages));
	if (what == MEM_GOING_ONLINE && page_zonenum(pfn_to_page(range->start_pfn)) == ZONE_MOVABLE)
		return NOTIFY_BAD;
	return what == MEM_GOING_OFFLINE ? NOTIFY_BAD : NOTIFY_OK;
}

/* Resuming would write old bytes over what the other VM has in the window by then. */
static int vw_power_changes(struct notifier_block *block, unsigned long what, void *unused)
{
	if (what != PM_HIBERNATION_PREPARE)
		return NOTIFY_OK;
	pr_err("a VM that has a window cannot hibernate\n");
	return notifier_from_errno(-EBUSY);
}

static struct notifier_block vw_memory_watcher = { .notifier_call = vw_memory_changes };
static struct notifier_block vw_power_watcher = { .notifier_call = vw_power_changes };

/* The callback has only one owner, so this gives it back as soon as it can. */
bool vw_is_online(unsigned int window)
{
	unsigned int i = 0;

	while (i < vw_window_count && READ_ONCE(vw_online[i]) == vw_windows[i].size)
		i++;
	if (i == vw_window_count && READ_ONCE(vw_is_keeping)) {
		restore_online_page_callback(vw_keep);
		WRITE_ONCE(vw_is_keeping, false);
	}
	return READ_ONCE(vw_online[window]) == vw_windows[window].size;
}

/* A device that has no label is someone else's, and is left as it is. */
static void vw_adopt(struct device *dev, u64 address, u64 size, struct virtio_device *pmem)
{
	void *label = size < PAGE_SIZE ? NULL : memremap(address, PAGE_SIZE, MEMREMAP_WB);
	bool is_window = label && !memcmp(label, VW_MAGIC, strlen(VW_MAGIC));
	int err;

	if (label)
		memunmap(label);
	if (!is_window || vw_window_count == VW_MOST_WINDOWS)
		return;
	if (pmem) {
		/* No driver has this id, so none takes it for a disk again. */
		pmem->id.device = 0;
		device_release_driver(&pmem->dev);
	}
	vw_windows[vw_window_count++] = (struct vw_info){ .address = address, .size = size };
	/* The kernel after a kexec must not take it for RAM. GKI lists only add_memory(). */
	if (IS_ENABLED(CONFIG_KEXEC_CORE))
		err = add_memory_driver_managed(0, address, size, "System RAM (window)", MHP_NONE);
	else
		err = add_memory(0, address, size, MHP_NONE);
	if (!err)
		return;
	pr_err("the window of %s, at %#llx, is not aligned to %lu MiB or out of this kernel's reach: %d\n",
	       dev_name(dev), address, memory_block_size_bytes() >> 20, err);
	vw_window_count--;
}

static int vw_adopt_pmem(struct device *dev, void *unused)
{
	__le64 range[2];

	if (dev->bus && !strcmp(dev->bus->name, "virtio")) {
		virtio_cread_bytes(dev_to_virtio(dev), 0, range, sizeof(range));
		vw_adopt(dev, le64_to_cpu(range[0]), le64_to_cpu(range[1]), dev_to_virtio(dev));
	}
	return 0;
}

/* This cannot be undone, and so the module cannot be unloaded. */
int vw_adopt_windows(void)
{
	struct pci_dev *pci = NULL;

	register_memory_notifier(&vw_memory_watcher);
	if (set_online_page_callback(vw_keep)) {
		unregister_memory_notifier(&vw_memory_watcher);
		pr_err("another driver, such as virtio_mem, has hot-plugged memory; load that later\n");
		return -EBUSY;
	}
	while ((pci = pci_get_device(PCI_VENDOR_ID_REDHAT_QUMRANET, PCI_ANY_ID, pci))) {
		if (pci->device == VW_PCI_PMEM)
			device_for_each_child(&pci->dev, NULL, vw_adopt_pmem);
		else if (pci->device == VW_PCI_IVSHMEM && !pci->driver && !pci_enable_device(pci))
			vw_adopt(&pci->dev, pci->resource[2].start, pci_resource_len(pci, 2), NULL);
	}
	vw_is_online(0);
	if (vw_window_count)
		return register_pm_notifier(&vw_power_watcher);
	unregister_memory_notifier(&vw_memory_watcher);
	pr_err("this VM has no window that it can use; give its VMM the options that attach-args prints\n");
	return -ENODEV;
}
