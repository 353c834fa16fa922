// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Writable memory between VMs, through windows and the second module.

mod moves;
mod outages;
pub mod queues;

use testbed::{Bed, GuestSpec, KernelChoice, windows_for};

use crate::descriptors::{arrange, cast, linux, play, steps};
use crate::fixture::{self, Vm, reference};

/// Each pair has a window, and `a` trusts `b` with read-only memory.
fn bed_on(kernel: &KernelChoice, vms: &[&str]) -> Bed {
    let listed: String = vms.iter().map(|vm| format!("[[vm]]\nname = '{vm}'\n")).collect();
    let windows = windows_for(vms).replacen("]\n\n", "]\ntrusted = ['b']\n", 1);
    Bed::new(kernel, vms, &(listed + &windows)).unwrap()
}

fn bed() -> Bed {
    bed_on(&KernelChoice::inherited(), &["a", "b"])
}

pub fn spec(name: &str) -> GuestSpec {
    GuestSpec { windows: true, ..fixture::spec(name) }
}

fn with_ashmem(spec: GuestSpec) -> GuestSpec {
    GuestSpec { modules: vec!["ashmem_linux"], ..spec }
}

#[track_caller]
fn has_regions(bed: &Bed, regions: &str) {
    bed.daemon.ask_until(&["status"], &format!(" in {regions}\n")).unwrap();
}

#[track_caller]
fn console_says(vm: &Vm, text: &str) {
    let deadline = testbed::host::deadline(std::time::Duration::from_secs(60));
    vm.console().wait_for(text, 0, deadline).unwrap();
}

/// `a` has written 1 to the first word of `m`, and both have a view of it.
fn share(a: &mut Vm) {
    arrange(a, "a m = blank memfd 262144, a view m, a poke m 0 1, a send b m, b view m");
}

#[track_caller]
fn is_shared(a: &mut Vm) {
    arrange(a, "a poke m 8 5, b poke m 200000 6, a doze m 16 1, b doze m 20 1");
    arrange(a, "b futex m 16 WAKE, a futex m 20 WAKE");
    assert_eq!(steps(a, "b word m 8, a word m 200000, a woken m, b woken m"), "5, 6, true, true");
    arrange(a, "a poke m 8 0, b poke m 200000 0");
}

/// `m` has to be shared. The probes cannot tell at once which memory these words are in.
#[track_caller]
fn only_a_regions_futexes_are_refused_while_mappings_change(a: &mut Vm) {
    arrange(a, "a own = blank memfd 4096");
    for op in ["TRYLOCK_PI", "WAKE_OP"] {
        assert_eq!(steps(a, &format!("a churn m own {op}")), "ENOSYS then ok", "{op}");
    }
}

#[test]
fn the_stories_are_true_of_linux() {
    play(&mut linux(&fixture::bed(), reference()), "together", "shared");
    let old = Bed::new(&KernelChoice::debian("5.10"), &["a"], "").unwrap();
    play(&mut linux(&old, with_ashmem(fixture::spec("a"))), "together", "ashmem");
}

#[test]
fn the_stories_hold_across_three_vms() {
    let bed = bed_on(&KernelChoice::inherited(), &["a", "b", "c"]);
    let mut vms: [Vm; 3] = cast(&bed, spec);
    play(&mut vms[0], "apart", "shared");
    for cause in [
        "it is shared with VM b already",
        "it is shared with VM a already",
        "is empty, and could not grow",
        "one of its pages cannot move",
        "the window does not list that VM as trusted",
    ] {
        assert!(bed.daemon.wait_for(cause).unwrap().contains(" bt (pid "));
    }
    console_says(&vms[0], "cannot reach another VM, and fails with ENOSYS");
    vms.iter_mut().for_each(Vm::stop_service);
    for pair in ["a and b", "a and c", "b and c"] {
        let idle = format!("window of {pair}: 0 bytes of 128 MiB in 0 regions\n");
        bed.daemon.ask_until(&["status"], &idle).unwrap();
    }
}

#[test]
fn the_stories_hold_with_ashmem_on_linux_5_10() {
    let bed = bed_on(&KernelChoice::debian("5.10"), &["a", "b", "c"]);
    let mut vms: [Vm; 3] = cast(&bed, |name| with_ashmem(spec(name)));
    play(&mut vms[0], "apart", "ashmem shared");
    // A new agent cannot map this one, and goes on with the others.
    arrange(&mut vms[0], "a x = blank ashmem 1, a send b x, a protect x 0");
    share(&mut vms[0]);
    vms[0].sh("stop_agent; start_agent");
    is_shared(&mut vms[0]);
    console_says(&vms[0], "shared memory is cut off");
    only_a_regions_futexes_are_refused_while_mappings_change(&mut vms[0]);
    vms.iter_mut().for_each(Vm::stop_service);
    bed.daemon.ask_until(&["status"], "window of a and b: 0 bytes").unwrap();
}

#[test]
fn huge_pages_a_full_window_and_an_apps_greed_fail_only_their_own_transactions() {
    let bed = bed();
    let [mut a, _b] = cast(&bed, |name| GuestSpec { memory: 512, ..spec(name) });
    let refused = |a: &mut Vm, making: &str, cause: &str| {
        let results = steps(a, making);
        assert!(results.ends_with("ok, BR_FAILED_REPLY"), "{results}");
        bed.daemon.wait_for(cause).unwrap();
    };
    a.sh("echo always >/sys/kernel/mm/transparent_hugepage/shmem_enabled");
    refused(
        &mut a,
        "a t = blank memfd 33554432, a view t, a poke t 0 1, a send b t",
        "in huge pages",
    );
    a.sh("echo never >/sys/kernel/mm/transparent_hugepage/shmem_enabled");
    if a.says("grep -c hugetlbfs /proc/filesystems; true") == "1" {
        refused(
            &mut a,
            "a h = blank huge 33554432, a send b h",
            "is writable memory in huge pages",
        );
    }
    refused(&mut a, "a big = blank memfd 134217728, a send b big", "has no room for its 128 MiB");

    a.sh("chmod 666 /dev/binder");
    a.serve("bt as 10001 bt files actor app");
    arrange(&mut a, "app x = blank memfd 20971520, app send b x");
    refused(&mut a, "app y = blank memfd 20971520, app send b y", "uid 10001 has too little left");
    refused(&mut a, "b y = blank memfd 20971520, app fetch b y", "VM b: a transaction from bt");
    share(&mut a);
    is_shared(&mut a);
    // The window's pages stay where they are.
    arrange(&mut a, "a c = blank memfd 4194304, a view c, a send b c, b view c");
    steps(&mut a, "a collapse c 0 4194304");
    assert_eq!(steps(&mut a, "a poke c 2097152 3, b word c 2097152"), "ok, 3");
}

#[test]
fn without_the_module_or_a_window_such_memory_is_refused() {
    let bed = bed();
    let [mut a, _b] = cast(&bed, |name| GuestSpec { windows: name == "a", ..spec(name) });
    let both = "a m = blank memfd 1, a send b m, b m = blank memfd 1, b send a m";
    assert_eq!(steps(&mut a, both), "ok, BR_FAILED_REPLY, ok, BR_FAILED_REPLY");
    bed.daemon.wait_for("VM b has not taken up its window").unwrap();
    bed.daemon.wait_for("seal it against writes before sending it").unwrap();
    has_regions(&bed, "0 regions; b has not taken it up");

    let bed = fixture::bed();
    let mut alone = Vm::boot(&bed, &spec("a"));
    assert_eq!(alone.wait().unwrap().status, 125);
    console_says(&alone, "this VM has no window");
    alone.sh("mkdir /k; mount -t debugfs none /k; echo 0 >/k/kprobes/enabled");
    alone.sh("! busybox insmod /modules/virtio_binder_window.ko");
    console_says(&alone, "this kernel fails the test of moving pages");
}

#[test]
fn an_agent_that_cannot_open_its_windows_waits_for_its_turns_like_one_that_has_none() {
    let bed = bed();
    let mut a = Vm::boot(&bed, &spec("a"));
    let policy = "cut -d ' ' -f 41 /proc/$(cat /jobs/agent.pid)/stat";
    let [other, batch] = ["0", "3"];
    assert_eq!(a.says(policy), other);
    a.sh("stop_agent; rm /dev/virtio-binder-window; mkdir /dev/virtio-binder-window; start_agent");
    console_says(&a, "no writable memory will pass");
    assert_eq!(a.says(policy), batch);
}

#[test]
fn a_window_is_never_ram_and_never_goes_away() {
    let bed = bed();
    let mut a = Vm::boot(&bed, &spec("a"));
    let range = a.says("grep 'System RAM (window)' /proc/iomem || echo no kexec");
    assert_eq!(range == "no kexec", a.is_sanitized());
    let start = "$(cat /sys/bus/pci/devices/*/resource | awk '$2 - $1 == 134217727 { print $1 }')";
    let state = format!("/sys/devices/system/memory/memory$(({start} >> 27))/state");
    assert_eq!(a.says(&format!("echo offline >{state}; cat {state}")), "online");
    let kib: u32 = a.says("awk '/^MemTotal/ { print $2 }' /proc/meminfo").parse().unwrap();
    assert!(kib < spec("a").memory << 10, "{kib}");
}

#[test]
fn the_probes_are_armed_only_for_a_region_and_an_idle_one_wakes_nobody() {
    let bed = bed();
    let [mut a, mut b] = cast(&bed, spec);
    a.sh("mkdir /k; mount -t debugfs none /k");
    let unarmed = "while grep -q . /k/kprobes/list; do sleep 0.2; done";
    a.sh(unarmed);
    share(&mut a);
    is_shared(&mut a);
    assert_eq!(a.says("grep -c shmem_undo_range /k/kprobes/list"), "1");
    only_a_regions_futexes_are_refused_while_mappings_change(&mut a);
    let results = steps(&mut a, "b doze m 24 1, a futex m 24 futex2");
    assert!(results.ends_with("ENOSYS") || steps(&mut a, "b woken m") == "true", "{results}");
    arrange(&mut a, "a futex m 24 WAKE, b close");

    let switches = "cat /proc/$(cat /jobs/agent.pid)/task/*/status | grep ctxt_switches";
    for vm in [&mut a, &mut b] {
        let [before, after] = ["sleep 1", "sleep 3"].map(|it| vm.sh(&format!("{it}; {switches}")));
        assert_eq!(before, after);
    }
    arrange(&mut a, "b close m, b unview m");
    has_regions(&bed, "0 regions");
    a.sh(unarmed);
}
