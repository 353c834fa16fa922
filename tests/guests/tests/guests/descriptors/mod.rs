// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! File descriptors between VMs. `tests/guests/stories` has what each kind does.

mod as_on_linux;
mod confined;
mod cuts;
mod unordered;

use testbed::{Bed, GuestSpec, KernelChoice, Order, host};

use crate::fixture::{FOREIGNER, OLDEST_MODULE, Vm, aidl_spec, bed, bed_with, spec};
pub use as_on_linux::{linux, play, stories_hold};

const NAMES: [&str; 3] = ["a", "b", "c"];
const AGENT: &str = "/proc/$(cat /jobs/agent.pid)";

fn with_stories(mut spec: GuestSpec) -> GuestSpec {
    spec.files.push(("/stories".into(), host::repository().join("tests/guests/stories")));
    spec.command = "mkdir /dev/pts; mount -t devpts devpts /dev/pts".into();
    spec
}

/// Guests that each have the actor of their name. The first has the manager.
pub fn cast<const N: usize>(bed: &Bed, spec: impl Fn(&str) -> GuestSpec) -> [Vm; N] {
    let mut vms = std::array::from_fn(|index| Vm::boot(bed, &with_stories(spec(NAMES[index]))));
    vms[0].serve("bt manager");
    vms.iter_mut().zip(NAMES).for_each(|(vm, name)| vm.serve(&format!("bt files actor {name}")));
    vms
}

/// The command for steps that are separated by commas.
fn command(steps: &str) -> String {
    format!("printf '%s\\n' '{}' | bt files steps", steps.replace(", ", "' '"))
}

/// Runs such steps, and returns their results likewise.
#[track_caller]
pub fn steps(vm: &mut Vm, steps: &str) -> String {
    vm.sh(&command(steps)).join(", ")
}

/// Runs steps that must all give `ok`.
#[track_caller]
pub fn arrange(vm: &mut Vm, all: &str) {
    let results = steps(vm, all);
    assert!(results.split(", ").all(|result| result == "ok"), "`{all}` gave {results}");
}

pub fn signal_agent(vm: &mut Vm, signal: &str) {
    vm.sh(&format!("kill -{signal} $(cat /jobs/agent.pid)"));
}

fn wait_until_nothing_is_open(bed: &Bed) {
    bed.daemon.ask_until(&["status", "--json"], "\"descriptors\": []").unwrap();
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
    arrange(a, "a r w = pipe, a in out = pipe, a x y = pair stream, a f = open /init RDONLY");
    arrange(a, "a send b r out y f, a close r out y f");
}

#[test]
fn when_any_party_dies_the_other_side_sees_the_end() {
    let bed = bed();
    let [mut a, mut b, mut c] = cast(&bed, spec);
    lend_each_kind(&mut a);
    let status = bed.daemon.ask(&["status"]).unwrap();
    assert!(
        status.contains("descriptors of a that are open in b: 1 file, 2 pipes, 1 socket"),
        "{status}"
    );
    b.stop_service();
    assert_eq!(steps(&mut a, "a hear in 9, a insist w, a hear x 9"), r#""", EPIPE, """#);
    wait_until_nothing_is_open(&bed);
    b.serve("bt files actor b");

    for victim in [0, 1] {
        lend_each_kind(&mut a);
        [&mut a, &mut b][victim].sh("stop_agent");
        assert_eq!(steps(&mut a, "a hear in 9, a insist w"), r#""", EPIPE"#);
        // An agent that has died cannot give its own VM's socket an error.
        let ends = steps(&mut a, "a hear x 9, b hear y 9");
        assert!(ends.split(", ").all(|end| ["\"\"", "ECONNRESET"].contains(&end)), "{ends}");
        let view = steps(&mut a, "b hear r 9, b insist out, b hear f 9");
        // FUSE has an error of its own for a server that has gone.
        assert_eq!(view, format!(r#""", EPIPE, {}"#, ["EIO", "ENOTCONN"][victim]));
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
    let stand_ins = "find /proc/[0-9]*/fd -type l | while read -r fd; do \
                     echo \"$(readlink $fd) $fd\"; done | grep '^/[0-9]* (deleted)'";
    let newest = format!("$({stand_ins} | sort -k1.2n | tail -n1 | cut -d' ' -f3)");
    assert_eq!(a.sh(&format!("timeout -s KILL 2 cat {newest}; echo $?")).pop().unwrap(), "137");
    c.kill();
    assert_eq!(steps(&mut a, "a hear f 2, a hear t 2"), "EIO, EIO");
    wait_until_nothing_is_open(&bed);
}

#[test]
fn a_hung_agent_harms_only_calls_with_descriptors_and_only_its_own_vms() {
    let bed = bed();
    let [mut a, mut b, _c] = cast(&bed, spec);
    b.bg("bt peer single 1").sees("ready");
    signal_agent(&mut b, "STOP");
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

    signal_agent(&mut b, "CONT");
    assert_eq!(steps(&mut a, "b send c w, c write w again, b read r 9"), r#"ok, ok, "again""#);
    assert_eq!(steps(&mut a, "c close w"), "ok");
    wait_until_nothing_is_open(&bed);
}

#[test]
fn descriptors_outlast_a_pause_and_a_suspend() {
    let bed = bed();
    let [a, b] = &mut cast(&bed, spec);
    descriptors_wait_for_a_paused_vm(a, b);
    a_write_that_waits_for_a_paused_vm_is_not_both_interrupted_and_carried_out(a, b);
    a_guest_suspends_while_a_program_reads_a_passed_terminal(a, b);
}

fn descriptors_wait_for_a_paused_vm(a: &mut Vm, b: &Vm) {
    assert_eq!(steps(a, "a r w = pipe, a m = memfd 1000000 WRITE,GROW,SHRINK"), "ok, ok");
    b.order(Order::Pause).unwrap();
    assert_eq!(steps(a, "a post b w m"), "ok");
    b.order(Order::Resume).unwrap();
    assert_eq!(
        steps(a, "b await m, b drink m, b write w late, a read r 9"),
        r#"ok, 1000000, ok, "late""#
    );
}

fn a_write_that_waits_for_a_paused_vm_is_not_both_interrupted_and_carried_out(a: &mut Vm, b: &Vm) {
    arrange(a, "b f = open /tmp/log RDWR,CREATE,APPEND, b send a f");
    b.order(Order::Pause).unwrap();
    a.start(&command("a interrupted write f line")).unwrap();
    a.service().sees("signalled");
    b.order(Order::Resume).unwrap();
    let outcome = [a.finish().unwrap().concat(), steps(a, "a write f next, b pread f 0 99")];
    assert!(
        outcome == ["ok", r#"ok, "linenext""#] || outcome == ["EINTR", r#"ok, "next""#],
        "{outcome:?}"
    );
}

fn a_guest_suspends_while_a_program_reads_a_passed_terminal(a: &mut Vm, b: &mut Vm) {
    arrange(a, "a master tty = terminal, a send b tty");
    b.sh("echo 0 >/sys/module/suspend/parameters/pm_test_delay");
    // The second goes as far as resetting the device.
    for depth in ["freezer", "devices"] {
        a.start(&command("b hear tty 4660")).unwrap();
        b.sh("until cat /proc/[0-9]*/task/*/syscall 2>/dev/null | grep -q ' 0x1234 '; do :; done");
        b.sh(&format!("echo {depth} >/sys/power/pm_test && echo freeze >/sys/power/state"));
        b.sh(&command("a write master typed"));
        let mut heard = a.finish().unwrap().concat();
        if heard == "EINTR" {
            heard = steps(a, "b hear tty 99");
        }
        assert_eq!(heard, "\"typed\"");
    }
    assert_eq!(b.says("cat /sys/power/suspend_stats/success"), "2");
}

#[test]
fn the_log_says_which_vm_cannot_pass_descriptors() {
    let config = "vm = [{ name = 'a' }, { name = 'b', pass_descriptors = false }, { name = 'c' }]";
    let bed = bed_with(config);
    let release = |name: &str| (name == "c").then_some(OLDEST_MODULE);
    let [mut a, _b, _c] = cast(&bed, |name| GuestSpec { release: release(name), ..spec(name) });
    for (other, reason) in
        [("b", "pass_descriptors = false for VM b"), ("c", "in VM c are too old")]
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
    // These are CAP_DAC_OVERRIDE and CAP_SYS_RESOURCE.
    assert!(
        status.contains("Uid:\t65534\t65534") && status.contains("CapEff:\t0000000001000002"),
        "{status}"
    );
    assert!(agent_kib(&mut a) < 4096, "{status}");
    // Nothing would wake it for a seek or a close, so it looks at a file once a second.
    arrange(&mut a, "b close f");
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
        vm.sh(&format!("until test $({open}) -le {fds}; do :; done"));
        let (after, agent) = (used_kib(vm), agent_kib(vm));
        figures.push(format!("guest {kib} -> {after} KiB, agent {agent} KiB"));
        // A leak of 300 bytes for each descriptor would show.
        assert!(after < kib + 3000 || KernelChoice::inherited().sanitized, "{figures:?}");
        assert!(agent < 4096, "{figures:?}");
    }
    println!("{figures:?}; daemon {daemon_before:?} -> {:?}", (daemon_fds(), daemon_kib()));
    assert!(daemon_fds() <= daemon_before.0 && daemon_kib() < daemon_before.1 + 1000);
}
