// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A link is cut only if it must be, and that never looks like its proper end.

use std::time::Instant;

use super::{arrange, cast, lend_each_kind, signal_agent, steps};
use crate::fixture::{Vm, bed, spec};

#[test]
fn pipes_whose_sender_is_powered_off_are_complete_or_logged() {
    let bed = bed();
    let [mut a, mut b] = cast(&bed, spec);
    let for_each = |vm: &mut Vm, steps: &str| {
        let steps = steps.replace(", ", r"\n");
        vm.sh(&format!("for n in $(seq 400); do printf \"{steps}\\n\"; done | bt files steps"))
    };
    let passing = "b r w = pipe, b capacity w 131072, b packet w 102400, b close w, b send a r:r$n";
    let results = for_each(&mut b, passing);
    assert_eq!(results, ["ok", "131072", "ok", "ok", "ok"].repeat(400));
    arrange(&mut b, "b close r");
    b.kill();
    let whole = for_each(&mut a, "a drink r$n").iter().filter(|it| *it == "102400").count();
    println!("{whole} of 400 are complete");
    if whole < 400 {
        bed.daemon.wait_for("cut off").unwrap();
    }
}

fn sockets_are_reset_after(death: fn(&mut Vm)) {
    let bed = bed();
    let [mut a, mut b] = cast(&bed, spec);
    for kind in ["stream", "seqpacket"] {
        arrange(&mut a, &format!("a lent-{kind} y = pair {kind}, a send b y:{kind}, a close y"));
        arrange(&mut a, &format!("b own-{kind} y = pair {kind}, b send a y:{kind}, b close y"));
    }
    death(&mut b);
    let ends = "a hear stream 9, a hear seqpacket 9, a hear lent-stream 9, a hear lent-seqpacket 9";
    assert_eq!(steps(&mut a, ends), ["ECONNRESET"; 4].join(", "));
    bed.daemon.wait_for("cut off").unwrap();
}

#[test]
fn a_socket_is_reset_when_the_other_vm_dies() {
    sockets_are_reset_after(|vm| vm.kill());
}

#[test]
fn a_socket_is_reset_when_the_other_agent_dies() {
    sockets_are_reset_after(|vm| drop(vm.sh("stop_agent")));
}

/// Two calls to `b` are the fences for all that has been done so far.
fn settle(a: &mut Vm) {
    arrange(a, "b close, b close");
}

/// An agent looks at its links now and then, and calls wait for one that is stopped in the middle
/// of that. On the guest's one CPU, the shell runs only while a real-time agent sleeps.
fn stop_idle_agent(vm: &mut Vm) {
    vm.sh("bt raise $(cat /jobs/agent.pid)");
    signal_agent(vm, "STOP");
}

#[test]
fn calls_beside_idle_links_need_no_agent() {
    let bed = bed();
    let [mut a, mut b] = cast(&bed, spec);
    lend_each_kind(&mut a);
    arrange(
        &mut a,
        "a kept w2 = pipe, a send b kept, a write w2 unread, a write x ab, b write out cd",
    );
    assert_eq!(steps(&mut a, "b read y 1, a read in 1, b read f 1"), r##""a", "c", "#""##);
    settle(&mut a);
    [&mut a, &mut b].into_iter().for_each(stop_idle_agent);
    assert_eq!(a.sh("yes 'b close' | head -n 200 | bt files steps"), ["ok"; 200]);
    [&mut a, &mut b].into_iter().for_each(|vm| signal_agent(vm, "CONT"));
    // A call that had waited for an agent would have gone on only by cutting the links.
    arrange(&mut a, "a write x e, b write out f");
    let rest = steps(&mut a, "b read y 9, a read in 9, b read f 1, b read kept 9");
    assert_eq!(rest, r#""be", "df", "!", "unread""#);
    assert!(!bed.daemon.log().lines().iter().any(|line| line.contains("cut off")));
}

/// `b` writes before it replies, while the agent of one VM hangs.
fn a_reply_is_delayed_and_the_link_cut(hung: usize) {
    let bed = bed();
    let mut vms: [Vm; 2] = cast(&bed, spec);
    arrange(&mut vms[0], "a x y = pair stream, a send b y, a close y");
    settle(&mut vms[0]);
    stop_idle_agent(&mut vms[hung]);
    let [first, next] = ["b write y late", "b close"].map(|step| {
        let start = Instant::now();
        arrange(&mut vms[0], step);
        start.elapsed().as_secs()
    });
    assert!((8..30).contains(&first) && next < 8, "calls took {first} s and then {next} s");
    bed.daemon.wait_for("cut off").unwrap();
    signal_agent(&mut vms[hung], "CONT");
    let ends = steps(&mut vms[0], "a sip x 9, b sip y 9");
    assert!(ends.split(", ").all(|end| end.ends_with("ECONNRESET")), "{ends}");
}

#[test]
fn a_hung_agent_of_the_caller_delays_a_reply_once_and_its_link_is_cut() {
    a_reply_is_delayed_and_the_link_cut(0);
}

#[test]
fn a_hung_agent_of_the_service_delays_a_reply_once_and_its_link_is_cut() {
    a_reply_is_delayed_and_the_link_cut(1);
}
