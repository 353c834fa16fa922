// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The worker's loop, which serves requests until it has neither one nor a reason to poll.

use std::time::{Duration, Instant};

use nix::sys::timerfd::Expiration;
use vm_memory::GuestAddressSpace;

use super::{Device, Worker, requests};
use crate::pacing::{Pass, RequestKind, Throttle, set_timer};
use crate::port::{RingError, Vring};

/// A worker that has requests does not wait for events, and so looks at its timer this often.
const TIMER_LOOKS: Duration = Duration::from_millis(10);

/// What a look at the request queue has led to.
enum Look {
    Served(RequestKind),
    /// The worker is to look again.
    Polling,
    /// A kick has been asked for. An app's request is held until this time, if any is.
    Empty(Option<Instant>),
    /// Requests have to wait.
    Blocked,
}

impl Device {
    pub(super) fn serve_all(&self, ring: &Vring, pass: &mut Pass) -> Result<(), RingError> {
        let (poller, throttle, crowding) = &mut *self.pacing.lock();
        let load = &self.dispatcher.load;
        let mut now = self.dispatcher.now();
        let mut last_tick = now;
        loop {
            Pass::bump(pass);
            let (start, cpu_time) = (now, throttle.start());
            let polls = || poller.should_look_again(start, || load.has_spare_core());
            let kind = match self.serve_one(ring, start, polls)? {
                Look::Served(kind) => Some(kind),
                Look::Polling => None,
                Look::Empty(next_turn) => {
                    next_turn.into_iter().for_each(|time| self.wake_at(time));
                    return Ok(());
                }
                // What ends the wait is an event of its own: a restart, or buffers for events.
                Look::Blocked => return requests::await_one(ring, &self.memory.memory()),
            };
            now = self.dispatcher.now();
            let cost = throttle.cost(cpu_time, now - start);
            let Some(kind) = kind else { continue };
            if let Some(cost) = cost {
                self.rest(now, cost, throttle, pass);
                now = self.dispatcher.now();
            }
            poller.served(kind, now);
            if let Some(time) = crowding.check(now, || load.waiting_tasks())
                && let Some(session) = &self.worker.lock().session
            {
                session.report_crowding(time);
            }
            if now - last_tick >= TIMER_LOOKS {
                last_tick = now;
                self.tick(ring);
            }
        }
    }

    fn serve_one(
        &self,
        ring: &Vring,
        now: Duration,
        polls: impl FnOnce() -> bool,
    ) -> Result<Look, RingError> {
        let mut worker = self.worker.lock();
        let Worker { session: Some(session), stopped: false, heard, request, .. } = &mut *worker
        else {
            return Ok(Look::Blocked);
        };
        let Some(_running) = ring.hold_running().filter(|_| !session.is_congested()) else {
            return Ok(Look::Blocked);
        };
        let memory = self.memory.memory();
        let others_wait = || requests::any_wait(ring, &memory);
        session.now = now;
        if session.give_turn(others_wait, &memory) {
            return Ok(Look::Served(session.take_kind()));
        }
        let mut is_polling = false;
        let taken = requests::take(ring, &memory, request, &self.vm, || {
            is_polling = polls();
            is_polling
        })?;
        match taken {
            _ if self.vm.lost_memory.is_set() => Ok(Look::Blocked),
            None if is_polling => Ok(Look::Polling),
            None => Ok(Look::Empty(session.next_turn())),
            Some(taken) => {
                *heard = true;
                session.serve(request, taken, others_wait, &memory);
                Ok(Look::Served(session.take_kind()))
            }
        }
    }

    /// Takes the rests that a costly request has earned.
    fn rest(&self, now: Duration, cost: Duration, throttle: &mut Throttle, pass: &mut Pass) {
        if let Some(session) = &mut self.worker.lock().session {
            session.rest(|| throttle.app_rest(now, cost));
        }
        Pass::unlocked(pass, || std::thread::sleep(throttle.worker_rest(now, cost)));
    }

    pub(super) fn wake_at(&self, time: Instant) {
        let left = time.saturating_duration_since(Instant::now()) + Duration::from_nanos(1);
        set_timer(&self.alarm, Expiration::OneShot(left.into()));
    }

    pub(super) fn tick(&self, ring: &Vring) {
        let is_due = self.ticker.timer.wait().is_ok();
        if let Worker { session: Some(session), stopped: false, .. } = &mut *self.worker.lock()
            && let (true, Some(_running)) = (is_due, ring.hold_running())
        {
            session.now = self.dispatcher.now();
            session.tick(&self.memory.memory());
        }
    }
}
