// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Finds the processes whose pools can never serve another call.

use std::collections::{BTreeMap, BTreeSet};

/// `pools` has each process with no free thread, and for each of its threads the process whose
/// pool that thread waits for, if any. Returns those that wait only for each other.
pub fn stuck<P: Copy + Ord>(pools: &BTreeMap<P, Vec<Option<P>>>) -> BTreeSet<P> {
    let mut stuck: BTreeSet<P> = pools.keys().copied().collect();
    let (mut waiters, mut moving) = (BTreeMap::<P, Vec<P>>::new(), Vec::new());
    for (&process, threads) in pools {
        for awaited in threads {
            match awaited.filter(|awaited| pools.contains_key(awaited)) {
                Some(awaited) => waiters.entry(awaited).or_default().push(process),
                None => moving.push(process),
            }
        }
        moving.extend(threads.is_empty().then_some(process));
    }
    // One thread that gets free is enough for a pool, and so for all that wait for it.
    while let Some(process) = moving.pop() {
        if stuck.remove(&process) {
            moving.extend(waiters.remove(&process).into_iter().flatten());
        }
    }
    stuck
}

/// The cycles among items that each have one successor, each from its least item on.
pub fn cycles<T: Copy + Ord>(next: &BTreeMap<T, T>) -> Vec<Vec<T>> {
    let (mut seen, mut cycles) = (BTreeSet::new(), Vec::new());
    for &start in next.keys() {
        let path: Vec<T> = std::iter::successors(Some(start), |item| next.get(item).copied())
            .take_while(|&item| seen.insert(item))
            .collect();
        let closes_at = path.last().and_then(|last| next.get(last));
        if let Some(first) = path.iter().position(|item| Some(item) == closes_at) {
            let mut cycle = path[first..].to_vec();
            let least = (0..cycle.len()).min_by_key(|&index| cycle[index]).unwrap_or(0);
            cycle.rotate_left(least);
            cycles.push(cycle);
        }
    }
    cycles
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_thread_that_can_finish_frees_all_that_wait_behind_it() {
        let mut pools = BTreeMap::from([
            (1, vec![Some(2)]),
            (2, vec![Some(3), Some(1)]),
            (3, vec![Some(1)]),
            (4, vec![Some(1)]),
            (5, vec![]),
        ]);
        assert_eq!(stuck(&pools), BTreeSet::from([1, 2, 3, 4]));
        for way_out in [None, Some(5), Some(9)] {
            pools.insert(3, vec![Some(1), way_out]);
            assert_eq!(stuck(&pools), BTreeSet::new());
        }
    }

    #[test]
    fn what_only_leads_into_a_cycle_is_not_part_of_it() {
        assert_eq!(
            cycles(&BTreeMap::from([(1, 3), (3, 2), (2, 3), (4, 2), (5, 6), (7, 8), (8, 7)])),
            [[2, 3], [7, 8]]
        );
    }
}
