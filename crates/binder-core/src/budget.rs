// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Budgets, which bound the memory that a guest can make the host hold.
//!
//! What two VMs bring about together is counted for that pair alone. A caller that never frees
//! its replies, or a service that never frees its calls, then spends nothing that the other VM
//! needs for itself or for a third.

use binder_abi::Errno;

use crate::{Core, Effect, Outgoing, ProcessId, Shortage, Tally, ThreadId, User, VmId};

/// Something that a VM can have only so much of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Resource {
    /// Open devices.
    Processes,
    /// Threads known to binder.
    Threads,
    /// Its own objects that it first sent to one VM.
    Nodes,
    /// Handles that it has given to one VM.
    Handles,
    /// Death and freeze registrations, on the handles that one VM gave it.
    Watches,
    /// Buffers that it has sent to one VM and that are not freed.
    Buffers,
    /// `BR_TRANSACTION_COMPLETE`s that it has not read.
    Completions,
    /// Calls that it has made to one VM and that await a reply.
    Calls,
    /// Bytes that it has sent to one VM and that wait in host memory.
    StagedBytes,
    /// The calls in a chain that it adds one to.
    StackDepth,
    /// The percentage of a mapping in another VM that its calls may hold.
    MappingPercent,
}

pub(crate) const RESOURCES: usize = Resource::MappingPercent as usize + 1;

impl Resource {
    /// Each, with its name and its default limit.
    const TABLE: [(Self, &'static str, usize); RESOURCES] = [
        (Self::Processes, "processes", 8 << 10),
        (Self::Threads, "threads", 64 << 10),
        (Self::Nodes, "nodes", 512 << 10),
        (Self::Handles, "handles", 1 << 20),
        (Self::Watches, "watches", 512 << 10),
        (Self::Buffers, "buffers", 256 << 10),
        (Self::Completions, "completions", 256 << 10),
        (Self::Calls, "calls", 64 << 10),
        (Self::StagedBytes, "staged_bytes", 256 << 20),
        (Self::StackDepth, "stack_depth", 8 << 10),
        (Self::MappingPercent, "mapping_percent", 75),
    ];

    /// Every resource.
    pub fn all() -> impl Iterator<Item = Self> {
        Self::TABLE.into_iter().map(|(resource, ..)| resource)
    }

    /// Its name in snake case.
    pub fn name(self) -> &'static str {
        Self::TABLE[self as usize].1
    }

    /// The limit that a VM has unless [another is set](crate::VmConfig::limit).
    pub fn default_limit(self) -> usize {
        Self::TABLE[self as usize].2
    }

    pub(crate) fn default_limits() -> [usize; RESOURCES] {
        Self::TABLE.map(|(.., limit)| limit)
    }
}

/// What one VM uses in its dealings with one VM, by [`Resource`].
pub(crate) type Ledger = [Tally; RESOURCES];

/// Whose budget something counts against, and which VM that one was dealing with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Account {
    pub payer: VmId,
    pub peer: VmId,
    /// Whose part of that budget. It may be a uid of either VM.
    pub user: User,
}

impl Account {
    pub fn own(user: User) -> Self {
        Self { payer: user.vm(), peer: user.vm(), user }
    }

    pub fn is_foreign(self) -> bool {
        self.payer != self.peer
    }
}

static UNUSED: Tally = Tally::EMPTY;

impl Core {
    /// Fails unless `amount` more would fit the budget.
    #[inline(always)]
    pub(crate) fn afford(
        &mut self,
        account: Account,
        resource: Resource,
        amount: usize,
    ) -> Result<(), Errno> {
        let vm = &self.vms[account.payer];
        let limit = vm.config.limit_of(resource);
        let tally = vm.used.get(account.peer).map_or(&UNUSED, |used| &used[resource as usize]);
        let verdict = tally.check(account.user, amount, limit, &vm.config.parts);
        verdict.map_err(|shortage| self.refuse(account.payer, resource, shortage))?;
        self.vms[account.payer].check_total(account, resource, amount).map_err(|shortage| {
            self.vms[account.payer].traffic.over_budget += 1;
            self.effects.push(account.payer, Effect::OverTotal(shortage));
            Errno::ENOMEM
        })
    }

    #[cold]
    pub(crate) fn refuse(&mut self, vm: VmId, resource: Resource, shortage: Shortage) -> Errno {
        self.vms[vm].traffic.over_budget += 1;
        match shortage {
            Shortage::Whole => self.effects.push(vm, Effect::OverBudget(resource)),
            Shortage::Part(user) => self.effects.push(user.vm(), Effect::OverPart(resource, user)),
        }
        Errno::ENOMEM
    }

    /// Counts what [`Self::afford`] has allowed.
    #[inline(always)]
    pub(crate) fn spend(&mut self, account: Account, resource: Resource, amount: usize) {
        match self.vms[account.payer].used.get_mut(account.peer) {
            Some(used) => used[resource as usize].add(account.user, amount),
            None => self.spend_first(account, resource, amount),
        }
    }

    #[cold]
    fn spend_first(&mut self, account: Account, resource: Resource, amount: usize) {
        if let Some(used) = self.vms[account.payer].used.entry(account.peer) {
            used.or_insert_with(Ledger::default)[resource as usize].add(account.user, amount);
        }
    }

    pub(crate) fn charge(
        &mut self,
        account: Account,
        resource: Resource,
        amount: usize,
    ) -> Result<(), Errno> {
        self.afford(account, resource, amount)?;
        self.spend(account, resource, amount);
        Ok(())
    }

    /// What is refunded may have outlived either VM.
    #[inline(always)]
    pub(crate) fn refund(&mut self, account: Account, resource: Resource, amount: usize) {
        let vm = self.vms.get_mut(account.payer);
        if let Some(used) = vm.and_then(|vm| vm.used.get_mut(account.peer)) {
            used[resource as usize].remove(account.user, amount);
        }
    }

    /// The most that a VM uses of a budget with any one VM, and the limit. The last two resources
    /// are not counted, and have `None`.
    pub fn usage(&self, vm: VmId, resource: Resource) -> (Option<usize>, usize) {
        let vm = &self.vms[vm];
        let used = vm.used.values().map(|used| used[resource as usize].total()).max().unwrap_or(0);
        ((resource < Resource::StackDepth).then_some(used), vm.config.limit_of(resource))
    }

    /// [`Tally::users`] of one of a VM's budgets, for each VM that it deals with in turn.
    pub fn usage_by_user(&self, vm: VmId, resource: Resource) -> Vec<(User, usize, usize)> {
        let (used, config) = (self.vms[vm].used.values(), &self.vms[vm].config);
        used.flat_map(|used| {
            used[resource as usize].users(config.limit_of(resource), &config.parts)
        })
        .collect()
    }

    /// Who a process with this [uid](crate::Identity::uid) is.
    pub fn user(&self, vm: VmId, uid: u32) -> User {
        User::new(vm, uid, self.vms[vm].config.parts.first_app_uid)
    }

    /// The account for what a thread sends to a process.
    pub(crate) fn account(
        &self,
        sender: ThreadId,
        receiver: ProcessId,
        sent: &Outgoing,
    ) -> Account {
        let (from, to) = (self.sender_of(sender, sent), self.processes[receiver].user);
        let user = if sent.is_reply { User::payer(to, from) } else { User::payer(from, to) };
        Account { payer: from.vm(), peer: to.vm(), user }
    }
}
