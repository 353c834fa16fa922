// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One descriptor of the agent's for a pipe or a socket, and what hides the difference.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::epoll::EventFlags;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, Result, ioctl_fionread};
use rustix::net::{self, RecvFlags};
use virtio_binder_protocol::agent;
use virtio_binder_protocol::{AgentWatch, FACT_MOVED, UNKNOWN_PACKETS};

use super::pipe::{self, Pipe};
use super::queue::Queue;
use super::socket;
use crate::context::Context;

const MOST_PEEKS: u32 = 8;

pub struct Endpoint {
    file: OwnedFd,
    pub kind: u32,
    pipe: Pipe,
    /// A socket has had `ECONNRESET`, and the agent has taken that from it.
    pub was_reset: bool,
    /// What epoll and the driver watch it for.
    events: Option<EventFlags>,
    watch: AgentWatch,
    /// The driver's position for it, while the other end knows all that has been read from it.
    pub rests_at: Option<u64>,
}

impl AsFd for Endpoint {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

pub fn has_packets(kind: u32) -> bool {
    matches!(kind, agent::KIND_SEQPACKET | agent::KIND_DATAGRAM)
}

impl Endpoint {
    /// For a file that programs may have too.
    pub fn new(file: OwnedFd, kind: u32) -> Self {
        let (pipe, events, watch, rests_at) = Default::default();
        Self { file, kind, pipe, was_reset: false, events, watch, rests_at }
    }

    /// For the agent's end of a stand-in.
    pub fn own(file: OwnedFd, kind: u32) -> Self {
        Self { pipe: Pipe::own(), ..Self::new(file, kind) }
    }

    pub fn is_pipe(&self) -> bool {
        self.kind == agent::KIND_PIPE
    }

    pub fn state(&self) -> PollFlags {
        let mut watched = [PollFd::new(&self.file, PollFlags::OUT | PollFlags::RDHUP)];
        poll(&mut watched, Some(&Timespec::default()))
            .map_or(PollFlags::empty(), |_| watched[0].revents())
    }

    /// The room that [`Self::read`] needs.
    pub fn piece_size(&self) -> usize {
        match self.kind {
            agent::KIND_PIPE => pipe::CHUNK,
            agent::KIND_STREAM => 32 << 10,
            _ => socket::LARGEST_PACKET,
        }
    }

    /// Returns `None` if there is nothing, whether or not that is the end.
    pub fn read(
        &mut self,
        into: &mut [u8],
        sieve: &mut Option<(OwnedFd, OwnedFd)>,
    ) -> Result<Option<usize>> {
        let (file, how) = (self.file.as_fd(), (RecvFlags::empty(), &mut self.was_reset));
        let length = match self.kind {
            agent::KIND_PIPE => self.pipe.read(file, into, sieve),
            kind => socket::receive(file, kind, into, how),
        };
        match length {
            Ok(0) if self.is_pipe() => Ok(None),
            Err(Errno::AGAIN) => Ok(None),
            other => other.map(Some),
        }
    }

    /// Reads so many units, or as many as there are.
    pub fn take(&mut self, units: u64, context: &mut Context) -> Result<Queue> {
        let mut taken = Queue::new(has_packets(self.kind));
        let mut buffer = vec![0; self.piece_size()];
        while let Ok(left @ 1..) = usize::try_from(units - taken.units()) {
            let size = if has_packets(self.kind) { buffer.len() } else { buffer.len().min(left) };
            let Some(length) = self.read(&mut buffer[..size], &mut context.sieve)? else { break };
            taken.push(buffer[..length].into());
        }
        Ok(taken)
    }

    /// Copies up to about `most` bytes, and leaves them. Returns `None` at the end of a pipe.
    pub fn peek(&mut self, most: usize, context: &mut Context) -> Result<Option<Queue>> {
        let file = self.file.as_fd();
        if self.is_pipe() {
            return self.pipe.peek(file, most, &mut context.sieve);
        }
        // Packets are copied one by one, so a program's read can leave a gap among them.
        let (mut facts, mut tries) = (context.driver.inspect(file), 1..MOST_PEEKS);
        loop {
            let found = socket::peek(file, self.kind, most, (&facts, &mut self.was_reset))?;
            if !has_packets(self.kind)
                || std::mem::replace(&mut facts, context.driver.inspect(file)) == facts
                || tries.next().is_none()
            {
                return Ok(Some(found));
            }
        }
    }

    /// How many units there are to read.
    pub fn unread(&mut self, context: &mut Context) -> Result<u64> {
        if !has_packets(self.kind) {
            return ioctl_fionread(&self.file);
        }
        match context.driver.inspect(self.as_fd()).packets {
            UNKNOWN_PACKETS => Ok(self.peek(usize::MAX, context)?.map_or(0, |all| all.units())),
            count => Ok(count.into()),
        }
    }

    /// Puts back an error that the agent has taken, so that a program can find it.
    pub fn restore_error(&mut self, context: &Context) {
        self.was_reset = self.was_reset && context.driver.reset(self.as_fd(), false).is_err();
    }

    /// With `must_fit`, a full file is stretched as far as that is possible.
    pub fn write(&mut self, bytes: &[u8], must_fit: bool) -> Result<usize> {
        let file = self.file.as_fd();
        let written = match self.kind {
            agent::KIND_PIPE => match self.pipe.write(file, bytes) {
                Err(Errno::AGAIN) if must_fit && self.pipe.stretch(file) => {
                    self.pipe.write(file, bytes)
                }
                other => other,
            },
            _ => match socket::send(file, bytes) {
                Err(Errno::AGAIN) if must_fit => socket::send_stretched(file, bytes),
                Err(Errno::MSGSIZE) => socket::send_stretched(file, bytes),
                other => other,
            },
        };
        self.was_reset |= written == Err(Errno::CONNRESET);
        written
    }

    /// Whether it is so full that a later fence might find no way to stretch it.
    pub fn is_crowded(&mut self) -> bool {
        if !self.is_pipe() {
            return !self.state().contains(PollFlags::OUT);
        }
        self.pipe.relax(self.file.as_fd());
        // Another writer has filled it, and might never let it shrink.
        if self.is_stretched() && !self.state().contains(PollFlags::OUT) {
            self.pipe.proper_size = None;
        }
        self.is_stretched()
    }

    /// Such a pipe wakes no writer when it is read.
    pub fn is_stretched(&self) -> bool {
        self.pipe.proper_size.is_some()
    }

    pub fn enlarge(&mut self) {
        if self.is_pipe() {
            self.pipe.enlarge(self.file.as_fd());
        }
    }

    pub fn shut_down(&self, how: net::Shutdown) {
        // This fails only for a pipe, which is closed instead.
        let _ = net::shutdown(&self.file, how);
    }

    /// Asks epoll for these events in place of earlier ones. Errors and hang-ups always come.
    pub fn listen(&mut self, link: u32, set: EventFlags, context: &Context) -> std::io::Result<()> {
        match self.events.replace(set) {
            Some(earlier) if earlier == set => return Ok(()),
            Some(_) => context.stop_listening(self.as_fd()),
            None => {}
        }
        context.listen(self.as_fd(), link, set)
    }

    /// Leaves it to the driver to notice the next read, if the file has so many units.
    pub fn rest(&mut self, unread: u64, context: &mut Context) {
        let position = context.driver.inspect(self.as_fd()).position;
        self.rests_at = (self.unread(context) == Ok(unread)).then_some(position);
    }

    /// Likewise asks the driver to watch for these facts.
    pub fn watch(&mut self, link: u32, mask: u32, context: &Context) -> std::io::Result<()> {
        let (position, moved) = self.rests_at.map_or((0, 0), |position| (position, FACT_MOVED));
        let watch = AgentWatch { link, mask: mask | moved, position, ..AgentWatch::default() };
        let earlier = std::mem::replace(&mut self.watch, watch);
        if earlier == watch || earlier.mask | watch.mask == 0 {
            return Ok(());
        }
        context.driver.watch(self.as_fd(), watch)
    }

    /// Ends both kinds of watch.
    pub fn into_file(mut self, context: &Context) -> OwnedFd {
        self.rests_at = None;
        // Ending one takes no memory, and so does not fail.
        let _ = self.watch(0, 0, context);
        self.events.inspect(|_| context.stop_listening(self.as_fd()));
        self.file
    }

    pub fn close(self, context: &mut Context) {
        let (is_pipe, file) = (self.is_pipe(), self.into_file(context));
        if !is_pipe {
            // It may hold descriptors that nobody has received, and closing those can block.
            context.dispose(file);
        }
    }
}
