// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What decides the cost of a single call on any hardware.

mod guests;
mod periods;
mod recorder;

use anyhow::{Context, Result};
use stopwatch::Counted;
use testbed::KernelChoice;

use super::case::{Case, Load, PASSED, Path};
use super::rig::{self, Rig, Setup};
use super::site::{self, Site};
use guests::{GuestCounts, Symbols};
pub use recorder::Recorder;

pub fn cases() -> Vec<Case> {
    use Path::*;
    let small = [Linux, Between, Within, AidlLinux, Aidl, RpcVsock, AidlOneBridge];
    let others = [Load::Oneway, Load::Bytes(64 << 10), Load::Objects];
    let others = others.into_iter().chain(PASSED[2..].iter().copied().map(Load::Pass));
    (small.into_iter().map(|path| Case { path, load: Load::Bytes(16) }))
        .chain(others.flat_map(|load| [Linux, Between].map(|path| Case { path, load })))
        .collect()
}

pub fn print_profiles(kernel: &KernelChoice, cases: &[Case]) -> Result<()> {
    let mut rig = Rig::new(kernel, cases, Setup { against: None, recorded: true })?;
    for case in cases {
        rig.visit(case, |site, _| {
            if site.symbols.is_empty() {
                site.symbols = site
                    .guests
                    .iter_mut()
                    .map(|guest| Symbols::of(guest, true))
                    .collect::<Result<Vec<_>>>()?;
            }
            let counts = count_guests(site, case)?;
            println!(
                "## {case}: {:.0} {:.0} {:.2} {:.2} {:.2}\n",
                counts.kernel_instructions,
                counts.user_instructions,
                counts.wake_ups,
                counts.kicks,
                counts.interrupts
            );
            for (index, (guest, symbols)) in site.guests.iter().zip(&site.symbols).enumerate() {
                println!("Guest {}:\n\n{}", guest.name(), counts.profile(index, symbols));
            }
            Ok(())
        })?;
    }
    Ok(())
}

fn count_guests(site: &mut Site, case: &Case) -> Result<GuestCounts> {
    let recorder = site.recorder.as_ref().context("the guests are not recorded")?;
    let command = format!(
        "{} {}",
        Counted { calls: 200, pauses: 60, naps: 1, nap_ms: 10 },
        rig::command(case, 0)
    );
    recorder.start()?;
    site::watch(&mut site.guests[0], &command, || ())?.context("a call failed")?;
    GuestCounts::of(recorder.stop()?, &site.symbols)
}
pub use guests::Symbols as Syms;
#[derive(Debug, serde::Serialize)]
pub struct Counts;
impl Counts {
    pub fn take(_: &KernelChoice, _: &[Case]) -> Result<Self> {
        Ok(Self)
    }
}
impl std::fmt::Display for Counts {
    fn fmt(&self, _: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        Ok(())
    }
}
