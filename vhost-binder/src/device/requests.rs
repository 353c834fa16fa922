// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Takes requests off the request queue and into host memory, where they cannot change.

use vhost_user_backend::VringT;
use virtio_queue::desc::split::Descriptor;
use vm_memory::Bytes;

use super::fuse;
use crate::memory::{GuestMemoryMmap, slice_of};
use crate::port::{Ring, RingError, Vring, vring};
use crate::session::Taken;
use crate::vm::Vm;

/// A buffer that grew past this for one request is not kept for the next.
const KEPT: usize = 64 << 10;
const HEADER: usize = size_of::<virtio_binder_protocol::Request>();

/// Replaces `bytes` with the next request, if there is one, and gives its buffer back. Otherwise it
/// asks for a kick, unless the worker `polls`.
pub fn take(
    ring: &Vring,
    memory: &GuestMemoryMmap,
    bytes: &mut Vec<u8>,
    vm: &Vm,
    polls: impl FnOnce() -> bool,
) -> Result<Option<Taken>, RingError> {
    with_running(ring, memory, |ring| {
        if ring.offered()? == 0 && (polls() || !ring.await_buffers(1)?) {
            return Ok(None);
        }
        let head = ring.head()?;
        bytes.clear();
        bytes.shrink_to(KEPT);
        let taken = read(ring.chain(head), memory, bytes, vm.policy.budgets.request_bytes as usize);
        let is_partial = taken == Taken::Partial;
        let refusal = if is_partial { fuse::refuse(ring.chain(head), memory) } else { None };
        ring.give_back(head, refusal.unwrap_or(0))?;
        vm.activity.requests.count_if(true);
        ring.notify(vm)?;
        Ok(Some(if refusal.is_some() { Taken::Fuse } else { taken }))
    })
}

/// Whether the driver has offered a request that has not been taken.
pub fn any_wait(ring: &Vring, memory: &GuestMemoryMmap) -> bool {
    with_running(ring, memory, |ring| Ok(ring.offered()? > 0)).unwrap_or(false)
}

/// Asks for a kick for the next request.
pub fn await_one(ring: &Vring, memory: &GuestMemoryMmap) -> Result<(), RingError> {
    with_running(ring, memory, |ring| ring.await_buffers(1).map(drop))
}

/// Refuses the next request if it is for virtio-fs, and leaves any other where it is.
pub fn refuse_fuse(ring: &Vring, memory: &GuestMemoryMmap, vm: &Vm) -> Result<bool, RingError> {
    with_running(ring, memory, |ring| {
        if ring.offered()? == 0 {
            return Ok(false);
        }
        let head = ring.head()?;
        let Some(written) = fuse::refuse(ring.chain(head), memory) else { return Ok(false) };
        ring.give_back(head, written)?;
        ring.await_buffers(1)?;
        ring.notify(vm).map(|()| true)
    })
}

fn with_running<T: Default>(
    ring: &Vring,
    memory: &GuestMemoryMmap,
    act: impl FnOnce(&mut Ring<'_>) -> Result<T, RingError>,
) -> Result<T, RingError> {
    let mut state = ring.get_mut();
    if vring::is_running(&state) {
        act(&mut Ring::new(&mut state, memory)?)
    } else {
        Ok(T::default())
    }
}

fn read(
    chain: impl Iterator<Item = Descriptor>,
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
        let read = match slice_of(memory, descriptor.addr(), length) {
            Some(from) => from.copy_to(&mut bytes[start..]),
            None => memory.read(&mut bytes[start..], descriptor.addr()).unwrap_or(0),
        };
        bytes.truncate(start + read);
        if start == 0 && length >= HEADER && bytes.first_chunk().is_none_or(|it| *it == [0; HEADER])
        {
            return Taken::Blank(descriptor.addr().0);
        }
        if descriptor.is_write_only() || read < length {
            return Taken::Partial;
        }
        if length < descriptor.len() as usize {
            return Taken::TooLarge;
        }
        taken = if descriptor.has_next() { Taken::Partial } else { Taken::Whole };
    }
    taken
}
