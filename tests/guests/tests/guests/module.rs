// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The module where it meets the rest of the guest's kernel.

use std::path::{Path, PathBuf};

use testbed::{Arch, GuestSpec, host};

use crate::fixture::{FOREIGNER, Vm, bed, reference, spec, system_of};

fn client32(arch: Arch) -> anyhow::Result<PathBuf> {
    const OPTIONS: &str = "-static -nostdlib -fno-pie -fno-stack-protector -Wall -Wextra -Werror";
    let compiler = if arch.is_native() {
        "cc -m32 -I/usr/include/x86_64-linux-gnu"
    } else {
        testbed::install(&[("clang", Some("clang"))])?;
        "clang -Os --target=armv7-linux-gnueabi --ld-path=aarch64-linux-gnu-ld -I/usr/aarch64-linux-gnu/include"
    };
    let source = host::repository().join("tests/guests/data/client32.c");
    let name = format!("client32-{}", host::fingerprint(&(compiler, std::fs::read(&source)?)));
    let compile = |directory: &Path| {
        let mut command = host::command("env");
        command.args(compiler.split(' ')).args(OPTIONS.split(' ')).arg(&source);
        host::capture(command.args(["-o", "client32"]).current_dir(directory)).map(drop)
    };
    Ok(host::cached(&name, "building a 32-bit client", compile)?.join("client32"))
}

#[test]
fn the_module_gets_along_with_the_rest_of_the_kernel() {
    let bed = bed();
    let [a, b] = &mut system_of(&bed, "1", |name| spec(name).with(client32));
    the_pages_of_a_burst_come_back_under_pressure(a, b);
    a_32_bit_program_calls_another_vm(a);
    blocked_readers_hold_up_neither_freezer_nor_suspend(a, b);
    the_module_unloads_and_loads_again(a, b);
    removing_the_device_fails_its_users_and_tells_their_peers(a, b);
}

fn a_32_bit_program_calls_another_vm(a: &mut Vm) {
    assert_eq!(a.says("client32"), FOREIGNER);
}

#[test]
fn fork_exec_and_tampering_with_the_mapping_end_as_on_linux() {
    let bed = bed();
    let [ours, linux] = [spec("a"), reference()].map(|spec| {
        let mut vm = Vm::boot(&bed, &spec);
        // The program that replaces a manager finds that manager gone.
        vm.sh("bt edge exec sh -c 'until bt edge probe | grep -q DEAD; do :; done'");
        vm.serve("bt manager");
        vm.sh("bt edge mapping")
    });
    assert_eq!(ours, linux);
    assert_eq!(ours.len(), 7, "{ours:#?}");
}

fn the_module_unloads_and_loads_again(a: &mut Vm, b: &mut Vm) {
    for _ in 0..3 {
        assert!(b.says("rmmod virtio_binder; true").contains("can't unload"));
        b.stop_service();
        b.sh("rmmod virtio_binder && test ! -e /dev/binder");
        b.sh("insmod /modules/virtio_binder.ko");
        b.serve("bt peer b 2");
        assert_eq!(a.says("bt check who b"), FOREIGNER);
    }
}

fn removing_the_device_fails_its_users_and_tells_their_peers(a: &mut Vm, b: &mut Vm) {
    a.bg("bt peer c 2");
    let client = a.bg("bt check hang b c 1");
    b.service().sees("b hangs");
    b.sh("echo 1 >$(readlink -f /sys/class/virtio_binder/binder/device)/../remove; test ! -e /dev/binder");
    b.service().sees("a looper failed: BINDER_WRITE_READ: Connection refused");
    client.sees("ended in BR_DEAD_REPLY");
    client.sees("death notice");
    b.sh("echo 1 >/sys/bus/pci/rescan; until test -e /dev/binder; do :; done");
    assert_eq!(b.says("bt check who c"), FOREIGNER);
}

#[test]
fn another_tag_is_left_alone_and_the_drivers_own_id_is_a_parameter() {
    let bed = bed();
    let mut a = Vm::boot(
        &bed,
        &GuestSpec { attach_edits: vec![("tag=vhost-binder", "tag=vhost-binder2")], ..spec("a") },
    );
    assert_eq!(a.wait().unwrap().status, 125);
    a.sh("cd /sys/bus/virtio/drivers; test -e virtiofs/virtio0 && echo virtio0 >virtiofs/unbind");
    a.sh("! echo virtio0 >virtio_binder/bind");
    a.sh("rmmod virtio_binder && insmod /modules/virtio_binder.ko device_id=26");
    assert_eq!(a.says("bt edge probe"), "BR_DEAD_REPLY");
}

fn blocked_readers_hold_up_neither_freezer_nor_suspend(a: &mut Vm, b: &mut Vm) {
    b.stop_service();
    b.serve("bt peer b 4");
    b.sh("peer=$!; mkdir /v1 /v2; mount -t cgroup -o freezer none /v1; mount -t cgroup2 none /v2; mkdir /v1/g /v2/g");
    let sleeps = [
        "echo $peer >/v1/g/cgroup.procs; s=/v1/g/freezer.state; echo FROZEN >$s; until grep FROZEN $s; do :; done; echo THAWED >$s",
        "echo $peer >/v2/g/cgroup.procs; s=/v2/g/cgroup; echo 1 >$s.freeze; until grep 'frozen 1' $s.events; do :; done; echo 0 >$s.freeze",
        // This goes as far as resetting the device, and then turns back.
        "echo 0 >/sys/module/suspend/parameters/pm_test_delay; echo devices >/sys/power/pm_test && echo freeze >/sys/power/state",
    ];
    for sleep in sleeps {
        a.start("bt check numbered b 3000").unwrap();
        b.sh(sleep);
        assert!(a.finish().unwrap().pop().unwrap().starts_with("calls 3000 "));
    }
    assert_eq!(b.says("cat /sys/power/suspend_stats/success"), "1");
}

fn the_pages_of_a_burst_come_back_under_pressure(a: &mut Vm, b: &mut Vm) {
    const RECLAIM: &str = "until test $(resident) = 0; do echo 2 >/proc/sys/vm/drop_caches; done";
    b.sh("resident() { grep -A9 /dev/binder /proc/$!/smaps | awk '/^Rss/ { print $2 }'; }");
    for _ in 0..2 {
        a.sh("bt check payloads b");
        assert_eq!(b.says("resident"), "992");
        b.sh(RECLAIM);
    }
    // Here the looper frees its buffer after one reclaim, in the ioctl that it then blocks in.
    a.sh("bt check hold b");
    b.service().sees("holding");
    b.sh("echo 2 >/proc/sys/vm/drop_caches; sleep 0.3; test $(resident) -gt 290; touch /tmp/go");
    b.sh(RECLAIM);
}
