// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A run's results, as JSON and as Markdown.

use std::fmt;

use anyhow::Result;
use serde::Serialize;
use testbed::Accelerator;

use crate::case::{Case, Load, Path};
use crate::counts::Counts;
use crate::figures::{Figures, TimedRow};
use crate::rig::AtRest;

/// What was timed.
#[derive(Debug, Serialize)]
pub struct Run {
    /// How much of the time that the host wanted its own hypervisor gave to others.
    pub stolen_percent: u64,
    pub rounds: u32,
    pub milliseconds_per_round: u32,
    pub rows: Vec<TimedRow>,
    pub at_rest: Option<AtRest>,
}

#[derive(Debug, Serialize)]
pub struct Results {
    pub accelerator: &'static str,
    cpu: String,
    cores: usize,
    counts: Option<Counts>,
    #[serde(flatten)]
    pub run: Option<Run>,
}

impl Results {
    pub fn new(counts: Option<Counts>) -> Result<Self> {
        let cpus = std::fs::read_to_string("/proc/cpuinfo")?;
        let cpu = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        Ok(Self {
            accelerator: Accelerator::get().name(),
            cpu: cpu.map_or("unknown", |(_, name)| name).into(),
            cores: std::thread::available_parallelism()?.get(),
            counts,
            run: None,
        })
    }

    pub fn figures(&self, path: Path, load: Load) -> Option<Figures> {
        self.run.as_ref()?.rows.iter().find(|row| row.case == Case { path, load })?.figures
    }
}

/// Markdown, of all but the timings, which come much later.
impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { accelerator, cpu, cores, counts, .. } = self;
        writeln!(f, "Accelerator {accelerator}, {cores} cores of {cpu}.")?;
        counts.iter().try_for_each(|counts| write!(f, "\n{counts}"))
    }
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { stolen_percent, rounds, milliseconds_per_round: time, rows, at_rest } = self;
        writeln!(f, "Medians of {rounds} rounds of {time} ms.\n")?;
        writeln!(
            f,
            "| load | path | median µs | time / Linux's | time / before | p99 µs | calls a second | host CPU µs a call | of it, back end | its wait µs | its runs |"
        )?;
        writeln!(f, "| --- | --- |{}", " ---: |".repeat(9))?;
        for TimedRow { case, figures, against_linux, against_before, .. } in rows {
            let Some(Figures {
                median_us,
                p99_us,
                calls_per_second,
                host_cpu_us_per_call: cpu,
                back_end_cpu_us_per_call: back_end,
                back_end_wait_us_per_call: wait,
                back_end_runs_per_call: runs,
            }) = figures
            else {
                writeln!(f, "| {case} | stalls |{}", " |".repeat(8))?;
                continue;
            };
            let [linux, before] = [against_linux, against_before]
                .map(|ratio| ratio.map_or(String::new(), |ratio| ratio.to_string()));
            let digits = if *median_us < 10.0 { 2 } else { 0 };
            writeln!(
                f,
                "| {case} | {median_us:.digits$} | {linux} | {before} | {p99_us:.digits$} | {calls_per_second:.0} | {cpu:.digits$} | {back_end:.0} | {wait:.0} | {runs:.1} |"
            )?;
        }
        if let Some(AtRest { wake_ups, agent_kib, kib_per_process }) = at_rest {
            writeln!(
                f,
                "\nAt rest there were {wake_ups} wake-ups in 2 seconds. An agent has {agent_kib} KiB, and an idle process costs its guest {kib_per_process:.1} KiB."
            )?;
        }
        writeln!(
            f,
            "\nThe host's own hypervisor withheld {stolen_percent}% of the CPU time that it wanted."
        )
    }
}
