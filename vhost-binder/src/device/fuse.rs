// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Turns away drivers that take the carrier for a real virtio-fs device.
//!
//! UEFI firmware binds every virtio-fs device, starts only the request queue, sends `FUSE_INIT` and
//! waits for the answer with no timeout. An error makes it reset the device and go on. A guest that
//! tries to mount the carrier's tag gets the same.

use binder_abi::Errno;
use virtio_queue::desc::split::Descriptor;
use vm_memory::Bytes;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::memory::GuestMemoryMmap;

/// The start of `fuse_in_header`.
#[derive(FromBytes)]
#[repr(C)]
struct RequestHeader {
    length: u32,
    _opcode: u32,
    unique: u64,
}

/// `fuse_out_header`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct ReplyHeader {
    length: u32,
    error: i32,
    unique: u64,
}

const HEADER_SIZE: u32 = 16;
/// `FUSE_INIT` takes four.
const LONGEST_CHAIN: usize = 16;

/// Answers with an error if the chain holds a FUSE request, and returns the length of that answer.
/// No request of binder's has room for an answer in its chain.
pub fn refuse(chain: impl Iterator<Item = Descriptor>, memory: &GuestMemoryMmap) -> Option<u32> {
    let mut chain = chain.take(LONGEST_CHAIN);
    let first =
        chain.next().filter(|first| !first.is_write_only() && first.len() >= HEADER_SIZE)?;
    let mut length = u64::from(first.len());
    let room = chain.find(|descriptor| {
        length += if descriptor.is_write_only() { 0 } else { descriptor.len().into() };
        descriptor.is_write_only()
    })?;
    let request: [u8; HEADER_SIZE as usize] = memory.read_obj(first.addr()).ok()?;
    let request: RequestHeader = zerocopy::transmute!(request);
    if u64::from(request.length) != length || room.len() < HEADER_SIZE {
        return None;
    }
    let error = Errno::EPROTONOSUPPORT.negated();
    let reply = ReplyHeader { length: HEADER_SIZE, error, unique: request.unique };
    memory.write_slice(reply.as_bytes(), room.addr()).ok().map(|()| HEADER_SIZE)
}
