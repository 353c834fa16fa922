// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Notices when the last descriptor of a socket's stand-in is closed.
//!
//! The other end of the pair cannot tell that from a `shutdown`, which the original has to follow.
//! For a datagram socket it sees nothing at all.

use std::collections::BTreeMap;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::classify::path_of;

pub struct Closes {
    inotify: OwnedFd,
    /// The link of each watch.
    watched: BTreeMap<i32, u32>,
    closed: Vec<u32>,
}

impl Closes {
    pub fn new() -> io::Result<Self> {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
        Ok(Self { inotify, watched: BTreeMap::new(), closed: Vec::new() })
    }

    pub fn readiness(&self) -> BorrowedFd<'_> {
        self.inotify.as_fd()
    }

    /// The watch does not keep the socket open.
    pub fn watch(&mut self, socket: BorrowedFd<'_>, link: u32) -> io::Result<i32> {
        let flags = WatchFlags::CLOSE_WRITE | WatchFlags::CLOSE_NOWRITE | WatchFlags::ONESHOT;
        let watch = inotify::add_watch(&self.inotify, path_of(socket), flags)?;
        self.watched.insert(watch, link);
        Ok(watch)
    }

    pub fn forget(&mut self, watch: i32) {
        if self.watched.remove(&watch).is_some() {
            // This fails if the socket has just been closed.
            let _ = inotify::remove_watch(&self.inotify, watch);
        }
    }

    pub fn read_events(&mut self) {
        let mut buffer = [MaybeUninit::uninit(); 512];
        let mut events = inotify::Reader::new(&self.inotify, &mut buffer);
        while let Ok(event) = events.next() {
            self.closed.extend(self.watched.remove(&event.wd()));
        }
    }

    /// The kernel reports a close here before the other end of the pair can see it.
    pub fn has_closed(&mut self, watch: i32) -> bool {
        if self.watched.contains_key(&watch) {
            self.read_events();
        }
        !self.watched.contains_key(&watch)
    }

    /// A link whose stand-in has been closed, and that has not been returned before.
    pub fn next_closed(&mut self) -> Option<u32> {
        self.closed.pop()
    }
}
