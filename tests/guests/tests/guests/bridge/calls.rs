// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What holds without a bridge holds through one.

use std::time::Duration;

use testbed::{Driver, GKI_BUILD, GuestSpec};

use super::{BRIDGE, Drivers, bed, boot_as, complaints, for_each_place, places};
use crate::fixture::{FOREIGNER, Vm, is_long_run};

for_each_place!(calls_and_deaths_cross, nothing_is_left_behind);

fn calls_and_deaths_cross(drivers: Drivers) {
    let bed = bed("best_nice = -5");
    // This is the build that Android has, which refuses other calls within its guest.
    let [a, b] = &mut boot_as(&bed, drivers, |spec| match spec.driver {
        Driver::Bridged => GuestSpec { module_build: GKI_BUILD, ..spec },
        _ => spec,
    });
    calls_arrive_as_they_were_sent(drivers, a, b);
    // The rest need a peer that has no objects and has counted no calls.
    b.stop_service();
    b.serve("bt peer c 3");
    a.sh("until bt check who c 2>/dev/null; do :; done");
    a_stopped_service_loses_no_oneway_call_and_holds_up_nobody_else(a, b);
    only_the_dead_are_mourned(a, b);
}

fn calls_arrive_as_they_were_sent(drivers: Drivers, a: &mut Vm, b: &mut Vm) {
    let caller = match drivers[1] {
        Driver::Bridged => b.says(&format!("echo uid 2900 pid {BRIDGE}")),
        _ => FOREIGNER.into(),
    };
    assert_eq!(a.says("bt check who b"), caller);
    assert!(a.says("bt check payloads b").ends_with("and one more got BR_FAILED_REPLY"));
    assert_eq!(a.says("bt check oneway b 1000"), "1000 oneway calls ran in order");
    assert_eq!(a.says("touch /tmp/go; bt check secrets b 5"), "all were wiped");
    assert_eq!(
        [7, -5, -9].map(|it| a.says(&format!("bt nice {it} bt check nice b"))),
        ["7", "-5", "-5"]
    );
    assert!(a.says("bt check file b").starts_with("sent"));
    let traffic = a.bg("bt check steady b c /tmp/stop");
    traffic.sees("round 3");
    a.sh("touch /tmp/stop");
    traffic.sees("all were right");

    // Each call of a chain comes to the thread that waits, and each object keeps its identity.
    let report = a.sh("bt check ring b c 60");
    let (caller, hops) = report[report.len() - 61..].split_first().unwrap();
    let client = format!("client {}", caller.strip_prefix("caller ").unwrap());
    assert!(
        hops[2].starts_with(&client)
            && hops[2].ends_with("local:1122334455667788:99aabbccddeeff00")
    );
    assert!(hops.iter().all(|hop| hop.matches("local:").count() == 1), "{hops:#?}");
    assert_eq!(hops[..57], hops[3..]);
    assert_eq!([complaints(a), complaints(b)].concat(), [""; 0]);
}

fn a_stopped_service_loses_no_oneway_call_and_holds_up_nobody_else(a: &mut Vm, b: &mut Vm) {
    a.sh("bt check who c");
    let stopped = b.service().0.pid();
    b.sh(&format!("kill -STOP {stopped}"));
    let flood = a.bg("bt as 10001 bt life flood c");
    let accepted: u32 = flood.sees("full after").rsplit(' ').next().unwrap().parse().unwrap();
    // The service's own mapping has room for 50.
    assert!(accepted > 50, "{accepted}");
    assert_eq!(a.says("bt as 10002 bt check oneway b 100"), "100 oneway calls ran in order");
    a.sh("bt as 10002 bt check payloads b");
    b.sh(&format!("kill -CONT {stopped}"));
    flood.sees(&format!("all {accepted} were served"));
}

fn only_the_dead_are_mourned(a: &mut Vm, b: &mut Vm) {
    let notices = |program: &crate::fixture::Program| {
        let lines = program.0.lines();
        let cookies =
            lines.iter().filter_map(|line| line.strip_prefix("death notice ")?.parse().ok());
        cookies.collect::<std::collections::BTreeSet<u64>>().into_iter().collect::<Vec<_>>()
    };
    // Two clients of the same uid each leave an object with c.
    let [first, _second] = [(); 2].map(|()| {
        a.serve("bt as 10001 bt life give c and stay");
        a.service().clone()
    });
    a.stop(&first.0).unwrap();
    b.service().sees("death notice");
    a.sh("bt check who c");
    assert_eq!(notices(b.service()).len(), 1);

    a.serve("bt life watch b c");
    b.stop_service();
    ["death notice 2", "death notice 12"].iter().for_each(|text| drop(a.service().sees(text)));
    a.sh("bt check who b");
    assert_eq!(notices(a.service()), [2, 12]);

    // A call that is under way ends as on Linux.
    b.serve("bt peer c 1");
    let waiting = a.bg("bt check held c");
    b.service().sees("holding");
    b.stop_service();
    waiting.sees("BR_DEAD_REPLY");
    b.kill();
    a.service().sees("death notice 11");
}

/// The bridge's descriptors and mappings of devices, its threads, and its own memory in KiB.
fn usage(vm: &mut Vm) -> [u32; 4] {
    let line = vm.says(&format!(
        "cd /proc/{BRIDGE}; echo $(ls fd | wc -l) $(grep -c binder$ maps) $(ls task | wc -l) \
         $(awk '/RssAnon/ {{ print $2 }}' status); cd /"
    ));
    line.split(' ').map(|word| word.parse().unwrap()).collect::<Vec<_>>().try_into().unwrap()
}

fn wakeups(vm: &mut Vm) -> String {
    vm.says(&format!(
        "cat /proc/{BRIDGE}/task/*/status | awk '/ctxt/ {{ n += $2 }} END {{ print n }}'"
    ))
}

fn nothing_is_left_behind(drivers: Drivers) {
    let (objects, deaths, rounds) = if is_long_run() { (10_000, 100, 10) } else { (200, 10, 1) };
    let bed = bed("");
    let timeout = Duration::from_secs(if is_long_run() { 7200 } else { 300 });
    let mut vms = boot_as(&bed, drivers, |spec| GuestSpec { timeout, ..spec });
    let mut round = || {
        let [a, b] = &mut vms;
        assert_eq!(a.says(&format!("bt life churn c {objects}")), "all were released");
        let mourned = || b.service().0.lines().iter().filter(|line| line.contains("death")).count();
        let expected = mourned() + deaths;
        a.sh(&format!("for _ in $(seq {deaths}); do bt life give c; done"));
        while mourned() < expected {
            a.sh("bt check who c");
        }
        let bridged = vms.iter_mut().zip(drivers).filter(|(_, driver)| *driver == Driver::Bridged);
        let at_rest = |(vm, _): (&mut Vm, _)| {
            // It has come to rest once it has not run for a second, and then it stays so.
            while wakeups(vm) != (vm.sh("sleep 1"), wakeups(vm)).1 {}
            usage(vm)
        };
        let usage: Vec<_> = bridged.map(at_rest).collect();
        println!("descriptors, mappings, threads and KiB: {usage:?}");
        usage
    };
    // The first round fills the C library's caches.
    let (before, later) = (round(), (0..rounds).fold(Vec::new(), |_, _| round()));
    for ([fds, maps, threads, kib], later) in before.into_iter().zip(later) {
        // How many spare devices and idle threads there are depends on the last burst.
        let most = [fds + 4, maps + 4, threads + 12, kib + 512];
        assert!(
            later.iter().zip(most).all(|(now, most)| *now <= most),
            "{later:?} exceeds {most:?}"
        );
    }
}

#[test]
fn chains_objects_and_deaths_at_once_do_not_disturb_each_other() {
    for drivers in places() {
        let bed = bed("");
        let [mut a, mut b] = boot_as(&bed, drivers, |spec| GuestSpec { cpus: 2, ..spec });
        let rounds = if is_long_run() { 100 } else { 8 };
        // Each chain has to stay on three threads, and clients die while they are being called back.
        let commands = [
            "test $(bt check ring b c 12 | tail -n 12 | sort -u | wc -l) = 3",
            "test $(bt check ring c b 12 | tail -n 12 | sort -u | wc -l) = 3",
            "bt life give b",
            "bt check file c >/dev/null",
            "timeout -s KILL 0.$((RANDOM % 9 + 1)) bt check ring b c 100 >/dev/null; true",
        ];
        let loops = commands.map(|command| {
            let script = format!("for _ in $(seq {rounds}); do {command} || exit; done; echo fine");
            a.bg(&format!("sh -c '{script}'"))
        });
        loops.iter().for_each(|it| drop(it.sees("fine")));
        assert_eq!(a.says("bt life churn c 200"), "all were released");
        b.sh("bt check who c");
        assert_eq!([complaints(&a), complaints(&b)].concat(), [""; 0]);
    }
}
