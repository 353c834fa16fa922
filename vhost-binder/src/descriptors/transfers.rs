// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A transaction's descriptors, from the sender's request until the receiver has them.
//!
//! 1. The sender's agent is asked to take the files. It describes them, or refuses.
//! 2. Each gets a link, and the receiver's agent gets an offer under a token that is chosen here.
//! 3. The sender's agent copies any memory, and says that the transaction may go.
//! 4. The receiver's driver finds the stand-ins under the token when it accepts the transaction.
//!
//! So each VM waits only for its own agent. A transaction with no files is a request too while it
//! waits for its [fence](super::fences).

use std::collections::BTreeMap;
use std::sync::Arc;

use binder_core::{Files, StandIns, Tally, User, VmId};
use slotmap::{Key, SecondaryMap};
use virtio_binder_protocol::FIRST_AGENT_TOKEN;
use virtio_binder_protocol::agent::{self, Descriptor, Header, MAX_DESCRIPTORS};
use zerocopy::IntoBytes;

use crate::links::{End, Link, LinkId, Links, Subject, Usage, Wait};
use crate::port::Port;
use crate::vm::{Spent, Vm};
use crate::windows::{Placed, Unshareable, Windows};

/// Why a transaction's descriptors cannot pass.
#[derive(Debug, thiserror::Error)]
pub enum Unpassable {
    #[error("the configuration has pass_descriptors = false for VM {0}")]
    Forbidden(String),
    #[error("the module and the agent in VM {0} are too old for that; upgrade them")]
    NoFences(String),
    #[error("the agent of VM {0} has hung")]
    Hung(String),
    #[error("VM {0} has no agent; start virtio-binder-agent there")]
    NoAgent(String),
    #[error("the receiver's VM has gone")]
    Gone,
    #[error("one transaction can take at most {MAX_DESCRIPTORS} to another VM")]
    TooMany,
    #[error(transparent)]
    Budget(#[from] Spent),
    #[error(
        "copies of memory may take only a quarter of the receiver's RAM until they are delivered, and those of one uid only a part of that"
    )]
    TooLarge,
    #[error("an agent is not reading its messages")]
    BackedUp,
    #[error("its own VM's agent did not answer in time")]
    TimedOut,
    #[error("its own VM's agent has stopped")]
    Stopped,
    #[error("its own VM's agent broke the protocol")]
    Malformed,
    #[error("it is a stand-in whose original has gone")]
    Orphan,
    #[error("it is writable shared memory, and {0}")]
    Shared(#[from] Unshareable),
    #[error("{0}")]
    Agent(String),
}

/// A transaction that waits for agents.
#[derive(Clone)]
pub struct Transfer {
    pub to: VmId,
    pub(super) user: User,
    pub(super) count: usize,
    pub(super) program: Arc<str>,
    /// Once its files are described.
    pub token: Option<u32>,
    /// Its files have been described and copied, if it has any.
    pub(super) is_sent: bool,
    pub(super) wait: Wait,
    /// Where its shared memory is.
    pub(super) regions: Vec<Placed>,
}

/// Stand-ins that their receiver has not accepted yet.
#[derive(Clone, Default)]
pub struct Offer {
    pub from: VmId,
    /// The program and its VM.
    pub sender: String,
    pub links: Vec<LinkId>,
}

/// A VM whose driver has a session.
#[derive(Clone)]
pub struct Guest {
    /// Its driver has fences. Without those, a stand-in could lose bytes.
    pub(super) can_have_agent: bool,
    pub requests: BTreeMap<u32, Transfer>,
    pub offers: BTreeMap<u32, Offer>,
    pub last_request: u32,
    pub last_token: u32,
}

#[derive(Clone, Default)]
pub struct Transfers {
    pub links: Links,
    pub guests: SecondaryMap<VmId, Guest>,
    pub windows: Windows,
}

fn budget_of(vm: &Vm) -> u32 {
    vm.policy.budgets.descriptor_bytes
}

impl Transfers {
    /// A driver's session has begun.
    pub fn join(&mut self, port: Arc<Port>, can_have_agent: bool) {
        let (requests, offers) = Default::default();
        let guest = Guest { can_have_agent, requests, offers, last_request: 0, last_token: 0 };
        self.guests.insert(port.vm.id, guest);
        self.links.ports.insert(port.vm.id, port);
    }

    /// It has ended.
    pub fn leave(&mut self, vm: VmId) {
        self.detach(vm);
        if let Some(port) = self.links.ports.remove(vm) {
            self.windows.leave(&port.vm.name, &mut self.links);
        }
        let requests = self.guests.remove(vm).into_iter().flat_map(|guest| guest.requests);
        for (to, token) in requests.filter_map(|(_, it)| Some((it.to, it.token?))) {
            self.withdraw(to, token);
        }
    }

    pub fn detach(&mut self, vm: VmId) {
        let name = self.links.ports.get(vm).map_or("", |port| &port.vm.name);
        self.windows.detach(name);
        self.cut_off(vm, None, &format!("the agent of VM {name} has gone"));
        self.links.agents.remove(vm);
    }

    /// An agent of an earlier release stays attached, but nothing that it says counts.
    pub fn retire_if_old(&mut self, vm: &Vm) {
        if self.links.agents.contains_key(vm.id) && !self.guests[vm.id].can_have_agent {
            vm.warn(format_args!(
                "its agent is of an earlier release, so descriptors to and from it are cut off or \
                 refused, while its calls go on; upgrade its module and its agent"
            ));
            let why = format!("the agent of VM {} is of an earlier release", vm.name);
            self.cut_off(vm.id, None, &why);
        }
    }

    /// Tells a new agent of the stand-ins that went with the last, so that nobody waits for them.
    pub fn repeat_offers(&mut self, vm: VmId) {
        for (&token, offer) in self.guests.get(vm).iter().flat_map(|guest| &guest.offers) {
            self.links.post(vm, offer.from, Header::new(agent::OFFER, token, 0), &[]);
        }
    }

    fn require_agent(&self, vm: VmId) -> Result<(), Unpassable> {
        let (guest, port) =
            self.guests.get(vm).zip(self.links.ports.get(vm)).ok_or(Unpassable::Gone)?;
        let name = || port.vm.name.clone();
        if !port.vm.policy.passes_descriptors {
            Err(Unpassable::Forbidden(name()))
        } else if !guest.can_have_agent {
            Err(Unpassable::NoFences(name()))
        } else {
            let agent = self.links.agents.get(vm).ok_or_else(|| Unpassable::NoAgent(name()))?;
            if agent.fences.is_hung { Err(Unpassable::Hung(name())) } else { Ok(()) }
        }
    }

    /// Begins with a transaction's fence and its files. Returns the request's number, unless the
    /// transaction can go at once. `room` says whether it can be kept waiting.
    pub fn ask(
        &mut self,
        from: &Vm,
        (to, user): (VmId, User),
        program: impl FnOnce() -> Arc<str>,
        (files, settles): (Files, bool),
        room: Result<(), Spent>,
    ) -> Result<Option<u32>, Unpassable> {
        let count = u32::try_from(files.count).ok().filter(|&count| count <= MAX_DESCRIPTORS);
        let take = agent::Take { token: files.token, count: count.ok_or(Unpassable::TooMany)? };
        if take.count > 0 {
            self.require_agent(from.id).and_then(|()| self.require_agent(to))?;
        }
        let has_links = self.links.agents.get(from.id).is_some_and(|it| !it.links.is_empty());
        let (settles, mut wait) = (settles && has_links, Wait::new());
        if (take.count > 0 || settles) && self.links.is_backed_up(from.id, from.id, budget_of(from))
        {
            return Err(Unpassable::BackedUp);
        }
        if settles {
            room?;
            self.links.await_own_agent(from.id, &mut wait);
        } else {
            self.links.fence(from.id, to, &mut wait, 1);
        }
        if take.count == 0 && wait.is_empty() {
            self.links.release_if_unlinked(from.id);
            return Ok(None);
        }
        room?;
        let guest = self.guests.get_mut(from.id).ok_or(Unpassable::Gone)?;
        guest.last_request = guest.last_request.wrapping_add(1);
        let (id, count, is_sent) = (guest.last_request, files.count, take.count == 0);
        let (program, token, regions) = (program(), None, Vec::new());
        let request = Transfer { to, user, count, program, token, is_sent, wait, regions };
        guest.requests.insert(id, request);
        if !is_sent {
            let header = Header::new(agent::TAKE, id, size_of_val(&take));
            self.links.post(from.id, from.id, header, take.as_bytes());
        }
        Ok(Some(id))
    }

    /// Ends a request whose transaction will not be sent with stand-ins.
    pub fn cancel(&mut self, vm: VmId, id: u32) {
        if let Some(Transfer { to, token: Some(token), .. }) = self.take_request(vm, id) {
            self.withdraw(to, token);
        }
    }

    fn take_request(&mut self, vm: VmId, id: u32) -> Option<Transfer> {
        self.guests.get_mut(vm)?.requests.remove(&id)
    }

    /// Opens a request's links and makes the offer. If that fails, the agent is told to close
    /// what it has prepared.
    pub fn describe(
        &mut self,
        from: &Vm,
        id: u32,
        descriptors: &[Descriptor],
    ) -> Result<(), Unpassable> {
        let mut opened = Vec::new();
        let result = self.offer(from, id, descriptors, &mut opened);
        if result.is_err() {
            opened.into_iter().for_each(|link| self.links.close(link, None));
            let numbers = descriptors.iter().filter(|described| described.kind != agent::KIND_SAME);
            for number in numbers.map(|described| described.link) {
                let is_unused =
                    self.links.agents.get(from.id).is_some_and(|agent| agent.may_use(number));
                if is_unused && !self.links.is_backed_up(from.id, from.id, budget_of(from)) {
                    self.links.post(from.id, from.id, Header::new(agent::CLOSE, number, 0), &[]);
                }
            }
        }
        result
    }

    fn offer(
        &mut self,
        from: &Vm,
        id: u32,
        descriptors: &[Descriptor],
        opened: &mut Vec<LinkId>,
    ) -> Result<(), Unpassable> {
        let request = self.guests.get(from.id).and_then(|guest| guest.requests.get(&id));
        let request =
            request.filter(|it| it.token.is_none() && !it.is_sent && it.count == descriptors.len());
        let Transfer { to, user, ref program, .. } = *request.ok_or(Unpassable::Malformed)?;
        let program = Arc::clone(program);
        self.require_agent(to)?;
        if self.links.is_backed_up(to, from.id, budget_of(from)) {
            return Err(Unpassable::BackedUp);
        }
        let mut offered = Vec::new();
        for (index, described) in descriptors.iter().enumerate() {
            offered.push(match described.kind {
                agent::KIND_NULL => *described,
                _ if described.is_shared() && described.size == 0 => {
                    return Err(Unpassable::Malformed);
                }
                _ if described.is_shared() => *described,
                agent::KIND_SAME if (described.link as usize) < index => *described,
                _ => {
                    let link = self.plan(from, (to, user), &program, described)?;
                    self.afford(from, &link)?;
                    let translated = self.translate(&link, described);
                    opened.push(self.links.open(link));
                    translated
                }
            });
        }

        let receiver = self.guests.get_mut(to).ok_or(Unpassable::Gone)?;
        let port = Arc::clone(self.links.ports.get(to).ok_or(Unpassable::Gone)?);
        let regions =
            self.windows.place((from, &port.vm.name), user, &mut offered, &mut self.links);
        let regions = regions.map_err(|why| match why {
            Unshareable::BackedUp => Unpassable::BackedUp,
            other => other.into(),
        })?;
        let token = loop {
            receiver.last_token = receiver.last_token.wrapping_add(1) | FIRST_AGENT_TOKEN;
            if !receiver.offers.contains_key(&receiver.last_token) {
                break receiver.last_token;
            }
        };
        let (sender, links) = (format!("{program} in VM {}", from.name), std::mem::take(opened));
        let (source, body) = (from.id, offered.as_bytes());
        receiver.offers.insert(token, Offer { from: source, sender, links });
        self.links.post(to, source, Header::new(agent::OFFER, token, body.len()), body);
        if let Some(request) = self.guests.get_mut(source).and_then(|it| it.requests.get_mut(&id)) {
            (request.token, request.regions) = (Some(token), regions);
        }
        Ok(())
    }

    /// The link that a descriptor asks for.
    fn plan(
        &mut self,
        from: &Vm,
        (to, user): (VmId, User),
        program: &Arc<str>,
        described: &Descriptor,
    ) -> Result<Link, Unpassable> {
        let (links, kind) = (&mut self.links, described.kind);
        // A VM can pass on only what it holds, as the kind and with the access that it got.
        let held = End { vm: from.id, number: described.origin };
        let origin = links.find(held).filter(|&id| {
            let link = &links.all[id];
            link.holder == held && link.kind == kind && described.access() & !link.access == 0
        });
        let is_new = links.agents.get(from.id).is_some_and(|agent| agent.may_use(described.link));
        let own = Some(End { vm: from.id, number: described.link }).filter(|_| is_new);
        let mut identity = described.identity;
        let (lender, subject) = match (kind, origin.map(|id| &links.all[id])) {
            (agent::KIND_PIPE..=agent::KIND_DATAGRAM, _) => (own, Subject::Stream { origin }),
            (
                agent::KIND_FILE | agent::KIND_TERMINAL,
                Some(&Link { lender, subject, identity: known, .. }),
            ) => {
                identity = known;
                (links.new_end(lender.vm), subject)
            }
            (agent::KIND_FILE | agent::KIND_TERMINAL, None) if described.origin != 0 => {
                return Err(Unpassable::Orphan);
            }
            (agent::KIND_FILE | agent::KIND_TERMINAL, None) => {
                (own.and(links.new_end(from.id)), Subject::File { number: described.link })
            }
            (agent::KIND_MEMFD | agent::KIND_ASHMEM, _) => {
                (own, Subject::Memory { missing: described.size })
            }
            _ => return Err(Unpassable::Malformed),
        };
        let lender = lender.ok_or(Unpassable::Malformed)?;
        if links.is_backed_up(lender.vm, to, budget_of(from)) {
            return Err(Unpassable::BackedUp);
        }
        Ok(Link {
            lender,
            holder: links.new_end(to).ok_or(Unpassable::Gone)?,
            subject,
            kind,
            access: described.access(),
            payer: from.id,
            budget: budget_of(from),
            user,
            program: Arc::clone(program),
            bytes: match subject {
                Subject::Memory { missing } => missing.try_into().unwrap_or(usize::MAX),
                _ => described.allowance(),
            },
            identity,
        })
    }

    fn afford(&self, payer: &Vm, link: &Link) -> Result<(), Unpassable> {
        let (budgets, to) = (&payer.policy.budgets, link.holder.vm);
        let unused = Usage::default();
        let used = self.links.usage.get(&(link.payer, to)).unwrap_or(&unused);
        let check = |name: &'static str, tally: &Tally, amount: usize, limit: usize| {
            tally.check(link.user, amount, limit, &budgets.parts).map_err(|it| Spent::new(name, it))
        };
        check("descriptors", &used.descriptors, 1, budgets.descriptors as usize)?;
        check("descriptor_bytes", &used.bytes, link.bytes, budgets.descriptor_bytes as usize)?;
        let share = self.links.share(payer.id, to).saturating_sub(self.links.excess(payer.id, to));
        check("memory_percent", &used.bytes, link.bytes, share)?;
        if let Subject::Memory { .. } = link.subject {
            let ram = self.links.ports.get(to).map_or(0, |port| port.memory_size());
            let most = (ram / 4).try_into().unwrap_or(usize::MAX);
            used.copied_bytes
                .check(link.user, link.bytes, most, &budgets.parts)
                .or(Err(Unpassable::TooLarge))?;
        }
        Ok(())
    }

    /// A descriptor in the receiver's numbers.
    fn translate(&self, link: &Link, described: &Descriptor) -> Descriptor {
        let original = match link.subject {
            Subject::Stream { origin } => {
                origin.and_then(|origin| self.links.all.get(origin)).map(|origin| origin.lender)
            }
            Subject::File { number } => Some(End { vm: link.lender.vm, number }),
            Subject::Memory { .. } => None,
        };
        let origin = original.filter(|end| end.vm == link.holder.vm).map_or(0, |end| end.number);
        let (identity, lender) = (link.identity, link.lender.vm.data().as_ffi());
        Descriptor { link: link.holder.number, origin, identity, lender, ..*described }
    }

    /// The sender's agent has said that the transaction may go.
    pub fn send(&mut self, vm: VmId, id: u32) -> Result<(), Unpassable> {
        let request = self.guests.get(vm).and_then(|guest| guest.requests.get(&id));
        let Some(&Transfer { to, token: Some(token), ref regions, .. }) = request else {
            return Err(Unpassable::Malformed);
        };
        let offer = self.guests.get(to).and_then(|guest| guest.offers.get(&token));
        let offer = offer.filter(|offer| offer.from == vm).ok_or(Unpassable::Gone)?;
        let mut links = offer.links.iter().filter_map(|&id| self.links.all.get(id));
        if links.any(|link| matches!(link.subject, Subject::Memory { missing: 1.. })) {
            return Err(Unpassable::Malformed);
        }
        let name = |vm: VmId| self.links.ports.get(vm).map_or("", |port| &port.vm.name);
        if !self.windows.are_live((name(vm), name(to)), regions) {
            return Err(Unshareable::Ended.into());
        }
        if let Some(request) = self.guests[vm].requests.get_mut(&id) {
            request.is_sent = true;
            self.links.fence(vm, to, &mut request.wait, 1);
        }
        Ok(())
    }

    /// How a request has ended, if it has. One that fails has to be cancelled.
    pub fn verdict(
        &mut self,
        vm: VmId,
        id: u32,
        is_late: bool,
    ) -> Option<Result<StandIns, Unpassable>> {
        // A snapshot holds none.
        let Some(request) = self.guests.get(vm).and_then(|guest| guest.requests.get(&id)) else {
            return Some(Err(Unpassable::Gone));
        };
        let Transfer { to, token, is_sent, .. } = *request;
        let verdict = match token {
            _ if !is_late && (!is_sent || !request.wait.is_empty()) => return None,
            _ if !is_sent => Err(Unpassable::TimedOut),
            None => Ok(StandIns::Missing),
            Some(token) => self.require_agent(to).and_then(|()| {
                let offer = self.guests[to].offers.get(&token).filter(|offer| offer.from == vm);
                offer.map(|_| StandIns::Ready { vm: to, token }).ok_or(Unpassable::Gone)
            }),
        };
        Some(verdict.inspect(|_| drop(self.take_request(vm, id))))
    }

    fn take_offer(&mut self, vm: VmId, token: u32) -> Option<Offer> {
        self.guests.get_mut(vm)?.offers.remove(&token)
    }

    /// The receiver has its descriptors.
    pub fn accept(&mut self, vm: VmId, token: u32) {
        let Some(Offer { links, .. }) = self.take_offer(vm, token) else { return };
        for id in links {
            if let Some(Link { subject: Subject::Memory { .. }, .. }) = self.links.all.get(id) {
                self.links.close(id, None);
            }
        }
    }

    /// The receiver will not get them. Returns whether there was such an offer.
    pub fn withdraw(&mut self, vm: VmId, token: u32) -> bool {
        let Some(Offer { from, links, .. }) = self.take_offer(vm, token) else { return false };
        self.links.post(vm, from, Header::new(agent::WITHDRAW, token, 0), &[]);
        links.into_iter().for_each(|link| self.links.close(link, None));
        true
    }

    /// Logs why the receiver's agent has made no stand-ins.
    pub fn complain(&self, receiver: &Vm, token: u32, reason: &str) {
        let offer = self.guests.get(receiver.id).and_then(|guest| guest.offers.get(&token));
        let sender = offer.map_or("another VM", |offer| &offer.sender);
        receiver.warn(format_args!("a transaction from {sender} is refused, because {reason}"));
    }
}
