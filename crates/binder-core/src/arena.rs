// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Values by id, in memory that follows how many there are.
//!
//! A `SlotMap` never gives a slot back, so one burst would cost the host memory for good. Here slots
//! come in pages. A new value takes the lowest free slot, and a page goes when it is empty.

use std::marker::PhantomData;
use std::ops::{Index, IndexMut};

use serde::de::{DeserializeOwned, SeqAccess, Visitor};
use serde::ser::SerializeSeq;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use slotmap::{Key, KeyData};

const SLOTS: usize = u64::BITS as usize;

/// Each value has the version that its id has.
type Slots<T> = [Option<(u32, T)>; SLOTS];

struct Page<T> {
    /// A bit for each slot that is in use.
    used: u64,
    slots: Option<Box<Slots<T>>>,
}

pub(crate) struct Arena<K, T> {
    /// The first slot counts as used, as in a `SlotMap`. So the first page stays.
    pages: Vec<Page<T>>,
    /// All pages before this one are full.
    first_roomy: usize,
    /// The last page that went, so that a value which comes and goes allocates nothing.
    spare: Option<Box<Slots<T>>>,
    /// Even. Ids have odd versions, and the next is the one above this.
    version: u32,
    key: PhantomData<K>,
}

impl<K, T> Default for Arena<K, T> {
    fn default() -> Self {
        let pages = vec![Page { used: 1, slots: None }];
        Self { pages, first_roomy: 0, spare: None, version: 0, key: PhantomData }
    }
}

#[inline(always)]
fn split(key: impl Key) -> (usize, u32) {
    let bits = key.data().as_ffi();
    ((bits & 0xffff_ffff) as u32 as usize, (bits >> 32) as u32)
}

fn join<K: Key>(index: usize, version: u32) -> K {
    KeyData::from_ffi(u64::from(version) << 32 | index as u64).into()
}

#[cold]
fn empty_slots<T>() -> Box<Slots<T>> {
    Box::new([const { None }; SLOTS])
}

impl<K: Key, T> Arena<K, T> {
    #[inline(always)]
    fn slot(&self, index: usize) -> Option<&(u32, T)> {
        self.pages.get(index / SLOTS)?.slots.as_ref()?[index % SLOTS].as_ref()
    }

    #[inline(always)]
    pub fn get(&self, key: K) -> Option<&T> {
        let (index, version) = split(key);
        self.slot(index).filter(|slot| slot.0 == version).map(|slot| &slot.1)
    }

    #[inline(always)]
    pub fn get_mut(&mut self, key: K) -> Option<&mut T> {
        let (index, version) = split(key);
        let slot = self.pages.get_mut(index / SLOTS)?.slots.as_mut()?[index % SLOTS].as_mut();
        slot.filter(|slot| slot.0 == version).map(|slot| &mut slot.1)
    }

    pub fn contains_key(&self, key: K) -> bool {
        self.get(key).is_some()
    }

    #[inline(always)]
    pub fn insert(&mut self, value: T) -> K {
        let used = loop {
            match self.pages.get(self.first_roomy).map_or(0, |page| page.used) {
                u64::MAX => self.first_roomy += 1,
                used => break used,
            }
        };
        let index = self.first_roomy * SLOTS + used.trailing_ones() as usize;
        let version = self.version + 1;
        self.version = version.wrapping_add(1);
        self.put(index, version, value);
        join(index, version)
    }

    #[inline(always)]
    fn put(&mut self, index: usize, version: u32, value: T) {
        while self.pages.len() <= index / SLOTS {
            self.pages.push(Page { used: 0, slots: None });
        }
        let page = &mut self.pages[index / SLOTS];
        page.used |= 1 << (index % SLOTS);
        let slots = page.slots.get_or_insert_with(|| self.spare.take().unwrap_or_else(empty_slots));
        slots[index % SLOTS] = Some((version, value));
    }

    #[inline(always)]
    pub fn remove(&mut self, key: K) -> Option<T> {
        let (index, version) = split(key);
        let page = self.pages.get_mut(index / SLOTS)?;
        let (_, value) = page.slots.as_mut()?[index % SLOTS].take_if(|slot| slot.0 == version)?;
        page.used &= !(1 << (index % SLOTS));
        self.first_roomy = self.first_roomy.min(index / SLOTS);
        if page.used == 0 {
            self.release(index / SLOTS);
        }
        Some(value)
    }

    #[cold]
    fn release(&mut self, page: usize) {
        self.spare = self.pages[page].slots.take();
        while self.pages.pop_if(|page| page.used == 0).is_some() {}
        if self.pages.capacity() > 4 * self.pages.len() + SLOTS {
            self.pages.shrink_to(2 * self.pages.len());
        }
    }

    /// By slot.
    pub fn iter(&self) -> impl Iterator<Item = (K, &T)> {
        let pages = self.pages.iter().enumerate();
        let slots =
            pages.filter_map(|(page, it)| Some((page * SLOTS..).zip(&**it.slots.as_ref()?)));
        slots.flatten().filter_map(|(index, slot)| {
            slot.as_ref().map(|(version, value)| (join(index, *version), value))
        })
    }

    pub fn keys(&self) -> impl Iterator<Item = K> {
        self.iter().map(|(key, _)| key)
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.iter().map(|(_, value)| value)
    }

    pub fn is_empty(&self) -> bool {
        self.iter().next().is_none()
    }
}

impl<K: Key, T> Index<K> for Arena<K, T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, key: K) -> &T {
        self.get(key).expect("the id is of something that exists")
    }
}

impl<K: Key, T> IndexMut<K> for Arena<K, T> {
    #[inline(always)]
    fn index_mut(&mut self, key: K) -> &mut T {
        self.get_mut(key).expect("the id is of something that exists")
    }
}

/// The record is that of a `SlotMap`: each slot's value, if it has one, and its version. A last,
/// empty slot has the arena's own version.
impl<K: Key, T: Serialize> Serialize for Arena<K, T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let count = self.pages.len() * SLOTS;
        let mut slots = to.serialize_seq(Some(count + 1))?;
        for slot in (0..count).map(|index| self.slot(index)) {
            slots.serialize_element(&(slot.map(|it| &it.1), slot.map_or(0, |it| it.0)))?;
        }
        slots.serialize_element(&(None::<&T>, self.version))?;
        slots.end()
    }
}

impl<'de, K: Key, T: DeserializeOwned> Deserialize<'de> for Arena<K, T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_seq(Self::default())
    }
}

impl<'de, K: Key, T: DeserializeOwned> Visitor<'de> for Arena<K, T> {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("slots")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut slots: A) -> Result<Self, A::Error> {
        let mut index = 0;
        while let Some((value, version)) = slots.next_element::<(Option<T>, u32)>()? {
            // In a `SlotMap`'s record, each slot has counted for itself.
            self.version = self.version.max(version.wrapping_add(1) & !1);
            value.into_iter().for_each(|value| self.put(index, version, value));
            index += 1;
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::NodeId;

    #[test]
    fn it_agrees_with_a_map_never_repeats_an_id_and_keeps_only_pages_that_are_in_use() {
        let (mut arena, mut random) =
            (Arena::<NodeId, u32>::default(), fastrand::Rng::with_seed(1));
        let (mut live, mut dead) = (BTreeMap::new(), Vec::new());
        for step in 0..20_000 {
            // It grows and shrinks in turns.
            if live.is_empty() || random.u8(..10) < [9, 1][step as usize / 1000 % 2] {
                assert_eq!(live.insert(arena.insert(step), step), None);
            } else {
                let id = random.choice(live.keys()).copied().unwrap();
                assert_eq!(arena.remove(id), live.remove(&id));
                dead.push(id);
            }
            if step % 250 == 0 {
                arena = postcard::from_bytes(&postcard::to_stdvec(&arena).unwrap()).unwrap();
                assert!(arena.iter().map(|(id, &value)| (id, value)).eq(live.clone()));
                assert!(dead.iter().all(|&id| !arena.contains_key(id)));
            }
        }
        live.into_keys().for_each(|id| _ = arena.remove(id));
        assert!(arena.is_empty() && arena.pages.len() == 1);
    }
}
