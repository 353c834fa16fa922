// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The sites of a run, and how each case is run on them.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use testbed::{Driver, KernelChoice, host, programs};

use crate::case::{Case, Load, Path};
use crate::site::{CIDS, Plan, Sample, Site};
use crate::{usage, without_guests};

/// What it costs when nothing is going on.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct AtRest {
    /// In two seconds, of the daemon's threads, and in one guest of the agent's threads and by the
    /// device's interrupts.
    pub wake_ups: u32,
    /// That agent's resident memory.
    pub agent_kib: u32,
    pub kib_per_process: f64,
}

/// Which site a case needs.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Place {
    driver: Driver,
    polls: bool,
    cpus: u32,
    bridges: usize,
    windows: bool,
    is_before: bool,
}

impl Place {
    const USUAL: Self = Self {
        driver: Driver::Ours,
        polls: true,
        cpus: 1,
        bridges: 0,
        windows: false,
        is_before: false,
    };

    fn of(Case { path, load }: &Case) -> Option<Self> {
        let has_own_rig = matches!(path, Path::Daemon | Path::DaemonBefore | Path::Core)
            || matches!(load, Load::Beside(_));
        (!has_own_rig).then(|| Self {
            driver: match path {
                Path::Linux | Path::AidlLinux => Driver::Linux,
                _ if path.bridges() > 0 => Driver::Bridged,
                _ => Driver::Ours,
            },
            bridges: path.bridges(),
            polls: path.polls(),
            // Each end of a polled queue needs a CPU.
            cpus: match (load, path) {
                (Load::Wide(_), _) | (Load::Shared("polled", _), Path::Within) => 2,
                _ => 1,
            },
            windows: matches!(load, Load::Shared(..)),
            is_before: path.is_before(),
        })
    }
}

/// Which guests a rig has.
#[derive(Clone, Copy)]
pub struct Setup {
    /// The commit for the paths that are from before.
    pub against: Option<&'static str>,
    /// Whether all guests are emulated and recorded, with polling off.
    pub recorded: bool,
}

pub struct Rig {
    sites: Vec<(Place, Site)>,
    earlier_daemon: Option<PathBuf>,
}

impl Rig {
    /// Boots the guests that these cases need.
    pub fn new(kernel: &KernelChoice, cases: &[Case], setup: Setup) -> Result<Self> {
        let earlier_daemon = setup.against.map(programs::daemon_at).transpose()?;
        let mut rig = Self { sites: Vec::new(), earlier_daemon };
        host::progress("booting guests");
        for place in cases.iter().filter_map(Place::of) {
            if rig.site(Some(place)).is_ok() {
                continue;
            }
            let here = || cases.iter().filter(|case| Place::of(case) == Some(place));
            let Place { polls, cpus, bridges, windows, is_before, .. } = place;
            let plan = Plan {
                polls: polls && !setup.recorded,
                cpus,
                aidl: bridges > 0 || here().any(|case| case.path.is_aidl_or_vsock()),
                second_pair: here().any(|case| case.load == Load::Overload),
                vsock: here().any(|case| {
                    matches!(case.path, Path::RpcVsock | Path::RawVsock | Path::AidlShared)
                }),
                bridges,
                windows,
                recorded: setup.recorded,
                release: setup.against.filter(|_| is_before),
            };
            let boot = match place.driver {
                Driver::Linux => Site::linux,
                Driver::Bridged => Site::bridged,
                _ => Site::ours,
            };
            rig.sites.push((place, boot(kernel, plan)?));
        }
        Ok(rig)
    }

    fn site(&mut self, wanted: Option<Place>) -> Result<&mut Site> {
        let found = self.sites.iter_mut().find(|(place, _)| Some(*place) == wanted);
        found.map(|(_, site)| site).context("there are no guests for that")
    }

    /// Gives `work` a case's site, and the process that carries its calls.
    fn visit<T>(
        &mut self,
        case: &Case,
        work: impl FnOnce(&mut Site, u32) -> Result<T>,
    ) -> Result<T> {
        self.site(Place::of(case))?.on_path(case.path, work).with_context(|| case.to_string())
    }

    /// Likewise, for one case after another.
    pub fn visit_all<T>(
        &mut self,
        cases: &[Case],
        work: impl Fn(&mut Site, &Case, u32) -> Result<T>,
    ) -> Result<Vec<T>> {
        let visit = |case| self.visit(case, |site, back_end| work(site, case, back_end));
        cases.iter().map(visit).collect()
    }

    /// Returns `None` if vsock stalls or fails.
    pub fn measure(&mut self, case: &Case, milliseconds: u32) -> Result<Option<Sample>> {
        if Place::of(case).is_none() {
            let earlier = self.earlier_daemon.clone().filter(|_| case.path.is_before());
            let daemon = earlier.map_or_else(programs::daemon, Ok)?;
            return without_guests::measure(&daemon, case, milliseconds).map(Some);
        }
        let may_stall = matches!(case.path, Path::RpcVsock | Path::RawVsock);
        let limit = if may_stall { "timeout 6 " } else { "" };
        let command = format!("{limit}{}", command(case, milliseconds));
        let sample = self.visit(case, |site, back_end| match case.load {
            Load::Overload => site.time_overloaded(&command),
            Load::Busy => site.time_busy(&command, if case.path.peer() == "a" { 1 } else { 2 }),
            _ => site.time(&command, back_end),
        })?;
        ensure!(sample.is_some() || may_stall, "{case} failed");
        Ok(sample)
    }

    pub fn at_rest(&mut self) -> Result<AtRest> {
        let site = self.site(Some(Place::USUAL))?;
        let daemon = site.bed.daemon.pid();
        let [_, guest, other, _] = &mut site.guests[..] else { bail!("there is no second pair") };
        let agent = "/proc/$(cat /jobs/agent.pid)";
        let resident = guest.run(&format!("awk '/VmRSS/ {{ print $2 }}' {agent}/status"))?;
        let agent_kib = last_line(resident)?.parse()?;
        let mut count = || {
            let device = "$(basename $(readlink -f /sys/class/virtio_binder/binder/device))";
            let sum = guest.run(&format!(
                "{{ grep {device} /proc/interrupts; grep -h ctxt_switches {agent}/task/*/status; }} | awk '{{ sum += $2 }} END {{ print sum }}'"
            ))?;
            anyhow::Ok(last_line(sum)?.parse::<u32>()? + usage::sleeps(daemon, "")?)
        };
        // The timer for calls with descriptors stops at its first tick after the last of them.
        std::thread::sleep(Duration::from_secs(2));
        let before = count()?;
        std::thread::sleep(Duration::from_secs(2));
        let wake_ups = count()? - before;
        let kib_per_process = last_line(other.run("bt bench memory d")?)?.parse()?;
        Ok(AtRest { wake_ups, agent_kib, kib_per_process })
    }
}

pub fn command(&Case { path, load }: &Case, milliseconds: u32) -> String {
    let transport = match path {
        Path::AidlLinux | Path::Aidl | Path::AidlNoPolling => "binder",
        Path::AidlOneBridge | Path::AidlTwoBridges | Path::AidlBefore => "binder",
        Path::AidlShared => "vndbinder",
        Path::RpcVsock => "rpc",
        Path::RawVsock => "raw",
        _ => return load.command(path.peer(), milliseconds),
    };
    let (bytes, times) = (load.bytes(), load.times(milliseconds));
    format!("aidl-bench {transport} {} {bytes} {times}", CIDS[1])
}

fn last_line(mut lines: Vec<String>) -> Result<String> {
    lines.pop().context("a command printed nothing")
}
