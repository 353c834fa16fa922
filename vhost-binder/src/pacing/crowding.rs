// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Notices a host with more work than cores, which a guest cannot see. There, a vCPU that polls
//! keeps the very threads from running that it waits for.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

const INTERVAL: Duration = Duration::from_millis(1);
/// A guest hardly polls for calls that are further apart than this, so those need no look.
const LULL: Duration = Duration::from_millis(5);
const SAMPLES: usize = 16;
/// Since Linux 6.12, a thread that has just gone to sleep still counts. So two guests that just
/// fill two cores show about 2 waiters, and four guests about 4.
const USUAL_WAITERS: usize = 3;
/// In a flood of interrupts, the two VMMs' own threads count too, for many samples in a row.
const MOST_USUAL_WAITERS: usize = 4;
/// The host looks less crowded while nobody polls, so only a new attempt shows whether it still is.
const QUIET_FOR: Duration = Duration::from_millis(250);

/// The host's cores and their use. It is opened before the sandbox would forbid that.
pub struct Load {
    /// Those that the daemon may use.
    cores: usize,
    all_cores: usize,
    file: Option<File>,
}

impl Load {
    pub fn open() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let statistics = std::fs::read_to_string("/proc/stat").unwrap_or_default();
        let lines = statistics.lines().filter(|line| line.starts_with("cpu"));
        Self {
            cores,
            all_cores: lines.skip(1).count().max(cores),
            file: File::open("/proc/loadavg").ok(),
        }
    }

    pub fn has_spare_core(&self) -> bool {
        self.cores > 1 && self.runnable_tasks().is_some_and(|tasks| tasks <= self.cores)
    }

    /// How many tasks wait for a core.
    pub fn waiting_tasks(&self) -> usize {
        self.runnable_tasks().unwrap_or(0).saturating_sub(self.all_cores)
    }

    /// On the whole host, and this thread among them.
    fn runnable_tasks(&self) -> Option<usize> {
        let mut text = [0; 64];
        let length = self.file.as_ref()?.read_at(&mut text, 0).ok()?;
        str::from_utf8(&text[..length]).ok()?.split([' ', '/']).nth(3)?.parse().ok()
    }
}

#[derive(Default)]
pub struct Crowding {
    next_look: Duration,
    waiters: [usize; SAMPLES],
}

impl Crowding {
    /// Returns for how long the guest is to stop polling, if it should be told so now.
    pub fn check(&mut self, now: Duration, waiting: impl FnOnce() -> usize) -> Option<Duration> {
        let overdue = now.checked_sub(self.next_look)?;
        self.next_look = now + INTERVAL;
        if overdue > LULL {
            return None;
        }
        self.waiters.rotate_right(1);
        // One spike must not be enough.
        self.waiters[0] = waiting().min(2 * USUAL_WAITERS);
        if self.waiters.iter().sum::<usize>() <= SAMPLES * USUAL_WAITERS
            || self.waiters.iter().all(|&waiters| waiters <= MOST_USUAL_WAITERS)
        {
            return None;
        }
        *self = Self { next_look: now + QUIET_FOR - QUIET_FOR / 4, ..Self::default() };
        Some(QUIET_FOR)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reports_in_a_second(waiting: impl Fn(u32) -> usize) -> usize {
        let (mut crowding, start) = (Crowding::default(), Duration::ZERO);
        let check = |tick: u32| crowding.check(start + tick * INTERVAL, || waiting(tick));
        (0..1000).filter_map(check).count()
    }

    #[test]
    fn lasting_crowding_is_reported_again_before_the_last_report_runs_out() {
        assert!((5..=6).contains(&reports_in_a_second(|tick| 4 + usize::from(tick % 8 == 0))));
    }

    #[test]
    fn single_calls_cost_no_look_at_the_host() {
        let mut crowding = Crowding::default();
        for call in 1..100 {
            crowding.check(call * 10 * INTERVAL, || panic!("it has looked"));
        }
    }

    #[test]
    fn the_usual_waiters_and_short_spikes_are_not_reported() {
        assert_eq!(reports_in_a_second(|_| 4), 0);
        assert_eq!(reports_in_a_second(|tick| if tick % 20 < 2 { 100 } else { 2 }), 0);
    }
}
