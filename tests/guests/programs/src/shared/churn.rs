// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Uses memory that has many mappings, while other threads keep changing the process's mappings.

use std::collections::BTreeSet;
use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::io::Errno;
use rustix::mm::{MprotectFlags, mprotect};

use super::{View, create};

/// Twice as many as the second module's probes look at.
const MAPPINGS: usize = 128;

/// Spends nearly all of its time with the process's mappings locked.
fn churn(stops: &AtomicBool) -> Result<()> {
    let view = View::writable(&create("memfd", 4 << 20)?)?;
    (0..view.size).step_by(4096).for_each(|offset| view.word(offset).store(1, SeqCst));
    while !stops.load(SeqCst) {
        for access in [MprotectFlags::READ, MprotectFlags::READ | MprotectFlags::WRITE] {
            // SAFETY: this is the whole view, which nothing else uses.
            unsafe { mprotect(view.pointer(0), view.size, access) }?;
        }
    }
    Ok(())
}

/// The different results of `operation` on each view's first word, which it may change.
fn results(views: &[View], operation: impl Fn(&View) -> Result<()>) -> String {
    let result = |view: &View| {
        // On one CPU, the end of this interrupts another thread's change.
        std::thread::sleep(Duration::from_millis(1));
        let result = operation(view);
        view.word(0).store(0, SeqCst);
        match result {
            Ok(()) => "ok".to_string(),
            Err(error) if error.downcast_ref() == Some(&Errno::NOSYS) => "ENOSYS".to_string(),
            Err(error) => error.to_string(),
        }
    };
    Vec::from_iter(views.iter().map(result).collect::<BTreeSet<_>>()).join(" or ")
}

/// Those of one file, and then of the other.
pub fn outcomes(files: [&OwnedFd; 2], operation: impl Fn(&View) -> Result<()>) -> Result<String> {
    let map = |file| (0..MAPPINGS).map(|_| View::writable(file)).collect::<Result<Vec<_>>>();
    let (views, stops) = ([map(files[0])?, map(files[1])?], AtomicBool::new(false));
    // A page fault would wait for the mappings.
    views.iter().flatten().for_each(|view| view.word(0).store(0, SeqCst));
    std::thread::scope(|scope| {
        let churners = [(); 2].map(|()| scope.spawn(|| churn(&stops)));
        let outcomes = views.each_ref().map(|views| results(views, &operation));
        stops.store(true, SeqCst);
        churners.into_iter().try_for_each(|it| it.join().ok().context("it has panicked")?)?;
        Ok(outcomes.join(" then "))
    })
}
