// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The functions of a guest's kernel and modules.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use testbed::Guest;

pub const TIMER: &str = "sysvec_apic_timer_interrupt";
pub const INTERRUPT_END: &str = "irqentry_exit";
pub const SWITCH: &str = "__switch_to";
pub const KICK: &str = "vp_notify";
pub const INTERRUPT: &str = "common_interrupt";

/// By the lower half of their addresses.
pub struct Symbols(BTreeMap<u32, String>);

impl Symbols {
    /// The whole list is long for a serial port, so unless `all` are wanted it has only those above.
    pub fn of(guest: &mut Guest, all: bool) -> Result<Self> {
        let names =
            [TIMER, INTERRUPT_END, SWITCH, KICK, INTERRUPT].map(|name| format!("-e {name}"));
        let filter = if all { "-v -e __pfx_".into() } else { names.join(" ") };
        let list = format!("grep -F {filter} /proc/kallsyms | grep -i ' [tw] ' | cut -c9-16,19-");
        let mut symbols = BTreeMap::new();
        for line in guest.run(&list)? {
            let (address, name) = line.split_once(' ').context("a symbol is malformed")?;
            symbols.insert(u32::from_str_radix(address, 16)?, name.replace('\t', " "));
        }
        Ok(Self(symbols))
    }

    pub fn address(&self, function: &str) -> Result<u32> {
        let found = self.0.iter().find(|(_, name)| name.split(' ').next() == Some(function));
        found.map(|(&address, _)| address).with_context(|| format!("the kernel has no {function}"))
    }

    pub fn name(&self, address: u32) -> &str {
        self.0.range(..=address).next_back().map_or("unknown", |(_, name)| name)
    }
}
