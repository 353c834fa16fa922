// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! An original that has a link, but that its VM's driver still holds.
//!
//! A driver can tell the write end of a pipe by itself, and the agent has nothing to do for one
//! until bytes come. So its transaction goes at once, and the agent is woken with the first bytes.

use std::time::{Duration, Instant};

use binder_core::VmId;
use virtio_binder_protocol::agent::{self, Descriptor, Header, Take};
use virtio_binder_protocol::{EVENT_RELEASE_FILES, Event, RELEASE_AT_ONCE};
use zerocopy::IntoBytes;

use super::links::{Agent, End, Links};
use crate::guest::port::Port;

/// Only the agent can see the pipe's reader go. So it gets the pipe after this long at the least.
pub const UNCLAIMED_FOR: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
pub struct Unclaimed {
    /// The driver's token.
    pub token: u32,
    pub holder: VmId,
    pub since: Instant,
}

impl Unclaimed {
    /// Has the driver close it. The call that passed it may still be waiting for its reply.
    pub fn release(self, port: &Port) {
        let (id, kind) = (self.token.into(), EVENT_RELEASE_FILES);
        port.send(&[Event { id, kind, status: RELEASE_AT_ONCE }.as_bytes()]);
    }
}

pub fn write_end(link: u32) -> Descriptor {
    Descriptor { kind: agent::KIND_PIPE, flags: agent::FLAG_WRITE, link, ..Descriptor::default() }
}

impl Links {
    pub fn take_unclaimed(&mut self, lender: End) -> Option<Unclaimed> {
        self.agents.get_mut(lender.vm)?.unclaimed.remove(&lender.number)
    }

    /// Has the agent take the original, unless it has it. This must precede any mention of the link.
    pub fn claim(&mut self, lender: End) {
        if let Some(Unclaimed { token, holder, .. }) = self.take_unclaimed(lender) {
            let take = Take { token, count: 1 };
            let header = Header::new(agent::CLAIM, lender.number, size_of_val(&take));
            self.post(lender.vm, holder, header, take.as_bytes());
        }
    }

    /// Claims a VM's originals that have waited for `age`, and returns whether any others are left.
    pub fn claim_after(&mut self, vm: VmId, age: Duration) -> bool {
        let Some(Agent { unclaimed, .. }) = self.agents.get(vm) else { return false };
        let due = unclaimed.iter().filter(|(_, original)| original.since.elapsed() >= age);
        let due: Vec<End> = due.map(|(&number, _)| End { vm, number }).collect();
        let are_left = due.len() < unclaimed.len();
        due.into_iter().for_each(|lender| self.claim(lender));
        are_left
    }
}
