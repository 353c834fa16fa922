// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The daemon or a bridge crashes, is reloaded, or is saved with its guest.

use testbed::{Arch, Bed, GuestSpec};

use super::{BOTH_BRIDGED, BRIDGE, bed, bed_on, boot, boot_as, start_manager};
use crate::fixture::{Vm, aidl_spec};

/// Waits for the share to come back.
const CALLS_AGAIN: &str = "until bt check who b 2>/dev/null; do :; done";

#[test]
fn bridges_outlive_reloads_and_crashes() {
    let bed = bed("");
    let [a, b] = &mut boot(&bed, BOTH_BRIDGED);
    nobody_notices_a_reload(&bed, a);
    a_crash_kills_remote_objects_and_no_local_one_and_the_shares_come_back(&bed, a, b);
}

fn a_crash_kills_remote_objects_and_no_local_one_and_the_shares_come_back(
    bed: &Bed,
    a: &mut Vm,
    b: &mut Vm,
) {
    a.serve("bt peer near 1");
    let local = a.bg("bt check traffic near /tmp/stop");
    for victim in ["daemon", "a", "b"] {
        a.serve("bt life watch b");
        match victim {
            "daemon" => bed.daemon.crash().unwrap(),
            "a" => drop(a.sh(&format!("kill -9 {BRIDGE}"))),
            _ => drop(b.sh(&format!("kill -9 {BRIDGE}"))),
        }
        a.service().sees("death notice 11");
        a.sh(CALLS_AGAIN);
    }
    a.sh("touch /tmp/stop");
    assert!(local.sees("traffic ended").ends_with("dead 0 lives 1"));
}

#[test]
fn a_service_is_not_taken_for_dead_when_its_manager_is() {
    let bed = bed("");
    let [mut a, mut b] = boot(&bed, BOTH_BRIDGED);
    a.sh("bt check who c");
    b.sh("killall -9 rsb_hub");
    // Each takes one of the devices that the bridge has to spare.
    let mut outcomes = (0..10).map(|_| a.bg("bt life give c and stay").sees("r"));
    assert_eq!(outcomes.find(|line| line != "ready").unwrap(), "Error: BR_FAILED_REPLY");
    start_manager(&mut b);
    a.sh("until bt life give c 2>/dev/null; do :; done");
}

fn nobody_notices_a_reload(bed: &Bed, a: &mut Vm) {
    let traffic = a.bg("bt check steady b c /tmp/stop");
    for _ in 0..10 {
        traffic.0.expect_next("round").unwrap();
        bed.daemon.ask(&["reload"]).unwrap();
    }
    a.sh("touch /tmp/stop");
    traffic.sees("all were right");
    assert!(!traffic.0.lines().iter().any(|line| line.contains("death")));
    a.sh("rm /tmp/stop");
}

#[test]
fn a_restored_guest_sees_remote_objects_die_and_gets_its_shares_again() {
    let bed = bed_on(Arch::X86_64, "");
    let spec = |spec| GuestSpec { qemu_10: true, driver: BOTH_BRIDGED[0], ..spec };
    let [mut a, b] = boot_as(&bed, BOTH_BRIDGED, spec);
    a.serve("bt life watch b");
    let (watcher, saved) = (a.service().clone(), a.save().unwrap());
    drop(a);
    let mut a = Vm::of(bed.restore(&spec(aidl_spec("a")), &saved).unwrap());
    a.follow(&watcher).sees("death notice 11");
    a.sh(CALLS_AGAIN);

    a.serve("bt life watch b");
    let saved = b.save().unwrap();
    drop(b);
    a.service().sees("death notice 11");
    let refusing = crate::fixture::pc_bed();
    assert!(refusing.restore(&spec(aidl_spec("b")), &saved).is_err());
    refusing.daemon.wait_for("it has a bridge on binder, which this VM's own_manager").unwrap();
    let _b = Vm::of(bed.restore(&spec(aidl_spec("b")), &saved).unwrap());
    a.sh(CALLS_AGAIN);
    a.sh("bt check ring b c 6");
}
