// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Calls between guests. Every lookup here goes through a manager that waits only in `poll`.

use testbed::GuestSpec;

use crate::fixture::{Vm, bed, spec, system, system_of};

#[test]
fn calls_between_three_vms_behave_as_within_one() {
    let bed = bed();
    let [a, b, _c] = &mut system(&bed, "4");
    // This comes first, since it knows which handles the peers give out.
    an_object_passed_through_two_vms_comes_home_as_its_pointer(a);
    a_call_is_answered_and_its_caller_is_known_only_in_its_own_vm(a, b);
    payloads_from_nothing_to_the_whole_mapping_arrive_unchanged(a, b);
    a_ring_of_100_nested_calls_stays_on_one_thread_in_each_vm(a);
    oneway_calls_run_one_at_a_time_and_in_order(a);
    a_storm_of_signals_loses_and_doubles_nothing(a, b);
}

fn a_call_is_answered_and_its_caller_is_known_only_in_its_own_vm(a: &mut Vm, b: &mut Vm) {
    assert_eq!(a.says("bt check who b"), "uid 65534 pid 0");
    let local = b.sh("sh -c 'echo uid 0 pid $$; exec bt check who b'");
    assert_eq!(local[local.len() - 1], local[local.len() - 2]);
}

fn payloads_from_nothing_to_the_whole_mapping_arrive_unchanged(a: &mut Vm, b: &mut Vm) {
    for vm in [a, b] {
        let report = vm.sh("bt check payloads b");
        assert_eq!(
            report.last().unwrap(),
            "up to 1015808 bytes came back whole, and one more got BR_FAILED_REPLY"
        );
    }
}

fn an_object_passed_through_two_vms_comes_home_as_its_pointer(a: &mut Vm) {
    let report = a.sh("bt check ring b c 3");
    // Each hop passes the objects on rotated, so the client's own moves from second to last.
    let forms: Vec<Vec<&str>> =
        report[report.len() - 3..].iter().map(|line| line.split(' ').collect()).collect();
    assert_eq!((forms[0][0], forms[0][3]), ("b", "handle:2"));
    assert_eq!((forms[1][0], forms[1][2]), ("c", "handle:1"));
    assert_eq!((forms[2][0], forms[2][4]), ("client", "local:1122334455667788:99aabbccddeeff00"));
}

fn a_ring_of_100_nested_calls_stays_on_one_thread_in_each_vm(a: &mut Vm) {
    let report = a.sh("bt check ring b c 100");
    let (caller, hops) = report[report.len() - 101..].split_first().unwrap();
    let threads: Vec<Vec<&str>> =
        hops.iter().map(|line| line.split(' ').take(2).collect()).collect();
    assert_eq!([threads[0][0], threads[1][0]], ["b", "c"]);
    assert_eq!(threads[2], ["client", caller.strip_prefix("caller ").unwrap()]);
    for (depth, thread) in threads.iter().enumerate() {
        assert_eq!(*thread, threads[depth % 3], "at depth {depth}");
    }
}

fn oneway_calls_run_one_at_a_time_and_in_order(a: &mut Vm) {
    assert_eq!(a.says("bt check oneway b 5000"), "5000 oneway calls ran in order");
}

/// The chain is a -> b -> c -> a -> b, and `b` dies.
fn the_chain_unwinds_after([a, b, c]: &mut [Vm; 3], kill: impl FnOnce(&mut Vm)) {
    let client = a.bg("bt check hang b c 4");
    b.service().sees("b hangs");
    kill(b);
    client.sees("death notice 77");
    client.sees("a hop with 3 to go ended in BR_DEAD_REPLY");
    let output = client.0.lines();
    let failures: Vec<&String> = output.iter().filter(|line| line.contains("a hop with")).collect();
    assert!(
        failures.len() == 2 && failures[0].contains("0 to go ended in BR_DEAD_REPLY"),
        "{failures:?}"
    );
    // The call from c was answered, and c is free again.
    c.sh("bt check who c");
    assert!(c.service().0.lines().iter().all(|line| !line.contains("a hop with")));
}

#[test]
fn a_process_or_a_vm_that_dies_within_a_chain_fails_its_callers_in_stack_order() {
    let bed = bed();
    let vms = &mut system(&bed, "2");
    the_chain_unwinds_after(vms, Vm::stop_service);
    vms[1].serve("bt peer b 2");
    the_chain_unwinds_after(vms, |b| b.kill());
}

#[test]
fn a_client_that_starts_before_the_manager_gets_through_later() {
    let bed = bed();
    let mut a = Vm::boot(&bed, &spec("a"));
    a.start("bt check who b").unwrap().expect("no manager yet").unwrap();
    let mut b = Vm::boot(&bed, &spec("b"));
    b.bg("bt manager");
    b.bg("bt peer b 1");
    assert_eq!(a.finish().unwrap().last().unwrap(), "uid 65534 pid 0");
}

fn a_storm_of_signals_loses_and_doubles_nothing(a: &mut Vm, b: &mut Vm) {
    b.serve("bt peer stormy 3 storm");
    let report = a.says("bt check storm stormy 3000");
    let counts: Vec<u32> = report.split(' ').filter_map(|word| word.parse().ok()).collect();
    assert!(counts[0] == 3000 && counts[1] > 0 && counts[2] > 0, "{report}");
}

#[test]
fn calls_flow_while_2000_threads_are_blocked_on_a_ring_of_256() {
    let bed = bed();
    // The kernel's limit on threads follows its memory, of which KASAN takes a part.
    let [mut a, mut b] = system_of(&bed, "2000", |name| GuestSpec { memory: 768, ..spec(name) });
    b.service().sees("2000 loopers blocked");
    assert_eq!(a.says("bt check numbered b 2000"), "calls 2000 interrupted 0 0");
    assert_eq!(b.says("bt check numbered b 2000"), "calls 2000 interrupted 0 0");
    // Their deaths are 2,000 requests at once.
    b.stop_service();
    b.serve("bt peer again 1");
    assert_eq!(a.says("bt check who again"), "uid 65534 pid 0");
}
