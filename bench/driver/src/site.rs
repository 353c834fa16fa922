// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Guests with services in them, and the timing of a command there.

use std::process::Child;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use stopwatch::Report;
use tempfile::TempDir;
use testbed::programs::Recipe;
use testbed::{Arch, Bed, Driver, Guest, GuestSpec, Job, KernelChoice, host, programs};

use crate::case::{Load, Path};
use crate::recorder::Recorder;
use crate::usage::{Meter, Usage, tids};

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
pub struct Plan {
    pub polls: bool,
    pub cpus: u32,
    pub aidl: bool,
    pub second_pair: bool,
    pub windows: bool,
    /// How many of the first pair are bridged.
    pub bridges: usize,
    /// Whether the first pair has vsock devices and a shared service.
    pub vsock: bool,
    /// Whether the guests are emulated, and their code is recorded.
    pub recorded: bool,
    /// The commit to take the daemon and the module from, in place of the present source.
    pub release: Option<&'static str>,
}

impl Plan {
    /// This is both a line of the daemon's configuration and a parameter of the module.
    fn polling(&self) -> &'static str {
        if self.polls { "" } else { "poll_us=0" }
    }

    fn spec(&self, name: &str) -> GuestSpec {
        let aidl_bench = |arch: Arch| programs::program_for(arch, "aidl-bench", "aidl-bench");
        let tools: [Recipe; 3] = [programs::bt, aidl_bench, programs::rsb_hub];
        GuestSpec {
            cpus: self.cpus,
            windows: self.windows,
            release: self.release,
            module_parameters: self.polling().into(),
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
    pub recorder: Option<Recorder>,
    vsock: Option<(Killed, TempDir)>,
}

impl Site {
    fn new(bed: Bed, plan: Plan) -> Result<Self> {
        let recorder = plan.recorded.then(Recorder::new).transpose()?;
        let vsock = plan.vsock.then(start_vsock).transpose()?;
        Ok(Self { guests: Vec::new(), bed, recorder, vsock })
    }

    /// Guests boot one at a time, so that each calibrates its clock in peace.
    fn boot(&mut self, mut spec: GuestSpec) -> Result<&mut Guest> {
        let index = self.guests.len();
        if let (Some(cid), Some((_, sockets))) = (CIDS.get(index), &self.vsock) {
            let chardev = format!("socket,id=vsock,path={}/{cid}.sock", sockets.path().display());
            spec.vmm_arguments =
                ["-chardev", &chardev, "-device", "vhost-user-vsock-pci,chardev=vsock"]
                    .map(String::from)
                    .into();
            spec.modules =
                vec!["vsock", "vmw_vsock_virtio_transport_common", "vmw_vsock_virtio_transport"];
        }
        if let Some(recorder) = &self.recorder {
            recorder.attach(&mut spec, index)?;
        }
        self.guests.push(self.bed.boot(&spec)?);
        // rsb_hub has the other two.
        self.guests[index].run("export BINDER=/dev/hwbinder; dmesg -n 1")?;
        Ok(&mut self.guests[index])
    }

    pub fn linux(kernel: &KernelChoice, plan: Plan) -> Result<Self> {
        let mut site = Self::new(Bed::new(kernel, &["unused"], "")?, plan)?;
        let guest = site.boot(GuestSpec { driver: Driver::Linux, ..plan.spec("linux") })?;
        plan.start_managers(guest)?;
        if plan.aidl {
            guest.spawn("aidl-bench serve binder")?;
        }
        start_peer(guest, "a")?;
        if plan.aidl {
            await_aidl(guest, "binder")?;
        }
        Ok(site)
    }

    pub fn ours(kernel: &KernelChoice, plan: Plan) -> Result<Self> {
        let names = &["a", "b", "c", "d"][..if plan.second_pair { 4 } else { 2 }];
        let windows =
            format!("vm = [{{ name = 'a' }}, {{ name = 'b' }}]\n{}", testbed::windows_for(names));
        let windows = if plan.windows { &windows } else { "" };
        // The daemon would keep looking for a shared service that is not there.
        let shares = if plan.vsock { CONFIG } else { "" };
        let config = format!("{}\n{shares}\n{windows}", plan.polling());
        let daemon = plan.release.map_or_else(programs::daemon, programs::daemon_at)?;
        let mut site = Self::new(Bed::with_daemon(kernel, &daemon, names, &config)?, plan)?;
        names.iter().try_for_each(|name| site.boot(plan.spec(name)).map(drop))?;
        plan.start_managers(&mut site.guests[1])?;
        for (guest, name) in site.guests.iter_mut().zip(names).filter(|(_, name)| **name != "c") {
            start_peer(guest, name)?;
        }
        if plan.aidl {
            site.start_aidl(plan.vsock)?;
        }
        Ok(site)
    }

    pub fn bridged(kernel: &KernelChoice, plan: Plan) -> Result<Self> {
        let config = format!("{}\n{BRIDGED_CONFIG}", plan.polling());
        let mut site = Self::new(Bed::new(kernel, &["a", "b"], &config)?, plan)?;
        for (index, name) in ["a", "b"].into_iter().enumerate() {
            let driver = if index < plan.bridges { Driver::Bridged } else { Driver::Ours };
            let guest = site.boot(GuestSpec { driver, ..plan.spec(name) })?;
            guest.run("export BINDER=/dev/binder ANDROID_API=37")?;
            guest.spawn("RUST_LOG=info rsb_hub --insecure-allow-all")?.expect("serving on")?;
        }
        start_peer(&mut site.guests[1], "b")?;
        site.guests[1].spawn("aidl-bench serve binder")?;
        for name in ["b", "sink"] {
            site.bed.daemon.ask_until(&["status"], &format!("share {name} from b to a: live"))?;
        }
        Ok(site)
    }

    fn start_aidl(&mut self, has_vsock: bool) -> Result<()> {
        for guest in self.guests[..2].iter_mut().filter(|_| has_vsock) {
            guest.spawn("rsb_hub --insecure-allow-all --device vndbinder")?;
        }
        for transport in &["binder", "vndbinder", "rpc", "raw"][..if has_vsock { 4 } else { 1 }] {
            self.guests[1].spawn(&format!("until aidl-bench serve {transport}; do :; done"))?;
            await_aidl(&mut self.guests[0], transport)?;
        }
        if has_vsock { self.let_rpc_run(false) } else { Ok(()) }
    }

    /// RPC's server looks for connections every 2 ms, which would disturb the other cases.
    fn let_rpc_run(&mut self, runs: bool) -> Result<()> {
        let signal = if runs { "CONT" } else { "STOP" };
        let server = "$(ps | awk '/aidl-bench serve rp[c]/ { print $1 }')";
        self.guests[1].run(&format!("kill -{signal} {server}")).map(drop)
    }

    /// Does `work` with a path's service running, and gives it the process that carries the calls.
    pub fn on_path<T>(
        &mut self,
        path: Path,
        work: impl FnOnce(&mut Self, u32) -> Result<T>,
    ) -> Result<T> {
        let back_end = match (path, &self.vsock) {
            (Path::RpcVsock | Path::RawVsock, Some((vsock, _))) => vsock.0.id(),
            _ => self.bed.daemon.pid(),
        };
        if path != Path::RpcVsock {
            return work(self, back_end);
        }
        self.let_rpc_run(true)?;
        let result = work(self, back_end);
        self.let_rpc_run(false).and(result)
    }

    /// Runs a command in the first client.
    pub fn time(&mut self, command: &str, back_end: u32) -> Result<Option<Sample>> {
        let ends = self.guests.iter().take(2).map(Guest::pid).collect();
        time(&mut self.guests[0], command, &Meter { ends, back_end: Some(back_end) })
    }

    /// The first so many guests have a busy task meanwhile.
    pub fn time_busy(&mut self, command: &str, guests: usize) -> Result<Option<Sample>> {
        let start = |guest: &mut Guest| guest.spawn("sh -c 'while :; do :; done'");
        let tasks = self.guests[..guests].iter_mut().map(start).collect::<Result<Vec<_>>>()?;
        let sample = self.time(command, self.bed.daemon.pid());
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
        let sample = self.time(command, self.bed.daemon.pid());
        self.guests[2].stop(&load)?;
        confine(&all);
        sample
    }
}

fn spec(name: &str, tools: &[Recipe]) -> GuestSpec {
    let spec = tools.iter().fold(GuestSpec::new(name), |spec, tool| spec.with(*tool));
    GuestSpec { timeout: Duration::from_secs(2 * 3600), ..spec }
}

fn start_vsock() -> Result<(Killed, TempDir)> {
    const NAME: &str = "vhost-device-vsock";
    let sockets = TempDir::new()?;
    let mut command =
        host::command(programs::published(Arch::X86_64, [NAME, "0.3.0", NAME], true)?);
    command
        .args(CIDS.map(|cid| format!("--vm=guest-cid={cid},socket={cid}.sock,uds-path={cid}.uds")));
    let vsock = Killed(command.current_dir(&sockets).env("RUST_LOG", "off").spawn()?);
    // It does not say when it listens.
    let deadline = Instant::now() + Duration::from_secs(30);
    while !CIDS.iter().all(|cid| sockets.path().join(format!("{cid}.sock")).exists()) {
        ensure!(Instant::now() < deadline, "vhost-device-vsock did not start");
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok((vsock, sockets))
}

fn await_aidl(client: &mut Guest, transport: &str) -> Result<()> {
    let first_call = format!("until aidl-bench {transport} {} 16 1 0; do :; done", CIDS[1]);
    client.run(&format!("timeout 60 sh -c '{first_call}'")).map(drop)
}

fn start_peer(guest: &mut Guest, name: &str) -> Result<()> {
    guest.spawn(&format!("bt peer {name} 8"))?.expect("loopers blocked").map(drop)
}

/// Starts a command, and waits until it has warmed up.
pub fn begin(guest: &mut Guest, command: &str) -> Result<Job> {
    // The markers are printed also if the program fails first.
    let job = guest.start(&format!("{command} || echo {} {}", Report::BEGIN, Report::END))?;
    job.expect(Report::BEGIN).map(|_| job)
}

/// Calls `look` at the end of the timed part. Returns `None` if the command has failed.
pub fn end<T>(
    guest: &mut Guest,
    job: &Job,
    look: impl FnOnce() -> T,
) -> Result<Option<(Report, T)>> {
    let (line, seen) = (job.expect(Report::END)?, look());
    guest.finish()?;
    Ok(Report::parse(&line).map(|report| (report, seen)))
}

pub fn time(guest: &mut Guest, command: &str, meter: &Meter) -> Result<Option<Sample>> {
    let (job, before) = (begin(guest, command)?, meter.read());
    let ended = end(guest, &job, || meter.read())?;
    Ok(ended.map(|(report, after)| Sample { report, usage: after.since(before) }))
}
