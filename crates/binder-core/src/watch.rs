// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Death and freeze notifications.
//!
//! A notice is queued, read, and then acknowledged by its cookie. Clearing a registration is
//! confirmed only after any notice that was read has been acknowledged, so that the program knows
//! when it may free what the cookie points to.

use std::collections::BTreeMap;

use binder_abi::{Errno, FrozenStateInfo, HandleCookie, Return};

use crate::budget::Account;
use crate::work::{Place, Queue, Work};
use crate::{Core, NodeId, ProcessId, Resource, ThreadId, WatchId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Death,
    Freeze,
}

#[derive(Clone, Copy)]
pub(crate) enum Phase {
    Quiet,
    Queued(Place),
    /// Holds its ticket among the unacknowledged.
    Read(u64),
}

pub(crate) struct Watch {
    pub kind: Kind,
    pub watcher: ProcessId,
    pub account: Account,
    pub cookie: u64,
    pub phase: Phase,
    pub cleared: bool,
    /// The latest state of the object's process, and whether it changed since a notice was read.
    pub frozen: bool,
    pub changed: bool,
}

/// Notices that have been read, by kind, cookie and age. Cookies need not be unique.
pub(crate) type Unacknowledged = BTreeMap<(Kind, u64, u64), WatchId>;

impl Core {
    /// Registers for notices. Fails with `EINVAL` if the handle is unknown or already watched.
    pub(crate) fn watch(
        &mut self,
        watcher: ProcessId,
        kind: Kind,
        request: HandleCookie,
    ) -> Result<(), Errno> {
        let HandleCookie { handle, cookie } = request;
        let reference = self.processes[watcher].handles.get(handle);
        let reference = reference
            .filter(|known| known.watches[kind as usize].is_none())
            .ok_or(Errno::EINVAL)?;
        let node = reference.node;
        // The watcher pays, or else an app that has spent its part could fail a service's ioctl.
        let user = self.processes[watcher].user;
        // There is no count for dealings with a VM that has gone.
        let giver = Some(reference.account.payer).filter(|&vm| self.vms.contains_key(vm));
        let account = Account { peer: giver.unwrap_or(user.vm()), ..Account::own(user) };
        self.charge(account, Resource::Watches, 1)?;
        let owner = self.nodes[node].owner;
        let id = self.watches.insert(Watch {
            kind,
            watcher,
            account,
            cookie,
            phase: Phase::Quiet,
            cleared: false,
            frozen: owner.is_some_and(|owner| self.processes[owner].freezer.frozen),
            changed: false,
        });
        if let Some(reference) = self.processes[watcher].handles.get_mut(handle) {
            reference.watches[kind as usize] = Some(id);
        }
        // A dead object's death is news at once, and so is a living one's state.
        if owner.is_none() == (kind == Kind::Death) {
            self.queue_notice(id);
        }
        Ok(())
    }

    /// Clears a registration. Fails with `EINVAL` if there is none with that cookie.
    pub(crate) fn unwatch(
        &mut self,
        thread: ThreadId,
        kind: Kind,
        request: HandleCookie,
    ) -> Result<(), Errno> {
        let HandleCookie { handle, cookie } = request;
        let handles = &mut self.processes[self.threads[thread].process].handles;
        let id = handles
            .get_mut(handle)
            .and_then(|known| {
                known.watches[kind as usize].take_if(|&mut id| self.watches[id].cookie == cookie)
            })
            .ok_or(Errno::EINVAL)?;
        self.watches[id].cleared = true;
        if matches!(self.watches[id].phase, Phase::Quiet) {
            self.queue_cleared(thread, id);
        }
        Ok(())
    }

    /// Acknowledges a notice. Fails with `EINVAL` if none with that cookie has been read.
    pub(crate) fn acknowledge(
        &mut self,
        thread: ThreadId,
        kind: Kind,
        cookie: u64,
    ) -> Result<(), Errno> {
        let unacknowledged = &mut self.processes[self.threads[thread].process].unacknowledged;
        let mut matching = unacknowledged.range((kind, cookie, 0)..=(kind, cookie, u64::MAX));
        let (&key, &id) = matching.next().ok_or(Errno::EINVAL)?;
        unacknowledged.remove(&key);
        let watch = &mut self.watches[id];
        watch.phase = Phase::Quiet;
        if watch.cleared {
            self.queue_cleared(thread, id);
        } else if std::mem::take(&mut watch.changed) {
            self.queue_notice(id);
        }
        Ok(())
    }

    fn queue_notice(&mut self, id: WatchId) {
        let place = self.queue(Queue::Process(self.watches[id].watcher), Work::Notice(id));
        self.watches[id].phase = Phase::Queued(place);
    }

    fn queue_cleared(&mut self, thread: ThreadId, id: WatchId) {
        let Watch { kind, watcher, .. } = self.watches[id];
        let own = kind == Kind::Death && self.threads[thread].is_looper();
        let queue = if own { Queue::Thread(thread) } else { Queue::Process(watcher) };
        self.watches[id].phase = Phase::Queued(self.queue(queue, Work::Cleared(id)));
    }

    fn watches_on(&self, node: NodeId, kind: Kind) -> Vec<WatchId> {
        let holders = self.nodes[node].holders.iter();
        let mut watches: Vec<WatchId> = holders
            .filter_map(|(&holder, &handle)| {
                self.processes[holder].handles.get(handle)?.watches[kind as usize]
            })
            .collect();
        watches.sort_unstable_by_key(|&watch| self.processes[self.watches[watch].watcher].ticket);
        watches
    }

    pub(crate) fn announce_death(&mut self, node: NodeId) {
        for watch in self.watches_on(node, Kind::Death) {
            self.queue_notice(watch);
        }
    }

    pub(crate) fn announce_freeze(&mut self, node: NodeId, frozen: bool) {
        for id in self.watches_on(node, Kind::Freeze) {
            let watch = &mut self.watches[id];
            let differs = std::mem::replace(&mut watch.frozen, frozen) != frozen;
            match watch.phase {
                Phase::Quiet => self.queue_notice(id),
                Phase::Queued(_) => {}
                Phase::Read(_) => watch.changed |= differs,
            }
        }
    }

    /// Writes a notice, and says whether it ends the read: the program may make calls in answer.
    pub(crate) fn read_notice(&mut self, id: WatchId) -> bool {
        let Watch { kind, cookie, cleared, frozen, .. } = self.watches[id];
        let notice = match kind {
            Kind::Death => Return::DeadBinder(cookie),
            Kind::Freeze if cleared => {
                self.read_cleared(id);
                return false;
            }
            Kind::Freeze => Return::FrozenBinder(FrozenStateInfo {
                cookie,
                is_frozen: frozen.into(),
                reserved: 0,
            }),
        };
        notice.encode(&mut self.effects.returns);
        self.await_acknowledgement(id);
        true
    }

    pub(crate) fn await_acknowledgement(&mut self, id: WatchId) {
        let Watch { kind, watcher, cookie, .. } = self.watches[id];
        let ticket = self.next_ticket();
        self.watches[id].phase = Phase::Read(ticket);
        self.processes[watcher].unacknowledged.insert((kind, cookie, ticket), id);
    }

    pub(crate) fn read_cleared(&mut self, id: WatchId) {
        let Watch { kind, cookie, .. } = self.watches[id];
        let confirmation = match kind {
            Kind::Death => Return::ClearDeathNotificationDone(cookie),
            Kind::Freeze => Return::ClearFreezeNotificationDone(cookie),
        };
        confirmation.encode(&mut self.effects.returns);
        self.remove_watch(id);
    }

    /// Removes a watch that no handle refers to any more.
    pub(crate) fn remove_watch(&mut self, id: WatchId) {
        let Some(Watch { kind, watcher, account, cookie, phase, .. }) = self.watches.remove(id)
        else {
            return;
        };
        match phase {
            Phase::Quiet => {}
            Phase::Queued(place) => self.withdraw(place),
            Phase::Read(ticket) => {
                self.processes[watcher].unacknowledged.remove(&(kind, cookie, ticket));
            }
        }
        self.refund(account, Resource::Watches, 1);
    }

    pub(crate) fn drop_unacknowledged(&mut self, watcher: ProcessId) {
        while let Some((_, watch)) = self.processes[watcher].unacknowledged.pop_first() {
            self.remove_watch(watch);
        }
    }
}
