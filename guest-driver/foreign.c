// SPDX-License-Identifier: GPL-2.0
/*
 * Everything in the driver that reaches into another subsystem. A stand-in has to behave as if it
 * were the original, and for that the agent needs what Linux offers neither to programs nor to
 * modules. Each function says why the public way does not serve.
 */
#include <linux/jhash.h>
#include <linux/magic.h>
#include <linux/module.h>
#include <linux/pipe_fs_i.h>
#include <net/af_unix.h>

#include "agent.h"
#include "compat.h"

static struct sock *vb_unix_socket(struct file *file)
{
	struct socket *socket = file->private_data;

	if (!S_ISSOCK(file_inode(file)->i_mode) || socket->sk->sk_family != AF_UNIX)
		return NULL;
	return socket->sk;
}

/* Whoever can reach a named pipe can open it again. */
static bool vb_has_other_readers(struct file *file)
{
	struct pipe_inode_info *pipe = file->private_data;

	return S_ISFIFO(file_inode(file)->i_mode) &&
	       (file_inode(file)->i_sb->s_magic != PIPEFS_MAGIC || READ_ONCE(pipe->readers) > 1);
}

/*
 * So many references are the agent's or this module's. Nothing else tells whether a program can
 * still read a file, or a socket's shutdown from its peer's death.
 */
u32 vb_facts(struct file *file, unsigned long references)
{
	struct sock *sk = vb_unix_socket(file);
	u32 facts = 0;

	if (file_count(file) <= references && !vb_has_other_readers(file))
		facts |= VIRTIO_BINDER_FACT_LAST;
	facts |= inode_is_open_for_write(file_inode(file)) ? VIRTIO_BINDER_FACT_WRITERS :
							     VIRTIO_BINDER_FACT_NO_WRITERS;
	if (file->f_mode & FMODE_ATOMIC_POS)
		facts |= mutex_is_locked(&file->f_pos_lock) ? VIRTIO_BINDER_FACT_MOVING :
							      VIRTIO_BINDER_FACT_STILL;
	if (sk) {
		spin_lock(&unix_sk(sk)->lock);
		if (sk->sk_shutdown & SEND_SHUTDOWN)
			facts |= VIRTIO_BINDER_FACT_NO_SENDING;
		if (!unix_sk(sk)->peer || sock_flag(unix_sk(sk)->peer, SOCK_DEAD))
			facts |= VIRTIO_BINDER_FACT_NO_PEER;
		spin_unlock(&unix_sk(sk)->lock);
	}
	return facts;
}

/*
 * A stream has no position, but the state of its first buffer changes with each read. Its count of
 * bytes would hide a read that a write has made up for.
 */
u64 vb_position(struct file *file)
{
	struct pipe_inode_info *pipe = file->private_data;
	struct sock *sk = vb_unix_socket(file);
	struct sk_buff *first;
	u64 position = U64_MAX;

	if (sk) {
		spin_lock(&sk->sk_receive_queue.lock);
		first = skb_peek(&sk->sk_receive_queue);
		position = (u64)skb_queue_len(&sk->sk_receive_queue) << 32 |
			   (first ? jhash(first->cb, sizeof(first->cb), 0) : 0);
		spin_unlock(&sk->sk_receive_queue.lock);
	} else if (!S_ISFIFO(file_inode(file)->i_mode)) {
		position = READ_ONCE(file->f_pos);
	} else if (mutex_trylock(&pipe->mutex)) {
		position = (u64)pipe->tail << 32 |
			   pipe->bufs[pipe->tail & (pipe->ring_size - 1)].offset;
		mutex_unlock(&pipe->mutex);
	}
	return position;
}

/* A peek cannot tell an empty packet from the end, nor count the packets. */
void vb_inspect(struct file *file, unsigned long references,
		struct virtio_binder_agent_facts *found)
{
	struct sock *sk = vb_unix_socket(file);
	struct sk_buff *packet;
	u64 empties = 0;
	u32 count = 0;

	found->facts = cpu_to_le32(vb_facts(file, references));
	found->position = cpu_to_le64(vb_position(file));
	found->size = cpu_to_le64(i_size_read(file_inode(file)));
	found->mode = cpu_to_le32(file_inode(file)->i_mode);
	if (sk) {
		spin_lock(&sk->sk_receive_queue.lock);
		skb_queue_walk(&sk->sk_receive_queue, packet) {
			empties |= packet->len ? 0 : BIT_ULL(count);
			if (++count == BITS_PER_TYPE(empties))
				break;
		}
		count = skb_queue_len(&sk->sk_receive_queue);
		spin_unlock(&sk->sk_receive_queue.lock);
	}
	found->empties = cpu_to_le64(empties);
	found->packets = cpu_to_le32(count);
}

/* lseek() would wait for a program's read, which may in turn be waiting for the agent. */
int vb_seek(struct file *file, struct virtio_binder_agent_seek *seek)
{
	loff_t from = le64_to_cpu(seek->from), to = le64_to_cpu(seek->to);

	if (!S_ISREG(file_inode(file)->i_mode) || !(file->f_mode & FMODE_ATOMIC_POS) ||
	    !(file->f_mode & FMODE_LSEEK) || to < 0)
		return -ESPIPE;
	if (!mutex_trylock(&file->f_pos_lock))
		return -EAGAIN;
	seek->from = cpu_to_le64(file->f_pos);
	if (from == -1 || from == file->f_pos)
		file->f_pos = to;
	mutex_unlock(&file->f_pos_lock);
	return 0;
}

/* A program can cause this error only by closing a socket that has unread bytes. */
int vb_reset(struct file *file, bool of_peer)
{
	struct sock *sk = vb_unix_socket(file), *target;

	if (!sk)
		return -ENOTSOCK;
	spin_lock(&unix_sk(sk)->lock);
	target = of_peer ? unix_sk(sk)->peer : sk;
	if (target) {
		WRITE_ONCE(target->sk_err, ECONNRESET);
		target->sk_error_report(target);
	}
	spin_unlock(&unix_sk(sk)->lock);
	return 0;
}

/*
 * Neither a seal nor ashmem's protection affects the mappings that were made before it. And
 * mapping_writably_mapped() also counts those that were made after it, which can never be written.
 */
int vb_is_writable(unsigned long address)
{
	struct vm_area_struct *vma;
	int result = -EINVAL;
	struct rb_node *node;

	mmap_read_lock(current->mm);
	vma = find_vma(current->mm, address);
	if (vma && vma->vm_start == address && vma->vm_file) {
		struct address_space *mapping = vma->vm_file->f_mapping;

		result = 0;
		i_mmap_lock_read(mapping);
		node = rb_first_cached(&mapping->i_mmap);
		for (; node && !result; node = rb_next(node)) {
			vma = rb_entry(node, struct vm_area_struct, shared.rb);
			result = (vma->vm_flags & VM_SHARED) && (vma->vm_flags & VM_MAYWRITE);
			cond_resched();
		}
		i_mmap_unlock_read(mapping);
	}
	mmap_read_unlock(current->mm);
	return result;
}

/* FUSE allows an uncached file either no shared mapping, or also one whose writes would be late. */
static int vb_guarded_mmap(struct file *file, struct vm_area_struct *vma)
{
	if ((vma->vm_flags & VM_MAYSHARE) && !(vma->vm_flags & VM_WRITE))
		vm_flags_mod(vma, 0, VM_SHARED | VM_MAYSHARE | VM_MAYWRITE);
	return file_inode(file)->i_fop->mmap(file, vma);
}

/*
 * Mends that, and FUSE's splice, which goes through the page cache and so reads stale bytes. A FUSE
 * server has no say in either, and a file of our own around FUSE's would not be a regular one.
 */
int vb_guard(struct file *file, bool shares)
{
	static struct file_operations tables[2];
	struct file_operations *guarded = &tables[shares];
	struct file_operations wanted;

	if (strcmp(file_inode(file)->i_sb->s_type->name, "fuse") || !file->f_op->mmap ||
	    file->f_op != file_inode(file)->i_fop || !S_ISREG(file_inode(file)->i_mode))
		return -EINVAL;
	wanted = *file->f_op;
	wanted.owner = THIS_MODULE;
	if (shares)
		wanted.mmap = vb_guarded_mmap;
	wanted.splice_read = vb_plain_splice(file->f_op);
	/* This differs only at first, and after FUSE was reloaded, when no file uses it. */
	if (memcmp(guarded, &wanted, sizeof(wanted)))
		*guarded = wanted;
	__module_get(THIS_MODULE);
	fops_put(file->f_op);
	file->f_op = guarded;
	return 0;
}
