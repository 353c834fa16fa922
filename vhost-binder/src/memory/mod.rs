// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One guest's memory: reading it, logging writes to it, and noticing that it is unseen or lost.

mod dirty_log;
mod imprint;
pub mod loss;
mod payload;
pub mod visibility;
pub mod witnesses;

use vm_memory::bitmap::MS;
use vm_memory::{GuestAddress, GuestMemoryBackend, GuestMemoryRegion, VolatileMemory};

pub use dirty_log::{DirtyLog, Logging};
pub use imprint::Imprint;
pub use loss::Watch;
pub use payload::{Payload, SegmentTable};
pub use visibility::SHARE_MEMORY;

/// A guest's memory. Each write to it is noted in the dirty log.
pub type GuestMemoryMmap = vm_memory::GuestMemoryMmap<dirty_log::DirtyLog>;
/// A VM's memory, as the VMM last described it.
pub type Memory = vm_memory::GuestMemoryAtomic<GuestMemoryMmap>;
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
pub fn slice_in(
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
