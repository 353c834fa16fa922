// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Best-fit allocation within a mapping. All bookkeeping is here, and none in guest memory.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// No two free ranges touch.
pub(crate) struct Allocator {
    /// The free range that changed last, or an empty one. A steady flow of calls changes no other.
    pub recent: Range<u32>,
    /// The others: the end of each by its start.
    pub by_start: BTreeMap<u32, u32>,
    /// The same ranges, as length and start.
    pub by_length: BTreeSet<(u32, u32)>,
}

impl Allocator {
    pub fn new(size: u32) -> Self {
        Self { recent: 0..size, by_start: BTreeMap::new(), by_length: BTreeSet::new() }
    }

    /// Takes the start of the smallest free range that is large enough. Reusing the same few
    /// pages is what keeps the others unbacked. `length` is not 0.
    pub fn allocate(&mut self, length: u32) -> Option<Range<u32>> {
        let recent = (self.recent.end - self.recent.start, self.recent.start);
        let fits = recent.0 >= length;
        let better = match self.by_length.first() {
            Some(&smallest) if !fits || smallest < recent => {
                self.by_length.range((length, 0)..).next().filter(|&&other| !fits || other < recent)
            }
            _ => None,
        };
        if let Some(&(available, start)) = better {
            self.remove(start..start + available);
            self.make_recent(start..start + available);
        } else if !fits {
            return None;
        }
        self.recent.start += length;
        Some(self.recent.start - length..self.recent.start)
    }

    /// Takes just this range. Returns false if it is empty or not all free.
    pub fn take(&mut self, range: &Range<u32>) -> bool {
        self.make_recent(0..0);
        let around = self.by_start.range(..=range.start).next_back();
        let Some((&start, &end)) =
            around.filter(|(_, end)| !range.is_empty() && range.end <= **end)
        else {
            return false;
        };
        self.remove(start..end);
        self.make_recent(start..range.start);
        self.make_recent(range.end..end);
        true
    }

    pub fn free(&mut self, mut range: Range<u32>) {
        if !self.recent.is_empty() && self.recent.end == range.start {
            range.start = std::mem::take(&mut self.recent).start;
        } else if let Some((&start, &end)) = self.by_start.range(..range.start).next_back()
            && end == range.start
        {
            self.remove(start..end);
            range.start = start;
        }
        if !self.recent.is_empty() && self.recent.start == range.end {
            range.end = std::mem::take(&mut self.recent).end;
        } else if let Some(&end) = self.by_start.get(&range.end) {
            self.remove(range.end..end);
            range.end = end;
        }
        self.make_recent(range);
    }

    pub fn largest_free(&self) -> u32 {
        let other = self.by_length.last().map_or(0, |&(length, _)| length);
        other.max(self.recent.end - self.recent.start)
    }

    pub fn is_free(&self, range: &Range<u32>) -> bool {
        let other = self.by_start.range(..=range.start).next_back();
        (self.recent.contains(&range.start) && self.recent.end >= range.end)
            || other.is_some_and(|(_, &end)| end >= range.end)
    }

    fn make_recent(&mut self, range: Range<u32>) {
        let old = std::mem::replace(&mut self.recent, range);
        if !old.is_empty() {
            self.insert(old);
        }
    }

    fn insert(&mut self, range: Range<u32>) {
        self.by_start.insert(range.start, range.end);
        self.by_length.insert((range.end - range.start, range.start));
    }

    fn remove(&mut self, range: Range<u32>) {
        self.by_start.remove(&range.start);
        self.by_length.remove(&(range.end - range.start, range.start));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_hole_is_used_and_freed_neighbours_merge() {
        let mut allocator = Allocator::new(100);
        let [a, b, c, d] = [40, 10, 20, 10].map(|length| allocator.allocate(length).unwrap());
        allocator.free(a);
        allocator.free(c.clone());
        assert_eq!(allocator.allocate(41), None);
        assert_eq!(allocator.allocate(20), Some(c.clone()));
        assert!(allocator.is_free(&(0..40)) && !allocator.is_free(&(0..41)));
        for range in [b, d, c] {
            allocator.free(range);
        }
        assert_eq!(allocator.allocate(100), Some(0..100));
    }

    proptest::proptest! {
        #[test]
        fn it_agrees_with_a_search_of_every_byte(steps in proptest::collection::vec(0..24u32, 200)) {
            let (mut allocator, mut held) = (Allocator::new(64), Vec::<Range<u32>>::new());
            for step in steps {
                let is_free = |at: &u32| !held.iter().any(|range| range.contains(at));
                let free: Vec<u32> = (0..64).filter(is_free).collect();
                let holes: Vec<(u32, u32)> = free
                    .chunk_by(|a, b| a + 1 == *b)
                    .map(|run| (run.len().try_into().unwrap(), run[0]))
                    .collect();
                assert_eq!(allocator.largest_free(), holes.iter().max().map_or(0, |hole| hole.0));
                for at in 0..62 {
                    assert_eq!(allocator.is_free(&(at..at + 3)), (at..at + 3).all(|at| is_free(&at)));
                }
                if (1..13).contains(&step) {
                    let best = holes.iter().filter(|hole| hole.0 >= step).min();
                    let got = allocator.allocate(step);
                    assert_eq!(got, best.map(|&(_, start)| start..start + step));
                    held.extend(got);
                } else if !held.is_empty() {
                    allocator.free(held.swap_remove(step as usize % held.len()));
                }
            }
        }
    }
}
