// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The direction of a stream from a link to its file.
//!
//! What does not fit waits here. A fence cannot wait for a reader, so it stretches the file. The
//! other end then gets no credit until the file has room again, which keeps that from adding up.

use rustix::io::Errno;
use virtio_binder_protocol::agent::{self, Descriptor};
use zerocopy::IntoBytes;

use super::Ending;
use super::endpoint::{Endpoint, has_packets};
use super::queue::{Queue, cost};
use super::source::window;
use crate::context::Context;
use crate::links::Occasion;

pub struct Sink {
    link: u32,
    allowance: usize,
    /// Credit is given in at least such amounts.
    least_credit: usize,
    pending: Queue,
    /// What has left [`Self::pending`] and is not acknowledged.
    owed: usize,
    /// In units.
    pub received: u64,
    /// The file is to be watched for room. Most never fill up, and each would report room at once.
    pub needs_room: bool,
    /// Why the file takes nothing more.
    pub refusal: Option<Errno>,
}

impl Sink {
    pub fn new(descriptor: &Descriptor) -> Self {
        Self {
            link: descriptor.link,
            allowance: descriptor.allowance(),
            least_credit: window(descriptor.kind) / 4,
            pending: Queue::new(has_packets(descriptor.kind)),
            owed: 0,
            received: 0,
            needs_room: false,
            refusal: None,
        }
    }

    /// How many units have come, and are not in the file yet.
    pub fn waiting(&self) -> u64 {
        self.pending.units()
    }

    /// Whether all that came is written, or never will be.
    pub fn is_flushed(&self) -> bool {
        self.pending.is_empty() || self.refusal.is_some()
    }

    pub fn on_data(&mut self, mut bytes: &[u8], file: Option<&mut Endpoint>) -> Result<(), Ending> {
        if self.pending.cost() + self.owed + cost(bytes.len()) > self.allowance {
            return Err(Ending::violation());
        }
        self.received += self.pending.units_in(bytes.len());
        // As a rule it can go straight to the file. An error will come again, and is handled then.
        let written = file.filter(|_| self.pending.is_empty()).map(|file| file.write(bytes, false));
        if let Some(Ok(length)) = written {
            (self.owed, bytes) = (self.owed + length, &bytes[length..]);
        }
        match written {
            Some(Ok(_)) if bytes.is_empty() => self.owed += cost(0),
            // Each piece may take one of a pipe's buffers, and a fence can add only so many.
            _ => self.owed += self.pending.append(bytes),
        }
        Ok(())
    }

    /// Drops units from the front of what waits.
    pub fn skip(&mut self, units: u64) {
        let before = self.pending.cost();
        self.pending.take(units);
        self.owed += before - self.pending.cost();
    }

    /// Writes what waits, as far as it fits.
    pub fn write(&mut self, file: &mut Endpoint, occasion: Occasion) -> Result<(), Ending> {
        while let Some(piece) = self.pending.front().filter(|_| self.refusal.is_none()) {
            match file.write(piece, occasion == Occasion::Fence) {
                Ok(_) if piece.is_empty() => self.owed += self.pending.pop().map_or(0, |_| cost(0)),
                Ok(length) => self.skip(self.pending.units_in(length)),
                Err(Errno::AGAIN) => break,
                Err(
                    error @ (Errno::PIPE | Errno::CONNRESET | Errno::CONNREFUSED | Errno::NOTCONN),
                ) => self.refusal = Some(error),
                Err(error) => return Err(Ending::Cut(format!("writing to it failed: {error}"))),
            }
        }
        Ok(())
    }

    /// Writes, and gives credit for that.
    /// `is_mirror` says that the file holds only what the original holds too, and so has a bound.
    pub fn flush(
        &mut self,
        file: &mut Endpoint,
        (occasion, is_mirror): (Occasion, bool),
        context: &mut Context,
    ) -> Result<(), Ending> {
        self.write(file, occasion)?;
        let is_due = self.owed >= self.least_credit && self.refusal.is_none();
        let is_crowded = ((is_due && !is_mirror) || file.is_stretched()) && file.is_crowded();
        if is_due && !is_crowded {
            let credit = u32::try_from(std::mem::take(&mut self.owed)).unwrap_or(u32::MAX);
            context.send(agent::CREDIT, self.link, credit.as_bytes());
        }
        self.needs_room |= is_crowded || !self.is_flushed();
        Ok(())
    }
}
