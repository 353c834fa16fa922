// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The agent as Android's init and policy run it.

use testbed::{Bed, GuestSpec, KernelChoice, host};

use super::{AGENT, NAMES, arrange, cast, steps};
use crate::fixture::{Vm, bed, spec};

/// Has `start_agent` run it behind these words from now on.
fn restart_agent_with(vm: &mut Vm, prefix: &str) {
    vm.sh("stop_agent; p=$(which virtio-binder-agent); mv $p /bin/agent");
    vm.sh(&format!("printf '%s\\n' '#!/bin/sh' 'exec {prefix} /bin/agent' >$p; chmod +x $p"));
    vm.sh("start_agent");
}

/// That kernel has no write that does not block for one call, and the actors' pipes are root's.
#[test]
fn pipes_pass_on_linux_5_10_without_the_right_to_open_them_again() {
    let bed = Bed::new(&KernelChoice::debian("5.10"), &NAMES, "").unwrap();
    // Busybox's cannot change the bounding set.
    let mut vms: [Vm; 3] = cast(&bed, |name| spec(name).with(|_| Ok("/usr/bin/setpriv".into())));
    for vm in &mut vms {
        restart_agent_with(vm, "/bin/setpriv --bounding-set=-dac_override");
        // This is CAP_SYS_RESOURCE alone.
        vm.sh(&format!("grep CapEff:.0000000001000000 {AGENT}/status"));
    }
    let failures = vms[0].sh("bt files apart /stories/pipes || echo failed");
    assert!(failures.is_empty(), "{}", failures.join("\n"));

    // Each of these takes one of the pipe's 16 buffers, and yet none may be late.
    arrange(&mut vms[0], &format!("a r w = pipe, a send b w{}", ", b write w x".repeat(40)));
    assert_eq!(steps(&mut vms[0], "a skip r 99"), "40");
}

#[test]
fn a_file_that_the_agent_may_not_watch_can_be_mapped_and_follows_its_writers() {
    let bed = bed();
    let mut vms: [Vm; 2] = cast(&bed, |name| spec(name).with(|_| Ok("/usr/bin/setpriv".into())));
    let a = &mut vms[0];
    restart_agent_with(a, "/bin/setpriv --bounding-set=-dac_override");
    arrange(a, "a f = open /tmp/f WRONLY,CREATE, a write f old, a ro = reopen f RDONLY, a close f");
    arrange(a, "a send b ro, b map ro held 3");
    assert_eq!(steps(a, "b mapped 3"), r#""old""#);
    // No transaction sees this writer.
    a.sh("printf new 1<>/tmp/f");
    assert_eq!(steps(a, "b mapped 3"), r#""new""#);
}

#[test]
fn a_guest_that_enforces_selinux_receives_a_socket() {
    testbed::install(&[("secilc", Some("secilc"))]).unwrap();
    let bed = bed();
    let (policy, source) = (bed.daemon.file("policy"), "tests/guests/data/policy.cil");
    let mut compile = host::command("secilc");
    compile.args(["-f", "/dev/null", "-o"]).arg(&policy).arg(host::repository().join(source));
    host::capture(&mut compile).unwrap();
    let [mut a, mut b] = cast(&bed, |name| {
        let mut spec: GuestSpec = spec(name);
        spec.files.push(("/policy".into(), policy.clone()));
        spec
    });
    b.sh("mkdir /se; mount -t selinuxfs none /se; dd if=/policy of=/se/load bs=1M");
    b.sh("echo 1 >/se/enforce");
    let story = "a x y = pair stream, a send b y, a close y, b write y hi, b close y";
    arrange(&mut a, story);
    assert_eq!(steps(&mut a, "a read x 9, a hear x 9"), r#""hi", """#);
}

#[test]
fn under_androids_init_each_message_is_one_record_of_the_kernels_log() {
    let bed = bed();
    let mut a = Vm::boot(&bed, &spec("a"));
    let said = a.sh("! ANDROID_FILE__dev_kmsg=5 virtio-binder-agent 5>/dev/kmsg");
    assert!(said.is_empty(), "{said:?}");
    let record = a.says("dmesg | grep 'another agent is running'");
    assert!(record.contains("] virtio-binder-agent: /dev/virtio-binder-agent: "), "{record}");
}
