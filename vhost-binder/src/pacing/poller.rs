// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Whether a worker polls for the next request. Waking one costs more than the work that it then does.

use std::time::Duration;

/// How long the finding that no core is spare is believed.
const CROWDED_FOR: Duration = Duration::from_millis(1);
/// Likewise the finding that one is. Asking takes longer than a small request does.
const SPARE_FOR: Duration = Duration::from_micros(20);
/// The most requests that go by between two polls that find nothing.
const MOST_DOUBT: u32 = 64;

/// What a request did, as far as that foretells when the next one comes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RequestKind {
    /// A reply follows it, from the same VM if the service is there.
    Call,
    /// The server's next read follows it.
    Reply,
    Oneway,
    /// It sent nothing, and read.
    Read,
    #[default]
    Other,
}

/// What has followed the requests of one kind.
#[derive(Clone, Copy, Default)]
struct History {
    /// How many more short pauses it takes until polling is tried.
    doubt: u32,
    /// It doubles with each poll that finds nothing, and halves with each that finds a request.
    penalty: u32,
}

/// Decides whether a worker that has run out of requests looks for more before it sleeps.
///
/// It does if the last request of the same kind was soon followed by another. So a worker stays
/// awake for the rest of a single call, and goes to sleep at once when that is over.
///
/// Linux often wakes a worker on the core of the vCPU that has kicked it. There, pauses are short
/// only as long as the worker does not poll. So polls that find nothing become ever rarer.
pub struct Poller {
    limit: Duration,
    last: RequestKind,
    /// When it last ran out.
    idle_since: Option<Duration>,
    /// It has polled since then, for as long as it may.
    timed_out: bool,
    history: [History; RequestKind::Other as usize + 1],
    /// Whether a core was spare, and until when that is believed.
    spare: (bool, Duration),
}

impl Poller {
    pub fn new(limit: Duration) -> Self {
        Self {
            limit,
            last: RequestKind::Other,
            idle_since: None,
            timed_out: false,
            history: [History { doubt: 1, penalty: 0 }; RequestKind::Other as usize + 1],
            spare: (false, Duration::ZERO),
        }
    }

    pub fn served(&mut self, kind: RequestKind, now: Duration) {
        let pause = self.idle_since.take().map_or(Duration::ZERO, |since| now - since);
        let history = &mut self.history[std::mem::replace(&mut self.last, kind) as usize];
        if std::mem::take(&mut self.timed_out) {
            history.penalty = (2 * history.penalty).clamp(1, MOST_DOUBT);
            history.doubt = history.penalty;
        } else if pause >= self.limit {
            history.doubt = history.doubt.max(1);
        } else if history.doubt > 0 {
            history.doubt -= 1;
        } else {
            history.penalty /= 2;
        }
    }

    pub fn should_look_again(&mut self, now: Duration, has_spare_core: impl Fn() -> bool) -> bool {
        let waited = now - *self.idle_since.get_or_insert(now);
        if self.history[self.last as usize].doubt > 0 {
            return false;
        }
        if waited >= self.limit {
            self.timed_out = true;
            return false;
        }
        if now >= self.spare.1 {
            let spare = has_spare_core();
            self.spare = (spare, now + if spare { SPARE_FOR } else { CROWDED_FOR });
        }
        self.spare.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: Duration = Duration::from_micros(300);
    const SHORT: Duration = Duration::from_micros(50);
    const LONG: Duration = Duration::from_millis(10);

    struct Simulation(Poller, Duration);

    impl Simulation {
        fn new(limit: Duration) -> Self {
            Self(Poller::new(limit), Duration::ZERO)
        }

        /// Serves a request and waits for the next. Returns whether it polled.
        fn serve(
            &mut self,
            kind: RequestKind,
            [polling, asleep]: [Duration; 2],
            spare: bool,
        ) -> bool {
            self.0.served(kind, self.1);
            let polls = self.0.should_look_again(self.1, || spare);
            if polls && polling >= LIMIT {
                assert!(!self.0.should_look_again(self.1 + LIMIT, || spare));
            }
            self.1 += if polls { polling } else { asleep };
            polls
        }
    }

    #[test]
    fn it_polls_within_a_single_call_and_not_after_it() {
        let mut worker = Simulation::new(LIMIT);
        let call =
            [(RequestKind::Call, SHORT), (RequestKind::Reply, SHORT), (RequestKind::Read, LONG)];
        let polls =
            [(); 3].map(|()| call.map(|(kind, pause)| worker.serve(kind, [pause; 2], true)));
        assert_eq!(polls, [[false; 3], [true, true, false], [true, true, false]]);
    }

    #[test]
    fn it_hardly_polls_if_that_holds_the_guest_up_and_starts_again_once_it_does_not() {
        let mut worker = Simulation::new(LIMIT);
        let mut polls =
            |pauses| (0..1000).filter(|_| worker.serve(RequestKind::Call, pauses, true)).count();
        assert!(polls([LIMIT + SHORT, SHORT]) <= 25);
        assert!(polls([SHORT; 2]) >= 900);
    }

    #[test]
    fn it_never_polls_without_a_spare_core_or_with_a_limit_of_zero() {
        for (limit, spare) in [(LIMIT, false), (Duration::ZERO, true)] {
            let mut worker = Simulation::new(limit);
            assert!((0..100).all(|_| !worker.serve(RequestKind::Call, [Duration::ZERO; 2], spare)));
        }
    }
}
