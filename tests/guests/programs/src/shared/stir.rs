// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Keeps counting in some pages of a view, while all else that can happen to pages happens too.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;

use anyhow::{Context, Result, ensure};

use super::{View, last_error};

/// The largest page. Each of these has counters, and is followed by one that gets holes.
const STRIDE: usize = 16 << 10;

pub struct Stirring {
    stops: Arc<AtomicBool>,
    /// Each gives how many times it has counted.
    threads: Vec<JoinHandle<Result<u64>>>,
}

fn counters(view: &View) -> impl Iterator<Item = usize> {
    (0..view.size).step_by(4096).filter(|offset| (offset / STRIDE).is_multiple_of(2))
}

pub fn total(view: &View) -> u64 {
    counters(view).map(|offset| u64::from(view.word(offset).load(SeqCst))).sum()
}

fn count(view: &View) -> u64 {
    counters(view).inspect(|&offset| _ = view.word(offset).fetch_add(1, SeqCst)).count() as u64
}

/// Returns how many times it has counted.
fn meddle(view: &View) -> Result<u64> {
    let (all, size) = (view.pointer(0), view.size);
    let hole = view.pointer((2 * fastrand::usize(..size / STRIDE / 2) + 1) * STRIDE);
    // SAFETY: each range is within the view, and only the holes lose their bytes. The child does
    // nothing but count.
    let result = unsafe {
        match fastrand::u8(..6) {
            0 => libc::madvise(hole, STRIDE, libc::MADV_REMOVE),
            1 | 2 => libc::madvise(all, size, libc::MADV_PAGEOUT),
            3 => libc::madvise(all, size, libc::MADV_DONTNEED),
            4 => {
                let locked = libc::mlock(all, size);
                std::thread::yield_now();
                locked | libc::munlock(all, size)
            }
            _ => match libc::fork() {
                0 => libc::_exit((count(view) == 0).into()),
                child => {
                    let mut status = -1;
                    ensure!(libc::waitpid(child, &raw mut status, 0) == child && status == 0);
                    return Ok(counters(view).count() as u64);
                }
            },
        }
    };
    if result == 0 { Ok(0) } else { Err(last_error()) }
}

impl Stirring {
    pub fn start(view: &Arc<View>) -> Self {
        let stops = Arc::new(AtomicBool::new(false));
        let start = |step: fn(&View) -> Result<u64>| {
            let (view, stops) = (Arc::clone(view), Arc::clone(&stops));
            let steps = std::iter::from_fn(move || (!stops.load(SeqCst)).then(|| step(&view)));
            std::thread::spawn(move || steps.sum())
        };
        let threads = vec![start(|view| Ok(count(view))), start(meddle)];
        Self { stops, threads }
    }

    /// Returns how many times it has counted.
    pub fn stop(self) -> Result<u64> {
        self.stops.store(true, SeqCst);
        self.threads.into_iter().map(|it| it.join().ok().context("it has panicked")?).sum()
    }
}
