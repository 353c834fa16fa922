// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the daemon, or vsock's back end, runs for one call between real guests.

use std::ops::Range;
use std::panic::resume_unwind;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use testbed::Guest;

use super::guests::GuestCounts;
use super::periods;
use super::recorder::Recorder;
use super::stepper::Stepper;
use crate::bench::site;

#[derive(Debug, Serialize)]
pub struct BackEndCounts {
    /// In user mode.
    pub instructions: f64,
    pub system_calls: f64,
    /// As the guests see them. No two are merged, as they can be when the back end takes time.
    pub kicks: f64,
    pub interrupts: f64,
}

/// Instructions and system calls, and the length that the guests' trace had by then.
type Stretch = ([u32; 2], usize);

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
        let is_over = AtomicBool::new(false);
        let (end, stretches) = std::thread::scope(|scope| {
            let tracer = scope.spawn(|| step(back_end, &vmms, recorder, &is_over));
            let end = site::end(&mut guests[0], &job, || is_over.store(true, Relaxed));
            is_over.store(true, Relaxed);
            (end, tracer.join().unwrap_or_else(|panic| resume_unwind(panic)))
        });
        let blocks = recorder.stop()?;
        let stretches = stretches?;
        end?.context("a call failed")?;
        ensure!(!stretches.is_empty(), "the back end did not run");

        let sum = |period: &Range<usize>, which: usize| -> u32 {
            let within = stretches.iter().filter(|(_, length)| period.contains(length));
            within.map(|(counts, _)| counts[which]).sum()
        };
        let typical = periods::typical(&blocks, |period| sum(&period, 0).into())?;
        let [instructions, system_calls] = [0, 1].map(|which| {
            typical.iter().map(|(period, weight)| weight * f64::from(sum(period, which))).sum()
        });
        let GuestCounts { kicks, interrupts, .. } =
            GuestCounts::of(blocks, &recorder.symbols, false)?;
        Ok(Self { instructions, system_calls, kicks, interrupts })
    }
}

fn step(
    back_end: u32,
    vmms: &[u32],
    recorder: &Recorder,
    is_over: &AtomicBool,
) -> Result<Vec<Stretch>> {
    let (mut stepper, mut stretches) = (Stepper::attach(back_end, vmms)?, Vec::new());
    while !is_over.load(Relaxed) {
        let counts = stepper.advance()?;
        if counts != [0; 2] {
            stretches.push((counts, recorder.length()?));
        }
    }
    stepper.detach().map(|()| stretches)
}
