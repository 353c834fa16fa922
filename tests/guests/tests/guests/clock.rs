// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The test bed gives a guest a true clock, on which the timeouts of other tests rest.

use crate::fixture::{Vm, bed, spec};

#[test]
fn a_guests_clock_keeps_pace_with_the_hosts() {
    let bed = bed();
    let mut vm = Vm::boot(&bed, &spec("a"));
    let origin = std::time::Instant::now();
    // The guest's time, between two readings of the host's.
    let read = |vm: &mut Vm| {
        let before = origin.elapsed().as_secs_f64();
        let uptime: f64 = vm.says("cut -d ' ' -f 1 /proc/uptime").parse().unwrap();
        (before, uptime, origin.elapsed().as_secs_f64())
    };
    let first = read(&mut vm);
    vm.sh("sleep 3");
    let last = read(&mut vm);
    let bounds = (last.0 - first.2) * 0.98..(last.2 - first.0) * 1.02;
    assert!(bounds.contains(&(last.1 - first.1)), "{first:?} {last:?}");
}
