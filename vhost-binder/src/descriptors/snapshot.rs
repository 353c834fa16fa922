// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The relay's part of a snapshot.
//!
//! No link outlasts a restore. So this holds just the messages that the agent has yet to read, and
//! those end with what it would be told if every other VM died.

use std::collections::BTreeSet;

use binder_core::{Resource, VmId};
use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;
use virtio_binder_protocol::agent::{self, Header};

use super::transfers::{Offer, Transfers};
use crate::links::{Agent, Inbox, Links, Position, most_backlog};
use crate::snapshot_file::{Input, Output, Unrestorable, require};
use crate::vm::Vm;

#[derive(Serialize, Deserialize)]
struct SavedAgent<'a> {
    inbox: Position,
    last_number: u32,
    #[serde(borrow)]
    unread: &'a Bytes,
}

pub struct RelaySnapshot<'a> {
    last_request: u32,
    last_token: u32,
    /// The tokens of the stand-ins whose transactions have been sent to the VM.
    offers: Vec<u32>,
    agent: Option<SavedAgent<'a>>,
}

impl<'a> RelaySnapshot<'a> {
    pub fn read(from: &mut Input<'a>, vm: &Vm) -> Result<Self, Unrestorable> {
        let ((last_request, last_token), budgets) = (from.take()?, &vm.policy.budgets);
        let offers =
            from.list(budgets.limit(Resource::Buffers), Unrestorable::OverBudget("buffers"))?;
        let agent: Option<SavedAgent<'a>> = from.take()?;
        if let Some(SavedAgent { inbox, unread, .. }) = &agent {
            require(inbox.is_valid(), "its agent's inbox is not one")?;
            // The VM's own messages, and those of all others.
            if unread.len() as u64 > 2 * most_backlog(budgets.descriptor_bytes) {
                return Err(Unrestorable::OverBudget("descriptor_bytes"));
            }
        }
        Ok(Self { last_request, last_token, offers, agent })
    }
}

impl Transfers {
    /// The VM's driver has a session.
    pub(super) fn write_snapshot(&self, vm: VmId, to: &mut Output) {
        let requests = self.guests.values().flat_map(|guest| guest.requests.values());
        let unsent: BTreeSet<u32> =
            requests.filter(|it| it.to == vm).flat_map(|it| it.token).collect();
        let guest = &self.guests[vm];
        let (withdrawn, sent): (Vec<u32>, Vec<u32>) =
            guest.offers.keys().partition(|token| unsent.contains(token));
        to.put(&(guest.last_request, guest.last_token, sent));

        let Some(agent) = self.links.agents.get(vm) else { return to.put(&None::<()>) };
        // This copy has no ports, and so can reach no guest.
        let mut links = Links::default();
        links.all = self.links.all.clone();
        links.agents.insert(vm, agent.clone());
        for token in withdrawn {
            links.post(vm, guest.offers[&token].from, Header::new(agent::WITHDRAW, token, 0), &[]);
        }
        agent.links.values().for_each(|&link| links.sever(link, None, ""));
        let Agent { ref inbox, last_number, .. } = links.agents[vm];
        let unread = &inbox.unwritten();
        to.put(&Some(SavedAgent {
            inbox: inbox.position,
            last_number,
            unread: Bytes::new(unread),
        }));
    }

    /// The VM has just joined.
    pub(super) fn load_snapshot(&mut self, vm: VmId, saved: &RelaySnapshot<'_>) {
        let guest = &mut self.guests[vm];
        (guest.last_request, guest.last_token) = (saved.last_request, saved.last_token);
        let offer = Offer { from: vm, sender: "a program".into(), ..Offer::default() };
        guest.offers.extend(saved.offers.iter().map(|&token| (token, offer.clone())));
        if let Some(SavedAgent { inbox, last_number, unread }) = saved.agent {
            self.links.attach(vm, Inbox::at(inbox));
            let agent = &mut self.links.agents[vm];
            agent.last_number = last_number & !1;
            if !unread.is_empty() {
                agent.inbox.push(vm, unread.to_vec());
            }
            self.links.touch(vm);
        }
    }
}
