// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Guests of QEMU 10 are saved, restored, cloned and migrated.

use testbed::{Bed, GuestSpec, Order, Saved, programs};

use crate::aosp;
use crate::fixture::{FOREIGNER, OLDEST_MODULE, Program, Vm};
use crate::fixture::{pc_bed, pc_bed_with, share_shows};

fn spec(name: &str) -> GuestSpec {
    GuestSpec { qemu_10: true, ..crate::fixture::spec(name) }
}

fn restore(bed: &Bed, spec: &GuestSpec, saved: &Saved) -> Vm {
    Vm::of(bed.restore(spec, saved).unwrap())
}

/// Boots a guest with a manager and these peers, each with blocked loopers.
fn boot(bed: &Bed, spec: &GuestSpec, peers: &[&str]) -> Vm {
    let mut vm = Vm::boot(bed, spec);
    vm.serve("bt manager");
    peers.iter().for_each(|name| vm.serve(&format!("bt peer {name} 2")));
    vm
}

/// Starts a chain of seven calls through a client and two peers, which waits in the last.
fn linger(vm: &mut Vm) -> Program {
    let client = vm.bg("bt check linger last first 7");
    vm.service().sees("the last hop waits");
    client
}

/// The chain unwinds on the threads that it began on, and the client's handle still works.
fn completes(vm: &mut Vm, client: &Program) {
    vm.sh("touch /tmp/go");
    client.sees("then uid 0 pid");
    let lines = client.0.lines();
    let hops: Vec<Vec<&str>> = lines.iter().map(|line| line.split(' ').take(2).collect()).collect();
    let hops = &hops[hops.len() - 8..hops.len() - 1];
    assert!(hops[0][0] == "last" && hops[1][0] == "first" && hops[..4] == hops[3..], "{lines:?}");
    vm.sh("bt check payloads first");
}

#[test]
fn a_nested_call_completes_in_the_saved_guest_and_in_two_clones_under_a_new_daemon() {
    let bed = pc_bed();
    let mut original = boot(&bed, &spec("a"), &["first", "last"]);
    let client = linger(&mut original);
    let saved = original.save().unwrap();
    original.order(Order::Resume).unwrap();
    completes(&mut original, &client);
    drop((original, bed));

    let bed = pc_bed_with(
        "vm = [{ name = 'b', own_manager = ['binder'] }, { name = 'c', own_manager = ['binder'] }]",
    );
    let mut clones = ["b", "c"].map(|name| restore(&bed, &spec(name), &saved));
    assert_eq!(bed.daemon.ask(&["stacks"]).unwrap().matches("chain ").count(), 2);
    for clone in &mut clones {
        let client = clone.follow(&client);
        completes(clone, &client);
    }
}

#[test]
fn a_running_qemu_goes_back_to_an_internal_snapshot_again_and_again() {
    // QEMU puts a qcow2 file over such a drive, and so has a place for its snapshots.
    let drive = ["-drive", "if=none,driver=null-co,snapshot=on"].map(String::from).into();
    let bed = pc_bed();
    let mut vm = boot(&bed, &GuestSpec { vmm_arguments: drive, ..spec("a") }, &["first", "last"]);
    let monitor = |vm: &Vm, line: &str| {
        let output = vm.qmp("human-monitor-command", &format!(r#"{{"command-line":"{line}"}}"#));
        assert_eq!(output.unwrap(), "");
    };
    let client = linger(&mut vm);
    monitor(&vm, "savevm waiting");
    for _ in 0..3 {
        vm.sh(&format!("test ! -e /tmp/go && touch /tmp/go && wait {}", client.0.pid()));
        vm.sh("bt check payloads first");
        monitor(&vm, "loadvm waiting");
    }
    assert_eq!(bed.daemon.ask(&["stacks"]).unwrap().matches("chain ").count(), 1);
    assert!(!client.0.lines().iter().any(|line| line.contains("BR_")), "{:?}", client.0.lines());
}

#[test]
fn a_background_snapshot_keeps_a_waiting_call_whole_or_does_not_load() {
    let bed = pc_bed();
    let mut vm = boot(&bed, &spec("a"), &["first"]);
    let (peer, pid) = (vm.service().clone(), vm.service().0.pid());
    let go_on = format!("touch /tmp/go; kill -CONT {pid}");
    // QEMU copies onward from each page that the guest writes, so no such page may be near the buffer.
    let pad = "dd if=/dev/urandom bs=1M count=24 >>/tmp/padding";
    vm.sh(&format!("{pad} && bt check payloads first && {pad}"));
    vm.sh(&format!("kill -STOP {pid} && bt check hold first"));
    let saving = vm.begin_background_save().unwrap();
    vm.sh(&go_on);
    peer.sees("holding");
    vm.sh("bt check payloads first");
    let saved = saving.finish().unwrap();
    drop(vm);
    match bed.restore(&spec("a"), &saved).map(Vm::of) {
        Ok(mut vm) => {
            let peer = vm.follow(&peer);
            vm.sh(&go_on);
            assert_eq!(peer.sees("i"), "holding");
            vm.sh("bt check payloads first");
        }
        // QEMU notices if it has copied a ring too late.
        Err(error) => assert!(format!("{error:?}").contains("used_idx"), "{error:?}"),
    }
}

#[test]
fn a_guest_with_the_oldest_module_is_restored_too() {
    let (mut bed, spec) = (pc_bed(), GuestSpec { release: Some(OLDEST_MODULE), ..spec("a") });
    let mut vm = boot(&bed, &spec, &["first", "last"]);
    let (client, saved) = (linger(&mut vm), vm.save().unwrap());
    drop(vm);
    bed.daemon.restart().unwrap();
    let mut vm = restore(&bed, &spec, &saved);
    let client = vm.follow(&client);
    completes(&mut vm, &client);
}

#[test]
fn to_a_restored_guest_the_others_have_died_and_to_them_it_has() {
    let bed = pc_bed();
    let (mut a, mut b) = (boot(&bed, &spec("a"), &["a"]), Vm::boot(&bed, &spec("b")));
    b.serve("bt peer b 2");
    // Each guest has a call and two pipes in the other.
    let [(hung_in_a, pipes_in_a), (hung_in_b, pipes_in_b)] =
        [(&mut a, "b"), (&mut b, "a")].map(|(vm, peer)| {
            (
                vm.bg(&format!("bt check hang {peer} {peer} 1")),
                vm.bg(&format!("bt check pipes {peer}")),
            )
        });
    [a.service(), b.service()].iter().for_each(|peer| drop(peer.sees("hangs")));
    [&pipes_in_a, &pipes_in_b].iter().for_each(|pipes| drop(pipes.sees("the pipes are open")));
    let is_quiet = |program: &Program| program.0.lines().len() == 1;

    let saved = b.save().unwrap();
    b.order(Order::Resume).unwrap();
    assert_eq!(b.says("bt check who a"), FOREIGNER);
    let mut c = restore(&bed, &spec("c"), &saved);
    let (hung, pipes) = (c.follow(&hung_in_b), c.follow(&pipes_in_b));
    hung.sees("ended in BR_DEAD_REPLY");
    hung.sees("death");
    pipes.sees("the pipes ended after 0 more bytes");
    assert_eq!(c.says("bt check who a"), FOREIGNER);
    assert_eq!(c.says("bt check file a"), "sent 0");
    assert!([&hung_in_a, &hung_in_b, &pipes_in_a, &pipes_in_b].into_iter().all(is_quiet));

    b.kill();
    hung_in_a.sees("ended in BR_DEAD_REPLY");
    hung_in_a.sees("death");
    pipes_in_a.sees("the pipes ended");
    assert_eq!(a.says("bt check who a").split(' ').nth(1), Some("0"));
}

#[test]
fn shares_come_back_when_either_end_is_restored() {
    let bed = pc_bed_with(
        "vm = [{ name = 'a', own_manager = ['binder'] }, { name = 'b', own_manager = ['binder'] }]
         share = [{ service = 'demo.speed', from = 'a', to = ['b'] }]",
    );
    let specs = ["a", "b"].map(|name| {
        let command = format!("hostname {name}");
        GuestSpec { command, ..spec(name).with(programs::demo).with(programs::rsb_hub) }
    });
    let mut vms = specs.each_ref().map(|spec| Vm::boot(&bed, spec));
    for vm in &mut vms {
        vm.bg("rsb_hub --insecure-allow-all 2>/dev/null");
        vm.sh("until bt edge probe | grep -qv DEAD; do :; done");
    }
    vms[0].bg("binder-demo serve speed").sees("registered");
    for index in [0, 1] {
        share_shows(&bed, "to b: live");
        let saved = vms[index].save().unwrap();
        vms[index].kill();
        share_shows(&bed, "to b: waiting");
        vms[index] = restore(&bed, &specs[index], &saved);
        share_shows(&bed, "to b: live");
        assert!(vms[1].sh("binder-demo visit speed").iter().any(|line| line.ends_with("is in a")));
    }
}

#[test]
fn a_guest_migrates_twenty_times_under_traffic_and_a_cancelled_migration_changes_nothing() {
    let (beds, spec) = ([pc_bed(), pc_bed()], spec("a"));
    let mut vm = boot(&beds[0], &spec, &[]);
    // A line that is printed during a migration may be torn, so all go to files.
    for name in ["first", "second", "third"] {
        vm.bg(&format!("bt peer {name} 2 >>/tmp/peers 2>&1"));
    }
    let clients = [("steady", "first second"), ("heavy", "third")].map(|(check, peers)| {
        vm.bg(&format!("bt check {check} {peers} /tmp/stop >/tmp/{check} 2>&1"))
    });
    let goes_on = |vm: &mut Vm| {
        let more = "for log in /tmp/steady /tmp/heavy; do n=$(wc -l <$log); \
            until [ $(wc -l <$log) -gt $n ] || grep -v round $log; do :; done; done";
        assert_eq!(vm.sh(more), [""; 0]);
    };
    for round in 1..=20 {
        goes_on(&mut vm);
        if round % 5 == 0 {
            let migration = vm.begin_slow_migration().unwrap();
            goes_on(&mut vm);
            beds[(round + 1) % 2].daemon.ask(&["reload"]).unwrap();
            migration.cancel().unwrap();
            goes_on(&mut vm);
        }
        vm = Vm::of(beds[round % 2].migrate(&spec, &vm).unwrap());
    }
    goes_on(&mut vm);
    let [steady, heavy] = clients.map(|client| client.0.pid());
    vm.sh(&format!("touch /tmp/stop; wait {steady} && wait {heavy}"));
    println!("{:?}", vm.sh("tail -qn 2 /tmp/steady /tmp/heavy"));
    assert_eq!(vm.sh("grep -v ready /tmp/peers; true"), [""; 0]);
}

#[test]
fn androids_library_test_passes_across_saves_and_restores() {
    let (mut bed, spec) = (pc_bed(), spec("a").with(aosp::build));
    let mut vm = Vm::boot(&bed, &spec);
    aosp::start_manager(&mut vm);
    let runs =
        "until [ -e /tmp/stop ]; do /bin/binderLibTest --gtest_color=no; done >/tmp/log 2>&1";
    let runs = vm.bg(runs);
    for passed in [1, 8, 16, 40] {
        vm.sh(&format!("until [ $(grep -cE ' OK |FAILED' /tmp/log) -ge {passed} ]; do :; done"));
        // The program and at least one of its servers have to be running.
        let is_midway = || bed.daemon.ask(&["graph"]).unwrap().matches("binderLibTest").count() > 1;
        while vm.order(Order::Pause).map(|()| !is_midway()).unwrap() {
            vm.order(Order::Resume).unwrap();
            assert!(!vm.has_timed_out(), "{}", bed.daemon.ask(&["graph"]).unwrap());
        }
        let saved = vm.save().unwrap();
        drop(vm);
        bed.daemon.restart().unwrap();
        vm = restore(&bed, &spec, &saved);
        vm.order(Order::Resume).unwrap();
    }
    vm.sh(&format!("touch /tmp/stop; wait {}", runs.0.pid()));
    let verdicts = vm.sh("grep -E 'PASSED|FAILED' /tmp/log");
    assert!(verdicts.iter().all(|line| line == "[  PASSED  ] 31 tests."), "{verdicts:?}");
    assert_eq!(vm.says("grep -c 'Running 31 tests' /tmp/log"), verdicts.len().to_string());
}
