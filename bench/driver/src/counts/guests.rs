// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the guests run for one call, from a trace.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use anyhow::Result;
use serde::Serialize;
use stopwatch::trace::{Block, Kind};

use super::{periods, ticks};
use crate::symbols::{INTERRUPT, KICK, Symbols};

/// For one call, in all guests together.
#[derive(Debug, Default, Serialize)]
pub struct GuestCounts {
    pub kernel_instructions: f64,
    pub user_instructions: f64,
    /// How often a vCPU halts, and so has to be woken.
    pub wake_ups: f64,
    pub kicks: f64,
    pub interrupts: f64,
    /// One for each guest.
    #[serde(skip)]
    pub profiles: Vec<Profile>,
}

impl GuestCounts {
    pub fn of(mut blocks: Vec<Block>, symbols: &[Symbols], with_profiles: bool) -> Result<Self> {
        for (guest, symbols) in (0..).zip(symbols) {
            ticks::remove(&mut blocks, guest, symbols)?;
        }
        let cost =
            |period: Range<usize>| blocks[period].iter().map(|it| u64::from(it.instructions)).sum();
        let find = |symbols: &Symbols| Ok([symbols.address(KICK)?, symbols.address(INTERRUPT)?]);
        let named = symbols.iter().map(find).collect::<Result<Vec<_>>>()?;
        let mut counts =
            Self { profiles: vec![Profile::default(); symbols.len()], ..Self::default() };
        for (period, weight) in periods::typical(&blocks, cost)? {
            for &Block { address, instructions, guest, kind } in &blocks[period] {
                let (guest, instructions) = (usize::from(guest), weight * f64::from(instructions));
                if !matches!(kind, Kind::Kernel | Kind::Halt) {
                    counts.user_instructions += instructions;
                    continue;
                }
                let [is_kick, is_interrupt] = named[guest].map(|start| start == address);
                counts.kernel_instructions += instructions;
                counts.wake_ups += weight * f64::from(kind == Kind::Halt);
                counts.kicks += weight * f64::from(is_kick);
                counts.interrupts += weight * f64::from(is_interrupt);
                if with_profiles {
                    let function = symbols[guest].name(address).into();
                    *counts.profiles[guest].0.entry(function).or_default() += instructions;
                }
            }
        }
        Ok(counts)
    }
}

/// One kernel's instructions for a call, by function.
#[derive(Clone, Debug, Default)]
pub struct Profile(BTreeMap<String, f64>);

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sum = |part: &str| -> f64 {
            self.0.iter().filter(|(name, _)| name.contains(part)).map(|(_, count)| count).sum()
        };
        writeln!(f, "{:8.0}  in all\n{:8.0}  in binder's modules", sum(""), sum("binder"))?;
        let mut shown: Vec<_> = self.0.iter().filter(|(_, count)| count.abs() >= 5.0).collect();
        shown.sort_by(|one, other| other.1.total_cmp(one.1));
        shown.iter().try_for_each(|(name, count)| writeln!(f, "{count:8.0}  {name}"))
    }
}
