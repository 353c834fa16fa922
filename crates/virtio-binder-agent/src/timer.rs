// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A timer that runs only while something has a deadline.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::time::{self, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags};

pub struct Timer {
    file: OwnedFd,
    deadline: Option<Instant>,
}

impl Timer {
    pub fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
        Ok(Self { file: time::timerfd_create(TimerfdClockId::Monotonic, flags)?, deadline: None })
    }

    pub fn readiness(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    pub fn acknowledge(&mut self) {
        if rustix::io::read(&self.file, &mut [0; 8]).is_ok() {
            self.deadline = None;
        }
    }

    pub fn set(&mut self, deadline: Option<Instant>) -> io::Result<()> {
        if std::mem::replace(&mut self.deadline, deadline) != deadline {
            // No time at all would stop it.
            let left = |deadline: Instant| (deadline - Instant::now()).max(Duration::from_nanos(1));
            let it_value =
                deadline.map_or(Duration::ZERO, left).try_into().map_err(io::Error::other)?;
            let setting = Itimerspec { it_interval: Default::default(), it_value };
            time::timerfd_settime(&self.file, TimerfdTimerFlags::empty(), &setting)?;
        }
        Ok(())
    }
}
