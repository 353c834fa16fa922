// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The sender's memory, as a request describes it: inline, or as extents of guest memory.

use std::ops::Range;

use binder_abi::Errno;
use binder_core::{KEPT, Segment, SenderMemory};
use virtio_binder_protocol as wire;
use vm_memory::bitmap::BitmapSlice;
use vm_memory::{Address, GuestAddress, GuestMemoryBackend, VolatileSlice};

use super::GuestMemoryMmap;
use crate::codec::{Body, MALFORMED};
use crate::vm::LossMark;

enum Location {
    /// Where in the request the bytes begin.
    Inline(usize),
    /// Which of the extents hold them.
    Extents(Range<usize>),
}

struct Extent {
    /// The part of the segment that this holds.
    range: Range<u32>,
    address: GuestAddress,
}

/// Where each segment is. It is kept from request to request to avoid allocation.
#[derive(Default)]
pub struct SegmentTable {
    /// With the length of each.
    segments: Vec<(u32, Location)>,
    extents: Vec<Extent>,
}

pub struct Payload<'a> {
    table: &'a SegmentTable,
    request: &'a [u8],
    memory: &'a GuestMemoryMmap,
    lost_memory: &'a LossMark,
}

impl SegmentTable {
    /// Whether it has grown too large to be worth reusing.
    pub fn is_large(&self) -> bool {
        self.segments.capacity().max(self.extents.capacity()) > KEPT
    }

    pub fn decode<'a>(
        &'a mut self,
        request: &'a [u8],
        memory: &'a GuestMemoryMmap,
        lost_memory: &'a LossMark,
    ) -> Result<Payload<'a>, Errno> {
        self.segments.clear();
        self.extents.clear();
        let mut body = Body(request);
        while !body.0.is_empty() {
            let wire::Segment { length, extent_count } = body.take()?;
            let source = if extent_count == 0 {
                let start = request.len() - body.0.len();
                body.padded_bytes(length)?;
                Location::Inline(start)
            } else {
                let first = self.extents.len();
                let mut end = 0u32;
                for _ in 0..extent_count {
                    let extent: wire::Extent = body.take()?;
                    let range = end..end.checked_add(extent.length).ok_or(MALFORMED)?;
                    end = range.end;
                    self.extents.push(Extent { range, address: GuestAddress(extent.address) });
                }
                if end != length {
                    return Err(MALFORMED);
                }
                Location::Extents(first..self.extents.len())
            };
            self.segments.push((length, source));
        }
        Ok(Payload { table: self, request, memory, lost_memory })
    }
}

impl Payload<'_> {
    fn find(&self, segment: Segment) -> Option<&(u32, Location)> {
        self.table.segments.get(match segment {
            Segment::Offsets => 0,
            Segment::Data => 1,
            Segment::Buffer(nth) => nth + 2,
        })
    }

    /// Fills `to` from `offset` in a segment.
    pub fn copy(
        &self,
        segment: Segment,
        mut offset: u32,
        mut to: VolatileSlice<'_, impl BitmapSlice>,
    ) -> Result<(), Errno> {
        if to.is_empty() {
            return Ok(());
        }
        let fits = |(length, _): &&(u32, Location)| offset as usize + to.len() <= *length as usize;
        let extents = match &self.find(segment).filter(fits).ok_or(Errno::EFAULT)?.1 {
            Location::Extents(indices) => &self.table.extents[indices.clone()],
            Location::Inline(start) => {
                to.copy_from(&self.request[start + offset as usize..]);
                return Ok(());
            }
        };
        for Extent { range, address } in
            &extents[extents.partition_point(|extent| extent.range.end <= offset)..]
        {
            let address =
                address.checked_add((offset - range.start).into()).ok_or(Errno::EFAULT)?;
            // An extent may straddle two regions of memory.
            for from in self.memory.get_slices(address, to.len().min((range.end - offset) as usize))
            {
                let from = from.or(Err(Errno::EFAULT))?;
                from.copy_to_volatile_slice(to.clone());
                to = to.offset(from.len()).or(Err(Errno::EFAULT))?;
            }
            if to.is_empty() {
                break;
            }
            offset = range.end;
        }
        if self.lost_memory.is_set() { Err(Errno::EFAULT) } else { Ok(()) }
    }
}

impl SenderMemory for Payload<'_> {
    fn readable(&self, segment: Segment) -> u32 {
        self.find(segment).map_or(0, |(length, _)| *length)
    }

    fn read(&self, segment: Segment, offset: u32, into: &mut [u8]) -> Result<(), Errno> {
        self.copy(segment, offset, VolatileSlice::from(into))
    }
}
