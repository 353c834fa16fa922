// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Greedy apps beside bystanders, on our driver and on Linux's. The benchmark has the times.

use std::time::{Duration, Instant};

use serde_json::Value;
use testbed::{Bed, Driver, GuestSpec, KernelChoice};

use crate::fixture::{Program, Vm, bed, bed_with, is_long_run, reference, spec};

const APP: &str = "bt as 10001";
const SMALL: &str = "budgets = { processes = 200, threads = 400, completions = 300, calls = 100, \
    buffers = 2000, staged_bytes = '2 MiB', nodes = 1000, handles = 2000, watches = 500, \
    private_devices = 100, descriptors = 60 }";

/// A guest like Android's, in which every uid can use binder. Root runs the peer `p`.
struct Phone<'a> {
    vm: Vm,
    /// Unless it has Linux's driver.
    bed: Option<&'a Bed>,
    at_first: (String, Value),
}

impl<'a> Phone<'a> {
    fn boot(bed: &'a Bed, spec: GuestSpec) -> Self {
        let is_ours = spec.driver == Driver::Ours;
        let command = "chmod 666 /dev/*binder; mkdir /mnt".into();
        let mut vm = Vm::boot(bed, &GuestSpec { preemptible: true, memory: 768, command, ..spec });
        vm.bg("bt fifo 50 bt manager").sees("ready");
        vm.serve("bt peer p 2");
        let mut phone = Self { vm, bed: is_ours.then_some(bed), at_first: Default::default() };
        phone.at_first = phone.holdings();
        phone
    }

    fn both(bed: &'a Bed) -> [Self; 2] {
        [spec("a"), reference()].map(|spec| Self::boot(bed, spec))
    }

    fn status(&self) -> Option<Value> {
        let all: Value =
            serde_json::from_str(&self.bed?.daemon.ask(&["status", "--json"]).unwrap()).unwrap();
        all["vms"].as_array().unwrap().iter().find(|vm| vm["name"] == "a").cloned()
    }

    /// How often the device is open, and what the host holds.
    fn holdings(&mut self) -> (String, Value) {
        let host = self.status().map(|vm| Value::from([vm["budgets"].clone(), vm["uids"].clone()]));
        (self.vm.says("cat /sys/module/*binder*/refcnt"), host.unwrap_or_default())
    }

    /// Starts the peer `b` in another VM. Linux's driver can only have it in its own.
    fn start_far_peer(&mut self, other: &mut Vm) {
        if self.bed.is_some() { other } else { &mut self.vm }.bg("bt peer b 2").sees("ready");
        self.at_first = self.holdings();
    }

    fn greedy(&mut self, arguments: &str) -> (Program, String) {
        let app = self.vm.bg(&format!("{APP} bt greedy {arguments}"));
        let outcome = app.sees("ready");
        (app, outcome)
    }

    #[track_caller]
    fn bystanders_are_unharmed(&mut self, uids: &[u32], peer: &str) {
        for uid in uids {
            assert_eq!(self.vm.says(&format!("bt as {uid} bt check bystander {peer}")), "unharmed");
        }
    }

    /// Nothing tells when that has happened, so this asks again and again.
    #[track_caller]
    fn recovers_from(&mut self, apps: &[Program]) {
        apps.iter().for_each(|app| self.vm.stop(&app.0).unwrap());
        // Before the guest's own time is up, which would hide what is left.
        let deadline = Instant::now() + Duration::from_secs(150);
        loop {
            let now = self.holdings();
            if now == self.at_first {
                return;
            }
            assert!(Instant::now() < deadline, "{now:?} is not {:?}", self.at_first);
        }
    }

    /// Checks that uid 10001 was refused, and has most of what it may have of this budget.
    #[track_caller]
    fn was_stopped_by(&self, budget: &str, outcome: &str) {
        let Some(status) = self.status() else {
            return assert!(!outcome.contains("and then"), "Linux refused {budget}: {outcome}");
        };
        let app = status["uids"].as_array().unwrap().iter().find(|user| user["uid"] == 10001);
        let figure = |budgets: &Value, key: &str| budgets["budgets"][budget][key].as_u64().unwrap();
        let (used, part) = (figure(app.unwrap(), "used"), figure(app.unwrap(), "limit"));
        assert!(outcome.contains("and then"), "{budget}: {outcome}");
        assert!(used <= part && used > part * 3 / 4, "{budget}: {used} of {part}");
        assert!(part < figure(&status, "limit") / 4, "{budget}: {status}");
    }
}

#[test]
fn apps_cannot_take_the_whole_of_small_budgets() {
    let bed = bed_with(SMALL);
    let mut b = Vm::boot(&bed, &spec("b"));
    for phone in &mut Phone::both(&bed) {
        an_app_gets_only_its_part_of_each_budget(phone);
        many_apps_leave_room_for_the_system(phone);
        // Debian builds Linux's driver without binderfs.
        if phone.bed.is_some() {
            the_maker_of_a_user_namespace_pays_for_its_uids_and_devices(phone);
        }
        an_app_gets_only_its_part_of_the_budgets_between_vms(phone, &mut b);
    }
}

fn an_app_gets_only_its_part_of_each_budget(phone: &mut Phone) {
    for (arguments, budget) in [
        ("processes 200", "processes"),
        ("threads 400", "threads"),
        ("completions 300", "completions"),
        ("calls 100", "calls"),
        ("buffers 2000", "buffers"),
        ("replies 2000 p", "buffers"),
        ("staged_bytes 500", "staged_bytes"),
        ("nodes 1000", "nodes"),
        ("handles 20", "handles"),
        ("watches 500", "watches"),
    ] {
        let (app, outcome) = phone.greedy(arguments);
        phone.was_stopped_by(budget, &outcome);
        phone.bystanders_are_unharmed(&[0, 10002], "p");
        phone.recovers_from(&[app]);
    }
    if let Some(bed) = phone.bed {
        bed.daemon.wait_for("uid 10001 has spent its part of the budget for processes").unwrap();
    }
}

#[test]
fn an_app_cannot_hoard_its_guests_memory() {
    let bed = bed();
    for phone in &mut Phone::both(&bed) {
        a_payloads_pages_are_unpinned_while_its_call_waits(phone);
        a_flood_of_closes_takes_no_memory(phone);
        the_default_budgets_hold_too_and_a_file_cannot_keep_itself_open(phone);
    }
}

fn the_default_budgets_hold_too_and_a_file_cannot_keep_itself_open(phone: &mut Phone) {
    let (app, outcome) = phone.greedy("processes 8189");
    phone.was_stopped_by("processes", &outcome);
    phone.bystanders_are_unharmed(&[0], "p");
    phone.recovers_from(&[app]);

    // Once the room for oneway calls is nearly full, Linux looks through all buffers for each call.
    let calls = if phone.bed.is_some() { 262_000 } else { 20_000 };
    let (app, outcome) = phone.greedy(&format!("cycle {calls}"));
    phone.was_stopped_by("buffers", &outcome);
    phone.bystanders_are_unharmed(&[0], "p");
    // On Linux the two files stay open for good.
    if phone.bed.is_some() {
        phone.recovers_from(&[app]);
    }
}

fn many_apps_leave_room_for_the_system(phone: &mut Phone) {
    let start = |uid: u32| {
        let app = phone.vm.bg(&format!("bt as {uid} bt greedy processes 200"));
        app.sees("ready");
        app
    };
    let apps: Vec<Program> = (10001..10021).map(start).collect();
    if let Some((status, bed)) = phone.status().zip(phone.bed) {
        assert_eq!(status["budgets"]["processes"]["used"], 150 + 2);
        let text = bed.daemon.ask(&["status"]).unwrap();
        assert!(text.contains("uid 10001 (app): processes 45/"), "{text}");
    }
    phone.bystanders_are_unharmed(&[0, 1000], "p");
    phone.recovers_from(&apps);
}

fn the_maker_of_a_user_namespace_pays_for_its_uids_and_devices(phone: &mut Phone) {
    let inside = "echo made; until grep -q 200000 /proc/self/uid_map; do :; done; exec bt as 5 bt greedy processes 200";
    let app = phone.vm.bg(&format!("{APP} unshare -U sh -c '{inside}'"));
    app.sees("made");
    phone.vm.sh(&format!(
        "printf '0 10001 1\\n1 200000 9' >/tmp/map; cat /tmp/map >/proc/{}/uid_map",
        app.0.pid()
    ));
    phone.was_stopped_by("processes", &app.sees("ready"));
    phone.vm.sh(&format!("grep -q 'Uid:.200004' /proc/{}/status", app.0.pid()));
    phone.recovers_from(&[app]);

    let container = |command: &str| {
        format!("unshare -U -r -m sh -c 'mount -t binder binder /mnt; exec {command}'")
    };
    let app = phone.vm.bg(&format!("{APP} {}", container("bt greedy private_devices 100")));
    phone.was_stopped_by("private_devices", &app.sees("ready"));
    assert_eq!(phone.vm.says(&container("env BINDER=/mnt/binder bt edge probe")), "BR_DEAD_REPLY");
    phone.recovers_from(&[app]);
}

fn an_app_gets_only_its_part_of_the_budgets_between_vms(phone: &mut Phone, b: &mut Vm) {
    phone.start_far_peer(b);
    // Replies count against the other VM's budget.
    for (arguments, budget) in [("descriptors 60 b", "descriptors"), ("replies 2000 b", "buffers")]
    {
        let (app, outcome) = phone.greedy(arguments);
        phone.was_stopped_by(budget, &outcome);
        phone.bystanders_are_unharmed(&[0, 10002], "b");
        phone.recovers_from(&[app]);
    }
}

#[test]
fn an_app_gets_only_its_part_of_descriptor_bytes_of_a_chain_and_of_a_far_mapping() {
    let bed = bed_with("budgets = { descriptor_bytes = '16 MiB', stack_depth = 50 }");
    let mut b = Vm::boot(&bed, &spec("b"));
    for mut phone in Phone::both(&bed) {
        phone.start_far_peer(&mut b);
        let (app, outcome) = phone.greedy("descriptor_bytes 60 b");
        phone.was_stopped_by("descriptor_bytes", &outcome);
        phone.bystanders_are_unharmed(&[0, 10002], "b");
        phone.recovers_from(&[app]);

        let is_ours = phone.bed.is_some();
        let expected = |ours: u32, linux: u32| match is_ours {
            true => format!("ready: got {ours}, and then BR_FAILED_REPLY"),
            false => format!("ready: got {linux}"),
        };
        let (app, outcome) = phone.greedy("stack_depth 200");
        assert_eq!(outcome, expected(50, 200));
        phone.bystanders_are_unharmed(&[0, 10002], "p");
        phone.recovers_from(&[app]);

        // Apps get 57% of the 496 KiB that the service has for oneway calls, and their VM 75%.
        let (app, outcome) = phone.greedy("mapping_percent 100 b");
        assert_eq!(outcome, expected(70, 100));
        phone.bystanders_are_unharmed(&[0, 1000], "b");
        if is_ours { &mut b } else { &mut phone.vm }.sh("touch /tmp/go");
        phone.recovers_from(&[app]);
    }
    bed.daemon.wait_for("its budget for stack_depth").unwrap();
    bed.daemon.wait_for("(mapping_percent) is full").unwrap();
}

fn a_flood_of_closes_takes_no_memory(phone: &mut Phone) {
    let threads = if is_long_run() { 24_000 } else { 1000 };
    let slab = |vm: &mut Vm| {
        vm.says("awk '/SUnreclaim/ { print $2 }' /proc/meminfo").parse::<i64>().unwrap()
    };
    phone.vm.sh("mount -t cgroup2 none /mnt; echo +memory >/mnt/cgroup.subtree_control; mkdir /mnt/app; echo 32M >/mnt/app/memory.max");
    let before = slab(&mut phone.vm);
    let app = phone.vm.bg(&format!(
        "sh -c 'echo $$ >/mnt/app/cgroup.procs; exec {APP} bt greedy flushes {threads}'"
    ));
    assert_eq!(app.sees("ready"), "ready: got 100000");
    // A sanitizer keeps what has been freed.
    let grown = slab(&mut phone.vm) - before;
    assert!(grown < 24 << 10 || KernelChoice::inherited().sanitized, "{grown} KiB");
    phone.bystanders_are_unharmed(&[0, 10002], "p");
    phone.recovers_from(&[app]);
}

#[test]
fn an_app_cannot_keep_others_from_being_served() {
    let bed = bed();
    for phone in &mut Phone::both(&bed) {
        // The driver of Linux 6.1 takes minutes for so many objects.
        if phone.bed.is_some() {
            costly_calls_hold_nobody_else_up(phone);
            an_app_that_rests_still_makes_its_other_ioctls(phone);
        }
        a_looper_that_was_reniced_while_idle_serves_at_its_callers_priority(phone);
        a_preempted_app_does_not_silence_the_device(phone);
    }
}

fn costly_calls_hold_nobody_else_up(phone: &mut Phone) {
    for case in ["array 3", "objects 3"] {
        let (app, outcome) = phone.greedy(case);
        assert_eq!(outcome, "ready: got 3");
        phone.bystanders_are_unharmed(&[0, 10002], "p");
        phone.recovers_from(&[app]);
    }
}

/// If each ioctl had to wait for the end of a rest, these would take far longer than the guest has.
fn an_app_that_rests_still_makes_its_other_ioctls(phone: &mut Phone) {
    let (costly, _) = phone.greedy("objects 3");
    let (other, outcome) = phone.greedy("ioctls 5000");
    assert_eq!(outcome, "ready: got 5000");
    phone.recovers_from(&[costly, other]);
}

fn a_payloads_pages_are_unpinned_while_its_call_waits(phone: &mut Phone) {
    let (app, _) = phone.greedy("pinned 1024");
    if let Some(bed) = phone.bed {
        bed.daemon.ask_until(&["status"], "calls 2/").unwrap();
    }
    let pins =
        "awk '/pin_acquired/ { n += $2 } /pin_released/ { n -= $2 } END { print n }' /proc/vmstat";
    phone.vm.sh(&format!("until test $({pins}) = 0; do :; done"));
    assert_eq!(app.0.lines(), ["ready: got 1"]);
    phone.bystanders_are_unharmed(&[0], "p");
    phone.recovers_from(&[app]);
}

fn a_preempted_app_does_not_silence_the_device(phone: &mut Phone) {
    phone.vm.sh("echo -1 >/proc/sys/kernel/sched_rt_runtime_us");
    phone.vm.bg("bt fifo 50 bt peer urgent 1").sees("ready");
    phone.at_first = phone.holdings();
    let app = phone.vm.bg(&format!("bt nice 19 {APP} bt greedy ioctls 10"));
    app.sees("ready");
    // Without polling, the app could be preempted between a request and its kick.
    for poll_us in [500, 0] {
        let file = "/sys/module/virtio_binder/parameters/poll_us";
        phone.vm.sh(&format!("test ! -e {file} || echo {poll_us} >{file}"));
        let report = phone.vm.says("bt check urgent urgent 200");
        assert_eq!(report, "200 urgent calls were answered");
    }
    phone.recovers_from(&[app]);
}

fn a_looper_that_was_reniced_while_idle_serves_at_its_callers_priority(phone: &mut Phone) {
    let pid = phone.vm.service().0.pid();
    phone.vm.sh(&format!("renice -n 10 -p $(ls /proc/{pid}/task)"));
    assert_eq!(phone.vm.says("bt check nice p"), "0");
}

#[test]
fn a_request_over_the_hosts_limit_is_not_built() {
    let bed = bed_with("budgets = { request_bytes = '8 KiB' }");
    let mut phone = Phone::boot(&bed, spec("a"));
    let (app, _) = phone.greedy("pinned 3000");
    app.sees("Message too long");
    phone
        .vm
        .sh("dmesg | grep 'a request of bt .* larger than the host.s budget for request_bytes'");
    phone.bystanders_are_unharmed(&[0], "p");
    phone.recovers_from(&[app]);
    assert!(!bed.daemon.log().lines().iter().any(|line| line.contains("request_bytes")));
}

/// `TESTBED_SEED` replays another seed.
#[test]
fn random_misbehaviour_loses_no_call_of_a_bystanders() {
    let seed = std::env::var("TESTBED_SEED").unwrap_or("1".into());
    let seconds = if is_long_run() || KernelChoice::inherited().sanitized { 600 } else { 15 };
    let (bed, timeout) = (bed(), std::time::Duration::from_secs(300 + seconds));
    let mut phone = Phone::boot(&bed, GuestSpec { cpus: 2, timeout, ..spec("a") });
    let bystander = phone.vm.bg("bt check traffic p /tmp/stop");
    println!("{}", phone.vm.says(&format!("bt stress {seed} {seconds}")));
    phone.vm.sh("touch /tmp/stop");
    let end = bystander.sees("traffic ended");
    assert!(end.ends_with("dead 0 lives 1"), "{end}");
    let sent = phone.status().unwrap()["traffic"].clone();
    println!("{end}; the whole guest sent {sent}");
    assert!(
        sent["oneway_calls"].as_u64() > Some(0) && sent["failures"].as_u64() > Some(0),
        "{sent}"
    );
    phone.recovers_from(&[]);
}
