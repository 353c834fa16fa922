// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Pipes and sockets. A stand-in is a real pipe or socket, whose other end the agent relays.

mod endpoint;
mod relay;

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use virtio_binder_protocol::agent::{self, Descriptor, Take};

use crate::classify::Inode;
use crate::context::Context;
use endpoint::{Endpoint, NewPipe};
use relay::Ending;
pub use relay::Relay;

/// No budget covers a link that has closed. So only this many go on writing what has come.
const MOST_LINGERING: usize = 256;

/// How a stand-in is recognized when a program sends it.
struct StandIn {
    inode: Inode,
    /// As it was offered.
    descriptor: Descriptor,
}

struct Stream {
    relay: Relay,
    stand_in: Option<StandIn>,
    /// Its link has closed.
    lingers: bool,
}

#[derive(Default)]
pub struct Streams {
    /// By link.
    all: BTreeMap<u32, Stream>,
    by_inode: BTreeMap<Inode, u32>,
    lingering: usize,
    /// Originals that are new, and relays that are over, until [`Self::catch_up`].
    unwatched: Vec<u32>,
    ended: Vec<Relay>,
    spare: Option<NewPipe>,
}

fn has(descriptor: &Descriptor, flag: u32) -> bool {
    descriptor.kind != agent::KIND_PIPE || descriptor.flags & flag != 0
}

impl Streams {
    pub fn contains(&self, link: u32) -> bool {
        self.all.contains_key(&link)
    }

    /// If this fails, the next offer of a pipe tries again and reports why.
    pub fn make_spare(&mut self) {
        self.spare = self.spare.take().or_else(|| NewPipe::new().ok());
    }

    /// Begins to relay a file that is being sent.
    pub fn lend(&mut self, file: OwnedFd, descriptor: &Descriptor) {
        let roles = [has(descriptor, agent::FLAG_READ), has(descriptor, agent::FLAG_WRITE), false];
        let relay = Relay::new(Endpoint::original(file, descriptor.kind), descriptor.link, roles);
        self.all.insert(descriptor.link, Stream { relay, stand_in: None, lingers: false });
        self.unwatched.push(descriptor.link);
    }

    /// Begins to relay the write end of a pipe that has gone ahead to its receiver.
    pub fn claim(&mut self, link: u32, take: Take, context: &mut Context<'_, '_>) {
        self.remove(link, context);
        let (kind, flags) = (agent::KIND_PIPE, agent::FLAG_WRITE);
        let taken = context.services.driver.take(take.token, 1);
        match taken.and_then(|mut files| files.pop().ok_or(io::ErrorKind::NotFound.into())) {
            Ok(file) => self.lend(file, &Descriptor { kind, flags, link, ..Descriptor::default() }),
            Err(error) => {
                let reason = format!("the agent cannot take it: {error}");
                context.send(agent::CLOSE, link, reason.as_bytes());
            }
        }
    }

    /// Notes in a description that its file is a stand-in, unless that has bytes in it or on their
    /// way to it. Those would be lost if the receiver got the original.
    pub fn trace(
        &mut self,
        file: BorrowedFd<'_>,
        inode: Inode,
        descriptor: &mut Descriptor,
        context: &mut Context<'_, '_>,
    ) {
        let Some(&link) = self.by_inode.get(&inode) else { return };
        self.drive(link, context, |relay, context| {
            relay.on_event(event_manager::EventSet::IN, context)
        });
        if let Some(Stream { relay, stand_in: Some(stand_in), lingers: false }) =
            self.all.get(&link)
            && stand_in.descriptor.access() == descriptor.access()
            && relay.is_flushed()
            && relay.endpoint.is_empty()
            && rustix::io::ioctl_fionread(file) == Ok(0)
        {
            descriptor.origin = link;
            descriptor.position = stand_in.descriptor.position.wrapping_add(relay.given);
            descriptor.size = stand_in.descriptor.size.wrapping_add(relay.taken);
        }
    }

    /// The file to give to the receiver of an offer.
    pub fn hold(
        &mut self,
        offered: &Descriptor,
        context: &mut Context<'_, '_>,
    ) -> io::Result<OwnedFd> {
        let link = offered.link;
        if let Some(Stream { relay, stand_in: None, .. }) = self.all.get_mut(&offered.origin)
            && (relay.taken, relay.given) == (offered.position, offered.size)
            && relay.is_flushed()
        {
            relay.defer_to_other_readers();
            context.send(agent::CLOSE, link, &[]);
            return relay.endpoint.as_fd().try_clone_to_owned();
        }
        // The numbers wrap around, and one that still lingers may have this.
        self.remove(link, context);
        let (endpoint, file, inode) = Endpoint::pair(offered, &mut self.spare)?;
        let roles = [has(offered, agent::FLAG_WRITE), has(offered, agent::FLAG_READ), true];
        let mut relay = Relay::new(endpoint, link, roles);
        if offered.kind != agent::KIND_PIPE {
            relay.watch = Some(context.services.closes.watch(file.as_fd(), link)?);
        }
        relay.watch_events(context)?;
        let stand_in = Some(StandIn { inode, descriptor: *offered });
        self.all.insert(link, Stream { relay, stand_in, lingers: false });
        self.by_inode.insert(inode, link);
        if offered.origin != 0 {
            // The daemon has left this to us, since the original might have served.
            context.send(agent::START, link, &[]);
        }
        Ok(file)
    }

    /// Lets a link's relay act, and closes the link if that is the end of it.
    pub fn drive(
        &mut self,
        link: u32,
        context: &mut Context<'_, '_>,
        act: impl FnOnce(&mut Relay, &mut Context<'_, '_>) -> Result<(), Ending>,
    ) {
        let Some(stream) = self.all.get_mut(&link) else { return };
        let Err(ending) = act(&mut stream.relay, context) else { return };
        match ending {
            _ if stream.lingers => {}
            Ending::Done => context.send(agent::CLOSE, link, &[]),
            Ending::Broken(reason) => context.send(agent::CLOSE, link, reason.as_bytes()),
        }
        self.remove(link, context);
    }

    /// The link has been closed from elsewhere.
    pub fn close(&mut self, link: u32, context: &mut Context<'_, '_>) {
        match self.all.get_mut(&link) {
            Some(Stream { lingers: true, .. }) | None => {}
            Some(stream) if !stream.relay.is_flushed() && self.lingering < MOST_LINGERING => {
                stream.relay.hang_up();
                stream.lingers = true;
                self.lingering += 1;
            }
            Some(_) => self.remove(link, context),
        }
    }

    pub fn close_all(&mut self, context: &mut Context<'_, '_>) {
        while let Some(&link) = self.all.keys().next() {
            self.remove(link, context);
        }
    }

    fn remove(&mut self, link: u32, context: &mut Context<'_, '_>) {
        let Some(Stream { relay, stand_in, lingers }) = self.all.remove(&link) else { return };
        relay.watch.inspect(|&watch| context.services.closes.forget(watch));
        if let Some(stand_in) = stand_in {
            self.by_inode.remove(&stand_in.inode);
        }
        self.lingering -= usize::from(lingers);
        self.ended.push(relay);
    }

    /// Does what could be left until an event's messages had gone, since others wait for those.
    pub fn catch_up(&mut self, context: &mut Context<'_, '_>) {
        while let Some(link) = self.unwatched.pop() {
            self.drive(link, context, Relay::watch_or_break);
        }
        if !self.ended.is_empty() {
            self.make_spare();
        }
        for relay in self.ended.drain(..) {
            context.unwatch(relay.endpoint.as_fd());
            if !relay.endpoint.is_pipe() {
                // It may hold descriptors that nobody has received, and closing those can block.
                context.services.workers.dispose(relay);
            }
        }
    }
}
