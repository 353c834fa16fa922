// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Builds a VM from a snapshot, record by record.
//!
//! The rest of the core relies on much that it never checks, and panics if that does not hold. Each
//! step here either works such a thing out itself or refuses a record that would break it. Nothing
//! that can fail depends on what else is in the core.

mod calls;
mod holdings;
mod owners;

use std::time::Duration;

use super::records::{self, Payer, Reader};
use super::{RestoredVm, SnapshotError};
use crate::bridge::BRIDGE;
use crate::budget::{Account, RESOURCES};
use crate::node::Strength::{Strong, Weak};
use crate::{
    ContextId, Core, FrameId, NodeId, ProcessId, Read, Resource, ThreadId, User, VmConfig, VmId,
};
use calls::Chains;

type Result<T, E = SnapshotError> = std::result::Result<T, E>;

fn require(holds: bool, otherwise: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(SnapshotError::Invalid(otherwise)) }
}

fn find<T: Copy>(all: &[T], index: usize) -> Result<T> {
    all.get(index).copied().ok_or(SnapshotError::Invalid("a record names one that is missing"))
}

fn find_any<T: Copy>(all: &[T], index: Option<usize>) -> Result<Option<T>> {
    index.map(|index| find(all, index)).transpose()
}

/// What has been built, in the order of the records.
#[derive(Default)]
struct Built {
    processes: Vec<ProcessId>,
    threads: Vec<ThreadId>,
    nodes: Vec<NodeId>,
    dead_nodes: Vec<NodeId>,
    foreign_nodes: Vec<NodeId>,
    calls: Vec<FrameId>,
    chains: Chains,
    /// Each context's index, the manager's euid, and its object.
    managers: Vec<(usize, u32, Option<NodeId>)>,
    reads: Vec<(ThreadId, Read)>,
    /// Of each budget: what is the VM's own, and what involved other VMs.
    used: [[usize; 2]; RESOURCES],
}

pub struct Builder<'a> {
    core: &'a mut Core,
    vm: VmId,
    config: &'a VmConfig,
    contexts: &'a [ContextId],
    now: Duration,
    built: Built,
}

impl<'a> Builder<'a> {
    pub fn new(
        core: &'a mut Core,
        vm: VmId,
        config: &'a VmConfig,
        contexts: &'a [ContextId],
        now: Duration,
    ) -> Self {
        Self { core, vm, config, contexts, now, built: Built::default() }
    }

    /// After an error the core is fit only to be dropped.
    pub fn build(&mut self, bytes: &[u8]) -> Result<()> {
        let from = &mut Reader(bytes);
        match from.value()? {
            records::VERSION => {}
            0 => return Err(SnapshotError::Invalid("it has no version")),
            later => return Err(SnapshotError::Newer(later)),
        }
        while let Some(process) = from.item()? {
            self.process(&process, from)?;
        }
        while let Some(manager) = from.item()? {
            self.manager(&manager)?;
        }
        while let Some(caller) = from.item()? {
            self.chain(caller, from)?;
        }
        for process in self.built.processes.clone() {
            self.holdings(process, from)?;
        }
        let mut is_reading = vec![false; self.built.threads.len()];
        while let Some(records::Reading { thread, receipt, room, has_returns }) = from.item()? {
            require(!find(&is_reading, thread)?, "a thread has two reads")?;
            is_reading[thread] = true;
            let read = Read { receipt, room, has_returns, ..Read::default() };
            self.built.reads.push((self.built.threads[thread], read));
        }
        require(from.0.is_empty(), "bytes follow its end")
    }

    pub fn bridged_contexts(&self) -> Vec<usize> {
        let is_bridge = |node: NodeId| self.core.nodes[node].flags & BRIDGE != 0;
        self.built.managers.iter().filter(|it| it.2.is_some_and(is_bridge)).map(|it| it.0).collect()
    }

    /// The parts of the uids are not checked, since they depend on the order in which things came.
    fn pay(&mut self, payer: Payer, resource: Resource, amount: usize) -> Result<Account> {
        let used = &mut self.built.used[resource as usize][usize::from(payer.is_none())];
        *used = used.saturating_add(amount);
        if *used > self.config.limit_of(resource) {
            return Err(SnapshotError::OverBudget(resource));
        }
        let Some(uid) = payer else {
            // Like all that a removed VM has left behind, this can only get less.
            return Ok(Account { payer: VmId::default(), peer: self.vm, user: User::default() });
        };
        let account = Account::own(self.core.user(self.vm, uid));
        self.core.spend(account, resource, amount);
        Ok(account)
    }

    fn next_transaction(&mut self) -> u32 {
        self.core.last_transaction = self.core.last_transaction.wrapping_add(1);
        self.core.last_transaction
    }

    /// Lets the threads wait again, and then has the other VMs die in the order of [`Core::close`].
    pub fn start(self, capacity: usize) -> RestoredVm {
        let Self { core, vm, contexts, built, .. } = self;
        let mut lost_contexts = Vec::new();
        for (index, euid, node) in built.managers {
            match (core.claim_context(contexts[index], vm, euid), node) {
                (true, Some(node)) => core.install_manager(contexts[index], node),
                (false, Some(_)) => lost_contexts.push(index),
                (_, None) => {}
            }
        }
        for (thread, read) in built.reads {
            core.read(thread, Read { capacity, ..read });
        }
        built.chains.fail_unanswerable(core);
        built.foreign_nodes.into_iter().for_each(|node| core.announce_death(node));
        for id in built.nodes {
            match core.nodes.get(id) {
                Some(node) if !node.is_needed() => core.review_node(id, Weak),
                Some(node) if node.counts[Strong].owner_holds => core.review_node(id, Strong),
                _ => {}
            }
        }
        RestoredVm { processes: built.processes, lost_contexts }
    }
}
