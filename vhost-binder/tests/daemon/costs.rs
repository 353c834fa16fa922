// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the daemon counts, and what it does to spare a crowded host.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use virtio_binder_protocol::{EVENT_CROWDED, Hello, OP_FORGET, OP_HELLO};
use zerocopy::IntoBytes;

use crate::fixture::*;

#[test]
fn requests_kicks_interrupts_and_the_time_under_the_lock_are_counted() {
    let daemon = daemon_with("poll_us = 0");
    let (server, client) = (manager(&attach(&daemon, "a")), process(&attach(&daemon, "b")));
    let look = || {
        let status = json(&daemon, "status");
        let counts = ["requests", "kicks", "interrupts"]
            .map(|name| status["vms"][1]["virtqueues"][name].as_u64().unwrap());
        (counts, status["core_lock_seconds"].as_f64().unwrap())
    };
    let (before, start) = (look(), Instant::now());
    round_trip(&client, &server, b"counted");
    (0..100).for_each(|_| client.expect_nothing());
    let after = look();
    let [requests, kicks, interrupts] = [0, 1, 2].map(|index| after.0[index] - before.0[index]);
    assert!((101..110).contains(&requests) && kicks > 0 && interrupts > 0, "{before:?} {after:?}");
    // Each hold that is timed stands for 61.
    assert!(after.1 > before.1 && after.1 - before.1 < 61.0 * start.elapsed().as_secs_f64());
}

#[test]
fn a_driver_that_asks_is_told_when_the_host_is_crowded() {
    let daemon = daemon();
    let ring = transport(&daemon, "a", |_| {});
    let hello = Hello { features: u64::MAX, ..Hello::CURRENT };
    ring.request(OP_HELLO, 0, 0, hello.as_bytes()).unwrap().ok().unwrap();
    let cores = std::fs::read_to_string("/proc/stat").unwrap().matches("\ncpu").count();
    let done = AtomicBool::new(false);
    let notice = std::thread::scope(|scope| {
        for _ in 0..cores + 8 {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    std::hint::spin_loop()
                }
            });
        }
        // The daemon looks once a millisecond while requests keep coming.
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                ring.request(OP_FORGET, 0, 0, &[0; 4]).unwrap();
            }
        });
        let notice = ring.notice();
        done.store(true, Ordering::Relaxed);
        notice.unwrap()
    });
    assert_eq!((notice.kind, notice.status), (EVENT_CROWDED, 250_000));
}
