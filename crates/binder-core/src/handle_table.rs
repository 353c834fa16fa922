// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One process's handles by number. Budgets count live handles, so the table's size follows their
//! count, and not the highest number among them.

use std::collections::{BTreeMap, BTreeSet};

use binder_abi::Handle;

use crate::NodeId;
use crate::handle::Reference;
use crate::node::Strength;

/// So many more slots may be empty than are in use.
const SPARE: usize = 64;

#[derive(Default)]
pub(crate) struct HandleTable {
    pub slots: Vec<Option<Reference>>,
    /// The empty ones among `slots`.
    pub free: BTreeSet<u32>,
    /// The handles whose numbers lie beyond `slots`. As a rule there are none.
    pub stragglers: BTreeMap<u32, Reference>,
}

impl HandleTable {
    pub fn get_mut(&mut self, handle: Handle) -> Option<&mut Reference> {
        match self.slots.get_mut(handle.0 as usize) {
            Some(slot) => slot.as_mut(),
            None => self.stragglers.get_mut(&handle.0),
        }
    }

    pub fn get(&self, handle: Handle) -> Option<&Reference> {
        match self.slots.get(handle.0 as usize) {
            Some(slot) => slot.as_ref(),
            None => self.stragglers.get(&handle.0),
        }
    }

    /// Each with its number, the lowest first.
    pub fn iter(&self) -> impl Iterator<Item = (u32, &Reference)> {
        let slots = (0..).zip(&self.slots).filter_map(|(number, it)| Some((number, it.as_ref()?)));
        slots.chain(self.stragglers.iter().map(|(&number, reference)| (number, reference)))
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.iter().map(|(_, reference)| reference.node)
    }

    pub fn len(&self) -> usize {
        self.slots.len() - self.free.len() + self.stragglers.len()
    }

    /// The node behind a handle. Any handle serves as a weak one, but not as a strong one.
    pub fn node(&self, handle: Handle, needed: Strength) -> Option<NodeId> {
        let reference = self.get(handle)?;
        (needed == Strength::Weak || reference.counts[needed] > 0).then_some(reference.node)
    }

    /// Takes the lowest free number that is at least `lowest`.
    pub fn insert(&mut self, lowest: u32, reference: Reference) -> Handle {
        let number = loop {
            match self.free.range(lowest..).next() {
                Some(&number) => break number,
                None => self.add_slot(),
            }
        };
        self.free.remove(&number);
        self.slots[number as usize] = Some(reference);
        Handle(number)
    }

    /// Adds a handle whose number is above all others.
    pub fn append(&mut self, handle: Handle, reference: Reference) {
        let gap = handle.0 as usize - self.slots.len();
        if self.stragglers.is_empty() && self.free.len() + gap <= self.len() + SPARE {
            (0..gap).for_each(|_| self.add_slot());
            self.slots.push(Some(reference));
        } else {
            self.stragglers.insert(handle.0, reference);
        }
    }

    pub fn remove(&mut self, handle: Handle) -> Option<Reference> {
        let Some(slot) = self.slots.get_mut(handle.0 as usize) else {
            return self.stragglers.remove(&handle.0);
        };
        let reference = slot.take()?;
        self.free.insert(handle.0);
        let is_sparse = |table: &Self| 2 * table.free.len() > table.slots.len() + SPARE;
        while self.slots.last().is_some_and(Option::is_none) || is_sparse(self) {
            match self.slots.pop().flatten() {
                Some(straggler) => _ = self.stragglers.insert(self.end(), straggler),
                None => _ = self.free.pop_last(),
            }
        }
        if self.slots.capacity() > 4 * self.slots.len() + SPARE {
            self.slots.shrink_to(2 * self.slots.len());
        }
        Some(reference)
    }

    fn add_slot(&mut self) {
        let slot = self.stragglers.remove(&self.end());
        if slot.is_none() {
            self.free.insert(self.end());
        }
        self.slots.push(slot);
    }

    fn end(&self) -> u32 {
        u32::try_from(self.slots.len()).unwrap_or(u32::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Core;

    #[test]
    fn it_gives_the_lowest_free_number_and_stays_as_small_as_its_handles_are_few() {
        let (mut table, mut tickets) = (HandleTable::default(), BTreeMap::new());
        let (mut core, mut random, mut stragglers) =
            (Core::default(), fastrand::Rng::with_seed(1), 0);
        for step in 0..40_000 {
            // It grows and shrinks in turns.
            if tickets.is_empty() || random.u8(..10) < [9, 1][step / 1000 % 2] {
                let reference = core.new_reference(Default::default(), Default::default());
                let lowest = (1..).find(|number| !tickets.contains_key(number)).unwrap();
                tickets.insert(lowest, reference.ticket);
                assert_eq!(table.insert(1, reference), Handle(lowest));
            } else {
                let number = random.choice(tickets.keys()).copied().unwrap();
                assert_eq!(table.get(Handle(number)).unwrap().ticket, tickets[&number]);
                assert_eq!(
                    table.remove(Handle(number)).map(|it| it.ticket),
                    tickets.remove(&number)
                );
            }
            assert!(
                table.len() == tickets.len() && table.slots.len() <= 2 * table.len() + SPARE + 1
            );
            stragglers += table.stragglers.len();
        }
        assert!(table.iter().map(|(number, it)| (number, it.ticket)).eq(tickets) && stragglers > 0);
    }
}
