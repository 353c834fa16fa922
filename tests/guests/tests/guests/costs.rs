// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What a call costs, in counts that do not depend on timing.

use rustix::process::Signal;
use testbed::Bed;

use crate::fixture::{Vm, bed, signal, system};

fn total(bed: &Bed, metric: &str) -> f64 {
    testbed::total(&bed.daemon.ask(&["metrics"]).unwrap(), metric)
}

#[test]
fn replies_and_frees_cost_no_more_than_they_must() {
    let bed = bed();
    let [a, b] = &mut system(&bed, "1");
    a_freed_reply_gives_its_room_back_though_its_guest_does_nothing_more(&bed, a);
    a_call_that_is_wiped_takes_four_requests_like_any_other(&bed, a, b);
    a_reply_is_freed_and_wiped_without_waiting_for_the_host(bed.daemon.pid(), a);
    a_reply_to_another_vm_is_sent_without_waiting_for_the_host(bed.daemon.pid(), a, b);
}

fn a_call_that_is_wiped_takes_four_requests_like_any_other(bed: &Bed, a: &mut Vm, b: &mut Vm) {
    for vm in [a, b] {
        let before = total(bed, "requests_total");
        assert_eq!(vm.says("touch /tmp/go; bt check secrets b 500"), "all were wiped");
        // The rest opens the device, finds the service and closes again.
        let requests = total(bed, "requests_total") - before;
        assert!((2000.0..2100.0).contains(&requests), "{requests}");
        vm.sh("rm /tmp/go");
    }
}

fn a_freed_reply_gives_its_room_back_though_its_guest_does_nothing_more(bed: &Bed, a: &mut Vm) {
    let client = a.bg("bt check frees b");
    client.sees("holding the reply");
    let buffers = r#"budget_used{budget="buffers",vm="b"}"#;
    let held = total(bed, buffers);
    a.sh("touch /tmp/go");
    client.sees("it is freed");
    signal(a.pid(), Signal::STOP);
    bed.daemon.ask_until(&["metrics"], &format!("{buffers} {}\n", held - 1.0)).unwrap();
    signal(a.pid(), Signal::CONT);
    a.sh("rm /tmp/go");
}

fn a_reply_is_freed_and_wiped_without_waiting_for_the_host(daemon: u32, a: &mut Vm) {
    let client = a.bg("bt check secrets b 3");
    client.sees("holding the last reply");
    signal(daemon, Signal::STOP);
    a.sh("touch /tmp/go");
    client.sees("all were wiped");
    signal(daemon, Signal::CONT);
    a.sh("rm /tmp/go");
}

fn a_reply_to_another_vm_is_sent_without_waiting_for_the_host(daemon: u32, a: &mut Vm, b: &mut Vm) {
    let server = b.bg("bt check serve b aloud");
    server.sees("about to read");
    let client = a.bg("sh -c 'bt check held aloud && echo the reply has come'");
    server.sees("holding");
    signal(daemon, Signal::STOP);
    b.sh("touch /tmp/go");
    server.sees("about to read");
    signal(daemon, Signal::CONT);
    client.sees("the reply has come");
}
