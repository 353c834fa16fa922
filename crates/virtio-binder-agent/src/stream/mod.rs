// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Pipes and sockets. A stand-in is a real pipe or socket, whose other end the agent relays.

mod endpoint;
mod mirror;
mod pipe;
mod queue;
mod relay;
mod sink;
mod socket;
mod source;

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::inotify::WatchFlags;
use rustix::fs::{OFlags, fcntl_setfl};
use rustix::io::Errno;
use virtio_binder_protocol::agent::{self, Descriptor};

use crate::classify::{Inode, inode, open_flags, status};
use crate::context::Context;
use crate::links::Occasion;
use endpoint::Endpoint;
use relay::Relay;
use sink::Sink;
pub use socket::describe as describe_socket;

/// Why a link is over.
pub enum Ending {
    Done,
    Cut(String),
}

impl Ending {
    fn violation() -> Self {
        Self::Cut("the other VM's agent broke the protocol".into())
    }

    fn unwatched(error: io::Error) -> Self {
        Self::Cut(format!("watching it failed: {error}"))
    }
}

impl From<Errno> for Ending {
    fn from(error: Errno) -> Self {
        Self::Cut(match error {
            socket::HAS_DESCRIPTORS => {
                "descriptors were sent through it, and only binder can pass those".into()
            }
            Errno::MSGSIZE => {
                format!("a message is larger than {} KiB", socket::LARGEST_PACKET >> 10)
            }
            other => format!("reading it failed: {other}"),
        })
    }
}

struct Stream {
    relay: Relay,
    /// Of a stand-in, by which it is recognized when a program sends it.
    inode: Option<Inode>,
    /// The link on which that was last done.
    sent_as: u32,
}

#[derive(Default)]
pub struct Streams {
    /// By link.
    all: BTreeMap<u32, Stream>,
    /// The links of the stand-ins, by inode and by whose open file each stands for.
    by_inode: BTreeMap<Inode, u32>,
    by_identity: BTreeMap<(u64, u64), u32>,
}

impl Streams {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn links(&self) -> impl Iterator<Item = u32> {
        self.all.keys().copied()
    }

    pub fn original(&self, link: u32) -> Option<BorrowedFd<'_>> {
        self.all.get(&link).filter(|it| !it.relay.is_holder)?.relay.file.as_ref().map(AsFd::as_fd)
    }

    /// Takes a file that is being sent. It is relayed from its first [`Self::look`] on.
    pub fn lend(&mut self, file: OwnedFd, descriptor: &Descriptor) {
        let relay = Relay::new(Endpoint::new(file, descriptor.kind), descriptor, false);
        self.all.insert(descriptor.link, Stream { relay, inode: None, sent_as: 0 });
    }

    /// If a file that is being sent is a stand-in, notes what its original's lender has to know in
    /// order to hand that out in its place.
    pub fn trace(&mut self, inode: Inode, descriptor: &mut Descriptor, context: &mut Context) {
        let Some(&link) = self.by_inode.get(&inode) else { return };
        let Some(Stream { relay, .. }) = self.all.get_mut(&link) else { return };
        if relay.descriptor.access() != descriptor.access() {
            return;
        }
        let received = relay.sink.as_ref().filter(|it| it.waiting() == 0).map(|it| it.received);
        let is_drained = relay.is_drained(context);
        let sent = self.all.get_mut(&descriptor.link).and_then(|it| it.relay.file.as_mut());
        let is_empty = sent.is_some_and(|file| file.unread(context) == Ok(0));
        descriptor.origin = link;
        descriptor.position = received.filter(|_| is_empty).unwrap_or(u64::MAX);
        descriptor.flags |= if is_drained { agent::FLAG_DRAINED } else { 0 };
        self.all.entry(link).and_modify(|stream| stream.sent_as = descriptor.link);
    }

    /// The file to give to the receiver of an offer.
    pub fn hold(&mut self, offered: &Descriptor, context: &mut Context) -> io::Result<OwnedFd> {
        let twin = self.by_identity.get(&(offered.lender, offered.identity));
        let twin = twin.and_then(|link| self.all.get(link)).map(|stream| &stream.relay);
        let known = twin.filter(|relay| relay.descriptor.access() == offered.access());
        let file =
            match known.and_then(Relay::duplicate).or_else(|| self.give_back(offered, context)) {
                Some(file) => {
                    context.send(agent::CLOSE, offered.link, &[]);
                    file
                }
                None => self.make_stand_in(offered, context)?,
            };
        fcntl_setfl(&file, open_flags(offered) & OFlags::NONBLOCK)?;
        Ok(file)
    }

    /// The original of a stand-in that is coming back, unless bytes would be lost or overtaken.
    fn give_back(&mut self, offered: &Descriptor, context: &mut Context) -> Option<OwnedFd> {
        let mut original = None;
        self.drive(offered.origin, context, |relay, context| {
            relay.advance(Occasion::Fence, context)?;
            let is_flushed = relay.sink.as_ref().is_none_or(Sink::is_flushed);
            let (Some(file), false) = (&mut relay.file, relay.is_holder) else { return Ok(()) };
            match &mut relay.source {
                _ if !is_flushed || offered.flags & agent::FLAG_DRAINED == 0 => return Ok(()),
                Some(source) if !source.is_shared && source.sent != offered.position => {
                    return Ok(());
                }
                Some(source) if !source.is_shared => source.share(file, context)?,
                _ => {}
            }
            original = file.as_fd().try_clone_to_owned().ok();
            relay.advance(Occasion::Event, context)
        });
        original
    }

    fn make_stand_in(
        &mut self,
        offered: &Descriptor,
        context: &mut Context,
    ) -> io::Result<OwnedFd> {
        let Descriptor { kind, link, .. } = *offered;
        let (own, stand_in) = match (kind, offered.access()) {
            (agent::KIND_PIPE, agent::FLAG_WRITE) => pipe::new(offered.pipe_size())?,
            (agent::KIND_PIPE, agent::FLAG_READ) => {
                pipe::new(offered.pipe_size()).map(|(reader, writer)| (writer, reader))?
            }
            (agent::KIND_STREAM..=agent::KIND_DATAGRAM, _) => socket::new(offered)?,
            _ => return Err(Errno::INVAL.into()),
        };
        let inode = inode(&status(stand_in.as_fd())?);
        let mut relay = Relay::new(Endpoint::own(own, kind), offered, true);
        let mut prepare = || {
            if kind != agent::KIND_PIPE {
                // A socket is open for writing. SELinux lets nobody watch one for more than this.
                context.notices.watch(stand_in.as_fd(), link, WatchFlags::CLOSE_WRITE)?;
            }
            relay.start_mirror(stand_in.as_fd(), context)?;
            relay.renew_watches(context)
        };
        // If this fails, the daemon closes the link.
        let prepared = prepare();
        self.all.insert(link, Stream { relay, inode: Some(inode), sent_as: 0 });
        self.by_inode.insert(inode, link);
        self.by_identity.insert((offered.lender, offered.identity), link);
        prepared.map(|()| stand_in)
    }

    pub fn on_message(&mut self, kind: u32, link: u32, body: &[u8], context: &mut Context) {
        if kind != agent::SHARED {
            return self
                .drive(link, context, |relay, context| relay.on_message(kind, body, context));
        }
        // The stand-in was sent back, and that link has not closed yet.
        let stream = self.all.get(&link);
        let sent = stream.and_then(|stream| self.original(stream.sent_as));
        let is_it = |file: &BorrowedFd<'_>| {
            status(*file).ok().as_ref().map(inode) == stream.and_then(|it| it.inode)
        };
        let stand_in = sent.filter(is_it).and_then(|file| file.try_clone_to_owned().ok());
        self.drive(link, context, |relay, context| {
            let stand_in = stand_in.ok_or_else(Ending::violation)?;
            relay.start_mirror(stand_in.as_fd(), context).map_err(Ending::unwatched)?;
            relay.advance(Occasion::Event, context)
        });
    }

    pub fn on_event(&mut self, link: u32, occasion: Occasion, context: &mut Context) {
        self.drive(link, context, |relay, context| relay.on_event(occasion, context));
    }

    pub fn look(&mut self, link: u32, occasion: Occasion, context: &mut Context) {
        self.drive(link, context, |relay, context| relay.look(occasion, context));
    }

    /// Lets a link's relay act, and closes the link if that is the end of it.
    fn drive(
        &mut self,
        link: u32,
        context: &mut Context,
        act: impl FnOnce(&mut Relay, &mut Context) -> Result<(), Ending>,
    ) {
        let reason = match self.all.get_mut(&link).map(|stream| act(&mut stream.relay, context)) {
            None | Some(Ok(())) => return,
            Some(Err(Ending::Done)) => String::new(),
            Some(Err(Ending::Cut(reason))) => reason,
        };
        context.send(agent::CLOSE, link, reason.as_bytes());
        self.close(link, !reason.is_empty(), context);
    }

    pub fn close(&mut self, link: u32, is_cut: bool, context: &mut Context) {
        let Some(Stream { relay, inode, .. }) = self.all.remove(&link) else { return };
        let identity = (relay.descriptor.lender, relay.descriptor.identity);
        if self.by_identity.get(&identity) == Some(&link) {
            self.by_identity.remove(&identity);
        }
        inode.map(|inode| self.by_inode.remove(&inode));
        relay.finish(is_cut, context);
    }
}
