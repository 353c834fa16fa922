// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Bounds the part of the time for which one VM's saves and restores hold up all others.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Each is followed by a pause of so many times its length.
const PAUSE: u32 = 19;
/// A VM can owe so much of its pauses, so a save and a restore now and then never wait.
const CREDIT: Duration = Duration::from_millis(200);
/// A reload waits for a VMM's message, and not much longer than this.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// When a VM's pauses will be over. It outlasts a connection.
pub struct SnapshotTurns(Mutex<Instant>);

/// The time counts until this is dropped.
pub struct SnapshotTurn<'a>(&'a SnapshotTurns, Instant);

impl Default for SnapshotTurns {
    fn default() -> Self {
        Self(Mutex::new(Instant::now()))
    }
}

impl SnapshotTurns {
    /// The caller must hold no lock and no pass.
    pub fn wait(&self) -> SnapshotTurn<'_> {
        let owed = self.0.lock().saturating_duration_since(Instant::now());
        std::thread::sleep(owed.saturating_sub(CREDIT));
        SnapshotTurn(self, Instant::now())
    }
}

impl Drop for SnapshotTurn<'_> {
    fn drop(&mut self) {
        let (Self(turns, start), now) = (&*self, Instant::now());
        let mut end = turns.0.lock();
        let owed = end.saturating_duration_since(*start) + (now - *start) * PAUSE;
        *end = now + owed.min(LONGEST_WAIT);
    }
}
