// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Stand-ins that are made before anyone has sent their originals.
//!
//! What services are sent most is the write end of a pipe, and every stand-in for one is alike. So
//! a VM that has received one is offered a few more at once, and those deliveries wait for no agent.
//! To the agent each is an ordinary offer, whose transaction is slow to come.

use binder_core::VmId;
use virtio_binder_protocol::agent::{self, Descriptor, Header};
use zerocopy::IntoBytes;

use super::links::{Agent, Links};
use super::unclaimed::write_end;

/// They are filled up to this when one is left. So the agent makes several in one turn, and the
/// next call does not wait for that.
const SPARES: usize = 4;

/// The numbers under which it was offered. No link and no transaction has them yet.
#[derive(Clone, Copy)]
pub struct Spare {
    pub token: u32,
    pub number: u32,
}

impl Links {
    pub fn is_spare(&self, vm: VmId, token: u32) -> bool {
        self.agents.get(vm).is_some_and(|agent| agent.spares.iter().any(|it| it.token == token))
    }

    /// An agent that is behind with its messages gets none.
    pub fn spares_wanted(&self, vm: VmId) -> usize {
        let is_short = |agent: &&Agent| agent.spares.len() <= 1 && agent.inbox.backlog(vm) == 0;
        self.agents.get(vm).filter(is_short).map_or(0, |agent| SPARES - agent.spares.len())
    }

    pub fn offer_spare(&mut self, vm: VmId, token: u32) {
        let Some(agent) = self.agents.get_mut(vm) else { return };
        let offered = write_end(agent.new_number());
        agent.spares.push_back(Spare { token, number: offered.link });
        let body = offered.as_bytes();
        self.post(vm, vm, Header::new(agent::OFFER, token, body.len()), body);
    }

    /// Uses a spare up, if that is all that a transaction needs.
    pub fn take_spare(&mut self, vm: VmId, descriptors: &[Descriptor]) -> Option<Spare> {
        let agent = self.agents.get_mut(vm)?;
        let fits = matches!(descriptors, [only] if *only == write_end(only.link));
        // While its offer waits in host memory, the sender's messages could overtake that.
        (fits && agent.inbox.backlog(vm) == 0).then(|| agent.spares.pop_front())?
    }

    pub fn withdraw_spares(&mut self, vm: VmId) {
        let spares = self.agents.get_mut(vm).map(|agent| std::mem::take(&mut agent.spares));
        for Spare { token, number } in spares.into_iter().flatten() {
            self.post(vm, vm, Header::new(agent::WITHDRAW, token, 0), &[]);
            self.post(vm, vm, Header::new(agent::CLOSE, number, 0), &[]);
        }
    }
}
