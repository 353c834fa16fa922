// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! How every benchmark program times its calls and reports, so that all paths are measured alike.

mod counted;
mod report;
pub mod trace;

use std::sync::Barrier;
use std::time::{Duration, Instant};

pub use counted::Counted;
pub use report::Report;

/// How many calls make a burst, which is timed as a whole.
pub const BURST: u32 = 8;

/// Runs each of `callers` again and again on a thread of its own: for a fifth of `duration` to
/// warm up, and then for `duration`. The clock stops after `finish`, which is told how many calls
/// there were in all.
pub fn measure<E: Send>(
    duration: Duration,
    callers: Vec<impl FnMut() -> Result<(), E> + Send>,
    finish: impl FnMut(usize) -> Result<(), E>,
) -> Result<(), E> {
    measure_paced(duration, Duration::ZERO, callers, finish)
}

/// Like [`measure`], with a pause before each call that does not count as its time. If the
/// environment has a [`Counted`], the first caller follows that instead.
pub fn measure_paced<E: Send>(
    duration: Duration,
    pause: Duration,
    mut callers: Vec<impl FnMut() -> Result<(), E> + Send>,
    mut finish: impl FnMut(usize) -> Result<(), E>,
) -> Result<(), E> {
    if let Some(counted) = Counted::from_environment() {
        return counted.run(&mut callers[0]);
    }
    let gate = Barrier::new(callers.len() + 1);
    let (warmed, warm_counts) = std::sync::mpsc::channel();
    std::thread::scope(|scope| {
        let spawn = |mut call| {
            let (gate, warmed) = (&gate, warmed.clone());
            scope.spawn(move || {
                let warm_up = repeat(duration / 5, pause, &mut call);
                let _ = warmed.send(warm_up.as_ref().map_or(0, Vec::len));
                gate.wait();
                warm_up.and_then(|_| repeat(duration, pause, &mut call))
            })
        };
        let threads: Vec<_> = callers.into_iter().map(spawn).collect();
        let warm_calls: usize = warm_counts.iter().take(threads.len()).sum();
        let warm_up = finish(warm_calls);
        println!("{}", Report::BEGIN);
        let start = Instant::now();
        gate.wait();
        let mut times = Vec::new();
        for thread in threads {
            times.extend(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        warm_up.and_then(|()| finish(warm_calls + times.len()))?;
        report::print(times, start);
        Ok(())
    })
}

fn repeat<E>(
    duration: Duration,
    pause: Duration,
    call: &mut impl FnMut() -> Result<(), E>,
) -> Result<Vec<Duration>, E> {
    let mut times = Vec::with_capacity(1 << 16);
    let start = Instant::now();
    let mut before = start;
    loop {
        if !pause.is_zero() {
            std::thread::sleep(pause);
            before = Instant::now();
        }
        call()?;
        let after = Instant::now();
        times.push(after - before);
        if after - start >= duration {
            return Ok(times);
        }
        before = after;
    }
}
