// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `cargo xtask bench`: every path in one run, in interleaved rounds, so that ratios hold even on
//! a noisy host.

mod baseline;
mod case;
mod chart;
mod counts;
mod figures;
mod greedy;
mod instructions;
mod reload;
mod report;
mod rig;
mod site;
mod targets;
mod usage;
mod without_guests;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use testbed::{KernelChoice, host};

use baseline::Baseline;
use case::{Case, Load, Path};
use figures::Row;
use report::{Results, Run};
use rig::Rig;
use site::Sample;
use usage::host_ticks;

#[derive(clap::Args)]
pub struct Arguments {
    /// Six short rounds in place of nine, and no greedy apps
    #[arg(long)]
    quick: bool,
    /// This many rounds. More give steadier figures
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: Option<u32>,
    /// Only the cases whose line in the table contains one of these
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
    /// Also time plain calls with the daemon and the module of this commit, and compare
    #[arg(long, value_name = "COMMIT")]
    against: Option<String>,
    /// Where to write bench.json and bench.svg [default: target/bench]
    #[arg(long, value_name = "DIR")]
    output: Option<PathBuf>,
    #[command(flatten)]
    kernel: KernelChoice,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let (rounds, milliseconds) = if arguments.quick { (6, 100) } else { (9, 300) };
    let rounds = arguments.rounds.unwrap_or(rounds);
    let is_wanted = |case: &Case| {
        arguments.only.is_empty()
            || arguments.only.iter().any(|text| case.to_string().contains(text))
    };
    let mut groups = case::groups(!arguments.quick, arguments.against.is_some());
    groups.iter_mut().for_each(|cases| cases.retain(is_wanted));
    groups.retain(|cases| !cases.is_empty());
    ensure!(!groups.is_empty(), "--only matches no case");

    let (all, is_whole) = (groups.concat(), arguments.only.is_empty());
    let mut rig = Rig::new(&arguments.kernel, &all)?;
    let baseline =
        arguments.against.as_deref().map(|commit| Baseline::new(&arguments.kernel, commit));
    let mut baseline = baseline.transpose()?;
    let before = host_ticks()?;
    let mut rows = Vec::new();
    for cases in groups {
        if let Load::Beside(app) = cases[0].load {
            host::progress(&format!("starting the greedy app {app}"));
            let mut rig = greedy::Rig::new(&arguments.kernel, app)?;
            host::progress(&format!("timing calls {}", cases[0].load));
            rows.extend(run_rounds(&cases, rounds, |case| rig.measure(case.path).map(Some))?);
        } else if let Load::Reload(..) | Load::Snapshot(..) = cases[0].load {
            host::progress("filling daemons with processes");
            let rigs = cases.iter().map(|case| Ok((case.load, reload::Rig::new(case.load)?)));
            let mut rigs = rigs.collect::<Result<Vec<_>>>()?;
            rows.extend(run_rounds(&cases, rounds, |case| {
                let rig = rigs.iter_mut().find(|(load, _)| *load == case.load);
                rig.map(|(_, rig)| rig.measure()).transpose()
            })?);
        } else {
            rows.extend(run_rounds(&cases, rounds, |case| match &mut baseline {
                Some(baseline) if case.path.successor().is_some() => {
                    baseline.measure(case, milliseconds).map(Some)
                }
                _ => rig.measure(case, milliseconds),
            })?);
        }
    }
    let after = host_ticks()?;
    let [used, stolen] = [0, 1].map(|index| after[index] - before[index]);
    let stolen_percent = 100 * stolen / (used + stolen).max(1);
    let counted = counts::CASES.into_iter().filter(|case| all.contains(case));
    let counts = counted.map(|case| rig.count(case)).collect::<Result<_>>()?;
    let is_daemon_timed = all.contains(&Case { path: Path::Daemon, load: Load::Bytes(16) });
    let results = Results::new(Run {
        rounds,
        milliseconds_per_round: milliseconds,
        stolen_percent,
        rows,
        counts,
        daemon_instructions_per_call: is_daemon_timed.then(instructions::per_call).transpose()?,
        at_rest: is_whole.then(|| rig.at_rest()).transpose()?,
    })?;
    print!("{results}");
    println!(
        "\nThe host's own hypervisor withheld {stolen_percent}% of the CPU time that it wanted."
    );

    let directory = arguments.output.clone().unwrap_or_else(|| host::target().join("bench"));
    std::fs::create_dir_all(&directory)?;
    std::fs::write(directory.join("bench.json"), serde_json::to_string_pretty(&results)? + "\n")?;
    chart::draw(&results, &directory.join("bench.svg"))?;
    host::progress(&format!("wrote bench.json and bench.svg in {}", directory.display()));
    Ok(())
}

fn run_rounds(
    cases: &[Case],
    rounds: u32,
    mut measure: impl FnMut(&Case) -> Result<Option<Sample>>,
) -> Result<Vec<Row>> {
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
        .map(|(&case, samples)| Row::new(case, samples.as_deref()))
        .collect())
}
