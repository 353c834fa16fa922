// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Whole calls and replies, of AIDL or HIDL.

use binder_abi::{Handle, MAX_MAPPING, Object, TransactionData};
use zerocopy::FromBytes;

use crate::Parcel;

/// A parcel, and the memory that its objects point to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    /// The data and the offsets.
    pub parcel: Parcel,
    /// The memory of each buffer object in it. Only HIDL has those.
    pub buffers: Vec<Vec<u8>>,
}

/// A message, and where it goes.
#[derive(Clone, Debug)]
pub struct Call {
    /// The object.
    pub target: Handle,
    /// The method.
    pub code: u32,
    /// The arguments.
    pub message: Message,
}

impl From<Parcel> for Message {
    fn from(parcel: Parcel) -> Self {
        Self { parcel, buffers: Vec::new() }
    }
}

impl From<(u32, Parcel)> for Call {
    fn from((code, parcel): (u32, Parcel)) -> Self {
        Self { target: Handle::MANAGER, code, message: parcel.into() }
    }
}

impl Message {
    /// Copies what a receive buffer holds. `memory` gives the bytes at an address, up to a length.
    pub fn unpack<'a>(
        header: &TransactionData,
        memory: impl Fn(u64, u64) -> Option<&'a [u8]>,
    ) -> Option<Self> {
        let mut room = u64::from(MAX_MAPPING);
        let mut take = |address: u64, length: u64| {
            room = room.checked_sub(length)?;
            memory(address, length)
        };
        let mut parcel = Parcel::bytes(take(header.buffer, header.data_size)?);
        let offsets = take(header.offsets, header.offsets_size)?.chunks_exact(8);
        parcel.offsets.extend(offsets.flat_map(u64::read_from_bytes));
        let mut buffers = Vec::new();
        for &offset in &parcel.offsets {
            let bytes = parcel.data.get(usize::try_from(offset).ok()?..)?;
            if let Object::Buffer(object) = Object::decode(bytes)? {
                buffers.push(take(object.buffer, object.length)?.to_vec());
            }
        }
        Some(Self { parcel, buffers })
    }

    /// The room that its buffer objects need in a receive buffer.
    pub fn buffers_size(&self) -> u64 {
        self.buffers.iter().map(|buffer| buffer.len().next_multiple_of(8) as u64).sum()
    }
}
