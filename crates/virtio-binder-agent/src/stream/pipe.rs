// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Reads, writes and resizes a pipe without blocking.
//!
//! An original's open file is shared with programs, so `O_NONBLOCK` cannot be set on it.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{Mode, OFlags, open};
use rustix::io::{Errno, Result, ioctl_fionread};
use rustix::pipe::{
    IoSliceRaw, PIPE_BUF, PipeFlags, SpliceFlags, fcntl_getpipe_size, fcntl_setpipe_size,
    pipe_with, splice, tee, vmsplice,
};

use super::queue::Queue;
use crate::classify::path_of;
use crate::syscalls::{NO_OFFSET, RWF_NOWAIT, write_at};

/// The most bytes in one piece. It is a multiple of every common page size.
pub const CHUNK: usize = 112 << 10;
const USUAL_SIZE: usize = 64 << 10;
const BULK_SIZE: usize = 128 << 10;
/// No pipe is stretched beyond this.
const LARGEST_SIZE: usize = 4 << 20;

/// How a pipe that programs have too is written. Each way is for where those before it fail.
#[derive(Default)]
enum Way {
    /// With `RWF_NOWAIT`, which Linux has from 6.4, and only for a pipe with no name.
    #[default]
    Flagged,
    /// Through another open file, which has `O_NONBLOCK`. The pipe's owner or SELinux may forbid it.
    Reopened(OwnedFd),
    Spliced,
}

/// What the agent knows of a pipe.
#[derive(Default)]
pub struct Pipe {
    way: Way,
    /// The agent made it, and has its end to itself.
    is_own: bool,
    /// This many bytes at its front fill whole pages.
    in_whole_pages: usize,
    /// Its size before it was stretched.
    pub proper_size: Option<usize>,
    is_enlarged: bool,
}

/// The read end and the write end of a new pipe, which both have `O_NONBLOCK`.
pub fn new(size: usize) -> Result<(OwnedFd, OwnedFd)> {
    let (reader, writer) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
    if fcntl_getpipe_size(&reader)? != size {
        fcntl_setpipe_size(&reader, size)?;
    }
    Ok((reader, writer))
}

/// Another write end for the pipe that `file` is either end of.
pub fn open_write_end(file: BorrowedFd<'_>) -> Result<OwnedFd> {
    let opened =
        open(path_of(file), OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty());
    // A FIFO with no reader cannot be opened for writing.
    opened.map_err(|error| if error == Errno::NXIO { Errno::PIPE } else { error })
}

fn read(file: BorrowedFd<'_>, into: &mut [u8]) -> Result<usize> {
    // SAFETY: on a read end this only copies to the buffer, which is mutable.
    unsafe { vmsplice(file, &[IoSliceRaw::from_slice_mut(into)], SpliceFlags::NONBLOCK) }
}

/// Writes through a pipe of the agent's. An atomic write fits one buffer of that, and so stays
/// whole. But unlike `write`, this adds nothing to a buffer that the pipe has already.
fn splice_in(file: BorrowedFd<'_>, bytes: &[u8]) -> Result<usize> {
    let (reader, writer) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
    let length = rustix::io::write(&writer, bytes)?;
    splice(&reader, None, file, None, length, SpliceFlags::NONBLOCK)
}

impl Pipe {
    pub fn own() -> Self {
        Self { is_own: true, ..Self::default() }
    }

    /// What is read from the agent's own end goes to a pipe that may have other writers. So a piece
    /// is either one atomic write, or whole pages, which the kernel splits only between them. No
    /// atomic write of a program's spans two of a pipe's buffers, and so none is torn.
    pub fn read(
        &mut self,
        file: BorrowedFd<'_>,
        into: &mut [u8],
        sieve: &mut Option<(OwnedFd, OwnedFd)>,
    ) -> Result<usize> {
        if !self.is_own {
            return read(file, into);
        }
        if self.in_whole_pages == 0 {
            match usize::try_from(ioctl_fionread(file)?).unwrap_or(0) {
                0 => return Err(Errno::AGAIN),
                unread @ ..=PIPE_BUF => return self.read_up_to(unread, file, into),
                unread if unread == fcntl_getpipe_size(file)? => self.in_whole_pages = unread,
                _ => {
                    // It is put back only when it is empty again.
                    let (reader, writer) = sieve.take().map_or_else(|| new(1), Ok)?;
                    splice(file, None, &writer, None, into.len(), SpliceFlags::NONBLOCK)?;
                    let length = read(reader.as_fd(), into)?;
                    *sieve = Some((reader, writer));
                    return Ok(length);
                }
            }
        }
        self.read_up_to(self.in_whole_pages, file, into)
    }

    fn read_up_to(&mut self, most: usize, file: BorrowedFd<'_>, into: &mut [u8]) -> Result<usize> {
        let most = most.min(into.len());
        let length = read(file, &mut into[..most])?;
        self.in_whole_pages = self.in_whole_pages.saturating_sub(length);
        Ok(length)
    }

    /// Copies up to `most` bytes, and leaves them in the pipe. Returns `None` at its end.
    pub fn peek(
        &self,
        file: BorrowedFd<'_>,
        most: usize,
        sieve: &mut Option<(OwnedFd, OwnedFd)>,
    ) -> Result<Option<Queue>> {
        let (reader, writer) = new(fcntl_getpipe_size(file)?.min(LARGEST_SIZE))?;
        let mut left = match tee(file, writer, most, SpliceFlags::NONBLOCK) {
            Ok(0) => return Ok(None),
            Err(Errno::AGAIN) => 0,
            other => other?,
        };
        let (mut copy, mut found) =
            (Self { is_own: self.is_own, ..Self::default() }, Queue::new(false));
        let mut buffer = vec![0; left.min(CHUNK)];
        while left > 0 {
            let length = copy.read(reader.as_fd(), &mut buffer, sieve)?;
            left = left.checked_sub(length).filter(|_| length > 0).ok_or(Errno::IO)?;
            found.push(buffer[..length].into());
        }
        Ok(Some(found))
    }

    pub fn write(&mut self, file: BorrowedFd<'_>, bytes: &[u8]) -> Result<usize> {
        let written = match &self.way {
            _ if self.is_own => return rustix::io::write(file, bytes),
            Way::Flagged => write_at(file, bytes, NO_OFFSET, RWF_NOWAIT),
            Way::Reopened(reopened) => return rustix::io::write(reopened, bytes),
            Way::Spliced => return splice_in(file, bytes),
        };
        if written != Err(Errno::OPNOTSUPP) {
            return written;
        }
        self.way = match open_write_end(file) {
            Err(Errno::ACCESS) => Way::Spliced,
            other => Way::Reopened(other?),
        };
        self.write(file, bytes)
    }

    /// Makes a full pipe larger for the time being. Returns false if that is not possible.
    pub fn stretch(&mut self, file: BorrowedFd<'_>) -> bool {
        let Ok(size @ ..LARGEST_SIZE) = fcntl_getpipe_size(file) else { return false };
        self.proper_size.get_or_insert(size);
        fcntl_setpipe_size(file, size * 2).is_ok()
    }

    /// Gives a stretched pipe its size back, once its bytes fit.
    pub fn relax(&mut self, file: BorrowedFd<'_>) {
        self.proper_size.take_if(|&mut size| fcntl_setpipe_size(file, size) != Err(Errno::BUSY));
    }

    /// Spares the program and the agent many of their turns, unless the program has chosen a size.
    pub fn enlarge(&mut self, file: BorrowedFd<'_>) {
        if self.proper_size.is_none()
            && !std::mem::replace(&mut self.is_enlarged, true)
            && fcntl_getpipe_size(file) == Ok(USUAL_SIZE)
        {
            // This fails if the pipe's user has too many pages in pipes.
            let _ = fcntl_setpipe_size(file, BULK_SIZE);
        }
    }
}
