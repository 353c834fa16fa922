// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What `epoll` does not report of a file, but inotify does.
//!
//! The other end of a pair of sockets cannot tell a close from a `shutdown`, which the original has
//! to follow. A pipe's writer does not hear of each read, and nobody polls a file for its changes.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use crate::classify::path_of;

pub struct Notices {
    inotify: OwnedFd,
    /// Links can share a watch, since that belongs to an inode.
    links: BTreeSet<(i32, u32)>,
    watches: BTreeMap<u32, i32>,
    /// The links for which something has happened since they began to watch.
    noticed: BTreeSet<u32>,
    /// Those that have not been returned by [`Self::take_news`] since.
    news: BTreeSet<u32>,
}

impl Notices {
    pub fn new() -> io::Result<Self> {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
        let (links, watches, noticed, news) = Default::default();
        Ok(Self { inotify, links, watches, noticed, news })
    }

    pub fn readiness(&self) -> BorrowedFd<'_> {
        self.inotify.as_fd()
    }

    /// A link has one watch at most, and that does not keep the file open.
    pub fn watch(&mut self, file: BorrowedFd<'_>, link: u32, what: WatchFlags) -> io::Result<()> {
        self.forget(link);
        let watch = inotify::add_watch(&self.inotify, path_of(file), what)?;
        self.links.insert((watch, link));
        self.watches.insert(link, watch);
        Ok(())
    }

    pub fn forget(&mut self, link: u32) {
        let Some(watch) = self.watches.remove(&link) else { return };
        self.links.remove(&(watch, link));
        self.noticed.remove(&link);
        if self.links.range((watch, 0)..=(watch, u32::MAX)).next().is_none() {
            // This fails if the inode has gone.
            let _ = inotify::remove_watch(&self.inotify, watch);
        }
    }

    pub fn read_events(&mut self) {
        let mut buffer = [MaybeUninit::uninit(); 512];
        let mut events = inotify::Reader::new(&self.inotify, &mut buffer);
        while let Ok(event) = events.next() {
            if !event.events().contains(ReadFlags::IGNORED) {
                let links = self.links.range((event.wd(), 0)..=(event.wd(), u32::MAX));
                self.noticed.extend(links.clone().map(|(_, link)| link));
                self.news.extend(links.map(|(_, link)| link));
            }
        }
    }

    /// The kernel reports a close here before the other end of the pair can see it.
    pub fn has_noticed(&mut self, link: u32) -> bool {
        if self.watches.contains_key(&link) && !self.noticed.contains(&link) {
            self.read_events();
        }
        self.noticed.contains(&link)
    }

    pub fn take_news(&mut self) -> Option<u32> {
        self.news.pop_first()
    }
}
