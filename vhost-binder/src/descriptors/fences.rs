// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Keeps a transaction from overtaking what its sender's VM has done to passed files.
//!
//! 1. The sender's agent gets a *marker*, if its driver says that it may be behind. It answers once
//!    it has passed everything on.
//! 2. Each agent that it has sent effects to gets a marker behind those. Until that is answered,
//!    deliveries to that agent's VM are held. If the effects are many, the sender waits instead, so
//!    that it cannot hold up the calls of others.
//! 3. An effect can go on through a *junction*: an agent with links to a third VM, or with a link in
//!    a *chain*, which is for a stand-in that was passed on. When that answers, step 2 is repeated
//!    for it. The sender waits for this unless the junction is paused. Nor does it wait for the
//!    receiver's agent, which holds the delivery anyway, unless a chain can bring effects back there.
//!
//! An agent that leaves a marker unanswered for too long has its links cut off.

use std::collections::BTreeMap;

use binder_core::VmId;
use virtio_binder_protocol::agent::{self, Header};

use super::transfers::Transfers;
use crate::links::{Fences, Lane, Link, Links, Marker, Wait};
use crate::port::Port;

/// How many ticks an agent has to answer. A paused VM has none.
pub const PATIENCE: u32 = 10;
/// Busy streams can run in a circle, so a fence follows effects through only so many agents.
const MOST_HOPS: u8 = 16;
/// A marker behind more bytes than this holds no deliveries.
const MOST_AHEAD: usize = 1 << 20;

fn merge(wait: &mut Wait, more: impl IntoIterator<Item = (Lane, u64)>, hops: u8) {
    for (lane, marker) in more.into_iter().filter(|_| hops <= MOST_HOPS) {
        let known = wait.entry(lane).or_insert((marker, hops));
        *known = (known.0.max(marker), known.1.min(hops));
    }
}

/// Takes out what an agent has answered. Returns the count of hops for what follows from that.
fn take_answered(wait: &mut Wait, vm: VmId, open: &BTreeMap<u64, Marker>) -> Option<u8> {
    let mut next: Option<u8> = None;
    wait.retain(|&(agent, _), &mut (marker, hops)| {
        let is_answered = agent == vm && !open.contains_key(&marker);
        next = next.into_iter().chain(is_answered.then_some(hops + 1)).min();
        !is_answered
    });
    next
}

impl Links {
    /// Sends a marker behind the messages in a lane.
    pub fn mark(&mut self, (to, source): Lane) -> Option<(Lane, u64)> {
        let is_far = self.agents.get(to)?.inbox.backlog(source) > MOST_AHEAD;
        let holds_deliveries = !is_far || !self.is_running(to);
        let (fences, port) = (&mut self.agents[to].fences, self.ports.get(to)?);
        fences.last_marker += 1;
        let (number, sent_at) = (fences.last_marker, fences.ticks);
        fences.markers.insert(number, Marker { source, sent_at, holds_deliveries });
        port.set_held(port.is_held() || holds_deliveries);
        port.ticker.start();
        let id = u32::try_from(number & u64::from(u32::MAX)).unwrap_or(0);
        self.post(to, source, Header::new(agent::FENCE, id, 0), &[]);
        Some(((to, source), number))
    }

    fn holds_deliveries(&self, ((vm, _), number): (Lane, u64)) -> bool {
        let marker = self.agents.get(vm).and_then(|agent| agent.fences.markers.get(&number));
        marker.is_some_and(|marker| marker.holds_deliveries)
    }

    fn is_running(&self, vm: VmId) -> bool {
        self.ports.get(vm).is_some_and(|port| port.while_running(|_| ()).is_some())
    }

    fn has_link(&self, vm: VmId, test: impl Fn(&Link) -> bool) -> bool {
        let mut links = self.agents.get(vm).into_iter().flat_map(|agent| agent.links.values());
        links.any(|&id| test(&self.all[id]))
    }

    fn is_chained(&self, (vm, source): Lane) -> bool {
        [vm, source].iter().any(|&vm| self.agents.get(vm).is_some_and(|it| it.fences.is_chained))
    }

    fn is_junction(&self, (vm, source): Lane) -> bool {
        let is_third = |other: VmId| other != vm && other != source;
        self.is_chained((vm, source))
            || self.has_link(vm, |link| is_third(link.lender.vm) || is_third(link.holder.vm))
    }

    /// Puts markers behind an agent's effects. Returns what its VM may have to wait for.
    fn spread(&mut self, from: VmId) -> Vec<(Lane, u64)> {
        let Some(agent) = self.agents.get_mut(from) else { return Vec::new() };
        for to in std::mem::take(&mut agent.fences.touched) {
            let marker = self.mark((to, from));
            let marker = marker.filter(|&it| !self.holds_deliveries(it) || self.is_junction(it.0));
            merge(&mut self.agents[from].fences.awaited, marker, 1);
        }
        self.agents[from].fences.awaited.iter().map(|(&lane, it)| (lane, it.0)).collect()
    }

    /// Takes step 2 for a transaction that is going to a VM, and adds what that has to wait for.
    pub fn fence(&mut self, from: VmId, to: VmId, wait: &mut Wait, hops: u8) {
        let matter = self.spread(from).into_iter().filter(|&marker @ (lane, _)| {
            let is_covered = lane.0 == to && self.holds_deliveries(marker);
            self.is_running(lane.0) && (!is_covered || self.is_chained(lane))
        });
        merge(wait, matter, hops);
    }

    /// Takes step 1.
    pub fn await_own_agent(&mut self, vm: VmId, wait: &mut Wait) {
        merge(wait, self.mark((vm, vm)), 0);
    }

    /// Tells an agent if its VM's transactions no longer need a fence.
    pub fn release_if_unlinked(&mut self, vm: VmId) {
        if let Some(agent) = self.agents.get(vm)
            && agent.links.is_empty()
            && agent.fences.awaited.is_empty()
            && agent.inbox.is_flushed()
        {
            self.post(vm, vm, Header::new(agent::UNLINKED, 0, 0), &[]);
        }
    }

    /// Sends a delivery, unless it has to wait for the markers that its VM's agent has now.
    pub fn deliver(&mut self, port: &Port, event: Vec<u8>) {
        let is_current = self.ports.get(port.vm.id).is_some_and(|it| std::ptr::eq(&**it, port));
        match self.agents.get_mut(port.vm.id).map(|agent| &mut agent.fences) {
            Some(fences) if is_current && port.is_held() => {
                fences.held.push_back((fences.last_marker, event.into()))
            }
            _ => port.send(&[&event]),
        }
    }
}

impl Transfers {
    /// An agent has answered the marker with this id.
    pub fn settle(&mut self, vm: VmId, id: u32) {
        let Some(agent) = self.links.agents.get_mut(vm) else { return };
        let last = agent.fences.last_marker;
        let number = last.wrapping_sub(last.wrapping_sub(id.into()) & u64::from(u32::MAX));
        if agent.fences.markers.remove(&number).is_some() {
            self.follow_answers(vm);
        }
    }

    /// Cuts off an agent's links, or only those to one peer, so that nothing waits for them.
    pub fn cut_off(&mut self, vm: VmId, peer: Option<VmId>, reason: &str) {
        let Links { agents, all, .. } = &mut self.links;
        let Some(agent) = agents.get_mut(vm) else { return };
        let is_meant = |other: VmId| peer.is_none_or(|peer| peer == other);
        agent.fences.markers.retain(|_, marker| !is_meant(marker.source));
        let mut links: Vec<_> = agent.links.values().copied().collect();
        links.retain(|&id| is_meant(all[id].lender.vm) || is_meant(all[id].holder.vm));
        links.into_iter().for_each(|link| self.links.sever(link, None, reason));
        self.follow_answers(vm);
    }

    /// Goes on with all that has waited for an agent's answers so far.
    fn follow_answers(&mut self, vm: VmId) {
        let Self { links, guests, .. } = self;
        let open = std::mem::take(&mut links.agents[vm].fences.markers);
        let answered =
            |(id, awaited): (VmId, &mut Wait)| Some((id, take_answered(awaited, vm, &open)?));
        let waiters = links.agents.iter_mut().map(|(id, agent)| (id, &mut agent.fences.awaited));
        let waiters: Vec<(VmId, u8)> = waiters.filter_map(answered).collect();
        links.agents[vm].fences.markers = open;
        for (waiter, hops) in waiters {
            let further = links.spread(vm);
            merge(&mut links.agents[waiter].fences.awaited, further, hops);
        }
        for (sender, guest) in guests {
            for request in guest.requests.values_mut() {
                let open = &links.agents[vm].fences.markers;
                let Some(hops) = take_answered(&mut request.wait, vm, open) else { continue };
                links.fence(vm, request.to, &mut request.wait, hops);
                // Only the sender's worker can send it, and its agent's answer wakes that.
                if request.wait.is_empty() && sender != vm {
                    merge(&mut request.wait, links.mark((sender, sender)), MOST_HOPS);
                }
            }
        }
        let Fences { touched, awaited, markers, is_chained, .. } = &links.agents[vm].fences;
        if *is_chained && touched.is_empty() && awaited.is_empty() && markers.is_empty() {
            links.agents[vm].fences.is_chained = links.has_link(vm, Link::is_chained);
        }
        let (fences, Some(port)) = (&mut links.agents[vm].fences, links.ports.get(vm)) else {
            return;
        };
        let first = fences.first_holding();
        let free = fences.held.partition_point(|(last, _)| first.is_none_or(|first| *last < first));
        fences.held.drain(..free).for_each(|(_, event)| port.send(&[&event]));
        port.set_held(first.is_some());
    }

    /// A tick has passed for a VM. Returns whether it needs another.
    pub fn tick(&mut self, vm: VmId) -> bool {
        for request in self.guests.get_mut(vm).into_iter().flat_map(|it| it.requests.values_mut()) {
            request.wait.retain(|&(junction, _), _| self.links.is_running(junction));
        }
        let Some(fences) = self.links.agents.get_mut(vm).map(|it| &mut it.fences) else {
            return false;
        };
        fences.ticks = fences.ticks.wrapping_add(1);
        let Some(&oldest) = fences.markers.values().next() else { return false };
        if fences.ticks.wrapping_sub(oldest.sent_at) > PATIENCE {
            // Behind many messages, the fault may be their sender's.
            fences.is_hung = oldest.holds_deliveries;
            let peer = (!oldest.holds_deliveries).then_some(oldest.source);
            let name = self.links.ports.get(vm).map_or("", |port| &port.vm.name);
            self.cut_off(vm, peer, &format!("the agent of VM {name} did not answer in time"));
        }
        true
    }
}
