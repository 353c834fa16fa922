// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the guests run for one call, from a trace.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::ops::Range;

use anyhow::{Context, Result};
use serde::Serialize;
use stopwatch::trace::{Block, Kind};
use testbed::Guest;

use super::periods;

/// The functions of a guest's kernel and modules, by the lower half of their addresses.
pub struct Symbols(BTreeMap<u32, String>);

impl Symbols {
    /// The whole list is long for a serial port, so it has only the functions that are counted by
    /// name unless `all` are wanted.
    pub fn of(guest: &mut Guest, all: bool) -> Result<Self> {
        let names = [TIMER, INTERRUPT_END, KICK, INTERRUPT].map(|name| format!("-e {name}"));
        let filter = if all { "-v -e __pfx_".into() } else { format!("-w {}", names.join(" ")) };
        let list = format!("grep -F {filter} /proc/kallsyms | grep -i ' [tw] ' | cut -c9-16,19-");
        let mut symbols = BTreeMap::new();
        for line in guest.run(&list)? {
            let (address, name) = line.split_once(' ').context("a symbol is malformed")?;
            symbols.insert(u32::from_str_radix(address, 16)?, name.replace('\t', " "));
        }
        Ok(Self(symbols))
    }

    fn address(&self, function: &str) -> Option<u32> {
        let found = self.0.iter().find(|(_, name)| name.split(' ').next() == Some(function));
        found.map(|(&address, _)| address)
    }

    fn name(&self, address: u32) -> &str {
        self.0.range(..=address).next_back().map_or("unknown", |(_, name)| name)
    }
}

const TIMER: &str = "sysvec_apic_timer_interrupt";
const INTERRUPT_END: &str = "irqentry_exit";
const KICK: &str = "vp_notify";
const INTERRUPT: &str = "common_interrupt";

/// For one call, in all guests together.
#[derive(Debug, Default, Serialize)]
pub struct GuestCounts {
    pub kernel_instructions: f64,
    pub user_instructions: f64,
    /// How often a vCPU halts, and so has to be woken.
    pub wake_ups: f64,
    pub kicks: f64,
    pub interrupts: f64,
    /// For each guest, its kernel's instructions by the address of their block.
    #[serde(skip)]
    profiles: Vec<HashMap<u32, f64>>,
}

impl GuestCounts {
    pub fn of(mut blocks: Vec<Block>, symbols: &[Symbols]) -> Result<Self> {
        drop_timer_interrupts(&mut blocks, symbols)?;
        let cost =
            |period: Range<usize>| blocks[period].iter().map(|it| u64::from(it.instructions)).sum();
        let named: Vec<_> =
            symbols.iter().map(|symbols| [KICK, INTERRUPT].map(|it| symbols.address(it))).collect();
        let mut counts = Self { profiles: vec![HashMap::new(); symbols.len()], ..Self::default() };
        for (period, weight) in periods::typical(&blocks, cost)? {
            for &Block { address, instructions, guest, kind } in &blocks[period] {
                let (guest, instructions) = (usize::from(guest), weight * f64::from(instructions));
                if !matches!(kind, Kind::Kernel | Kind::Halt) {
                    counts.user_instructions += instructions;
                    continue;
                }
                let [is_kick, is_interrupt] = named[guest].map(|start| start == Some(address));
                counts.kernel_instructions += instructions;
                counts.wake_ups += weight * f64::from(kind == Kind::Halt);
                counts.kicks += weight * f64::from(is_kick);
                counts.interrupts += weight * f64::from(is_interrupt);
                *counts.profiles[guest].entry(address).or_default() += instructions;
            }
        }
        Ok(counts)
    }

    pub fn profile<'a>(&self, guest: usize, symbols: &'a Symbols) -> Profile<'a> {
        let mut functions = BTreeMap::new();
        for (&address, instructions) in &self.profiles[guest] {
            *functions.entry(symbols.name(address)).or_default() += instructions;
        }
        let mut functions: Vec<(&str, f64)> = functions.into_iter().collect();
        functions.sort_by(|one, other| other.1.total_cmp(&one.1));
        Profile(functions)
    }
}

/// How many ticks fall into a call depends only on how slow the emulator is.
fn drop_timer_interrupts(blocks: &mut Vec<Block>, symbols: &[Symbols]) -> Result<()> {
    let mut guests = Vec::new();
    for symbols in symbols {
        let find =
            |name| symbols.address(name).with_context(|| format!("the kernel has no {name}"));
        guests.push((find(TIMER)?, find(INTERRUPT_END)?, false));
    }
    blocks.retain(|block| {
        let (start, end, is_inside) = &mut guests[usize::from(block.guest)];
        *is_inside = block.kind == Kind::Kernel
            && (block.address == *start || *is_inside && block.address != *end);
        !*is_inside
    });
    Ok(())
}

/// One kernel's instructions for a call by function, with the most first.
pub struct Profile<'a>(Vec<(&'a str, f64)>);

impl fmt::Display for Profile<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sum = |part: &str| -> f64 {
            self.0.iter().filter(|(name, _)| name.contains(part)).map(|(_, count)| count).sum()
        };
        writeln!(f, "{:8.0}  in all\n{:8.0}  in binder's modules", sum(""), sum("binder"))?;
        let mut shown = self.0.iter().filter(|(_, count)| count.abs() >= 5.0);
        shown.try_for_each(|(name, count)| writeln!(f, "{count:8.0}  {name}"))
    }
}
