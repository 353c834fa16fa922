// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Notices a host with more work than cores, which a guest cannot see. There, a vCPU that polls
//! keeps the very threads from running that it waits for.

use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_millis(1);
const SAMPLES: usize = 16;
/// Since Linux 6.12, a thread that has just gone to sleep still counts. So two guests that just
/// fill two cores show about 2 waiters, and four guests about 4.
const USUAL_WAITERS: usize = 3;
/// In a flood of interrupts, the two VMMs' own threads count too, for many samples in a row.
const MOST_USUAL_WAITERS: usize = 4;
/// The host looks less crowded while nobody polls, so only a new attempt shows whether it still is.
const QUIET_FOR: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Crowding {
    next_look: Option<Instant>,
    waiters: [usize; SAMPLES],
}

impl Crowding {
    /// Returns for how long the guest is to stop polling, if it should be told so now.
    pub fn check(&mut self, now: Instant, waiting: impl FnOnce() -> usize) -> Option<Duration> {
        if self.next_look.is_some_and(|time| now < time) {
            return None;
        }
        self.waiters.rotate_right(1);
        // One spike must not be enough.
        self.waiters[0] = waiting().min(2 * USUAL_WAITERS);
        if self.waiters.iter().sum::<usize>() <= SAMPLES * USUAL_WAITERS
            || self.waiters.iter().all(|&waiters| waiters <= MOST_USUAL_WAITERS)
        {
            self.next_look = Some(now + INTERVAL);
            return None;
        }
        *self = Self { next_look: Some(now + QUIET_FOR - QUIET_FOR / 4), ..Self::default() };
        Some(QUIET_FOR)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reports_in_a_second(waiting: impl Fn(u32) -> usize) -> usize {
        let (mut crowding, start) = (Crowding::default(), Instant::now());
        let check = |tick: u32| crowding.check(start + tick * INTERVAL, || waiting(tick));
        (0..1000).filter_map(check).count()
    }

    #[test]
    fn lasting_crowding_is_reported_again_before_the_last_report_runs_out() {
        assert!((5..=6).contains(&reports_in_a_second(|tick| 4 + usize::from(tick % 8 == 0))));
    }

    #[test]
    fn the_usual_waiters_and_short_spikes_are_not_reported() {
        assert_eq!(reports_in_a_second(|_| 4), 0);
        assert_eq!(reports_in_a_second(|tick| if tick % 20 < 2 { 100 } else { 2 }), 0);
    }
}
