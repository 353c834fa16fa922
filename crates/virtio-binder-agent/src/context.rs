// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What every part of the agent uses: messages to the daemon, workers, and ways to be woken.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use virtio_binder_protocol::MAX_AGENT_SEND;
use virtio_binder_protocol::agent::{Header, MAX_BODY};
use zerocopy::IntoBytes;

use crate::Driver;
use crate::classify::Classified;
use crate::notices::Notices;
use crate::operation::Outcome;
use crate::shared::{Address, Moved};
use crate::workers::{Mailbox, Poster, Workers};

const HEADER: usize = size_of::<Header>();
/// Messages are sent once there are this many bytes, which keeps most of the buffer out of memory.
const BATCH: usize = 256 << 10;
/// How long a fence waits for a file to close.
const PATIENCE: Duration = Duration::from_secs(1);

/// Inotify's events come under this number, which no link has.
pub const NOTICES: u32 = 0;

/// What other threads tell the event loop.
pub enum News {
    /// For an epoch and a request in it.
    Classified((u32, u32), Classified),
    /// An operation on this original has ended.
    Operated(u32, Outcome),
    /// The stand-in for a FUSE node has been opened.
    Opened(u64, io::Result<OwnedFd>),
    /// A request of FUSE's.
    Fuse(Vec<u8>),
    /// There is more memory to send, now that everything else has had a turn.
    Upload,
    /// A file's pages have moved into a region.
    Moved(Address, Moved),
    /// The regions that were being cleared in this window have been.
    Cleared(u32),
    /// The chore with this number is done.
    Done(u64),
}

/// How closely a link has to be looked after, beyond its events.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Care {
    None,
    /// The driver watches for something that wakes nobody, and has to be asked from time to time.
    Watched,
    /// Its pipe is stretched, and so wakes nobody when it gets room. That is no matter for a fence.
    Stretched,
    /// Only the agent can tell whether a program has done something, so each fence has to ask it.
    Unsettled,
}

impl Care {
    pub fn of(is_watched: bool, is_unsettled: bool) -> Self {
        match (is_watched, is_unsettled) {
            (_, true) => Self::Unsettled,
            (true, false) => Self::Watched,
            (false, false) => Self::None,
        }
    }
}

/// Collects messages, so that one event's go to the daemon together.
pub struct Outbox {
    driver: Arc<dyn Driver>,
    buffer: Box<[u8]>,
    length: usize,
    /// The first. All messages after it are dropped.
    pub error: Option<io::Error>,
}

impl Outbox {
    /// Room for the next message's body, of at most [`MAX_BODY`] bytes.
    pub fn room(&mut self, size: usize) -> &mut [u8] {
        if self.length > BATCH {
            self.flush();
        }
        &mut self.buffer[self.length + HEADER..][..size.min(MAX_BODY as usize)]
    }

    /// Completes a message whose body is at the start of [`Self::room`].
    pub fn commit(&mut self, header: Header) {
        self.buffer[self.length..][..HEADER].copy_from_slice(header.as_bytes());
        self.length += HEADER + header.length as usize;
    }

    pub fn flush(&mut self) {
        let messages = &self.buffer[..std::mem::take(&mut self.length)];
        if self.error.is_none() {
            self.error = self.driver.write(messages).err();
        }
    }

    /// Flushes, and takes the error that any message has met.
    pub fn finish(&mut self) -> io::Result<()> {
        self.flush();
        self.error.take().map_or(Ok(()), Err)
    }
}

pub struct Context {
    pub driver: Arc<dyn Driver>,
    pub outbox: Outbox,
    pub poster: Poster<News>,
    pub news: Mailbox<News>,
    /// An epoll instance for all that programs do to streams.
    pub events: OwnedFd,
    pub notices: Notices,
    /// The links with each kind of [`Care`].
    pub watched: BTreeSet<u32>,
    pub stretched: BTreeSet<u32>,
    pub unsettled: BTreeSet<u32>,
    /// The chores that are under way, by their numbers: until when fences wait, and for which link.
    pub chores: BTreeMap<u64, (Instant, u32)>,
    pub last_chore: u64,
    /// An empty pipe with room for one buffer, once one has been needed.
    pub sieve: Option<(OwnedFd, OwnedFd)>,
    workers: Workers,
}

impl Context {
    pub fn new(driver: Arc<dyn Driver>) -> io::Result<Self> {
        let (events, notices) = (epoll::create(CreateFlags::CLOEXEC)?, Notices::new()?);
        let data = EventData::new_u64(NOTICES.into());
        epoll::add(&events, notices.readiness(), data, EventFlags::IN)?;
        let buffer = vec![0; MAX_AGENT_SEND as usize].into();
        let outbox = Outbox { driver: Arc::clone(&driver), buffer, length: 0, error: None };
        let (poster, news) = Mailbox::new()?;
        let (watched, stretched, unsettled, chores, last_chore, sieve, workers) =
            Default::default();
        Ok(Self {
            driver,
            outbox,
            poster,
            news,
            events,
            notices,
            watched,
            stretched,
            unsettled,
            chores,
            last_chore,
            sieve,
            workers,
        })
    }

    pub fn send(&mut self, kind: u32, id: u32, body: &[u8]) {
        self.send_to_holders(kind, id, 0, body);
    }

    /// Sends on all the links that lead to a file, except one.
    pub fn send_to_holders(&mut self, kind: u32, id: u32, except: u32, body: &[u8]) {
        let room = self.outbox.room(body.len());
        let length = room.len();
        room.copy_from_slice(&body[..length]);
        self.outbox.commit(Header { except, ..Header::new(kind, id, length) });
    }

    /// Runs `job` on a worker, and tells the event loop its result.
    pub fn offload(&self, job: impl FnOnce() -> News + Send + 'static) {
        let (poster, driver) = (self.poster.clone(), Arc::clone(&self.driver));
        self.workers.run(move || {
            // No file may change while the system goes to sleep.
            driver.stay_awake(false);
            poster.post(job());
        });
    }

    /// Runs a *chore*: a job that can block, and whose effect programs have to see after a fence.
    /// If it takes too long, its link is cut off.
    pub fn chore(&mut self, link: u32, patience: Duration, job: impl FnOnce() + Send + 'static) {
        self.last_chore += 1;
        let number = self.last_chore;
        self.chores.insert(number, (Instant::now() + patience, link));
        self.offload(move || {
            job();
            News::Done(number)
        });
    }

    /// Closing a file can block too.
    pub fn dispose(&mut self, files: impl Send + 'static) {
        self.chore(NOTICES, PATIENCE, move || drop(files));
    }

    pub fn set_care(&mut self, link: u32, care: Care) {
        for (set, level) in [
            (&mut self.watched, Care::Watched),
            (&mut self.stretched, Care::Stretched),
            (&mut self.unsettled, Care::Unsettled),
        ] {
            if care == level {
                set.insert(link)
            } else {
                set.remove(&link)
            };
        }
    }

    /// Reports each change of a file's readiness under a link's number.
    pub fn listen(&self, file: BorrowedFd<'_>, link: u32, set: EventFlags) -> io::Result<()> {
        let data = EventData::new_u64(link.into());
        Ok(epoll::add(&self.events, file, data, set | EventFlags::ET)?)
    }

    /// This must come before the close, since a program may keep the file open.
    pub fn stop_listening(&self, file: BorrowedFd<'_>) {
        // It fails only if the file was not listened to.
        let _ = epoll::delete(&self.events, file);
    }
}
