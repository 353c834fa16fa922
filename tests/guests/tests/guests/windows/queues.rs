// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Blocking queues, in which a lost wake is a hang.

use testbed::{GuestSpec, KernelChoice};

use super::{bed, bed_on, has_regions, spec, with_ashmem};
use crate::fixture::{Vm, is_long_run, system_of};

#[track_caller]
pub fn carries(vm: &mut Vm, how: &str, kind: &str, count: u32) {
    let verdict = vm.says(&format!("bt queue {how} b {kind} {count}"));
    assert_eq!(verdict, format!("{count} messages arrived intact"));
}

#[test]
fn a_queue_in_a_memfd_carries_a_million_messages() {
    let bed = bed();
    let [mut a, _b] = system_of(&bed, "1", spec);
    carries(&mut a, "send", "memfd", 1_000_000);
    has_regions(&bed, "0 regions");
}

#[test]
fn a_queue_in_ashmem_carries_a_million_messages() {
    let bed = bed_on(&KernelChoice::debian("5.10"), &["a", "b"]);
    let [mut a, _b] = system_of(&bed, "1", |name| with_ashmem(spec(name)));
    carries(&mut a, "send", "ashmem", 1_000_000);
    has_regions(&bed, "0 regions");
}

#[test]
fn no_wake_is_lost_while_the_wakers_mappings_change() {
    let bed = bed();
    let wide = |name: &str| GuestSpec { cpus: if name == "a" { 2 } else { 1 }, ..spec(name) };
    let [mut a, _b] = system_of(&bed, "1", wide);
    carries(&mut a, "contend", "memfd", if is_long_run() { 50_000 } else { 1000 });
}

#[test]
fn a_queue_goes_on_through_reloads_and_restarts_of_the_agents() {
    let bed = bed();
    let [mut a, mut b] = system_of(&bed, "1", spec);
    a.bg("bt queue outlast b memfd 1000000").sees("passed");
    let work = || {
        for _ in 0..5 {
            a.sh("touch /tmp/go");
            [&mut a, &mut b].into_iter().for_each(|vm| drop(vm.sh("stop_agent; start_agent")));
        }
        b.service().sees("1000000 messages arrived intact");
    };
    bed.daemon.while_reloading(3, work).unwrap();
}
