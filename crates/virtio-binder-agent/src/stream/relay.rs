// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One end of a link for a pipe or a socket. Both ends work alike, and each direction has a window.

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use event_manager::EventSet;
use rustix::io::Errno;
use rustix::net::Shutdown;
use virtio_binder_protocol::agent::{self, DATA_OVERHEAD, MAX_BODY, WINDOW};
use zerocopy::{FromBytes, IntoBytes};

use super::endpoint::{Endpoint, Found};
use crate::context::{Alarm, Context};

/// Under half of the window, so that three can be on their way.
const CHUNK: usize = 124 << 10;
/// A pipe that has carried this much is made larger.
const BULK: u64 = 1 << 20;
/// How long an original that has come back is left to its own VM's programs.
const DEFERENCE: Duration = Duration::from_secs(1);

/// Why a link is over.
pub enum Ending {
    Done,
    Broken(String),
}

/// The direction from the file to the link.
#[derive(Default)]
struct Source {
    is_started: bool,
    is_readable: bool,
    unacknowledged: usize,
    deference: Deference,
}

/// Whether bytes are left for another reader first.
#[derive(Clone, Copy, Default, PartialEq)]
enum Deference {
    #[default]
    None,
    Armed,
    Until(Instant),
}

/// The direction from the link to the file.
#[derive(Default)]
struct Sink {
    pending: VecDeque<Vec<u8>>,
    /// How much of the first is written.
    begun: usize,
    /// What `pending` counts against the window.
    cost: usize,
    /// What has been written and not acknowledged.
    owed: usize,
    /// No more will come, and once all is written a socket is to be shut down.
    is_ended: bool,
    /// The file is to be watched for room. Most never fill up, and each would report room at once.
    has_filled: bool,
}

pub struct Relay {
    pub endpoint: Endpoint,
    link: u32,
    source: Option<Source>,
    sink: Option<Sink>,
    /// For a socket's stand-in.
    pub watch: Option<i32>,
    /// The other end takes and sends nothing more, so the link is over once all is written.
    is_hung_up: bool,
    has_sent_hang_up: bool,
    /// The events for which the file is registered, once it is.
    watched: Option<EventSet>,
    /// The bytes that have gone each way, and one for each packet.
    pub taken: u64,
    pub given: u64,
}

fn cost(length: usize) -> usize {
    length + DATA_OVERHEAD as usize
}

impl Relay {
    /// An original is read only once [`agent::START`] has come.
    pub fn new(endpoint: Endpoint, link: u32, [reads, writes, is_started]: [bool; 3]) -> Self {
        Self {
            endpoint,
            link,
            source: reads.then(|| Source { is_started, ..Source::default() }),
            sink: writes.then(Sink::default),
            watch: None,
            is_hung_up: false,
            has_sent_hang_up: false,
            watched: None,
            taken: 0,
            given: 0,
        }
    }

    /// Registers the file for the events that it needs now, whatever it was registered for before.
    /// Errors and hang-ups are reported without being asked for.
    pub fn watch_events(&mut self, context: &mut Context<'_, '_>) -> std::io::Result<()> {
        let mut set = EventSet::empty();
        set.set(EventSet::IN | EventSet::READ_HANG_UP, self.source.is_some());
        set.set(EventSet::OUT, self.sink.as_ref().is_some_and(|sink| sink.has_filled));
        match self.watched.replace(set) {
            Some(earlier) if earlier == set => return Ok(()),
            Some(_) => context.unwatch(self.endpoint.as_fd()),
            None => {}
        }
        context.watch(self.endpoint.as_fd(), self.link, set)
    }

    pub fn watch_or_break(&mut self, context: &mut Context<'_, '_>) -> Result<(), Ending> {
        self.watch_events(context)
            .map_err(|error| Ending::Broken(format!("watching it failed: {error}")))
    }

    /// Whether all that came on the link is written.
    pub fn is_flushed(&self) -> bool {
        self.sink.as_ref().is_none_or(|sink| sink.pending.is_empty())
    }

    /// At the end of such a pipe nothing is on its way, so closing the link says all.
    fn is_unused_pipe(&self) -> bool {
        let is_read = self.source.as_ref().is_some_and(|source| source.is_started);
        is_read && self.endpoint.is_pipe() && self.taken == 0
    }

    pub fn defer_to_other_readers(&mut self) {
        self.source.iter_mut().for_each(|source| source.deference = Deference::Armed);
    }

    /// Leaves only the writing of what has come.
    pub fn hang_up(&mut self) {
        (self.source, self.is_hung_up) = (None, true);
    }

    pub fn on_event(&mut self, set: EventSet, context: &mut Context<'_, '_>) -> Result<(), Ending> {
        if set == EventSet::HANG_UP && self.is_unused_pipe() {
            return Err(Ending::Done);
        }
        if let Some(source) = &mut self.source {
            source.is_readable |= set != EventSet::OUT;
        }
        // A pipe with no reader reports an error, and a socket that is shut both ways a hang-up.
        let refusal = if self.endpoint.is_pipe() { EventSet::ERROR } else { EventSet::HANG_UP };
        if set.contains(refusal) {
            self.stop_writing(context)?;
        }
        self.advance(context)
    }

    pub fn on_message(
        &mut self,
        kind: u32,
        body: &[u8],
        context: &mut Context<'_, '_>,
    ) -> Result<(), Ending> {
        let broken = || Ending::Broken("the other VM's agent broke the protocol".into());
        match (kind, &mut self.source, &mut self.sink) {
            (agent::START, Some(source), _) => source.is_started = true,
            (agent::CREDIT, Some(source), _) => {
                let credit = u32::read_from_bytes(body).or(Err(broken()))? as usize;
                source.unacknowledged =
                    source.unacknowledged.checked_sub(credit).ok_or_else(broken)?;
            }
            (agent::DATA, _, Some(sink)) if sink.cost >= WINDOW as usize || sink.is_ended => {
                return Err(broken());
            }
            (agent::DATA, _, Some(_)) => self.take_data(body, context)?,
            (agent::END, _, Some(sink)) => sink.is_ended = true,
            (agent::STOP, Some(_), _) => {
                self.source = None;
                self.endpoint.shut_down(Shutdown::Read);
            }
            (agent::HANG_UP, ..) => self.hang_up(),
            _ => {}
        }
        self.advance(context)
    }

    fn take_data(&mut self, bytes: &[u8], context: &mut Context<'_, '_>) -> Result<(), Ending> {
        self.given += self.measure(bytes.len());
        let written = if self.is_flushed() { self.write(bytes, context)? } else { None };
        match (&mut self.sink, written) {
            (Some(sink), Some(written)) if written == bytes.len() => sink.owed += cost(written),
            (Some(sink), _) => {
                sink.begun += written.unwrap_or(0);
                sink.cost += cost(bytes.len());
                sink.pending.push_back(bytes.into());
                sink.has_filled = true;
                self.watch_or_break(context)?;
            }
            (None, _) => {}
        }
        Ok(())
    }

    fn measure(&self, length: usize) -> u64 {
        length as u64 + u64::from(self.endpoint.has_packets())
    }

    /// Returns `None` if the file takes nothing, now or ever.
    fn write(
        &mut self,
        bytes: &[u8],
        context: &mut Context<'_, '_>,
    ) -> Result<Option<usize>, Ending> {
        match self.endpoint.write(bytes) {
            Ok(written) => Ok(Some(written)),
            Err(Errno::AGAIN) => Ok(None),
            Err(Errno::PIPE | Errno::CONNRESET) => self.stop_writing(context).map(|()| None),
            // A datagram socket's peer has gone.
            Err(Errno::CONNREFUSED | Errno::NOTCONN) if self.watch.is_none() => Err(Ending::Done),
            Err(Errno::CONNREFUSED | Errno::NOTCONN) => self.stop_writing(context).map(|()| None),
            Err(error) => Err(Ending::Broken(format!("writing to it failed: {error}"))),
        }
    }

    fn stop_writing(&mut self, context: &mut Context<'_, '_>) -> Result<(), Ending> {
        match self.sink.take() {
            Some(_) if self.endpoint.is_pipe() => return Err(Ending::Done),
            Some(_) if !self.is_closed(context) && !self.is_hung_up => {
                context.send(agent::STOP, self.link, &[]);
            }
            _ => {}
        }
        Ok(())
    }

    /// Whether this is a socket's stand-in, and its program has closed it.
    fn is_closed(&self, context: &mut Context<'_, '_>) -> bool {
        self.watch.is_some_and(|watch| context.services.closes.has_closed(watch))
    }

    /// Moves what can be moved.
    pub fn advance(&mut self, context: &mut Context<'_, '_>) -> Result<(), Ending> {
        if self.taken.max(self.given) >= BULK {
            self.endpoint.enlarge();
        }
        self.flush(context)?;
        self.pump(context)
    }

    /// The stand-in has been closed. What was written to it still has to be sent.
    pub fn on_close(&mut self, context: &mut Context<'_, '_>) -> Result<(), Ending> {
        self.sink = None;
        match &mut self.source {
            Some(source) => source.is_readable = true,
            None => self.send_hang_up(context),
        }
        self.advance(context)
    }

    fn send_hang_up(&mut self, context: &mut Context<'_, '_>) {
        self.source = None;
        if !std::mem::replace(&mut self.has_sent_hang_up, true) && !self.is_hung_up {
            context.send(agent::HANG_UP, self.link, &[]);
        }
    }

    fn flush(&mut self, context: &mut Context<'_, '_>) -> Result<(), Ending> {
        while let Some((bytes, begun)) =
            self.sink.as_mut().and_then(|sink| Some((sink.pending.pop_front()?, sink.begun)))
        {
            let written = self.write(&bytes[begun..], context)?;
            let Some(sink) = &mut self.sink else { break };
            sink.begun += written.unwrap_or(0);
            if written.is_none() || sink.begun < bytes.len() {
                sink.pending.push_front(bytes);
                break;
            }
            sink.begun = 0;
            sink.cost -= cost(bytes.len());
            sink.owed += cost(bytes.len());
        }
        let is_flushed = self.is_flushed();
        match &mut self.sink {
            _ if is_flushed && self.is_hung_up => return Err(Ending::Done),
            Some(Sink { is_ended: true, .. }) if is_flushed => {
                if self.endpoint.is_pipe() {
                    return Err(Ending::Done);
                }
                self.endpoint.shut_down(Shutdown::Write);
                self.sink = None;
            }
            Some(sink) if sink.owed >= WINDOW as usize / 4 && !self.is_hung_up => {
                let credit = u32::try_from(std::mem::take(&mut sink.owed)).unwrap_or(u32::MAX);
                context.send(agent::CREDIT, self.link, credit.as_bytes());
            }
            _ => {}
        }
        Ok(())
    }

    fn pump(&mut self, context: &mut Context<'_, '_>) -> Result<(), Ending> {
        while self.may_read(context) {
            let size = if self.endpoint.has_packets() { MAX_BODY as usize } else { CHUNK };
            match self.endpoint.read(context.services.outbox.room(size)) {
                Ok(Found::Bytes(length)) => {
                    context.services.outbox.commit(agent::DATA, self.link, length);
                    self.taken += self.measure(length);
                    self.source.iter_mut().for_each(|source| source.unacknowledged += cost(length));
                }
                Ok(Found::End) if self.is_unused_pipe() => return Err(Ending::Done),
                Ok(Found::End) if self.is_closed(context) => self.send_hang_up(context),
                Ok(Found::End) => {
                    self.source = None;
                    context.send(agent::END, self.link, &[]);
                }
                Ok(Found::Unfit(reason)) => return Err(Ending::Broken(reason.into())),
                Err(Errno::AGAIN)
                    if self.endpoint.kind == agent::KIND_DATAGRAM && self.is_closed(context) =>
                {
                    // The last packet may have come since the read.
                    if self.endpoint.is_empty() {
                        self.send_hang_up(context);
                    }
                }
                Err(Errno::AGAIN) => {
                    self.source.iter_mut().for_each(|source| source.is_readable = false)
                }
                Err(error) => return Err(Ending::Broken(format!("reading it failed: {error}"))),
            }
        }
        Ok(())
    }

    fn may_read(&mut self, context: &mut Context<'_, '_>) -> bool {
        let Some(source) = &mut self.source else { return false };
        if !source.is_started || !source.is_readable || source.unacknowledged >= WINDOW as usize {
            return false;
        }
        match source.deference {
            Deference::None => {}
            Deference::Armed => {
                let deadline = Instant::now() + DEFERENCE;
                source.deference = Deference::Until(deadline);
                context.services.alarms.insert((deadline, Alarm::Stream(self.link)));
            }
            Deference::Until(deadline) if Instant::now() < deadline => {}
            Deference::Until(_) if self.endpoint.is_empty() && !self.endpoint.is_shut() => {
                (source.deference, source.is_readable) = (Deference::Armed, false);
            }
            Deference::Until(_) => source.deference = Deference::None,
        }
        source.deference == Deference::None
    }
}
