// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What a snapshot keeps of the guest's own memory.
//!
//! A VMM may copy that memory after the guest has gone on, as QEMU's `background-snapshot` does. It
//! catches each write of the guest's before that happens, but none of the daemon's. The daemon cannot
//! tell such a save from any other. So a snapshot has the bytes that the guest has yet to read and
//! that the daemon may write over, and a restore puts them back.
//!
//! A guest may have been reset just before it was saved, and the daemon cannot tell that either. So
//! nothing is put back until the rings or the driver show that the same boot goes on.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use vm_memory::{Bytes, GuestAddress};

use super::{GuestMemoryMmap, witnesses};
use crate::snapshot_file::{Input, Unrestorable};

/// The first version of a snapshot that has pieces.
const FIRST_WITH_PIECES: u32 = 2;
/// A piece takes more host memory than room in a snapshot, so their number has a limit.
const MOST_PIECES: usize = 1 << 20;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Imprint {
    pub witnesses: Vec<u64>,
    /// Each with its guest physical address.
    pub pieces: Vec<(u64, ByteBuf)>,
}

impl Imprint {
    /// Copies ranges of a stopped guest's memory, unless they are more than `most` bytes.
    pub fn of(memory: &GuestMemoryMmap, mut ranges: Vec<Range<u64>>, most: u64) -> Option<Self> {
        ranges.retain(|range| !range.is_empty());
        ranges.sort_unstable_by_key(|range| range.start);
        // Those that only touch stay apart, since they may be in different regions.
        ranges.dedup_by(|next, last| {
            let overlaps = next.start < last.end;
            last.end = if overlaps { last.end.max(next.end) } else { last.end };
            overlaps
        });
        let bytes = ranges.iter().map(|range| range.end - range.start).fold(0, u64::saturating_add);
        let copy = |Range { start, end }: Range<u64>| {
            let mut bytes = vec![0; usize::try_from(end - start).ok()?];
            memory.read_slice(&mut bytes, GuestAddress(start)).ok().map(|()| (start, bytes.into()))
        };
        (bytes <= most && ranges.len() <= MOST_PIECES).then(|| Self {
            witnesses: witnesses::choose(memory),
            pieces: ranges.into_iter().filter_map(copy).collect(),
        })
    }

    pub fn read_witnesses(from: &mut Input<'_>) -> Result<Vec<u64>, Unrestorable> {
        from.list(witnesses::MOST, Unrestorable::Invalid("it names too many pages"))
    }

    pub fn read_pieces(
        from: &mut Input<'_>,
        version: u32,
    ) -> Result<Vec<(u64, ByteBuf)>, Unrestorable> {
        if version < FIRST_WITH_PIECES {
            return Ok(Vec::new());
        }
        from.list(MOST_PIECES, Unrestorable::Invalid("it has too many pieces of memory"))
    }

    pub fn put_back(self, memory: &GuestMemoryMmap) {
        for (address, bytes) in self.pieces {
            // This fails only for memory that the VMM has taken from the guest.
            let _ = memory.write_slice(&bytes, GuestAddress(address));
        }
    }
}
