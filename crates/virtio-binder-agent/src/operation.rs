// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One operation of a holder's on an original. It can block, so a worker runs it.

use std::os::fd::{AsFd, OwnedFd};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{self, AtFlags, StatxFlags};
use rustix::io::{self as raw, Errno};
use virtio_binder_protocol::agent::{self, FileRequest, FileStatus, MAX_TRANSFER};
use zerocopy::IntoBytes;

use crate::Driver;
use crate::syscalls::{NO_OFFSET, RWF_APPEND, write_at};

/// Enough for `O_DIRECT` on any disk.
const ALIGNMENT: usize = 4096;

pub struct Operation {
    pub link: u32,
    /// What that link's holder may do.
    pub access: u32,
    pub request: FileRequest,
    pub bytes: Vec<u8>,
}

/// A reply's value, and the bytes that follow it.
pub type Outcome = raw::Result<(usize, Vec<u8>)>;

fn aligned(room: &mut Vec<u8>, size: usize) -> &mut [u8] {
    *room = vec![0; size + ALIGNMENT];
    let start = room.as_ptr().align_offset(ALIGNMENT);
    &mut room[start..][..size]
}

impl Operation {
    pub fn run(&self, file: &OwnedFd, kind: u32, driver: &dyn Driver) -> Outcome {
        let FileRequest { op, offset, size, flags, .. } = self.request;
        let is_terminal = kind == agent::KIND_TERMINAL;
        let (needed, awaited) = match op {
            agent::FILE_READ => (agent::FLAG_READ, PollFlags::IN),
            agent::FILE_WRITE | agent::FILE_TRUNCATE => (agent::FLAG_WRITE, PollFlags::OUT),
            _ => (0, PollFlags::empty()),
        };
        if self.access & needed != needed {
            return Err(Errno::BADF);
        }
        // The holder does a terminal's waiting, so that a signal can end it and take no input.
        if is_terminal && needed != 0 && readiness(file, awaited)?.is_empty() {
            return Err(Errno::AGAIN);
        }
        let (moves, room) = (is_terminal || flags & agent::REQUEST_MOVES != 0, &mut Vec::new());
        match op {
            agent::FILE_READ => {
                let bytes = aligned(room, MAX_TRANSFER.min(size) as usize);
                let positioned = (!moves).then(|| raw::pread(file, &mut *bytes, offset));
                let length = match positioned {
                    // Some files under /proc and /sys have no position.
                    None | Some(Err(Errno::SPIPE)) => raw::read(file, &mut *bytes)?,
                    Some(result) => result?,
                };
                Ok((length, bytes[..length].into()))
            }
            agent::FILE_WRITE => {
                let bytes = aligned(room, self.bytes.len());
                bytes.copy_from_slice(&self.bytes);
                let how = if flags & agent::REQUEST_APPENDS != 0 { RWF_APPEND } else { 0 };
                let write = |at: u64| write_at(file.as_fd(), bytes, at, how);
                let length = match (!moves).then(|| write(offset.min(i64::MAX.cast_unsigned()))) {
                    None | Some(Err(Errno::SPIPE)) => write(NO_OFFSET)?,
                    Some(result) => result?,
                };
                Ok((length, Vec::new()))
            }
            agent::FILE_STATUS => status(file, driver),
            agent::FILE_TRUNCATE => fs::ftruncate(file, offset).and_then(|()| status(file, driver)),
            agent::FILE_SYNC => fs::fsync(file).map(|()| Default::default()),
            agent::FILE_POLL => {
                // The bits are signed on Android.
                let bits = readiness(file, PollFlags::IN | PollFlags::OUT)?.bits();
                Ok((u16::from_ne_bytes(bits.to_ne_bytes()).into(), Vec::new()))
            }
            _ => Err(Errno::INVAL),
        }
    }
}

fn readiness(file: &OwnedFd, wanted: PollFlags) -> raw::Result<PollFlags> {
    let mut watched = [PollFd::new(file, wanted)];
    poll(&mut watched, Some(&Timespec::default())).map(|_| watched[0].revents())
}

fn status(file: &OwnedFd, driver: &dyn Driver) -> Outcome {
    let found = match fs::statx(file, c"", AtFlags::EMPTY_PATH, StatxFlags::BASIC_STATS) {
        Err(Errno::ACCESS) => crate::classify::status_of_any(file.as_fd(), driver)?,
        other => other?,
    };
    let times = [found.stx_atime, found.stx_mtime, found.stx_ctime];
    let status = FileStatus {
        size: found.stx_size,
        blocks: found.stx_blocks,
        seconds: times.map(|time| time.tv_sec),
        nanoseconds: times.map(|time| time.tv_nsec),
        mode: u32::from(found.stx_mode) & 0o777,
    };
    Ok((0, status.as_bytes().into()))
}
