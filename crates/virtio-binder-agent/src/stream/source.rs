// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The direction of a stream from a file to its link.
//!
//! Bytes are either taken from the file as they are sent, or *shown*: sent, but left in the file.
//! All are shown while others can read the file. Otherwise they are taken as far as the window
//! goes, and a fence shows the rest. Those go on filling the file, and so hold its writer back.

use rustix::event::PollFlags;
use virtio_binder_protocol::agent::{self, Descriptor, Header, Span};
use zerocopy::IntoBytes;

use super::Ending;
use super::endpoint::{Endpoint, has_packets};
use super::queue::{Queue, cost};
use crate::context::Context;
use crate::links::Occasion;

pub const RACE: &str = "programs in two VMs read from it at once, and may have got the same bytes";

pub struct Source {
    link: u32,
    window: usize,
    allowance: usize,
    unacknowledged: usize,
    /// In units, like [`Self::shown`].
    pub sent: u64,
    shown: Queue,
    /// How many units the file had when it was last looked into.
    unread: u64,
    pub is_shared: bool,
    /// The file may have something that has not been sent.
    pub is_behind: bool,
    /// All has been sent, and the file had no writer left.
    pub is_at_end: bool,
    /// The other end takes nothing more.
    pub is_stopped: bool,
}

/// Leaves room in the allowance for the last piece, and for a whole file to be shown. A socket's
/// buffer can only be doubled, and has to hold all that.
pub fn window(kind: u32) -> usize {
    match kind {
        agent::KIND_PIPE => 256 << 10,
        agent::KIND_STREAM => 96 << 10,
        _ => 64 << 10,
    }
}

impl Source {
    pub fn new(descriptor: &Descriptor, is_shared: bool) -> Self {
        Self {
            link: descriptor.link,
            window: window(descriptor.kind),
            allowance: descriptor.allowance(),
            unacknowledged: 0,
            sent: 0,
            shown: Queue::new(has_packets(descriptor.kind)),
            unread: 0,
            is_shared,
            is_behind: true,
            is_at_end: false,
            is_stopped: false,
        }
    }

    /// How many units the file should have, if a program here could read those and wake nobody.
    pub fn exposed(&self) -> Option<u64> {
        (self.is_shared && !self.shown.is_empty()).then_some(self.unread)
    }

    /// Whether the file holds nothing that has not been sent.
    pub fn is_drained(&self, file: &mut Endpoint, context: &mut Context) -> bool {
        self.is_stopped || file.unread(context).is_ok_and(|unread| unread <= self.shown.units())
    }

    pub fn on_credit(&mut self, credit: u32) -> Result<(), Ending> {
        let left = self.unacknowledged.checked_sub(credit as usize);
        left.map(|left| self.unacknowledged = left).ok_or_else(Ending::violation)
    }

    /// The receiver has read a part of what was shown.
    pub fn on_consumed(
        &mut self,
        Span { from, to }: Span,
        file: &mut Endpoint,
        context: &mut Context,
    ) -> Result<(), Ending> {
        if !self.is_shared {
            return Ok(());
        }
        let units =
            to.checked_sub(from).filter(|_| to <= self.sent).ok_or_else(Ending::violation)?;
        if from != self.sent - self.shown.units() || file.unread(context)? < units {
            return Err(Ending::Cut(RACE.into()));
        }
        self.remove_shown(units, file, context)
    }

    fn remove_shown(
        &mut self,
        units: u64,
        file: &mut Endpoint,
        context: &mut Context,
    ) -> Result<(), Ending> {
        let (mut expected, mut found) = (self.shown.take(units), file.take(units, context)?);
        self.unread = self.unread.saturating_sub(units);
        // A FIFO can be at its end with no event.
        self.is_behind |= self.unread == 0;
        let is_same = expected.units() == found.units() && expected.gone_in(&mut found) == 0;
        if is_same { Ok(()) } else { Err(Ending::Cut(RACE.into())) }
    }

    /// The original is coming back to this VM's programs, and the receiver has read all.
    pub fn share(&mut self, file: &mut Endpoint, context: &mut Context) -> Result<(), Ending> {
        self.remove_shown(self.shown.units(), file, context)?;
        self.is_shared = true;
        context.send(agent::SHARED, self.link, &[]);
        Ok(())
    }

    /// Sends what can be sent.
    pub fn pump(
        &mut self,
        file: &mut Endpoint,
        occasion: Occasion,
        context: &mut Context,
    ) -> Result<(), Ending> {
        if self.is_shared && !self.is_behind && !self.shown.is_empty() {
            self.is_behind = file.unread(context)? != self.unread;
        }
        let may_take = !self.is_shared && self.unacknowledged < self.window;
        if may_take && !self.shown.is_empty() {
            self.remove_shown(self.shown.units(), file, context)?;
        }
        if !self.is_behind || !(may_take || self.is_shared || occasion == Occasion::Fence) {
            return Ok(());
        }
        // First, so that nothing can have come after what is found below.
        self.is_at_end = file.state().intersects(PollFlags::HUP | PollFlags::RDHUP);
        self.is_behind = self.is_shared || !self.is_stopped;
        while self.is_behind && may_take && self.unacknowledged < self.window {
            match file.read(context.outbox.room(file.piece_size()), &mut context.sieve)? {
                Some(length) => self.commit(length, context),
                None => self.is_behind = false,
            }
        }
        if self.is_behind && (self.is_shared || occasion == Occasion::Fence) {
            self.show(file, context)?;
        }
        self.is_at_end &= !self.is_behind;
        Ok(())
    }

    fn commit(&mut self, length: usize, context: &mut Context) {
        context.outbox.commit(Header::new(agent::DATA, self.link, length));
        self.sent += self.shown.units_in(length);
        self.unacknowledged += cost(length);
    }

    /// Makes the other end hold what the file holds.
    fn show(&mut self, file: &mut Endpoint, context: &mut Context) -> Result<(), Ending> {
        self.unread = file.unread(context)?;
        let found = file.peek(self.allowance, context)?;
        self.is_at_end |= found.is_none();
        let mut found = found.unwrap_or_else(|| Queue::new(false));
        let is_whole = found.units() >= self.unread;
        if let gone @ 1.. = self.shown.gone_in(&mut found) {
            let from = self.sent - self.shown.units();
            context.send(agent::CONSUMED, self.link, Span { from, to: from + gone }.as_bytes());
            self.shown.take(gone);
        }
        found.take(self.shown.units());
        while let Some(length) = found.front().map(<[u8]>::len).filter(|_| !self.is_stopped) {
            // The receiver's stand-in is to hold no more than the allowance either.
            if self.unacknowledged.max(self.shown.cost()) + cost(length) > self.allowance {
                return Ok(());
            }
            let piece = found.pop().unwrap_or_default();
            context.outbox.room(length).copy_from_slice(&piece);
            self.commit(length, context);
            self.shown.push(piece);
        }
        self.is_behind = !is_whole;
        Ok(())
    }
}
