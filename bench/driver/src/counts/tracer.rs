// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Makes the guests and their back end take turns, with `ptrace`.
//!
//! Left alone they race, and the winner saves a sleep or a wake-up. So whichever side is being
//! counted is made to lose every race, which gives its highest count and gives that each time.

use std::collections::HashMap;
use std::panic::resume_unwind;
use std::ptr::without_provenance_mut;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::libc::{ENOSYS, SYS_clock_gettime, SYS_epoll_pwait, SYS_epoll_wait};
use nix::sys::ptrace::{self, Options};
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

use super::clock::Clock;
use crate::usage::tids;

const SYSCALL: [u8; 2] = [0x0f, 0x05];
/// Only what the calling thread traces, and none of the process's other children.
const TRACED: WaitPidFlag = WaitPidFlag::__WALL.union(WaitPidFlag::__WNOTHREAD);

pub struct Tracer {
    back_end: Vec<Pid>,
    vmms: Vec<Pid>,
    /// The threads that are stopped, each with any signal that it is due.
    held: Vec<(Pid, Option<Signal>)>,
    /// Whether there is a system call at an address.
    code: HashMap<u64, bool>,
    cores: CpuSet,
    clock: Clock,
}

impl Tracer {
    /// Repeats `turn` on another thread while `work` runs.
    pub fn during<T>(
        back_end: u32,
        vmms: &[u32],
        mut turn: impl FnMut(&mut Self) -> Result<()> + Send,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let is_over = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let tracer = scope.spawn(|| {
                let mut tracer = Self::attach(back_end, vmms)?;
                while !is_over.load(Relaxed) {
                    turn(&mut tracer)?;
                }
                tracer.detach()
            });
            let result = work();
            is_over.store(true, Relaxed);
            tracer.join().unwrap_or_else(|panic| resume_unwind(panic)).and(result)
        })
    }

    fn attach(back_end: u32, vmms: &[u32]) -> Result<Self> {
        let threads = |pid| tids(pid).map(Pid::from_raw);
        let mut tracer = Self {
            back_end: threads(back_end).collect(),
            vmms: vmms.iter().copied().flat_map(threads).collect(),
            held: Vec::new(),
            code: HashMap::new(),
            clock: Clock::new(back_end)?,
            cores: sched_getaffinity(None)?,
        };
        let seize = |&thread: &Pid| {
            ptrace::seize(thread, Options::PTRACE_O_TRACESYSGOOD)?;
            ptrace::interrupt(thread)
        };
        // QEMU has threads that come and go.
        tracer.vmms.retain(|thread| seize(thread).is_ok());
        tracer
            .back_end
            .iter()
            .try_for_each(seize)
            .context("cannot trace the back end; counting needs ptrace")?;
        // A step is much quicker if it wakes no other core.
        let mut one = CpuSet::new();
        one.set(sched_getcpu());
        tracer.confine(&one).map(|()| tracer)
    }

    fn confine(&self, cores: &CpuSet) -> Result<()> {
        let threads = self.back_end.iter().map(|it| rustix::process::Pid::from_raw(it.as_raw()));
        Ok(threads.chain([None]).try_for_each(|thread| sched_setaffinity(thread, cores))?)
    }

    /// The next thread that stops, with any signal that it is due. If there is none and all of
    /// `others` sleep, those that are held go on.
    fn next(&mut self, others: &[Pid]) -> Result<Option<(Pid, Option<Signal>, WaitStatus)>> {
        let status = waitpid(None, Some(TRACED | WaitPidFlag::WNOHANG))?;
        match (status, status.pid()) {
            (WaitStatus::Exited(thread, _) | WaitStatus::Signaled(thread, ..), _) => {
                self.back_end.retain(|&other| other != thread);
                self.vmms.retain(|&other| other != thread);
            }
            (WaitStatus::Stopped(thread, signal), _) => {
                return Ok(Some((thread, Some(signal), status)));
            }
            (_, Some(thread)) => return Ok(Some((thread, None, status))),
            _ if !self.held.is_empty() && others.iter().all(|&thread| sleeps(thread)) => {
                self.clock.run();
                // One that has been killed reports that next.
                self.held
                    .drain(..)
                    .for_each(|(thread, signal)| _ = ptrace::syscall(thread, signal));
            }
            _ => std::thread::sleep(Duration::from_micros(20)),
        }
        Ok(None)
    }

    /// For counting the guests: a worker that wakes is held until these threads of theirs sleep. So
    /// no answer comes before its guest has halted, as on hardware, where halting is much quicker.
    pub fn lag(&mut self, guests: &[Pid]) -> Result<()> {
        let Some((thread, signal, status)) = self.next(guests)? else { return Ok(()) };
        if matches!(returns_from(thread, status)?, Some(call) if [SYS_epoll_wait, SYS_epoll_pwait].contains(&call))
        {
            self.held.push((thread, signal));
            return Ok(());
        }
        Ok(ptrace::syscall(thread, signal)?)
    }

    /// For counting the back end, whose instructions and system calls in this turn it returns. A
    /// virtual host often has no performance counters, so it runs one step at a time.
    ///
    /// The VMMs are held at each system call, which a kick is, and while the back end is awake. To
    /// the guests it then takes no time, and every request that can cost a wake-up does.
    pub fn step(&mut self) -> Result<[u32; 2]> {
        let Some((thread, signal, status)) = self.next(&self.back_end.clone())? else {
            return Ok([0; 2]);
        };
        let mut counts = [0; 2];
        if !self.back_end.contains(&thread) {
            self.held.push((thread, signal));
            return Ok(counts);
        }
        if let Some(call) = returns_from(thread, status)? {
            self.clock.stop();
            self.stop_vmms();
            // The daemon reads its CPU time only after a slow request, as tracing makes them.
            counts = [self.step_to_system_call(thread)? + 1, (call != SYS_clock_gettime).into()];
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
            let registers = ptrace::getregs(thread)?;
            let address = registers.rip;
            self.clock.follow(thread, &registers)?;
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
    fn detach(self) -> Result<()> {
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

/// The number of the system call that a stopped thread is returning from.
fn returns_from(thread: Pid, status: WaitStatus) -> Result<Option<i64>> {
    if !matches!(status, WaitStatus::PtraceSyscall(_)) {
        return Ok(None);
    }
    let registers = ptrace::getregs(thread)?;
    // On the way in, its result is still ENOSYS.
    let is_over = registers.rax.cast_signed() != -i64::from(ENOSYS);
    Ok(is_over.then_some(registers.orig_rax.cast_signed()))
}

/// One that has ended counts as asleep.
fn sleeps(thread: Pid) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{thread}/task/{thread}/stat"));
    stat.unwrap_or_default().rsplit_once(") ").is_none_or(|(_, rest)| rest.starts_with('S'))
}
