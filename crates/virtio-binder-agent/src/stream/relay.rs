// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One end of a link for a pipe or a socket: its two directions, and how each comes to its end.
//!
//! The lender's file is the original. The holder's is the other end of the stand-in.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::PollFlags;
use rustix::event::epoll::EventFlags;
use rustix::fs::inotify::WatchFlags;
use rustix::io::Errno;
use rustix::net::{Shutdown, sockopt};
use virtio_binder_protocol::agent::{self, Descriptor, Span};
use virtio_binder_protocol::{FACT_LAST, FACT_NO_PEER, FACT_NO_SENDING, WATCH_RESET};
use zerocopy::FromBytes;

use super::endpoint::Endpoint;
use super::mirror::Mirror;
use super::sink::Sink;
use super::source::{RACE, Source};
use super::{Ending, pipe};
use crate::context::{Care, Context};
use crate::links::Occasion;

/// A pipe that has carried this much is made larger.
const BULK: u64 = 1 << 20;

/// What one end has said about the stream's end.
#[derive(Default)]
struct Said {
    end: bool,
    stop: bool,
    reset: bool,
    hang_up: bool,
}

pub struct Relay {
    pub descriptor: Descriptor,
    pub is_holder: bool,
    /// A holder may close it before the link, in order to show the end.
    pub file: Option<Endpoint>,
    pub source: Option<Source>,
    pub sink: Option<Sink>,
    pub mirror: Option<Mirror>,
    said: Said,
    heard: Said,
    /// Both the original and the stand-in have `ECONNRESET`, and no program has had it yet.
    shares_error: bool,
}

impl Relay {
    pub fn new(file: Endpoint, descriptor: &Descriptor, is_holder: bool) -> Self {
        let has = |flag: u32| descriptor.kind != agent::KIND_PIPE || descriptor.flags & flag != 0;
        let (down, up) = (has(agent::FLAG_READ), has(agent::FLAG_WRITE));
        let (reads, writes) = if is_holder { (up, down) } else { (down, up) };
        Self {
            descriptor: *descriptor,
            is_holder,
            file: Some(file),
            source: reads.then(|| Source::new(descriptor, !is_holder)),
            sink: writes.then(|| Sink::new(descriptor)),
            mirror: None,
            said: Said::default(),
            heard: Said::default(),
            shares_error: false,
        }
    }

    fn is_pipe(&self) -> bool {
        self.descriptor.kind == agent::KIND_PIPE
    }

    /// Sends a message of this kind, unless that has been done.
    fn say(&mut self, kind: u32, context: &mut Context) {
        let said = match kind {
            agent::END => &mut self.said.end,
            agent::STOP => &mut self.said.stop,
            agent::RESET => &mut self.said.reset,
            _ => &mut self.said.hang_up,
        };
        if !std::mem::replace(said, true) {
            context.send(kind, self.descriptor.link, &[]);
        }
    }

    /// Keeps a descriptor for an empty stand-in, since its original may have other readers.
    pub fn start_mirror(
        &mut self,
        stand_in: BorrowedFd<'_>,
        context: &mut Context,
    ) -> io::Result<()> {
        let Descriptor { kind, link, .. } = self.descriptor;
        let Some(received) = self.sink.as_ref().map(|sink| sink.received) else { return Ok(()) };
        self.stop_mirror(context);
        if self.is_pipe() {
            context.notices.watch(stand_in, link, WatchFlags::ACCESS)?;
        }
        self.mirror = Some(Mirror::new(stand_in.try_clone_to_owned()?, (kind, link), received));
        Ok(())
    }

    fn stop_mirror(&mut self, context: &mut Context) {
        self.shares_error = false;
        // Only the agent writes to it, so it holds no descriptors whose closing could block.
        self.mirror.take().map(|mirror| mirror.stand_in.into_file(context));
        if self.is_pipe() {
            context.notices.forget(self.descriptor.link);
        }
    }

    /// Another descriptor for a stand-in that programs may still have.
    pub fn duplicate(&self) -> Option<OwnedFd> {
        match (&self.mirror, &self.file) {
            (Some(mirror), _) => mirror.stand_in.as_fd().try_clone_to_owned().ok(),
            (None, Some(file)) if self.is_pipe() && self.source.is_some() && !self.said.end => {
                pipe::open_write_end(file.as_fd()).ok()
            }
            _ => None,
        }
    }

    pub fn on_message(
        &mut self,
        kind: u32,
        body: &[u8],
        context: &mut Context,
    ) -> Result<(), Ending> {
        let span = || Span::read_from_bytes(body).or(Err(Ending::violation()));
        let is_pipe = self.is_pipe();
        match (kind, &mut self.source, &mut self.sink, &mut self.file, &mut self.mirror) {
            (agent::CREDIT, Some(source), ..) => {
                source.on_credit(u32::read_from_bytes(body).or(Err(Ending::violation()))?)?
            }
            // The lender has lost track of what is left, and the stand-in takes nothing more.
            (agent::DATA, ..) if !is_pipe && self.heard.end => {
                return Err(Ending::Cut(RACE.into()));
            }
            (agent::DATA, _, Some(sink), file, mirror) => {
                // A FIFO has a new writer.
                if let (true, Some(Mirror { stand_in, .. }), None) = (is_pipe, mirror, &file) {
                    let reopened = pipe::open_write_end(stand_in.as_fd())?;
                    *file = Some(Endpoint::own(reopened, agent::KIND_PIPE));
                }
                self.heard.end &= !is_pipe;
                sink.on_data(body, file.as_mut())?;
            }
            (agent::CONSUMED, _, Some(sink), _, Some(mirror)) => {
                mirror.on_consumed(span()?, sink, context)?
            }
            (agent::CONSUMED, Some(source), _, Some(file), _) if !self.is_holder => {
                source.on_consumed(span()?, file, context)?
            }
            (agent::SOLE, ..) => self.stop_mirror(context),
            (agent::END, ..) => self.heard.end = true,
            (agent::STOP, Some(source), _, Some(file), _) => {
                source.is_stopped = true;
                file.shut_down(Shutdown::Read);
            }
            (agent::RESET, ..) => self.heard.reset = true,
            (agent::RESET_SEEN, ..) if std::mem::take(&mut self.shares_error) => {
                // Asking for the error clears it.
                self.shared_file().map(sockopt::socket_error);
            }
            (agent::HANG_UP, ..) => (self.heard.hang_up, self.source) = (true, None),
            _ => {}
        }
        self.advance(Occasion::Event, context)
    }

    /// The file that this VM's programs use.
    fn shared_file(&self) -> Option<&Endpoint> {
        if self.is_holder {
            self.mirror.as_ref().map(|it| &it.stand_in)
        } else {
            self.file.as_ref()
        }
    }

    /// The file that this VM's programs use, and how many units it shares with the other end.
    fn exposed(&mut self) -> Option<(&mut Endpoint, u64)> {
        match (&mut self.mirror, &self.sink, &self.source) {
            (Some(mirror), Some(sink), _) => {
                mirror.exposed(sink).map(|it| (&mut mirror.stand_in, it))
            }
            (_, _, Some(source)) => self.file.as_mut().zip(source.exposed()),
            _ => None,
        }
    }

    pub fn on_event(&mut self, occasion: Occasion, context: &mut Context) -> Result<(), Ending> {
        self.source.iter_mut().for_each(|source| source.is_behind = true);
        self.advance(occasion, context)
    }

    /// Looks for what has no event, too.
    pub fn look(&mut self, occasion: Occasion, context: &mut Context) -> Result<(), Ending> {
        // First, so that the program can do nothing after what is passed on below.
        let mirror = self.mirror.as_ref();
        let is_closed = mirror.is_some_and(|it| context.driver.seems_closed(it.stand_in.as_fd()));
        if let (false, Some(file), Some(sink)) = (self.is_pipe(), &self.file, &mut self.sink) {
            let facts = context.driver.inspect(file.as_fd()).facts;
            if facts & FACT_NO_PEER != 0 && self.descriptor.kind == agent::KIND_DATAGRAM {
                sink.refusal = Some(Errno::CONNREFUSED);
            } else if facts & FACT_NO_SENDING != 0 && !self.heard.end {
                sink.refusal.get_or_insert(Errno::PIPE);
            }
        }
        if !is_closed {
            self.advance(occasion, context)?;
            if let Some((file, unread)) = self.exposed() {
                file.rest(unread, context);
            }
            return self.renew_watches(context).map_err(Ending::unwatched);
        }
        self.on_event(Occasion::Fence, context)?;
        self.stop_mirror(context);
        self.on_event(Occasion::Fence, context)?;
        if self.is_pipe() || !context.notices.has_noticed(self.descriptor.link) {
            return Err(Ending::Cut("it has gone to a process that the agent cannot see".into()));
        }
        Ok(())
    }

    /// Moves what can be moved.
    pub fn advance(&mut self, occasion: Occasion, context: &mut Context) -> Result<(), Ending> {
        let mirror = self.mirror.iter_mut().map(|mirror| &mut mirror.stand_in);
        mirror.chain(&mut self.file).for_each(|file| file.rests_at = None);
        self.read(occasion, context)?;
        self.write(occasion, context)?;
        if let (Some(mirror), Some(sink)) = (&mut self.mirror, &self.sink) {
            mirror.report(sink, context)?;
        }
        self.pass_on_end(context)?;
        self.show_end(context)?;
        self.renew_watches(context).map_err(Ending::unwatched)
    }

    fn read(&mut self, occasion: Occasion, context: &mut Context) -> Result<(), Ending> {
        let (Some(source), Some(file)) = (&mut self.source, &mut self.file) else { return Ok(()) };
        let sent = source.sent;
        if source.is_shared && context.driver.inspect(file.as_fd()).facts & FACT_LAST != 0 {
            // The last program may have read before it closed the file.
            source.is_behind = true;
            source.pump(file, occasion, context)?;
            (source.is_shared, self.shares_error) = (false, false);
            context.send(agent::SOLE, self.descriptor.link, &[]);
        }
        source.pump(file, occasion, context)?;
        if source.is_shared {
            file.restore_error(context);
        }
        if source.sent >= BULK {
            file.enlarge();
        }
        self.said.end &= source.sent == sent;
        Ok(())
    }

    fn write(&mut self, occasion: Occasion, context: &mut Context) -> Result<(), Ending> {
        let (Some(sink), Some(file)) = (&mut self.sink, &mut self.file) else { return Ok(()) };
        if sink.received >= BULK {
            file.enlarge();
        }
        sink.flush(file, (occasion, self.mirror.is_some()), context)
    }

    /// Tells the other end how far the stream has ended here.
    fn pass_on_end(&mut self, context: &mut Context) -> Result<(), Ending> {
        let is_at_end = self.source.as_ref().is_some_and(|source| source.is_at_end);
        let is_behind = self.source.as_ref().is_some_and(|source| source.is_behind);
        let state = self.file.as_ref().map_or(PollFlags::empty(), Endpoint::state);
        if self.is_pipe() {
            if is_at_end {
                self.say(agent::END, context);
            }
            // That is how a pipe with no reader looks.
            return if state.contains(PollFlags::ERR) { Err(Ending::Done) } else { Ok(()) };
        }
        let Some(sink) = &mut self.sink else { return Ok(()) };
        if state.contains(PollFlags::HUP) && !self.heard.end {
            sink.refusal.get_or_insert(Errno::PIPE);
        }
        let (refusal, has_lost) = (sink.refusal, sink.waiting() > 0);
        let is_closed = self.is_holder && context.notices.has_noticed(self.descriptor.link);
        let was_reset = self.file.as_ref().is_some_and(|file| file.was_reset);
        let has_error = was_reset || state.contains(PollFlags::ERR);
        let is_datagram = self.descriptor.kind == agent::KIND_DATAGRAM;
        if !is_behind && !self.said.reset && (has_error || (is_closed && has_lost && !is_datagram))
        {
            self.shares_error = self.source.as_ref().is_some_and(|source| source.is_shared);
            self.say(agent::RESET, context);
        }
        let is_gone = |file: &Endpoint| !file.was_reset && !file.state().contains(PollFlags::ERR);
        if self.shares_error && self.shared_file().is_none_or(is_gone) {
            self.shares_error = false;
            context.send(agent::RESET_SEEN, self.descriptor.link, &[]);
        }
        let has_no_peer = matches!(refusal, Some(Errno::CONNREFUSED | Errno::NOTCONN));
        if is_closed || has_no_peer {
            // A last packet may have come since the file was read. It then has an event.
            if (is_closed || !self.is_holder) && !is_behind && self.is_drained(context) {
                self.say(agent::HANG_UP, context);
            }
        } else {
            is_at_end.then(|| self.say(agent::END, context));
            refusal.inspect(|_| self.say(agent::STOP, context));
        }
        Ok(())
    }

    /// Whether all that programs have written to the file has been sent.
    pub fn is_drained(&mut self, context: &mut Context) -> bool {
        match (&mut self.source, &mut self.file) {
            (Some(source), Some(file)) => source.is_drained(file, context),
            _ => true,
        }
    }

    /// Once all that has come is written, lets programs see how far the stream has ended there.
    fn show_end(&mut self, context: &mut Context) -> Result<(), Ending> {
        if !self.sink.as_ref().is_some_and(Sink::is_flushed) {
            return Ok(());
        }
        if self.is_pipe() {
            if self.heard.end && self.mirror.is_none() {
                return Err(Ending::Done);
            }
        } else if let Some(file) = &self.file {
            // The original of a closed stand-in is reset only if this is its last close.
            let is_last = || context.driver.inspect(file.as_fd()).facts & FACT_LAST != 0;
            if self.heard.reset && (self.is_holder || (self.heard.hang_up && is_last())) {
                let reset = context.driver.reset(file.as_fd(), true);
                reset.or(Err(Ending::Cut(
                    "it was reset, which a host program cannot be shown".into(),
                )))?;
                (self.heard.reset, self.shares_error) = (false, self.mirror.is_some());
            }
            if self.heard.end {
                file.shut_down(Shutdown::Write);
            }
        }
        if self.heard.hang_up && !self.is_holder {
            return Err(Ending::Done);
        }
        let has_ended = self.heard.hang_up || (self.heard.end && self.is_pipe());
        if let Some(file) = self.file.take_if(|_| has_ended) {
            file.close(context);
        }
        Ok(())
    }

    pub fn renew_watches(&mut self, context: &mut Context) -> io::Result<()> {
        let is_exposed = self.exposed().is_some_and(|(file, _)| file.rests_at.is_none());
        if let Some(mirror) = &mut self.mirror {
            mirror.stand_in.watch(self.descriptor.link, FACT_LAST, context)?;
        }
        let (link, source, sink) = (self.descriptor.link, self.source.as_ref(), self.sink.as_ref());
        let is_shared = source.is_some_and(|source| source.is_shared);
        let is_writable = sink.is_some_and(|sink| sink.refusal.is_none()) && !self.heard.end;
        let is_unsettled = is_exposed
            || self.shares_error
            || source.is_some_and(|source| source.is_behind)
            || sink.is_some_and(|sink| !sink.is_flushed());
        let is_stretched = self.file.as_ref().is_some_and(Endpoint::is_stretched);
        let care = Care::of(is_shared || self.mirror.is_some(), is_unsettled);
        context.set_care(link, if is_stretched && !is_unsettled { Care::Stretched } else { care });
        let Some(file) = &mut self.file else { return Ok(()) };
        let mut events = EventFlags::empty();
        events.set(EventFlags::IN | EventFlags::RDHUP, source.is_some());
        let hears_reads = self.mirror.is_some() && !file.is_pipe();
        events.set(EventFlags::OUT, hears_reads || sink.is_some_and(|sink| sink.needs_room));
        file.listen(link, events, context)?;
        let when = |condition: bool, fact: u32| if condition { fact } else { 0 };
        let is_over = self.heard.end && self.said.end;
        let is_datagram = file.kind == agent::KIND_DATAGRAM;
        let of_sockets = when(!is_over, WATCH_RESET)
            | when(
                is_writable,
                FACT_NO_SENDING | when(is_datagram && !self.is_holder, FACT_NO_PEER),
            );
        file.watch(link, when(is_shared, FACT_LAST) | when(!file.is_pipe(), of_sockets), context)
    }

    /// The link is over. What has come is written if it can be, and a socket shows if any is lost.
    pub fn finish(mut self, is_cut: bool, context: &mut Context) {
        let link = self.descriptor.link;
        let is_flushed = match (&mut self.sink, &mut self.file) {
            (Some(sink), Some(file)) => {
                sink.write(file, Occasion::Fence).is_ok() && sink.is_flushed()
            }
            _ => true,
        };
        let is_over = (self.heard.end && self.said.end) || self.heard.hang_up;
        // The stand-in never reached a program, and nobody else can read what was taken for it.
        let has_lost = !self.is_holder
            && self.source.as_ref().is_some_and(|source| !source.is_shared && source.sent > 0);
        let owes_error = self.is_holder && self.heard.reset;
        self.stop_mirror(context);
        context.notices.forget(link);
        context.set_care(link, Care::None);
        let Some(file) = self.file else { return };
        if !file.is_pipe() && (!is_flushed || owes_error || ((is_cut || has_lost) && !is_over)) {
            // Where that is not possible, only the log tells.
            let _ = context.driver.reset(file.as_fd(), true);
        }
        file.close(context);
    }
}
