// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The sites of a run, and how each case is run on them.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use tempfile::TempDir;
use testbed::{Arch, Driver, KernelChoice, host, programs};

use super::case::{Case, Load, Path};
use super::counts::Counts;
use super::site::{CIDS, Killed, Plan, Sample, Site};
use super::{usage, without_guests};

/// What it costs when nothing is going on.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct AtRest {
    /// In two seconds, of the daemon's threads, and in one guest of the agent's threads and by the
    /// device's interrupts.
    pub wake_ups: u64,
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
}

impl Place {
    const USUAL: Self =
        Self { driver: Driver::Ours, polls: true, cpus: 1, bridges: 0, windows: false };

    fn of(Case { path, load }: &Case) -> Option<Self> {
        let has_own_rig = matches!(path, Path::Daemon | Path::Core)
            || matches!(load, Load::Beside(_))
            || path.successor().is_some();
        (!has_own_rig).then(|| Self {
            driver: match path {
                Path::Linux | Path::AidlLinux => Driver::Linux,
                _ if path.is_floor() => Driver::Floor,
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
        })
    }
}

pub struct Rig {
    sites: Vec<(Place, Site)>,
    vsock: Option<Killed>,
    sockets: TempDir,
}

impl Rig {
    /// Boots the guests that these cases need.
    pub fn new(kernel: &KernelChoice, cases: &[Case]) -> Result<Self> {
        programs::program("host-bench", "host-bench")?;
        let mut rig = Self { sites: Vec::new(), vsock: None, sockets: TempDir::new()? };
        host::progress("booting guests");
        for place in cases.iter().filter_map(Place::of) {
            if rig.site(Some(place)).is_ok() {
                continue;
            }
            let mut here = cases.iter().filter(|case| Place::of(case) == Some(place));
            let aidl = here.clone().any(|case| case.path.is_aidl_or_vsock());
            let second_pair = here.any(|case| case.load == Load::Overload);
            let vsock = (aidl && place == Place::USUAL).then(|| rig.sockets.path());
            if let Some(sockets) = vsock {
                rig.vsock = Some(start_vsock(sockets)?);
            }
            let Place { polls, cpus, bridges, windows, .. } = place;
            let plan = Plan {
                polls,
                cpus,
                aidl: aidl || bridges > 0,
                second_pair,
                vsock,
                bridges,
                windows,
            };
            let boot = match place.driver {
                Driver::Linux => Site::linux,
                Driver::Floor => Site::floor,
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

    /// Returns `None` if vsock stalls or fails.
    pub fn measure(&mut self, case: &Case, milliseconds: u32) -> Result<Option<Sample>> {
        if matches!(case.path, Path::Daemon | Path::Core) {
            return without_guests::measure(&programs::daemon()?, case, milliseconds).map(Some);
        }
        let vsock = self.vsock.as_ref().map(|vsock| vsock.0.id());
        let (site, command) = (self.site(Place::of(case))?, command(case, milliseconds));
        let sample = match (case.path, case.load) {
            (Path::RpcVsock, _) => {
                site.let_rpc_run(true)?;
                let sample = site.time(&command, vsock);
                return site.let_rpc_run(false).and(sample);
            }
            (Path::RawVsock, _) => return site.time(&command, vsock),
            (_, Load::Overload) => site.time_overloaded(&command),
            (path, Load::Busy) => site.time_busy(&command, if path.peer() == "a" { 1 } else { 2 }),
            _ => site.time(&command, None),
        };
        sample?.with_context(|| format!("{case} failed")).map(Some)
    }

    pub fn count(&mut self, case: Case) -> Result<Counts> {
        Counts::take(self.site(Place::of(&case))?, case, &command(&case, 600))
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
            anyhow::Ok(last_line(sum)?.parse::<u64>()? + usage::context_switches(daemon)?)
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

fn command(&Case { path, load }: &Case, milliseconds: u32) -> String {
    let transport = match path {
        Path::AidlLinux | Path::Aidl | Path::AidlNoPolling => "binder",
        Path::AidlOneBridge | Path::AidlTwoBridges => "binder",
        Path::AidlFloor | Path::AidlNoPollingFloor => "floor",
        Path::AidlShared => "vndbinder",
        Path::RpcVsock => "rpc",
        Path::RawVsock => "raw",
        _ => return load.command(path.peer(), milliseconds),
    };
    let (bytes, times) = (load.bytes(), load.times(milliseconds));
    format!("timeout 6 aidl-bench {transport} {} {bytes} {times}", CIDS[1])
}

fn last_line(mut lines: Vec<String>) -> Result<String> {
    lines.pop().context("a command printed nothing")
}

fn start_vsock(sockets: &std::path::Path) -> Result<Killed> {
    const NAME: &str = "vhost-device-vsock";
    let mut command =
        host::command(programs::published(Arch::X86_64, [NAME, "0.3.0", NAME], true)?);
    command
        .args(CIDS.map(|cid| format!("--vm=guest-cid={cid},socket={cid}.sock,uds-path={cid}.uds")));
    let vsock = Killed(command.current_dir(sockets).env("RUST_LOG", "off").spawn()?);
    // It does not say when it listens.
    let deadline = Instant::now() + Duration::from_secs(30);
    while !CIDS.iter().all(|cid| sockets.join(format!("{cid}.sock")).exists()) {
        ensure!(Instant::now() < deadline, "vhost-device-vsock did not start");
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(vsock)
}
