// SPDX-License-Identifier: GPL-2.0
/*
 * The pages behind a mapping. The host allocates buffers and writes them. A page is added when a
 * buffer that touches it is first delivered, and comes back under memory pressure.
 */
#include <linux/file.h>

#include "agent.h"
#include "proc.h"

atomic_long_t vb_total_pages;

static vm_fault_t vb_fault(struct vm_fault *vmf)
{
	struct vb_proc *proc = vmf->vma->vm_private_data;
	vm_fault_t result = VM_FAULT_SIGBUS;

	if (mutex_lock_killable(&proc->pages_lock))
		return VM_FAULT_SIGBUS;
	/* Inserting under the lock keeps reclaim from missing the new entry. */
	if (vmf->pgoff < proc->page_count && proc->pages[vmf->pgoff])
		result = vmf_insert_page(vmf->vma, vmf->address, proc->pages[vmf->pgoff]);
	mutex_unlock(&proc->pages_lock);
	return result;
}

static void vb_vma_close(struct vm_area_struct *vma)
{
	struct vb_proc *proc = vma->vm_private_data;

	vb_transport_submit(&proc->unmap.message);
}

static const struct vm_operations_struct vb_vm_ops = {
	.fault = vb_fault,
	.close = vb_vma_close,
};

int vb_mmap(struct file *file, struct vm_area_struct *vma)
{
	unsigned long count = min_t(unsigned long, vma_pages(vma), VB_MAX_MAPPING / PAGE_SIZE);
	struct virtio_binder_map map = {
		.base = cpu_to_le64(vma->vm_start),
		.size = cpu_to_le32(count * PAGE_SIZE),
		.page_size = cpu_to_le32(PAGE_SIZE),
	};
	struct vb_proc *proc = file->private_data;
	int err = -EBUSY;

	if (proc->task != current->group_leader)
		return -EINVAL;
	if (vma->vm_flags & VM_WRITE)
		return -EPERM;
	if (mutex_lock_killable(&proc->pages_lock))
		return -EINTR;
	if (!proc->pages) {
		proc->pages = kcalloc(count, sizeof(*proc->pages), GFP_KERNEL_ACCOUNT);
		proc->page_count = proc->pages ? count : 0;
		proc->base = vma->vm_start;
		err = proc->pages ? 0 : -ENOMEM;
	}
	mutex_unlock(&proc->pages_lock);
	if (err)
		return err;

	vm_flags_mod(vma, VM_DONTCOPY | VM_MIXEDMAP, VM_MAYWRITE);
	vma->vm_pgoff = 0;
	vma->vm_ops = &vb_vm_ops;
	vma->vm_private_data = proc;
	vb_note_init(&proc->map, VIRTIO_BINDER_OP_MAP, proc->caller.id, &map, sizeof(map));
	vb_transport_submit(&proc->map.message);
	return 0;
}

static void vb_drop_page(struct vb_proc *proc, unsigned long index)
{
	if (!proc->pages[index])
		return;
	unmap_mapping_range(&proc->mapping, index * PAGE_SIZE, PAGE_SIZE, true);
	put_page(proc->pages[index]);
	proc->pages[index] = NULL;
	WRITE_ONCE(proc->resident, proc->resident - 1);
	atomic_long_dec(&vb_total_pages);
}

void vb_mapping_free(struct vb_proc *proc)
{
	while (proc->resident)
		vb_drop_page(proc, --proc->page_count);
	kfree(proc->pages);
}

static int vb_supply_pages(struct vb_proc *proc, unsigned long first, u32 count, __le64 *addresses)
{
	struct page **page = proc->pages + first;

	if (first + count > proc->page_count)
		return -EIO;
	for (; count--; page++) {
		if (!*page) {
			*page = vb_alloc_visible(VB_GFP_MAPPED | __GFP_ZERO, 0);
			if (!*page)
				return -ENOMEM;
			WRITE_ONCE(proc->resident, proc->resident + 1);
			atomic_long_inc(&vb_total_pages);
		}
		*addresses++ = cpu_to_le64(page_to_phys(*page));
	}
	return 0;
}

/* Gives the host the pages and descriptors that it needs to complete a delivered buffer. */
int vb_accept(struct vb_proc *proc, const struct virtio_binder_write_read_answer *answer)
{
	u32 offset = le32_to_cpu(answer->buffer_offset), fd_count = le32_to_cpu(answer->file_count);
	u32 page_count = PFN_UP(offset + le32_to_cpu(answer->buffer_size)) - PFN_DOWN(offset);
	u32 token = le32_to_cpu(answer->files);
	struct vb_files *files = !fd_count ? NULL : token < VIRTIO_BINDER_FIRST_AGENT_TOKEN ?
				 vb_files_take(token) : vb_agent_await(token);
	struct vb_call *call = vb_call_new(VIRTIO_BINDER_OP_ACCEPT, &proc->caller, NULL, 0);
	struct virtio_binder_accept *accept;
	u32 reserved = 0;
	__le32 *fds = NULL;
	int fd, err = -ENOMEM;

	if (!call || fd_count != (files ? files->count : 0))
		goto out;
	accept = vb_call_extend(call, sizeof(*accept) + page_count * sizeof(__le64) +
				      fd_count * sizeof(*fds));
	if (!accept)
		goto out;
	accept->page_count = cpu_to_le32(page_count);
	accept->fd_count = cpu_to_le32(fd_count);
	fds = (void *)(accept + 1) + page_count * sizeof(__le64);
	for (; reserved < fd_count; reserved++) {
		fd = vb_yield() ? -EINTR : get_unused_fd_flags(O_CLOEXEC);
		if (fd < 0)
			goto out;
		fds[reserved] = cpu_to_le32(fd);
	}
	if (mutex_lock_killable(&proc->pages_lock))
		goto out;
	err = vb_supply_pages(proc, PFN_DOWN(offset), page_count, (__le64 *)(accept + 1)) ?:
	      vb_call_run(call);
	mutex_unlock(&proc->pages_lock);
out:
	while (reserved--) {
		if (err)
			put_unused_fd(le32_to_cpu(fds[reserved]));
		else
			fd_install(le32_to_cpu(fds[reserved]), files->file[--files->count]);
		cond_resched();
	}
	vb_files_put(files);
	vb_call_free(call);
	return err;
}

/* Zeroes a part of the mapping, unless that would mean a wait. */
bool vb_mapping_wipe(struct vb_proc *proc, u32 offset, u32 size)
{
	struct page *page;
	u32 step;

	if (!mutex_trylock(&proc->pages_lock))
		return false;
	for (; size && PFN_DOWN(offset) < proc->page_count; offset += step, size -= step) {
		step = min_t(u32, size, PAGE_SIZE - offset_in_page(offset));
		page = proc->pages[PFN_DOWN(offset)];
		if (page)
			memset(page_address(page) + offset_in_page(offset), 0, step);
	}
	mutex_unlock(&proc->pages_lock);
	return true;
}

/* Frees the pages that hold no buffer. */
void vb_mapping_reclaim(struct vb_proc *proc)
{
	struct vb_call *call = vb_call_new(VIRTIO_BINDER_OP_RECLAIM, &proc->caller, NULL, 0);
	unsigned long index;

	/* Whoever has the lock may be waiting for memory. */
	if (call && mutex_trylock(&proc->pages_lock)) {
		if (!vb_call_run(call))
			for (index = 0; index < proc->page_count; index++)
				if (call->answer[index / 8] & BIT(index % 8))
					vb_drop_page(proc, index);
		mutex_unlock(&proc->pages_lock);
	}
	vb_call_free(call);
}
