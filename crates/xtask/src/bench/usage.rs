// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Where the host's time goes, from what its scheduler counts.

use anyhow::{Context, Result};

/// The processes that take part in a case.
pub struct Meter {
    /// The VMMs of the caller and the server, or the program that plays both.
    pub ends: Vec<u32>,
    /// What carries calls between them.
    pub back_end: Option<u32>,
}

/// Times are in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub ends_cpu: f64,
    pub back_end_cpu: f64,
    /// How long the back end's threads were ready to run and had no core.
    pub back_end_wait: f64,
    /// How often one of them got a core.
    pub back_end_runs: f64,
}

impl Meter {
    pub fn read(&self) -> Result<Usage> {
        let mut usage = Usage { ends_cpu: cpu_seconds(&self.ends)?, ..Usage::default() };
        for task in self
            .back_end
            .iter()
            .flat_map(|pid| tids(*pid).map(move |tid| format!("/proc/{pid}/task/{tid}")))
        {
            // A thread may have ended in the meantime.
            let text = std::fs::read_to_string(task + "/schedstat").unwrap_or_default();
            let mut counts = text.split_whitespace().map(|word| word.parse().unwrap_or(0.0));
            usage.back_end_cpu += counts.next().unwrap_or(0.0) / 1e9;
            usage.back_end_wait += counts.next().unwrap_or(0.0) / 1e9;
            usage.back_end_runs += counts.next().unwrap_or(0.0);
        }
        Ok(usage)
    }
}

impl Usage {
    pub fn since(self, before: Self) -> Self {
        Self {
            ends_cpu: self.ends_cpu - before.ends_cpu,
            back_end_cpu: self.back_end_cpu - before.back_end_cpu,
            back_end_wait: self.back_end_wait - before.back_end_wait,
            back_end_runs: self.back_end_runs - before.back_end_runs,
        }
    }
}

pub fn tids(pid: u32) -> impl Iterator<Item = i32> {
    let tasks = std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten();
    tasks.filter_map(|task| task.ok()?.file_name().to_str()?.parse().ok())
}

fn cpu_seconds(pids: &[u32]) -> Result<f64> {
    let mut ticks = 0;
    for pid in pids {
        let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"))?;
        // User and system time are the 14th and 15th fields, and the name is the second.
        let fields = stat.rsplit_once(") ").context("a malformed stat")?.1.split(' ');
        ticks += fields.skip(11).take(2).map(str::parse::<u32>).sum::<Result<u32, _>>()?;
    }
    Ok(f64::from(ticks) / f64::from(u32::try_from(rustix::param::clock_ticks_per_second())?))
}

pub fn context_switches(pid: u32) -> Result<u64> {
    let mut sum = 0;
    for tid in tids(pid) {
        let status = std::fs::read_to_string(format!("/proc/{pid}/task/{tid}/status"))?;
        let counts = status.lines().filter_map(|line| line.split_once("ctxt_switches:"));
        sum += counts.map(|(_, count)| count.trim().parse::<u64>()).sum::<Result<u64, _>>()?;
    }
    Ok(sum)
}

/// The CPU time that the host has used, and that has been stolen from it.
pub fn host_ticks() -> Result<[u64; 2]> {
    let stat = std::fs::read_to_string("/proc/stat")?;
    let ticks: Vec<u64> =
        stat.split_whitespace().skip(1).map_while(|word| word.parse().ok()).collect();
    let [user, nice, system, _idle, _io, irq, soft_irq, stolen, ..] = ticks[..] else {
        anyhow::bail!("/proc/stat is malformed")
    };
    Ok([user + nice + system + irq + soft_irq, stolen])
}
