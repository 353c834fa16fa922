// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Wakes a device's worker once, at a given time.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::time::{self, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};

pub struct Alarm(OwnedFd);

impl Alarm {
    pub fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
        Ok(Self(time::timerfd_create(TimerfdClockId::Monotonic, flags)?))
    }

    pub fn set(&self, time: Instant) {
        // A zero would turn it off.
        let left = time.saturating_duration_since(Instant::now()) + Duration::from_nanos(1);
        let it_value = Timespec::try_from(left).unwrap_or_default();
        let setting = Itimerspec { it_interval: Timespec::default(), it_value };
        // This fails only for a bad descriptor or time.
        let _ = time::timerfd_settime(&self.0, TimerfdTimerFlags::empty(), &setting);
    }

    pub fn silence(&self) {
        // This fails if it has been set again since it rang.
        let _ = rustix::io::read(&self.0, &mut [0; 8]);
    }
}

/// It is readable from when it rings until it is silenced.
impl AsFd for Alarm {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
