// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A case's figures round by round, and the ratio of two cases.

use std::fmt;

use serde::Serialize;

use crate::case::{Case, Load, Path};
use crate::site::Sample;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Figures {
    pub median_us: f64,
    pub p99_us: f64,
    pub calls_per_second: f64,
    pub host_cpu_us_per_call: f64,
    /// The part of that which the daemon took, or vsock's back end.
    pub back_end_cpu_us_per_call: f64,
    /// How long it waited for a core.
    pub back_end_wait_us_per_call: f64,
    /// How often it was given one.
    pub back_end_runs_per_call: f64,
}

impl Figures {
    fn of(Sample { usage, report }: &Sample) -> Self {
        Self {
            median_us: report.median,
            p99_us: report.p99,
            calls_per_second: report.calls / report.seconds,
            host_cpu_us_per_call: 1e6 * (usage.ends_cpu + usage.back_end_cpu) / report.calls,
            back_end_cpu_us_per_call: 1e6 * usage.back_end_cpu / report.calls,
            back_end_wait_us_per_call: 1e6 * usage.back_end_wait / report.calls,
            back_end_runs_per_call: usage.back_end_runs / report.calls,
        }
    }
}

type Figure = fn(&Figures) -> f64;

#[derive(Debug, Serialize)]
pub struct TimedRow {
    #[serde(flatten)]
    pub case: Case,
    /// Each is the median over the rounds. `None` if the path cannot carry the load.
    pub figures: Option<Figures>,
    pub against_linux: Option<Estimate>,
    pub against_before: Option<Estimate>,
    #[serde(skip)]
    rounds: Vec<Figures>,
}

impl TimedRow {
    pub fn new(case: Case, samples: Option<&[Sample]>) -> Self {
        let rounds: Vec<Figures> = samples.into_iter().flatten().map(Figures::of).collect();
        let median = |figure: Figure| Some(Estimate::of(rounds.iter().map(figure))?.value);
        let medians = || {
            Some(Figures {
                median_us: median(|round| round.median_us)?,
                p99_us: median(|round| round.p99_us)?,
                calls_per_second: median(|round| round.calls_per_second)?,
                host_cpu_us_per_call: median(|round| round.host_cpu_us_per_call)?,
                back_end_cpu_us_per_call: median(|round| round.back_end_cpu_us_per_call)?,
                back_end_wait_us_per_call: median(|round| round.back_end_wait_us_per_call)?,
                back_end_runs_per_call: median(|round| round.back_end_runs_per_call)?,
            })
        };
        Self { case, figures: medians(), against_linux: None, against_before: None, rounds }
    }

    /// Gives each row its ratios to the others.
    pub fn compare(rows: &mut [Self]) {
        for index in 0..rows.len() {
            let Case { path, load } = rows[index].case;
            let ratio = |other: Option<Path>| {
                let other = Case { path: other?, load };
                rows[index].against(rows.iter().find(|row| row.case == other)?)
            };
            let ratios = (ratio(path.on_linux()), ratio(path.before()));
            (rows[index].against_linux, rows[index].against_before) = ratios;
        }
    }

    /// How many times as long a call takes as in another case.
    ///
    /// The ratio is taken round by round, since two cases that run close together meet the host at
    /// about the same speed.
    fn against(&self, other: &Self) -> Option<Estimate> {
        let figure: Figure = match self.case.load {
            // The sender's time leaves out the delivery.
            Load::Oneway => |round| round.calls_per_second.recip(),
            _ => |round| round.median_us,
        };
        let rounds = self.rounds.iter().zip(&other.rounds);
        Estimate::of(rounds.map(|(own, other)| figure(own) / figure(other)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Estimate {
    /// The median.
    pub value: f64,
    /// Its 95% confidence interval. That takes at least six rounds.
    pub spread: Option<[f64; 2]>,
}

impl Estimate {
    fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<f64> = values.collect();
        values.sort_by(f64::total_cmp);
        let last = values.len().checked_sub(1)?;
        // Each value lies below the true median with a chance of one half, so their number is binomial.
        let count = f64::from(u32::try_from(values.len()).ok()?);
        let chances =
            (0..).map(f64::from).scan((0.5f64.powf(count), 0.0), |(exactly, sum), below| {
                *sum += *exactly;
                *exactly *= (count - below) / (below + 1.0);
                Some(*sum)
            });
        let outside = chances.take(last / 2).take_while(|&at_most| at_most <= 0.025).count();
        Some(Self {
            value: f64::midpoint(values[last / 2], values[values.len() / 2]),
            spread: outside.checked_sub(1).map(|index| [values[index], values[last - index]]),
        })
    }
}

impl fmt::Display for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.2}", self.value)?;
        self.spread.iter().try_for_each(|[low, high]| write!(f, " ({low:.2} to {high:.2})"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interval_is_that_of_the_sign_test() {
        let spread = |count| Estimate::of((1..=count).rev().map(f64::from)).unwrap().spread;
        assert_eq!(
            [5, 6, 9, 25].map(spread),
            [None, Some([1.0, 6.0]), Some([2.0, 8.0]), Some([8.0, 18.0])]
        );
    }
}
