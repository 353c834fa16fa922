// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Handles: a process's counted references to the objects of others.

use binder_abi::{Errno, Handle};

use crate::budget::Account;
use crate::node::{ByStrength, Strength};
use crate::{Core, NodeId, ProcessId, Resource, WatchId};

pub(crate) struct Reference {
    pub node: NodeId,
    pub account: Account,
    pub counts: ByStrength<u64>,
    /// By `watch::Kind`.
    pub watches: [Option<WatchId>; 2],
    /// Orders the handles to one object, for the logs.
    pub ticket: u64,
}

impl Core {
    /// It has no counts yet.
    pub(crate) fn new_reference(&mut self, node: NodeId, account: Account) -> Reference {
        let (counts, ticket) = (ByStrength::default(), self.next_ticket());
        Reference { node, account, counts, watches: [None; 2], ticket }
    }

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
                let reference = self.new_reference(node, account);
                let handle = self.processes[holder].handles.insert(lowest, reference);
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
        let numbers = self.processes[holder].handles.iter().map(|(number, _)| number);
        for number in numbers.collect::<Vec<u32>>() {
            self.drop_handle(holder, Handle(number));
        }
    }
}
