// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Takes requests off the request queue and into host memory, where they cannot change.

use std::sync::atomic::Ordering;

use vhost_user_backend::VringT;
use virtio_queue::{DescriptorChain, Error, QueueOwnedT, QueueT};
use vm_memory::{Bytes, GuestMemoryBackend};

use crate::device::fuse;
use crate::guest::GuestMemoryMmap;
use crate::guest::vm::Vm;
use crate::guest::vring::{self, Vring};

/// A buffer that grew past this for one request is not kept for the next.
const KEPT: usize = 64 << 10;
const HEADER: usize = size_of::<virtio_binder_protocol::Request>();

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Taken {
    Whole,
    /// Its chain is broken, or leads outside the guest's memory. Its start may be there.
    Partial,
    /// Only its start is there.
    TooLarge,
    /// It was for virtio-fs, and has been refused.
    Fuse,
    /// Its first buffer, at this address, is missing or reads as zeros.
    Blank(u64),
}

/// Replaces `bytes` with the next request, if there is one, and returns its descriptors.
pub fn take(
    ring: &Vring,
    memory: &GuestMemoryMmap,
    bytes: &mut Vec<u8>,
    vm: &Vm,
) -> Result<Option<Taken>, Error> {
    let mut ring = ring.get_mut();
    if !vring::is_running(&ring) {
        return Ok(None);
    }
    let queue = ring.get_queue_mut();
    let Some(chain) = vring::pop(queue, memory)? else { return Ok(None) };
    let head = chain.head_index();
    bytes.clear();
    bytes.shrink_to(KEPT);
    let mut taken = read(chain.clone(), memory, bytes, vm.policy.budgets.request_bytes as usize);
    let written = if taken == Taken::Partial { fuse::refuse(chain, memory) } else { None };
    if written.is_some() {
        taken = Taken::Fuse;
    }
    queue.add_used(memory, head, written.unwrap_or(0))?;
    vm.activity.requests.count_if(true);
    vring::notify(&mut ring, memory, vm)?;
    Ok(Some(taken))
}

/// Whether the driver has offered a request that has not been taken.
pub fn any_wait(ring: &Vring, memory: &GuestMemoryMmap) -> bool {
    let ring = ring.get_ref();
    let queue = ring.get_queue();
    queue.avail_idx(memory, Ordering::Acquire).is_ok_and(|index| index.0 != queue.next_avail())
}

/// Refuses the next request if it is for virtio-fs, and leaves any other where it is.
pub fn refuse_fuse(ring: &Vring, memory: &GuestMemoryMmap, vm: &Vm) -> Result<bool, Error> {
    let mut ring = ring.get_mut();
    if !vring::is_running(&ring) {
        return Ok(false);
    }
    let queue = ring.get_queue_mut();
    let Some(chain) = vring::pop(queue, memory)? else { return Ok(false) };
    let head = chain.head_index();
    let Some(written) = fuse::refuse(chain, memory) else {
        queue.go_to_previous_position();
        return Ok(false);
    };
    queue.add_used(memory, head, written)?;
    queue.enable_notification(memory)?;
    vring::notify(&mut ring, memory, vm).map(|()| true)
}

fn read(
    chain: DescriptorChain<&GuestMemoryMmap>,
    memory: &GuestMemoryMmap,
    bytes: &mut Vec<u8>,
    limit: usize,
) -> Taken {
    let mut taken = Taken::Partial;
    for descriptor in chain {
        let start = bytes.len();
        let length = (descriptor.len() as usize).min(limit - start);
        bytes.resize(start + length, 0);
        // The general way, for a buffer that is not all in one region, is much slower.
        let read = match memory.get_slice(descriptor.addr(), length) {
            Ok(from) => from.copy_to(&mut bytes[start..]),
            Err(_) => memory.read(&mut bytes[start..], descriptor.addr()).unwrap_or(0),
        };
        bytes.truncate(start + read);
        if start == 0 && length >= HEADER && bytes.iter().take(HEADER).all(|&byte| byte == 0) {
            return Taken::Blank(descriptor.addr().0);
        }
        if descriptor.is_write_only() || read < length {
            return Taken::Partial;
        }
        if length < descriptor.len() as usize {
            return Taken::TooLarge;
        }
        // The iterator just ends at a loop or a bad index.
        taken = if descriptor.has_next() { Taken::Partial } else { Taken::Whole };
    }
    taken
}
