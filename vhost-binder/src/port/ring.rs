// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The device's side of a split virtqueue, as in section 2.7 of the virtio 1.2 specification.
//!
//! virtio-queue keeps the queue's settings and positions. Its own methods search the guest's memory
//! for every field that they touch, which costs as much as all of binder's work on a call. Here each
//! of the three parts is found once, and so must lie within one region.

use std::sync::atomic::{Ordering, fence};

use virtio_queue::QueueT;
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, VolatileMemory, VolatileMemoryError};

use super::vring::VringState;
use crate::memory::{GuestMemoryMmap, GuestSlice, slice_in, slice_of};
use crate::vm::Vm;

/// Where the fields are that both rings have. The event index follows the entries.
const FLAGS: usize = 0;
const INDEX: usize = 2;
const ENTRIES: usize = 4;
/// The one flag of either ring, which asks for no kicks or for no interrupts.
const QUIET: u16 = 1;

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum RingError {
    #[error("a part of it does not lie within one region of memory")]
    Misplaced,
    #[error("its available index is beyond its size")]
    BadIndex,
    #[error("a buffer is too small, not writable or not in memory")]
    BadBuffer,
}

impl From<VolatileMemoryError> for RingError {
    fn from(_: VolatileMemoryError) -> Self {
        Self::Misplaced
    }
}

pub struct Ring<'a> {
    state: &'a mut VringState,
    size: usize,
    table: GuestSlice<'a>,
    available: GuestSlice<'a>,
    used: GuestSlice<'a>,
    /// The used index that the driver has last been told of.
    announced: u16,
}

impl<'a> Ring<'a> {
    #[inline(always)]
    pub fn new(state: &'a mut VringState, memory: &'a GuestMemoryMmap) -> Result<Self, RingError> {
        let queue = state.get_queue();
        let size = usize::from(queue.size());
        let region =
            memory.find_region(GuestAddress(queue.desc_table())).ok_or(RingError::Misplaced)?;
        let part = |address: u64, length: usize| {
            let (address, error) = (GuestAddress(address), RingError::Misplaced);
            slice_in(region, address, length)
                .or_else(|| slice_of(memory, address, length))
                .ok_or(error)
        };
        Ok(Self {
            size,
            table: part(queue.desc_table(), 16 * size)?,
            available: part(queue.avail_ring(), ENTRIES + 2 * size + 2)?,
            used: part(queue.used_ring(), ENTRIES + 8 * size + 2)?,
            announced: queue.next_used(),
            state,
        })
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// The index of the next buffer. Buffers are used at once and in order, so both rings have it.
    pub fn position(&self) -> u16 {
        self.state.get_queue().next_used()
    }

    /// How many buffers the driver has offered that have not been used.
    pub fn offered(&self) -> Result<usize, RingError> {
        let index = u16::from_le(self.available.load(INDEX, Ordering::Acquire)?);
        let count = usize::from(index.wrapping_sub(self.position()));
        if count > self.size { Err(RingError::BadIndex) } else { Ok(count) }
    }

    /// The first descriptor of the next buffer, which must have been offered.
    pub fn head(&self) -> Result<u16, RingError> {
        let entry = ENTRIES + 2 * (usize::from(self.position()) % self.size);
        Ok(u16::from_le(self.available.load(entry, Ordering::Relaxed)?))
    }

    /// A buffer's descriptors. They just end at a loop, at a bad index or at an indirect table,
    /// which the device does not offer to read.
    pub fn chain(&self, head: u16) -> impl Iterator<Item = Descriptor> {
        let mut next = Some(head);
        (0..self.size).map_while(move |_| {
            let descriptor = self.table.get_ref::<Descriptor>(16 * usize::from(next?)).ok()?.load();
            next = descriptor.has_next().then(|| descriptor.next());
            Some(descriptor).filter(|it| !it.refers_to_indirect_table())
        })
    }

    /// Gives the next buffer back with so many bytes written to it, and asks for no more kicks.
    pub fn give_back(&mut self, head: u16, written: u32) -> Result<(), RingError> {
        let (position, queue) = (self.position(), self.state.get_queue_mut());
        queue.set_next_avail(position.wrapping_add(1));
        queue.set_next_used(position.wrapping_add(1));
        if !queue.event_idx_enabled() {
            self.used.store(QUIET.to_le(), FLAGS, Ordering::Relaxed)?;
        }
        let entry = ENTRIES + 8 * (usize::from(position) % self.size);
        self.used.get_ref(entry)?.store((u64::from(written) << 32 | u64::from(head)).to_le());
        Ok(self.used.store(queue.next_used().to_le(), INDEX, Ordering::Release)?)
    }

    /// Asks for a kick once so many buffers are offered. Returns whether they are there already.
    pub fn await_buffers(&self, count: u16) -> Result<bool, RingError> {
        let (field, value) = match self.state.get_queue().event_idx_enabled() {
            true => (ENTRIES + 8 * self.size, self.position().wrapping_add(count - 1)),
            false => (FLAGS, 0),
        };
        self.used.store(value.to_le(), field, Ordering::Relaxed)?;
        fence(Ordering::SeqCst);
        Ok(self.offered()? >= count.into())
    }

    /// Interrupts the guest for the buffers that have been given back, unless it has asked for quiet.
    pub fn notify(&mut self, vm: &Vm) -> Result<(), RingError> {
        let position = self.position();
        let old = std::mem::replace(&mut self.announced, position);
        let read = |field: usize| self.available.load(field, Ordering::Relaxed).map(u16::from_le);
        fence(Ordering::SeqCst);
        let wanted = if self.state.get_queue().event_idx_enabled() {
            read(ENTRIES + 2 * self.size)?.wrapping_sub(old) < position.wrapping_sub(old)
        } else {
            position != old && read(FLAGS)? & QUIET == 0
        };
        vm.activity.interrupts.count_if(wanted);
        if wanted {
            // This fails only if the counter is full, and then an interrupt is pending anyway.
            let _ = self.state.signal_used_queue();
        }
        Ok(())
    }
}
