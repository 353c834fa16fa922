// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The driver's side of a split virtqueue, as in section 2.7 of the virtio 1.2 specification.

use std::num::Wrapping;
use std::sync::atomic::{Ordering, fence};

use virtio_bindings::virtio_ring::VRING_USED_F_NO_NOTIFY;
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress, GuestMemoryError, GuestMemoryMmap};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

/// The room for each of a ring's three parts, which is enough for 32,768 entries.
const PART: u64 = 512 << 10;
pub const RING_SPACE: u64 = 3 * PART;

pub struct Ring {
    memory: GuestMemoryMmap,
    base: u64,
    pub size: u16,
    event_idx: bool,
    next_avail: Wrapping<u16>,
    next_used: Wrapping<u16>,
    pub kick: EventFd,
}

impl Ring {
    pub fn new(
        memory: &GuestMemoryMmap,
        base: u64,
        size: u16,
        event_idx: bool,
    ) -> std::io::Result<Self> {
        let kick = EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?;
        Ok(Self {
            memory: memory.clone(),
            base,
            size,
            event_idx,
            next_avail: Wrapping(0),
            next_used: Wrapping(0),
            kick,
        })
    }

    /// The addresses of the descriptor table, the available ring and the used ring.
    pub fn parts(&self) -> [u64; 3] {
        [self.base, self.base + PART, self.base + 2 * PART]
    }

    pub fn reset(&mut self) -> Result<(), GuestMemoryError> {
        (self.next_avail, self.next_used) = (Wrapping(0), Wrapping(0));
        let [_, avail, used] = self.parts();
        let zeros = vec![0; 8 * usize::from(self.size) + 8];
        [avail, used]
            .into_iter()
            .try_for_each(|part| self.memory.write_slice(&zeros, GuestAddress(part)))
    }

    pub fn set_descriptor(
        &self,
        index: u16,
        descriptor: Descriptor,
    ) -> Result<(), GuestMemoryError> {
        self.memory.write_obj(descriptor, GuestAddress(self.base + 16 * u64::from(index)))
    }

    /// Makes a chain available, and kicks if the device wants that.
    pub fn offer(&mut self, head: u16) -> Result<(), GuestMemoryError> {
        let [_, avail, used] = self.parts();
        let offered = self.next_avail.0;
        self.memory
            .write_obj(head, GuestAddress(avail + 4 + 2 * u64::from(offered % self.size)))?;
        self.next_avail += 1;
        self.memory.store(self.next_avail.0, GuestAddress(avail + 2), Ordering::Release)?;
        fence(Ordering::SeqCst);
        let load = |address: u64| self.memory.load::<u16>(GuestAddress(address), Ordering::Relaxed);
        let wanted = if self.event_idx {
            load(used + 4 + 8 * u64::from(self.size))? == offered
        } else {
            u32::from(load(used)?) & VRING_USED_F_NO_NOTIFY == 0
        };
        if wanted {
            self.kick.write(1).map_err(GuestMemoryError::IOError)?;
        }
        Ok(())
    }

    /// Asks for an interrupt when the next buffer is used.
    pub fn want_interrupt(&self) -> Result<(), GuestMemoryError> {
        let [_, avail, _] = self.parts();
        self.memory.store(
            self.next_used.0,
            GuestAddress(avail + 4 + 2 * u64::from(self.size)),
            Ordering::Relaxed,
        )?;
        fence(Ordering::SeqCst);
        Ok(())
    }

    /// The head of the next used chain, and how much the device wrote to it.
    pub fn take_used(&mut self) -> Result<Option<(u16, u32)>, GuestMemoryError> {
        let [_, _, used] = self.parts();
        if self.memory.load::<u16>(GuestAddress(used + 2), Ordering::Acquire)? == self.next_used.0 {
            return Ok(None);
        }
        let entry = used + 4 + 8 * u64::from(self.next_used.0 % self.size);
        self.next_used += 1;
        Ok(Some((
            self.memory.read_obj(GuestAddress(entry))?,
            self.memory.read_obj(GuestAddress(entry + 4))?,
        )))
    }
}
