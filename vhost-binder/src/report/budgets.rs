// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! How much of each budget a VM uses, and each of its uids.

use std::collections::{BTreeMap, HashMap};

use binder_core::{Resource, Tally, User, VmId};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::descriptors::Census;
use crate::dispatcher::Shared;
use crate::vm::Vm;

#[derive(Serialize, Deserialize)]
pub(super) struct BudgetUse {
    pub used: Option<usize>,
    pub limit: usize,
}

pub(super) type BudgetUses = BTreeMap<String, BudgetUse>;

/// A uid other than root that uses something. Its limits depend on what the others use.
#[derive(Serialize, Deserialize)]
pub(super) struct Uid {
    pub uid: u32,
    pub app: bool,
    pub budgets: BudgetUses,
}

/// The budgets that the core does not count, each with its limit and its tallies.
fn others<'a>(
    vm: &Vm,
    shared: &'a Shared,
    census: &'a Census,
) -> [(&'static str, u32, Vec<&'a Tally>); 3] {
    let budgets = &vm.policy.budgets;
    let passed = census.usage.iter().filter(|((from, _), _)| *from == vm.id);
    let (descriptors, bytes) = passed.map(|(_, usage)| (&usage.descriptors, &usage.bytes)).unzip();
    let devices = shared.private_devices.get(vm.id).map(|devices| &devices.tally);
    [
        ("private_devices", budgets.private_devices, devices.into_iter().collect()),
        ("descriptors", budgets.descriptors, descriptors),
        ("descriptor_bytes", budgets.descriptor_bytes, bytes),
    ]
}

/// Of a budget that it has for each peer, this gives the most that it uses with any one.
pub(super) fn of_vm(vm: &Vm, shared: &Shared, census: &Census) -> BudgetUses {
    let most = |(name, limit, tallies): (&'static str, u32, Vec<&Tally>)| {
        (name, (Some(tallies.into_iter().map(Tally::total).max().unwrap_or(0)), limit as usize))
    };
    Resource::all()
        .map(|resource| (resource.name(), shared.core.usage(vm.id, resource)))
        .chain(others(vm, shared, census).map(most))
        .chain([("request_bytes", (None, vm.policy.budgets.request_bytes as usize))])
        .chain([("memory_percent", (None, vm.policy.budgets.memory_percent as usize))])
        .map(|(name, (used, limit))| (name.into(), BudgetUse { used, limit }))
        .collect()
}

/// Likewise for the uids of each VM. They can also use a part of another VM's budget.
pub(super) fn of_uids<'a>(
    vms: impl Iterator<Item = &'a Vm>,
    shared: &Shared,
    census: &Census,
) -> HashMap<VmId, Vec<Uid>> {
    let mut users: BTreeMap<User, BudgetUses> = BTreeMap::new();
    let mut note = |name: &str, uses: Vec<(User, usize, usize)>| {
        for (user, used, limit) in uses {
            let budgets = users.entry(user).or_default();
            if budgets.get(name).is_none_or(|known| known.used < Some(used)) {
                budgets.insert(name.into(), BudgetUse { used: Some(used), limit });
            }
        }
    };
    for vm in vms {
        for resource in Resource::all() {
            note(resource.name(), shared.core.usage_by_user(vm.id, resource));
        }
        for (name, limit, tallies) in others(vm, shared, census) {
            for tally in tallies {
                note(name, tally.users(limit as usize, &vm.policy.budgets.parts));
            }
        }
    }
    let uid = |user: User, budgets| Uid { uid: user.uid(), app: user.is_app(), budgets };
    users.into_iter().map(|(user, budgets)| (user.vm(), uid(user, budgets))).into_group_map()
}

/// Those that are in use, on one line.
pub(super) fn in_use(budgets: &BudgetUses) -> String {
    let show = |(name, budget): (&String, &BudgetUse)| {
        Some(format!("{name} {}/{}", budget.used.filter(|&used| used > 0)?, budget.limit))
    };
    budgets.iter().filter_map(show).join(", ")
}
