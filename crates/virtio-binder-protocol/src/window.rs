// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Writable memory that two VMs share. These are further kinds of [agents' messages](crate::agent).
//!
//! A *window* is host memory that the two VMs of one pair have mapped. A *region* is the part of it
//! that holds the pages of one memfd or ashmem, followed by each side's pending futex wakes.
//!
//! # The life of a region
//!
//! A descriptor with [`FLAG_SHARED`](crate::agent::FLAG_SHARED) gets no link. The device finds a
//! free region, puts it into the offer, and sends the lender a [`PLACE`]. Each of those is an
//! *order*. The device never touches a region itself. The lender moves its file's pages into the
//! region. The holder makes an empty file, and exchanges its pages for the region's.
//!
//! The device ends a region that is [`UNUSED`] in either VM with a [`LEAVE`]. Once both have left,
//! it has both [`CLEAR`] the region.
//!
//! # Wakes
//!
//! Each side has a block of wakes behind a region's pages, at [`Region::wakes`]. In order, it has a
//! 32-bit union of the futex bitsets, a 32-bit flag, 64 bits for the reader's own use, a bit for
//! each 32-bit word of the memory, and a summary with a bit for each 64 of those.
//!
//! A waker sets the bitset, the word's bit, the summary's bit and the flag, in that order, and
//! sends a [`RING`] if the flag was clear. The reader clears the flag and the bits in the opposite
//! order, and then wakes the words' waiters.

use std::ops::Range;

use crate::header::plain;

/// Every window starts with this, in its [`Label`].
pub const MAGIC: [u8; 16] = *b"vhost-binder-win";
/// Regions are aligned to the largest page that a guest may have. The first holds only the label.
pub const GRANULE: u64 = 16 << 10;
/// A window's size is a power of two, as a PCI device needs. Linux adds memory in blocks of this size.
pub const SMALLEST: u64 = 128 << 20;
/// The size of the largest window.
pub const LARGEST: u64 = 2 << 30;
/// The most windows of one VM.
pub const MOST_WINDOWS: usize = 32;
/// The most regions in one window.
pub const MOST_REGIONS: usize = 4096;
/// How many times the device passes a [`RING`] on for each [`RINGS_TAKEN`].
pub const RINGS: u32 = 32;

/// This and every higher kind of the agent's messages is about the window whose number is the id.
pub const FIRST_KIND: u32 = 64;
/// From an agent: the window's [`Key`], and a [`Holding`] for each region that the VM has in it. To
/// an agent, with no body: send that for each window. An agent also sends it after each attach,
/// which is how regions outlast agents and daemons. Nothing is placed in a window until both VMs
/// have announced it. One request can hold 64 of these.
pub const ANNOUNCE: u32 = 64;
/// To a lender: move the memory into this [`Region`]. Here the id is the descriptor's link. The
/// lender MUST clear a new region and move the pages before [`SEND`](crate::agent::SEND).
pub const PLACE: u32 = 65;
/// From a holder: the [`Holding`] with the identity under which it would send the memory on.
pub const HOLDS: u32 = 66;
/// From an agent: no program has the [`Holding`]. The device ignores this unless `orders` counts
/// all that it has sent, since one may be on its way.
pub const UNUSED: u32 = 67;
/// From an agent: the pages of the [`Holding`] could not be moved into the window.
pub const BROKEN: u32 = 68;
/// To an agent: the region has ended, so move the pages of the [`Holding`] to private memory. No
/// order for it follows. The agent MUST go on announcing the region, each time followed by
/// [`BROKEN`], until it has sent [`CLEARED`].
pub const LEAVE: u32 = 69;
/// From an agent: its VM's pages have moved out.
pub const LEFT: u32 = 70;
/// In either direction: the window has new wakes for the other VM. Rings merge, and an agent gets
/// at most [`RINGS`] for each [`RINGS_TAKEN`].
pub const RING: u32 = 71;
/// From an agent: it is ready for more of those.
pub const RINGS_TAKEN: u32 = 72;
/// To an agent: neither VM has a page in the [`Holding`], so fill all of its room with zeros. The
/// agent may never have heard of this region. An [`ANNOUNCE`] cancels the request.
pub const CLEAR: u32 = 73;
/// From an agent: it has done so, and has forgotten the region. The room is free once each VM has
/// sent this, or its VMM has closed and unmapped the window.
pub const CLEARED: u32 = 74;

/// A random name for a window. Only its two VMs know it, so no other can pass its own window off as it.
pub type Key = [u8; 16];

plain! {
    /// The start of a window.
    Label {
        /// [`MAGIC`].
        magic: [u8; 16],
        /// Its key.
        key: Key,
    }

    /// Where shared memory is, as one of its two VMs sees that.
    Region {
        /// Its start in the window.
        offset: u64,
        /// The length of the memory, which need not be whole pages.
        size: u64,
        /// The agent's number for the window.
        window: u32,
        /// Which of the two blocks of wakes this VM writes: 0 or 1.
        side: u32,
    }

    /// What an agent and the device say of a region.
    Holding {
        /// Its start in the window.
        offset: u64,
        /// The length of the memory.
        size: u64,
        /// The VM's name for the memory, which is also that in its descriptors.
        identity: u64,
        /// How many *orders* for it the agent has had since it announced the window. Each [`PLACE`]
        /// is one, and so is each descriptor in an offer.
        orders: u64,
    }
}

/// The length of the fields that precede the bitmaps in a block of wakes.
pub const WAKES_HEADER: u64 = 16;

/// How many 64-bit words the two bitmaps of wakes have for memory of this size. The first has a bit
/// for each futex word, and the second one for each 64 bits of the first.
pub fn bitmap_words(size: u64) -> [u64; 2] {
    let first = size.div_ceil(4 * 64);
    [first, first.div_ceil(64)]
}

/// The lengths of a region's data and of each of its blocks of wakes.
fn parts(size: u64) -> (u64, u64) {
    let size = size.min(LARGEST);
    let wakes = WAKES_HEADER + 8 * bitmap_words(size).iter().sum::<u64>();
    (size.next_multiple_of(GRANULE), wakes.next_multiple_of(128))
}

/// How much of a window memory of this size takes. If it fits in no window, neither does this.
pub fn footprint(size: u64) -> u64 {
    let (data, wakes) = parts(size);
    data + (2 * wakes).next_multiple_of(GRANULE)
}

impl Region {
    /// All that it takes of its window.
    pub fn extent(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(footprint(self.size))
    }

    /// Whether it is a part of a window of this size.
    pub fn fits(&self, window_size: u64) -> bool {
        self.size > 0
            && self.side < 2
            && self.offset >= GRANULE
            && self.offset.is_multiple_of(GRANULE)
            && self.extent().end <= window_size
    }

    /// Where in the window the wakes are that this VM writes, and those that it reads.
    pub fn wakes(&self) -> [u64; 2] {
        let (data, wakes) = parts(self.size);
        [self.side & 1, !self.side & 1]
            .map(|side| self.offset.saturating_add(data + u64::from(side) * wakes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_of_a_region_lie_apart_within_its_extent() {
        for size in [1, 4096, GRANULE, GRANULE + 1, 255 << 10, 3 << 20, 100 << 20] {
            let region = Region { offset: GRANULE, size, ..Region::default() };
            let [own, other] = region.wakes();
            let length = WAKES_HEADER + 8 * bitmap_words(size).iter().sum::<u64>();
            assert!(region.fits(SMALLEST) && own >= GRANULE + size.next_multiple_of(GRANULE));
            assert!(own + length <= other && other + length <= region.extent().end);
            assert_eq!(Region { side: 1, ..region }.wakes(), [other, own]);
        }
    }

    #[test]
    fn no_size_or_offset_wraps_into_a_window() {
        let last = u64::MAX - (GRANULE - 1);
        for (offset, size) in [(GRANULE, u64::MAX), (GRANULE, LARGEST), (last, 1), (0, 1)] {
            assert!(!Region { offset, size, ..Region::default() }.fits(LARGEST));
        }
    }
}
