// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A lock that knows for how long it has been held. For the core's lock, that time limits how many
//! calls one daemon can carry.

use std::ops::{Deref, DerefMut};
use std::sync::MutexGuard;
use std::time::{Duration, Instant};

use crate::guest::mutex::WorkerMutex;

pub struct TimedLock<T>(WorkerMutex<(T, Duration)>);

pub struct Guard<'a, T> {
    lock: &'a TimedLock<T>,
    /// `None` only within [`Self::unlocked`], which has the guard to itself.
    inner: Option<MutexGuard<'a, (T, Duration)>>,
    since: Instant,
}

impl<T> TimedLock<T> {
    pub fn new(value: T) -> Self {
        Self(WorkerMutex::new((value, Duration::ZERO)))
    }

    pub fn lock(&self) -> Guard<'_, T> {
        Guard { lock: self, inner: Some(self.0.lock()), since: Instant::now() }
    }

    pub fn time_held(&self) -> Duration {
        self.0.lock().1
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
        if let Some(mut inner) = self.inner.take() {
            inner.1 += self.since.elapsed();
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
        &self.inner.as_ref().expect("the lock is held").0
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.inner.as_mut().expect("the lock is held").0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_time_for_which_it_is_held_counts() {
        let (lock, step, start) = (TimedLock::new(()), Duration::from_millis(5), Instant::now());
        let mut guard = lock.lock();
        std::thread::sleep(step);
        guard.unlocked(|| std::thread::sleep(4 * step));
        std::thread::sleep(step);
        drop(guard);
        assert!((2 * step..=start.elapsed() - 4 * step).contains(&lock.time_held()));
    }
}
