// SPDX-License-Identifier: GPL-2.0
/*
 * Gathers what a transaction refers to: memory and files. The sender can change its objects
 * while they are read here, so nothing rests on this reading. The host reads them once for itself,
 * and fails the transaction if something that they need is missing.
 */
#include <linux/file.h>

#include "call.h"
#include "files.h"
#include "security.h"

#define VB_MAX_INLINE_TOTAL SZ_32K
/* No mapping has room for more descriptors. */
#define VB_MAX_FILES (VB_MAX_MAPPING / sizeof(u32))

union vb_object {
	struct binder_object_header header;
	struct binder_fd_object fd;
	struct binder_buffer_object buffer;
	struct binder_fd_array_object array;
};

struct vb_gather {
	const struct binder_transaction_data *data;
	const struct cred *sender, *peer;
	struct vb_files *files;
};

static int vb_add_inline(struct vb_call *call, void __user *from, size_t length)
{
	struct virtio_binder_segment *segment;
	size_t copied;

	segment = vb_call_extend(call, sizeof(*segment) + ALIGN(length, 8));
	if (!segment)
		return call->error;
	copied = length - copy_from_user(segment + 1, from, length);
	call->message.size -= ALIGN(length, 8) - ALIGN(copied, 8);
	*segment = (struct virtio_binder_segment) { .length = cpu_to_le32(copied) };
	return 0;
}

/* Adds a segment whose extents are to follow, and returns its place in the request. */
static ssize_t vb_begin_segment(struct vb_call *call)
{
	struct virtio_binder_segment *segment = vb_call_extend(call, sizeof(*segment));

	if (!segment)
		return call->error;
	*segment = (struct virtio_binder_segment) { };
	return (void *)segment - (void *)call->message.request;
}

static int vb_add_extent(struct vb_call *call, size_t place, phys_addr_t address, size_t length)
{
	struct virtio_binder_extent *extent = vb_call_extend(call, sizeof(*extent));
	struct virtio_binder_segment *segment = (void *)call->message.request + place;

	if (!extent)
		return call->error;
	*extent = (struct virtio_binder_extent) {
		.address = cpu_to_le64(address),
		.length = cpu_to_le32(length),
	};
	le32_add_cpu(&segment->length, length);
	le32_add_cpu(&segment->extent_count, 1);
	return 0;
}

/* Copies as much of a range as can be read, to pages that the host sees. */
static int vb_add_copies(struct vb_call *call, size_t place, void __user *from, size_t length)
{
	size_t step, copied;
	struct page *page;
	int err = 0;

	for (; !err && length; from += step, length -= step) {
		if (vb_yield())
			return -ERESTARTSYS;
		page = vb_alloc_visible(GFP_KERNEL_ACCOUNT | __GFP_NOWARN, 0);
		if (!page)
			return -ENOMEM;
		list_add(&page->lru, &call->pages);
		step = min_t(size_t, length, PAGE_SIZE);
		copied = step - copy_from_user(page_address(page), from, step);
		if (copied)
			err = vb_add_extent(call, place, page_to_phys(page), copied);
		if (copied < step)
			break;
	}
	return err;
}

/* Adds as much of a range as can be read. The host copies from pinned pages to the receiver's. */
int vb_add_segment(struct vb_call *call, binder_uintptr_t address, size_t length)
{
	u32 inline_total = min_t(u32, VB_MAX_INLINE_TOTAL, READ_ONCE(vb_max_request) / 4);
	size_t offset = offset_in_page(address), done = 0, step;
	int i, err, count = PFN_UP(offset + length);
	void __user *from = u64_to_user_ptr(address);
	struct page **pages;
	ssize_t place;

	if (length <= 2 * sizeof(struct virtio_binder_extent) ||
	    (length <= VB_MAX_INLINE && call->message.size < inline_total))
		return vb_add_inline(call, from, length);

	pages = vb_array_grow(call->pinned, &call->pinned_room, call->pinned_count + count);
	if (!pages)
		return -ENOMEM;
	call->pinned = pages;
	pages += call->pinned_count;
	count = max(pin_user_pages_fast(address - offset, count, 0, pages), 0);
	call->pinned_count += count;

	place = vb_begin_segment(call);
	if (place < 0)
		return place;
	for (i = 0; i < count && vb_is_visible(pages[i]); i++, done += step, offset = 0) {
		step = min_t(size_t, length - done, PAGE_SIZE - offset);
		err = vb_add_extent(call, place, page_to_phys(pages[i]) + offset, step);
		if (err)
			return err;
	}
	/* Some memory can be read but not pinned, and some pinned but not seen by the host. */
	return vb_add_copies(call, place, from + done, length - done);
}

static bool vb_read_object(const struct binder_transaction_data *data, u64 index,
			   union vb_object *object)
{
	binder_size_t __user *offsets = u64_to_user_ptr(data->data.ptr.offsets);
	binder_size_t offset;

	memset(object, 0, sizeof(*object));
	if (index >= data->offsets_size / sizeof(offset))
		return false;
	if (copy_from_user(&offset, offsets + index, sizeof(offset)) || offset >= data->data_size)
		return false;
	return !copy_from_user(object, u64_to_user_ptr(data->data.ptr.buffer + offset),
			       min_t(u64, sizeof(*object), data->data_size - offset));
}

static int vb_add_fd(struct vb_gather *gather, u32 fd)
{
	struct file *file = fget(fd);
	int err;

	if (!file)
		return -EBADF;
	if (gather->peer && security_binder_transfer_file(gather->sender, gather->peer, file) < 0)
		err = -EPERM;
	else if (gather->files && gather->files->count == VB_MAX_FILES)
		err = -EINVAL;
	else
		err = vb_files_add(&gather->files, file);
	if (err)
		fput(file);
	return err;
}

static int vb_add_fd_array(struct vb_gather *gather, const struct binder_fd_array_object *array)
{
	union vb_object parent;
	u32 __user *fds;
	int err = 0;
	u32 i, fd;

	if (!vb_read_object(gather->data, array->parent, &parent) ||
	    parent.header.type != BINDER_TYPE_PTR)
		return -EINVAL;
	fds = u64_to_user_ptr(parent.buffer.buffer + array->parent_offset);
	for (i = 0; !err && i < array->num_fds; i++) {
		if (!(i % 64) && vb_yield())
			return -EINTR;
		err = get_user(fd, fds + i) ? -EINVAL : vb_add_fd(gather, fd);
	}
	return err;
}

int vb_add_payload(struct vb_call *call, struct virtio_binder_write_read *fixed,
		   const struct binder_transaction_data_sg *sent, const struct cred *sender,
		   const struct cred *peer)
{
	const struct binder_transaction_data *data = &sent->transaction_data;
	struct vb_gather gather = { .data = data, .sender = sender, .peer = peer };
	u64 index, room = sent->buffers_size;
	bool has_binders = false;
	union vb_object object;
	int err, file_error = 0;

	/* The host refuses these by their size alone. */
	if (max3(data->data_size, data->offsets_size, room) > VB_MAX_MAPPING)
		return 0;
	err = vb_add_segment(call, data->data.ptr.offsets, data->offsets_size) ?:
	      vb_add_segment(call, data->data.ptr.buffer, data->data_size);
	if (!data->offsets_size)
		return err;

	for (index = 0; !err && !file_error && vb_read_object(data, index, &object); index++) {
		if (object.header.type == BINDER_TYPE_FD) {
			file_error = vb_add_fd(&gather, object.fd.fd);
		} else if (object.header.type == BINDER_TYPE_FDA) {
			file_error = vb_add_fd_array(&gather, &object.array);
		} else if (object.header.type != BINDER_TYPE_PTR) {
			has_binders = true;
		} else if (object.buffer.length <= room) {
			room -= object.buffer.length;
			err = vb_add_segment(call, object.buffer.buffer, object.buffer.length);
		}
		if (vb_yield())
			err = -ERESTARTSYS;
	}
	if (has_binders && peer && !security_binder_transfer_binder(sender, peer))
		fixed->flags |= cpu_to_le32(VIRTIO_BINDER_WR_MAY_PASS);
	fixed->file_error = cpu_to_le32(-file_error);
	if (!err && gather.files && gather.files->count) {
		fixed->file_count = cpu_to_le32(gather.files->count);
		err = vb_files_lend(gather.files, &call->files);
		fixed->files = cpu_to_le32(call->files);
	}
	if (!call->files)
		vb_files_put(gather.files);
	return err;
}
