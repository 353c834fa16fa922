// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Each uid's part of a budget, which keeps the programs of one guest from starving each other.
//!
//! A uid may use a percentage of what the others have left, so there is something for a newcomer.
//! The apps draw on only a part of the budget, so any number of them leaves room for the system.
//! Root is held to nothing but the whole. That is also all that holds if a guest lies about uids.

use std::collections::BTreeMap;

use crate::VmId;

/// So many uids keep their place in a tally, since each call takes and gives back several times.
const KEPT_USERS: usize = 32;

/// In the order of falling trust.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rank {
    #[default]
    Root,
    System,
    App,
}

/// A uid of one VM. The default stands for root in any VM.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct User {
    pub(crate) vm: VmId,
    pub(crate) uid: u32,
    pub(crate) rank: Rank,
}

impl User {
    pub(crate) fn new(vm: VmId, uid: u32, first_app_uid: u32) -> Self {
        let rank = match uid {
            0 => Rank::Root,
            _ if uid < first_app_uid => Rank::System,
            _ => Rank::App,
        };
        Self { vm, uid, rank }
    }

    /// Its VM.
    pub fn vm(self) -> VmId {
        self.vm
    }

    /// Its number there.
    pub fn uid(self) -> u32 {
        self.uid
    }

    /// Whether it is an app's, and not the system's.
    pub fn is_app(self) -> bool {
        self.rank == Rank::App
    }

    /// Who pays for what a call or its reply takes: the less trusted side, or else the caller. So
    /// an app cannot spend a service's part by asking for things and keeping them.
    pub(crate) fn payer(caller: Self, callee: Self) -> Self {
        if callee.rank > caller.rank { callee } else { caller }
    }
}

/// How a VM's budgets are divided among uids.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Parts {
    /// The lowest uid that is an app's.
    pub first_app_uid: u32,
    /// The percentage of a budget that all apps together may use.
    pub all_apps_percent: usize,
    /// The percentage that one app may use, of what the other apps have left of that.
    pub app_percent: usize,
    /// The percentage that one of the system's uids may use, of what all others have left.
    pub system_percent: usize,
}

impl Default for Parts {
    fn default() -> Self {
        Self { first_app_uid: 10_000, all_apps_percent: 75, app_percent: 30, system_percent: 75 }
    }
}

/// Why there is no room in a budget.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Shortage {
    /// The whole of it is spent.
    Whole,
    /// This uid has spent its part.
    Part(User),
}

/// How much of one budget is in use, and by whom.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub(crate) total: usize,
    pub(crate) apps: usize,
    /// Root is left out. Whoever uses none may be.
    pub(crate) users: BTreeMap<User, usize>,
}

impl Tally {
    pub(crate) const EMPTY: Self = Self { total: 0, apps: 0, users: BTreeMap::new() };

    /// What all use together.
    pub fn total(&self) -> usize {
        self.total
    }

    /// Each uid but root that uses any, with that amount and the most that it may use at present.
    pub fn users(&self, limit: usize, parts: &Parts) -> Vec<(User, usize, usize)> {
        let describe =
            |(&user, &own): (&User, &usize)| (user, own, self.part(user, own, limit, parts));
        self.users.iter().filter(|(_, own)| **own > 0).map(describe).collect()
    }

    fn part(&self, user: User, own: usize, limit: usize, parts: &Parts) -> usize {
        let left = limit.saturating_sub(self.total - own);
        let (left, percent) = if user.is_app() {
            let pool = (limit.saturating_mul(parts.all_apps_percent) / 100).max(1);
            (left.min(pool.saturating_sub(self.apps - own)), parts.app_percent)
        } else {
            (left, parts.system_percent)
        };
        left.saturating_mul(percent).div_ceil(100)
    }

    /// Fails unless `user` may have `amount` more.
    #[inline]
    pub fn check(
        &self,
        user: User,
        amount: usize,
        limit: usize,
        parts: &Parts,
    ) -> Result<(), Shortage> {
        if amount > limit.saturating_sub(self.total) {
            return Err(Shortage::Whole);
        }
        if user.rank != Rank::Root && amount > self.room(user, limit, parts) {
            return Err(Shortage::Part(user));
        }
        Ok(())
    }

    #[inline(never)]
    fn room(&self, user: User, limit: usize, parts: &Parts) -> usize {
        let own = self.users.get(&user).copied().unwrap_or(0);
        self.part(user, own, limit, parts).saturating_sub(own)
    }

    /// Counts what [`Self::check`] has allowed.
    #[inline]
    pub fn add(&mut self, user: User, amount: usize) {
        self.total += amount;
        if user.rank != Rank::Root && amount > 0 {
            self.add_to_part(user, amount);
        }
    }

    #[inline(never)]
    fn add_to_part(&mut self, user: User, amount: usize) {
        self.apps += if user.is_app() { amount } else { 0 };
        *self.users.entry(user).or_default() += amount;
    }

    /// Takes back what was added for the same user.
    #[inline]
    pub fn remove(&mut self, user: User, amount: usize) {
        self.total -= amount;
        if user.rank != Rank::Root {
            self.remove_from_part(user, amount);
        }
    }

    #[inline(never)]
    fn remove_from_part(&mut self, user: User, amount: usize) {
        if let Some(own) = self.users.get_mut(&user) {
            self.apps -= if user.is_app() { amount } else { 0 };
            *own -= amount;
            if *own == 0 && self.users.len() > KEPT_USERS {
                self.users.remove(&user);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lets each uid in turn take all that it can of 8,192.
    fn greed(uids: impl IntoIterator<Item = u32>, parts: Parts) -> Vec<usize> {
        let mut tally = Tally::default();
        let take = |uid| {
            let (user, before) =
                (User::new(VmId::default(), uid, parts.first_app_uid), tally.total());
            while tally.check(user, 1, 8192, &parts).is_ok() {
                tally.add(user, 1);
            }
            tally.total() - before
        };
        uids.into_iter().map(take).collect()
    }

    #[test]
    fn each_uid_gets_a_part_of_what_is_left_and_root_the_rest() {
        assert_eq!(greed([10_001, 10_002, 1000, 0], Parts::default()), [1844, 1290, 3794, 1264]);
    }

    #[test]
    fn any_number_of_apps_leaves_a_quarter() {
        assert_eq!(greed((10_000..11_000).chain([0]), Parts::default()).pop(), Some(2048));
    }

    #[test]
    fn no_choice_of_uids_exceeds_the_whole() {
        let whole = Parts {
            all_apps_percent: 100,
            app_percent: 100,
            system_percent: 100,
            ..Parts::default()
        };
        assert_eq!(greed([10_001, 1000, 0], whole), [8192, 0, 0]);
        assert_eq!(greed((0..20_000).rev(), Parts::default()).iter().sum::<usize>(), 8192);
    }
}
