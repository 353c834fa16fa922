// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Tells whether a restored guest's memory is all there.
//!
//! A VMM can restore memory on demand, by filling each page when it is first touched. It notices
//! only touches through its own mapping. If the daemon comes first, the page becomes zeros for the
//! guest too. Such a VMM also fills the pages in order in the background. So a snapshot names a few
//! pages that held something, up to the very last, and these *witnesses* must not read as zeros.

use std::os::unix::fs::FileExt;

use vm_memory::bitmap::Bitmap;
use vm_memory::{GuestAddress, GuestMemoryBackend, GuestMemoryRegion};

use super::visibility::PAGE;
use super::{GuestMemoryMmap, GuestRegionMmap};

pub const MOST: usize = 64;
/// A region has one witness in each of so many stretches, since the VMM may have touched a few.
const STRETCHES: u64 = 8;
/// These are at the end of each stretch. Linux keeps its earliest allocations at the end of memory.
const PAGES_SEARCHED: usize = 256;

/// This reads the file, which leaves a hole as it is, in huge pages too. The mapping would fill it.
fn holds_something(region: &GuestRegionMmap, offset: u64) -> bool {
    let mut bytes = [0; PAGE as usize];
    let read = region
        .file_offset()
        .and_then(|file| file.file().read_at(&mut bytes, file.start().checked_add(offset)?).ok());
    // Memory that cannot be read in this way is not restored on demand either.
    read.is_none() || bytes != [0; PAGE as usize]
}

/// The guest must be stopped. A VMM may leave out pages that the guest has freed, so these count as
/// written in the dirty log.
pub fn choose(memory: &GuestMemoryMmap) -> Vec<u64> {
    let mut regions: Vec<_> = memory.iter().collect();
    regions.sort_by_key(|region| std::cmp::Reverse(region.len()));
    let stretches =
        regions.into_iter().flat_map(|it| (1..=STRETCHES).rev().map(move |nth| (it, nth)));
    let witness = |(region, nth): (&GuestRegionMmap, u64)| {
        let pages = (0..region.len() / u64::from(PAGE) * nth / STRETCHES).rev();
        let mut offsets = pages.take(PAGES_SEARCHED).map(|page| page * u64::from(PAGE));
        let offset = offsets.find(|&offset| holds_something(region, offset))?;
        region.bitmap().mark_dirty(offset.try_into().ok()?, PAGE.into());
        Some(region.start_addr().0 + offset)
    };
    stretches.take(MOST).filter_map(witness).collect()
}

/// Returns a witness that is in this memory and has not been filled. This touches no page.
pub fn find_missing(memory: &GuestMemoryMmap, witnesses: &[u64]) -> Option<u64> {
    witnesses.iter().copied().find(|&address| {
        let region = memory.find_region(GuestAddress(address));
        region.is_some_and(|region| !holds_something(region, address - region.start_addr().0))
    })
}
