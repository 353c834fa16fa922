// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The file in which a VMM keeps one VM's binder, and the reasons for which one is refused.
//!
//! It is a [`Header`] and then a body, which is a series of values in postcard's format. The device,
//! its session, the relay and the core each write their own part of that. Every later release has
//! to read it, so a change to any part raises [`VERSION`] and adds a sample to the tests.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use serde::{Deserialize, Serialize};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

const MAGIC: [u8; 16] = *b"vhost-binder VM\0";
const VERSION: u32 = 1;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    magic: [u8; 16],
    version: U32,
    /// The body's CRC-32. It shows damage, and does not make the body trustworthy.
    checksum: U32,
    length: U64,
}

const HEADER: usize = size_of::<Header>();

/// Each completes "its snapshot is refused, because ...".
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("it is not one of vhost-binder's")]
    Foreign,
    #[error("it has version {0}, and this release reads only up to {VERSION}; upgrade the daemon")]
    Newer(u32),
    #[error("it is cut short")]
    Short,
    #[error("it has been altered: its checksum or its length is wrong")]
    Altered,
    #[error("it is invalid: {0}")]
    Invalid(&'static str),
    #[error("it is larger than the VM's budgets allow")]
    TooLarge,
    #[error("it holds more than the VM's budget for {0}")]
    OverBudget(&'static str),
    #[error("its driver has the device {0}, which the configuration does not give this VM")]
    Device(String),
    #[error("its driver was told that {0} is {1}; configure this VM likewise")]
    Terms(&'static str, u32),
    #[error(transparent)]
    Core(#[from] binder_core::SnapshotError),
    #[error("it cannot be read: {0}")]
    Io(#[from] io::Error),
}

pub fn require(holds: bool, otherwise: &'static str) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(Refusal::Invalid(otherwise)) }
}

/// A body that is being written.
#[derive(Default)]
pub struct Output(pub Vec<u8>);

impl Output {
    /// A slice or a vector is read back with [`Input::list`].
    pub fn put(&mut self, value: &impl Serialize) {
        self.0 = postcard::to_extend(value, std::mem::take(&mut self.0))
            .expect("no value has a sequence of unknown length");
    }

    /// Writes the whole snapshot to the start of a file.
    pub fn write_to(&self, file: &File) -> io::Result<()> {
        let (checksum, length) = (crc32fast::hash(&self.0).into(), (self.0.len() as u64).into());
        let header = Header { magic: MAGIC, version: VERSION.into(), checksum, length };
        file.write_all_at(header.as_bytes(), 0)?;
        file.write_all_at(&self.0, HEADER as u64)
    }
}

/// Returns the body of the snapshot in a file, if it has at most so many bytes.
pub fn read_body(file: &File, most: u64) -> Result<Vec<u8>, Refusal> {
    let (size, mut header) = (file.metadata()?.len(), Header::new_zeroed());
    let size = size.checked_sub(HEADER as u64).ok_or(Refusal::Short)?;
    file.read_exact_at(header.as_mut_bytes(), 0)?;
    match (header.version.get(), header.length.get()) {
        (version, _) if header.magic != MAGIC || version == 0 => Err(Refusal::Foreign),
        (version, _) if version > VERSION => Err(Refusal::Newer(version)),
        (_, length) if size < length => Err(Refusal::Short),
        (_, length) if size > length => Err(Refusal::Altered),
        _ if size > most => Err(Refusal::TooLarge),
        _ => {
            let mut body = vec![0; size.try_into().or(Err(Refusal::TooLarge))?];
            file.read_exact_at(&mut body, HEADER as u64)?;
            let is_intact = crc32fast::hash(&body) == header.checksum.get();
            is_intact.then_some(body).ok_or(Refusal::Altered)
        }
    }
}

/// What is left of a body.
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    /// The value must hold no list, since nothing would bound that.
    pub fn take<T: Deserialize<'a>>(&mut self) -> Result<T, Refusal> {
        let taken = postcard::take_from_bytes(self.0);
        let (value, rest) = taken.or(Err(Refusal::Invalid("a value cannot be read")))?;
        self.0 = rest;
        Ok(value)
    }

    pub fn list<T: Deserialize<'a>>(
        &mut self,
        most: usize,
        otherwise: Refusal,
    ) -> Result<Vec<T>, Refusal> {
        let length = Some(self.take::<usize>()?).filter(|&length| length <= most);
        (0..length.ok_or(otherwise)?).map(|_| self.take()).collect()
    }
}
