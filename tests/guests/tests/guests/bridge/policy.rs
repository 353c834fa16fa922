// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A bridge is no way around a guest's policy, and no app can spoil it for the others.

use testbed::Driver;

use super::{BOTH_BRIDGED, CLIENT_BRIDGED, bed, boot, complains};
use crate::fixture::{Vm, aidl_spec};

#[test]
fn an_app_gets_only_its_share_of_each_bridges_threads() {
    let bed = bed("");
    let [mut a, mut b] = boot(&bed, BOTH_BRIDGED);
    a.sh("bt check who c");
    b.sh(&format!("kill -STOP {}", b.service().0.pid()));
    a.bg("bt as 10001 bt life hog c").sees("a call ended in BR_FAILED_REPLY");
    complains(&a, "the app with uid 10001 with code 7 has failed: its app or VM has used up");
    for uid in [10002, 1000] {
        a.sh(&format!("bt as {uid} bt check ring b b 1"));
    }
}

#[test]
fn only_the_bridge_reaches_the_host_and_only_what_is_shared() {
    let bed = bed("");
    let [mut a, mut b] = boot(&bed, CLIENT_BRIDGED);
    let direct = "BINDER=/dev/virtio-binder bt as 10001 bt check who b || true";
    assert!(a.says(direct).contains("Permission denied"));

    assert!(a.says("! virtio-binder-bridge").ends_with("a bridge or a manager is running there"));

    // This peer accepts no descriptors, and the sender of a oneway call cannot be told.
    a.serve("bt life watch c");
    b.stop_service();
    a.service().sees("death notice");
    b.serve("FLAGS=0x7f bt peer c 1");
    a.sh("until bt check file c | grep FAILED; do :; done; bt check drop c");
    complains(&a, "with code 10 is lost: the driver refused it (EPERM)");

    b.bg("binder-demo serve secret").sees("registered");
    assert_eq!(a.says("binder-demo visit secret"), "demo.secret is not to be found");
}

#[test]
fn a_context_that_vms_share_is_not_bridged() {
    let bed = crate::fixture::stock_bed();
    let a = Vm::boot(&bed, &testbed::GuestSpec { driver: Driver::Bridged, ..aidl_spec("a") });
    complains(&a, "does not list binder, hwbinder, vndbinder in own_manager");
    crate::fixture::share_shows(&bed, "if it uses Linux's own binder, it needs a bridge");
}
