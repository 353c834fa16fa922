// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One guest as the rest of the daemon sees it: its memory, its event queue and its part of the log.

pub mod activity;
pub mod dirty_log;
pub mod gate;
pub mod imprint;
pub mod loss;
pub mod mapping;
pub mod message;
pub mod mutex;
pub mod payload;
pub mod port;
pub mod programs;
mod records;
pub mod ring;
pub mod shortage;
pub mod ticker;
pub mod turns;
pub mod visibility;
pub mod vm;
pub mod vring;
pub mod witnesses;

use vm_memory::bitmap::MS;
use vm_memory::{GuestAddress, GuestMemoryBackend, GuestMemoryRegion, VolatileMemory};

/// A guest's memory. Each write to it is noted in the dirty log.
pub type GuestMemoryMmap = vm_memory::GuestMemoryMmap<dirty_log::DirtyLog>;
type GuestRegionMmap = vm_memory::GuestRegionMmap<dirty_log::DirtyLog>;

pub type GuestSlice<'a> = vm_memory::VolatileSlice<'a, MS<'a, GuestMemoryMmap>>;

/// So many bytes at an address, if one region has them all.
#[inline(always)]
pub fn slice_of(
    memory: &GuestMemoryMmap,
    address: GuestAddress,
    length: usize,
) -> Option<GuestSlice<'_>> {
    slice_in(memory.find_region(address)?, address, length)
}

#[inline(always)]
fn slice_in(
    region: &GuestRegionMmap,
    address: GuestAddress,
    length: usize,
) -> Option<GuestSlice<'_>> {
    let offset = usize::try_from(address.0.checked_sub(region.start_addr().0)?).ok()?;
    (**region).get_slice(offset, length).ok()
}

/// A range of guest physical addresses.
type Span = std::ops::RangeInclusive<u64>;

fn span_of(region: &GuestRegionMmap) -> Span {
    region.start_addr().0..=region.last_addr().0
}

pub fn size_of_memory(memory: &GuestMemoryMmap) -> u64 {
    memory.iter().map(GuestMemoryRegion::len).fold(0, u64::saturating_add)
}

/// A guest's text, with whatever could move a cursor or start a line written as an escape.
pub fn printable(bytes: &[u8]) -> String {
    let escape = |letter: char| {
        if "\"'\\".contains(letter) {
            letter.to_string()
        } else {
            letter.escape_debug().to_string()
        }
    };
    String::from_utf8_lossy(bytes).chars().map(escape).collect()
}
