// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Where the host's time goes, from what its scheduler counts.

use anyhow::Result;

/// The name of the threads that serve a vhost-user device.
pub const WORKER: &str = "vring_worker";

/// The processes that take part in a case.
pub struct Meter {
    /// The VMMs of the caller and the server.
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
    pub fn read(&self) -> Usage {
        let [ends_cpu, ..] = scheduled(&self.ends);
        let [back_end_cpu, back_end_wait, back_end_runs] = scheduled(self.back_end.as_slice());
        Usage { ends_cpu, back_end_cpu, back_end_wait, back_end_runs }
    }
}

/// For how long these processes' threads have run and waited for a core, and how often they got one.
fn scheduled(pids: &[u32]) -> [f64; 3] {
    let mut sums = [0.0; 3];
    for (pid, tid) in pids.iter().flat_map(|&pid| tids(pid).map(move |tid| (pid, tid))) {
        // A thread may have ended in the meantime.
        let text = std::fs::read_to_string(format!("/proc/{pid}/task/{tid}/schedstat"));
        for (sum, count) in sums.iter_mut().zip(text.unwrap_or_default().split_whitespace()) {
            *sum += count.parse().unwrap_or(0.0);
        }
    }
    [sums[0] / 1e9, sums[1] / 1e9, sums[2]]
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

/// How often a process's threads have gone to sleep, if their names start like this.
pub fn sleeps(pid: u32, name: &str) -> Result<u32> {
    let mut sum = 0;
    for tid in tids(pid) {
        // A thread may have ended in the meantime.
        let status = std::fs::read_to_string(format!("/proc/{pid}/task/{tid}/status"));
        let status = status.unwrap_or_default();
        let field = |key| status.lines().find_map(|line| line.strip_prefix(key)).map(str::trim);
        if field("Name:").is_some_and(|own| own.starts_with(name)) {
            sum += field("voluntary_ctxt_switches:").unwrap_or_default().parse::<u32>()?;
        }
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
