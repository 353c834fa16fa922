// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What decides the cost of a single call on any hardware.

mod back_end;
mod clock;
mod guests;
mod periods;
mod table;
#[cfg(test)]
mod tests;
mod ticks;
mod tracer;
mod traffic;

use anyhow::{Context, Result};
use nix::unistd::Pid;
use stopwatch::Counted;
use testbed::{KernelChoice, host};

use crate::case::{Case, Load, PASSED, Path};
use crate::rig::{self, Rig, Setup};
use crate::site::{self, Site};
use crate::usage;
use back_end::BackEndCounts;
use guests::GuestCounts;
use table::CountedRow;
pub use table::Counts;
use tracer::Tracer;
use traffic::Traffic;

const RECORDED: Setup = Setup { against: None, recorded: true };

pub fn cases() -> Vec<Case> {
    use Path::*;
    let small = [Linux, Between, Within, AidlLinux, Aidl, RpcVsock, AidlOneBridge];
    let others = [Load::Oneway, Load::Bytes(64 << 10), Load::Objects];
    let others = others.into_iter().chain(PASSED[2..].iter().copied().map(Load::Pass));
    (small.into_iter().map(|path| Case { path, load: Load::Bytes(16) }))
        .chain(others.flat_map(|load| [Linux, Between].map(|path| Case { path, load })))
        .collect()
}

impl Counts {
    pub fn take(kernel: &KernelChoice, cases: &[Case]) -> Result<Self> {
        let mut rig = Rig::new(kernel, cases, Setup { recorded: false, ..RECORDED })?;
        let traffic = host::step("counting requests, kicks and interrupts", || {
            rig.visit_all(cases, |site, case, back_end| {
                Traffic::take(site, back_end, &command(case, Counted { pauses: 0, ..pace(case) }))
            })
        })?;
        drop(rig);
        let mut rig = Rig::new(kernel, cases, RECORDED)?;
        let guests = host::step("counting the guests' instructions", || {
            rig.visit_all(cases, |site, case, back_end| count_guests(site, case, back_end, false))
        })?;
        let back_ends = host::step("counting the daemon's instructions", || {
            rig.visit_all(cases, |site, case, back_end| {
                case.path.on_linux().map(|_| count_back_end(site, case, back_end)).transpose()
            })
        })?;
        let rows = cases.iter().zip(back_ends).zip(guests).zip(traffic);
        let row =
            |(((&case, back_end), guests), traffic)| CountedRow { case, back_end, guests, traffic };
        Ok(Self(rows.map(row).collect()))
    }
}

pub fn print_profiles(kernel: &KernelChoice, cases: &[Case]) -> Result<()> {
    let mut rig = Rig::new(kernel, cases, RECORDED)?;
    let print = |site: &mut Site, case: &Case, back_end| {
        let counts = count_guests(site, case, back_end, true)?;
        for (guest, profile) in site.guests.iter().zip(&counts.profiles) {
            println!("{case} | guest {}\n\n{profile}", guest.name());
        }
        Ok(())
    };
    rig.visit_all(cases, print).map(drop)
}

/// A pause has to outlast all that a call leaves to be done.
fn pace(case: &Case) -> Counted {
    match case.load {
        Load::Pass(_) if case.path != Path::Linux => {
            Counted { calls: 40, pauses: 8, naps: 1, nap_ms: 30 }
        }
        _ => Counted { calls: 120, pauses: 24, naps: 1, nap_ms: 10 },
    }
}

fn command(case: &Case, pace: Counted) -> String {
    format!("{pace} timeout 300 {}", rig::command(case, 0))
}

fn count_guests(
    site: &mut Site,
    case: &Case,
    back_end: u32,
    with_profiles: bool,
) -> Result<GuestCounts> {
    let recorder = site.recorder.as_mut().context("the guests are not recorded")?;
    recorder.learn_symbols(&mut site.guests, with_profiles)?;
    let job = site::begin(&mut site.guests[0], &command(case, pace(case)))?;
    recorder.start()?;
    let threads = site.guests.iter().flat_map(|guest| usage::tids(guest.pid()));
    let threads: Vec<Pid> = threads.map(Pid::from_raw).collect();
    let mut end = || site::end(&mut site.guests[0], &job, || ());
    let end = match case.path {
        // RPC's server wakes every 2 ms, so a longer call would be charged with more of that.
        Path::Linux | Path::AidlLinux | Path::RpcVsock => end(),
        _ => Tracer::during(back_end, &[], |tracer| tracer.lag(&threads), end),
    };
    end?.context("a call failed")?;
    GuestCounts::of(recorder.stop()?, &recorder.symbols, with_profiles)
}

fn count_back_end(site: &mut Site, case: &Case, back_end: u32) -> Result<BackEndCounts> {
    let recorder = site.recorder.as_ref().context("the guests are not recorded")?;
    let command = command(case, Counted { calls: 3, pauses: 1, naps: 10, nap_ms: 4 });
    BackEndCounts::take(&mut site.guests, recorder, back_end, &command)
}
