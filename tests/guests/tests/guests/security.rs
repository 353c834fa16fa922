// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Who may do what, and who a caller is.

use testbed::{Bed, GuestSpec, host};

use crate::fixture::{Vm, bed, bed_with, reference, spec, system};

const LOAD_POLICY: &str = "cd /sys/fs/selinux; mount -t selinuxfs none $PWD; \
    dd if=/policy of=$PWD/load bs=1M; echo 1 >$PWD/enforce";

/// Boots a guest that has a policy for [`LOAD_POLICY`].
fn boot_with_policy(bed: &Bed, mut spec: GuestSpec) -> Vm {
    testbed::install(&[("secilc", Some("secilc"))]).unwrap();
    let directory = tempfile::tempdir().unwrap();
    let source = host::repository().join("tests/guests/data/policy.cil");
    host::capture(
        host::command("secilc").args(["-o", "policy"]).arg(source).current_dir(&directory),
    )
    .unwrap();
    spec.files.push(("/policy".into(), directory.path().join("policy")));
    Vm::boot(bed, &spec)
}

#[test]
fn without_the_hooks_selinux_means_no_local_calls_until_they_are_permitted() {
    let bed = bed();
    let mut a = boot_with_policy(&bed, GuestSpec { module_build: &["HOOKS=0"], ..spec("a") });
    let mut b = Vm::boot(&bed, &spec("b"));
    a.serve("bt manager");
    assert_eq!(a.says("bt edge probe"), "a manager answered");
    a.sh(LOAD_POLICY);
    assert_eq!(a.says("bt edge probe"), "BR_FAILED_REPLY");
    a.sh("dmesg | grep unchecked_local_calls=1");
    assert_eq!(b.says("bt edge probe"), "a manager answered");
    a.sh("echo 1 >/sys/module/virtio_binder/parameters/unchecked_local_calls");
    assert_eq!(a.says("bt edge probe"), "a manager answered");
}

#[test]
fn the_guests_selinux_policy_has_the_same_say_as_on_linux() {
    let bed = bed();
    let outcomes = |spec: GuestSpec| {
        let mut vm = boot_with_policy(&bed, spec);
        vm.sh(LOAD_POLICY);
        vm.sh("as() { sh -c \"echo -n u:r:$1 >/proc/self/attr/current; exec bt $2\" 2>&1 | grep . | tail -n 1; }");
        let refused_manager = vm.says("as no_manager manager");
        vm.serve("bt manager");
        vm.serve("bt peer b 1");
        let others = [
            "no_call 'check who b'",
            "no_transfer 'peer x 1'",
            "no_transfer 'check file b'",
            "no_files 'check file b'",
        ];
        let mut outcomes = vec![refused_manager];
        outcomes.extend(others.map(|arguments| vm.says(&format!("as {arguments}"))));
        outcomes
    };
    let ours = outcomes(spec("a"));
    assert_eq!(ours, outcomes(reference()));
    assert!(ours[0].contains("Permission denied"), "{ours:?}");
    assert_eq!(
        ours[1..5],
        ["Error: BR_FAILED_REPLY", "Error: BR_FAILED_REPLY", "sent 0", "BR_FAILED_REPLY -1"]
    );
}

#[test]
fn a_descriptor_passes_within_a_vm_and_fails_with_a_reason_across_two() {
    let bed = bed();
    let [mut a, mut b] = system(&bed, "1");
    assert_eq!(b.says("bt check file b"), "sent 0");
    b.sh("stop_agent");
    assert_eq!(a.says("bt check file b"), "BR_FAILED_REPLY -95");
    let line = bed.daemon.wait_for("a file descriptor cannot pass to another VM").unwrap();
    assert!(line.contains("VM a"), "{line}");
}

#[test]
fn a_callers_ids_are_given_in_the_receivers_namespaces() {
    let bed = bed();
    let [mut a] = system(&bed, "");
    a.bg("unshare -p -f --mount-proc bt peer inner 1");
    a.bg("unshare -U bt peer unmapped 1");
    assert_eq!(a.says("bt check who inner"), "uid 0 pid 0");
    assert!(a.says("bt check who unmapped").starts_with("uid 4294967295 pid "));
}

#[test]
fn the_hosts_policy_decides_who_calls_whom_and_as_what() {
    let bed = bed_with(
        "[[vm]]\nname = 'a'\nuid_map = [{ from = 0, to = 200000 }]\n[[vm]]\nname = 'c'\nmay_call = ['a']",
    );
    let [mut a, _b, mut c] = system(&bed, "2");
    assert_eq!(a.says("bt check who c"), "uid 200000 pid 0");
    assert!(c.sh("! bt check who b").concat().contains("BR_FAILED_REPLY"));
    bed.daemon.wait_for("may_call does not list").unwrap();
    // A chain may pass through it.
    assert_eq!(
        a.sh("bt check ring b c 3").iter().filter(|line| line.contains("handle:")).count(),
        3
    );
}
