// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Tells whether a restored guest's memory is all there.
//!
//! A VMM can restore memory on demand, by filling each page when it is first touched. It notices
//! only touches through its own mapping. If the daemon comes first, the page becomes zeros for the
//! guest too. Such a VMM also fills the pages in order in the background. So a snapshot names a few
//! of the last pages that held something, and these *witnesses* must not be holes in the file.

use vm_memory::{GuestAddress, GuestMemoryBackend, GuestMemoryRegion};

use crate::guest::visibility::{PAGE, is_zero, next_data};
use crate::guest::{GuestMemoryMmap, GuestRegionMmap};

pub const MOST: usize = 64;
/// The VMM may have touched a few of them by itself.
const OF_EACH_REGION: usize = 8;
/// Linux keeps its earliest allocations at the end of memory.
const PAGES_SEARCHED: usize = 1024;

fn is_hole(region: &GuestRegionMmap, offset: u64) -> bool {
    next_data(region, offset) != Some(offset)
}

/// The guest must be stopped.
pub fn choose(memory: &GuestMemoryMmap) -> Vec<u64> {
    let of_region = |region: &GuestRegionMmap| {
        let pages = (0..region.len() / u64::from(PAGE)).rev().take(PAGES_SEARCHED);
        let offsets = pages.map(|page| page * u64::from(PAGE));
        let used = offsets.filter(|&offset| !is_hole(region, offset) && !is_zero(region, offset));
        used.take(OF_EACH_REGION).map(|offset| region.start_addr().0 + offset).collect::<Vec<_>>()
    };
    let mut all: Vec<u64> = memory.iter().flat_map(of_region).collect();
    all.split_off(all.len().saturating_sub(MOST))
}

/// Returns a witness that is in this memory and has not been filled. This touches no page.
pub fn find_missing(memory: &GuestMemoryMmap, witnesses: &[u64]) -> Option<u64> {
    witnesses.iter().copied().find(|&address| {
        let region = memory.find_region(GuestAddress(address));
        region.is_some_and(|region| is_hole(region, address - region.start_addr().0))
    })
}
