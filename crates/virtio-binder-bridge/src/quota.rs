// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Each app's and each VM's share of the bridge's threads, memory and descriptors.
//!
//! Everybody may take only a part of what the others have left, so there is something for a
//! newcomer. Alone, a VM gets a half, all of its apps a third, and one app a seventh.

use std::collections::BTreeMap;
use std::sync::{LazyLock, Mutex};

use binder_abi::bridge::Alias;

use crate::talk::Received;
use crate::{Error, Result, Side, lock};

const FIRST_APP_UID: u32 = 10_000;

/// Whom something counts against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Payer {
    /// This VM has 0.
    vm: u16,
    /// Its system has 0.
    app: u64,
}

impl Payer {
    pub fn of(received: &Received) -> Self {
        let (uid, Alias { vm, id, .. }) =
            (received.header.sender_euid, received.header.cookie.into());
        match received.open.side {
            Side::Local => Self { vm: 0, app: if uid < FIRST_APP_UID { 0 } else { uid.into() } },
            Side::Remote => Self { vm, app: id },
        }
    }

    /// Who pays for a reply: an app before a system, and another VM before this one.
    pub fn of_reply(caller: Self, callee: Self) -> Self {
        let distrust = |payer: Self| (payer.app != 0, payer.app == 0 && payer.vm != 0);
        if distrust(callee) > distrust(caller) { callee } else { caller }
    }

    /// Its uid, if it is an app of this VM.
    pub fn local_app(self) -> Option<u32> {
        u32::try_from(self.app).ok().filter(|&uid| self.vm == 0 && uid != 0)
    }
}

impl std::fmt::Display for Payer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (self.local_app(), self.vm) {
            (Some(uid), _) => write!(f, "the app with uid {uid}"),
            (None, 0) => f.write_str("this VM"),
            (None, _) => f.write_str("another VM"),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Group {
    All,
    Vm(u16),
    Apps(u16),
    App(Payer),
}

pub struct Quota {
    name: &'static str,
    limit: usize,
    used: Mutex<BTreeMap<Group, usize>>,
}

/// Each that is being sent on takes a thread, or a part of one's stack.
pub static CALLS: Quota = Quota::new("calls", 1024);
pub static OBJECTS: Quota = Quota::new("objects", 1 << 18);
/// Each takes a descriptor and a thread.
pub static OPENS: LazyLock<Quota> =
    LazyLock::new(|| Quota::new("open devices", (descriptor_limit() / 4).min(4096)));
pub static FILES: LazyLock<Quota> =
    LazyLock::new(|| Quota::new("descriptors", descriptor_limit() / 2));

/// Raises the limit as far as the process may.
fn descriptor_limit() -> usize {
    let mut limit = libc::rlimit { rlim_cur: 1024, rlim_max: 1024 };
    // SAFETY: each call reads or writes only the structure that it is given.
    unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit);
        limit.rlim_cur = limit.rlim_max;
        libc::setrlimit(libc::RLIMIT_NOFILE, &raw const limit);
    }
    usize::try_from(limit.rlim_max).unwrap_or(usize::MAX).min(1 << 20)
}

/// It is refunded when it is dropped.
pub struct Charge {
    quota: &'static Quota,
    payer: Payer,
    amount: usize,
}

fn groups(payer: Payer) -> impl Iterator<Item = Group> {
    let all = [Group::All, Group::Vm(payer.vm), Group::Apps(payer.vm), Group::App(payer)];
    all.into_iter().take(if payer.app == 0 { 2 } else { 4 })
}

impl Quota {
    const fn new(name: &'static str, limit: usize) -> Self {
        Self { name, limit, used: Mutex::new(BTreeMap::new()) }
    }

    pub fn charge(&'static self, payer: Payer, amount: usize) -> Result<Charge> {
        let mut used = lock(&self.used);
        let then = |group: Group| used.get(&group).unwrap_or(&0).saturating_add(amount);
        let free = self.limit.saturating_sub(then(Group::All));
        let for_apps = || free.saturating_sub(then(Group::Apps(payer.vm)).saturating_mul(2));
        if then(Group::Vm(payer.vm)) > free
            || (payer.app != 0 && then(Group::App(payer)) > for_apps() / 4)
        {
            return Err(Error::Spent(self.name));
        }
        groups(payer).for_each(|group| *used.entry(group).or_default() += amount);
        Ok(Charge { quota: self, payer, amount })
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        let mut used = lock(&self.quota.used);
        for group in groups(self.payer) {
            match used.get_mut(&group) {
                Some(left) if *left > self.amount => *left -= self.amount,
                _ => _ = used.remove(&group),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lets each in turn take all that it can of 1,024.
    fn greed(payers: impl IntoIterator<Item = (u16, u64)>) -> Vec<usize> {
        let quota: &Quota = Box::leak(Box::new(Quota::new("things", 1024)));
        let take =
            |(vm, app)| std::iter::from_fn(|| quota.charge(Payer { vm, app }, 1).ok()).collect();
        let held: Vec<Vec<Charge>> = payers.into_iter().map(take).collect();
        let counts = held.iter().map(Vec::len).collect();
        drop(held);
        assert!(lock(&quota.used).is_empty());
        counts
    }

    #[test]
    fn each_vm_gets_half_of_what_is_left() {
        assert_eq!(greed([(1, 0), (2, 0), (0, 0)]), [512, 256, 128]);
    }

    #[test]
    fn any_number_of_apps_leaves_room_for_their_system_and_for_other_vms() {
        let counts = greed((1..=500).map(|app| (0, app)).chain([(0, 0), (1, 0)]));
        assert_eq!((&counts[..3], &counts[500..]), (&[146, 83, 48][..], &[172, 256][..]));
    }
}
