// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Memory that can still change, whose pages go into a window that both VMs have.
//!
//! The daemon gives an *order* each time that a region's memory passes. The first has the pages
//! moved. Only the daemon ends a region, and regions outlast both it and the agent.
//!
//! A region's record stays until its room has been cleared. So a daemon that has crashed learns of
//! the bytes that are still to be cleared, and places nothing where that is under way.

mod pace;
mod sharer;
mod window;

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Instant;

use virtio_binder_protocol::agent::{Descriptor, KIND_MEMFD};
use virtio_binder_protocol::window::{self as wire, Holding, Region};
use zerocopy::{FromBytes, IntoBytes};

use crate::context::{Context, News};
use crate::memory;
use crate::receiving::Place;
use pace::{LOOKS, Pace};
pub use sharer::{NEWS_OF_REGIONS, Sharer, Tenant};
use window::Pass;
pub use window::Window;

/// A window's number, and a region's offset in it.
pub type Address = (u32, u64);
/// The identity of a file whose pages have moved. This keeps the file in use.
pub type Moved = io::Result<(u64, Arc<OwnedFd>)>;

/// Whom an order is for.
pub enum Order {
    /// The descriptor with this link, in a transaction that is leaving.
    Lend(u32),
    Hold(Place, Box<Descriptor>),
}

/// How an order has ended.
pub enum OrderOutcome {
    Lent(u32, io::Result<()>),
    Held(Place, io::Result<OwnedFd>),
}

enum State {
    /// With the orders that wait for that.
    Moving(Vec<Order>),
    Live,
    /// It leaves at the end of this pass, which has found all the wakes that it will get.
    LastPass,
    Leaving,
    /// The other VM may still have pages there.
    Left,
    DueToClear,
    /// An announcement takes back the daemon's request, but cannot stop the work.
    Clearing {
        is_wanted: bool,
    },
}

struct Record {
    region: Region,
    identity: u64,
    state: State,
    orders: u64,
    /// How many orders it had had when the daemon was told that it is unused.
    reported: Option<u64>,
    has_ended: bool,
    pass: Option<Pass>,
}

impl Record {
    fn new(region: Region, identity: u64, state: State) -> Self {
        Self { region, identity, state, orders: 0, reported: None, has_ended: false, pass: None }
    }

    fn holding(&self) -> Holding {
        let Region { offset, size, .. } = self.region;
        Holding { offset, size, identity: self.identity, orders: self.orders }
    }

    fn tell(&self, kind: u32, context: &mut Context) {
        context.send(kind, self.region.window, self.holding().as_bytes());
    }

    fn begin_pass(&mut self, pace: &mut Pace) {
        if self.pass.is_none() {
            self.pass = Some(Pass::default());
            pace.turns.push_back(self.region.offset);
        }
    }

    fn leave(&mut self, sharer: &dyn Sharer) {
        (self.state, self.pass) = (State::Leaving, None);
        sharer.leave(&self.region);
    }
}

pub struct Shared {
    sharer: Arc<dyn Sharer>,
    records: BTreeMap<Address, Record>,
    /// By window.
    paces: Vec<Pace>,
    needs_review: bool,
    pub outcomes: Vec<OrderOutcome>,
}

impl Shared {
    /// Takes over the regions of an earlier agent.
    pub fn new(sharer: Arc<dyn Sharer>) -> io::Result<Self> {
        let mut paces: Vec<Pace> = sharer.windows().iter().map(|_| Pace::default()).collect();
        let mut records = BTreeMap::new();
        for Tenant { region, identity, is_leaving, .. } in sharer.regions()? {
            let mut record = Record::new(region, identity, State::Leaving);
            let number = region.window as usize;
            if let Some(wakes) = sharer.windows()[number].wakes(&region, 1).filter(|_| !is_leaving)
            {
                wakes.recover();
                record.state = State::Live;
                record.begin_pass(&mut paces[number]);
            }
            records.insert((region.window, region.offset), record);
        }
        Ok(Self { sharer, records, paces, needs_review: true, outcomes: Vec::new() })
    }

    pub fn sharer(&self) -> &dyn Sharer {
        &*self.sharer
    }

    /// Tells a daemon that knows nothing of this agent what it has. Rings may have been lost.
    pub fn announce(&mut self, context: &mut Context) {
        for (number, window) in (0..).zip(self.sharer.windows()) {
            let mut body = window.key().to_vec();
            for record in self.records.range_mut((number, 0)..(number + 1, 0)).map(|it| it.1) {
                (record.orders, record.reported, record.has_ended) = (0, None, false);
                match &mut record.state {
                    State::Moving(orders) => orders.clear(),
                    State::Left | State::DueToClear => record.state = State::Leaving,
                    State::Clearing { is_wanted } => *is_wanted = false,
                    State::Live | State::LastPass | State::Leaving => {}
                }
                body.extend(record.holding().as_bytes());
            }
            context.send(wire::ANNOUNCE, number, &body);
            context.send(wire::RING, number, &[]);
        }
        let is_over = |it: &&Record| !matches!(it.state, State::Moving(_) | State::Live);
        self.records.values().filter(is_over).for_each(|it| it.tell(wire::BROKEN, context));
        self.paces.iter_mut().for_each(|pace| pace.is_rung = true);
        self.needs_review = true;
    }

    /// Carries out an order. A lender's has the file and its identity, unless its transaction has failed.
    pub fn order(
        &mut self,
        region: Region,
        order: Order,
        lent: Option<(u64, Arc<OwnedFd>)>,
        context: &mut Context,
    ) {
        let address = (region.window, region.offset);
        if !self.records.contains_key(&address) {
            let identity = lent.as_ref().map_or(0, |lent| lent.0);
            // The daemon has ended this file's earlier region, although that may still be news here.
            let earlier = self.records.values_mut().filter(|it| it.identity == identity);
            earlier
                .filter(|it| matches!(it.state, State::Live | State::LastPass))
                .for_each(|earlier| earlier.leave(&*self.sharer));
            self.records.insert(address, Record::new(region, identity, State::Moving(Vec::new())));
            let offered = if let Order::Hold(_, offered) = &order { Some(**offered) } else { None };
            let sharer = Arc::clone(&self.sharer);
            context.offload(move || News::Moved(address, enter(&*sharer, &region, lent, offered)));
        }
        self.needs_review = true;
        let Some(record) = self.records.get_mut(&address) else { return };
        record.orders += 1;
        match &mut record.state {
            State::Moving(orders) => orders.push(order),
            State::Live => self.finish(&region, order, Ok(())),
            _ => self.finish(&region, order, Err(io::Error::other("it is leaving its window"))),
        }
    }

    fn finish(&mut self, region: &Region, order: Order, moved: io::Result<()>) {
        self.outcomes.push(match order {
            Order::Lend(link) => OrderOutcome::Lent(link, moved),
            Order::Hold(place, offered) => {
                let file = moved.and_then(|()| self.sharer.open(region));
                let file = file.and_then(|file| memory::restrict(file, &offered));
                OrderOutcome::Held(place, file.and_then(|file| self.sharer.hand_out(file)))
            }
        });
    }

    pub fn on_moved(&mut self, address: Address, moved: &Moved, context: &mut Context) {
        let Some(record) = self.records.get_mut(&address) else { return };
        let State::Moving(orders) = std::mem::replace(&mut record.state, State::Live) else {
            return;
        };
        if let Ok((identity, _)) = moved {
            if std::mem::replace(&mut record.identity, *identity) != *identity {
                record.tell(wire::HOLDS, context);
            }
            // Its rings so far have found nothing to do.
            record.begin_pass(&mut self.paces[address.0 as usize]);
        } else {
            record.leave(&*self.sharer);
            record.tell(wire::BROKEN, context);
        }
        let region = record.region;
        for order in orders {
            let result = moved.as_ref().map(drop).map_err(|it| io::Error::other(it.to_string()));
            self.finish(&region, order, result);
        }
        self.needs_review = true;
    }

    pub fn on_cleared(&mut self, number: u32, context: &mut Context) {
        self.records.retain(|address, record| {
            match record.state {
                State::Clearing { is_wanted: true } if address.0 == number => {
                    record.tell(wire::CLEARED, context);
                    return false;
                }
                State::Clearing { .. } if address.0 == number => record.state = State::Leaving,
                _ => {}
            }
            true
        });
        self.needs_review = true;
    }

    pub fn on_message(&mut self, kind: u32, number: u32, body: &[u8], context: &mut Context) {
        let Some(pace) = self.paces.get_mut(number as usize) else { return };
        match (kind, Holding::read_from_bytes(body)) {
            (wire::ANNOUNCE, _) => self.announce(context),
            (wire::RING, _) => pace.ring(),
            (wire::LEAVE, Ok(Holding { offset, .. })) => {
                let Some(record) = self.records.get_mut(&(number, offset)) else {
                    return context.send(wire::LEFT, number, body);
                };
                (record.has_ended, self.needs_review) = (true, true);
                if matches!(record.state, State::Live) {
                    record.begin_pass(pace);
                }
            }
            (wire::CLEAR, Ok(Holding { offset, size, .. })) => {
                // It has no record of what an earlier agent or an earlier boot has left.
                let region = Region { offset, size, window: number, side: 0 };
                let record = self.records.entry((number, offset));
                let record = record.or_insert_with(|| Record::new(region, 0, State::Left));
                if matches!(record.state, State::Left) {
                    (record.state, self.needs_review) = (State::DueToClear, true);
                }
            }
            _ => {}
        }
    }

    pub fn on_news(&mut self, context: &mut Context) {
        let news = self.sharer.news();
        self.needs_review |= news & NEWS_OF_REGIONS != 0;
        let numbers = (0..).take(self.paces.len()).filter(|number| news >> number & 1 != 0);
        numbers.for_each(|number| context.send(wire::RING, number, &[]));
    }

    /// Does what is due, as far as it may be done now.
    pub fn advance(&mut self, context: &mut Context) {
        for number in (0..).take(self.paces.len()) {
            self.wake(number);
            if self.paces[number as usize].take_rings() {
                context.send(wire::RINGS_TAKEN, number, &[]);
            }
        }
        if std::mem::take(&mut self.needs_review) {
            self.review(context);
            (0..).take(self.paces.len()).for_each(|number| self.clear(number, context));
        }
    }

    /// Begins to clear the regions that are due. That takes at most one thread for each window.
    fn clear(&mut self, number: u32, context: &Context) {
        let addresses = (number, 0)..(number + 1, 0);
        let is_clearing = |(_, it): (_, &Record)| matches!(it.state, State::Clearing { .. });
        if self.records.range(addresses.clone()).any(is_clearing) {
            return;
        }
        let mut regions = Vec::new();
        for (_, record) in self.records.range_mut(addresses) {
            if matches!(record.state, State::DueToClear) {
                record.state = State::Clearing { is_wanted: true };
                regions.push(record.region);
            }
        }
        if !regions.is_empty() {
            let sharer = Arc::clone(&self.sharer);
            context.offload(move || {
                regions.iter().for_each(|region| sharer.windows()[number as usize].clear(region));
                News::Cleared(number)
            });
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.paces.iter().filter_map(Pace::deadline).min()
    }

    fn wake(&mut self, number: u32) {
        let Self { sharer, records, paces, needs_review, .. } = self;
        let (window, pace) = (&sharer.windows()[number as usize], &mut paces[number as usize]);
        if pace.is_rung && pace.allows() {
            pace.is_rung = false;
            pace.spend(records.len() / LOOKS);
            for (_, record) in records.range_mut((number, 0)..(number + 1, 0)) {
                let is_idle = matches!(record.state, State::Live) && record.pass.is_none();
                if is_idle && window.wakes(&record.region, 1).is_some_and(|it| it.take_pending()) {
                    record.begin_pass(pace);
                }
            }
        }
        while !pace.turns.is_empty() && pace.allows() {
            let record = pace.turns.pop_front().and_then(|it| records.get_mut(&(number, it)));
            let Some(record) = record else { continue };
            let (region, wakes) = (record.region, window.wakes(&record.region, 1));
            let Some((wakes, pass)) = wakes.zip(record.pass.as_mut()) else { continue };
            if let Some(wake) = wakes.step(pass) {
                wake.inspect(|&(offset, bitset)| sharer.wake(&region, offset, bitset));
                pace.spend(1);
                pace.turns.push_back(region.offset);
                continue;
            }
            pace.spend(wakes.len() / LOOKS);
            record.pass = None;
            if matches!(record.state, State::LastPass) {
                record.leave(&**sharer);
                *needs_review = true;
            } else if record.has_ended {
                record.state = State::LastPass;
                record.begin_pass(pace);
            } else if wakes.take_pending() {
                record.begin_pass(pace);
            }
        }
    }

    /// Tells the daemon of the regions that are unused, and of those that have left.
    fn review(&mut self, context: &mut Context) {
        // The sharer repeats its news while a region is unused, and the next order asks too.
        let Ok(tenants) = self.sharer.regions() else { return };
        let unused = |it: &Tenant| ((it.region.window, it.region.offset), it.is_unused);
        let unused: BTreeMap<Address, bool> = tenants.iter().map(unused).collect();
        for (address, record) in &mut self.records {
            match (&record.state, unused.get(address)) {
                (State::Leaving, None) if record.has_ended => {
                    (record.state, record.identity) = (State::Left, 0);
                    record.tell(wire::LEFT, context);
                }
                (State::Live, Some(true)) if record.reported != Some(record.orders) => {
                    record.reported = Some(record.orders);
                    record.tell(wire::UNUSED, context);
                }
                _ => {}
            }
        }
    }
}

/// Moves a lender's file into a region, or makes a holder's stand-in there.
fn enter(
    sharer: &dyn Sharer,
    region: &Region,
    lent: Option<(u64, Arc<OwnedFd>)>,
    offered: Option<Descriptor>,
) -> Moved {
    let window = sharer.windows().get(region.window as usize).filter(|it| region.fits(it.size()));
    let window = window.ok_or_else(|| io::Error::other("its region is outside the window"))?;
    if let Some(offered) = offered {
        let kind = if sharer.has_ashmem() { offered.kind } else { KIND_MEMFD };
        let file = memory::create(&Descriptor { kind, ..offered })?;
        sharer.share(region, file.as_fd(), false)?;
        return Ok((sharer.identify(file.as_fd())?.0, file.into()));
    }
    let lent = lent.ok_or_else(|| io::Error::other("its transaction has failed"))?;
    window.clear(region);
    sharer.share(region, lent.1.as_fd(), true).map(|()| lent)
}
