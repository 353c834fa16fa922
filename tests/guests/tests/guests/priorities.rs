// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The parameter `android_priorities`. Debian's kernels have no Android driver to compare with, so
//! the expected values follow the source of Android's common kernel.

use testbed::{Bed, GuestSpec, KernelChoice};

use crate::fixture::{Vm, bed_with, spec, system_of};

const PARAMETER: &str = "/sys/module/virtio_binder/parameters/android_priorities";
/// An object's flags, with the minimum that libbinder gives by default: nice 19.
const PLAIN: &str = "FLAGS=0x13";
const INHERITS: &str = "FLAGS=0x813";

/// Linux 5.10 does not let a module set a policy.
fn bed(config: &str) -> Bed {
    match KernelChoice::inherited().series() {
        "5.10" => crate::fixture::bed_on_6_12(config),
        _ => bed_with(config),
    }
}

fn android(name: &str) -> GuestSpec {
    GuestSpec { module_parameters: "android_priorities=1".into(), ..spec(name) }
}

/// Starts a peer behind these words, and returns its pid.
fn peer(vm: &mut Vm, name: &str, words: &str) -> String {
    let peer = vm.bg(&format!("{words} bt peer {name} 3"));
    peer.sees("ready");
    peer.0.pid()
}

/// What a call is served at, if it is made behind these words.
fn served(vm: &mut Vm, words: &str, name: &str) -> String {
    vm.says(&format!("{words} bt check priority {name}"))
}

/// Waits until each thread has this nice value, real-time priority and policy.
fn all_return_to(vm: &mut Vm, pid: &str, fields: &str) {
    vm.sh(&format!(
        "while cut -d ' ' -f 19,40,41 /proc/{pid}/task/*/stat | grep -qvx -- '{fields}'; do :; done"
    ));
}

#[test]
fn the_parameter_can_be_changed_while_the_guest_runs() {
    let bed = bed("");
    let [a] = &mut system_of(&bed, "", spec);
    no_real_time_thread_runs_until_a_device_has_the_parameter(a);
    a.sh(&format!("echo 0 >{PARAMETER}"));
    the_parameter_holds_for_later_opens_and_without_it_only_nice_is_lent(a);
}

fn no_real_time_thread_runs_until_a_device_has_the_parameter(a: &mut Vm) {
    let count = "cat /proc/[0-9]*/comm 2>/dev/null | grep -c vb_booster; true";
    assert_eq!(a.says(count), "0");
    a.sh(&format!("echo 1 >{PARAMETER}; bt edge probe; bt edge probe"));
    assert_eq!(a.says(count), "1");
}

#[test]
fn priorities_are_lent_as_on_android() {
    let bed = bed("[[vm]]\nname = 'a'\nbest_rt_priority = 30");
    let [a, b, c] = &mut system_of(&bed, "1", android);
    a_real_time_caller_is_served_at_its_priority_and_the_thread_is_restored(a);
    an_objects_minimum_holds_for_calls_and_oneway_calls(a);
    a_server_without_the_capability_gets_what_its_limits_allow(a);
    real_time_priority_passes_between_vms_only_as_far_as_the_host_allows(a, b, c);
}

fn a_real_time_caller_is_served_at_its_priority_and_the_thread_is_restored(a: &mut Vm) {
    let pid = peer(a, "audio", &format!("{INHERITS} bt nice 3"));
    for (caller, priority) in [
        ("bt fifo 50", "fifo 50"),
        ("bt rr 7", "rr 7"),
        ("bt nice -7", "normal -7"),
        ("bt batch 0", "batch 0"),
        // A policy that is not passed on leaves the thread at its process's default.
        ("bt idle 0", "normal 3"),
    ] {
        assert_eq!(served(a, caller, "audio"), priority);
        all_return_to(a, &pid, "3 0 0");
    }

    peer(a, "plain", &format!("{PLAIN} bt nice 3"));
    assert_eq!(served(a, "bt fifo 50", "plain"), "normal 0");
    // A server that is real-time itself is lowered for a call, and comes back.
    let pid = peer(a, "urgent", &format!("{INHERITS} bt fifo 9"));
    assert_eq!(served(a, "bt nice 5", "urgent"), "normal 5");
    a.sh(&format!(
        "while cut -d ' ' -f 40,41 /proc/{pid}/task/*/stat | grep -qvx '9 1'; do :; done"
    ));
}

fn an_objects_minimum_holds_for_calls_and_oneway_calls(a: &mut Vm) {
    // SCHED_FIFO at 20.
    let server = a.bg("FLAGS=0xa14 bt peer least 1");
    server.sees("ready");
    a.sh("bt fifo 50 bt check lend least");
    assert_eq!(server.sees("a oneway call"), "a oneway call runs at fifo 20");
    assert_eq!(served(a, "bt nice -20", "least"), "fifo 20");
    assert_eq!(served(a, "bt rr 20", "least"), "fifo 20");
    assert_eq!(served(a, "bt rr 21", "least"), "rr 21");
    all_return_to(a, &server.0.pid(), "0 0 0");

    // It also holds for a more urgent caller whose own priority the object does not take.
    for (name, flags, least) in [("fifo", "0x214", "fifo 20"), ("nice", "0xf6", "normal -10")] {
        let pid = peer(a, name, &format!("FLAGS={flags}"));
        assert_eq!(served(a, "bt fifo 50", name), least);
        all_return_to(a, &pid, "0 0 0");
    }
}

fn a_server_without_the_capability_gets_what_its_limits_allow(a: &mut Vm) {
    a.sh("chmod 666 /dev/binder");
    for (name, real_time, nice, priority) in
        [("some", 20, 0, "fifo 20"), ("nice", 0, 30, "normal -10"), ("none", 0, 0, "normal 0")]
    {
        let limits = format!("sh -c 'ulimit -r {real_time}; ulimit -e {nice}; exec \"$@\"' sh");
        let pid = peer(a, name, &format!("{INHERITS} {limits} bt as 10001"));
        assert_eq!(served(a, "bt fifo 50", name), priority);
        all_return_to(a, &pid, "0 0 0");
    }
}

fn the_parameter_holds_for_later_opens_and_without_it_only_nice_is_lent(a: &mut Vm) {
    peer(a, "before", INHERITS);
    a.sh(&format!("echo 1 >{PARAMETER}"));
    peer(a, "after", INHERITS);
    let both = |a: &mut Vm| ["before", "after"].map(|name| served(a, "bt nice 4 bt fifo 50", name));
    assert_eq!(both(a), ["normal 4", "fifo 50"]);
    a.sh(&format!("echo 0 >{PARAMETER}"));
    assert_eq!(both(a), ["normal 4", "normal 4"]);
}

fn real_time_priority_passes_between_vms_only_as_far_as_the_host_allows(
    a: &mut Vm,
    b: &mut Vm,
    c: &mut Vm,
) {
    let pid = peer(b, "audio", INHERITS);
    assert_eq!(served(a, "bt fifo 20", "audio"), "fifo 20");
    assert_eq!(served(a, "bt fifo 50", "audio"), "fifo 30");
    assert_eq!(served(c, "bt fifo 50", "audio"), "normal 0");
    assert_eq!(served(c, "bt nice -9 bt rr 1", "audio"), "normal 0");
    all_return_to(b, &pid, "0 0 0");

    // From here on, no ordinary task of this guest runs while a real-time one can.
    b.sh("echo -1 >/proc/sys/kernel/sched_rt_runtime_us; mount -t debugfs none /sys/kernel/debug; \
          for file in /sys/kernel/debug/sched/fair_server/*/runtime; do [ ! -e $file ] || echo 0 >$file; done");
    assert_eq!(a.says("bt fifo 20 bt check starved audio"), "fifo 20");
    all_return_to(b, &pid, "0 0 0");
}

#[test]
fn a_kernel_that_cannot_set_a_policy_refuses_the_parameter() {
    let bed = Bed::new(&KernelChoice::debian("5.10"), &["a"], "").unwrap();
    let mut a = Vm::boot(&bed, &spec("a"));
    a.sh(&format!("! echo 1 >{PARAMETER} && dmesg | grep 'android_priorities needs a kernel'"));
    assert_eq!(a.says(&format!("cat {PARAMETER}")), "N");
}
