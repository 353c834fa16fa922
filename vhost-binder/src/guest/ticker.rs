// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Wakes a device's worker once a second, while something waits for its guest's agent.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::time::{self, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};

const TICK: Duration = Duration::from_secs(1);

pub struct Ticker {
    timer: OwnedFd,
    is_running: Mutex<bool>,
}

impl Ticker {
    pub fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
        let timer = time::timerfd_create(TimerfdClockId::Monotonic, flags)?;
        Ok(Self { timer, is_running: Mutex::new(false) })
    }

    /// Any thread can do this.
    pub fn start(&self) {
        self.set(true);
    }

    /// The worker does this before it looks at what waits, and so misses no start.
    pub fn stop(&self) {
        self.set(false);
    }

    fn set(&self, runs: bool) {
        let mut is_running = self.is_running.lock();
        if std::mem::replace(&mut *is_running, runs) != runs {
            let period = Timespec::try_from(TICK * u32::from(runs)).unwrap_or_default();
            let setting = Itimerspec { it_interval: period, it_value: period };
            // This fails only for a bad descriptor or time.
            let _ = time::timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &setting);
        }
    }

    /// Returns true once for each tick.
    pub fn take_tick(&self) -> bool {
        rustix::io::read(&self.timer, &mut [0; 8]).is_ok()
    }
}

/// It is readable when a tick is due.
impl AsFd for Ticker {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.timer.as_fd()
    }
}
