// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Signals that interrupt a system call and do nothing else.

use std::time::{Duration, Instant};

use anyhow::Result;

extern "C" fn ignore(_signal: libc::c_int) {}

pub fn catch() {
    // SAFETY: all zeros is a valid `sigaction`, which lacks `SA_RESTART`. The handler does nothing.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = ignore as *const () as usize;
        libc::sigaction(libc::SIGUSR1, &raw const action, std::ptr::null_mut());
    }
}

pub fn interrupt(pid: i32, tid: i32) {
    // SAFETY: this takes no pointer.
    unsafe { libc::syscall(libc::SYS_tgkill, pid, tid, libc::SIGUSR1) };
}

/// Interrupts the process's present threads at random moments, for as long as it lives.
pub fn storm() -> Result<()> {
    catch();
    let pid = rustix::process::getpid().as_raw_nonzero().get();
    let tasks = std::fs::read_dir("/proc/self/task")?;
    let tids: Vec<i32> =
        tasks.filter_map(|task| task.ok()?.file_name().to_str()?.parse().ok()).collect();
    std::thread::spawn(move || {
        loop {
            let start = Instant::now();
            tids.iter().for_each(|&tid| interrupt(pid, tid));
            // On a slow kernel, a fixed pause would leave the threads no time for anything else.
            let longest =
                (4 * start.elapsed()).clamp(Duration::from_micros(500), Duration::from_millis(200));
            std::thread::sleep(longest.mul_f64(fastrand::f64()));
        }
    });
    Ok(())
}
