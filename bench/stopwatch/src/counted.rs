// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A fixed number of single calls, whose costs the host counts.

use std::fmt;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::report::{self, Report};
use crate::trace;

const VARIABLE: &str = "STOPWATCH_COUNTED";
const WARM_UP: u32 = 16;
/// The time that the host has to read its counters.
const QUIET: Duration = Duration::from_millis(200);

/// Calls with a pause after each, and then pauses alone. It prints as an assignment for a shell.
#[derive(Clone, Copy, Debug)]
pub struct Counted {
    /// How many calls to make.
    pub calls: u32,
    /// How many pauses follow without a call.
    pub pauses: u32,
    /// How many naps make a pause. If the host stops the guest for a while, that uses up only one.
    pub naps: u32,
    /// How long a nap takes.
    pub nap_ms: u32,
}

impl fmt::Display for Counted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{VARIABLE}={},{},{},{}", self.calls, self.pauses, self.naps, self.nap_ms)
    }
}

impl Counted {
    pub(crate) fn from_environment() -> Option<Self> {
        let text = std::env::var(VARIABLE).ok()?;
        let numbers: Vec<u32> = text.split(',').map_while(|word| word.parse().ok()).collect();
        let [calls, pauses, naps, nap_ms] = numbers.try_into().ok()?;
        Some(Self { calls, pauses, naps, nap_ms })
    }

    pub(crate) fn run<E>(self, call: &mut impl FnMut() -> Result<(), E>) -> Result<(), E> {
        let nap = Duration::from_millis(self.nap_ms.into());
        (0..WARM_UP).try_for_each(|_| call().map(|()| sleep(nap)))?;
        println!("{}", Report::BEGIN);
        sleep(QUIET);
        let (start, mut times) = (Instant::now(), Vec::with_capacity(1 << 12));
        for index in 0..self.calls + self.pauses {
            let is_call = index < self.calls;
            trace::mark(is_call);
            let before = Instant::now();
            if is_call {
                call()?;
            }
            times.push(before.elapsed());
            (0..self.naps).for_each(|_| sleep(nap));
        }
        trace::mark(false);
        times.truncate(self.calls as usize);
        report::print(times, start);
        sleep(QUIET);
        Ok(())
    }
}
