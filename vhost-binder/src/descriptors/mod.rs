// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! File descriptors that pass between VMs. The *relay* carries the messages between the guests'
//! agents, and has the links and the windows behind its lock.
//!
//! It does not look into what agents say to each other. It decides which links exist, and so which
//! files a VM can reach, and it bounds what they cost.

mod fences;
mod records;
mod snapshot;
mod transfers;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use binder_abi::Errno;
use binder_core::{StandIns, VmId};
use serde_bytes::ByteBuf;
use virtio_binder_protocol::AgentInbox;
use virtio_binder_protocol::agent::{self, Descriptor, Header};
use virtio_binder_protocol::window::{ANNOUNCE, FIRST_KIND, MOST_WINDOWS};

use crate::codec::{MALFORMED, printable};
use crate::links::{End, Inbox, Usage};
use crate::pacing::WorkerMutex;
use crate::port::Port;
use crate::snapshot_file::Output;
use crate::vm::Vm;
use crate::windows::{Window, WindowSetting};
pub use fences::PATIENCE;
pub use snapshot::RelaySnapshot;
pub use transfers::{Transfers, Unpassable};

/// Of an agent's text, the log shows this many bytes.
const LONGEST_REASON: usize = 300;
/// In one request. Each goes through all of a window's regions, while every VM waits for the lock.
const MOST_ANNOUNCEMENTS: usize = 2 * MOST_WINDOWS;

/// A request's number, and how it has ended.
pub type Verdict = (u32, Result<StandIns, Unpassable>);

/// What is open between VMs at one moment.
#[derive(Default)]
pub struct Census {
    pub agents: Vec<VmId>,
    /// By the VM that has the original and the one that has the stand-in, and then by kind.
    pub open: BTreeMap<(VmId, VmId), BTreeMap<&'static str, usize>>,
    /// By the VM that passed descriptors and the one that got them.
    pub usage: BTreeMap<(VmId, VmId), Usage>,
    pub windows: Vec<Window>,
}

/// Its lock is taken before a port's, and never together with the core's. A transaction takes it
/// only if it has descriptors, if its VM has links, or if a fence holds its delivery.
#[derive(Default)]
pub struct Relay(WorkerMutex<Transfers>);

impl Relay {
    /// Makes a change, and delivers the messages that it causes.
    pub fn change<T>(&self, act: impl FnOnce(&mut Transfers) -> T) -> T {
        let mut transfers = self.0.lock();
        let result = act(&mut transfers);
        transfers.links.flush();
        result
    }

    pub fn save(&self) -> Transfers {
        self.0.lock().clone()
    }

    /// Each session has to [rejoin](Self::rejoin).
    pub fn restore(&self, mut saved: Transfers, windows: Vec<WindowSetting>) {
        saved.windows.set(windows);
        *self.0.lock() = saved;
    }

    /// Fails if a VM may have pages in a window, which no snapshot holds, or has yet to clear some.
    pub fn require_private_memory(&self, vm: &str) -> Result<(), String> {
        self.0.lock().windows.of(vm).try_for_each(|(window, side)| {
            let other = &window.setting.vms[1 - side];
            if window.sides[side].vm.is_none() {
                Err(format!("no agent has said what it has in its window with VM {other}"))
            } else if window.regions.values().any(|region| region.holds[side].is_some()) {
                Err(format!("it shares writable memory with VM {other}"))
            } else {
                Ok(())
            }
        })
    }

    pub fn write_snapshot(&self, vm: VmId, to: &mut Output) {
        self.0.lock().write_snapshot(vm, to);
    }

    pub fn load_snapshot(&self, vm: &Vm, saved: &RelaySnapshot<'_>) {
        self.change(|transfers| {
            transfers.load_snapshot(vm.id, saved);
            transfers.retire_if_old(vm);
            if transfers.windows.of(&vm.name).next().is_some() {
                transfers.links.post(vm.id, vm.id, Header::new(ANNOUNCE, 0, 0), &[]);
            }
        });
    }

    /// This does not touch the guest.
    pub fn rejoin(&self, port: Arc<Port>, can_have_agent: bool) {
        let (mut transfers, vm) = (self.0.lock(), &port.vm);
        transfers.links.ports.insert(vm.id, Arc::clone(&port));
        if let Some(agent) = transfers.links.agents.get(vm.id) {
            port.set_held(agent.fences.first_holding().is_some());
            port.ticker.start();
        }
        if let Some(guest) = transfers.guests.get_mut(vm.id) {
            guest.can_have_agent = can_have_agent;
            transfers.retire_if_old(vm);
        }
    }

    /// Where in a VM's memory the messages are that its agent may not have read.
    pub fn unread(&self, vm: VmId) -> Vec<Range<u64>> {
        self.0.lock().links.agents.get(vm).map_or(Vec::new(), |agent| agent.inbox.unread().into())
    }

    /// The deliveries that wait for a VM's agent.
    pub fn held(&self, vm: VmId) -> Vec<ByteBuf> {
        let transfers = self.0.lock();
        let held = transfers.links.agents.get(vm).into_iter().flat_map(|it| &it.fences.held);
        held.map(|(_, event)| event.clone()).collect()
    }

    /// Sends the event with a delivery, once the receiver's agent has caught up.
    pub fn deliver(&self, port: &Port, event: Vec<u8>) {
        self.0.lock().links.deliver(port, event);
    }

    pub fn attach(&self, port: &Port, buffer: AgentInbox) {
        self.change(|transfers| {
            transfers.links.attach(port.vm.id, Inbox::new(buffer));
            transfers.retire_if_old(&port.vm);
            transfers.repeat_offers(port.vm.id);
        });
    }

    /// Returns false unless the token is one for stand-ins that have not been accepted.
    pub fn withdraw(&self, vm: VmId, token: u32) -> bool {
        token >= virtio_binder_protocol::FIRST_AGENT_TOKEN
            && self.change(|transfers| transfers.withdraw(vm, token))
    }

    /// Takes an agent's messages, up to the first that is malformed. `ended` gets each request
    /// that they end, which has to be cancelled if it failed.
    pub fn receive(
        &self,
        from: &Vm,
        consumed: u32,
        mut messages: &[u8],
        ended: &mut Vec<Verdict>,
    ) -> Result<(), Errno> {
        self.change(|transfers| {
            let agent = transfers.links.agents.get_mut(from.id).ok_or(Errno::ENOTCONN)?;
            agent.inbox.consume(consumed);
            agent.fences.is_hung = false;
            transfers.links.touch(from.id);
            transfers.windows.catch_up(from, &mut transfers.links);
            let mut announcements = 0;
            let mut take_all = || {
                while !messages.is_empty() && transfers.guests[from.id].can_have_agent {
                    let (header, body) =
                        Header::split(&mut messages).ok().flatten().ok_or(MALFORMED)?;
                    announcements += usize::from(header.kind == ANNOUNCE);
                    if announcements > MOST_ANNOUNCEMENTS {
                        return Err(Errno::ENOMEM);
                    }
                    let refusal = dispatch(transfers, from, header, body)?.err();
                    ended.extend(refusal.map(|refusal| (header.id, Err(refusal))));
                }
                Ok(())
            };
            let result = take_all();
            let requests: Vec<u32> = transfers.guests[from.id].requests.keys().copied().collect();
            let verdict = |id: u32| Some((id, transfers.verdict(from.id, id, false)?));
            ended.extend(requests.into_iter().filter_map(verdict));
            result
        })
    }

    pub fn census(&self) -> Census {
        let Transfers { links, windows, .. } = &*self.0.lock();
        let mut census = Census {
            agents: links.agents.keys().collect(),
            usage: links.usage.clone(),
            windows: windows.by_key.values().cloned().collect(),
            ..Census::default()
        };
        for link in links.all.values() {
            let kinds = census.open.entry((link.lender.vm, link.holder.vm)).or_default();
            *kinds.entry(Descriptor::name_of(link.kind)).or_default() += 1;
        }
        census
    }
}

/// A refusal is that of the request in the header's id.
fn dispatch(
    transfers: &mut Transfers,
    from: &Vm,
    header @ Header { kind, id, .. }: Header,
    body: &[u8],
) -> Result<Result<(), Unpassable>, Errno> {
    let end = End { vm: from.id, number: id };
    let text = || printable(&body[..body.len().min(LONGEST_REASON)]);
    match kind {
        agent::DESCRIBE => {
            let descriptors = Descriptor::decode_all(body).ok_or(MALFORMED)?;
            return Ok(transfers.describe(from, id, &descriptors));
        }
        agent::SEND => return Ok(transfers.send(from.id, id)),
        agent::REFUSE => return Ok(Err(Unpassable::Agent(text()))),
        agent::SETTLED => transfers.settle(from.id, id),
        agent::COMPLAIN => transfers.complain(from, id, &text()),
        agent::CLOSE => match transfers.links.find(end) {
            Some(link) if body.is_empty() => transfers.links.close(link, Some(end)),
            Some(link) => transfers.links.sever(link, Some(end), &text()),
            None => {}
        },
        FIRST_KIND.. => transfers.windows.receive(from, header, body, &mut transfers.links)?,
        agent::FIRST_FORWARDED.. => transfers.links.forward(end, header, body),
        _ => return Err(MALFORMED),
    }
    Ok(Ok(()))
}
