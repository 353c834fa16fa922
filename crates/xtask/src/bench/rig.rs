// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The guests and daemons of a run, and how each case is run on them.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use serde::Serialize;
use stopwatch::Report;
use tempfile::TempDir;
use testbed::{Bed, Daemon, Driver, Guest, GuestSpec, KernelChoice, host, programs};

use super::case::{Case, Load, Path};

const SERVER_CID: u32 = 4;

/// One run of one case.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub report: Report,
    /// Of every host process that takes part, vCPUs included.
    pub cpu_seconds: f64,
}

/// What it costs when nothing is going on.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct AtRest {
    /// In two seconds, of the daemon's threads and by the device's interrupts in one guest.
    pub wake_ups: u64,
    pub kib_per_process: f64,
}

struct Killed(Child);

impl Drop for Killed {
    fn drop(&mut self) {
        // Each fails only if the process has gone already.
        let _ = (self.0.kill(), self.0.wait());
    }
}

pub struct Rig {
    /// A client and a server, then a second such pair, then the guest with Linux's driver.
    guests: Vec<Guest>,
    bed: Bed,
    vsock: Killed,
    host_bench: PathBuf,
    polling: bool,
    default_poll: String,
    _sockets: TempDir,
}

impl Rig {
    pub fn new(kernel: &KernelChoice) -> Result<Self> {
        let bed = Bed::new(kernel, &["a", "b", "c", "d"], &[])?;
        let tools = [
            programs::program("guest-programs", "bt")?,
            programs::program("binder-demo", "aidl-bench")?,
            programs::rsb_hub()?,
        ];
        let host_bench = programs::program("host-bench", "host-bench")?;
        let sockets = TempDir::new()?;
        let vsock = start_vsock(&sockets)?;

        let mut guests = Vec::new();
        for (name, cid) in
            [("a", Some(3)), ("b", Some(SERVER_CID)), ("c", None), ("d", None), ("linux", None)]
        {
            let mut spec =
                tools.iter().fold(GuestSpec::new(name), |spec, tool| spec.with_program(tool));
            spec.timeout = Duration::from_secs(3600);
            spec.driver = if name == "linux" { Driver::Linux } else { Driver::Ours };
            if let Some(cid) = cid {
                let chardev =
                    format!("socket,id=vsock,path={}/{cid}.sock", sockets.path().display());
                spec.qemu_arguments =
                    ["-chardev", &chardev, "-device", "vhost-user-vsock-pci,chardev=vsock"]
                        .map(String::from)
                        .into();
                spec.modules = vec![
                    "vsock",
                    "vmw_vsock_virtio_transport_common",
                    "vmw_vsock_virtio_transport",
                ];
            }
            // One at a time, so that each calibrates its clock in peace.
            let mut guest = bed.boot(&spec)?;
            guest.run("export BINDER=/dev/vndbinder; dmesg -n 1")?;
            guests.push(guest);
        }
        let servers = [(1, "b"), (0, "a"), (3, "d"), (4, "linux")];
        for (index, name) in servers {
            let manager = if matches!(name, "b" | "linux") { "bt manager &" } else { "" };
            guests[index].run(&format!("{manager} bt peer {name} 8 &"))?;
            guests[index].expect("loopers blocked")?;
        }
        guests[1].run("RUST_LOG=info rsb_hub --insecure-allow-all &")?;
        guests[1].expect("serving on")?;
        guests[1].run("for transport in binder rpc raw; do aidl-bench serve $transport & done")?;
        guests[0].run(&format!(
            "for t in binder rpc raw; do until aidl-bench $t {SERVER_CID} 16 1; do :; done; done"
        ))?;
        let default_poll = guests[0].run(&format!("cat {POLL}"))?.concat();
        Ok(Self { guests, bed, vsock, host_bench, polling: true, default_poll, _sockets: sockets })
    }

    /// Returns `None` if vsock stalls or fails.
    pub fn measure(&mut self, case: &Case, milliseconds: u32) -> Result<Option<Sample>> {
        if std::mem::replace(&mut self.polling, case.path.polls()) != case.path.polls() {
            let value = if self.polling { &self.default_poll } else { "0" };
            self.guests[..4]
                .iter_mut()
                .try_for_each(|guest| guest.run(&format!("echo {value} >{POLL}")).map(drop))?;
        }
        let (kind, bytes, clients) = match case.load {
            Load::Bytes(bytes) => ("call", bytes, 1),
            Load::Oneway => ("oneway", 16, 1),
            Load::Objects => ("objects", 16, 1),
            Load::Pairs(count) => ("call", 16, count),
            _ => ("call", 16, 1),
        };
        let bt = |peer: &str, time: u32| format!("bt bench {kind} {peer} {bytes} {clients} {time}");
        let aidl = |transport: &str| {
            format!("timeout 8 aidl-bench {transport} {SERVER_CID} {bytes} {milliseconds}")
        };
        let sample = match case.path {
            Path::Between | Path::BetweenNoPolling if case.load == Load::Overload => {
                self.overloaded(&bt("b", milliseconds), &bt("d", 100_000))
            }
            Path::Between | Path::BetweenNoPolling => {
                self.in_guest(0, &[1], &bt("b", milliseconds))
            }
            Path::Within => self.in_guest(0, &[], &bt("a", milliseconds)),
            Path::Linux => self.in_guest(4, &[], &bt("linux", milliseconds)),
            Path::Aidl | Path::AidlNoPolling => self.in_guest(0, &[1], &aidl("binder")),
            Path::RpcVsock => return self.in_guest(0, &[1], &aidl("rpc")),
            Path::RawVsock => return self.in_guest(0, &[1], &aidl("raw")),
            Path::Daemon | Path::Core => self.on_host(case, bytes, milliseconds).map(Some),
        };
        sample?.with_context(|| format!("{case} failed:\n{}", self.guests[0].report())).map(Some)
    }

    fn in_guest(
        &mut self,
        client: usize,
        others: &[usize],
        command: &str,
    ) -> Result<Option<Sample>> {
        let guests = others.iter().chain([&client]).map(|&index| self.guests[index].pid());
        let pids: Vec<u32> = guests.chain([self.bed.daemon.pid(), self.vsock.0.id()]).collect();
        let guest = &mut self.guests[client];
        // The marker is printed also if the program fails first.
        guest.start(&format!("{command} || echo {} failed", Report::BEGIN))?;
        guest.expect_new(Report::BEGIN)?;
        let before = cpu_seconds(&pids)?;
        let lines = guest.finish()?;
        let cpu_seconds = cpu_seconds(&pids)? - before;
        Ok(lines
            .iter()
            .find_map(|line| Report::parse(line))
            .map(|report| Sample { report, cpu_seconds }))
    }

    fn overloaded(&mut self, timed: &str, background: &str) -> Result<Option<Sample>> {
        let all = sched_getaffinity(None)?;
        let mut two = CpuSet::new();
        (0..CpuSet::MAX_CPU).filter(|&cpu| all.is_set(cpu)).take(2).for_each(|cpu| two.set(cpu));
        let pids: Vec<u32> =
            self.guests[..4].iter().map(Guest::pid).chain([self.bed.daemon.pid()]).collect();
        let confine = |set: &CpuSet| {
            // A thread that has ended in the meantime does not matter.
            pids.iter()
                .flat_map(|&pid| tids(pid))
                .for_each(|tid| _ = sched_setaffinity(Pid::from_raw(tid), set));
        };
        confine(&two);
        self.guests[2].run(&format!("{background} >/dev/null &"))?;
        let sample = self.in_guest(0, &[1], timed);
        self.guests[2].run("kill $!; wait")?;
        confine(&all);
        sample
    }

    fn on_host(&self, case: &Case, bytes: u32, milliseconds: u32) -> Result<Sample> {
        let mut command = host::command(&self.host_bench);
        let mut daemon = None;
        let (crowd, count) = match case.load {
            Load::Threads(count) => ("threads", count),
            Load::Buffers(count) => ("buffers", count),
            Load::Handles(count) | Load::IdleVms(count) => ("handles", count),
            _ => ("handles", u32::from(case.path == Path::Core)),
        };
        if case.path == Path::Core {
            command.args(["core", crowd, &count.to_string(), &milliseconds.to_string()]);
        } else {
            let names: Vec<String> = (0..count + 2).map(|index| format!("vm{index}")).collect();
            let names: Vec<&str> = names.iter().map(String::as_str).collect();
            let daemon = daemon.insert(Daemon::start(
                &programs::program("vhost-binder", "vhost-binder")?,
                &names,
                &[],
            )?);
            command.args(["daemon", &bytes.to_string(), &milliseconds.to_string()]);
            command.args(names.iter().map(|name| daemon.socket(name)));
        }
        let mut child = Killed(command.stdout(Stdio::piped()).spawn()?);
        let pids: Vec<u32> = daemon.iter().map(Daemon::pid).chain([child.0.id()]).collect();
        let mut before = 0.0;
        for line in BufReader::new(child.0.stdout.take().context("no pipe")?).lines() {
            let now = cpu_seconds(&pids)?;
            match Report::parse(&line?) {
                Some(report) => return Ok(Sample { report, cpu_seconds: now - before }),
                None => before = now,
            }
        }
        bail!("{case} failed")
    }

    pub fn at_rest(&mut self) -> Result<AtRest> {
        let daemon = self.bed.daemon.pid();
        let guest = &mut self.guests[3];
        let mut count = || {
            let device = "$(basename $(readlink -f /sys/class/virtio_binder/binder/device))";
            let sum = guest.run(&format!(
                "grep {device} /proc/interrupts | awk '{{ sum += $2 }} END {{ print sum }}'"
            ))?;
            anyhow::Ok(sum.concat().parse::<u64>()? + context_switches(daemon)?)
        };
        let before = count()?;
        std::thread::sleep(Duration::from_secs(2));
        let wake_ups = count()? - before;
        let kib_per_process = self.guests[2].run("bt bench memory d")?.concat().parse()?;
        Ok(AtRest { wake_ups, kib_per_process })
    }
}

const POLL: &str = "/sys/module/virtio_binder/parameters/poll_us";

fn start_vsock(sockets: &TempDir) -> Result<Killed> {
    let mut command = host::command(programs::published(
        "vhost-device-vsock",
        "0.3.0",
        "vhost-device-vsock",
        true,
    )?);
    let cids = [3, SERVER_CID];
    command
        .args(cids.map(|cid| format!("--vm=guest-cid={cid},socket={cid}.sock,uds-path={cid}.uds")));
    let vsock = Killed(command.current_dir(sockets).env("RUST_LOG", "off").spawn()?);
    // It does not say when it listens.
    let deadline = Instant::now() + Duration::from_secs(30);
    while !cids.iter().all(|cid| sockets.path().join(format!("{cid}.sock")).exists()) {
        ensure!(Instant::now() < deadline, "vhost-device-vsock did not start");
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(vsock)
}

fn tids(pid: u32) -> impl Iterator<Item = i32> {
    let tasks = std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten();
    tasks.filter_map(|task| task.ok()?.file_name().to_str()?.parse().ok())
}

fn cpu_seconds(pids: &[u32]) -> Result<f64> {
    let mut ticks = 0;
    for pid in pids {
        let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"))?;
        // User and system time are the 14th and 15th fields, and the name is the second.
        let fields = stat.rsplit_once(") ").context("a malformed stat")?.1.split(' ');
        ticks += fields.skip(11).take(2).map(str::parse::<u32>).sum::<Result<u32, _>>()?;
    }
    Ok(f64::from(ticks) / f64::from(u32::try_from(rustix::param::clock_ticks_per_second())?))
}

fn context_switches(pid: u32) -> Result<u64> {
    let mut sum = 0;
    for tid in tids(pid) {
        let status = std::fs::read_to_string(format!("/proc/{pid}/task/{tid}/status"))?;
        let counts = status.lines().filter_map(|line| line.split_once("ctxt_switches:"));
        sum += counts.map(|(_, count)| count.trim().parse::<u64>()).sum::<Result<u64, _>>()?;
    }
    Ok(sum)
}
