// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What a snapshot and the state of a reload have around their records.
//!
//! Both are a magic string, a version of 32 bits, and then blocks. A block is the CRC-32 of its
//! bytes, their number in 64 bits, and the bytes. All numbers are little-endian.

use std::io::{self, Read, Write};

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

pub struct Format {
    pub magic: &'static [u8],
    /// The first version that is read.
    pub oldest: u32,
    /// The version that is written.
    pub newest: u32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct BlockHeader {
    /// It shows damage, and does not make the bytes trustworthy.
    checksum: U32,
    length: U64,
}

#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error("it is not one of vhost-binder's")]
    Foreign,
    #[error("it has version {0}, which this release no longer reads; restart the daemon instead")]
    Older(u32),
    #[error("it has version {0}, and this release reads only up to {1}; upgrade the daemon")]
    Newer(u32, u32),
    #[error("it is cut short")]
    Short,
    #[error("it has been altered: its checksum or its length is wrong")]
    Altered,
    #[error("it is larger than the VM's budgets allow")]
    TooLarge,
    #[error("it cannot be read: {0}")]
    Io(io::Error),
}

impl From<io::Error> for Unreadable {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Short } else { Self::Io(error) }
    }
}

impl Format {
    pub fn write_start(&self, mut to: impl Write) -> io::Result<()> {
        to.write_all(&[self.magic, &self.newest.to_le_bytes()].concat())
    }

    /// Returns the version.
    pub fn read_start(&self, mut from: impl Read) -> Result<u32, Unreadable> {
        let (mut magic, mut version) = (vec![0; self.magic.len()], [0; 4]);
        from.read_exact(&mut magic).and_then(|()| from.read_exact(&mut version))?;
        match u32::from_le_bytes(version) {
            version if magic != self.magic || version == 0 => Err(Unreadable::Foreign),
            version if version < self.oldest => Err(Unreadable::Older(version)),
            version if version > self.newest => Err(Unreadable::Newer(version, self.newest)),
            version => Ok(version),
        }
    }
}

pub fn write_block(mut to: impl Write, bytes: &[u8]) -> io::Result<()> {
    let (checksum, length) = (crc32fast::hash(bytes).into(), (bytes.len() as u64).into());
    to.write_all(BlockHeader { checksum, length }.as_bytes())?;
    to.write_all(bytes)
}

/// Appends the next block to `bytes`, if it has at most so many.
pub fn read_block(mut from: impl Read, most: u64, bytes: &mut Vec<u8>) -> Result<(), Unreadable> {
    let (mut header, start) = (BlockHeader::new_zeroed(), bytes.len());
    from.read_exact(header.as_mut_bytes())?;
    let length = header.length.get();
    let room = usize::try_from(length).ok().filter(|_| length <= most);
    room.and_then(|room| bytes.try_reserve(room).ok()).ok_or(Unreadable::TooLarge)?;
    if from.take(length).read_to_end(bytes)? as u64 != length {
        return Err(Unreadable::Short);
    }
    let is_intact = crc32fast::hash(&bytes[start..]) == header.checksum.get();
    is_intact.then_some(()).ok_or(Unreadable::Altered)
}
