// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The user-space interface of Linux 6.12's binder driver, as typed values.
//!
//! This is protocol version 8, whose pointers and sizes have 64 bits in 32-bit programs too.

#![forbid(unsafe_code)]

#[cfg(target_endian = "big")]
compile_error!("binder structures are laid out for little-endian machines");

pub mod bridge;
mod errno;
mod object;
mod stream;
mod types;

pub use errno::Errno;
pub use object::{BufferObject, FdArrayObject, FdObject, FlatObject, Object};
pub use stream::{Command, DecodeError, Ioctl, Return};
pub use types::*;

/// What `BINDER_VERSION` reports.
pub const PROTOCOL_VERSION: i32 = 8;

/// The most of a mapping that holds buffers. A larger mapping is allowed, and the rest is unused.
pub const MAX_MAPPING: u32 = 4 << 20;
