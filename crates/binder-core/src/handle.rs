// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Handles: a process's counted references to the objects of others.

use std::collections::BTreeSet;

use binder_abi::{Errno, Handle};
use serde::{Deserialize, Serialize};

use crate::budget::Account;
use crate::node::{ByStrength, Strength};
use crate::{Core, NodeId, ProcessId, Resource, WatchId};

#[derive(Serialize, Deserialize)]
pub(crate) struct Reference {
    pub node: NodeId,
    pub account: Account,
    pub counts: ByStrength<u64>,
    /// By `watch::Kind`.
    pub watches: [Option<WatchId>; 2],
    /// Orders the handles to one object, for the logs.
    #[serde(deserialize_with = "crate::layout::since_2")]
    pub ticket: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct HandleTable {
    slots: Vec<Option<Reference>>,
    /// The empty ones among `slots`.
    free: BTreeSet<u32>,
}

impl HandleTable {
    pub fn get_mut(&mut self, handle: Handle) -> Option<&mut Reference> {
        self.slots.get_mut(handle.0 as usize)?.as_mut()
    }

    pub fn get(&self, handle: Handle) -> Option<&Reference> {
        self.slots.get(handle.0 as usize)?.as_ref()
    }

    /// Each with its number.
    pub fn iter(&self) -> impl Iterator<Item = (u32, &Reference)> {
        (0..).zip(&self.slots).filter_map(|(number, slot)| Some((number, slot.as_ref()?)))
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.iter().map(|(_, reference)| reference.node)
    }

    pub fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    /// The node behind a handle. Any handle serves as a weak one, but not as a strong one.
    pub fn node(&self, handle: Handle, needed: Strength) -> Option<NodeId> {
        let reference = self.get(handle)?;
        (needed == Strength::Weak || reference.counts[needed] > 0).then_some(reference.node)
    }

    /// Takes the lowest free number that is at least `lowest`.
    fn insert(&mut self, lowest: u32, node: NodeId, account: Account, ticket: u64) -> Handle {
        let number = loop {
            if let Some(&number) = self.free.range(lowest..).next() {
                break number;
            }
            self.free.insert(self.end());
            self.slots.push(None);
        };
        self.free.remove(&number);
        self.slots[number as usize] = Some(Reference {
            node,
            account,
            counts: ByStrength::default(),
            watches: [None; 2],
            ticket,
        });
        Handle(number)
    }

    /// Adds a handle above all others, and leaves so many numbers free below it.
    pub fn append(&mut self, gap: u32, reference: Reference) -> Handle {
        for _ in 0..gap {
            self.free.insert(self.end());
            self.slots.push(None);
        }
        let handle = Handle(self.end());
        self.slots.push(Some(reference));
        handle
    }

    fn remove(&mut self, handle: Handle) -> Option<Reference> {
        let reference = self.slots.get_mut(handle.0 as usize)?.take()?;
        self.free.insert(handle.0);
        // Budgets count live handles, so a table must not stay at its high-water mark.
        while self.slots.pop_if(|slot| slot.is_none()).is_some() {
            self.free.pop_last();
        }
        if self.slots.capacity() > 4 * self.slots.len() + 64 {
            self.slots.shrink_to(2 * self.slots.len());
        }
        Some(reference)
    }

    fn end(&self) -> u32 {
        u32::try_from(self.slots.len()).unwrap_or(u32::MAX)
    }
}

impl Core {
    /// Counts one more reference by `holder` to a node, under a new handle if it has none.
    /// Also says whether this is the handle's first reference of that strength.
    pub(crate) fn grant_handle(
        &mut self,
        holder: ProcessId,
        node: NodeId,
        strength: Strength,
        account: Account,
    ) -> Result<(Handle, bool), Errno> {
        let handle = match self.nodes[node].holders.get(&holder) {
            Some(&handle) => handle,
            None => {
                self.charge(account, Resource::Handles, 1)?;
                let lowest = u32::from(self.manager_for(holder) != Some(node));
                let ticket = self.next_ticket();
                let handle = self.processes[holder].handles.insert(lowest, node, account, ticket);
                self.nodes[node].holders.insert(holder, handle);
                handle
            }
        };
        let reference = self.processes[holder].handles.get_mut(handle).ok_or(Errno::EINVAL)?;
        reference.counts[strength] += 1;
        let first = reference.counts[strength] == 1;
        if first && strength == Strength::Strong {
            self.nodes[node].strong_holders += 1;
        }
        Ok((handle, first))
    }

    /// `BC_INCREFS` and `BC_ACQUIRE`. A handle that the process lacks is ignored.
    pub(crate) fn retain_handle(
        &mut self,
        holder: ProcessId,
        handle: Handle,
        strength: Strength,
    ) -> Result<(), Errno> {
        let node = match self.manager_for(holder).filter(|_| handle == Handle::MANAGER) {
            Some(_) if self.is_manager(holder) => return Err(Errno::EINVAL),
            Some(manager) => Some(manager),
            None => self.processes[holder].handles.node(handle, strength),
        };
        let account = Account::own(self.processes[holder].user);
        node.map_or(Ok(()), |node| self.grant_handle(holder, node, strength, account).map(drop))
    }

    /// `BC_DECREFS` and `BC_RELEASE`. A reference that the process lacks is ignored.
    pub(crate) fn release_handle(&mut self, holder: ProcessId, handle: Handle, strength: Strength) {
        let reference = self.processes[holder].handles.get_mut(handle);
        let Some(reference) = reference.filter(|reference| reference.counts[strength] > 0) else {
            return;
        };
        reference.counts[strength] -= 1;
        let node = reference.node;
        let (weak, strong) = (reference.counts[Strength::Weak], reference.counts[Strength::Strong]);
        if strength == Strength::Strong && strong == 0 {
            self.drop_strong_holder(node);
        }
        if weak == 0 && strong == 0 {
            self.drop_handle(holder, handle);
        }
    }

    fn drop_strong_holder(&mut self, node: NodeId) {
        self.nodes[node].strong_holders -= 1;
        self.review_node(node, Strength::Strong);
    }

    fn drop_handle(&mut self, holder: ProcessId, handle: Handle) {
        let Some(reference) = self.processes[holder].handles.remove(handle) else { return };
        self.refund(reference.account, Resource::Handles, 1);
        if reference.counts[Strength::Strong] > 0 {
            self.drop_strong_holder(reference.node);
        }
        self.nodes[reference.node].holders.remove(&holder);
        self.review_node(reference.node, Strength::Weak);
        for watch in reference.watches.into_iter().flatten() {
            self.remove_watch(watch);
        }
    }

    pub(crate) fn drop_all_handles(&mut self, holder: ProcessId) {
        for number in 0..self.processes[holder].handles.end() {
            self.drop_handle(holder, Handle(number));
        }
    }
}
