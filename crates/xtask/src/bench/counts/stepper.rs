// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A back end's instructions and system calls. A virtual host often has no performance counters, so
//! its threads are made to run one step at a time.
//!
//! Requests would pile up behind so slow a worker, and share its wake-ups. So the VMMs are held at
//! each system call, which a kick is, and while the back end is awake. To the guests it then seems
//! to take no time, and every request that can cost a wake-up does.

use std::collections::HashMap;
use std::ptr::without_provenance_mut;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::libc::ENOSYS;
use nix::sys::ptrace::{self, Options};
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

use crate::bench::usage::tids;

const SYSCALL: [u8; 2] = [0x0f, 0x05];
/// Only what the calling thread traces, and none of the process's other children.
const TRACED: WaitPidFlag = WaitPidFlag::__WALL.union(WaitPidFlag::__WNOTHREAD);

pub struct Stepper {
    back_end: Vec<Pid>,
    vmms: Vec<Pid>,
    /// The threads that are stopped, each with any signal that it is due.
    held: Vec<(Pid, Option<Signal>)>,
    /// Whether there is a system call at an address.
    code: HashMap<u64, bool>,
    cores: CpuSet,
}

impl Stepper {
    /// The calling thread must have no children of its own.
    pub fn attach(back_end: u32, vmms: &[u32]) -> Result<Self> {
        let threads = |pid| tids(pid).map(Pid::from_raw);
        let mut stepper = Self {
            back_end: threads(back_end).collect(),
            vmms: vmms.iter().copied().flat_map(threads).collect(),
            held: Vec::new(),
            code: HashMap::new(),
            cores: sched_getaffinity(None)?,
        };
        let seize = |&thread: &Pid| {
            ptrace::seize(thread, Options::PTRACE_O_TRACESYSGOOD)?;
            ptrace::interrupt(thread)
        };
        // QEMU has threads that come and go.
        stepper.vmms.retain(|thread| seize(thread).is_ok());
        stepper.back_end.iter().try_for_each(seize).context("tracing the back end")?;
        // A step is much quicker if it wakes no other core.
        let mut one = CpuSet::new();
        one.set(sched_getcpu());
        stepper.confine(&one).map(|()| stepper)
    }

    fn confine(&self, cores: &CpuSet) -> Result<()> {
        let threads = self.back_end.iter().map(|it| rustix::process::Pid::from_raw(it.as_raw()));
        Ok(threads.chain([None]).try_for_each(|thread| sched_setaffinity(thread, cores))?)
    }

    /// Lets something happen, and returns the back end's instructions and system calls in that.
    pub fn advance(&mut self) -> Result<[u32; 2]> {
        let status = waitpid(None, Some(TRACED | WaitPidFlag::WNOHANG))?;
        let Some(thread) = status.pid() else {
            if self.held.is_empty() || !self.back_end.iter().all(|&thread| sleeps(thread)) {
                std::thread::sleep(Duration::from_micros(20));
            } else {
                // One that has been killed reports that next.
                self.held
                    .drain(..)
                    .for_each(|(thread, signal)| _ = ptrace::syscall(thread, signal));
            }
            return Ok([0; 2]);
        };
        let signal = match status {
            WaitStatus::Exited(..) | WaitStatus::Signaled(..) => {
                self.back_end.retain(|&other| other != thread);
                self.vmms.retain(|&other| other != thread);
                return Ok([0; 2]);
            }
            WaitStatus::Stopped(_, signal) => Some(signal),
            _ => None,
        };
        let mut counts = [0; 2];
        if !self.back_end.contains(&thread) {
            self.held.push((thread, signal));
            return Ok(counts);
        }
        // On the way into a system call, its result is still ENOSYS.
        if matches!(status, WaitStatus::PtraceSyscall(_))
            && ptrace::getregs(thread)?.rax.cast_signed() != -i64::from(ENOSYS)
        {
            self.stop_vmms();
            counts = [self.step_to_system_call(thread)? + 1, 1];
        }
        ptrace::syscall(thread, signal)?;
        Ok(counts)
    }

    /// A guest that ran on would find the worker awake, and add requests without a kick.
    fn stop_vmms(&self) {
        let runs = |thread: &&Pid| self.held.iter().all(|(held, _)| held != *thread);
        // This fails only if it has ended.
        self.vmms.iter().filter(runs).for_each(|&thread| _ = ptrace::interrupt(thread));
    }

    fn step_to_system_call(&mut self, thread: Pid) -> Result<u32> {
        let (mut instructions, mut last) = (0, 0);
        loop {
            let address = ptrace::getregs(thread)?.rip;
            let is_system_call = match self.code.get(&address) {
                Some(&known) => known,
                None => {
                    let word = ptrace::read(thread, without_provenance_mut(address.try_into()?))?;
                    *self.code.entry(address).or_insert(word.to_le_bytes().starts_with(&SYSCALL))
                }
            };
            if is_system_call {
                return Ok(instructions);
            }
            // Each round of a `rep` takes a step. A processor counts it once.
            instructions += u32::from(address != last);
            last = address;
            ptrace::step(thread, None)?;
            match waitpid(thread, Some(TRACED))? {
                WaitStatus::Stopped(_, Signal::SIGTRAP) => {}
                other => bail!("a step has ended in {other:?}"),
            }
        }
    }

    /// Lets all go on as before.
    pub fn detach(self) -> Result<()> {
        self.confine(&self.cores)?;
        for &thread in self.back_end.iter().chain(&self.vmms) {
            let signal = match self.held.iter().find(|(held, _)| *held == thread) {
                Some(&(_, signal)) => signal,
                None => {
                    match ptrace::interrupt(thread).and_then(|()| waitpid(thread, Some(TRACED))) {
                        Ok(WaitStatus::Stopped(_, signal)) => Some(signal),
                        _ => None,
                    }
                }
            };
            // This fails only if it has ended.
            let _ = ptrace::detach(thread, signal);
        }
        Ok(())
    }
}

fn sleeps(thread: Pid) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{thread}/task/{thread}/stat"));
    stat.is_ok_and(|stat| stat.rsplit_once(") ").is_some_and(|(_, rest)| rest.starts_with('S')))
}
