// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Keeps every thread of the process from its guests while the state or a snapshot is saved,
//! and while the state is restored.
//!
//! A thread needs a pass to take a kick, to write to a guest or to change what is saved. It has at
//! most one, takes it before any other lock, and gives it up while it waits.

use std::time::Duration;

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

/// No request takes nearly so long. It is less than the supervisor waits.
pub const LONGEST_REQUEST: Duration = Duration::from_secs(5);

static GATE: RwLock<()> = RwLock::new(());

pub type Pass = RwLockReadGuard<'static, ()>;
/// The gate opens when this is dropped.
pub type Closed = RwLockWriteGuard<'static, ()>;

pub fn pass() -> Pass {
    GATE.read()
}

/// Waits for the passes that are out.
pub fn close(timeout: Duration) -> Option<Closed> {
    GATE.try_write_for(timeout)
}
