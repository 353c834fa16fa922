// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Wakes a device's worker once a second, while something waits for its guest's agent.

use std::io;
use std::time::Duration;

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use parking_lot::Mutex;

const TICK: Duration = Duration::from_secs(1);

/// Its `wait` does not block, and succeeds once for each time that it rings.
pub fn new_timer() -> io::Result<TimerFd> {
    Ok(TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC | TimerFlags::TFD_NONBLOCK)?)
}

/// A time of zero turns it off.
pub fn set_timer(timer: &TimerFd, when: Expiration) {
    // This fails only for a bad descriptor or time.
    let _ = timer.set(when, TimerSetTimeFlags::empty());
}

pub struct Ticker {
    pub timer: TimerFd,
    is_running: Mutex<bool>,
}

impl Ticker {
    pub fn new() -> io::Result<Self> {
        Ok(Self { timer: new_timer()?, is_running: Mutex::new(false) })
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
            set_timer(&self.timer, Expiration::Interval((TICK * u32::from(runs)).into()));
        }
    }
}
