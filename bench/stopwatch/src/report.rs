// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The lines by which a program tells the host what it has measured.

use std::time::{Duration, Instant};

/// What one run measured.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Report {
    /// The median time of a call, in microseconds.
    pub median: f64,
    /// The 99th percentile, in microseconds.
    pub p99: f64,
    /// How many calls there were.
    pub calls: f64,
    /// How long they all took, in seconds.
    pub seconds: f64,
}

impl Report {
    /// The line that marks the start of the timed part.
    pub const BEGIN: &str = "timing";
    /// The first word of the line that ends it.
    pub const END: &str = "timed";

    /// Reads the line that [`measure`](crate::measure) prints last.
    pub fn parse(line: &str) -> Option<Self> {
        let numbers: Result<Vec<f64>, _> =
            line.strip_prefix(Self::END)?.split_whitespace().map(str::parse).collect();
        let [median, p99, calls, seconds] = numbers.ok()?.try_into().ok()?;
        Some(Self { median, p99, calls, seconds })
    }
}

pub(crate) fn print(mut times: Vec<Duration>, start: Instant) {
    let (seconds, calls) = (start.elapsed().as_secs_f64(), times.len());
    let mut at =
        |percent: usize| times.select_nth_unstable(calls * percent / 100).1.as_secs_f64() * 1e6;
    println!("{} {} {} {calls} {seconds}", Report::END, at(50), at(99));
}
