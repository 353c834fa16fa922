// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A lock that estimates for how long it has been held. For the core's lock, that time limits how
//! many calls one daemon can carry.

use std::ops::{Deref, DerefMut};
use std::sync::MutexGuard;
use std::time::{Duration, Instant};

use crate::pacing::WorkerMutex;

/// Two looks at the clock take longer than most holds, so one hold in so many is timed and stands
/// for them all. A prime keeps in step with no pattern of calls.
const SAMPLING: u32 = 61;

struct Timed<T> {
    value: T,
    held: Duration,
    /// How many holds go by before the next that is timed.
    untimed: u32,
}

pub struct TimedLock<T>(WorkerMutex<Timed<T>>);

pub struct Guard<'a, T> {
    lock: &'a TimedLock<T>,
    /// `None` only within [`Self::unlocked`], which has the guard to itself.
    inner: Option<MutexGuard<'a, Timed<T>>>,
    since: Option<Instant>,
}

impl<T> TimedLock<T> {
    pub fn new(value: T) -> Self {
        Self(WorkerMutex::new(Timed { value, held: Duration::ZERO, untimed: SAMPLING - 1 }))
    }

    pub fn lock(&self) -> Guard<'_, T> {
        let mut inner = self.0.lock();
        let since = (inner.untimed == 0).then(Instant::now);
        inner.untimed = inner.untimed.checked_sub(1).unwrap_or(SAMPLING - 1);
        Guard { lock: self, inner: Some(inner), since }
    }

    pub fn time_held(&self) -> Duration {
        self.0.lock().held
    }
}

impl<T> Guard<'_, T> {
    /// Releases the lock while `work` runs.
    pub fn unlocked<R>(&mut self, work: impl FnOnce() -> R) -> R {
        self.release();
        let result = work();
        *self = self.lock.lock();
        result
    }

    fn release(&mut self) {
        if let (Some(mut inner), Some(since)) = (self.inner.take(), self.since) {
            inner.held += SAMPLING * since.elapsed();
        }
    }
}

impl<T> Drop for Guard<'_, T> {
    fn drop(&mut self) {
        self.release();
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner.as_ref().expect("the lock is held").value
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.inner.as_mut().expect("the lock is held").value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_time_for_which_it_is_held_counts() {
        let (lock, step, start) = (TimedLock::new(()), Duration::from_millis(5), Instant::now());
        (1..SAMPLING).for_each(|_| drop(lock.lock()));
        let mut guard = lock.lock();
        std::thread::sleep(step);
        guard.unlocked(|| std::thread::sleep(4 * step));
        drop(guard);
        assert!((step..=start.elapsed() - 4 * step).contains(&(lock.time_held() / SAMPLING)));
    }
}
