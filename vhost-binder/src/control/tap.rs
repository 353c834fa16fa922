// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Carries the core's trace to one reader.

use std::io::{self, BufWriter, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::Receiver;
use std::time::Duration;

use binder_core::Trace;

use super::answer;
use crate::dispatcher::{Dispatcher, Tap};
use crate::report::{Event, Filter};

/// Sends events until the reader closes its half of the stream.
pub fn stream(stream: &UnixStream, dispatcher: &Dispatcher, filter: Filter) -> io::Result<()> {
    let (tap, received) = Tap::new(move |trace| filter.admits(trace));
    let (lost, tap) = (Arc::clone(&tap.lost), Arc::new(tap));
    let set = |change: &dyn Fn(&mut Vec<Arc<Tap>>)| {
        let mut shared = dispatcher.lock();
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
            let loss = (count > 0).then(|| Event::lost(time, count));
            for event in loss.into_iter().chain([Event::of(time, trace)]) {
                serde_json::to_writer(&mut out, &event)?;
                out.write_all(b"\n")?;
            }
        }
        out.flush()?;
    }
    Ok(())
}
