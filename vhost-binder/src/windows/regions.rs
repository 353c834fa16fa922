// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The regions in one window, and who holds them.
//!
//! 1. A region is *held* by a VM from the first order for it until that VM has cleared it, or until
//!    its VMM has gone. Its room is free once neither VM holds it.
//! 2. Only the device *ends* a region. No order for it follows, and both VMs are told to leave.
//!    Once neither has a page in it, each is told to clear it, since either may die before it has.
//! 3. Nothing is placed until both agents have announced what they hold. So a daemon that has
//!    crashed learns the regions anew, and the VMs go on sharing them all the while.

use std::collections::BTreeMap;

use binder_core::{Parts, Shortage, Tally, User, VmId};
use virtio_binder_protocol::window::{GRANULE, Holding, Key, MOST_REGIONS, footprint};

/// What the configuration says of a window, and the key in its label.
#[derive(Clone, Default)]
pub struct WindowSetting {
    pub vms: [String; 2],
    pub size: u64,
    /// Whether each VM's kernel may have memory that its programs must not write to.
    pub trusted: [bool; 2],
    pub key: Key,
}

/// How far one VM has come with giving a region up.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Stage {
    /// Its programs may have pages there.
    #[default]
    Present,
    Left,
    Clearing,
}

/// One VM's part in a region.
#[derive(Clone, Copy, Default)]
pub struct Hold {
    /// Its name for the memory, or 0 if it has yet to say.
    pub identity: u64,
    pub orders: u64,
    pub stage: Stage,
}

#[derive(Clone, Default)]
pub struct Tenancy {
    pub size: u64,
    /// Whose part of the window it uses.
    pub user: User,
    /// Tells it from an earlier one at its offset.
    pub serial: u64,
    pub holds: [Option<Hold>; 2],
    pub has_ended: bool,
}

impl Tenancy {
    pub fn is_present(&self, side: usize) -> bool {
        self.holds[side].is_some_and(|hold| hold.stage == Stage::Present)
    }
}

/// One of a window's two VMs.
#[derive(Clone, Default)]
pub struct Side {
    /// Set by its first announcement. Until that or a release, it may hold any region.
    pub vm: Option<VmId>,
    /// Its agent's number for the window, while that is attached and has announced it.
    pub number: Option<u32>,
    /// How many more rings it may be sent, and whether one waits for that.
    pub rings: u32,
    pub is_ring_due: bool,
}

#[derive(Clone, Default)]
pub struct Window {
    pub setting: WindowSetting,
    pub sides: [Side; 2],
    /// By offset.
    pub regions: BTreeMap<u64, Tenancy>,
    pub last_serial: u64,
    /// Whether each side has been without a VMM. The supervisor tells each serving process anew.
    pub was_released: [bool; 2],
}

fn amount(bytes: u64) -> usize {
    bytes.try_into().unwrap_or(usize::MAX)
}

impl Window {
    pub fn side_of(&self, name: &str) -> Option<usize> {
        self.setting.vms.iter().position(|vm| vm == name)
    }

    pub fn used(&self) -> u64 {
        self.regions.values().map(|region| footprint(region.size)).sum()
    }

    /// The region that one side's memory is in, unless that has ended.
    pub fn find(&self, side: usize, identity: u64) -> Option<u64> {
        let is_it = |hold: Hold| identity != 0 && hold.identity == identity;
        let mut regions = self.regions.iter();
        regions.find(|(_, it)| !it.has_ended && it.holds[side].is_some_and(is_it)).map(|it| *it.0)
    }

    /// Finds room for a region. Those of apps stay at the window's end, so that they cannot split
    /// the room that is left for the system.
    pub fn find_room(&self, size: u64, user: User, parts: &Parts) -> Result<u64, Shortage> {
        let (whole, length) = (self.setting.size, footprint(size));
        let cost = |size: u64| amount(footprint(size).max(whole / MOST_REGIONS as u64));
        let mut tally = Tally::default();
        self.regions.values().for_each(|region| tally.add(region.user, cost(region.size)));
        tally.check(user, cost(size), amount(whole), parts)?;

        let kept = 100u64.saturating_sub(parts.all_apps_percent as u64) * whole / 100;
        let mut start = if user.is_app() { kept.next_multiple_of(GRANULE) } else { 0 }.max(GRANULE);
        let taken = self.regions.iter().map(|(&offset, it)| (offset, offset + footprint(it.size)));
        let mut gaps = taken.chain([(whole, whole)]).filter_map(|(offset, end)| {
            let gap = start..offset;
            start = start.max(end);
            (gap.end >= gap.start + length).then_some(gap)
        });
        if user.is_app() {
            gaps.last().map(|gap| gap.end - length).ok_or(Shortage::Part(user))
        } else {
            gaps.next().map(|gap| gap.start).ok_or(Shortage::Whole)
        }
    }

    /// One side has left all regions but these. Returns those that cannot go on.
    pub fn replace_holds(&mut self, side: usize, holdings: &[Holding]) -> Vec<u64> {
        let mut over = Vec::new();
        let is_other_unknown = self.sides[1 - side].vm.is_none() && !self.was_released[1 - side];
        // The other side will announce its own, so nothing has to be kept for it.
        if is_other_unknown {
            self.regions.clear();
        }
        let left = Hold { stage: Stage::Left, ..Hold::default() };
        self.regions.values_mut().for_each(|region| region.holds[side] = Some(left));
        for &Holding { offset, size, identity, .. } in holdings {
            // Only an agent that makes regions up, and never clears them, can get this far.
            if self.regions.len() >= 2 * MOST_REGIONS && !self.regions.contains_key(&offset) {
                continue;
            }
            let region = self.regions.entry(offset).or_insert_with(|| {
                let holds = [is_other_unknown.then(Hold::default); 2];
                Tenancy { size, holds, ..Tenancy::default() }
            });
            over.extend((region.size != size).then_some(offset));
            region.size = region.size.max(size);
            region.holds[side] = Some(Hold { identity, ..Hold::default() });
        }
        let halves = self.regions.iter().filter(|(_, it)| !it.is_present(0) || !it.is_present(1));
        over.into_iter().chain(halves.map(|it| *it.0)).collect()
    }
}
