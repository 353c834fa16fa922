// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The bound on the host memory that a VM takes with all its budgets and all its peers together.
//!
//! Nothing is counted for it, since the budgets' ledgers have what it needs. Adding those up is too
//! slow for each call, so it is done only when a VM may have come near its bound.

use crate::budget::{Account, Ledger};
use crate::vm::Vm;
use crate::{Core, Resource, Shortage, Tally, VmId};

/// The percentage of the bound that all other VMs together can take, and the percentage of what the
/// others have left of that which one of them can.
const PEERS_PERCENT: usize = 75;
/// Beyond the bound, a VM still gets this fraction of each budget. So a leak of one resource does
/// not stop all calls, and neither does a snapshot that was larger than the bound.
const RESERVE: usize = 256;

pub(crate) struct Bound {
    bytes: usize,
    /// So many more fit for certain, whoever asks for them.
    certain: usize,
}

impl Default for Bound {
    fn default() -> Self {
        Self { bytes: usize::MAX, certain: 0 }
    }
}

impl Resource {
    /// The most host memory that one takes, with what the daemon keeps for it outside the core.
    const fn bytes(self) -> usize {
        match self {
            Self::Processes => 24 << 10,
            Self::Threads => 2 << 10,
            Self::Nodes | Self::Buffers | Self::Calls => 512,
            Self::Handles | Self::Watches => 256,
            Self::Completions => 64,
            Self::StagedBytes => 1,
            Self::StackDepth | Self::MappingPercent => 0,
        }
    }
}

fn percent(whole: usize, percent: usize) -> usize {
    whole / 100 * percent
}

impl Vm {
    /// Fails unless so much more of a resource fits the bound.
    #[inline(always)]
    pub fn check_total(
        &mut self,
        account: Account,
        resource: Resource,
        amount: usize,
    ) -> Result<(), Shortage> {
        match self.bound.certain.checked_sub(amount.saturating_mul(resource.bytes())) {
            Some(left) => {
                self.bound.certain = left;
                Ok(())
            }
            None => self.add_up(account, resource, amount),
        }
    }

    /// Whoever raises a budget above its default has chosen a bound for it.
    fn weight(&self, resource: Resource) -> usize {
        let is_raised = self.config.limit_of(resource) > resource.default_limit();
        if is_raised { 0 } else { resource.bytes() }
    }

    fn weigh(&self, ledger: &Ledger, count: impl Fn(&Tally) -> usize) -> usize {
        Resource::all().zip(ledger).map(|(it, tally)| self.weight(it) * count(tally)).sum()
    }

    #[cold]
    fn add_up(
        &mut self,
        Account { payer, peer, user }: Account,
        resource: Resource,
        amount: usize,
    ) -> Result<(), Shortage> {
        let (unused, parts, bound) = (Ledger::default(), self.config.parts, self.bound.bytes);
        let ledger = |vm: VmId| self.used.get(vm).unwrap_or(&unused);
        let all: usize = self.used.values().map(|ledger| self.weigh(ledger, Tally::total)).sum();
        let [local, own] = [payer, peer].map(|vm| self.weigh(ledger(vm), Tally::total));
        let (mut limit, of_peers) =
            (bound.saturating_sub(all - own), percent(bound, PEERS_PERCENT));
        if peer != payer {
            limit = percent(limit.min(of_peers.saturating_sub(all - local - own)), PEERS_PERCENT);
        }
        let of_user = |tally: &Tally| tally.users.get(&user).copied().unwrap_or(0);
        let bytes = Tally {
            total: own,
            apps: self.weigh(ledger(peer), |tally| tally.apps),
            users: [(user, self.weigh(ledger(peer), of_user))].into(),
        };
        let cost = amount.saturating_mul(self.weight(resource));
        let verdict = bytes.check(user, cost, limit, &parts).or_else(|shortage| {
            let reserve = self.config.limit_of(resource) / RESERVE;
            ledger(peer)[resource as usize].check(user, amount, reserve, &parts).or(Err(shortage))
        });

        let of_uid = percent(100 * parts.all_apps_percent, parts.app_percent) / 100;
        let least = percent(percent(of_peers, PEERS_PERCENT), of_uid.min(parts.system_percent));
        self.bound.certain = least.saturating_sub(all.saturating_add(cost));
        verdict
    }
}

impl Core {
    /// Bounds the host memory that a VM's budgets take together. At first there is no bound, and a
    /// reload does not keep it. What is beyond a lowered bound stays.
    pub fn bound_memory(&mut self, vm: VmId, bytes: usize) {
        self.vms[vm].bound = Bound { bytes, certain: 0 };
    }

    /// For when a VM's use or its settings have changed with no check.
    pub(crate) fn review_bound(&mut self, vm: VmId) {
        self.vms[vm].bound.certain = 0;
    }
}
