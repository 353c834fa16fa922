// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Holds a VMM's connection, and relays its vhost-user messages to a serving process. The rings do
//! not pass through here.
//!
//! There is one message under way at a time, so it is always known what the back end has done.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::net::{self, SocketAddrUnix, SocketFlags};
use vhost::vhost_user::message::{FrontendReq, MAX_MSG_SIZE};

use super::setup::{self, Setup};
use super::watchlist::Interest;
use crate::socket::unbound;
use crate::supervision::frames::{Frame, FrameStream, malformed};

/// A message that has been under way at so many crashes is taken for their cause.
const MOST_ATTEMPTS: u32 = 3;

/// For so long, a reload waits for a VMM that is reading or writing a snapshot.
const LONGEST_TRANSFER: Duration = Duration::from_secs(5);

fn vhost_user_stream(socket: impl Into<OwnedFd>) -> FrameStream {
    FrameStream::new(socket, u32::try_from(MAX_MSG_SIZE).unwrap_or(u32::MAX))
}

/// The connection to one VM's device in a serving process.
pub struct Backend {
    stream: FrameStream,
    /// How many answers to `GET_FEATURES` are to come. The last shows that all before it is done,
    /// since many messages have no reply of their own.
    awaited: usize,
    /// A message has at most one.
    reply: Option<Frame>,
    /// The serving process has dropped the VMM or has died. Its channel will tell which.
    pub has_failed: bool,
}

impl Backend {
    /// Also returns a listening socket on which this waits, since the library only accepts.
    fn open() -> io::Result<(Self, OwnedFd)> {
        let (listener, own) = (unbound(SocketFlags::empty())?, unbound(SocketFlags::NONBLOCK)?);
        net::bind(&listener, &SocketAddrUnix::new_unnamed())?;
        // Anyone can connect to its abstract name. With room for one, ours fails unless it is first.
        net::listen(&listener, 0)?;
        net::connect(&own, &net::getsockname(&listener)?).map_err(|error| match error {
            Errno::AGAIN => io::Error::other("another program has connected to an internal socket"),
            other => other.into(),
        })?;
        let stream = vhost_user_stream(own);
        Ok((Self { stream, awaited: 0, reply: None, has_failed: false }, listener))
    }

    fn send(&mut self, frames: impl IntoIterator<Item = Frame>) {
        for frame in frames.into_iter().chain([setup::request(FrontendReq::GET_FEATURES)]) {
            self.awaited += usize::from(frame.code == u32::from(FrontendReq::GET_FEATURES));
            self.stream.queue(frame);
        }
        self.advance();
    }

    fn advance(&mut self) {
        // A back end that has gone may have left a refusal, and then the read fails too.
        let is_broken = self.stream.flush().is_err();
        while self.awaited > 0 && !self.has_failed {
            match self.stream.receive() {
                Ok(Some(frame)) => {
                    self.awaited -= usize::from(frame.code == u32::from(FrontendReq::GET_FEATURES));
                    if self.awaited > 0 {
                        self.reply = Some(frame);
                    }
                }
                Ok(None) => break,
                Err(_) => self.has_failed = true,
            }
        }
        self.has_failed |= is_broken;
    }

    pub fn is_busy(&self) -> bool {
        self.awaited > 0 && !self.has_failed
    }

    fn interest(&self) -> Option<Interest<'_>> {
        Interest::of(&self.stream, true).filter(|_| self.is_busy())
    }
}

pub struct VmmConnection {
    pub number: u64,
    vmm: FrameStream,
    setup: Setup,
    /// The message that is under way, and how often it has been sent.
    request: Option<(Frame, u32)>,
    /// When the VMM was first given a snapshot's file, if it has asked for nothing else since. Only
    /// the process that made the file can finish the transfer.
    transfer: Option<Instant>,
    /// There is none between a crash and the next process.
    pub backend: Option<Backend>,
    /// That of a process which is starting.
    pub successor: Option<Backend>,
}

impl VmmConnection {
    /// Also returns the socket for the serving process.
    pub fn new(number: u64, vmm: UnixStream) -> io::Result<(Self, OwnedFd)> {
        vmm.set_nonblocking(true)?;
        let (backend, listener) = Backend::open()?;
        let (vmm, backend) = (vhost_user_stream(vmm), Some(backend));
        let (setup, request, transfer, successor) = Default::default();
        Ok((Self { number, vmm, setup, request, transfer, backend, successor }, listener))
    }

    /// Begins to repeat the set-up, and returns the socket for the new process.
    pub fn replay(&mut self) -> io::Result<OwnedFd> {
        let (backend, listener) = Backend::open()?;
        self.successor.insert(backend).send(self.setup.replay());
        Ok(listener)
    }

    /// The new process serves from now on. It gets the message that the last one died with.
    pub fn switch(&mut self) -> io::Result<()> {
        self.backend = self.successor.take().map(|backend| Backend { reply: None, ..backend });
        if let (Some(backend), Some((frame, attempts))) = (&mut self.backend, &mut self.request) {
            if *attempts == MOST_ATTEMPTS {
                return Err(malformed("the serving process keeps crashing at one of its messages"));
            }
            *attempts += 1;
            backend.send([frame.clone()]);
        }
        Ok(())
    }

    /// Whether the serving process is at a message or a snapshot, or is about to drop the VMM.
    pub fn has_request(&self) -> bool {
        self.request.is_some() || self.is_transferring()
    }

    fn is_transferring(&self) -> bool {
        self.transfer.is_some_and(|since| since.elapsed() < LONGEST_TRANSFER)
    }

    fn wants_request(&self, takes_requests: bool) -> bool {
        (takes_requests || self.is_transferring())
            && self.request.is_none()
            && self.backend.is_some()
            && self.vmm.is_flushed()
    }

    /// Moves what can be moved. An error ends the connection.
    pub fn advance(&mut self, takes_requests: bool) -> io::Result<()> {
        self.successor.iter_mut().chain(&mut self.backend).for_each(Backend::advance);
        self.vmm.flush()?;
        if self.wants_request(takes_requests)
            && let (Some(frame), Some(backend)) = (self.vmm.receive()?, &mut self.backend)
        {
            backend.send([frame.clone()]);
            self.request = Some((frame, 1));
        }
        if let Some(backend) = self.backend.as_mut().filter(|backend| backend.awaited == 0)
            && let Some((frame, _)) = &self.request
            && let Some(start) = self.setup.undo_stop(frame, backend.reply.as_ref())
        {
            // These have no replies, so the refusal waits until they are done.
            backend.send(start);
        }
        if let Some(backend) = self.backend.as_mut().filter(|backend| backend.awaited == 0)
            && let Some((frame, _)) = self.request.take()
        {
            let has_file = frame.code == u32::from(FrontendReq::SET_DEVICE_STATE_FD)
                && backend.reply.as_ref().is_some_and(|reply| !reply.files.is_empty());
            self.transfer = has_file.then(|| self.transfer.unwrap_or_else(Instant::now));
            self.setup.record(frame, backend.reply.as_ref())?;
            backend.reply.take().into_iter().for_each(|reply| self.vmm.queue(reply));
        }
        self.vmm.flush()
    }

    /// The serving process has dropped the VMM, which still gets any refusal of its last message.
    /// Returns the cause of that refusal, if the message tells it.
    pub fn close(mut self) -> Option<String> {
        let (mut backend, (request, _)) = self.backend.zip(self.request)?;
        backend.advance();
        backend.reply.into_iter().for_each(|reply| self.vmm.queue(reply));
        // This fails if the VMM has gone too.
        let _ = self.vmm.flush();
        setup::cause_of_refusal(&request)
    }

    pub fn interests(&self, takes_requests: bool) -> impl Iterator<Item = Interest<'_>> {
        let backends = self.backend.iter().chain(&self.successor).filter_map(Backend::interest);
        backends.chain(Interest::of(&self.vmm, self.wants_request(takes_requests)))
    }
}
