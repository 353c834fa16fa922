// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The project's targets, and how a run stands to them.

use std::fmt;

use serde::Serialize;

use super::case::{
    Case, GREEDY_APPS, Load, NO_PIPE, PASSED, PAUSES, PIPES, Path, RELOADS, SIZES, SNAPSHOTS,
    USUAL_PAUSE,
};
use super::figures::{Estimate, Figure, Row};
use super::rig::AtRest;
use Limit::{AtLeast, AtMost};

const SMALL: Load = Load::Bytes(16);
const LARGE: Load = Load::Bytes(64 << 10);

/// What is compared, as the start of a line in the table, and which figure that is.
type Measure = (&'static str, Figure);
const MEDIAN: Measure = ("", |figures| figures.median_us);
const P99: Measure = ("p99, ", |figures| figures.p99_us);
const CPU: Measure = ("host CPU, ", |figures| figures.host_cpu_us_per_call);
const RATE: Measure = ("rate, ", |figures| figures.calls_per_second);

#[derive(Clone, Copy)]
enum Limit {
    AtMost(f64),
    AtLeast(f64),
}

#[derive(Debug, Serialize)]
pub struct Target {
    measure: String,
    #[serde(flatten)]
    result: Estimate,
    limit: f64,
    /// The limit is a minimum, and not a maximum.
    at_least: bool,
    /// Whether the median is within the limit.
    met: bool,
    /// Whether the whole spread is. `None` if it covers the limit.
    verdict: Option<bool>,
}

impl Target {
    pub const HEADING: &str =
        "| measure | result | spread | target | met |\n| --- | ---: | --- | --- | --- |";

    fn new(measure: String, result: Estimate, limit: Limit) -> Self {
        let (AtMost(bound) | AtLeast(bound)) = limit;
        let at_least = matches!(limit, AtLeast(_));
        let meets = |value: f64| if at_least { value >= bound } else { value <= bound };
        let ends = result.spread.map(|spread| spread.map(meets));
        let verdict = ends.and_then(|[low, high]| (low == high).then_some(low));
        Self { measure, result, limit: bound, at_least, met: meets(result.value), verdict }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { measure, result: Estimate { value, spread }, limit, .. } = self;
        let spread = spread.filter(|[low, high]| low != high);
        let spread = spread.map_or(String::new(), |[low, high]| format!("{low:.2} to {high:.2}"));
        let bound = if self.at_least { "at least" } else { "at most" };
        let verdict = self.verdict.map_or("unclear", |met| if met { "yes" } else { "**no**" });
        write!(f, "| {measure} | {value:.2} | {spread} | {bound} {limit} | {verdict} |")
    }
}

/// The targets whose cases were measured.
pub fn judge(rows: &[Row], at_rest: Option<AtRest>) -> Vec<Target> {
    let mut judge = Judge { rows, targets: Vec::new() };
    judge.single_calls();
    judge.back_to_back();
    judge.bridges();
    judge.descriptors();
    judge.windows();
    judge.crowds();
    judge.earlier_commit();
    if let Some(AtRest { wake_ups, agent_kib, kib_per_process }) = at_rest {
        let wake_ups = u32::try_from(wake_ups).unwrap_or(u32::MAX).into();
        for (measure, value, limit) in [
            ("wake-ups in 2 idle seconds", wake_ups, 0.0),
            ("guest KiB for an idle process", kib_per_process, 64.0),
            ("an idle agent's KiB", agent_kib.into(), 4096.0),
        ] {
            judge.add(measure.into(), Some(Estimate::exact(value)), AtMost(limit));
        }
    }
    judge.targets
}

struct Judge<'a> {
    rows: &'a [Row],
    targets: Vec<Target>,
}

impl<'a> Judge<'a> {
    fn row(&self, (path, load): (Path, Load)) -> Option<&'a Row> {
        self.rows.iter().find(|row| row.case == Case { path, load } && row.figures.is_some())
    }

    fn add(&mut self, measure: String, result: Option<Estimate>, limit: Limit) {
        self.targets.extend(result.map(|result| Target::new(measure, result, limit)));
    }

    fn ratio(&mut self, name: String, figure: Figure, cases: [(Path, Load); 2], limit: Limit) {
        let [own, other] = cases.map(|case| self.row(case));
        self.add(name, own.zip(other).and_then(|(own, other)| own.against(other, figure)), limit);
    }

    /// Compares two paths under one load.
    fn paths(&mut self, (prefix, figure): Measure, load: Load, paths: [Path; 2], limit: Limit) {
        let name = format!("{prefix}{load}: {} / {}", paths[0].name(), paths[1].name());
        let count = self.targets.len();
        self.ratio(name, figure, paths.map(|path| (path, load)), limit);
        // Unless the target is met, the floor says whether it can be, and how near we are to that.
        if self.targets.get(count).is_some_and(|target| target.verdict != Some(true))
            && let Some(floor) = paths[0].floor()
            && matches!(paths[1], Path::Linux | Path::RpcVsock)
        {
            let near = if matches!(limit, AtMost(_)) { AtMost(1.15) } else { AtLeast(0.85) };
            for (paths, limit) in [([floor, paths[1]], limit), ([paths[0], floor], near)] {
                let name = format!("↳ {} / {}", paths[0].name(), paths[1].name());
                self.ratio(name, figure, paths.map(|path| (path, load)), limit);
            }
        }
    }

    /// Compares two loads on one path.
    fn loads(&mut self, path: Path, loads: [Load; 2], limit: Limit) {
        let name = format!("{}: {} / {}", path.name(), loads[0], loads[1]);
        self.ratio(name, MEDIAN.1, loads.map(|load| (path, load)), limit);
    }

    fn single_calls(&mut self) {
        let small = PAUSES.map(|pause| Load::Single(16, pause));
        let (usual, large) = (Load::Single(16, USUAL_PAUSE), Load::Single(64 << 10, USUAL_PAUSE));
        for (path, without_polling) in [
            (Path::Between, [Path::BetweenNoPolling, Path::BetweenNoPollingBefore]),
            (Path::Within, [Path::WithinNoPolling, Path::WithinNoPollingBefore]),
        ] {
            for load in small.into_iter().chain([large]) {
                self.paths(MEDIAN, load, [path, Path::Linux], AtMost(1.25));
            }
            // With the longest pause, a round has too few calls for a percentile.
            for load in [small[0], usual, large] {
                self.paths(P99, load, [path, Path::Linux], AtMost(1.5));
            }
            for other in without_polling {
                self.paths(CPU, usual, [path, other], AtMost(1.25));
            }
        }
        for load in small {
            self.paths(MEDIAN, load, [Path::Aidl, Path::RpcVsock], AtMost(0.6));
        }
    }

    fn back_to_back(&mut self) {
        use Path::*;
        for (path, small, large) in [(Between, 0.4, 1.0), (Within, 1.1, 1.5)] {
            self.paths(MEDIAN, SMALL, [path, Linux], AtMost(small));
            self.paths(MEDIAN, LARGE, [path, Linux], AtMost(large));
        }
        for (aidl, plain, limit) in [(Aidl, Between, 0.25), (AidlNoPolling, BetweenNoPolling, 0.6)]
        {
            for load in SIZES.map(Load::Bytes) {
                // Like is compared with like: AIDL with AIDL, and else bare bytes with bare bytes.
                let has_rpc = self.row((RpcVsock, load)).is_some();
                let paths = if has_rpc { [aidl, RpcVsock] } else { [plain, RawVsock] };
                self.paths(MEDIAN, load, paths, AtMost(limit));
            }
        }
        self.paths(RATE, Load::Oneway, [Between, Linux], AtLeast(1.0));
        self.paths(RATE, Load::Oneway, [Within, Linux], AtLeast(0.7));
        self.paths(MEDIAN, SMALL, [AidlShared, Aidl], AtMost(1.2));
        self.paths(P99, Load::Overload, [Between, BetweenNoPolling], AtMost(1.25));
        let core = self.row((Core, SMALL)).and_then(|row| row.estimate(MEDIAN.1));
        self.add("core alone, microseconds".into(), core, AtMost(1.0));
    }

    fn bridges(&mut self) {
        for (path, limit) in [(Path::AidlOneBridge, 0.5), (Path::AidlTwoBridges, 1.0)] {
            self.paths(MEDIAN, SMALL, [path, Path::RpcVsock], AtMost(limit));
            for load in PAUSES.map(|pause| Load::Single(16, pause)) {
                self.paths(MEDIAN, load, [path, Path::RpcVsock], AtMost(1.0));
            }
        }
    }

    fn descriptors(&mut self) {
        for how in PIPES {
            let streams = [(Path::Between, Load::Stream(how)), (Path::RawVsock, NO_PIPE)];
            let name = format!("bytes a second: a pipe between VMs ({how}) / raw vsock");
            self.ratio(name, RATE.1, streams, AtLeast(1.0));
        }
        let [plain, idle, ..] = PASSED.map(Load::Pass);
        for path in [Path::Between, Path::BetweenNoPolling] {
            let name = format!("{}: a plain call beside an idle link / with none", path.name());
            self.ratio(name, MEDIAN.1, [(path, idle), (path, plain)], AtMost(1.25));
        }
    }

    fn windows(&mut self) {
        for pause in [0, USUAL_PAUSE] {
            let loads = ["blocking", "call"].map(|how| Load::Shared(how, pause));
            self.loads(Path::Between, loads, AtMost(1.5));
        }
        self.paths(RATE, Load::Shared("polled", 0), [Path::Between, Path::Within], AtLeast(0.8));
    }

    fn crowds(&mut self) {
        for load in GREEDY_APPS.map(|(app, _)| Load::Beside(app)) {
            self.paths(P99, load, [Path::Within, Path::Linux], AtMost(3.0));
        }
        for load in [Load::Handles, Load::Threads, Load::Buffers] {
            self.loads(Path::Core, [load(1000), load(100)], AtMost(1.2));
        }
        self.loads(Path::Daemon, [64, 0].map(Load::IdleVms), AtMost(1.2));
        let [_, usual, tenfold, _] = RELOADS;
        for load in [SNAPSHOTS[0], SNAPSHOTS[1], usual] {
            let pause = self.row((Path::Daemon, load));
            let pause = pause.and_then(|row| row.estimate(|figures| figures.median_us / 1e3));
            self.add(format!("ms of pause for {load}"), pause, AtMost(100.0));
        }
        self.loads(Path::Daemon, [tenfold, usual], AtMost(10.0));
    }

    fn earlier_commit(&mut self) {
        for Case { path: before, load } in self.rows.iter().map(|row| row.case) {
            if let Some(today) = before.successor() {
                self.paths(MEDIAN, load, [today, before], AtMost(1.0));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn there_is_no_verdict_if_the_spread_covers_the_limit_or_is_unknown() {
        let verdict = |spread, limit| {
            Target::new(String::new(), Estimate { value: 1.2, spread }, limit).verdict
        };
        let limits = [AtMost(1.0), AtMost(1.25), AtMost(1.4), AtLeast(1.0), AtLeast(1.4)];
        assert_eq!(
            limits.map(|limit| verdict(Some([1.1, 1.3]), limit)),
            [Some(false), None, Some(true), Some(true), Some(false)]
        );
        assert_eq!(verdict(None, AtMost(2.0)), None);
    }
}
