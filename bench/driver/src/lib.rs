// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `cargo xtask bench`: counts what a call costs, and then times every path in interleaved rounds,
//! so that ratios hold even on a noisy host.

mod case;
mod chart;
mod counts;
mod figures;
mod greedy;
mod recorder;
mod reload;
mod report;
mod rig;
mod site;
mod symbols;
mod usage;
mod without_guests;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use testbed::{KernelChoice, host, programs};

use case::{Case, Load};
use counts::Counts;
use figures::TimedRow;
use greedy::GreedyRig;
use reload::ReloadRig;
use report::{Results, Run};
use rig::{Rig, Setup};
use site::Sample;
use usage::host_ticks;

/// What to measure.
#[derive(clap::Args)]
pub struct BenchArguments {
    /// Only the first table: what a call costs, in counts and a median time
    #[arg(long, conflicts_with_all = ["quick", "rounds", "against"])]
    counts: bool,
    /// Only the guest kernels' instructions for each counted call, by function
    #[arg(long, conflicts_with_all = ["counts", "quick", "rounds", "against", "output"])]
    profile: bool,
    /// Six short rounds in place of nine, and no greedy apps
    #[arg(long)]
    quick: bool,
    /// This many rounds. More give steadier figures
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: Option<u32>,
    /// Only the cases whose line in the table contains one of these
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
    /// Also time calls with the daemon and the module of this commit, and compare
    #[arg(long, value_name = "COMMIT")]
    against: Option<String>,
    /// Where to write bench.json and bench.svg [default: target/bench]
    #[arg(long, value_name = "DIR")]
    output: Option<PathBuf>,
    #[command(flatten)]
    kernel: KernelChoice,
}

impl BenchArguments {
    fn wants(&self, case: &Case) -> bool {
        self.only.is_empty() || self.only.iter().any(|text| case.to_string().contains(text))
    }
}

/// Measures, prints the tables, and writes the results to files.
pub fn run(arguments: &BenchArguments) -> Result<()> {
    let mut counted = counts::cases();
    counted.retain(|case| arguments.wants(case));
    if arguments.counts || arguments.profile {
        ensure!(!counted.is_empty(), "--only matches no case that is counted");
    }
    if arguments.profile {
        return counts::print_profiles(&arguments.kernel, &counted);
    }
    let is_counted = arguments.counts || arguments.only.is_empty();
    let counts = is_counted.then(|| Counts::take(&arguments.kernel, &counted)).transpose()?;
    let mut results = Results::new(counts)?;
    print!("{results}");
    if !arguments.counts {
        print!("\n{}", results.run.insert(time(arguments)?));
    }

    let directory = arguments.output.clone().unwrap_or_else(|| host::target().join("bench"));
    std::fs::create_dir_all(&directory)?;
    std::fs::write(directory.join("bench.json"), serde_json::to_string_pretty(&results)? + "\n")?;
    if !arguments.counts {
        chart::draw(&results, &directory.join("bench.svg"))?;
    }
    host::progress(&format!("the results are in {}", directory.display()));
    Ok(())
}

fn time(arguments: &BenchArguments) -> Result<Run> {
    let (rounds, milliseconds) = if arguments.quick { (6, 100) } else { (9, 300) };
    let rounds = arguments.rounds.unwrap_or(rounds);
    let mut groups = case::groups(!arguments.quick, arguments.against.is_some());
    groups.iter_mut().for_each(|cases| cases.retain(|case| arguments.wants(case)));
    groups.retain(|cases| !cases.is_empty());
    ensure!(!groups.is_empty(), "--only matches no case");

    programs::program("host-bench", "host-bench")?;
    let against = arguments.against.clone().map(|commit| &*commit.leak());
    let mut rig =
        Rig::new(&arguments.kernel, &groups.concat(), Setup { against, recorded: false })?;
    let before = host_ticks()?;
    let mut rows = Vec::new();
    for cases in groups {
        if let Load::Beside(app) = cases[0].load {
            host::progress(&format!("starting the greedy app {app}"));
            let mut rig = GreedyRig::new(&arguments.kernel, app)?;
            host::progress(&format!("timing calls {}", cases[0].load));
            rows.extend(run_rounds(&cases, rounds, |case| rig.measure(case.path).map(Some))?);
        } else if let Load::Reload(..) | Load::Snapshot(..) = cases[0].load {
            host::progress("filling daemons with processes");
            let rigs = cases.iter().map(|case| Ok((case.load, ReloadRig::new(case.load)?)));
            let mut rigs = rigs.collect::<Result<Vec<_>>>()?;
            rows.extend(run_rounds(&cases, rounds, |case| {
                let rig = rigs.iter_mut().find(|(load, _)| *load == case.load);
                rig.map(|(_, rig)| rig.measure()).transpose()
            })?);
        } else {
            rows.extend(run_rounds(&cases, rounds, |case| rig.measure(case, milliseconds))?);
        }
    }
    let after = host_ticks()?;
    let [used, stolen] = [0, 1].map(|index| after[index] - before[index]);
    let stolen_percent = 100 * stolen / (used + stolen).max(1);
    TimedRow::compare(&mut rows);
    let at_rest = arguments.only.is_empty().then(|| rig.at_rest()).transpose()?;
    Ok(Run { stolen_percent, rounds, milliseconds_per_round: milliseconds, rows, at_rest })
}

fn run_rounds(
    cases: &[Case],
    rounds: u32,
    mut measure: impl FnMut(&Case) -> Result<Option<Sample>>,
) -> Result<Vec<TimedRow>> {
    let mut samples = vec![Some(Vec::new()); cases.len()];
    for round in 1..=rounds {
        if cases.len() > 2 {
            host::progress(&format!("round {round} of {rounds}"));
        }
        for (case, samples) in cases.iter().zip(&mut samples) {
            // A case that has stalled once is not tried again.
            if let Some(so_far) = samples {
                match measure(case)? {
                    Some(sample) => so_far.push(sample),
                    None => *samples = None,
                }
            }
        }
    }
    Ok(cases
        .iter()
        .zip(samples)
        .map(|(&case, samples)| TimedRow::new(case, samples.as_deref()))
        .collect())
}
