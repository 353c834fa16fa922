// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The file in which a VMM keeps one VM's binder, and the reasons for which one is refused.
//!
//! It has one [block](crate::framing), whose body is a series of values in postcard's format. The
//! device, its session, the relay and the core each write their own part of that. Every later release
//! has to read it, so a change to any part raises the version in [`FORMAT`] and adds a sample to the
//! tests.

use std::fs::File;
use std::io::{self, Read, Seek};

use serde::{Deserialize, Serialize};

use crate::framing::{self, Format, Unreadable};

const FORMAT: Format = Format { magic: b"vhost-binder VM\0", oldest: 1, newest: 2 };

/// Each completes "its snapshot is refused, because ...".
#[derive(Debug, thiserror::Error)]
pub enum Unrestorable {
    #[error(transparent)]
    Unreadable(#[from] Unreadable),
    #[error("it is invalid: {0}")]
    Invalid(&'static str),
    #[error("it holds more than the VM's budget for {0}")]
    OverBudget(&'static str),
    #[error("its driver has the device {0}, which the configuration does not give this VM")]
    Device(String),
    #[error("it has a bridge on {0}, which this VM's own_manager does not list")]
    Bridge(String),
    #[error("its driver was told that request_bytes is {0}; configure this VM likewise")]
    RequestBytes(u32),
    #[error(transparent)]
    Core(#[from] binder_core::SnapshotError),
    #[error("it cannot be read: {0}")]
    Io(#[from] io::Error),
}

pub fn require(holds: bool, otherwise: &'static str) -> Result<(), Unrestorable> {
    if holds { Ok(()) } else { Err(Unrestorable::Invalid(otherwise)) }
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

    /// Writes the whole snapshot to an empty file, and leaves its position at the start.
    pub fn write_to(&self, mut file: &File) -> io::Result<()> {
        FORMAT.write_start(file)?;
        framing::write_block(file, &self.0)?;
        file.rewind()
    }
}

/// Returns the version and the body of the snapshot in a file, if it has at most so many bytes.
pub fn read_body(mut file: &File, most: u64) -> Result<(u32, Vec<u8>), Unreadable> {
    let mut body = Vec::new();
    file.rewind()?;
    let version = FORMAT.read_start(file)?;
    framing::read_block(file, most, &mut body)?;
    if file.read(&mut [0])? == 0 { Ok((version, body)) } else { Err(Unreadable::Altered) }
}

/// What is left of a body.
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    /// The value must hold no list, since nothing would bound that.
    pub fn take<T: Deserialize<'a>>(&mut self) -> Result<T, Unrestorable> {
        let taken = postcard::take_from_bytes(self.0);
        let (value, rest) = taken.or(Err(Unrestorable::Invalid("a value cannot be read")))?;
        self.0 = rest;
        Ok(value)
    }

    pub fn list<T: Deserialize<'a>>(
        &mut self,
        most: usize,
        otherwise: Unrestorable,
    ) -> Result<Vec<T>, Unrestorable> {
        let length = Some(self.take::<usize>()?).filter(|&length| length <= most);
        (0..length.ok_or(otherwise)?).map(|_| self.take()).collect()
    }
}
