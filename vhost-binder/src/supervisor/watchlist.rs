// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the supervisor waits for.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::Instant;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

use crate::supervision::frames::FrameStream;

pub struct Interest<'a>(BorrowedFd<'a>, PollFlags);

impl<'a> Interest<'a> {
    /// There is none unless something is wanted, since even then a poll would report a hang-up.
    pub fn new(file: &'a impl AsFd, wants_input: bool, wants_room: bool) -> Option<Self> {
        let mut events = PollFlags::empty();
        events.set(PollFlags::IN, wants_input);
        events.set(PollFlags::OUT, wants_room);
        (!events.is_empty()).then(|| Self(file.as_fd(), events))
    }

    /// Also in room for whatever has not been sent.
    pub fn of(stream: &'a FrameStream, wants_input: bool) -> Option<Self> {
        Self::new(&stream.socket, wants_input, !stream.is_flushed())
    }

    pub fn has(&self, fd: Option<RawFd>) -> bool {
        fd == Some(self.0.as_raw_fd())
    }
}

/// Returns the descriptors that are ready, which are none at the deadline or after a signal.
pub fn wait<'a>(
    interests: impl Iterator<Item = Interest<'a>>,
    deadline: Option<Instant>,
) -> io::Result<Vec<RawFd>> {
    let mut files: Vec<_> = interests.map(|it| PollFd::from_borrowed_fd(it.0, it.1)).collect();
    let left = deadline.and_then(|deadline| (deadline - Instant::now()).try_into().ok());
    match poll(&mut files, left.as_ref()) {
        Ok(_) | Err(Errno::INTR) => files.retain(|file| !file.revents().is_empty()),
        Err(error) => return Err(error.into()),
    }
    Ok(files.iter().map(|file| file.as_fd().as_raw_fd()).collect())
}
