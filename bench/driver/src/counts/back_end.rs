// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the daemon, or vsock's back end, runs for one call between real guests.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use stopwatch::Report;
use testbed::Guest;

use super::guests::GuestCounts;
use super::periods;
use super::tracer::Tracer;
use crate::recorder::Recorder;
use crate::site;

#[derive(Debug, Serialize)]
pub struct BackEndCounts {
    /// In user mode.
    pub instructions: f64,
    pub system_calls: f64,
    /// As the guests see them. No two are merged, as they can be when the back end takes time.
    pub kicks: f64,
}

impl BackEndCounts {
    pub fn take(
        guests: &mut [Guest],
        recorder: &Recorder,
        back_end: u32,
        command: &str,
    ) -> Result<Self> {
        let vmms: Vec<u32> = guests.iter().map(Guest::pid).collect();
        let job = site::begin(&mut guests[0], command)?;
        recorder.start()?;
        // Instructions and system calls, each with the length that the guests' trace had by then.
        let mut stretches = Vec::new();
        let step = |tracer: &mut Tracer| {
            let counts = tracer.step()?;
            if counts != [0; 2] {
                stretches.push((counts, recorder.length()?));
            }
            Ok(())
        };
        let end = Tracer::during(back_end, &vmms, step, || job.expect(Report::END))?;
        Report::parse(&end).context("a call failed")?;
        let blocks = recorder.stop()?;
        guests[0].finish()?;
        ensure!(!stretches.is_empty(), "the back end did not run");

        let sum = |period: &Range<usize>, which: usize| -> u32 {
            let within = stretches.iter().filter(|(_, length)| period.contains(length));
            within.map(|(counts, _)| counts[which]).sum()
        };
        let typical = periods::typical(&blocks, |period| sum(&period, 0).into())?;
        let [instructions, system_calls] = [0, 1].map(|which| {
            typical.iter().map(|(period, weight)| weight * f64::from(sum(period, which))).sum()
        });
        let kicks = GuestCounts::of(blocks, &recorder.symbols, false)?.kicks;
        Ok(Self { instructions, system_calls, kicks })
    }
}
