// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A copy of a delivered transaction, which can be sent again with other objects in it.

use binder_abi::{FlatObject, Object, TransactionData, TransactionDataSg};
use binder_service_manager::Message;
use zerocopy::{FromBytes, IntoBytes};

use crate::device::address;

/// A message, and what its objects refer to.
#[derive(Debug, Default)]
pub struct Contents {
    /// The bytes.
    pub message: Message,
    /// Each local object and handle as it was delivered, with its place in the data.
    pub objects: Vec<(usize, FlatObject)>,
    /// The descriptors in objects of their own.
    pub fds: Vec<u32>,
    /// Those in arrays.
    pub array_fds: Vec<u32>,
    /// The place in the data of each buffer object.
    buffer_objects: Vec<usize>,
}

impl Contents {
    /// Finds the objects. A driver delivers nothing for which this fails.
    pub fn decode(message: Message) -> Option<Self> {
        let mut found = Self::default();
        // The memory of each object so far, which only a buffer object has.
        let (mut memories, mut buffers) = (Vec::new(), message.buffers.iter());
        let mut end = 0;
        for &offset in &message.parcel.offsets {
            let offset = usize::try_from(offset).ok().filter(|&offset| offset >= end)?;
            let object = Object::decode(message.parcel.data.get(offset..)?)?;
            end = offset + object.as_bytes().len();
            let mut memory: Option<&[u8]> = None;
            match object {
                Object::Flat(flat) => found.objects.push((offset, flat)),
                Object::Fd(file) => found.fds.push(file.fd),
                Object::Buffer(_) => {
                    found.buffer_objects.push(offset);
                    memory = Some(buffers.next()?);
                }
                Object::FdArray(array) if array.num_fds == 0 => {}
                Object::FdArray(array) => {
                    let [parent, start, count] =
                        [array.parent, array.parent_offset, array.num_fds].map(usize::try_from);
                    let parent: &[u8] = (*memories.get(parent.ok()?)?)?;
                    let bytes = parent.get(start.ok()?..)?.get(..count.ok()?.checked_mul(4)?)?;
                    found.array_fds.extend(bytes.chunks_exact(4).flat_map(u32::read_from_bytes));
                }
            }
            memories.push(memory);
        }
        found.message = message;
        Some(found)
    }

    /// Puts another object in the place of the `nth`. [`Self::objects`] stays as it is.
    pub fn replace(&mut self, nth: usize, object: FlatObject) {
        let (offset, delivered) = self.objects[nth];
        let object = FlatObject { flags: delivered.flags, ..object };
        self.message.parcel.data[offset..][..size_of::<FlatObject>()]
            .copy_from_slice(object.as_bytes());
    }

    /// Completes a header. The result points into `self`.
    pub fn describe(&mut self, header: TransactionData) -> TransactionDataSg {
        const ADDRESS: usize = std::mem::offset_of!(binder_abi::BufferObject, buffer);
        let Message { parcel, buffers } = &mut self.message;
        for (offset, buffer) in self.buffer_objects.iter().zip(buffers) {
            parcel.data[offset + ADDRESS..][..8].copy_from_slice(address(buffer).as_bytes());
        }
        let data = TransactionData {
            data_size: parcel.data.len() as u64,
            offsets_size: parcel.offsets.as_bytes().len() as u64,
            buffer: address(&parcel.data),
            offsets: address(parcel.offsets.as_bytes()),
            ..header
        };
        TransactionDataSg { data, buffers_size: self.message.buffers_size() }
    }

    /// Zeroes the bytes.
    pub fn wipe(&mut self) {
        let Message { parcel, buffers } = &mut self.message;
        for bytes in buffers.iter_mut().chain([&mut parcel.data]) {
            bytes.fill(0);
            // Or else the compiler would leave out writes that nobody reads.
            std::hint::black_box(bytes);
        }
    }
}
