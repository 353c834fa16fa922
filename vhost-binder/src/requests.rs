// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Takes requests off the request queue and into host memory, where they cannot change.

use vhost_user_backend::VringT;
use virtio_queue::{DescriptorChain, Error, QueueT};
use vm_memory::{Bytes, GuestMemoryMmap};

use crate::vring::{self, Vring};

/// A buffer that grew past this for one request is not kept for the next.
const KEPT: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Taken {
    Whole,
    /// Its chain is broken, or leads outside the guest's memory. Its start may be there.
    Partial,
    /// Only its start is there.
    TooLarge,
}

/// Replaces `bytes` with the next request, if there is one, and returns its descriptors.
pub fn take(
    ring: &Vring,
    memory: &GuestMemoryMmap,
    bytes: &mut Vec<u8>,
    limit: usize,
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
    let taken = read(chain, memory, bytes, limit);
    queue.add_used(memory, head, 0)?;
    vring::notify(&mut ring, memory)?;
    Ok(Some(taken))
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
        let read = memory.read(&mut bytes[start..], descriptor.addr()).unwrap_or(0);
        bytes.truncate(start + read);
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
