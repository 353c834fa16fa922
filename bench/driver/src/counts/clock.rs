// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The clock that stepped workers see, which runs only while the back end sleeps. By the real one,
//! the daemon would take every request for a costly one, and throttle its VM.

use std::collections::HashMap;
use std::ops::Range;
use std::ptr::without_provenance_mut;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::libc::{CLOCK_MONOTONIC, user_regs_struct};
use nix::sys::ptrace;
use nix::unistd::Pid;
use rustix::time::{ClockId, clock_gettime};

use crate::usage::{WORKER, tids};

pub struct Clock {
    now: Duration,
    runs_since: Option<Instant>,
    /// Where the kernel's `clock_gettime` is.
    vdso: Range<u64>,
    /// For each worker that is in there, the first two arguments.
    workers: HashMap<Pid, Option<[u64; 2]>>,
}

impl Clock {
    pub fn new(pid: u32) -> Result<Self> {
        let maps = std::fs::read_to_string(format!("/proc/{pid}/maps"))?;
        let line =
            maps.lines().find(|line| line.ends_with("[vdso]")).context("there is no vDSO")?;
        let mut ends = line.split(['-', ' ']).map_while(|word| u64::from_str_radix(word, 16).ok());
        let (start, end) = ends.next().zip(ends.next()).context("a mapping is malformed")?;
        let is_worker = |tid: &i32| {
            let name = std::fs::read_to_string(format!("/proc/{pid}/task/{tid}/comm"));
            name.is_ok_and(|name| name.starts_with(WORKER))
        };
        Ok(Self {
            now: clock_gettime(ClockId::Monotonic).try_into()?,
            runs_since: Some(Instant::now()),
            vdso: start..end,
            workers: tids(pid).filter(is_worker).map(|tid| (Pid::from_raw(tid), None)).collect(),
        })
    }

    pub fn run(&mut self) {
        self.runs_since.get_or_insert_with(Instant::now);
    }

    pub fn stop(&mut self) {
        self.now += self.runs_since.take().map_or(Duration::ZERO, |since| since.elapsed());
    }

    /// Looks at a thread before each step, and replaces the time that a worker has just read.
    pub fn follow(&mut self, thread: Pid, registers: &user_regs_struct) -> Result<()> {
        let Some(call) = self.workers.get_mut(&thread) else { return Ok(()) };
        if self.vdso.contains(&registers.rip) {
            call.get_or_insert([registers.rdi, registers.rsi]);
        } else if let Some([clock, result]) = call.take()
            && clock.try_into() == Ok(CLOCK_MONOTONIC)
        {
            // A loop that waits for a time has to end.
            self.now += Duration::from_micros(1);
            let words = [self.now.as_secs().cast_signed(), self.now.subsec_nanos().into()];
            for (address, word) in [result, result + 8].into_iter().zip(words) {
                ptrace::write(thread, without_provenance_mut(address.try_into()?), word)?;
            }
        }
        Ok(())
    }
}
