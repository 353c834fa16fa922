// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The bridge's messages.

use std::fmt::Arguments;
use std::io::Write;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::lock;

const LINES_PER_PERIOD: u32 = 20;
const PERIOD: Duration = Duration::from_secs(10);

/// Writes a line to standard error at once, since the kernel's log makes a record of each write.
pub fn log(message: Arguments<'_>) {
    let _ = std::io::stderr().write_all(format!("virtio-binder-bridge: {message}\n").as_bytes());
}

/// Logs what others can cause, at a bounded rate.
pub fn warn(message: Arguments<'_>) {
    static BUDGET: Mutex<Option<(Instant, u32)>> = Mutex::new(None);
    let mut budget = lock(&BUDGET);
    budget.take_if(|(start, _)| start.elapsed() >= PERIOD);
    let (_, count) = budget.get_or_insert_with(|| (Instant::now(), 0));
    *count = count.saturating_add(1);
    if *count <= LINES_PER_PERIOD {
        log(message);
    } else if *count == LINES_PER_PERIOD + 1 {
        log(format_args!("too many messages; dropping the rest for up to {PERIOD:?}"));
    }
}

/// Ends the process. Each proxy dies with it, and init starts it again.
pub fn fatal(message: Arguments<'_>) -> ! {
    log(message);
    std::process::exit(1)
}
