// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The module with some of its optional parts left out.

use testbed::{GKI_BUILD, GuestSpec};

use crate::fixture::{FOREIGNER, Vm, bed, spec, stock_bed};

#[test]
fn the_build_for_gki_serves_other_vms_beside_linuxs_driver_and_refuses_local_calls() {
    let bed = stock_bed();
    let gki = GuestSpec { module_build: GKI_BUILD, modules: vec!["binder_linux"], ..spec("b") };
    let [mut a, mut b] = [spec("a"), gki].map(|spec| Vm::boot(&bed, &spec));
    a.serve("bt manager");
    a.serve("bt peer a 1");
    b.sh("export BINDER=/dev/virtio-binder; ! grep virtio_binder /proc/filesystems");
    b.serve("bt peer b 1");
    for (vm, other) in [(&mut a, "b"), (&mut b, "a")] {
        assert_eq!(vm.says(&format!("bt check who {other}")), FOREIGNER);
        assert_eq!(vm.says(&format!("bt check file {other}")), "sent 0");
        vm.sh(&format!("bt check payloads {other}"));
    }
    assert!(b.sh("! bt check who b").join(" ").contains("BR_FAILED_REPLY"));
    b.sh("dmesg | grep unchecked_local_calls=1");
    b.sh("cd /sys/module/virtio_binder/parameters; test -e android_priorities");
    b.sh("echo 1 >unchecked_local_calls");
    assert!(b.says("bt check who b").starts_with("uid 0 pid "));
}

#[test]
fn the_smallest_build_calls_another_vm_and_its_descriptors_are_refused() {
    const NOTHING: &[&str] = &[
        "CONFIG_VIRTIO_BINDER_FS=n",
        "CONFIG_VIRTIO_BINDER_AGENT=n",
        "CONFIG_VIRTIO_BINDER_PRIORITIES=n",
        "CONFIG_VIRTIO_BINDER_SECURITY=n",
        "KCFLAGS=-Werror",
    ];
    let bed = bed();
    let smallest = GuestSpec { module_build: NOTHING, ..spec("b") };
    let [mut a, mut b] = [spec("a"), smallest].map(|spec| Vm::boot(&bed, &spec));
    a.serve("bt manager");
    a.serve("bt peer a 1");
    b.sh("test ! -e /sys/module/virtio_binder/parameters/android_priorities");
    b.sh("! grep binder /proc/filesystems && bt check payloads a");
    assert_eq!(b.says("bt check file a"), "BR_FAILED_REPLY -95");
    bed.daemon.wait_for("VM b has no agent").unwrap();
}
