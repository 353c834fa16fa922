// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Oneway calls, whose senders have succeeded already.
//!
//! A driver delivers the next call to an object only when the buffer of the last is freed. So a call
//! that finds no room simply keeps its buffer and is tried again. Those behind it stay in order, and
//! once the front is full too, it is their senders that fail.

use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use binder_abi::Errno;

use crate::calls::Job;
use crate::quota::CALLS;
use crate::talk::Talk;
use crate::{Bridge, Error, Result, lock, serial};

/// No driver has an event for room.
const PAUSES: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(500)];
/// A call that has waited this long is logged. If room may not be what it lacks, it is given up.
const PATIENCE: Duration = Duration::from_secs(60);

struct Delayed {
    job: Job,
    since: Instant,
    is_reported: bool,
}

#[derive(Default)]
pub struct WaitingRoom {
    /// By when each is due.
    calls: Mutex<BTreeMap<(Instant, u64), Delayed>>,
    changed: Condvar,
}

impl WaitingRoom {
    fn admit(&self, call: Delayed) {
        let due = Instant::now() + (call.since.elapsed() / 4).clamp(PAUSES[0], PAUSES[1]);
        lock(&self.calls).insert((due, serial()), call);
        self.changed.notify_one();
    }

    fn next(&self) -> Delayed {
        let mut calls = lock(&self.calls);
        loop {
            let Some(first) = calls.first_entry() else {
                calls = self.changed.wait(calls).unwrap_or_else(PoisonError::into_inner);
                continue;
            };
            let Some(time) = first.key().0.checked_duration_since(Instant::now()) else {
                return first.remove();
            };
            calls =
                self.changed.wait_timeout(calls, time).unwrap_or_else(PoisonError::into_inner).0;
        }
    }
}

impl Bridge {
    pub(crate) fn serve_oneway(&'static self, mut job: Job, talk: &mut Talk) {
        let sent = CALLS.charge(job.payer, 1).and_then(|_charge| {
            let _busy = self.get_busy(&talk.open);
            self.send_oneway(&mut job)
        });
        match sent {
            Ok(()) => talk.free(job.call),
            Err(error) => {
                self.delay(Delayed { job, since: Instant::now(), is_reported: false }, &error)
            }
        }
    }

    pub(crate) fn retry_forever(&'static self) {
        loop {
            let mut call = self.waiting_room.next();
            if !call.job.call.open.is_closed()
                && let Err(error) = self.send_oneway(&mut call.job)
            {
                self.delay(call, &error);
            }
        }
    }

    fn send_oneway(&'static self, job: &mut Job) -> Result<()> {
        let mut far = Talk::new(self.back_of(job));
        let _pins = self.post(job, &mut far)?;
        far.await_sent(|count| self.count(count))
    }

    /// Has a call tried again, if that can help.
    fn delay(&self, mut call: Delayed, error: &Error) {
        let (Job { payer, call: sent, .. }, is_late) = (&call.job, call.since.elapsed() > PATIENCE);
        let may_pass = match error {
            Error::Dead | Error::Closed => return,
            Error::Failed(Some(Errno::ENOSPC | Errno::ENOMEM)) | Error::NoManager => true,
            // The driver does not say whether it is policy that forbids the objects.
            Error::Failed(None) => sent.header.offsets_size == 0 || !is_late,
            Error::Spent(_) => !is_late,
            _ => false,
        };
        if !may_pass {
            return self.report(*payer, sent.header.code, "is lost", error);
        }
        if is_late && !std::mem::replace(&mut call.is_reported, true) {
            self.report(*payer, sent.header.code, "is still waiting", error);
        }
        self.waiting_room.admit(call);
    }
}
