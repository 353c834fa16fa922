// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The calls with which Android 10 to 17 look up and register services. This crate builds them and
//! reads their replies, which it does not trust, and leaves the sending to its user.
//!
//! | API level | header | `checkService` | `addService` | after an object |
//! | --- | --- | --- | --- | --- |
//! | 29 | two words | 2 | 3 | nothing |
//! | 30, 33, 34, and 35 up to r5 | three words | 2 | 3 | its stability |
//! | 31, 32 | three words | 2 | 3 | its stability in the top byte, and version 1 |
//! | 35 from r6 | three words | 3, which returns a union | 4 | its stability |
//! | 36, 37 | three words | 3 | 5 | its stability |

#![forbid(unsafe_code)]

pub mod hidl;
mod message;
mod parcel;

use std::ops::RangeInclusive;

use binder_abi::{Errno, FlatObject};

pub use message::{Call, Message};
pub use parcel::{Parcel, Reader};

/// The API levels that are known.
pub const API_LEVELS: RangeInclusive<u32> = 29..=37;

const INTERFACE: &str = "android.os.IServiceManager";
/// `STRICT_MODE_PENALTY_GATHER`, which libbinder always sets.
const STRICT_MODE: i32 = i32::MIN;
const NO_WORK_SOURCE: i32 = -1;
const DUMP_PRIORITY_DEFAULT: i32 = 1 << 3;

/// What is wrong with a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// It is not what the call returns.
    #[error("the parcel is malformed")]
    Malformed,
    /// It is a bare status code.
    #[error("the answer is status {0}")]
    Status(i32),
    /// It is an exception, such as -1 for a lack of permission.
    #[error("the answer is exception {0}")]
    Exception(i32),
}

impl Error {
    /// `UNKNOWN_TRANSACTION`: the object has no method with that code.
    pub const UNKNOWN_METHOD: Self = Self::Status(-(Errno::EBADMSG.0 as i32));
    /// `BAD_TYPE`: the call is for another interface or partition.
    pub const WRONG_HEADER: Self = Self::Status(i32::MIN + 1);
}

/// Which partitions may use an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Stability(u8);

impl Stability {
    const VENDOR: Self = Self(0b00_0011);
    const SYSTEM: Self = Self(0b00_1100);
    /// Any partition may. Only a name that the VINTF manifest declares can be given to such an object.
    pub const VINTF: Self = Self(0b11_1111);
}

/// An object, as a service manager keeps it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Service {
    /// The object.
    pub object: FlatObject,
    /// What its owner declared, if anything.
    pub stability: Option<Stability>,
}

impl From<FlatObject> for Service {
    fn from(object: FlatObject) -> Self {
        Self { object, stability: None }
    }
}

/// How one release of Android speaks on one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialect {
    level: u32,
    vendor: bool,
    /// Android 15 renumbered its methods in r6, within one API level.
    renumbered: bool,
}

impl Dialect {
    /// The dialect of an API level in [`API_LEVELS`], on the device with this name.
    pub fn new(level: u32, device: &str) -> Option<Self> {
        API_LEVELS.contains(&level).then_some(Self {
            level,
            vendor: device == "vndbinder",
            renumbered: false,
        })
    }

    /// The start of any call to an interface.
    pub fn header(&self, interface: &str) -> Parcel {
        let parcel = Parcel::default().with_i32(STRICT_MODE).with_i32(NO_WORK_SOURCE);
        let partition = i32::from_be_bytes(if self.vendor { *b"VNDR" } else { *b"SYST" });
        if self.level >= 30 { parcel.with_i32(partition) } else { parcel }.with_str(interface)
    }

    /// Reads the start of a call, and returns the interface that it names.
    pub fn read_header(&self, reader: &mut Reader<'_>) -> Result<String, Error> {
        (0..if self.level >= 30 { 3 } else { 2 }).try_for_each(|_| reader.i32().map(drop))?;
        reader.string()
    }

    /// Appends an object and its stability.
    pub fn with_service(&self, parcel: Parcel, service: Service) -> Parcel {
        let own = if self.vendor { Stability::VENDOR } else { Stability::SYSTEM };
        let (parcel, stability) =
            (parcel.with_object(service.object), i32::from(service.stability.unwrap_or(own).0));
        match self.level {
            29 => parcel,
            31 | 32 => parcel.with_i32((stability << 24) | 1),
            _ => parcel.with_i32(stability),
        }
    }

    /// Reads an object, or null, and its stability.
    pub fn read_service(&self, reader: &mut Reader<'_>) -> Result<Option<Service>, Error> {
        let object = reader.object()?;
        let word = if self.level >= 30 { reader.i32()? } else { 0 };
        let level = if matches!(self.level, 31 | 32) { word >> 24 } else { word };
        let known = [Stability::VENDOR, Stability::SYSTEM, Stability::VINTF];
        let stability = known.into_iter().find(|known| i32::from(known.0) == level);
        Ok(object.map(|object| Service { object, stability }))
    }

    /// The dialect of one manager. Where the API level and the device leave that open, `ask` is
    /// given harmless calls to make, and returns the status of each that fails.
    pub fn negotiate<E>(
        mut self,
        mut ask: impl FnMut(u32, Parcel) -> Result<Option<Error>, E>,
    ) -> Result<Self, E> {
        // The partition is fixed when a manager is built, and rsbinder's is always the system.
        if self.vendor && self.level >= 30 {
            let (code, parcel) = self.check("manager");
            self.vendor = ask(code, parcel)? != Some(Error::WRONG_HEADER);
        }
        // The last method since the renumbering, which only reports. Before, there was none.
        self.renumbered =
            self.level == 35 && ask(15, self.header(INTERFACE))? != Some(Error::UNKNOWN_METHOD);
        Ok(self)
    }

    /// `checkService`, which neither waits for the service nor starts it.
    pub fn check(&self, name: &str) -> (u32, Parcel) {
        (
            if self.level >= 36 || self.renumbered { 3 } else { 2 },
            self.header(INTERFACE).with_str(name),
        )
    }

    /// `getService`, which also has a lazy service started. Its reply differs between releases, so
    /// follow it with [`Self::check`].
    pub fn get(&self, name: &str) -> (u32, Parcel) {
        (1, self.header(INTERFACE).with_str(name))
    }

    /// What the manager has under that name.
    pub fn read_check(&self, reply: &Parcel) -> Result<Option<Service>, Error> {
        let mut reader = reply.reader();
        if self.level >= 30 {
            read_exception(&mut reader)?;
        }
        // The union's layout changed again in r20, and Android 10 writes one word for null.
        if self.level == 29 || self.renumbered {
            let is_accessor = self.renumbered && (reader.i32()?, reader.i32()?) != (1, 0);
            let Some(&offset) = reply.offsets.first().filter(|_| !is_accessor) else {
                return Ok(None);
            };
            reader.position = usize::try_from(offset).or(Err(Error::Malformed))?;
        }
        self.read_service(&mut reader)
    }

    /// The code of `addService`.
    pub fn add_code(&self) -> u32 {
        if self.level >= 36 { 5 } else { 3 + u32::from(self.renumbered) }
    }

    /// `addService`, which replaces whatever has that name. [`read_exception`] reads its reply.
    pub fn add(&self, name: &str, service: Service) -> (u32, Parcel) {
        let parcel = self.with_service(self.header(INTERFACE).with_str(name), service);
        let allow_isolated = 0;
        (self.add_code(), parcel.with_i32(allow_isolated).with_i32(DUMP_PRIORITY_DEFAULT))
    }

    /// `registerForNotifications`, which has `listener` called whenever the name is registered.
    /// Android 10 lacks it. [`read_exception`] reads its reply.
    pub fn subscribe(&self, name: &str, listener: Service) -> Option<(u32, Parcel)> {
        let parcel = self.with_service(self.header(INTERFACE).with_str(name), listener);
        (self.level >= 30).then_some((self.add_code() + 2, parcel))
    }
}

/// Reads the word with which an AIDL reply begins, and fails unless that means success.
pub fn read_exception(reader: &mut Reader<'_>) -> Result<(), Error> {
    match reader.i32()? {
        0 => Ok(()),
        exception => Err(Error::Exception(exception)),
    }
}

/// The text that comes with the exception in an AIDL reply, if there is any.
pub fn exception_text(reply: &Parcel) -> Option<String> {
    let mut reader = reply.reader();
    read_exception(&mut reader).err()?;
    reader.string().ok().filter(|text| !text.is_empty())
}
