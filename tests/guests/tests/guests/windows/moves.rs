// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Pages that move in and out while programs keep using them.

use testbed::GuestSpec;

use super::{bed, has_regions, share, spec};
use crate::descriptors::{arrange, cast, steps};
use crate::fixture::{Vm, is_long_run};

fn number(vm: &mut Vm, step: &str) -> u64 {
    let result = steps(vm, step);
    result.parse().unwrap_or_else(|_| panic!("`{step}` gave {result}"))
}

/// Its pages can be swapped out, and are compacted again and again.
fn unsettle(vm: &mut Vm) {
    vm.sh("mkswap /dev/ram0 && swapon /dev/ram0");
    vm.bg("while echo 1 >/proc/sys/vm/compact_memory; do sleep 0.2; done");
}

#[test]
fn no_write_is_lost_under_mlock_fork_swap_compaction_holes_and_kills() {
    let bed = bed();
    let busy = |name: &str| GuestSpec {
        modules: vec!["brd"],
        cpus: if name == "a" { 2 } else { 1 },
        preemptible: true,
        ..spec(name)
    };
    let [mut a, mut b] = cast(&bed, busy);
    [&mut a, &mut b].into_iter().for_each(unsettle);
    for round in 0..if is_long_run() { 48 } else { 6 } {
        let [sender, receiver] = if round % 2 == 0 { ["a", "b"] } else { ["b", "a"] };
        let [leaver, stayer] = if round % 4 < 2 { ["a", "b"] } else { ["b", "a"] };
        arrange(&mut a, &format!("{sender} m = blank memfd 524288, {sender} view m"));
        arrange(&mut a, &format!("{sender} stir m, {sender} send {receiver} m"));
        arrange(&mut a, &format!("{receiver} view m, {receiver} stir m, a close m, b close m"));
        match round % 6 {
            1 => drop(a.sh("stop_agent; start_agent")),
            2 => drop(b.sh("stop_agent; start_agent")),
            3 => drop(bed.daemon.ask(&["reload"]).unwrap()),
            _ => {}
        }
        let mut counted = number(&mut a, &format!("{leaver} calm m"));
        if round % 3 == 2 {
            let vm = if leaver == "a" { &mut a } else { &mut b };
            vm.stop_service();
            vm.serve(&format!("bt files actor {leaver}"));
        } else {
            arrange(&mut a, &format!("{leaver} unview m"));
        }
        has_regions(&bed, "0 regions");
        counted += number(&mut a, &format!("{stayer} calm m"));
        assert_eq!(number(&mut a, &format!("{stayer} total m")), counted, "round {round}");
        arrange(&mut a, &format!("{stayer} unview m"));
    }
    for vm in [&mut a, &mut b] {
        assert_ne!(vm.says("awk '/^pswpout/ { print $2 }' /proc/vmstat"), "0");
        assert_eq!(vm.says("awk '/^nr_mlock/ { print $2 }' /proc/vmstat"), "0");
    }
}

#[test]
fn a_writer_loses_nothing_when_the_other_vm_or_its_agent_dies_in_a_move() {
    let bed = bed();
    let [mut a, mut b] = cast(&bed, spec);
    arrange(&mut a, "a m = blank memfd 16777216, a view m, a stir m");
    let sending = a.bg("echo a send b m | bt files steps");
    has_regions(&bed, "1 region");
    a.sh("stop_agent; start_agent");
    sending.sees("");
    arrange(&mut a, "b close m");
    has_regions(&bed, "0 regions");
    let sending = a.bg("echo a send b m | bt files steps");
    has_regions(&bed, "1 region");
    b.kill();
    sending.sees("");
    a.sh("mkdir /k; mount -t debugfs none /k; while grep -q . /k/kprobes/list; do sleep 0.2; done");
    assert_eq!(number(&mut a, "a calm m"), number(&mut a, "a total m"));
}

#[test]
fn a_page_that_cannot_leave_keeps_its_room_and_later_regions_see_nothing_old() {
    let bed = bed();
    let [mut a, _b] = cast(&bed, spec);
    share(&mut a);
    arrange(&mut a, "b poke m 65536 2, b r w = pipe, b pin m 65536 w, a close m, a unview m");
    // These come and go beside it.
    for size in [262_144, 1] {
        arrange(&mut a, &format!("a n = blank memfd {size}, a send b n, b view n, a view n"));
        assert_eq!(steps(&mut a, "b total n, b word m 0, b word m 65536"), "0, 1, 2");
        arrange(&mut a, "a poke n 0 9, a close n, a unview n, b close n, b unview n");
        has_regions(&bed, "1 region");
    }
    arrange(&mut a, "b close r w");
    has_regions(&bed, "0 regions");
    assert_eq!(steps(&mut a, "b word m 0, b word m 65536"), "1, 2");
    // It is private memory again, which can go into a window anew.
    arrange(&mut a, "b send a m, a view m");
    super::is_shared(&mut a);
}
