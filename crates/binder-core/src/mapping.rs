// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The room in a process's mapping, and each sender's share of it.

use std::collections::BTreeMap;
use std::ops::Range;

use binder_abi::Errno;
use rustc_hash::FxHashMap;
use slotmap::SecondaryMap;

use crate::allocator::Allocator;
use crate::buffer::{Buffer, Origin};
use crate::work::Place;
use crate::{BufferId, Failure, VmId};

const NO_ROOM: Failure = Failure::new(Errno::ENOSPC, "the target's mapping has no room");

/// One origin's share of the oneway space.
#[derive(Clone, Copy, Default)]
pub(crate) struct OnewayUse {
    pub buffers: u32,
    pub bytes: u32,
}

/// The bytes that the calls of one other VM hold.
#[derive(Clone, Copy, Default)]
pub(crate) struct ForeignUse {
    pub all: u32,
    pub oneway: u32,
}

pub(crate) struct Mapping {
    pub base: u64,
    pub size: u32,
    pub unmapped: bool,
    pub allocator: Allocator,
    /// By offset.
    pub buffers: FxHashMap<u32, BufferId>,
    /// The last call that took more than its VM's share, and where it was queued.
    pub oversized: Option<(BufferId, Place)>,
    /// Oneway calls may fill half of the mapping, so that they cannot shut out the others.
    pub oneway_room: u32,
    pub oneway_use: BTreeMap<Origin, OnewayUse>,
    pub foreign_use: SecondaryMap<VmId, ForeignUse>,
    pub spam_reported: bool,
}

impl Mapping {
    pub fn new(base: u64, size: u32) -> Self {
        Self {
            base,
            size,
            unmapped: false,
            allocator: Allocator::new(size),
            buffers: FxHashMap::default(),
            oversized: None,
            oneway_room: size / 2,
            oneway_use: BTreeMap::new(),
            foreign_use: SecondaryMap::default(),
            spam_reported: false,
        }
    }

    /// Its buffers by offset. The hash table's own order depends on its past.
    pub fn in_order(&self) -> impl Iterator<Item = BufferId> + use<> {
        let mut buffers: Vec<_> = self.buffers.iter().map(|(&offset, &id)| (offset, id)).collect();
        buffers.sort_unstable();
        buffers.into_iter().map(|(_, id)| id)
    }

    /// Finds `length` bytes for a buffer, and sets its range and address. Calls from another VM
    /// get `percent` of the mapping and of its oneway half. One synchronous call may be larger, so
    /// that any payload can cross, if it is its VM's only one here.
    pub fn reserve(
        &mut self,
        buffer: &mut Buffer,
        length: u32,
        percent: usize,
    ) -> Result<(), Failure> {
        let mut oneway_room = self.oneway_room;
        if buffer.is_oneway() && length > oneway_room {
            return Err(Failure::new(Errno::ENOSPC, "the target's room for oneway calls is full"));
        }
        if buffer.is_foreign_call() && percent < 100 {
            let share = |whole: u32| u32::try_from(whole as usize * percent / 100).unwrap_or(whole);
            let used = self.foreign_use.get(buffer.origin.0).copied().unwrap_or_default();
            oneway_room = oneway_room.min(share(self.size / 2).saturating_sub(used.oneway));
            buffer.oversized = length > share(self.size).saturating_sub(used.all);
            let fits = if buffer.is_oneway() {
                !buffer.oversized && length <= oneway_room
            } else {
                !buffer.oversized || used.all == 0
            };
            if !fits {
                return Err(Failure::SHARE_FULL);
            }
        }
        buffer.range = self.allocator.allocate(length).ok_or(NO_ROOM)?;
        buffer.header.buffer = self.base + u64::from(buffer.range.start);
        if buffer.is_foreign_call()
            && let Some(used) = self.foreign_use.entry(buffer.origin.0)
        {
            let used = used.or_default();
            used.all += length;
            used.oneway += if buffer.is_oneway() { length } else { 0 };
        }
        buffer.spam_suspect =
            buffer.is_oneway() && self.count_oneway(buffer.origin, length, oneway_room - length);
        Ok(())
    }

    /// Gives a buffer of a snapshot the range that it had, if that is free, and sets its address.
    pub fn reserve_in_place(&mut self, buffer: &mut Buffer) -> bool {
        let Range { start, end } = buffer.range;
        let fits = self.allocator.take(&buffer.range)
            && (!buffer.is_oneway() || end - start <= self.oneway_room);
        if fits {
            buffer.header.buffer = self.base + u64::from(start);
        }
        if fits && buffer.is_oneway() {
            self.add_oneway(buffer.origin, end - start);
        }
        fits
    }

    fn add_oneway(&mut self, origin: Origin, length: u32) -> OnewayUse {
        self.oneway_room -= length;
        let used = self.oneway_use.entry(origin).or_default();
        used.buffers += 1;
        used.bytes += length;
        *used
    }

    /// Counts a oneway buffer, after which its sender has `room` left. Returns true, once in each
    /// shortage, if that sender holds much.
    fn count_oneway(&mut self, origin: Origin, length: u32, room: u32) -> bool {
        let used = self.add_oneway(origin, length);
        if room >= self.size / 10 {
            self.spam_reported = false;
            return false;
        }
        (used.buffers > 50 || used.bytes > self.size / 4)
            && !std::mem::replace(&mut self.spam_reported, true)
    }

    pub fn release(&mut self, buffer: &Buffer) {
        let Range { start, end } = buffer.range;
        self.buffers.remove(&start);
        if self.buffers.capacity() > 8 * self.buffers.len() + 64 {
            self.buffers.shrink_to(2 * self.buffers.len());
        }
        self.allocator.free(start..end);
        if let (true, Some(used)) = (buffer.is_oneway(), self.oneway_use.get_mut(&buffer.origin)) {
            self.oneway_room += end - start;
            used.buffers -= 1;
            used.bytes -= end - start;
            if used.buffers == 0 {
                self.oneway_use.remove(&buffer.origin);
            }
        }
        if let (true, Some(used)) =
            (buffer.is_foreign_call(), self.foreign_use.get_mut(buffer.origin.0))
        {
            used.all -= end - start;
            used.oneway -= if buffer.is_oneway() { end - start } else { 0 };
        }
    }
}
