// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Records, which fix the bytes in which a reload hands a structure over.
//!
//! No live structure derives serde's traits. Each gets them from its record, which lists the fields
//! that are saved, with their types and in their order. A format such as postcard's has nothing else
//! to go by, so a record is frozen once it is released, and only gains fields that have [`since`].
//!
//! The structure can change in any way, and does not compile until its record says how to convert.
//! Nothing is copied on the way, since guests wait while the records are written and read.
//!
//! ```
//! use binder_core::records::{of_version, since};
//!
//! #[derive(Debug, PartialEq)]
//! struct Timer { cache: u8, is_armed: bool, ticks: u32 }
//!
//! binder_core::records! {
//!     struct Timer {
//!         // Version 4 has added this.
//!         #[serde(deserialize_with = "since::<4, _, _>")]
//!         is_armed: bool,
//!         // The structure has no such field. With a getter, the record needs a closure.
//!         #[serde(getter = "seconds")]
//!         seconds: u32,
//!     } => |it| Timer { cache: 0, is_armed: it.is_armed, ticks: it.seconds * 10 };
//! }
//!
//! fn seconds(timer: &Timer) -> u32 {
//!     timer.ticks / 10
//! }
//!
//! let timer = Timer { cache: 9, is_armed: true, ticks: 70 };
//! assert_eq!(postcard::to_stdvec(&timer)?, [1, 7]);
//! assert_eq!(postcard::from_bytes(&[1, 7]), Ok(Timer { cache: 0, ..timer }));
//! let earlier = of_version(3, || postcard::from_bytes(&[7]));
//! assert_eq!(earlier, Ok(Timer { cache: 0, is_armed: false, ticks: 70 }));
//! # Ok::<(), postcard::Error>(())
//! ```

mod layout;

use std::cell::Cell;

use serde::{Deserialize, Deserializer};

/// Declares the [records](mod@crate::records) of structures and enums that are in scope.
///
/// Each is serde's `remote` definition, and takes its attributes. A field with `#[serde(skip)]` is
/// not saved, and gets its default.
#[macro_export]
macro_rules! records {
    ($($kind:ident $live:ty { $($fields:tt)* } $(=> $restore:expr;)?)*) => {$(
        const _: () = {
            use ::serde::{Deserialize, Deserializer, Serialize, Serializer};

            type Live = $live;

            #[derive(Serialize, Deserialize)]
            #[serde(remote = "Live")]
            $kind Record { $($fields)* }

            $(impl From<Record> for Live {
                fn from(record: Record) -> Self {
                    let restore: fn(Record) -> Self = $restore;
                    restore(record)
                }
            })?

            impl Serialize for Live {
                #[inline]
                fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                    Record::serialize(self, to)
                }
            }

            impl<'de> Deserialize<'de> for Live {
                #[inline]
                fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                    Record::deserialize(from)
                }
            }
        };
    )*};
}

thread_local! {
    /// An arena can be rebuilt with its ids only by serde, which passes no context down.
    static VERSION: Cell<u32> = const { Cell::new(u32::MAX) };
}

/// Runs `read` on records of this version. Anywhere else, they are taken to be of the newest.
pub fn of_version<T>(version: u32, read: impl FnOnce() -> T) -> T {
    let outer = VERSION.replace(version);
    let value = read();
    VERSION.set(outer);
    value
}

/// Reads a field that version `FIRST` has added. In an earlier version, it has its default.
pub fn since<'de, const FIRST: u32, D: Deserializer<'de>, T: Default + Deserialize<'de>>(
    from: D,
) -> Result<T, D::Error> {
    if VERSION.get() < FIRST { Ok(T::default()) } else { T::deserialize(from) }
}
