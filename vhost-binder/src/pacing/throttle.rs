// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Bounds the time that costly requests take, since those may keep other VMs from the core.
//!
//! A VM's costly requests get a quarter of the time. Beyond a burst, its worker rests to keep to
//! that, which holds up the whole guest. So an app has to rest first, and the apps together are
//! given less than that quarter. A guest that lies about its uids only meets the worker's rest.

use std::time::Duration;

use rustix::time::ClockId;

use super::read_clock;

const COSTLY: Duration = Duration::from_millis(2);
/// A costly request has to be followed by a pause of so many times its cost.
const VM_PAUSE: u32 = 3;
/// For an app it is at least this, or else the cost in milliseconds. Others meet a request twice as
/// long twice as often, and wait twice as long for it, so the pause grows with the square.
const APP_PAUSE: u32 = 7;
/// How much of its pauses a VM can owe.
const CREDIT: Duration = Duration::from_secs(1);
/// A driver takes a silence of one second for a daemon that has gone.
const LONGEST_SLEEP: Duration = Duration::from_millis(500);
const LONGEST_REST: Duration = Duration::from_secs(10);

/// Pauses that follow one another.
#[derive(Default)]
struct Debt(Duration);

impl Debt {
    /// Adds a request that has just ended, and returns how long it is until all are over.
    fn add(&mut self, now: Duration, cost: Duration, pause: u32) -> Duration {
        let owed = (self.0 + cost).saturating_sub(now);
        let owed = owed.saturating_add(cost.saturating_mul(pause)).min(LONGEST_REST);
        self.0 = now + owed;
        owed
    }
}

/// Only CPU time tells a costly request from one that was preempted. Reading that is a system call,
/// so it is done only for a while after a request that looked slow.
#[derive(Default)]
pub struct Throttle {
    /// How many more requests to measure.
    suspicion: u32,
    vm: Debt,
    apps: Debt,
}

impl Throttle {
    /// Returns what [`Self::cost`] needs once the next request has been served.
    pub fn start(&self) -> Option<Duration> {
        (self.suspicion > 0).then(|| read_clock(ClockId::ThreadCPUTime))
    }

    /// The cost of a request that has taken this long, if that was high.
    pub fn cost(&mut self, start: Option<Duration>, time: Duration) -> Option<Duration> {
        self.suspicion = self.suspicion.saturating_sub(1);
        if time <= COSTLY {
            return None;
        }
        self.suspicion = 256;
        Some(read_clock(ClockId::ThreadCPUTime).saturating_sub(start?)).filter(|&it| it > COSTLY)
    }

    /// How long the app has to rest whose request has ended `now`. It goes behind other such apps.
    pub fn app_rest(&mut self, now: Duration, cost: Duration) -> Duration {
        let milliseconds = u32::try_from(cost.as_millis()).unwrap_or(u32::MAX);
        self.apps.add(now, cost, milliseconds.max(APP_PAUSE))
    }

    /// How long the worker has to sleep after such a request of anyone's.
    pub fn worker_rest(&mut self, now: Duration, cost: Duration) -> Duration {
        self.vm.add(now, cost, VM_PAUSE).saturating_sub(CREDIT).min(LONGEST_SLEEP)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COST: Duration = Duration::from_millis(20);

    #[test]
    fn a_vm_that_never_rests_gets_a_quarter_of_the_time() {
        let (mut throttle, start) = (Throttle::default(), CREDIT);
        let mut now = start;
        for _ in 0..1000 {
            now += COST;
            now += throttle.worker_rest(now, COST);
        }
        assert_eq!(now - start, 4000 * COST - CREDIT);
    }

    #[test]
    fn an_apps_rest_grows_with_the_square_of_the_cost() {
        let rest = |cost| Throttle::default().app_rest(CREDIT, Duration::from_millis(cost));
        assert_eq!([3, 15, 30, 500].map(|cost| rest(cost).as_millis()), [21, 225, 900, 10_000]);
    }

    #[test]
    fn apps_that_rest_never_make_the_worker_sleep() {
        let (mut throttle, mut now) = (Throttle::default(), CREDIT);
        let mut apps = [now; 10];
        for _ in 0..1000 {
            let next = apps.iter_mut().min().unwrap();
            now = now.max(*next) + COST;
            *next = now + throttle.app_rest(now, COST);
            assert_eq!(throttle.worker_rest(now, COST), Duration::ZERO);
        }
    }
}
