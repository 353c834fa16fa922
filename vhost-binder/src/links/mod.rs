// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The links between agents, one for each descriptor that is open in another VM: who may send on
//! each, and what each costs. A pipe's bytes go through [`Links::forward`].

mod inbox;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use binder_core::{Tally, User, VmId};
use serde_bytes::ByteBuf;
use slotmap::{SecondaryMap, SlotMap};
use virtio_binder_protocol::agent::{self, Descriptor, Header};

use crate::port::Port;
pub use inbox::{Inbox, Position, SourceQueue, is_inbox_size};

/// The text with which an agent is told that a link has been cut off. The log has the reason.
const CUT: &[u8] = b"cut off";
/// Room beyond a budget, for headers and for the last messages of links that have closed.
const SLACK: u64 = 1 << 20;

/// How many bytes of one VM's may wait for an agent, with this `descriptor_bytes`.
pub fn most_backlog(budget: u32) -> u64 {
    u64::from(budget) + u64::from(budget / 64) + SLACK
}

slotmap::new_key_type! {
    pub struct LinkId;
}

/// A link as one agent knows it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct End {
    pub vm: VmId,
    pub number: u32,
}

/// What a link leads to, beyond its lender.
#[derive(Clone, Copy)]
pub enum Subject {
    /// A pipe or socket. If the lender has it as a stand-in, this is the link for that.
    Stream { origin: Option<LinkId> },
    /// A file or terminal, by the lender's number. Several links can lead to one.
    File { number: u32 },
    /// Memory that is being copied, with the bytes that are still to come.
    Memory { missing: u64 },
}

#[derive(Clone)]
pub struct Link {
    pub lender: End,
    pub holder: End,
    pub subject: Subject,
    pub kind: u32,
    pub access: u32,
    /// The VM that passed the descriptor, and so pays for it.
    pub payer: VmId,
    /// That VM's `descriptor_bytes` when it did so.
    pub budget: u32,
    /// Whose part of that VM's budgets it uses.
    pub user: User,
    pub program: Arc<str>,
    pub bytes: usize,
    /// The lender's name for the open file.
    pub identity: u64,
}

impl Link {
    pub fn is_chained(&self) -> bool {
        matches!(self.subject, Subject::Stream { origin: Some(_) })
    }

    fn copied_bytes(&self) -> usize {
        if matches!(self.subject, Subject::Memory { .. }) { self.bytes } else { 0 }
    }
}

/// What one VM has passed to another.
#[derive(Clone, Default)]
pub struct Usage {
    pub descriptors: Tally,
    pub bytes: Tally,
    /// The part of `bytes` that is copies of memory.
    pub copied_bytes: Tally,
}

/// An agent, and the VM whose messages to it are meant. Those keep their order.
pub type Lane = (VmId, VmId);

/// The last marker that has to be answered in each lane, and through how many agents it came.
pub type Wait = BTreeMap<Lane, (u64, u8)>;

#[derive(Clone, Copy)]
pub struct Marker {
    pub source: VmId,
    pub sent_at: u32,
    pub holds_deliveries: bool,
}

/// One agent's part in the fences, which keep a transaction behind its sender's effects.
#[derive(Clone, Default)]
pub struct Fences {
    /// The agents that it has sent effects to, with no marker behind those.
    pub touched: BTreeSet<VmId>,
    /// What its VM's transactions may have to wait for.
    pub awaited: Wait,
    /// Those that it has not answered.
    pub markers: BTreeMap<u64, Marker>,
    pub last_marker: u64,
    pub ticks: u32,
    /// Deliveries to its VM, each behind the marker that was the last when it came.
    pub held: VecDeque<(u64, ByteBuf)>,
    /// It has a link in a chain, or what came of closing the last one may still be under way.
    pub is_chained: bool,
    /// It has been cut off, and has said nothing since.
    pub is_hung: bool,
}

impl Fences {
    pub fn first_holding(&self) -> Option<u64> {
        self.markers.iter().find(|(_, marker)| marker.holds_deliveries).map(|(&number, _)| number)
    }
}

#[derive(Clone)]
pub struct Agent {
    pub inbox: Inbox,
    pub links: BTreeMap<u32, LinkId>,
    /// The links that lead to each of its files.
    pub files: BTreeMap<u32, BTreeSet<LinkId>>,
    pub last_number: u32,
    pub fences: Fences,
}

impl Agent {
    /// Whether it may choose this number for something new.
    pub fn may_use(&self, number: u32) -> bool {
        number % 2 == 1 && !self.links.contains_key(&number) && !self.files.contains_key(&number)
    }

    /// An even number that is not in use.
    fn new_number(&mut self) -> u32 {
        loop {
            self.last_number = self.last_number.wrapping_add(2);
            if self.last_number != 0 && !self.links.contains_key(&self.last_number) {
                return self.last_number;
            }
        }
    }
}

#[derive(Clone, Default)]
pub struct Links {
    pub agents: SecondaryMap<VmId, Agent>,
    pub all: SlotMap<LinkId, Link>,
    /// By payer and holder.
    pub usage: BTreeMap<(VmId, VmId), Usage>,
    /// Of each VM whose driver has a session.
    pub ports: SecondaryMap<VmId, Arc<Port>>,
    /// The agents whose inboxes have something new.
    pub unflushed: Vec<VmId>,
}

impl Links {
    pub fn attach(&mut self, vm: VmId, inbox: Inbox) {
        let (links, files, last_number, fences) = Default::default();
        self.agents.insert(vm, Agent { inbox, links, files, last_number, fences });
    }

    /// Queues a message behind the others that `source` has caused.
    pub fn post(&mut self, to: VmId, source: VmId, header: Header, body: &[u8]) {
        if let Some(agent) = self.agents.get_mut(to) {
            agent.inbox.push(source, header.with_body(body));
            self.touch(to);
        }
    }

    /// Has the next flush deliver what waits for a VM's agent.
    pub fn touch(&mut self, vm: VmId) {
        if !self.unflushed.contains(&vm) {
            self.unflushed.push(vm);
        }
    }

    pub fn flush(&mut self) {
        for vm in self.unflushed.drain(..) {
            if let (Some(agent), Some(port)) = (self.agents.get_mut(vm), self.ports.get(vm)) {
                agent.inbox.flush(port);
            }
        }
    }

    fn backlog(&self, to: VmId, source: VmId) -> usize {
        self.agents.get(to).map_or(0, |agent| agent.inbox.backlog(source))
    }

    /// Whether more from `source` waits for an agent than the payer's budget accounts for, or than
    /// the open links and the allowance of `source` do.
    pub fn is_backed_up(&self, to: VmId, source: VmId, budget: u32) -> bool {
        let backlog = self.backlog(to, source) as u64;
        backlog > SLACK
            && (backlog > most_backlog(budget)
                || (self.excess(source, to) as u64 > SLACK
                    && self.paid(source, to) + self.excess(source, to) > self.share(source, to)))
    }

    fn paid(&self, payer: VmId, peer: VmId) -> usize {
        self.usage.get(&(payer, peer)).map_or(0, |usage| usage.bytes.total())
    }

    /// The bytes from a VM that wait for a peer, and that no open link between them has paid for.
    pub fn excess(&self, vm: VmId, peer: VmId) -> usize {
        self.backlog(peer, vm).saturating_sub(self.paid(vm, peer) + self.paid(peer, vm))
    }

    /// How much of a VM's allowance may go to one peer: three quarters of what the others leave.
    pub fn share(&self, vm: VmId, peer: VmId) -> usize {
        let others = self.ports.keys().filter(|&other| other != peer);
        let taken: usize = others.map(|other| self.paid(vm, other) + self.excess(vm, other)).sum();
        let whole = self.ports.get(vm).map_or(usize::MAX, |port| port.allowance().links);
        whole.saturating_sub(taken) / 4 * 3
    }

    pub fn find(&self, end: End) -> Option<LinkId> {
        self.agents.get(end.vm)?.links.get(&end.number).copied()
    }

    /// A new end at an agent.
    pub fn new_end(&mut self, vm: VmId) -> Option<End> {
        Some(End { vm, number: self.agents.get_mut(vm)?.new_number() })
    }

    pub fn open(&mut self, link: Link) -> LinkId {
        let usage = self.usage.entry((link.payer, link.holder.vm)).or_default();
        usage.descriptors.add(link.user, 1);
        usage.bytes.add(link.user, link.bytes);
        usage.copied_bytes.add(link.user, link.copied_bytes());
        let Link { lender, holder, subject, .. } = link;
        let (is_chained, id) = (link.is_chained(), self.all.insert(link));
        for end in [lender, holder] {
            if let Some(agent) = self.agents.get_mut(end.vm) {
                agent.links.insert(end.number, id);
                agent.fences.is_chained |= is_chained;
            }
        }
        if let (Subject::File { number }, Some(agent)) = (subject, self.agents.get_mut(lender.vm)) {
            agent.files.entry(number).or_default().insert(id);
        }
        id
    }

    /// Tells both ends, unless one of them is `closer`.
    pub fn close(&mut self, id: LinkId, closer: Option<End>) {
        self.end(id, closer, &[]);
    }

    fn end(&mut self, id: LinkId, closer: Option<End>, text: &[u8]) {
        let Some(link) = self.all.remove(id) else { return };
        let Link { lender, holder, subject, .. } = link;
        let pair = (link.payer, holder.vm);
        if let Some(usage) = self.usage.get_mut(&pair) {
            usage.descriptors.remove(link.user, 1);
            usage.bytes.remove(link.user, link.bytes);
            usage.copied_bytes.remove(link.user, link.copied_bytes());
            if usage.descriptors.total() == 0 {
                self.usage.remove(&pair);
            }
        }
        for end in [lender, holder] {
            if let Some(agent) = self.agents.get_mut(end.vm) {
                agent.links.remove(&end.number);
            }
        }
        let close = |number: u32| Header::new(agent::CLOSE, number, text.len());
        if closer != Some(holder) {
            // Behind the offer, which came from the payer.
            self.post(holder.vm, link.payer, close(holder.number), text);
        }
        let number = match subject {
            Subject::File { number } => self.release_file(lender.vm, number, id),
            _ => (closer != Some(lender)).then_some(lender.number),
        };
        if let Some(number) = number {
            self.post(lender.vm, holder.vm, close(number), text);
        }
        match closer {
            Some(end) if end == lender => self.note_effect(lender.vm, holder.vm),
            Some(_) if number.is_some() => self.note_effect(holder.vm, lender.vm),
            _ => {}
        }
    }

    fn note_effect(&mut self, from: VmId, to: VmId) {
        if let Some(agent) = self.agents.get_mut(from) {
            agent.fences.touched.insert(to);
        }
    }

    /// Returns the file's number if no other link leads to it.
    fn release_file(&mut self, vm: VmId, number: u32, link: LinkId) -> Option<u32> {
        let files = &mut self.agents.get_mut(vm)?.files;
        let links = files.entry(number).or_default();
        links.remove(&link);
        links.is_empty().then(|| files.remove(&number)).map(|_| number)
    }

    /// Closes a link that has not ended in the ordinary way, and logs why.
    pub fn sever(&mut self, id: LinkId, closer: Option<End>, reason: &str) {
        if let Some(Link { payer, lender, kind, program, .. }) = self.all.get(id)
            && let Some(port) = self.ports.get(*payer).or(self.ports.get(lender.vm))
        {
            let kind = Descriptor::name_of(*kind);
            port.vm.warn(format_args!("a {kind} that {program} passed has been cut off: {reason}"));
        }
        self.end(id, closer, CUT);
    }

    /// Passes a message on. One for an unknown link has crossed that link's close, and is dropped.
    pub fn forward(&mut self, from: End, Header { kind, except, .. }: Header, body: &[u8]) {
        if let Some(id) = self.find(from) {
            return self.forward_on(id, from, kind, body);
        }
        let links = self.agents.get(from.vm).and_then(|agent| agent.files.get(&from.number));
        for id in links.cloned().unwrap_or_default() {
            if let Some(&Link { lender, .. }) =
                self.all.get(id).filter(|it| it.lender.number != except)
            {
                self.forward_on(id, lender, kind, body);
            }
        }
    }

    fn forward_on(&mut self, id: LinkId, from: End, kind: u32, body: &[u8]) {
        let link = &mut self.all[id];
        let to = if from == link.lender { link.holder } else { link.lender };
        let mut header = Header::new(kind, to.number, body.len());
        match &mut link.subject {
            Subject::File { number } if from == link.holder => {
                (header.file, header.access) = (*number, link.access);
            }
            Subject::Memory { missing } if from == link.lender && kind == agent::MEMORY => {
                *missing = missing.saturating_sub(body.len() as u64);
            }
            _ => {}
        }
        if self.is_backed_up(to.vm, from.vm, self.all[id].budget) {
            let why = "more waits for an agent than descriptor_bytes or memory_percent allows";
            return self.sever(id, None, why);
        }
        self.post(to.vm, from.vm, header, body);
        if kind >= agent::FIRST_EFFECT {
            self.note_effect(from.vm, to.vm);
        }
    }
}
