// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! From a trace's marks to what one call costs.

use std::ops::Range;

use anyhow::{Result, ensure};
use stopwatch::trace::{Block, Kind};

/// The typical periods of a trace, each with a weight. A period runs from one mark to the next, so
/// it has all that a call leaves to be done later. Those with a call weigh 1 together and those with
/// only a pause -1, so a weighted sum is what a call adds to a pause.
///
/// The quarters with the lowest and the highest `cost` are left out. They met something that is no
/// part of a call, such as a kernel thread's periodic work.
pub fn typical(
    blocks: &[Block],
    cost: impl Fn(Range<usize>) -> u64,
) -> Result<Vec<(Range<usize>, f64)>> {
    let is_mark = |&index: &usize| matches!(blocks[index].kind, Kind::Call | Kind::Pause);
    let marks: Vec<usize> = (0..blocks.len()).filter(is_mark).collect();
    let mut typical = Vec::new();
    for (kind, sign) in [(Kind::Call, 1.0), (Kind::Pause, -1.0)] {
        let periods = marks.windows(2).filter(|ends| blocks[ends[0]].kind == kind);
        let mut periods: Vec<_> = periods.map(|ends| ends[0]..ends[1]).collect();
        ensure!(!periods.is_empty(), "the trace lacks the mark {kind:?}");
        periods.sort_by_cached_key(|period| cost(period.clone()));
        let quarter = (periods.len() + 1) / 4;
        let middle = &periods[quarter..periods.len() - quarter];
        let weight = sign / f64::from(u32::try_from(middle.len())?);
        typical.extend(middle.iter().map(|period| (period.clone(), weight)));
    }
    Ok(typical)
}
