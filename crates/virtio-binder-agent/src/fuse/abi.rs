// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! As much of FUSE's protocol, version 7.31, as one directory of open files needs.
//!
//! The existing crates cannot both leave a request open and let a signal interrupt it. Without
//! that, a program that reads a terminal's stand-in could not even be killed.

use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const VERSION: [u32; 2] = [7, 31];
pub const ROOT: u64 = 1;

pub const LOOKUP: u32 = 1;
pub const FORGET: u32 = 2;
pub const GETATTR: u32 = 3;
pub const SETATTR: u32 = 4;
pub const UNLINK: u32 = 10;
pub const OPEN: u32 = 14;
pub const READ: u32 = 15;
pub const WRITE: u32 = 16;
pub const STATFS: u32 = 17;
pub const RELEASE: u32 = 18;
pub const FSYNC: u32 = 20;
pub const INIT: u32 = 26;
pub const GETLK: u32 = 31;
pub const SETLKW: u32 = 33;
pub const INTERRUPT: u32 = 36;
pub const IOCTL: u32 = 39;
pub const POLL: u32 = 40;
pub const BATCH_FORGET: u32 = 42;

pub const NOTIFY_POLL: i32 = 1;
pub const POSIX_LOCKS: u32 = 1 << 1;
pub const BIG_WRITES: u32 = 1 << 5;
pub const FLOCK_LOCKS: u32 = 1 << 10;
pub const MAX_PAGES: u32 = 1 << 22;
/// A read has this unless it is for the page cache.
pub const READ_LOCK_OWNER: u32 = 1 << 1;
pub const SET_SIZE: u32 = 1 << 3;
pub const SCHEDULE_NOTIFY: u32 = 1 << 0;
pub const OPEN_DIRECT_IO: u32 = 1 << 0;
pub const OPEN_NONSEEKABLE: u32 = 1 << 2;
pub const OPEN_STREAM: u32 = 1 << 4;
pub const OPEN_NO_FLUSH: u32 = 1 << 5;

macro_rules! structs {
    ($($name:ident { $($field:ident: $type:ty,)* })*) => {
        $(
            #[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
            #[repr(C)]
            pub struct $name { $(pub $field: $type,)* }
        )*
    };
}

structs! {
    RequestHeader { length: u32, opcode: u32, unique: u64, node: u64, user: [u32; 2], thread: u32, padding: u32, }
    ReplyHeader { length: u32, error: i32, unique: u64, }
    Init {
        version: [u32; 2], max_readahead: u32, flags: u32, background: [u16; 2], max_write: u32,
        time_unit: u32, max_pages: u16, padding: u16, unused: [u32; 8],
    }
    Attributes {
        inode: u64, size: u64, blocks: u64, seconds: [i64; 3], nanoseconds: [u32; 3], mode: u32,
        links: u32, uid: u32, gid: u32, device: u32, block_size: u32, flags: u32,
    }
    AttributesReply { valid_for: [u64; 2], attributes: Attributes, }
    Entry { node: u64, generation: u64, valid_for: [u64; 3], attributes: Attributes, }
    SetAttributes { valid: u32, padding: u32, handle: u64, size: u64, }
    Opened { handle: u64, flags: u32, padding: u32, }
    Transfer { handle: u64, offset: u64, size: u32, flags: u32, owner: u64, open_flags: u32, padding: u32, }
    Poll { handle: u64, waiter: u64, flags: u32, events: u32, }
    FileSystemStatus { counts: [u64; 5], block_size: u32, longest_name: u32, unused: [u32; 8], }
}
