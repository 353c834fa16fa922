// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Best-fit allocation within a mapping. All bookkeeping is here, and none in guest memory.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

pub(crate) struct Allocator {
    /// The free range at the end of the mapping. A steady flow of calls changes nothing else.
    tail: Range<u32>,
    /// The other free ranges, none of which touch: the end of each by its start.
    by_start: BTreeMap<u32, u32>,
    /// The same ranges, as length and start.
    by_length: BTreeSet<(u32, u32)>,
}

impl Allocator {
    pub fn new(size: u32) -> Self {
        Self { tail: 0..size, by_start: BTreeMap::new(), by_length: BTreeSet::new() }
    }

    /// Takes the start of the smallest free range that is large enough. Reusing the same few
    /// pages is what keeps the others unbacked.
    pub fn allocate(&mut self, length: u32) -> Option<Range<u32>> {
        let tail = Some((self.tail.end - self.tail.start, self.tail.start))
            .filter(|tail| tail.0 >= length);
        let hole = self.by_length.range((length, 0)..).next().copied();
        let (available, start) = hole.into_iter().chain(tail).min()?;
        if start == self.tail.start {
            self.tail.start += length;
        } else {
            self.remove(start..start + available);
            if available > length {
                self.insert(start + length..start + available);
            }
        }
        Some(start..start + length)
    }

    pub fn free(&mut self, mut range: Range<u32>) {
        if let Some((&start, &end)) = self.by_start.range(..range.start).next_back()
            && end == range.start
        {
            self.remove(start..end);
            range.start = start;
        }
        if range.end == self.tail.start {
            self.tail.start = range.start;
            return;
        }
        if let Some(&end) = self.by_start.get(&range.end) {
            self.remove(range.end..end);
            range.end = end;
        }
        self.insert(range);
    }

    pub fn largest_free(&self) -> u32 {
        self.by_length.last().map_or(0, |&(length, _)| length).max(self.tail.end - self.tail.start)
    }

    pub fn is_free(&self, range: &Range<u32>) -> bool {
        let hole = self.by_start.range(..=range.start).next_back();
        range.start >= self.tail.start || hole.is_some_and(|(_, &end)| end >= range.end)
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
}
