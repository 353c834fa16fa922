// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A transaction's payload: read once from the sender, checked, and laid out for the receiver.
//!
//! A receive buffer holds the data, the offsets, the memory of each buffer object and then the
//! security context, each rounded up to 8 bytes.

use std::ops::Range;

use binder_abi::{
    BufferObject, Errno, FdArrayObject, Handle, MAX_MAPPING, Object, TransactionData,
};
use zerocopy::IntoBytes;

use crate::interface::Interface;
use crate::{Failure, KEPT, Segment, SenderMemory};

/// A transaction command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outgoing {
    pub(crate) header: TransactionData,
    pub(crate) buffers_size: u64,
    pub(crate) is_reply: bool,
}

impl Outgoing {
    /// Whether it answers a call.
    pub fn is_reply(&self) -> bool {
        self.is_reply
    }

    /// Whether it is a call that gets no reply.
    pub fn is_oneway(&self) -> bool {
        !self.is_reply && self.header.flags.contains(binder_abi::TransactionFlags::ONE_WAY)
    }

    /// The room that it needs in a receive buffer, unless that overflows.
    pub(crate) fn length(&self, security_context: usize) -> Option<u64> {
        let sizes = [
            self.header.data_size,
            self.header.offsets_size,
            self.buffers_size,
            security_context as u64,
        ];
        sizes
            .into_iter()
            .try_fold(0u64, |sum, size| sum.checked_add(size.checked_next_multiple_of(8)?))
    }
}

/// Part of a receive buffer's contents.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Piece<'a> {
    /// This range of a segment, unchanged.
    Copy(Segment, Range<u32>),
    /// These bytes.
    Bytes(&'a [u8]),
}

pub(crate) struct Entry {
    /// Where the object is in the data.
    pub offset: u32,
    pub object: Object,
    /// Where a buffer object's memory, or an array's descriptors, go in the receive buffer.
    pub memory: Range<u32>,
}

/// Sender's bytes within a buffer object's memory that the receiver must not see.
struct Hole {
    range: Range<u32>,
    /// The buffer object whose new address goes there. Otherwise descriptors do, later.
    pointer_to: Option<usize>,
}

/// The host's copy of a transaction's objects. It can be reused to avoid allocation.
#[derive(Default)]
pub struct Parcel {
    pub(crate) outgoing: Outgoing,
    /// The objects before the first defect.
    pub(crate) entries: Vec<Entry>,
    pub(crate) defect: Option<Failure>,
    pub(crate) security_context: Vec<u8>,
    pub(crate) interface: Interface,
    /// Of a reply.
    pub(crate) first_word: i32,
    /// The data and the buffers of a small call that passes an object to handle 0.
    pub(crate) registration: Option<Box<[u8]>>,
    offsets: Vec<u64>,
    holes: Vec<Hole>,
    data_size: u32,
    /// What remains of the room for the memory of buffer objects.
    room: Range<u32>,
    /// The buffer object that the last fix-up concerned, and how far into it that reached.
    last_fixup: Option<(usize, u64)>,
}

const LARGEST_REGISTRATION: u64 = 4096;

const UNREADABLE_DATA: Failure = Failure::new(Errno::EFAULT, "the data cannot be read");
const BAD_OBJECT: Failure = Failure::invalid("an offset does not lead to a whole, aligned object");
const BAD_FIXUP: Failure = Failure::invalid("a fix-up is out of order or outside its parent");

impl Parcel {
    /// Reads and checks a transaction's objects. A defect is reported by
    /// [`Core::prepare`](crate::Core::prepare), since faults of the target take precedence.
    pub fn scan(&mut self, outgoing: Outgoing, memory: &impl SenderMemory) {
        self.outgoing = outgoing;
        self.entries.clear();
        self.holes.clear();
        self.offsets.clear();
        self.security_context.clear();
        self.last_fixup = None;
        self.defect = self.try_scan(memory).err();
        (self.first_word, self.registration) = (0, None);
        if outgoing.is_reply {
            self.interface = Interface::default();
            // A reply may be shorter than a word.
            let _ = memory.read(Segment::Data, 0, self.first_word.as_mut_bytes());
        } else {
            self.interface = Interface::of(memory);
            let has_objects = self.defect.is_none() && !self.entries.is_empty();
            if has_objects && outgoing.header.handle() == Handle::MANAGER {
                self.registration = self.copy_if_small(memory);
            }
        }
    }

    /// Whether it has grown too large to be worth reusing.
    pub fn is_large(&self) -> bool {
        self.offsets.capacity() > KEPT
    }

    fn copy_if_small(&self, memory: &impl SenderMemory) -> Option<Box<[u8]>> {
        self.outgoing.length(0).filter(|&length| length <= LARGEST_REGISTRATION)?;
        let mut bytes = Vec::new();
        for (segment, range) in
            [(Segment::Data, 0..self.data_size)].into_iter().chain(self.buffers())
        {
            let start = bytes.len();
            bytes.resize(start + range.len(), 0);
            memory.read(segment, 0, &mut bytes[start..]).ok()?;
        }
        Some(bytes.into())
    }

    fn try_scan(&mut self, memory: &impl SenderMemory) -> Result<(), Failure> {
        let Outgoing { header, buffers_size, .. } = self.outgoing;
        let too_large = Failure::new(Errno::ENOSPC, "the payload is larger than any mapping");
        self.outgoing.length(0).filter(|&length| length <= MAX_MAPPING.into()).ok_or(too_large)?;
        // From here on, no sum of sizes and offsets within the buffer can overflow.
        let [data_size, offsets_size, buffers_size] =
            [header.data_size, header.offsets_size, buffers_size]
                .map(|size| u32::try_from(size).unwrap_or(0));

        let unreadable = Failure::new(Errno::EFAULT, "the offsets cannot be read");
        if memory.readable(Segment::Offsets) < offsets_size {
            return Err(unreadable);
        }
        if offsets_size % 8 != 0 || buffers_size % 8 != 0 {
            return Err(Failure::invalid("a size is not a multiple of 8"));
        }
        self.offsets.resize(offsets_size as usize / 8, 0);
        memory.read(Segment::Offsets, 0, self.offsets.as_mut_bytes()).or(Err(unreadable))?;
        self.data_size = data_size;
        let start = data_size.next_multiple_of(8) + offsets_size;
        self.room = start..start + buffers_size;

        let readable = memory.readable(Segment::Data).min(data_size);
        let mut cursor = 0;
        for index in 0..self.offsets.len() {
            let offset = u32::try_from(self.offsets[index]).or(Err(UNREADABLE_DATA))?;
            if !(cursor..=readable).contains(&offset) {
                return Err(UNREADABLE_DATA);
            }
            cursor = offset + self.scan_object(memory, offset)?;
        }
        if readable < data_size {
            return Err(UNREADABLE_DATA);
        }
        if self.buffers().any(|(segment, to)| memory.readable(segment) < to.end - to.start) {
            return Err(Failure::invalid("a buffer object's memory cannot be read"));
        }
        if self.holes.iter().any(|hole| !hole.range.start.is_multiple_of(4)) {
            return Err(Failure::invalid("a pointer to a buffer object is not aligned"));
        }
        self.holes.sort_unstable_by_key(|hole| hole.range.start);
        Ok(())
    }

    /// Adds the object at `offset`, and returns its size.
    fn scan_object(&mut self, memory: &impl SenderMemory, offset: u32) -> Result<u32, Failure> {
        let mut bytes = [0; Object::MAX_SIZE];
        let bytes = &mut bytes[..Object::MAX_SIZE.min((self.data_size - offset) as usize)];
        memory.read(Segment::Data, offset, bytes).or(Err(BAD_OBJECT))?;
        let object =
            Object::decode(bytes).filter(|_| offset.is_multiple_of(4)).ok_or(BAD_OBJECT)?;
        let memory = match &object {
            Object::Buffer(buffer) => self.place_buffer(buffer)?,
            Object::FdArray(array) => self.place_array(array)?,
            Object::Flat(_) | Object::Fd(_) => 0..0,
        };
        self.entries.push(Entry { offset, object, memory });
        Ok(size_of_object(&object))
    }

    fn place_buffer(&mut self, buffer: &BufferObject) -> Result<Range<u32>, Failure> {
        let length = u32::try_from(buffer.length)
            .ok()
            .filter(|&length| length <= self.room.end - self.room.start);
        let length =
            length.ok_or(Failure::invalid("buffer objects exceed the size declared for them"))?;
        let index = self.entries.len();
        if buffer.flags & BufferObject::HAS_PARENT != 0 {
            let (_, range) = self.locate_fixup(buffer.parent, buffer.parent_offset, 8)?;
            self.holes.push(Hole { range, pointer_to: Some(index) });
        }
        self.last_fixup = Some((index, 0));
        let start = self.room.start;
        self.room.start += length.next_multiple_of(8);
        Ok(start..start + length)
    }

    fn place_array(&mut self, array: &FdArrayObject) -> Result<Range<u32>, Failure> {
        let length = array.num_fds.checked_mul(4).ok_or(BAD_FIXUP)?;
        let (parent, range) = self.locate_fixup(array.parent, array.parent_offset, length)?;
        if length > 0 {
            let address = self.buffer_object(parent).ok_or(BAD_FIXUP)?.buffer;
            if !address.is_multiple_of(4) || !array.parent_offset.is_multiple_of(4) {
                return Err(Failure::invalid("a descriptor array is not aligned"));
            }
            self.holes.push(Hole { range: range.clone(), pointer_to: None });
        }
        self.last_fixup = Some((parent, array.parent_offset + length));
        Ok(range)
    }

    fn buffer_object(&self, index: usize) -> Option<&BufferObject> {
        match &self.entries.get(index)?.object {
            Object::Buffer(buffer) => Some(buffer),
            _ => None,
        }
    }

    /// Checks a fix-up of `length` bytes at `offset` in an earlier buffer object, and returns that
    /// object's index and the fix-up's place in the receive buffer.
    ///
    /// Fix-ups must come depth first and at rising offsets, so that none can overlap another.
    fn locate_fixup(
        &self,
        parent: u64,
        offset: u64,
        length: u64,
    ) -> Result<(usize, Range<u32>), Failure> {
        let parent = usize::try_from(parent).or(Err(BAD_FIXUP))?;
        // Linux takes an object at offset 0 for no object, so no fix-up may follow one.
        let last = self.last_fixup.filter(|&(index, _)| self.entries[index].offset != 0);
        let (mut current, mut reached) = last.ok_or(BAD_FIXUP)?;
        while current != parent {
            let child = self
                .buffer_object(current)
                .filter(|child| child.flags & BufferObject::HAS_PARENT != 0);
            let child = child.ok_or(BAD_FIXUP)?;
            current = usize::try_from(child.parent).or(Err(BAD_FIXUP))?;
            reached = child.parent_offset + 8;
        }
        if offset < reached {
            return Err(BAD_FIXUP);
        }
        // An empty array touches nothing, wherever it claims to be.
        if length == 0 {
            return Ok((parent, 0..0));
        }
        let memory = &self.entries[parent].memory;
        let within = |offset: u64| {
            let position = memory.start.checked_add(u32::try_from(offset).ok()?)?;
            (position <= memory.end).then_some(position)
        };
        let end = offset.checked_add(length).and_then(within).ok_or(BAD_FIXUP)?;
        Ok((parent, within(offset).ok_or(BAD_FIXUP)?..end))
    }

    /// Each buffer object's segment, and its place in the receive buffer.
    fn buffers(&self) -> impl Iterator<Item = (Segment, Range<u32>)> {
        let buffers = self.entries.iter().filter(|entry| matches!(entry.object, Object::Buffer(_)));
        buffers.enumerate().map(|(nth, entry)| (Segment::Buffer(nth), entry.memory.clone()))
    }

    /// Where the offsets and the security context go in the receive buffer.
    pub(crate) fn positions(&self) -> (u32, u32) {
        (self.data_size.next_multiple_of(8), self.room.end)
    }

    /// Calls `put` with each piece of the receive buffer and its offset there. The parcel must
    /// have been prepared. No piece includes the untranslated form of an object or a pointer.
    pub fn lay_out<E>(
        &self,
        mut put: impl FnMut(u32, Piece<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut cursor = 0;
        for Entry { offset, object, .. } in &self.entries {
            put(cursor, Piece::Copy(Segment::Data, cursor..*offset))?;
            put(*offset, Piece::Bytes(object.as_bytes()))?;
            cursor = offset + size_of_object(object);
        }
        put(cursor, Piece::Copy(Segment::Data, cursor..self.data_size))?;

        let mut holes = self.holes.iter().peekable();
        for (segment, to) in self.buffers() {
            let mut cursor = to.start;
            while let Some(hole) = holes.next_if(|hole| hole.range.start < to.end) {
                put(cursor, Piece::Copy(segment, cursor - to.start..hole.range.start - to.start))?;
                if let Some(child) = hole.pointer_to.and_then(|index| self.buffer_object(index)) {
                    put(hole.range.start, Piece::Bytes(child.buffer.as_bytes()))?;
                }
                cursor = hole.range.end;
            }
            put(cursor, Piece::Copy(segment, cursor - to.start..to.end - to.start))?;
        }

        let (offsets, security_context) = self.positions();
        [(offsets, self.offsets.as_bytes()), (security_context, &self.security_context)]
            .into_iter()
            .filter(|(_, bytes)| !bytes.is_empty())
            .try_for_each(|(offset, bytes)| put(offset, Piece::Bytes(bytes)))
    }
}

#[expect(clippy::cast_possible_truncation, reason = "objects are at most 40 bytes")]
fn size_of_object(object: &Object) -> u32 {
    object.as_bytes().len() as u32
}
