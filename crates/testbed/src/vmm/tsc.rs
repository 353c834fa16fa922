// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The frequency of the host's time stamp counter, which QEMU's emulator passes on to its guests.
//!
//! Linux would measure it at boot against an emulated timer. If the host preempts the vCPU during
//! that, the guest's clock can run many times too fast ever after.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

/// The counter and the clock at one moment. Of several tries, the least disturbed one counts.
fn sample() -> (u64, Instant) {
    let read = |_| {
        let before = Instant::now();
        // SAFETY: Every x86-64 processor has this instruction, and it touches no memory.
        let count = unsafe { std::arch::x86_64::_rdtsc() };
        (before.elapsed(), count, before)
    };
    let (_, count, time) = (0..16).map(read).min().expect("there are tries");
    (count, time)
}

/// Measures on first use.
pub(crate) fn khz() -> u128 {
    static KHZ: OnceLock<u128> = OnceLock::new();
    *KHZ.get_or_init(|| {
        let (first, start) = sample();
        std::thread::sleep(Duration::from_millis(50));
        let (last, end) = sample();
        u128::from(last.wrapping_sub(first)) * 1_000_000 / (end - start).as_nanos()
    })
}
