// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Gets each step to the thread that is to run it, in this VM or in another.
//!
//! Steps for other VMs travel over our vndbinder, which no script touches.

use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::sync::OnceLock;

use anyhow::{Context, Result, ensure};
use binder_abi::{FrozenStatusInfo, Handle, Ioctl};
use rustix::io::Errno;

use super::language::{PROCESSES, THREADS};
use super::worker;
use crate::device::Device;
use crate::rpc::{Message, Received, Thread, wait_until_blocked};
use crate::{manager, signals};

const VNDBINDER: &str = "/dev/vndbinder";

fn control_device() -> &'static str {
    Some("/dev/virtio-vndbinder").filter(|path| Path::new(path).exists()).unwrap_or(VNDBINDER)
}

/// The CPU clocks of the programs that act between the two ends of a call.
fn clocks_of_go_betweens() -> Result<Vec<libc::clockid_t>> {
    let mut clocks = Vec::new();
    for entry in std::fs::read_dir("/proc")?.flatten() {
        let name = std::fs::read_to_string(entry.path().join("comm")).unwrap_or_default();
        if let Ok(pid) = entry.file_name().to_string_lossy().parse()
            && (name.starts_with("virtio-binder") || name.starts_with("servicemanager"))
        {
            let mut clock = 0;
            // SAFETY: it writes only to `clock`.
            let result = unsafe { libc::clock_getcpuclockid(pid, &raw mut clock) };
            ensure!(result == 0, "{name} has gone");
            clocks.push(clock);
        }
    }
    Ok(clocks)
}

/// The worker processes of this VM.
struct Agent {
    /// The pid of each, and a socket to each of its threads.
    workers: Vec<(i32, Vec<UnixDatagram>)>,
    /// Set on Linux's driver, which finishes a close or a flush later, in a workqueue.
    probe: Option<Device>,
    clocks: OnceLock<Vec<libc::clockid_t>>,
}

fn parse(line: &str) -> Option<(usize, usize, &str)> {
    let (actor, words) = line.split_once(' ')?;
    let (process, thread) = actor.split_once('.')?;
    Some((
        process.parse().ok().filter(|&p| p < PROCESSES)?,
        thread.parse().ok().filter(|&t| t < THREADS)?,
        words,
    ))
}

fn receive(socket: &UnixDatagram) -> Result<String> {
    let mut buffer = Vec::with_capacity(64 << 10);
    rustix::io::read(socket, rustix::buffer::spare_capacity(&mut buffer))?;
    let text = String::from_utf8(buffer)?;
    ensure!(!text.starts_with('!'), "{text}");
    Ok(text)
}

impl Agent {
    /// The process must have one thread, and no binder device open.
    fn new() -> Result<Self> {
        let mut workers = Vec::new();
        for _ in 0..PROCESSES {
            let pairs =
                (0..THREADS).map(|_| UnixDatagram::pair()).collect::<Result<Vec<_>, _>>()?;
            let (ours, theirs) = pairs.into_iter().unzip();
            // SAFETY: there is no other thread, so the child may do anything.
            match unsafe { libc::fork() } {
                0 => worker::serve(theirs),
                pid => workers.push((pid, ours)),
            }
        }
        let is_linux = Path::new("/sys/module/binder_linux").exists();
        let probe = is_linux.then(|| Device::open(VNDBINDER, 0)).transpose()?;
        Ok(Self { workers, probe, clocks: OnceLock::new() })
    }

    fn run(&self, line: &str) -> Result<String> {
        let (process, thread, words) = parse(line).context("a step starts with PROCESS.THREAD")?;
        let (pid, sockets) = &self.workers[process];
        let ask = |words: &str| {
            sockets[thread].send(words.as_bytes())?;
            receive(&sockets[thread])
        };
        match words {
            "activity" => self.activity(),
            "join" => receive(&sockets[thread]),
            "collect" if rustix::io::ioctl_fionread(&sockets[thread])? > 0 => {
                receive(&sockets[thread])
            }
            "signal" | "collect" => {
                let tasks = std::fs::read_dir(format!("/proc/{pid}/task"))?;
                let mut tids: Vec<i32> = tasks
                    .filter_map(|task| task.ok()?.file_name().to_str()?.parse().ok())
                    .collect();
                tids.sort_unstable();
                // The first is the main thread, which takes no steps.
                signals::interrupt(*pid, *tids.get(thread + 1).context("no such thread")?);
                receive(&sockets[thread])
            }
            _ if words.ends_with("block") => {
                wait_until_blocked(&format!("/proc/{pid}/task/{}", ask(words)?))?;
                Ok("blocked".into())
            }
            "close" | "reset" | "flush" => {
                let result = ask(words)?;
                self.wait_for_workqueue((words != "flush").then_some(pid.cast_unsigned()))?;
                Ok(result)
            }
            _ => ask(words),
        }
    }

    /// Waits until nothing else can run, and returns a text that changes whenever a go-between runs.
    fn activity(&self) -> Result<String> {
        while !std::fs::read_to_string("/proc/loadavg")?.contains(" 1/") {
            std::thread::yield_now();
        }
        let read = |&clock: &libc::clockid_t| {
            let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
            // SAFETY: it writes only to `time`.
            unsafe { libc::clock_gettime(clock, &raw mut time) };
            format!("{}.{} ", time.tv_sec, time.tv_nsec)
        };
        if self.clocks.get().is_none() {
            let _ = self.clocks.set(clocks_of_go_betweens()?);
        }
        Ok(self.clocks.get().into_iter().flatten().map(read).collect())
    }

    /// Once the work has begun, the release of a later file shows that it has ended.
    fn wait_for_workqueue(&self, closed: Option<u32>) -> Result<()> {
        let Some(probe) = &self.probe else { return Ok(()) };
        let is_open = |pid: u32| {
            probe
                .ioctl(Ioctl::GetFrozenInfo(FrozenStatusInfo { pid, ..Default::default() }))
                .is_ok()
        };
        while closed.is_some_and(is_open) {
            std::thread::yield_now();
        }
        // The start of a flush cannot be seen, and the newest work runs first. A second round
        // leaves it no way to be still waiting.
        for _ in 0..if closed.is_some() { 2 } else { 3 } {
            let marker = Device::open("/dev/hwbinder", 0)?;
            while marker.ioctl(Ioctl::SetContextManager(0)) == Err(Errno::BUSY) {
                std::thread::yield_now();
            }
        }
        Ok(())
    }
}

/// This VM's agent and those of others. Process `n` belongs to agent `n` modulo their number.
pub struct Agents {
    local: Agent,
    remote: Option<(Thread, Vec<Handle>)>,
}

impl Agents {
    pub fn new(others: &[&str]) -> Result<Self> {
        let local = Agent::new()?;
        if others.is_empty() {
            return Ok(Self { local, remote: None });
        }
        let mut thread = Thread::open(control_device(), &|_, _| Ok(Message::default()))?;
        let handles =
            others.iter().map(|name| manager::look_up(&mut thread, name)).collect::<Result<_>>()?;
        Ok(Self { local, remote: Some((thread, handles)) })
    }

    /// Waits until all that a step has set off is over. Asking the other VM also gives whatever the
    /// host still has for either the time to arrive.
    pub fn settle(&mut self) -> Result<()> {
        let mut last = None;
        loop {
            let now = Some([self.run("1.0 activity")?, self.run("0.0 activity")?]);
            if std::mem::replace(&mut last, now) == last {
                return Ok(());
            }
        }
    }

    pub fn run(&mut self, line: &str) -> Result<String> {
        let process = parse(line).map_or(0, |(process, ..)| process);
        if let Some((thread, handles)) = &mut self.remote
            && let Some(index) = (process % (handles.len() + 1)).checked_sub(1)
        {
            return Ok(thread.call(handles[index], 1, &Message::bytes(line.as_bytes()))?.text());
        }
        self.local.run(line)
    }
}

/// Runs steps for a conductor in another VM.
pub fn serve(name: &str) -> Result<()> {
    let agent = Agent::new()?;
    let handler = move |_: &mut Thread, call: &Received| {
        Ok(Message::bytes(agent.run(&call.text())?.as_bytes()))
    };
    let mut thread = Thread::open(control_device(), Box::leak(Box::new(handler)))?;
    manager::register(&mut thread, name)?;
    thread.serve()
}
