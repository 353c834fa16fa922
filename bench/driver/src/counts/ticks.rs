// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Takes timer ticks out of a trace. How many fall into a call depends on how slow the emulator is.

use anyhow::Result;
use stopwatch::trace::{Block, Kind};

use crate::symbols::{INTERRUPT, INTERRUPT_END, KICK, SWITCH, Symbols, TIMER};

/// Removes the handler of each timer interrupt, as far as it does nothing for a device. If the vCPU
/// has woken for nothing else, all from one halt to the next goes too.
pub fn remove(blocks: &mut Vec<Block>, guest: u8, symbols: &Symbols) -> Result<()> {
    let [timer, end, switch, kick, interrupt] =
        [TIMER, INTERRUPT_END, SWITCH, KICK, INTERRUPT].map(|name| symbols.address(name));
    let (timer, end, switch, kick, interrupt) = (timer?, end?, switch?, kick?, interrupt?);
    let (mut is_in_handler, mut has_worked, mut since_halt) = (false, true, Vec::new());
    let mut keeps = vec![true; blocks.len()];
    for (index, &Block { address, kind, guest: own, .. }) in blocks.iter().enumerate() {
        if own != guest {
            continue;
        }
        let is_work = !matches!(kind, Kind::Kernel | Kind::Halt)
            || address == switch
            || address == kick
            || address == interrupt;
        is_in_handler = !is_work && address != end && (is_in_handler || address == timer);
        keeps[index] = !is_in_handler;
        has_worked |= is_work;
        if !has_worked {
            since_halt.push(index);
        }
        if kind == Kind::Halt {
            since_halt.drain(..).for_each(|index| keeps[index] &= has_worked);
            has_worked = false;
        }
    }
    let mut keeps = keeps.into_iter();
    blocks.retain(|_| keeps.next() == Some(true));
    Ok(())
}
