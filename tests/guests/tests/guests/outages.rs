// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The module when the daemon is away, the device has gone, or the guest goes down.

use rustix::process::Signal;
use testbed::{GuestSpec, KernelChoice};

use crate::fixture::{FOREIGNER, Vm, bed, bed_on_6_12, signal, spec, stock_bed, system, system_of};

#[test]
fn a_stopped_daemon_holds_up_neither_poll_nor_a_nonblocking_read_nor_the_freezer() {
    let bed = bed();
    let daemon = bed.daemon.pid();
    let mut a = Vm::boot(&bed, &spec("a"));
    let program = a.bg("bt edge away");
    program.sees("ready");
    signal(daemon, Signal::STOP);
    let opener = a.bg("bt edge probe");
    let pid = opener.0.pid();
    a.sh(&format!(
        "until grep -q '^State:.D' /proc/{pid}/status; do :; done; sleep 0.1; touch /tmp/go"
    ));
    assert_eq!(program.sees("read:"), "read: Err(WouldBlock)");
    program.sees("poll: 0");
    a.sh(&format!("mkdir /v1; mount -t cgroup -o freezer none /v1; mkdir /v1/g; echo {pid} >/v1/g/cgroup.procs"));
    a.sh(
        "s=/v1/g/freezer.state; echo FROZEN >$s; until grep FROZEN $s; do :; done; echo THAWED >$s",
    );
    signal(daemon, Signal::CONT);
    program.sees("poll: 1");
    opener.sees("BR_DEAD_REPLY");
}

#[test]
fn a_file_that_is_sent_after_the_device_has_gone_is_released() {
    let bed = bed();
    let mut a = Vm::boot(&bed, &spec("a"));
    let program = a.bg("bt edge late");
    program.sees("ready");
    a.sh("echo 1 >$(readlink -f /sys/class/virtio_binder/binder/device)/../remove; touch /tmp/go");
    program.sees("Connection refused");
    program.sees("the pipe ended after 0 bytes");
}

/// kexec goes through the same hook, and likewise leaves the device as it is.
#[test]
fn a_guest_that_halts_has_died_to_its_peers() {
    let bed = bed();
    let [mut a, mut b] = system(&bed, "2");
    a.bg("bt peer c 2");
    let client = a.bg("bt check hang b c 1");
    b.service().sees("b hangs");
    b.start("halt -f").unwrap();
    client.sees("ended in BR_DEAD_REPLY");
    client.sees("death notice");
    bed.daemon.ask_until(&["status"], "VM b: connected").unwrap();
}

#[test]
fn a_guest_that_panics_and_hangs_has_died_to_its_peers() {
    let bed = bed();
    let [mut a] = system(&bed, "");
    a.bg("bt peer c 2");
    // It is no `Vm`, since its kernel is meant to complain.
    let mut b = bed.boot(&spec("b")).unwrap();
    let service = b.spawn("bt peer b 2").unwrap();
    let client = a.bg("bt check hang b c 1");
    service.expect("b hangs").unwrap();
    b.start("echo 0 >/proc/sys/kernel/panic; echo c >/proc/sysrq-trigger").unwrap();
    client.sees("ended in BR_DEAD_REPLY");
    client.sees("death notice");
    bed.daemon.ask_until(&["status"], "VM b: connected").unwrap();
}

#[test]
fn after_a_crash_a_program_that_only_polls_on_is_killed_and_one_that_reopens_is_not() {
    let bed = bed();
    let mut a = Vm::boot(&bed, &spec("a"));
    let programs = ["ignore", "reopen"].map(|then| a.bg(&format!("bt edge deaf {then}")));
    programs.iter().for_each(|program| drop(program.sees("ready")));
    bed.daemon.crash().unwrap();
    let statuses = programs.map(|program| a.says(&format!("wait {}; echo $?", program.0.pid())));
    assert_eq!(statuses, ["137", "0"]);
    a.sh("dmesg | grep 'keeps polling a device that the host has lost'");
}

#[test]
fn a_vmm_option_that_cannot_be_served_is_named() {
    let bed = bed();
    let with = |name: &str, options: &'static str| GuestSpec {
        attach_edits: vec![("queue-size=256", options)],
        ..spec(name)
    };
    let _guest = bed.boot(&with("a", "num-request-queues=2")).unwrap();
    bed.daemon.wait_for("num-request-queues").unwrap();
    assert!(bed.daemon.log().lines().iter().all(|line| !line.contains("memory")));

    let mut b = Vm::boot(&bed, &with("b", "queue-size=1"));
    assert_eq!(b.wait().unwrap().status, 125);
    b.sh("dmesg | grep 'queue-size of at least 2'");

    let mut c = Vm::boot(&bed, &with("c", "queue-size=2"));
    c.serve("bt manager");
    c.serve("bt peer c 4 storm");
    c.sh("bt check payloads c && bt check storm c 200");
}

#[test]
fn a_guest_that_wakes_from_hibernation_gets_a_new_session() {
    // On Debian's 5.10 and 6.1, `test_resume` fails with EBUSY.
    let is_affected = matches!(KernelChoice::inherited().series(), "5.10" | "6.1");
    let bed = if is_affected { bed_on_6_12("") } else { stock_bed() };
    let swap = tempfile::NamedTempFile::new().unwrap();
    swap.as_file().set_len(400 << 20).unwrap();
    let disk =
        vec!["-drive".into(), format!("file={},format=raw,if=virtio", swap.path().display())];
    let [mut a, mut b] = system_of(&bed, "1", |name| match name {
        "b" => GuestSpec { vmm_arguments: disk.clone(), modules: vec!["virtio_blk"], ..spec(name) },
        _ => spec(name),
    });
    b.sh("mkswap /dev/vda && swapon /dev/vda && cat /sys/block/vda/dev >/sys/power/resume");
    // This goes on after the image is made, as hibernation does, and then goes back to the image.
    b.sh("echo test_resume >/sys/power/disk && echo disk >/sys/power/state");
    b.service().sees("a looper failed: BINDER_WRITE_READ: Connection refused");
    b.serve("bt peer b 1");
    assert_eq!(a.says("bt check who b"), FOREIGNER);
}

/// QEMU will not give the carrier that feature, so another device stands in for one that has it.
#[test]
fn a_device_that_needs_dma_addresses_is_refused() {
    let bed = bed();
    let device = ["-device", "virtio-rng-pci,iommu_platform=on,disable-legacy=on"];
    let (vmm_arguments, module_parameters) =
        (device.map(String::from).into(), "device_id=4".into());
    let mut a = Vm::boot(&bed, &GuestSpec { vmm_arguments, module_parameters, ..spec("a") });
    a.sh("dmesg | grep 'this device cannot have iommu_platform'");
    assert_eq!(a.says("bt edge probe"), "BR_DEAD_REPLY");
}
