// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Carries the core's trace to one reader. What a slow reader has no room for is counted and lost.

use std::io::{self, BufWriter, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use binder_core::Trace;

use super::server::answer;
use crate::hub::Hub;
use crate::report::{Event, Filter};

const BACKLOG: usize = 16 << 10;

pub struct Tap {
    filter: Filter,
    started: Instant,
    steps: SyncSender<(Duration, Trace)>,
    lost: Arc<AtomicU64>,
}

impl Tap {
    /// This never waits.
    pub fn offer(&self, trace: &Trace) {
        if self.filter.admits(trace)
            && self.steps.try_send((self.started.elapsed(), trace.clone())).is_err()
        {
            self.lost.fetch_add(1, Ordering::Relaxed);
        }
    }
}

/// Sends events until the reader closes its half of the stream.
pub fn stream(stream: &UnixStream, hub: &Hub, filter: Filter) -> io::Result<()> {
    let ((steps, received), lost) = (sync_channel(BACKLOG), Arc::default());
    let tap = Arc::new(Tap { filter, started: Instant::now(), steps, lost: Arc::clone(&lost) });
    let set = |change: &dyn Fn(&mut Vec<Arc<Tap>>)| {
        let mut shared = hub.lock();
        change(&mut shared.taps);
        let is_wanted = !shared.taps.is_empty();
        shared.core.set_tracing(is_wanted);
    };
    std::thread::scope(|scope| {
        set(&|taps| taps.push(Arc::clone(&tap)));
        let lost = &lost;
        let writer = answer(stream, Ok(())).and_then(|()| {
            std::thread::Builder::new().spawn_scoped(scope, move || write(stream, &received, lost))
        });
        let result = writer.and_then(|_| io::copy(&mut { stream }, &mut io::sink()));
        set(&|taps| taps.retain(|other| !Arc::ptr_eq(other, &tap)));
        // This ends the writer, once it has sent the rest.
        drop(tap);
        result.map(drop)
    })
}

fn write(
    stream: &UnixStream,
    steps: &Receiver<(Duration, Trace)>,
    lost: &AtomicU64,
) -> io::Result<()> {
    let mut out = BufWriter::new(stream);
    while let Ok(first) = steps.recv() {
        for (time, trace) in std::iter::once(first).chain(steps.try_iter()) {
            let count = lost.swap(0, Ordering::Relaxed);
            for event in (count > 0)
                .then(|| Event::lost(time, count))
                .into_iter()
                .chain([Event::of(time, trace)])
            {
                serde_json::to_writer(&mut out, &event)?;
                out.write_all(b"\n")?;
            }
        }
        out.flush()?;
    }
    Ok(())
}
