// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the other tests need of the test bed's guests.

use crate::fixture::{Vm, bed, spec};

#[test]
fn a_guest_keeps_its_programs_apart_and_its_clock_true() {
    let bed = bed();
    let vm = &mut Vm::boot(&bed, &spec("a"));
    a_command_gets_no_line_of_a_program_in_the_background(vm);
    a_command_runs_although_a_program_ends_just_as_it_starts(vm);
    a_guests_clock_keeps_pace_with_the_hosts(vm);
}

fn a_command_gets_no_line_of_a_program_in_the_background(vm: &mut Vm) {
    // The status of its own start would otherwise land in one of its lines.
    let chatter = vm.bg(
        "while :; do test -e /tmp/go || continue; printf '%03000d\\n' 1; printf half; echo; done",
    );
    vm.sh("touch /tmp/go");
    chatter.sees("half");
    for _ in 0..5 {
        assert_eq!(vm.sh("printf '%05000d\\n' 2; printf end"), [&format!("{:05000}", 2), "end"]);
    }
    vm.stop(&chatter.0).unwrap();
    let long = format!("{:03000}", 1);
    assert!(chatter.0.lines().iter().all(|line| line == "half" || long.starts_with(line)));
    assert!(vm.start("echo one & echo two").is_err());
}

fn a_command_runs_although_a_program_ends_just_as_it_starts(vm: &mut Vm) {
    vm.sh("mkdir /tmp/ran");
    for round in 0..60 {
        vm.bg(&format!("usleep {}", round * 500));
        vm.sh(&format!(": >/tmp/ran/{round}"));
    }
    assert_eq!(vm.says("ls /tmp/ran | wc -l"), "60");
}

/// The timeouts of other tests rest on this.
fn a_guests_clock_keeps_pace_with_the_hosts(vm: &mut Vm) {
    let origin = std::time::Instant::now();
    // The guest's time, between two readings of the host's.
    let read = |vm: &mut Vm| {
        let before = origin.elapsed().as_secs_f64();
        let uptime: f64 = vm.says("cut -d ' ' -f 1 /proc/uptime").parse().unwrap();
        (before, uptime, origin.elapsed().as_secs_f64())
    };
    let first = read(vm);
    vm.sh("sleep 3");
    let last = read(vm);
    let bounds = (last.0 - first.2) * 0.98..(last.2 - first.0) * 1.02;
    assert!(bounds.contains(&(last.1 - first.1)), "{first:?} {last:?}");
}
