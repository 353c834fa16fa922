// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One reader's share of the core's trace. What it has no room for is counted and lost.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use binder_core::Trace;

const BACKLOG: usize = 16 << 10;

pub struct Tap {
    filter: Box<dyn Fn(&Trace) -> bool + Send + Sync>,
    started: Instant,
    steps: SyncSender<(Duration, Trace)>,
    pub lost: Arc<AtomicU64>,
}

impl Tap {
    /// The receiver gets each step that passes the filter, with its time.
    pub fn new(
        filter: impl Fn(&Trace) -> bool + Send + Sync + 'static,
    ) -> (Self, Receiver<(Duration, Trace)>) {
        let (steps, received) = sync_channel(BACKLOG);
        (
            Self { filter: Box::new(filter), started: Instant::now(), steps, lost: Arc::default() },
            received,
        )
    }

    /// This never waits.
    pub fn offer(&self, trace: &Trace) {
        if (self.filter)(trace)
            && self.steps.try_send((self.started.elapsed(), trace.clone())).is_err()
        {
            self.lost.fetch_add(1, Ordering::Relaxed);
        }
    }
}
