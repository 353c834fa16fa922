// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A window's mapping, and the futex wakes that wait in it. The other VM can write anything there.
//!
//! Wakes are bits in the window, and not messages. So any number of them fits, and none is lost
//! with the daemon or an agent.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{PoisonError, RwLock};

use rustix::mm::{MapFlags, ProtFlags};
use virtio_binder_protocol::window::{Key, Label, Region, WAKES_HEADER, bitmap_words};
use zerocopy::transmute;

use crate::Mapping;

/// One window, mapped whole.
pub struct Window {
    mapping: Mapping,
    /// Is read for as long as a region is being cleared.
    is_closed: RwLock<bool>,
}

/// One side's block of wakes.
pub(super) struct Wakes<'a> {
    /// All that its wakes have had.
    bitset: &'a AtomicU32,
    is_pending: &'a AtomicU32,
    /// The word whose bit was cleared last, in case the agent dies before it wakes that.
    taken: &'a AtomicU64,
    bits: &'a [AtomicU64],
    summary: &'a [AtomicU64],
}

/// How far the search through a block of wakes has come.
#[derive(Clone, Copy, Default)]
pub(super) struct Pass {
    /// The first group of 64 words that has not been looked at.
    next: usize,
    /// What is left of the group before that.
    bits: u64,
}

impl Window {
    /// Maps `size` bytes of a file, which must not shrink.
    pub fn map(file: BorrowedFd<'_>, offset: u64, size: u64) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let mapping = Mapping::at(file, offset, size, access, MapFlags::SHARED)?;
        Ok(Self { mapping, is_closed: RwLock::default() })
    }

    /// Once this returns, nothing more is cleared. So the room can be given to another agent.
    pub fn close(&self) {
        *self.is_closed.write().unwrap_or_else(PoisonError::into_inner) = true;
    }

    /// Its length in bytes.
    pub fn size(&self) -> u64 {
        self.mapping.size() as u64
    }

    /// So many of its words, from an offset that is a multiple of 8.
    pub fn words(&self, offset: u64, count: u64) -> Option<&[AtomicU64]> {
        let first = usize::try_from(offset / 8).ok()?;
        self.mapping.words().get(first..)?.get(..count.try_into().ok()?)
    }

    /// The futex word at an offset that is a multiple of 4.
    pub fn futex(&self, offset: u64) -> Option<&AtomicU32> {
        self.mapping.futex(offset)
    }

    pub(super) fn key(&self) -> Key {
        let word = |index: u64| self.words(8 * index, 1).map_or(0, |word| word[0].load(SeqCst));
        let label: Label = transmute!([0, 1, 2, 3].map(word));
        label.key
    }

    pub(super) fn clear(&self, region: &Region) {
        let is_closed = self.is_closed.read().unwrap_or_else(PoisonError::into_inner);
        if *is_closed {
            return;
        }
        let extent = region.extent();
        let words = self.words(extent.start, (extent.end - extent.start) / 8).unwrap_or_default();
        words.iter().for_each(|word| word.store(0, Ordering::Relaxed));
    }

    /// With 0 those that this VM writes, and with 1 those that it reads.
    pub(super) fn wakes(&self, region: &Region, which: usize) -> Option<Wakes<'_>> {
        let (start, [first, second]) = (region.wakes()[which], bitmap_words(region.size));
        Some(Wakes {
            bitset: self.futex(start)?,
            is_pending: self.futex(start + 4)?,
            taken: self.words(start + 8, 1)?.first()?,
            bits: self.words(start + WAKES_HEADER, first)?,
            summary: self.words(start + WAKES_HEADER + 8 * first, second)?,
        })
    }

    /// Has the other VM wake a word's waiters. Returns whether the window has to be rung for that.
    pub fn post(&self, region: &Region, offset: u64, bitset: u32) -> bool {
        let word = usize::try_from(offset / 4).ok().filter(|_| offset < region.size);
        self.wakes(region, 0).zip(word).is_some_and(|(wakes, word)| {
            wakes.bitset.fetch_or(bitset, SeqCst);
            wakes.bits[word / 64].fetch_or(1 << (word % 64), SeqCst);
            wakes.summary[word / 64 / 64].fetch_or(1 << (word / 64 % 64), SeqCst);
            wakes.is_pending.swap(1, SeqCst) == 0
        })
    }
}

impl Wakes<'_> {
    /// Whether a pass is due. What is posted from now on rings again.
    pub fn take_pending(&self) -> bool {
        self.is_pending.load(SeqCst) != 0 && self.is_pending.swap(0, SeqCst) != 0
    }

    /// How many words a pass looks at if nothing is posted.
    pub fn len(&self) -> usize {
        self.summary.len()
    }

    /// Puts back what an agent may have taken just before it died.
    pub fn recover(&self) {
        let word = usize::try_from(self.taken.load(SeqCst)).unwrap_or(0);
        self.bits.get(word / 64).inspect(|bits| _ = bits.fetch_or(1 << (word % 64), SeqCst));
        self.summary.iter().for_each(|summary| summary.store(u64::MAX, SeqCst));
    }

    /// One step of a pass, or `None` at its end. A step can give the offset and the bitset to wake.
    pub fn step(&self, pass: &mut Pass) -> Option<Option<(u64, u32)>> {
        if pass.bits == 0 {
            let mut rest = self.summary.iter().enumerate().skip(pass.next / 64);
            let group = rest.find_map(|(index, summary)| {
                let passed = pass.next.saturating_sub(index * 64);
                let bits = summary.load(SeqCst) >> passed << passed;
                (bits != 0).then(|| index * 64 + bits.trailing_zeros() as usize)
            })?;
            self.summary[group / 64].fetch_and(!(1 << (group % 64)), SeqCst);
            *pass = Pass { next: group + 1, bits: self.bits.get(group)?.load(SeqCst) };
        }
        if pass.bits == 0 {
            return Some(None);
        }
        let (group, bit) = (pass.next - 1, pass.bits.trailing_zeros());
        let word = group as u64 * 64 + u64::from(bit);
        pass.bits &= pass.bits - 1;
        self.taken.store(word, SeqCst);
        self.bits[group].fetch_and(!(1 << bit), SeqCst);
        Some(Some((word * 4, self.bitset.load(SeqCst))))
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use virtio_binder_protocol::window::GRANULE;

    use super::*;

    const SENDER: Region = Region { offset: GRANULE, size: 70_001, window: 0, side: 0 };
    const RECEIVER: Region = Region { side: 1, ..SENDER };

    fn window() -> Window {
        let file = rustix::fs::memfd_create("window", rustix::fs::MemfdFlags::CLOEXEC).unwrap();
        rustix::fs::ftruncate(&file, 1 << 20).unwrap();
        Window::map(file.as_fd(), 0, 1 << 20).unwrap()
    }

    fn pass(wakes: &Wakes<'_>) -> Vec<(u64, u32)> {
        let mut pass = Pass::default();
        std::iter::from_fn(|| wakes.step(&mut pass)).flatten().collect()
    }

    #[test]
    fn wakes_merge_and_only_the_first_rings() {
        let window = window();
        let rang = [(70_000, 1), (0, 2), (16_384, 1), (0, 1), (252, 1), (70_004, 8)]
            .map(|(offset, bitset)| window.post(&SENDER, offset, bitset));
        assert_eq!(rang, [true, false, false, false, false, false]);
        assert!(!window.wakes(&SENDER, 1).unwrap().take_pending());
        let wakes = window.wakes(&RECEIVER, 1).unwrap();
        assert!(wakes.take_pending());
        assert_eq!(pass(&wakes), [(0, 3), (252, 3), (16_384, 3), (70_000, 3)]);
        assert_eq!(pass(&wakes), []);
        assert!(window.post(&SENDER, 4, 1));
    }

    #[test]
    fn what_a_dead_agent_had_taken_is_found_again() {
        let window = window();
        [400, 404].iter().for_each(|&offset| _ = window.post(&SENDER, offset, 1));
        let wakes = window.wakes(&RECEIVER, 1).unwrap();
        assert_eq!(wakes.step(&mut Pass::default()), Some(Some((400, 1))));
        wakes.recover();
        assert_eq!(pass(&wakes), [(400, 1), (404, 1)]);
    }

    #[test]
    fn a_closed_window_is_not_cleared() {
        let window = window();
        let word = window.futex(GRANULE).unwrap();
        word.store(7, SeqCst);
        window.clear(&SENDER);
        assert_eq!(word.swap(7, SeqCst), 0);
        window.close();
        window.clear(&SENDER);
        assert_eq!(word.load(SeqCst), 7);
    }

    #[test]
    fn a_pass_through_any_bits_ends() {
        let window = window();
        window.words(0, 1 << 17).unwrap().iter().for_each(|word| word.store(u64::MAX, SeqCst));
        let wakes = window.wakes(&RECEIVER, 1).unwrap();
        wakes.recover();
        assert_eq!(pass(&wakes).len(), 274 * 64);
    }
}
