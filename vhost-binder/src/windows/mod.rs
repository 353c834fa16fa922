// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Writable memory on its way to another VM, and what agents say of their windows. The memory
//! itself is the supervisor's.
//!
//! The daemon never touches a window. All that an agent is told of one goes in the lane of the
//! other VM, as offers do, and so stays in order.

mod regions;

use std::collections::BTreeMap;
use std::mem::replace;

use binder_abi::Errno;
use binder_core::{Shortage, User, VmId};
use virtio_binder_protocol::agent::{self, Descriptor, Header};
use virtio_binder_protocol::window::{self, Holding, Key, Region};
use zerocopy::{FromBytes, IntoBytes};

use crate::codec::MALFORMED;
use crate::config::size;
use crate::links::Links;
use crate::vm::Vm;
pub use regions::{Hold, Side, Stage, Tenancy, Window, WindowSetting};

/// In one transaction. Each goes through all of a window's regions, while every VM waits for the lock.
const MOST_AT_ONCE: usize = 64;

/// Why writable memory cannot pass.
#[derive(Debug, thiserror::Error)]
pub enum Unshareable {
    #[error("the configuration gives VMs {0} and {1} no window")]
    NoWindow(String, String),
    #[error(
        "VM {0} has not taken up its window; give its VMM the options that attach-args prints, and load virtio_binder_window before its agent starts"
    )]
    NotTakenUp(String),
    #[error("it is shared with VM {0} already, and can be in only one window")]
    ThirdVm(String),
    #[error(
        "VM {0} is to get it read-only, which only its kernel could enforce, but the window does not list that VM as trusted"
    )]
    Untrusted(String),
    #[error("the window has no room for its {0}")]
    Full(String),
    #[error("uid {0} has too little left of its part of the window for its {1}")]
    PartSpent(u32, String),
    #[error("one transaction can take at most {MOST_AT_ONCE} such descriptors")]
    TooMany,
    #[error("it stopped being shared on the way")]
    Ended,
    #[error("an agent is not reading its messages")]
    BackedUp,
}

/// A region's offset and its serial number.
pub type Placed = (u64, u64);

#[derive(Clone, Default)]
pub struct Windows {
    pub by_key: BTreeMap<Key, Window>,
}

/// The agent of one side, and the VM in whose lane it gets its messages.
fn lane(window: &Window, side: usize) -> Option<(VmId, VmId)> {
    let vm = window.sides[side].vm.filter(|_| window.sides[side].number.is_some())?;
    Some((vm, window.sides[1 - side].vm.unwrap_or(vm)))
}

fn tell(window: &Window, side: usize, kind: u32, body: &[u8], links: &mut Links) {
    if let Some(((vm, source), number)) = lane(window, side).zip(window.sides[side].number) {
        links.post(vm, source, Header::new(kind, number, body.len()), body);
    }
}

fn is_backed_up(window: &Window, side: usize, from: &Vm, links: &Links) -> bool {
    let budget = from.policy.budgets.descriptor_bytes;
    lane(window, side).is_some_and(|(vm, source)| links.is_backed_up(vm, source, budget))
}

fn tell_to_leave(window: &Window, side: usize, offset: u64, links: &mut Links) {
    if window.regions.get(&offset).is_some_and(|region| region.is_present(side)) {
        let holding = Holding { offset, ..Holding::default() };
        tell(window, side, window::LEAVE, holding.as_bytes(), links);
    }
}

/// Has both VMs leave a region, and clear it if they have left. Nobody is told anything twice.
fn end(window: &mut Window, offset: u64, links: &mut Links) {
    let Some(region) = window.regions.get_mut(&offset) else { return };
    let had_ended = replace(&mut region.has_ended, true);
    let is_empty = !region.is_present(0) && !region.is_present(1);
    let holding = Holding { offset, size: region.size, ..Holding::default() };
    let begins_to_clear =
        |hold: &mut Hold| is_empty && replace(&mut hold.stage, Stage::Clearing) == Stage::Left;
    let clears = region.holds.each_mut().map(|hold| hold.as_mut().is_some_and(begins_to_clear));
    for (side, clears) in clears.into_iter().enumerate() {
        if clears {
            tell(window, side, window::CLEAR, holding.as_bytes(), links);
        } else if !had_ended {
            tell_to_leave(window, side, offset, links);
        }
    }
}

fn end_all(window: &mut Window, links: &mut Links) {
    let offsets: Vec<u64> = window.regions.keys().copied().collect();
    offsets.into_iter().for_each(|offset| end(window, offset, links));
}

/// Passes on a ring that is due, unless its receiver has yet to take the earlier ones.
fn ring_if_due(window: &mut Window, side: usize, from: &Vm, links: &mut Links) {
    let Side { rings, is_ring_due, .. } = window.sides[side];
    if is_ring_due && rings > 0 && !is_backed_up(window, side, from, links) {
        (window.sides[side].rings, window.sides[side].is_ring_due) = (rings - 1, false);
        tell(window, side, window::RING, &[], links);
    }
}

impl Windows {
    /// Those whose keys stay keep their regions.
    pub fn set(&mut self, settings: Vec<WindowSetting>) {
        let mut old = std::mem::take(&mut self.by_key);
        for setting in settings {
            let window = old.remove(&setting.key).unwrap_or_default();
            self.by_key.insert(setting.key, Window { setting, ..window });
        }
    }

    /// A VM's windows, each with the side that it is.
    pub fn of(&self, vm: &str) -> impl Iterator<Item = (&Window, usize)> {
        self.by_key.values().filter_map(move |window| Some((window, window.side_of(vm)?)))
    }

    fn of_mut(&mut self, vm: &str) -> impl Iterator<Item = (&mut Window, usize)> {
        self.by_key.values_mut().filter_map(move |it| it.side_of(vm).map(|side| (it, side)))
    }

    /// The VM's agent has read some more, so a ring that its backlog has held up may go.
    pub fn catch_up(&mut self, vm: &Vm, links: &mut Links) {
        self.of_mut(&vm.name).for_each(|(window, side)| ring_if_due(window, side, vm, links));
    }

    /// The VM's regions outlast its agent.
    pub fn detach(&mut self, vm: &str) {
        self.of_mut(vm).for_each(|(window, side)| window.sides[side].number = None);
    }

    /// They do not outlast its session, although its programs may still have their pages there.
    pub fn leave(&mut self, vm: &str, links: &mut Links) {
        self.of_mut(vm).for_each(|(window, _)| end_all(window, links));
    }

    /// No VMM of this VM has the window any more. A region that nobody holds then is kept for the
    /// next agent to clear.
    pub fn release(&mut self, vm: &str, key: Key, links: &mut Links) {
        if let Some((window, side)) = self.of_mut(vm).find(|(it, _)| it.setting.key == key) {
            window.was_released[side] = true;
            window.regions.values_mut().for_each(|region| region.holds[side] = None);
            end_all(window, links);
        }
    }

    /// Finds a region for each descriptor that is shared memory, tells the lender, and puts it
    /// into the descriptor for the offer. It does that for all of them or for none.
    pub fn place(
        &mut self,
        (from, to): (&Vm, &str),
        user: User,
        descriptors: &mut [Descriptor],
        links: &mut Links,
    ) -> Result<Vec<Placed>, Unshareable> {
        let mut shared: Vec<_> = descriptors.iter_mut().filter(|it| it.is_shared()).collect();
        if shared.is_empty() {
            return Ok(Vec::new());
        }
        if shared.len() > MOST_AT_ONCE {
            return Err(Unshareable::TooMany);
        }
        for (window, side) in self.of(&from.name) {
            let other = &window.setting.vms[1 - side];
            if other != to && shared.iter().any(|it| window.find(side, it.identity).is_some()) {
                return Err(Unshareable::ThirdVm(other.clone()));
            }
        }
        let between = self.of_mut(&from.name).find(|(it, side)| it.setting.vms[1 - side] == to);
        let (window, side) =
            between.ok_or_else(|| Unshareable::NoWindow(from.name.clone(), to.into()))?;
        let [own, other] = [side, 1 - side].map(|side| {
            let name = || Unshareable::NotTakenUp(window.setting.vms[side].clone());
            window.sides[side].number.ok_or_else(name)
        });
        let (own, other) = (own?, other?);
        if is_backed_up(window, side, from, links) {
            return Err(Unshareable::BackedUp);
        }

        let first_serial = window.last_serial + 1;
        let offsets = shared.iter().map(|it| find_or_allocate(window, (from, side), user, it));
        let offsets = offsets.collect::<Result<Vec<u64>, _>>();
        let offsets =
            offsets.inspect_err(|_| window.regions.retain(|_, it| it.serial < first_serial))?;
        let mut placed = Vec::new();
        for (descriptor, offset) in shared.iter_mut().zip(offsets) {
            let Some(tenancy) = window.regions.get_mut(&offset) else { continue };
            tenancy.holds.iter_mut().flatten().for_each(|hold| hold.orders += 1);
            placed.push((offset, tenancy.serial));
            let region =
                Region { offset, size: tenancy.size, window: own, side: (side == 1).into() };
            if let Some((vm, source)) = lane(window, side) {
                let header = Header::new(window::PLACE, descriptor.link, size_of::<Region>());
                links.post(vm, source, header, region.as_bytes());
            }
            descriptor.region = Region { window: other, side: region.side ^ 1, ..region };
            (descriptor.size, descriptor.link, descriptor.identity) = (region.size, 0, 0);
        }
        Ok(placed)
    }

    /// Whether these regions between two VMs are all still shared.
    pub fn are_live(&self, (from, to): (&str, &str), placed: &[Placed]) -> bool {
        let window = self.of(from).find(|(window, side)| window.setting.vms[1 - side] == to);
        placed.iter().all(|(offset, serial)| {
            let region = window.and_then(|(window, _)| window.regions.get(offset));
            region.is_some_and(|region| region.serial == *serial && !region.has_ended)
        })
    }

    /// Takes an agent's message. One about a window or a region that has gone is dropped.
    pub fn receive(
        &mut self,
        from: &Vm,
        Header { kind, id, .. }: Header,
        body: &[u8],
        links: &mut Links,
    ) -> Result<(), Errno> {
        if kind == window::ANNOUNCE {
            return self.announce(from, id, body, links);
        }
        let found = self.of_mut(&from.name).find(|(it, side)| it.sides[*side].number == Some(id));
        let Some((window, side)) = found else { return Ok(()) };
        if kind == window::RING {
            window.sides[1 - side].is_ring_due = true;
            ring_if_due(window, 1 - side, from, links);
            return Ok(());
        }
        if kind == window::RINGS_TAKEN {
            window.sides[side].rings = window::RINGS;
            ring_if_due(window, side, from, links);
            return Ok(());
        }
        let Holding { offset, identity, orders, .. } =
            Holding::read_from_bytes(body).or(Err(MALFORMED))?;
        let Some(region) = window.regions.get_mut(&offset) else { return Ok(()) };
        let Some(hold) = &mut region.holds[side] else { return Ok(()) };
        match kind {
            window::HOLDS => hold.identity = identity,
            window::UNUSED if orders != hold.orders => {}
            window::UNUSED | window::BROKEN => end(window, offset, links),
            window::LEFT if region.has_ended && hold.stage == Stage::Present => {
                hold.stage = Stage::Left;
                end(window, offset, links);
            }
            window::CLEARED if hold.stage == Stage::Clearing => {
                region.holds[side] = None;
                if region.holds[1 - side].is_none() {
                    window.regions.remove(&offset);
                }
            }
            _ => return Err(MALFORMED),
        }
        Ok(())
    }

    fn announce(
        &mut self,
        from: &Vm,
        number: u32,
        body: &[u8],
        links: &mut Links,
    ) -> Result<(), Errno> {
        let (key, rest) = Key::read_from_prefix(body).or(Err(MALFORMED))?;
        let holdings = rest.chunks(size_of::<Holding>()).map(Holding::read_from_bytes);
        let holdings: Vec<Holding> = holdings.collect::<Result<_, _>>().or(Err(MALFORMED))?;
        if links.is_backed_up(from.id, from.id, from.policy.budgets.descriptor_bytes) {
            return Err(Errno::ENOMEM);
        }
        for (window, side) in self.of_mut(&from.name) {
            window.sides[side].number.take_if(|known| *known == number);
        }
        let Some((window, side)) = self.of_mut(&from.name).find(|(it, _)| it.setting.key == key)
        else {
            from.warn(format_args!(
                "one of its windows is not this daemon's, so what it shares there is cut off; \
                 restart its VMM"
            ));
            for holding in holdings {
                let header = Header::new(window::LEAVE, number, size_of::<Holding>());
                links.post(from.id, from.id, header, holding.as_bytes());
            }
            return Ok(());
        };
        let fits = |&Holding { offset, size, .. }: &Holding| {
            Region { offset, size, ..Region::default() }.fits(window.setting.size)
        };
        if holdings.len() > window::MOST_REGIONS || !holdings.iter().all(fits) {
            return Err(MALFORMED);
        }
        let (vm, number) = (Some(from.id), Some(number));
        window.sides[side] = Side { vm, number, rings: window::RINGS, is_ring_due: false };
        if is_backed_up(window, side, from, links) {
            window.sides[side].number = None;
            return Err(Errno::ENOMEM);
        }
        let over = window.replace_holds(side, &holdings);
        for (&offset, _) in window.regions.iter().filter(|(_, region)| region.has_ended) {
            tell_to_leave(window, side, offset, links);
        }
        over.into_iter().for_each(|offset| end(window, offset, links));
        Ok(())
    }
}

fn find_or_allocate(
    window: &mut Window,
    (from, side): (&Vm, usize),
    user: User,
    &Descriptor { identity, size, flags, .. }: &Descriptor,
) -> Result<u64, Unshareable> {
    if let Some(offset) = window.find(side, identity) {
        return Ok(offset);
    }
    if flags & agent::FLAG_PROTECTED != 0 && !window.setting.trusted[1 - side] {
        return Err(Unshareable::Untrusted(window.setting.vms[1 - side].clone()));
    }
    let offset = window.find_room(size, user, &from.policy.budgets.parts);
    let offset = offset.map_err(|shortage| match shortage {
        Shortage::Part(user) => Unshareable::PartSpent(user.uid(), size::show(size)),
        _ => Unshareable::Full(size::show(size)),
    })?;
    window.last_serial += 1;
    let (serial, mut holds) = (window.last_serial, [Some(Hold::default()); 2]);
    holds[side] = Some(Hold { identity, ..Hold::default() });
    window.regions.insert(offset, Tenancy { size, user, serial, holds, has_ended: false });
    Ok(offset)
}
