// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! File descriptors between VMs. `tests/stories` has what each kind does.

use testbed::{Bed, GuestSpec, KernelChoice, Order, host};

use crate::fixture::{
    FIRST_RELEASE, FOREIGNER, Vm, aidl_spec, bed, first_release_bed, reference, spec,
};

const NAMES: [&str; 3] = ["a", "b", "c"];
const AGENT: &str = "/proc/$(cat /jobs/agent.pid)";

fn with_stories(mut spec: GuestSpec) -> GuestSpec {
    spec.files.push(("/stories".into(), host::repository().join("tests/stories")));
    spec.command = "mkdir /dev/pts; mount -t devpts devpts /dev/pts".into();
    spec
}

/// Guests that each have the actor of their name. The first has the manager.
fn cast<const N: usize>(bed: &Bed, spec: impl Fn(&str) -> GuestSpec) -> [Vm; N] {
    let mut vms = std::array::from_fn(|index| Vm::boot(bed, &with_stories(spec(NAMES[index]))));
    vms[0].serve("bt manager");
    vms.iter_mut().zip(NAMES).for_each(|(vm, name)| vm.serve(&format!("bt files actor {name}")));
    vms
}

#[track_caller]
fn play(vm: &mut Vm, mode: &str) {
    for story in ["pipes", "sockets", "files", "memory", "onward", "refusals"] {
        assert!(vm.says(&format!("bt files {mode} /stories/{story}")).ends_with("went as told"));
    }
}

/// Runs steps that are separated by commas, and returns their results likewise.
#[track_caller]
fn steps(vm: &mut Vm, steps: &str) -> String {
    let commands: Vec<String> =
        steps.split(", ").map(|step| format!("bt files step {step}")).collect();
    vm.sh(&commands.join("; ")).join(", ")
}

fn wait_until_nothing_is_open(bed: &Bed) {
    bed.daemon.ask_until(&["status", "--json"], "\"descriptors\": []").unwrap();
}

#[test]
fn the_stories_are_true_of_linux() {
    let bed = Bed::new(&KernelChoice::inherited().for_reference(), &[], "").unwrap();
    let mut linux = Vm::boot(&bed, &with_stories(reference()));
    linux.serve("bt manager");
    NAMES.iter().for_each(|name| linux.serve(&format!("bt files actor {name}")));
    play(&mut linux, "together");
}

pub fn stories_hold(bed: &Bed, spec: impl Fn(&str) -> GuestSpec) {
    let mut vms: [Vm; 3] = cast(bed, spec);
    play(&mut vms[0], "apart");
    for reason in [
        "/tmp is a directory",
        "/dev/vndbinder is a device",
        "anon_inode:[eventfd] is an object that exists only in its own kernel",
        "is a socket that is not connected",
        "/memfd:memory is writable shared memory",
        "is memory that is still mapped for writing",
        "has been cut off: descriptors were sent through it",
    ] {
        let line = bed.daemon.wait_for(reason).unwrap();
        assert!(line.contains("VM a: ") && line.contains(" bt (pid "), "{line}");
    }
    vms.iter_mut().for_each(Vm::stop_service);
    wait_until_nothing_is_open(bed);
}

#[test]
fn the_stories_hold_across_three_vms() {
    stories_hold(&bed(), spec);
}

#[test]
fn the_stories_hold_on_linux_5_10() {
    stories_hold(&Bed::new(&KernelChoice::debian("5.10"), &NAMES, "").unwrap(), spec);
}

#[test]
fn an_rsbinder_service_exchanges_parcel_file_descriptors() {
    let bed = bed();
    let [mut a, mut b] = ["a", "b"].map(|name| Vm::boot(&bed, &aidl_spec(name)));
    a.bg("RUST_LOG=info rsb_hub --insecure-allow-all").sees("serving on");
    a.bg("binder-demo serve service").sees("registered");
    assert!(b.says("binder-demo shout service").contains("\"THROUGH A PIPE\""));
}

/// `a` lends `b` both ends of pipes, a socket and a file.
fn lend_each_kind(a: &mut Vm) {
    let made = "a r w = pipe, a in out = pipe, a x y = pair stream, a f = open /init RDONLY, \
                a send b r out y f, a close r out y f";
    assert_eq!(steps(a, made), ["ok"; 6].join(", "));
}

#[test]
fn when_any_party_dies_the_other_side_sees_the_end() {
    let bed = bed();
    let [mut a, mut b, mut c] = cast(&bed, spec);
    let lenders_view = "a read in 9, a insist w, a read x 9";
    let holders_view = "b read r 9, b insist out, b read y 9, b read f 9";

    lend_each_kind(&mut a);
    let status = bed.daemon.ask(&["status"]).unwrap();
    assert!(
        status.contains("descriptors of a that are open in b: 1 file, 2 pipes, 1 socket"),
        "{status}"
    );
    b.stop_service();
    assert_eq!(steps(&mut a, lenders_view), r#""", EPIPE, """#);
    wait_until_nothing_is_open(&bed);
    b.serve("bt files actor b");

    for victim in [0, 1] {
        lend_each_kind(&mut a);
        [&mut a, &mut b][victim].sh("stop_agent");
        assert_eq!(steps(&mut a, lenders_view), r#""", EPIPE, """#);
        let view = steps(&mut a, holders_view);
        // FUSE has an error of its own for a server that has gone.
        assert_eq!(view, format!(r#""", EPIPE, "", {}"#, ["EIO", "ENOTCONN"][victim]));
        assert_eq!(steps(&mut a, "a send b w"), "BR_FAILED_REPLY");
        bed.daemon.wait_for(&format!("VM {} has no agent", NAMES[victim])).unwrap();
        [&mut a, &mut b][victim].sh("start_agent");
    }

    // A file that was passed on does not depend on the VM in the middle.
    assert_eq!(steps(&mut a, "c f = open /init RDONLY, c send b f, b send a f"), "ok, ok, ok");
    b.kill();
    assert_eq!(steps(&mut a, "a read f 2"), "\"#!\"");
    // A program that waits for a terminal of a VM that is paused can be killed.
    assert_eq!(steps(&mut a, "c m t = terminal, c send a t"), "ok, ok");
    c.order(Order::Pause).unwrap();
    assert_eq!(steps(&mut a, "a interrupted t"), "EINTR");
    c.kill();
    assert_eq!(steps(&mut a, "a read f 2, a read t 2"), "EIO, EIO");
    wait_until_nothing_is_open(&bed);
}

#[test]
fn a_hung_agent_harms_only_calls_with_descriptors_and_only_its_own_vms() {
    let bed = bed();
    let [mut a, mut b, _c] = cast(&bed, spec);
    b.bg("bt peer single 1").sees("ready");
    b.sh("kill -STOP $(cat /jobs/agent.pid)");
    let inward = a.bg("bt check file single");
    assert_eq!(
        steps(&mut a, "a r w = pipe, a send c w, c write w on, a read r 9"),
        r#"ok, ok, ok, "on""#
    );
    // Its VM's own calls fail in the end, and a service with one thread gets that thread back.
    assert_eq!(steps(&mut a, "b r w = pipe, b send c r"), "ok, BR_FAILED_REPLY");
    bed.daemon.wait_for("its own VM's agent did not answer in time").unwrap();
    inward.sees("BR_FAILED_REPLY");
    assert_eq!(a.says("bt check who single"), FOREIGNER);

    b.sh("kill -CONT $(cat /jobs/agent.pid)");
    assert_eq!(steps(&mut a, "b send c w, c write w again, b read r 9"), r#"ok, ok, "again""#);
    assert_eq!(steps(&mut a, "c close w"), "ok");
    wait_until_nothing_is_open(&bed);
}

#[test]
fn the_write_end_of_a_pipe_waits_for_neither_agent() {
    let bed = bed();
    let [mut a, mut b] = cast(&bed, spec);
    // The first has b's agent make stand-ins in advance, before it passes these bytes on.
    let first = "a r w = pipe, a send b w, b write w first, a read r 9";
    assert_eq!(steps(&mut a, first), r#"ok, ok, ok, "first""#);
    let signal = |vms: [&mut Vm; 2], name: &str| {
        vms.map(|vm| vm.sh(&format!("kill -{name} $(cat /jobs/agent.pid)")))
    };
    signal([&mut a, &mut b], "STOP");
    let second = "a r w = pipe, a send b w, a close w, b write w second, b close w";
    assert_eq!(steps(&mut a, second), ["ok"; 5].join(", "));
    signal([&mut a, &mut b], "CONT");
    assert_eq!(steps(&mut a, "a read r 9, a read r 9"), r#""second", """#);
    wait_until_nothing_is_open(&bed);
}

#[test]
fn descriptors_wait_for_a_paused_vm() {
    let bed = bed();
    let [mut a, b] = cast(&bed, spec);
    assert_eq!(steps(&mut a, "a r w = pipe, a m = memfd 1000000 WRITE"), "ok, ok");
    b.order(Order::Pause).unwrap();
    assert_eq!(steps(&mut a, "a post b w m"), "ok");
    b.order(Order::Resume).unwrap();
    assert_eq!(
        steps(&mut a, "b await m, b drink m, b write w late, a read r 9"),
        r#"ok, 1000000, ok, "late""#
    );
}

#[test]
fn the_log_says_which_vm_cannot_pass_descriptors() {
    let config = "vm = [{ name = 'a' }, { name = 'b', pass_descriptors = false }, { name = 'c' }]";
    let bed = first_release_bed(config);
    let release = |name: &str| (name == "c").then_some(FIRST_RELEASE);
    let [mut a, _b, _c] = cast(&bed, |name| GuestSpec { release: release(name), ..spec(name) });
    for (other, reason) in
        [("b", "pass_descriptors = false for VM b"), ("c", "the module in VM c is too old")]
    {
        let tried = format!(
            "a r w = pipe, a send {other} w, {other} r w = pipe, {other} send a w, a fetch {other} w"
        );
        assert_eq!(
            steps(&mut a, &tried),
            "ok, BR_FAILED_REPLY, ok, BR_FAILED_REPLY, BR_FAILED_REPLY"
        );
        bed.daemon.wait_for(reason).unwrap();
    }
}

#[test]
fn only_root_can_be_the_agent_and_an_idle_one_is_small_and_never_wakes() {
    let bed = bed();
    let [mut a, _b] = cast(&bed, spec);
    lend_each_kind(&mut a);
    assert_eq!(steps(&mut a, "b read f 2"), "\"#!\"");
    let status = a.sh(&format!("cat {AGENT}/status")).join("\n");
    assert!(
        status.contains("Uid:\t65534\t65534") && status.contains("CapEff:\t0000000000000002"),
        "{status}"
    );
    assert!(agent_kib(&mut a) < 4096, "{status}");
    let switches = format!("cat {AGENT}/task/*/status | grep ctxt_switches");
    a.sh(&format!("until test \"$({switches})\" = \"$(sleep 3; {switches})\"; do :; done"));

    a.sh("stop_agent; chmod 666 /dev/virtio-binder-agent; mkdir -p /etc; echo u:x:5:5::/:/bin/sh >/etc/passwd");
    assert!(a.says("! su u -c virtio-binder-agent").contains("Operation not permitted"));
}

fn agent_kib(vm: &mut Vm) -> u64 {
    vm.says(&format!("awk '/VmRSS/ {{ print $2 }}' {AGENT}/status")).parse().unwrap()
}

#[test]
fn nothing_is_left_of_ten_thousand_descriptors_and_of_kills_among_them() {
    let bed = bed();
    let patient =
        |name: &str| GuestSpec { timeout: std::time::Duration::from_secs(1500), ..spec(name) };
    let [mut a, mut b, mut c] = cast(&bed, patient);
    let proc = format!("/proc/{}", bed.daemon.pid());
    let daemon_fds = || std::fs::read_dir(format!("{proc}/fd")).unwrap().count();
    let daemon_kib = || {
        let status = std::fs::read_to_string(format!("{proc}/status")).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap()
    };
    let open = format!("ls {AGENT}/fd | wc -l");
    let used_kib = |vm: &mut Vm| {
        let sum =
            "awk '/^(SUnreclaim|AnonPages|Shmem):/ { sum += $2 } END { print sum }' /proc/meminfo";
        vm.says(&format!("echo 3 >/proc/sys/vm/drop_caches; {sum}")).parse::<u64>().unwrap()
    };
    a.sh("bt files soak b 200");
    wait_until_nothing_is_open(&bed);
    let before = [&mut a, &mut b].map(|vm| (vm.says(&open), used_kib(vm)));
    let daemon_before = (daemon_fds(), daemon_kib());

    let soak = a.bg("bt files soak b 10000");
    for round in 0..8 {
        soak.sees(&format!("{} have arrived", 500 * (round + 1)));
        match round % 4 {
            0 => drop(a.sh("stop_agent; start_agent")),
            1 => drop(b.sh("stop_agent; start_agent")),
            2 => {
                b.stop_service();
                b.serve("bt files actor b");
            }
            _ => {
                let sender = a.bg("bt files soak b 100000");
                sender.sees("have arrived");
                a.stop(&sender.0).unwrap();
            }
        }
    }
    c.bg("bt files soak b 100000").sees("have arrived");
    c.kill();
    soak.sees("10000 have arrived");
    wait_until_nothing_is_open(&bed);

    let mut figures = Vec::new();
    for (vm, (fds, kib)) in [&mut a, &mut b].into_iter().zip(before) {
        // It has between one and four stand-ins in reserve.
        vm.sh(&format!("until test $({open}) -le $(({fds} + 3)); do :; done"));
        let (after, agent) = (used_kib(vm), agent_kib(vm));
        figures.push(format!("guest {kib} -> {after} KiB, agent {agent} KiB"));
        // A leak of 300 bytes for each descriptor would show.
        assert!(after < kib + 3000 || KernelChoice::inherited().sanitized, "{figures:?}");
        assert!(agent < 4096, "{figures:?}");
    }
    println!("{figures:?}; daemon {daemon_before:?} -> {:?}", (daemon_fds(), daemon_kib()));
    assert!(daemon_fds() <= daemon_before.0 && daemon_kib() < daemon_before.1 + 1000);
}
