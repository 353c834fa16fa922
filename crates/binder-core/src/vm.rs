// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! VMs and their budgets, which bound the memory that a guest can make the host hold.

use std::collections::BTreeSet;

use binder_abi::Errno;

use crate::{Core, Effect, ProcessId, VmId};

/// Something that a VM can have only so much of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resource {
    /// Open devices.
    Processes,
    /// Threads known to binder.
    Threads,
    /// Objects that its processes own.
    Nodes,
    /// Handles that its processes hold.
    Handles,
    /// Death and freeze registrations.
    Watches,
    /// Buffers that it has sent and their receivers have not freed.
    Buffers,
    /// `BR_TRANSACTION_COMPLETE`s that it has not read.
    Completions,
    /// Calls that it has made and that await a reply.
    Calls,
    /// Bytes that it has sent and that wait in host memory for their receiver.
    StagedBytes,
}

const RESOURCES: usize = Resource::StagedBytes as usize + 1;

/// What the host decides about a VM.
#[derive(Clone, Debug)]
pub struct VmConfig {
    pub(crate) foreign_context: Box<[u8]>,
    limits: [usize; RESOURCES],
}

impl VmConfig {
    /// Default budgets, for a VM whose callers have this security context in other VMs.
    pub fn new(foreign_context: &str) -> Self {
        let foreign_context = foreign_context.bytes().chain([0]).collect();
        Self { foreign_context, limits: [0; RESOURCES] }
            .limit(Resource::Processes, 8 << 10)
            .limit(Resource::Threads, 64 << 10)
            .limit(Resource::Nodes, 512 << 10)
            .limit(Resource::Handles, 1 << 20)
            .limit(Resource::Watches, 512 << 10)
            .limit(Resource::Buffers, 256 << 10)
            .limit(Resource::Completions, 256 << 10)
            .limit(Resource::Calls, 64 << 10)
            .limit(Resource::StagedBytes, 256 << 20)
    }

    /// Sets one budget.
    #[must_use]
    pub fn limit(mut self, resource: Resource, limit: usize) -> Self {
        self.limits[resource as usize] = limit;
        self
    }
}

pub(crate) struct Vm {
    pub config: VmConfig,
    pub processes: BTreeSet<ProcessId>,
    used: [usize; RESOURCES],
}

impl Vm {
    pub fn is_unused(&self) -> bool {
        self.used == [0; RESOURCES]
    }
}

impl Core {
    /// Adds a VM that has no processes yet.
    pub fn add_vm(&mut self, config: VmConfig) -> VmId {
        self.vms.insert(Vm { config, processes: BTreeSet::new(), used: [0; RESOURCES] })
    }

    /// Closes every process of a VM that has died or been reset.
    pub fn reset_vm(&mut self, vm: VmId) {
        while let Some(&process) = self.vms[vm].processes.first() {
            self.close(process);
        }
    }

    /// Fails unless `amount` more would fit the budget.
    pub(crate) fn afford(
        &mut self,
        vm: VmId,
        resource: Resource,
        amount: usize,
    ) -> Result<(), Errno> {
        let Vm { config, used, .. } = &self.vms[vm];
        if amount > config.limits[resource as usize].saturating_sub(used[resource as usize]) {
            self.effects.push(vm, Effect::OverBudget(resource));
            return Err(Errno::ENOMEM);
        }
        Ok(())
    }

    /// Counts what [`Self::afford`] has allowed.
    pub(crate) fn spend(&mut self, vm: VmId, resource: Resource, amount: usize) {
        self.vms[vm].used[resource as usize] += amount;
    }

    pub(crate) fn charge(
        &mut self,
        vm: VmId,
        resource: Resource,
        amount: usize,
    ) -> Result<(), Errno> {
        self.afford(vm, resource, amount)?;
        self.spend(vm, resource, amount);
        Ok(())
    }

    pub(crate) fn refund(&mut self, vm: VmId, resource: Resource, amount: usize) {
        self.vms[vm].used[resource as usize] -= amount;
    }
}
