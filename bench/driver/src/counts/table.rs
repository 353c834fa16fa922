// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The counts as Markdown, and how they stand to the project's targets.

use std::fmt;

use serde::Serialize;

use super::back_end::BackEndCounts;
use super::guests::GuestCounts;
use super::traffic::Traffic;
use crate::case::{Case, Load, Path};

const LEGEND: &str = "\
Each row is one call between sleeping guests, for both VMs together. The back end is the daemon, or
vhost-device-vsock for RPC. The columns up to the vCPUs' wake-ups are from emulated guests with polling
off. The others are from guests with the default settings, where a busy worker saves some kicks.";
const HEADING: &str = "| a call with | path | back end's instructions | its system calls | \
    kicks if it takes no time | guest kernels' instructions | \
    guest programs' instructions | vCPU wake-ups | requests | kicks | interrupts | \
    worker wake-ups | median µs |";

#[derive(Debug, Serialize)]
pub(super) struct CountedRow {
    #[serde(flatten)]
    pub case: Case,
    pub back_end: Option<BackEndCounts>,
    pub guests: GuestCounts,
    pub traffic: Traffic,
}

#[derive(Debug, Serialize)]
pub struct Counts(pub(super) Vec<CountedRow>);

impl fmt::Display for CountedRow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { case, back_end, guests, traffic } = self;
        let has_back_end = case.path.on_linux().is_some();
        let has_daemon = has_back_end && case.path != Path::RpcVsock;
        // The daemon has no metrics of RPC, and RPC has no polling to turn off.
        let [kicks, interrupts] = if has_daemon {
            [traffic.kicks, traffic.interrupts]
        } else {
            [guests.kicks, guests.interrupts]
        };
        let cells = [
            (back_end.as_ref().map(|it| it.instructions), 0),
            (back_end.as_ref().map(|it| it.system_calls), 1),
            (back_end.as_ref().map(|it| it.kicks), 1),
            (Some(guests.kernel_instructions), 0),
            (Some(guests.user_instructions), 0),
            (has_back_end.then_some(guests.wake_ups), 2),
            (has_daemon.then_some(traffic.requests), 2),
            (has_back_end.then_some(kicks), 2),
            (has_back_end.then_some(interrupts), 2),
            (has_back_end.then_some(traffic.worker_wake_ups), 2),
            (Some(traffic.median_us), 0),
        ];
        write!(f, "| {case} |")?;
        cells.iter().try_for_each(|&(count, digits)| match count {
            Some(count) => write!(f, " {count:.digits$} |"),
            None => write!(f, " |"),
        })
    }
}

impl Counts {
    /// For each target that was measured: what it limits, the count, and the most that it allows.
    fn targets(&self) -> Vec<(String, f64, f64)> {
        let row = |path| self.0.iter().find(|row| row.case == Case { path, load: Load::Bytes(16) });
        let mut targets = Vec::new();
        for ours in [Path::Between, Path::Aidl].into_iter().filter_map(row) {
            let linux = ours.case.path.on_linux().and_then(row);
            let kernels = |row: &CountedRow| row.guests.kernel_instructions;
            let counts = [
                (
                    "the daemon's instructions",
                    ours.back_end.as_ref().map(|it| it.instructions),
                    14e3,
                ),
                (
                    "kicks if the daemon takes no time",
                    ours.back_end.as_ref().map(|it| it.kicks),
                    2.1,
                ),
                ("kicks", Some(ours.traffic.kicks), 2.1),
                (
                    "guest kernels' instructions / Linux's",
                    linux.map(|it| kernels(ours) / kernels(it)),
                    1.5,
                ),
            ];
            targets.extend(counts.into_iter().filter_map(|(name, count, limit)| {
                Some((format!("{} | {name}", ours.case), count?, limit))
            }));
        }
        targets
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{LEGEND}\n\n{HEADING}\n| --- | --- |{}", " ---: |".repeat(11))?;
        self.0.iter().try_for_each(|row| writeln!(f, "{row}"))?;
        let targets = self.targets();
        if !targets.is_empty() {
            writeln!(f, "\n| a call with | path | target | count | at most | met |")?;
            writeln!(f, "| --- | --- | --- | ---: | ---: | --- |")?;
        }
        targets.iter().try_for_each(|(name, count, limit)| {
            let digits = if *count < 100.0 { 2 } else { 0 };
            let met = if count <= limit { "yes" } else { "**no**" };
            writeln!(f, "| {name} | {count:.digits$} | {limit} | {met} |")
        })
    }
}
