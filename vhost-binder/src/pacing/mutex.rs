// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The lock for whatever the workers of two VMs can want at once.
//!
//! parking_lot's mutex yields the core while it waits. A worker usually runs on the core of the
//! vCPU that has kicked it, so that vCPU would get the core back and poll in vain for its answer.
//! The standard library's mutex sleeps instead, and a worker that wakes goes ahead of the vCPU.

use std::sync::{MutexGuard, PoisonError};

#[derive(Default)]
pub struct WorkerMutex<T>(std::sync::Mutex<T>);

impl<T> WorkerMutex<T> {
    pub fn new(value: T) -> Self {
        Self(value.into())
    }

    /// Like the daemon's other locks, it knows no poisoning.
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
