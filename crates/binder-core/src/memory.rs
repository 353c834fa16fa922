// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The memory that a transaction is read from.

use binder_abi::Errno;
use zerocopy::IntoBytes;

/// A piece of the sender's memory that a transaction names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Segment {
    /// The offsets of the objects.
    Offsets,
    /// The data.
    Data,
    /// The memory of the nth buffer object.
    Buffer(usize),
}

/// The sender's memory, which may change at any moment.
pub trait SenderMemory {
    /// How many bytes can be read from the start of a segment.
    fn readable(&self, segment: Segment) -> u32;

    /// Fills `into` from `offset` in a segment.
    fn read(&self, segment: Segment, offset: u32, into: &mut [u8]) -> Result<(), Errno>;
}

/// The memory of a sender that lives in the host's own process.
#[derive(Clone, Copy, Debug, Default)]
pub struct HostMemory<'a> {
    /// The offsets of the objects.
    pub offsets: &'a [u64],
    /// The data.
    pub data: &'a [u8],
    /// The memory of each buffer object.
    pub buffers: &'a [&'a [u8]],
}

impl HostMemory<'_> {
    fn bytes(&self, segment: Segment) -> &[u8] {
        match segment {
            Segment::Offsets => self.offsets.as_bytes(),
            Segment::Data => self.data,
            Segment::Buffer(nth) => self.buffers.get(nth).copied().unwrap_or_default(),
        }
    }
}

impl SenderMemory for HostMemory<'_> {
    #[inline]
    fn readable(&self, segment: Segment) -> u32 {
        self.bytes(segment).len().try_into().unwrap_or(u32::MAX)
    }

    #[inline]
    fn read(&self, segment: Segment, offset: u32, into: &mut [u8]) -> Result<(), Errno> {
        let from =
            self.bytes(segment).get(offset as usize..).and_then(|rest| rest.get(..into.len()));
        from.map(|from| into.copy_from_slice(from)).ok_or(Errno::EFAULT)
    }
}
