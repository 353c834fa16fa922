// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A stand-in whose original has other readers. Both then hold the same bytes, and what a program
//! reads from one has to go from the other too. The holder keeps a descriptor for that.

use std::os::fd::OwnedFd;

use virtio_binder_protocol::agent::{self, Span};
use zerocopy::IntoBytes;

use super::Ending;
use super::endpoint::Endpoint;
use super::sink::Sink;
use super::source::RACE;
use crate::context::Context;

pub struct Mirror {
    pub stand_in: Endpoint,
    link: u32,
    /// How many units have gone from it, as far as the lender has been told.
    gone: u64,
}

impl Mirror {
    /// For a stand-in that is empty, after so many units have come for it.
    pub fn new(stand_in: OwnedFd, (kind, link): (u32, u32), received: u64) -> Self {
        Self { stand_in: Endpoint::new(stand_in, kind), link, gone: received }
    }

    /// How many units it should have, if a program could read those and wake nobody.
    pub fn exposed(&self, sink: &Sink) -> Option<u64> {
        (self.gone < sink.received).then(|| sink.received - self.gone)
    }

    /// Tells the lender what programs have read.
    pub fn report(&mut self, sink: &Sink, context: &mut Context) -> Result<(), Ending> {
        if self.gone < sink.received {
            let unread = self.stand_in.unread(context)?.saturating_add(sink.waiting());
            let span = Span { from: self.gone, to: sink.received.saturating_sub(unread) };
            if span.from < span.to {
                context.send(agent::CONSUMED, self.link, span.as_bytes());
                self.gone = span.to;
            }
        }
        Ok(())
    }

    /// Another reader has taken this from the original.
    pub fn on_consumed(
        &mut self,
        Span { from, to }: Span,
        sink: &mut Sink,
        context: &mut Context,
    ) -> Result<(), Ending> {
        let units =
            to.checked_sub(from).filter(|_| to <= sink.received).ok_or_else(Ending::violation)?;
        let written = sink.received - sink.waiting();
        let here = units.min(written.saturating_sub(from));
        // The count is checked afterwards too, in case a program has read in the meantime.
        let is_exact = from == self.gone
            && self.stand_in.take(here, context)?.units() == here
            && self.stand_in.unread(context)? == written.saturating_sub(to);
        sink.skip(units - here);
        self.gone = to;
        if is_exact { Ok(()) } else { Err(Ending::Cut(RACE.into())) }
    }
}
