// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! VMs, and what the host decides about each.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU32;
use std::ops::RangeInclusive;

use slotmap::SecondaryMap;

use crate::budget::{Ledger, RESOURCES};
use crate::log::FailedLog;
use crate::total::Bound;
use crate::{Core, Parts, ProcessId, Resource, Traffic, VmId};

/// The uid of a caller from another VM, unless it is mapped: nobody.
const FOREIGN_UID: u32 = 65534;

/// What the host decides about a VM.
#[derive(Clone, Debug)]
pub struct VmConfig {
    pub(crate) name: Box<str>,
    pub(crate) foreign_context: Box<[u8]>,
    pub(crate) best_nice: i32,
    pub(crate) parts: Parts,
    pub(crate) uids: Vec<(RangeInclusive<u32>, NonZeroU32)>,
    pub(crate) callees: Option<BTreeSet<Box<str>>>,
    pub(crate) limits: [usize; RESOURCES],
    pub(crate) best_rt_priority: u8,
}

impl VmConfig {
    /// A VM with default budgets that may call any other. There its callers are uid 65534 with the
    /// context `u:r:vm_NAME:s0`, and lend no priority above nice 0.
    pub fn new(name: &str) -> Self {
        let config = Self {
            name: name.into(),
            foreign_context: Box::default(),
            best_nice: 0,
            parts: Parts::default(),
            uids: Vec::new(),
            callees: None,
            limits: Resource::default_limits(),
            best_rt_priority: 0,
        };
        config.security_context(&Self::default_security_context(name))
    }

    /// The security context that [`Self::new`] gives a VM of this name.
    pub fn default_security_context(name: &str) -> String {
        // SELinux's type names have no hyphens.
        format!("u:r:vm_{}:s0", name.replace('-', "_"))
    }

    /// Sets the security context of its callers in other VMs.
    #[must_use]
    pub fn security_context(mut self, context: &str) -> Self {
        self.foreign_context = context.bytes().chain([0]).collect();
        self
    }

    /// Shows these of its uids in other VMs as those from `first` on.
    #[must_use]
    pub fn map_uids(mut self, own: RangeInclusive<u32>, first: NonZeroU32) -> Self {
        self.uids.push((own, first));
        self
    }

    /// Sets the lowest nice value that its callers lend in other VMs.
    #[must_use]
    pub fn best_nice(mut self, nice: i32) -> Self {
        self.best_nice = nice;
        self
    }

    /// Sets the highest real-time priority that its callers lend in other VMs. With 0, which is the
    /// default, they lend only their nice value.
    #[must_use]
    pub fn best_rt_priority(mut self, priority: u8) -> Self {
        self.best_rt_priority = priority;
        self
    }

    /// Lets it call only the VMs with these names, and processes that wait for it in a call.
    #[must_use]
    pub fn may_call<'a>(mut self, names: impl IntoIterator<Item = &'a str>) -> Self {
        self.callees = Some(names.into_iter().map(Box::from).collect());
        self
    }

    /// Sets one budget.
    #[must_use]
    pub fn limit(mut self, resource: Resource, limit: usize) -> Self {
        self.limits[resource as usize] = limit;
        self
    }

    /// Sets how its budgets are divided among uids.
    #[must_use]
    pub fn parts(mut self, parts: Parts) -> Self {
        self.parts = parts;
        self
    }

    pub(crate) fn limit_of(&self, resource: Resource) -> usize {
        self.limits[resource as usize]
    }

    pub(crate) fn allows_calls_to(&self, other: &Self) -> bool {
        self.callees.as_ref().is_none_or(|names| names.contains(&other.name))
    }

    /// This is never 0.
    pub(crate) fn foreign_uid(&self, uid: u32) -> u32 {
        let range = self.uids.iter().find(|(own, _)| own.contains(&uid));
        let mapped = range.and_then(|(own, first)| first.checked_add(uid - own.start()));
        mapped.map_or(FOREIGN_UID, NonZeroU32::get)
    }
}

pub(crate) struct Vm {
    pub config: VmConfig,
    /// By ticket.
    pub processes: BTreeMap<u64, ProcessId>,
    /// By the VM that it was dealing with. The entry for one that has been removed stays until
    /// another takes its slot, and can only get less.
    pub used: SecondaryMap<VmId, Ledger>,
    pub bound: Bound,
    pub traffic: Traffic,
    pub failed: FailedLog,
}

impl Vm {
    pub fn is_unused(&self) -> bool {
        self.used.values().flatten().all(|tally| tally.total() == 0)
    }
}

impl Core {
    /// Adds a VM that has no processes yet.
    pub fn add_vm(&mut self, config: VmConfig) -> VmId {
        self.vms.insert(Vm {
            config,
            processes: BTreeMap::new(),
            used: SecondaryMap::new(),
            bound: Bound::default(),
            traffic: Traffic::default(),
            failed: FailedLog::default(),
        })
    }

    /// Changes what the host has decided about a VM. What is beyond a lowered budget stays, and
    /// so does each open device's part in a budget.
    pub fn configure_vm(&mut self, vm: VmId, config: VmConfig) {
        self.vms[vm].config = config;
        self.review_bound(vm);
    }

    /// Closes every process of a VM that has died or been reset.
    pub fn reset_vm(&mut self, vm: VmId) {
        while let Some((_, &process)) = self.vms[vm].processes.first_key_value() {
            self.close(process);
        }
        self.vms[vm].failed = FailedLog::default();
        self.contexts
            .values_mut()
            .filter(|context| context.reserved_for.is_some())
            .for_each(|context| context.unpin(vm));
    }

    /// Removes a VM, and its claim on any context's manager.
    pub fn remove_vm(&mut self, vm: VmId) {
        self.reset_vm(vm);
        self.contexts.values_mut().for_each(|context| context.forget(vm));
        self.vms.remove(vm);
    }
}
