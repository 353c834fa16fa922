// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The guest pages behind a process's receive buffers. The host writes them and never reads them.

use std::ops::Range;
use std::sync::Arc;

use binder_abi::Errno;
use binder_core::{Parcel, Piece, Staged};
use parking_lot::{RwLock, RwLockWriteGuard};
use serde::{Deserialize, Serialize};
use vm_memory::{Address, GuestAddress};

use super::Port;
use crate::codec;
use crate::memory::{GuestMemoryMmap, GuestSlice, Payload, slice_of};

pub struct Mapping {
    port: Arc<Port>,
    /// Held for reading during a copy, so that no page goes back to the guest under it. Taken
    /// before the core's lock and before the port's.
    pages: RwLock<Pages>,
}

pub struct Pages {
    page_size: u32,
    /// The pages that the guest has supplied so far.
    addresses: Vec<Option<GuestAddress>>,
}

#[derive(Serialize, Deserialize)]
pub struct SavedMapping {
    pub size: u32,
    pub page_size: u32,
    /// Each page that the guest has supplied, with its index.
    pub pages: Vec<(usize, u64)>,
}

impl Mapping {
    pub fn new(port: Arc<Port>, size: u32, page_size: u32) -> Self {
        let addresses = vec![None; size.div_ceil(page_size) as usize];
        Self { port, pages: RwLock::new(Pages { page_size, addresses }) }
    }

    pub fn save(&self) -> SavedMapping {
        let Pages { page_size, addresses } = &*self.pages.read();
        let pages =
            addresses.iter().enumerate().filter_map(|(index, page)| Some((index, (*page)?.0)));
        let size = codec::size(addresses.len()) * page_size;
        SavedMapping { size, page_size: *page_size, pages: pages.collect() }
    }

    pub fn restore(port: Arc<Port>, SavedMapping { size, page_size, pages }: SavedMapping) -> Self {
        let mut mapping = Self::new(port, size, page_size);
        for (index, address) in pages {
            mapping.pages.get_mut().addresses[index] = Some(GuestAddress(address));
        }
        mapping
    }

    /// Where in the guest's memory a range is, as far as it has pages.
    pub fn locate(&self, range: &Range<u32>) -> Vec<Range<u64>> {
        let pages = self.pages.read();
        let part = |index: usize| {
            let (page, first) =
                ((*pages.addresses.get(index)?)?, codec::size(index) * pages.page_size);
            let [start, end] = [range.start, range.end]
                .map(|offset| offset.saturating_sub(first).min(pages.page_size));
            Some(page.checked_add(start.into())?.0..page.checked_add(end.into())?.0)
        };
        pages.indices(range).filter_map(part).collect()
    }

    /// Waits for copies in progress.
    pub fn lock(&self) -> RwLockWriteGuard<'_, Pages> {
        self.pages.write()
    }

    /// Copies a parcel straight into the buffer at `range`. Returns false if that takes a page
    /// that is missing or bad, or if the guest is stopped.
    pub fn receive(&self, range: &Range<u32>, parcel: &Parcel, payload: &Payload<'_>) -> bool {
        let pages = self.pages.read();
        let copy = |memory: &GuestMemoryMmap| {
            parcel.lay_out(|offset, piece| match piece {
                Piece::Bytes(bytes) => pages.write(memory, range.start + offset, bytes),
                Piece::Copy(segment, from) => {
                    let length = from.end - from.start;
                    pages.each_slice(memory, range.start + offset, length, |done, to| {
                        payload.copy(segment, from.start + done, to)
                    })
                }
            })
        };
        pages.covers(range) && self.port.while_running(copy) == Some(Ok(()))
    }

    /// Writes a staged buffer to `range`, and returns whether it did. It takes the contents only
    /// once nothing can keep it from writing them.
    pub fn complete(&self, range: &Range<u32>, take: impl FnOnce() -> Option<Staged>) -> bool {
        // The caller may hold the lock of this mapping or of another.
        let Some(pages) = self.pages.try_read() else { return false };
        let write = |memory: &GuestMemoryMmap| {
            pages.each_slice(memory, range.start, codec::size(range.len()), |_, _| Ok(())).ok()?;
            pages.write(memory, range.start, take()?.bytes()).ok()
        };
        self.port.while_running(write).flatten().is_some()
    }
}

impl Pages {
    fn indices(&self, range: &Range<u32>) -> Range<usize> {
        (range.start / self.page_size) as usize..range.end.div_ceil(self.page_size) as usize
    }

    fn covers(&self, range: &Range<u32>) -> bool {
        self.addresses
            .get(self.indices(range))
            .is_some_and(|pages| pages.iter().all(Option::is_some))
    }

    /// Records the address of each page that `range` touches.
    pub fn supply(
        &mut self,
        memory: &GuestMemoryMmap,
        range: &Range<u32>,
        addresses: &[u64],
    ) -> Result<(), Errno> {
        let (indices, page_size) = (self.indices(range), self.page_size);
        let slots = self.addresses.get_mut(indices).filter(|slots| slots.len() == addresses.len());
        let slots = slots.ok_or(Errno::EINVAL)?;
        if addresses
            .iter()
            .any(|&address| slice_of(memory, GuestAddress(address), page_size as usize).is_none())
        {
            return Err(Errno::EFAULT);
        }
        for (slot, &address) in slots.iter_mut().zip(addresses) {
            *slot = Some(GuestAddress(address));
        }
        Ok(())
    }

    /// Forgets the pages whose part of the mapping passes `is_unused`, and returns their bitmap.
    pub fn give_back(&mut self, mut is_unused: impl FnMut(&Range<u32>) -> bool) -> Vec<u8> {
        let mut bitmap = vec![0; self.addresses.len().div_ceil(8)];
        for (index, slot) in self.addresses.iter_mut().enumerate() {
            let start = codec::size(index) * self.page_size;
            if slot.take_if(|_| is_unused(&(start..start + self.page_size))).is_some() {
                bitmap[index / 8] |= 1 << (index % 8);
            }
        }
        bitmap
    }

    pub fn write(&self, memory: &GuestMemoryMmap, offset: u32, bytes: &[u8]) -> Result<(), Errno> {
        self.each_slice(memory, offset, codec::size(bytes.len()), |done, to| {
            to.copy_from(&bytes[done as usize..]);
            Ok(())
        })
    }

    /// Zeroes a range. Only a guest that has withheld or removed the pages can make this fail.
    pub fn wipe(&self, memory: &GuestMemoryMmap, range: &Range<u32>) {
        const ZEROS: &[u8] = &[0; 4096];
        for start in range.clone().step_by(ZEROS.len()) {
            let _ =
                self.write(memory, start, &ZEROS[..ZEROS.len().min((range.end - start) as usize)]);
        }
    }

    /// Calls `visit` with the part of each page in a range, and how far into the range that is.
    fn each_slice(
        &self,
        memory: &GuestMemoryMmap,
        offset: u32,
        length: u32,
        mut visit: impl FnMut(u32, GuestSlice<'_>) -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        let mut done = 0;
        while done < length {
            let (index, within) =
                ((offset + done) / self.page_size, (offset + done) % self.page_size);
            let page = self.addresses.get(index as usize).copied().flatten();
            let address =
                page.and_then(|page| page.checked_add(within.into())).ok_or(Errno::EFAULT)?;
            let step = (length - done).min(self.page_size - within);
            visit(done, slice_of(memory, address, step as usize).ok_or(Errno::EFAULT)?)?;
            done += step;
        }
        Ok(())
    }
}
