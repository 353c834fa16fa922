// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What passes between the guests and the daemon for one call, with the default settings.

use anyhow::{Context, Result};
use serde::Serialize;
use testbed::total;

use crate::site::{self, Site};
use crate::usage;

/// For both VMs together. The first three are the daemon's own metrics.
#[derive(Debug, Serialize)]
pub struct Traffic {
    pub requests: f64,
    pub kicks: f64,
    pub interrupts: f64,
    /// How often one of the back end's workers goes to sleep, and so has to be woken.
    pub worker_wake_ups: f64,
    pub median_us: f64,
}

impl Traffic {
    pub fn take(site: &mut Site, back_end: u32, command: &str) -> Result<Self> {
        let daemon = &site.bed.daemon;
        let look =
            || anyhow::Ok((usage::sleeps(back_end, usage::WORKER)?, daemon.ask(&["metrics"])?));
        let (job, before) = (site::begin(&mut site.guests[0], command)?, look()?);
        let (report, after) =
            site::end(&mut site.guests[0], &job, look)?.context("a call failed")?;
        let after = after?;
        let growth = |name| (total(&after.1, name) - total(&before.1, name)) / report.calls;
        Ok(Self {
            requests: growth("requests_total"),
            kicks: growth("kicks_total"),
            interrupts: growth("interrupts_total"),
            worker_wake_ups: (f64::from(after.0) - f64::from(before.0)) / report.calls,
            median_us: report.median,
        })
    }
}
