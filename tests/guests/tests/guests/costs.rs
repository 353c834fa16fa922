// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What a call costs, in counts that do not depend on timing.

use testbed::{Bed, host};

use crate::fixture::{bed, system};

fn requests(bed: &Bed) -> u32 {
    total(bed, "vhost_binder_requests_total")
}

fn total(bed: &Bed, metric: &str) -> u32 {
    let metrics = bed.daemon.ask(&["metrics"]).unwrap();
    let samples = metrics.lines().filter(|line| line.starts_with(metric));
    samples.map(|line| line.rsplit(' ').next().unwrap().parse::<u32>().unwrap()).sum()
}

fn signal(pid: u32, name: &str) {
    let command = format!("kill -{name} {pid}");
    host::run(host::command("sh").args(["-c", &command])).unwrap();
}

#[test]
fn a_call_that_is_wiped_takes_four_requests_like_any_other() {
    let bed = bed();
    let [mut a, mut b] = system(&bed, "1");
    for vm in [&mut a, &mut b] {
        let before = requests(&bed);
        assert_eq!(vm.says("touch /tmp/go; bt check secrets b 500"), "all were wiped");
        // The rest opens the device, finds the service and closes again.
        assert!((2000..2100).contains(&(requests(&bed) - before)), "{}", requests(&bed) - before);
    }
}

#[test]
fn a_freed_reply_gives_its_room_back_though_its_guest_does_nothing_more() {
    let bed = bed();
    let [mut a, _b] = system(&bed, "1");
    let client = a.bg("bt check frees b");
    client.sees("holding the reply");
    let buffers = r#"vhost_binder_budget_used{budget="buffers",vm="b"}"#;
    let held = total(&bed, buffers);
    a.sh("touch /tmp/go");
    client.sees("it is freed");
    signal(a.pid(), "STOP");
    bed.daemon.ask_until(&["metrics"], &format!("{buffers} {}\n", held - 1)).unwrap();
}

#[test]
fn a_reply_is_freed_and_wiped_without_waiting_for_the_host() {
    let bed = bed();
    let daemon = bed.daemon.pid();
    let [mut a, _b] = system(&bed, "1");
    let client = a.bg("bt check secrets b 3");
    client.sees("holding the last reply");
    signal(daemon, "STOP");
    a.sh("touch /tmp/go");
    client.sees("all were wiped");
    signal(daemon, "CONT");
}

#[test]
fn a_reply_to_another_vm_is_sent_without_waiting_for_the_host() {
    let bed = bed();
    let daemon = bed.daemon.pid();
    let [mut a, mut b] = system(&bed, "1");
    let server = b.bg("bt check serve b aloud");
    server.sees("about to read");
    let client = a.bg("sh -c 'bt check held aloud && echo the reply has come'");
    server.sees("holding");
    signal(daemon, "STOP");
    b.sh("touch /tmp/go");
    server.sees("about to read");
    signal(daemon, "CONT");
    client.sees("the reply has come");
}
