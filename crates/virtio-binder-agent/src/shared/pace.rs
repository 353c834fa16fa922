// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Bounds the work that the other VM can cause with the wakes in one window.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use virtio_binder_protocol::window::RINGS;

/// In one period, the agent takes so many rings, wakes so many words, or does other work like that.
const WORK: usize = 64;
const PERIOD: Duration = Duration::from_millis(1);
/// Looking at so many words or regions is like one wake.
pub const LOOKS: usize = 256;

#[derive(Default)]
pub struct Pace {
    /// The offsets of the regions that have a pass under way. They take turns.
    pub turns: VecDeque<u64>,
    /// The regions have not been looked at since the last ring.
    pub is_rung: bool,
    /// Since the daemon last heard that they were taken.
    rings: u32,
    work: usize,
    period_end: Option<Instant>,
}

impl Pace {
    pub fn ring(&mut self) {
        (self.is_rung, self.rings) = (true, self.rings + 1);
        self.spend(1);
    }

    pub fn spend(&mut self, work: usize) {
        self.work += work;
    }

    /// Whether more may be done now.
    pub fn allows(&mut self) -> bool {
        if self.work >= WORK && self.period_end.is_none_or(|end| end <= Instant::now()) {
            (self.work, self.period_end) = (self.work - WORK, Some(Instant::now() + PERIOD));
        }
        self.work < WORK
    }

    /// Whether the daemon is to be told that it may ring again.
    pub fn take_rings(&mut self) -> bool {
        let is_due = self.rings >= RINGS / 2 && self.allows();
        self.rings *= u32::from(!is_due);
        is_due
    }

    /// When work that had to wait can go on.
    pub fn deadline(&self) -> Option<Instant> {
        self.period_end
            .filter(|_| self.is_rung || self.rings >= RINGS / 2 || !self.turns.is_empty())
    }
}
