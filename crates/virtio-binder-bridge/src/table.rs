// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Which proxy stands for which original, and for how long.
//!
//! The bridge holds an original as strongly as others hold its proxy. So the owner is told to release
//! it when it would be without a bridge.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use binder_abi::bridge::Alias;
use binder_abi::{Command, FlatObject, Handle, HandleCookie};

use crate::ferry::Ferry;
use crate::open::{Open, Reference};
use crate::pool::Lease;
use crate::porter::own_object;
use crate::quota::{Charge, OBJECTS, Payer};
use crate::talk::Count;
use crate::{Bridge, BySide, DOOR, Error, Result, Side, lock, serial};

/// What the bridge takes for one process. Linux does not say whose a handle is, so there an object
/// goes by whoever sent it first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    Remote(Alias),
    App(u32),
    Process(i32),
    /// With a serial.
    Unknown(u64),
}

/// All that a call to a proxy needs.
pub struct Link {
    pub party: Party,
    pub back: Arc<Lease>,
    /// The back's handle. No other object can get its number while a call is under way.
    pub original: Reference,
    front: Arc<Lease>,
}

/// By proxy. Calls without objects need only this lock, which is never held for long.
pub type Links = Mutex<BTreeMap<u64, Arc<Link>>>;

struct Entry {
    link: Arc<Link>,
    /// The ferry's weak handle to the original, until that dies.
    original_key: Option<Reference>,
    /// While the proxy is held strongly: the ferry's weak handle to it, and the back's strong one.
    proxy_key: Option<Reference>,
    hold: Option<Reference>,
    /// The driver's weak and strong references to the proxy. A pin counts as a strong one.
    counts: [usize; 2],
    _charge: Charge,
}

struct Members {
    back: Arc<Lease>,
    /// Unless each has its own.
    front: Option<Arc<Lease>>,
    count: usize,
}

/// Whoever has it waits for no other process, since that may be waiting for the table in a call.
#[derive(Default)]
pub struct Table {
    ferries: BySide<Option<Ferry>>,
    /// By proxy.
    entries: BTreeMap<u64, Entry>,
    /// The proxy, by the ferry's handle to it or to its original.
    keys: BySide<BTreeMap<Handle, u64>>,
    parties: BTreeMap<Party, Members>,
    /// What drivers have said to the thread that has the lock.
    heard: Vec<Count>,
}

/// An object's way to the other side.
pub struct Passage<'a> {
    pub from: &'a Arc<Open>,
    pub to: &'a Arc<Open>,
    /// Whose a local object is taken to be, if it is new.
    pub party: Party,
    pub payer: Payer,
}

/// An object as the far device knows it. It stays valid until this is dropped.
pub struct Pin {
    pub object: FlatObject,
    reference: Option<Reference>,
    bridge: &'static Bridge,
    proxy: u64,
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.reference = None;
        let mut table = lock(&self.bridge.table);
        // It has died on the way, and its receiver has got it after the others were told.
        if let Some(Entry { original_key: None, link, .. }) = table.entries.get(&self.proxy) {
            let _ = link.front.open.write(Command::Disown(self.proxy));
        }
        table.count(self.bridge, Count { object: self.proxy, is_strong: true, rises: false });
    }
}

const UNKNOWN: Error = Error::Invalid("it has an object that cannot leave its side");

impl Bridge {
    /// Every object comes by way of the local manager, so this is done before that is called.
    pub(crate) fn make_ferries(&self) -> Result<()> {
        let _making = lock(&self.making_ferries);
        for side in [Side::Local, Side::Remote] {
            if lock(&self.table).ferries[side].is_none() {
                let ferry = Ferry::new(self.porter.open(side)?)?;
                lock(&self.table).ferries[side] = Some(ferry);
            }
        }
        Ok(())
    }

    /// Turns an original into its proxy, or a proxy into its original.
    pub(crate) fn pass(&'static self, object: FlatObject, way: &Passage<'_>) -> Result<Pin> {
        if !object.is_strong() {
            return Err(Error::Invalid("it has a weak object, which cannot be passed on"));
        }
        let (mut table, proxy) = loop {
            let mut table = lock(&self.table);
            match table.identify(self, object, way) {
                Err(Error::NoSpare(side)) => {
                    drop(table);
                    self.add_spare(side)?;
                }
                proxy => break (table, proxy?),
            }
        };
        table.count(self, Count { object: proxy, is_strong: true, rises: true });
        let passed = table.hand(proxy, way.to);
        while let Some(count) = table.heard.pop() {
            table.count(self, count);
        }
        drop(table);
        let mut pin = Pin { object: own_object(proxy), reference: None, bridge: self, proxy };
        if let Some(reference) = passed? {
            pin.object = FlatObject::remote(reference.handle, true, 0);
            pin.reference = Some(reference);
        }
        Ok(pin)
    }

    /// Gives `to` a handle to another device's door.
    pub(crate) fn door(&self, of: &Arc<Open>, to: &Arc<Open>) -> Result<Reference> {
        let mut table = lock(&self.table);
        let ferry = ferry(&mut table.ferries, to.side)?;
        let loaded = ferry.load(of, own_object(DOOR), &mut Vec::new())?;
        ferry.unload(loaded.handle, to)
    }

    pub(crate) fn count(&self, count: Count) {
        lock(&self.table).count(self, count);
    }

    /// The original of this proxy has died.
    pub(crate) fn bury(&self, proxy: u64) {
        lock(&self.table).bury(self, proxy);
    }
}

fn ferry(ferries: &mut BySide<Option<Ferry>>, side: Side) -> Result<&mut Ferry> {
    ferries[side].as_mut().ok_or(UNKNOWN)
}

impl Table {
    /// Finds or adds the entry of an object, and makes sure that it holds its original.
    fn identify(
        &mut self,
        bridge: &'static Bridge,
        object: FlatObject,
        way: &Passage<'_>,
    ) -> Result<u64> {
        let side = way.from.side;
        if object.handle().is_none() {
            let unknown = if way.from.is_closed() { Error::Closed } else { UNKNOWN };
            return self.entries.get(&object.binder).map(|_| object.binder).ok_or(unknown);
        }
        let loaded = ferry(&mut self.ferries, side)?.load(way.from, object, &mut self.heard)?;
        let known = self.keys[side].get(&loaded.handle).copied();
        let Some((proxy, entry)) = known.and_then(|it| Some((it, self.entries.get_mut(&it)?)))
        else {
            return self.add(bridge, loaded.handle, object, way);
        };
        if entry.link.front.open.is_closed() {
            // Its process has died, and its own notice is yet to be read.
            self.bury(bridge, proxy);
            return self.identify(bridge, object, way);
        }
        if entry.hold.is_none() {
            let ferry = ferry(&mut self.ferries, side)?;
            entry.hold = Some(ferry.unload(loaded.handle, &entry.link.back.open)?);
        }
        Ok(proxy)
    }

    fn add(
        &mut self,
        bridge: &'static Bridge,
        loaded: Handle,
        object: FlatObject,
        way: &Passage<'_>,
    ) -> Result<u64> {
        let (side, alias, _charge) =
            (way.from.side, object.cookie.into(), OBJECTS.charge(way.payer, 1)?);
        let party = if side == Side::Remote { Party::Remote(alias) } else { way.party };
        let members = self.parties.get(&party);
        let lease = |side: Side, shared: Option<&Arc<Lease>>| match shared {
            Some(shared) if !shared.open.is_closed() => Ok(Arc::clone(shared)),
            _ => bridge.lease(side, way.payer),
        };
        let back = lease(side, members.map(|members| &members.back))?;
        let front = lease(!side, members.and_then(|members| members.front.as_ref()))?;

        let (proxy, ferry) = (serial(), ferry(&mut self.ferries, side)?);
        let (key, hold) =
            (Reference::weak(&ferry.open, loaded)?, ferry.unload(loaded, &back.open)?);
        let original = Reference::weak(&back.open, hold.handle)?;
        let watch = HandleCookie { handle: hold.handle, cookie: proxy };
        back.open.write(Command::RequestDeathNotification(watch))?;

        // Linux kills an object only by closing its device.
        let dies_alone = side == Side::Remote && alias.flag;
        let count = self.parties.get(&party).map_or(0, |members| members.count) + 1;
        let shared = (!dies_alone).then(|| Arc::clone(&front));
        self.parties.insert(party, Members { back: Arc::clone(&back), front: shared, count });
        let link = Arc::new(Link { party, back, original, front });
        lock(&bridge.links).insert(proxy, Arc::clone(&link));
        self.keys[side].insert(loaded, proxy);
        let (original_key, hold) = (Some(key), Some(hold));
        let entry = Entry { link, original_key, proxy_key: None, hold, counts: [0; 2], _charge };
        self.entries.insert(proxy, entry);
        Ok(proxy)
    }

    /// Gives `to` whichever of an original and its proxy is on its side. Returns `None` if that is
    /// its own object.
    fn hand(&mut self, proxy: u64, to: &Arc<Open>) -> Result<Option<Reference>> {
        let entry = self.entries.get_mut(&proxy).ok_or(UNKNOWN)?;
        let Link { back, original, front, .. } = &*entry.link;
        let ferry = ferry(&mut self.ferries, to.side)?;
        if to.side == back.open.side {
            if Arc::ptr_eq(to, &back.open) {
                return Reference::strong(to, original.handle).map(Some);
            }
            let object = FlatObject::remote(original.handle, true, 0);
            let loaded = ferry.load(&back.open, object, &mut self.heard)?;
            return ferry.unload(loaded.handle, to).map(Some);
        }
        let is_own = Arc::ptr_eq(to, &front.open);
        if is_own && entry.proxy_key.is_some() {
            return Ok(None);
        }
        let loaded = ferry.load(&front.open, own_object(proxy), &mut self.heard)?;
        if entry.proxy_key.is_none() && entry.original_key.is_some() {
            entry.proxy_key = Some(Reference::weak(&ferry.open, loaded.handle)?);
            self.keys[to.side].insert(loaded.handle, proxy);
        }
        (!is_own).then(|| ferry.unload(loaded.handle, to)).transpose()
    }

    fn count(&mut self, bridge: &Bridge, Count { object, is_strong, rises }: Count) {
        let Some(entry) = self.entries.get_mut(&object) else { return };
        let count = &mut entry.counts[usize::from(is_strong)];
        *count = if rises { *count + 1 } else { count.saturating_sub(1) };
        if entry.counts == [0, 0] {
            self.remove(bridge, object);
        } else if entry.counts[1] == 0 {
            // Nobody can send it now. The ferry's handle would keep the last weak reference alive.
            entry.hold = None;
            let keys = &mut self.keys[entry.link.front.open.side];
            entry.proxy_key.take().map(|key| keys.remove(&key.handle));
        }
    }

    /// From now on, its original is a stranger.
    fn forget(&mut self, proxy: u64) -> Option<&Entry> {
        let entry = self.entries.get_mut(&proxy)?;
        let Link { back, original, front, .. } = &*entry.link;
        entry.proxy_key.take().map(|key| self.keys[front.open.side].remove(&key.handle));
        if let Some(key) = entry.original_key.take() {
            self.keys[back.open.side].remove(&key.handle);
            let watch = HandleCookie { handle: original.handle, cookie: proxy };
            let _ = back.open.write(Command::ClearDeathNotification(watch));
        }
        Some(entry)
    }

    fn bury(&mut self, bridge: &Bridge, proxy: u64) {
        let Some(Entry { link, .. }) = self.forget(proxy) else { return };
        if link.front.open.side == Side::Remote {
            // The host will release it, once no buffer has it.
            let _ = link.front.open.write(Command::Disown(proxy));
        } else {
            link.front.open.close();
            self.remove(bridge, proxy);
        }
    }

    fn remove(&mut self, bridge: &Bridge, proxy: u64) {
        self.forget(proxy);
        let Some(Entry { link, .. }) = self.entries.remove(&proxy) else { return };
        lock(&bridge.links).remove(&proxy);
        match self.parties.get_mut(&link.party) {
            Some(members) if members.count > 1 => members.count -= 1,
            _ => _ = self.parties.remove(&link.party),
        }
    }
}
