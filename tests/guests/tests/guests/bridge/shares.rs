// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the host makes of a bridge: its shares and its reports.

use std::time::{Duration, Instant};

use testbed::{Bed, Driver, GuestSpec};
use virtio_binder_client::Peer;

use super::{BOTH_BRIDGED, bed, boot, start_manager};
use crate::fixture::{Vm, aidl_spec, bed_with, share_shows};

#[test]
fn the_host_follows_what_happens_behind_two_bridges() {
    let bed = bed("");
    let [a, b] = &mut boot(&bed, BOTH_BRIDGED);
    the_reports_show_a_call_from_one_bridge_to_the_other(&bed, a, b);
    a_share_that_has_waited_long_is_live_as_soon_as_its_service_is_registered(&bed, b);
}

fn a_share_that_has_waited_long_is_live_as_soon_as_its_service_is_registered(
    bed: &Bed,
    b: &mut Vm,
) {
    share_shows(bed, "c from b to a: live");
    b.stop_service();
    share_shows(bed, "c from b to a: waiting for the service");
    // It looks again after 1, 3, 7 and 15 seconds.
    std::thread::sleep(Duration::from_secs(8));
    b.serve("bt peer c 1");
    let start = Instant::now();
    share_shows(bed, "c from b to a: live");
    println!("live after {:?}", start.elapsed());
    assert!(start.elapsed() < Duration::from_secs(4));
}

#[test]
fn a_stability_mark_passes_a_bridge() {
    let bed = bed_with(
        "vm = [{ name = 'a', own_manager = ['binder'] }, { name = 'b' }]
        share = [{ service = 'demo.hal', from = 'b', to = ['a'] }]",
    );
    let mut vms = [("a", Driver::Bridged), ("b", Driver::Ours)]
        .map(|(name, driver)| Vm::boot(&bed, &GuestSpec { driver, ..aidl_spec(name) }));
    vms.iter_mut().for_each(start_manager);
    let host = Peer::attach(&bed.daemon.socket("c"), "binder", 37).unwrap();
    let greeter = host.serve("demo.IGreeter", |call| Ok(call.reply()));
    host.register("demo.hal", &greeter.vintf_stable()).unwrap();
    assert_eq!(vms[0].says("binder-demo stability hal"), "Vintf");
}

fn the_reports_show_a_call_from_one_bridge_to_the_other(bed: &Bed, a: &mut Vm, b: &Vm) {
    a.sh("bt check who b; bt check who c");
    let mut tracer = bed.daemon.trace(&[]).unwrap();
    a.bg("bt check held c");
    b.service().sees("holding");
    let [status, stacks] = ["status", "stacks"].map(|it| bed.daemon.ask(&[it]).unwrap());
    assert!(tracer.terminate().unwrap());
    let trace = tracer.stdout.lines().join("\n");
    println!("{status}{stacks}{trace}");
    assert!(status.contains("context binder of b: bridged by b/virtio-binder-b["));
    assert_eq!(status.matches(" virtio-binder-b\n").count(), 2, "a bridge has one row");
    for report in [stacks, trace] {
        let has = |text: &&str| report.contains(text);
        assert!(["a/virtio-binder-b[", "code 14", "b/virtio-binder-b["].iter().all(has));
    }
}
