// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! binderfs. Debian builds Linux's driver without it, so these follow its documentation.

use testbed::GuestSpec;

use crate::fixture::{FOREIGNER, Vm, bed, spec, system, system_of};

const MOUNT: &str = "mkdir /mnt && mount -t binder -o stats=global binder /mnt";

#[test]
fn mounts_behave_as_linux_documents() {
    let bed = bed();
    let [a, b] = &mut system(&bed, "1");
    a_containers_mount_is_private_and_max_limits_its_devices(a);
    a.sh("umount /mnt && rmdir /mnt");
    a_mount_shows_its_options_and_a_remount_changes_only_max(a);
    a.sh("umount /mnt && rmdir /mnt");
    a_mount_shows_the_shared_devices_and_an_added_one_is_private(a, b);
}

fn a_mount_shows_the_shared_devices_and_an_added_one_is_private(a: &mut Vm, b: &mut Vm) {
    a.sh(MOUNT);
    b.sh(MOUNT);
    assert_eq!(
        a.says("echo $(ls /mnt)"),
        "binder binder-control binder_logs features hwbinder vndbinder"
    );
    assert_eq!(
        a.says("cd /mnt/features; echo $(grep . *); cd /"),
        "extended_error:1 freeze_notification:1 oneway_spam_detection:1"
    );
    assert_eq!(a.says("BINDER=/mnt/binder bt check who b"), "uid 65534 pid 0");

    let numbers = a.says("bt edge add /mnt/binder-control own");
    assert_eq!(a.says("stat -c %t:%T /mnt/own"), numbers);
    assert_eq!(b.says("bt edge add /mnt/binder-control own"), numbers);
    assert!(a.says("bt edge add /mnt/binder-control own").starts_with("File exists"));
    assert!(a.says("bt edge add /mnt/binder-control a/b").starts_with("Permission denied"));
    a.bg("BINDER=/mnt/own bt manager").sees("ready");
    assert_eq!(a.says("BINDER=/mnt/own bt edge probe"), "a manager answered");
    assert_eq!(b.says("BINDER=/mnt/own bt edge probe"), "BR_DEAD_REPLY");

    // A removed device lives on while it is open, and its name starts afresh.
    assert!(a.says("rm /mnt/own; rm -f /mnt/binder-control; true").contains("not permitted"));
    a.sh("bt edge add /mnt/binder-control own");
    assert_eq!(a.says("BINDER=/mnt/own bt edge probe"), "BR_DEAD_REPLY");
    b.sh("umount /mnt");
}

fn a_containers_mount_is_private_and_max_limits_its_devices(a: &mut Vm) {
    a.sh("mkdir /mnt");
    for namespaces in ["-m -i", "-m -U -r"] {
        let inside = "mount -t binder binder /mnt && BINDER=/mnt/binder bt edge probe";
        assert_eq!(a.says(&format!("unshare {namespaces} sh -c '{inside}'")), "BR_DEAD_REPLY");
    }
    a.sh("mount -t binder -o max=4 binder /mnt && bt edge add /mnt/binder-control fourth && test -c /mnt/fourth");
    assert!(a.says("bt edge add /mnt/binder-control fifth").starts_with("No space"));
    a.sh("rm /mnt/fourth && bt edge add /mnt/binder-control fifth && test -c /mnt/fifth");
    a.sh("! mount -t binder -o stats=local binder /tmp");
}

fn a_mount_shows_its_options_and_a_remount_changes_only_max(a: &mut Vm) {
    let options = "grep ' /mnt ' /proc/mounts | cut -d ' ' -f 4";
    a.sh("mkdir /mnt; mount -t binder binder /mnt");
    assert_eq!(a.says(options), "rw,relatime");
    a.sh("! mount -o remount,stats=global /mnt && umount /mnt");

    a.sh("mount -t binder -o max=3,stats=global binder /mnt");
    assert_eq!(a.says(options), "rw,relatime,max=3,stats=global");
    assert!(a.says("bt edge add /mnt/binder-control fourth").starts_with("No space"));
    a.sh(
        "mount -o remount,max=4 /mnt; bt edge add /mnt/binder-control fourth; test -c /mnt/fourth",
    );
    assert_eq!(a.says(options), "rw,relatime,max=4,stats=global");
    // Devices that are over a lowered limit stay, and count.
    a.sh("mount -o remount,max=2 /mnt; rm /mnt/fourth; test -c /mnt/vndbinder");
    assert!(a.says("bt edge add /mnt/binder-control fourth").starts_with("No space"));
    a.sh("! unshare -m -U -r mount -t binder -o stats=global binder /tmp");
}

#[test]
fn the_parameter_devices_adds_private_devices() {
    let bed = bed();
    let module_parameters = "devices=binder,binder1,,binder2,binder1";
    let [mut a, mut b] = system_of(&bed, "1", |name| GuestSpec {
        module_parameters: module_parameters.into(),
        ..spec(name)
    });
    assert_eq!(
        a.says("echo $(ls /sys/class/virtio_binder)"),
        "binder binder1 binder2 hwbinder vndbinder"
    );
    assert_eq!(a.says("bt check who b"), FOREIGNER);
    a.bg("BINDER=/dev/binder1 bt manager").sees("ready");
    a.sh(MOUNT);
    for (device, answer) in [
        ("/dev/binder1", "a manager answered"),
        ("/mnt/binder1", "a manager answered"),
        ("/dev/binder2", "BR_DEAD_REPLY"),
    ] {
        assert_eq!(a.says(&format!("BINDER={device} bt edge probe")), answer, "{device}");
    }
    assert_eq!(b.says("BINDER=/dev/binder1 bt edge probe"), "BR_DEAD_REPLY");

    b.stop_service();
    b.sh("rmmod virtio_binder; test ! -e /dev/binder1");
    for name in ["a/b", "..", "features"] {
        b.sh(&format!("! insmod /modules/virtio_binder.ko devices={name}"));
        b.sh(&format!("dmesg | grep -F '\"{name}\" cannot be the name of a device'"));
    }
}
