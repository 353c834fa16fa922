// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Guests with services in them, and the timing of a command there.

use std::io::Read;
use std::process::{Child, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use stopwatch::Report;
use testbed::programs::Recipe;
use testbed::{Arch, Bed, Driver, Guest, GuestSpec, KernelChoice, host, programs};

use super::case::Load;
use super::usage::{Meter, Usage, tids};

pub const CIDS: [u32; 2] = [3, 4];
/// On one device the first pair has a manager each, and the client gets the service by a share.
const CONFIG: &str = "vm = [{ name = 'b' }, { name = 'a', own_manager = ['vndbinder'] }]
    share = [{ service = 'sink', device = 'vndbinder', from = 'b', to = ['a'] }]";
const BRIDGED_CONFIG: &str =
    "vm = [{ name = 'a', own_manager = ['binder'] }, { name = 'b', own_manager = ['binder'] }]
    share = [{ service = 'sink', from = 'b', to = ['a'] }, { service = 'b', from = 'b', to = ['a'] }]";

/// One run of one case.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub report: Report,
    pub usage: Usage,
}

pub struct Killed(pub Child);

impl Drop for Killed {
    fn drop(&mut self) {
        // Each fails only if the process has gone already.
        let _ = (self.0.kill(), self.0.wait());
    }
}

/// What a site is to have.
#[derive(Clone, Copy)]
pub struct Plan<'a> {
    pub polls: bool,
    pub cpus: u32,
    pub aidl: bool,
    pub second_pair: bool,
    pub windows: bool,
    /// How many of the first pair are bridged.
    pub bridges: usize,
    /// Where the first pair finds its vsock devices.
    pub vsock: Option<&'a std::path::Path>,
}

impl Plan<'_> {
    fn spec(&self, name: &str) -> GuestSpec {
        let aidl_bench = |arch: Arch| programs::program_for(arch, "binder-demo", "aidl-bench");
        let tools: [Recipe; 3] = [programs::bt, aidl_bench, programs::rsb_hub];
        GuestSpec {
            cpus: self.cpus,
            windows: self.windows,
            ..spec(name, &tools[..if self.aidl { 3 } else { 1 }])
        }
    }

    fn start_managers(&self, guest: &mut Guest) -> Result<()> {
        guest.spawn("bt manager")?;
        if self.aidl {
            guest.spawn("RUST_LOG=info rsb_hub --insecure-allow-all")?.expect("serving on")?;
        }
        Ok(())
    }
}

/// One guest with Linux's driver, or else a daemon with a client, a server, and perhaps a second pair.
pub struct Site {
    pub guests: Vec<Guest>,
    pub bed: Bed,
    /// What the guests use in place of the bed's daemon.
    floor: Option<Killed>,
}

impl Site {
    pub fn linux(kernel: &KernelChoice, plan: Plan<'_>) -> Result<Self> {
        let bed = Bed::new(kernel, &["unused"], "")?;
        let mut guest = boot(&bed, &GuestSpec { driver: Driver::Linux, ..plan.spec("linux") })?;
        plan.start_managers(&mut guest)?;
        if plan.aidl {
            guest.spawn("aidl-bench serve binder")?;
        }
        start_peer(&mut guest, "a")?;
        Ok(Self { guests: vec![guest], bed, floor: None })
    }

    pub fn ours(kernel: &KernelChoice, plan: Plan<'_>) -> Result<Self> {
        let names = &["a", "b", "c", "d"][..if plan.second_pair { 4 } else { 2 }];
        let polling = if plan.polls { "" } else { "poll_us=0" };
        let windows = if plan.windows { testbed::windows_for(names) } else { String::new() };
        let bed = Bed::new(kernel, names, &format!("{polling}\n{CONFIG}\n{windows}"))?;
        let mut guests = Vec::new();
        for (index, name) in names.iter().enumerate() {
            let mut spec = GuestSpec { module_parameters: polling.into(), ..plan.spec(name) };
            if let (Some(cid), Some(sockets)) = (CIDS.get(index), plan.vsock) {
                let chardev = format!("socket,id=vsock,path={}/{cid}.sock", sockets.display());
                spec.vmm_arguments =
                    ["-chardev", &chardev, "-device", "vhost-user-vsock-pci,chardev=vsock"]
                        .map(String::from)
                        .into();
                spec.modules = vec![
                    "vsock",
                    "vmw_vsock_virtio_transport_common",
                    "vmw_vsock_virtio_transport",
                ];
            }
            guests.push(boot(&bed, &spec)?);
        }
        plan.start_managers(&mut guests[1])?;
        for (guest, name) in guests.iter_mut().zip(names).filter(|(_, name)| **name != "c") {
            start_peer(guest, name)?;
        }
        let mut site = Self { guests, bed, floor: None };
        if plan.aidl {
            site.start_aidl(plan.vsock.is_some())?;
        }
        Ok(site)
    }

    pub fn bridged(kernel: &KernelChoice, plan: Plan<'_>) -> Result<Self> {
        let bed = Bed::new(kernel, &["a", "b"], BRIDGED_CONFIG)?;
        let mut guests = Vec::new();
        for (index, name) in ["a", "b"].into_iter().enumerate() {
            let driver = if index < plan.bridges { Driver::Bridged } else { Driver::Ours };
            let mut guest = boot(&bed, &GuestSpec { driver, ..plan.spec(name) })?;
            guest.run("export BINDER=/dev/binder ANDROID_API=37")?;
            guest.spawn("RUST_LOG=info rsb_hub --insecure-allow-all")?.expect("serving on")?;
            guests.push(guest);
        }
        start_peer(&mut guests[1], "b")?;
        guests[1].spawn("aidl-bench serve binder")?;
        for name in ["b", "sink"] {
            bed.daemon.ask_until(&["status"], &format!("share {name} from b to a: live"))?;
        }
        Ok(Self { guests, bed, floor: None })
    }

    pub fn floor(kernel: &KernelChoice, plan: Plan<'_>) -> Result<Self> {
        let (names, bed) = (["a", "b"], Bed::new(kernel, &["a", "b"], "")?);
        let mut command = host::command(programs::program("floor", "floor")?);
        command.arg(if plan.polls { "300" } else { "0" }).stdout(Stdio::piped());
        command.args(names.map(|name| bed.daemon.socket(name).with_extension("floor")));
        let mut floor = Killed(command.spawn()?);
        floor.0.stdout.as_mut().context("no pipe")?.read_exact(&mut [0]).context("no floor")?;
        let mut guests = Vec::new();
        for name in names {
            let spec = GuestSpec {
                driver: Driver::Floor,
                module_parameters: if plan.polls { "" } else { "poll_us=0" }.into(),
                attach_edits: vec![(".sock", ".floor")],
                ..plan.spec(name)
            };
            let mut guest = boot(&bed, &spec)?;
            guest.spawn("bt bench serve")?;
            guests.push(guest);
        }
        if plan.aidl {
            guests[1].spawn("aidl-bench serve floor")?;
        }
        Ok(Self { guests, bed, floor: Some(floor) })
    }

    fn start_aidl(&mut self, has_vsock: bool) -> Result<()> {
        for guest in &mut self.guests[..2] {
            guest.spawn("rsb_hub --insecure-allow-all --device vndbinder")?;
        }
        for transport in &["binder", "vndbinder", "rpc", "raw"][..if has_vsock { 4 } else { 1 }] {
            self.guests[1].spawn(&format!("until aidl-bench serve {transport}; do :; done"))?;
            let first_call = format!("until aidl-bench {transport} {} 16 1 0; do :; done", CIDS[1]);
            self.guests[0].run(&format!("timeout 60 sh -c '{first_call}'"))?;
        }
        if has_vsock { self.let_rpc_run(false) } else { Ok(()) }
    }

    /// RPC's server looks for connections every 2 ms, which would disturb the other cases.
    pub fn let_rpc_run(&mut self, runs: bool) -> Result<()> {
        let signal = if runs { "CONT" } else { "STOP" };
        let server = "$(ps | awk '/aidl-bench serve rp[c]/ { print $1 }')";
        self.guests[1].run(&format!("kill -{signal} {server}")).map(drop)
    }

    /// `back_end` is what carries the calls, if that is not the daemon.
    pub fn meter(&self, back_end: Option<u32>) -> Meter {
        let ends = self.guests.iter().take(2).map(Guest::pid).collect();
        let floor = self.floor.as_ref().map(|floor| floor.0.id());
        Meter { ends, back_end: back_end.or(floor).or_else(|| Some(self.bed.daemon.pid())) }
    }

    /// Runs a command in the first client.
    pub fn time(&mut self, command: &str, back_end: Option<u32>) -> Result<Option<Sample>> {
        let meter = self.meter(back_end);
        time(&mut self.guests[0], command, &meter)
    }

    /// The first so many guests have a busy task meanwhile.
    pub fn time_busy(&mut self, command: &str, guests: usize) -> Result<Option<Sample>> {
        let start = |guest: &mut Guest| guest.spawn("sh -c 'while :; do :; done'");
        let tasks = self.guests[..guests].iter_mut().map(start).collect::<Result<Vec<_>>>()?;
        let sample = self.time(command, None);
        self.guests.iter_mut().zip(&tasks).try_for_each(|(guest, task)| guest.stop(task))?;
        sample
    }

    /// The second pair makes calls meanwhile, and everything shares two cores.
    pub fn time_overloaded(&mut self, command: &str) -> Result<Option<Sample>> {
        let all = sched_getaffinity(None)?;
        let mut two = CpuSet::new();
        (0..CpuSet::MAX_CPU).filter(|&cpu| all.is_set(cpu)).take(2).for_each(|cpu| two.set(cpu));
        let pids: Vec<u32> =
            self.guests.iter().map(Guest::pid).chain([self.bed.daemon.pid()]).collect();
        let confine = |set: &CpuSet| {
            // A thread that has ended in the meantime does not matter.
            pids.iter()
                .flat_map(|&pid| tids(pid))
                .for_each(|tid| _ = sched_setaffinity(Pid::from_raw(tid), set));
        };
        confine(&two);
        let background = Load::Overload.command("d", 100_000);
        let load = self.guests[2].spawn(&format!("{background} >/dev/null"))?;
        let sample = self.time(command, None);
        self.guests[2].stop(&load)?;
        confine(&all);
        sample
    }
}

pub fn spec(name: &str, tools: &[Recipe]) -> GuestSpec {
    let spec = tools.iter().fold(GuestSpec::new(name), |spec, tool| spec.with(*tool));
    GuestSpec { timeout: Duration::from_secs(2 * 3600), ..spec }
}

/// Guests boot one at a time, so that each calibrates its clock in peace.
pub fn boot(bed: &Bed, spec: &GuestSpec) -> Result<Guest> {
    let mut guest = bed.boot(spec)?;
    // rsb_hub has the other two.
    guest.run("export BINDER=/dev/hwbinder; dmesg -n 1")?;
    Ok(guest)
}

pub fn start_peer(guest: &mut Guest, name: &str) -> Result<()> {
    guest.spawn(&format!("bt peer {name} 8"))?.expect("loopers blocked").map(drop)
}

/// Calls `look` at the start and at the end of the timed part. Returns `None` if the command fails.
pub fn watch<T>(
    guest: &mut Guest,
    command: &str,
    look: impl Fn() -> T,
) -> Result<Option<(Report, [T; 2])>> {
    // The markers are printed also if the program fails first.
    let job = guest.start(&format!("{command} || echo {} {}", Report::BEGIN, Report::END))?;
    let before = job.expect(Report::BEGIN).map(|_| look())?;
    let (line, after) = (job.expect(Report::END)?, look());
    guest.finish()?;
    Ok(Report::parse(&line).map(|report| (report, [before, after])))
}

pub fn time(guest: &mut Guest, command: &str, meter: &Meter) -> Result<Option<Sample>> {
    let watched = watch(guest, command, || meter.read())?;
    Ok(watched.map(|(report, [before, after])| Sample { report, usage: after.since(before) }))
}
