// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What sharing a HAL meets: managers that refuse, lazy services, and stand-ins on the host.

use std::time::{Duration, Instant};

use testbed::{Bed, Driver, GuestSpec};
use virtio_binder_client::Peer;

use crate::fixture::{Program, Vm, aidl_spec, bed_with, share_shows};

const TWO_SYSTEMS: &str =
    "vm = [{ name = 'a', own_manager = ['binder'] }, { name = 'b', own_manager = ['binder'] }]\n";
const ALLOW_ALL: &str = "rule = [{ name = \"*\", add = \"any\", find = \"any\" }]";

/// Starts `rsb_hub` with a policy.
fn start_hub(vm: &mut Vm, policy: &str) -> Program {
    vm.sh(&format!("chmod 755 /; mkdir -p /etc; echo -e '{policy}' >/etc/hub.toml"));
    let hub = vm.bg("RUST_LOG=info rsb_hub --config /etc/hub.toml");
    hub.sees("serving on");
    hub
}

fn boot<const N: usize>(bed: &Bed, names: [&str; N]) -> [Vm; N] {
    boot_with(bed, names, Driver::Ours)
}

fn boot_with<const N: usize>(bed: &Bed, names: [&str; N], driver: Driver) -> [Vm; N] {
    names.map(|name| {
        let mut vm = Vm::boot(bed, &GuestSpec { driver, ..aidl_spec(name) });
        vm.sh(&format!("hostname {name}"));
        vm
    })
}

#[test]
fn a_refused_share_gives_the_managers_words_backs_off_and_leaves_a_live_one_quiet() {
    let share =
        |name: &str| format!("[[share]]\nservice = 'demo.{name}'\nfrom = 'a'\nto = ['b']\n");
    let bed = bed_with(&(TWO_SYSTEMS.to_owned() + &share("speed") + &share("brakes")));
    let [mut a, mut b] = boot(&bed, ["a", "b"]);
    start_hub(&mut a, ALLOW_ALL);
    let policy = "rule = [{ name = \"demo.brakes\", add = { uid = [7] }, find = \"any\" }, \
                  { name = \"*\", add = \"any\", find = \"any\" }]";
    let hub = start_hub(&mut b, policy);
    a.bg("binder-demo serve speed").sees("registered");
    share_shows(&bed, "demo.speed from a to b: live");

    let start = Instant::now();
    a.bg("binder-demo serve brakes").sees("registered");
    share_shows(
        &bed,
        "to agree: the answer is exception -1, \"policy denied add on \"demo.brakes\" for uid=1000 \
         (pid=0)\"; give [broker] a uid",
    );
    let mut tracer = bed.daemon.trace(&["--process", "vhost-binder"]).unwrap();
    (0..2).for_each(|_| drop(hub.0.expect_next("policy denied add").unwrap()));
    assert!(tracer.terminate().unwrap());
    // Each try is one lookup and one registration, and the trace may have missed a part of one.
    let mut calls = tracer.stdout.lines();
    calls.retain(|line| line.contains(" call "));
    assert!(calls.iter().all(|line| line.contains("-> b/rsb_hub")), "{calls:#?}");
    let adds = calls.iter().filter(|line| line.contains(" code 5,")).count();
    assert!(adds > 0 && calls.len() <= 2 * adds + 1, "{calls:#?}");
    let refusals = hub.0.lines().iter().filter(|line| line.contains("policy denied add")).count();
    // The pauses are of 1, 2, 4 and so on seconds.
    assert!(start.elapsed() >= Duration::from_secs((1 << (refusals - 1)) - 1), "{refusals}");

    // A new manager is tried at once, whatever the pause has grown to.
    b.stop(&hub.0).unwrap();
    start_hub(&mut b, ALLOW_ALL);
    share_shows(&bed, "demo.brakes from a to b: live");
}

#[test]
fn a_share_has_a_lazy_service_started_and_started_again_if_it_asks_for_that() {
    a_lazy_service_is_started(Driver::Ours);
}

#[test]
fn a_share_has_a_lazy_service_started_behind_a_bridge() {
    a_lazy_service_is_started(Driver::Bridged);
}

fn a_lazy_service_is_started(driver: Driver) {
    let share = |name: &str, start: bool| {
        format!("[[share]]\nservice = 'demo.{name}'\nfrom = 'a'\nto = ['b']\nstart = {start}\n")
    };
    let shares = share("ILazy/default", true) + &share("IIdle/default", false);
    let bed = bed_with(&(TWO_SYSTEMS.to_owned() + &shares));
    let [mut a, mut b] = boot_with(&bed, ["a", "b"], driver);
    let lazy = ["ILazy", "IIdle"].map(|name| {
        let command = format!("[\"/bin/binder-demo\", \"serve\", \"{name}/default\"]");
        format!("{{ name = \"demo.{name}/default\", start = {{ exec = {command} }} }}")
    });
    start_hub(&mut b, ALLOW_ALL);
    start_hub(&mut a, &format!("{ALLOW_ALL}\\nservice = [{}]", lazy.join(", ")));
    share_shows(&bed, "ILazy/default from a to b: live");
    assert_eq!(b.sh("binder-demo visit ILazy/default")[0], "demo.ILazy/default is in a");

    let first = a.says("pidof binder-demo");
    a.sh(&format!("kill -9 {first}"));
    b.sh("until binder-demo visit ILazy/default | grep 'is in a'; do :; done");
    let running = a.says("pidof binder-demo");
    assert!(running != first && !running.contains(' '), "{first} and then {running}");
    share_shows(&bed, "IIdle/default from a to b: waiting for the service to be registered");
}

#[test]
fn a_host_program_serves_a_vintf_stable_object_and_passes_one_on_as_such() {
    let bed = bed_with("");
    let [mut a] = boot(&bed, ["a"]);
    start_hub(&mut a, ALLOW_ALL);
    let [host, relay] =
        ["b", "c"].map(|vm| Peer::attach(&bed.daemon.socket(vm), "binder", 36).unwrap());
    let greeter = || host.serve("demo.IGreeter", |call| Ok(call.reply().with_str("hello")));
    host.register("demo.plain", &greeter()).unwrap();
    host.register("demo.hal", &greeter().vintf_stable()).unwrap();
    let found = relay.look_up("demo.hal").unwrap().unwrap();
    assert!(found.is_vintf_stable());
    relay.register("demo.relayed", &found).unwrap();
    let stabilities =
        ["plain", "hal", "relayed"].map(|name| a.says(&format!("binder-demo stability {name}")));
    assert_eq!(stabilities, ["System", "Vintf", "Vintf"]);
    assert_eq!(a.says("binder-demo greet hal"), "hello");
}

#[test]
fn a_host_program_calls_with_the_header_that_vndbinders_manager_wants() {
    let bed = bed_with("");
    let [mut a] = boot(&bed, ["a"]);
    // The programs know only the usual name.
    a.sh("ln -f /dev/vndbinder /dev/binder");
    start_hub(&mut a, ALLOW_ALL);
    a.bg("binder-demo serve vendor").sees("registered");
    let host = Peer::attach(&bed.daemon.socket("b"), "vndbinder", 36).unwrap();
    assert_eq!(&host.request("demo.IGreeter").raw()[8..12], b"RDNV");
    let service = host.look_up("demo.vendor").unwrap().unwrap();
    let reply = service.call(1, &host.request("demo.IGreeter").with_str("host")).unwrap();
    assert_eq!(reply.results().unwrap().string().unwrap(), "Hello, host!");
}

#[test]
fn a_trace_shows_the_refusal_of_a_foreign_uid_and_uid_map_cures_it() {
    let bed = bed_with("");
    let [mut a, mut b] = boot(&bed, ["a", "b"]);
    start_hub(&mut a, "rule = [{ name = \"*\", add = { uid = [1000] }, find = \"any\" }]");
    let mut tracer = bed.daemon.trace(&[]).unwrap();
    b.sh("! binder-demo serve radio");
    assert!(tracer.terminate().unwrap());
    let mut lines = tracer.stdout.lines();
    lines.retain(|line| line.contains("exception"));
    let [line] = &lines[..] else { panic!("{lines:?}") };
    assert!(line.contains(" a/rsb_hub[") && line.ends_with("exception -1 (EX_SECURITY)"), "{line}");

    bed.daemon.reload_with("[[vm]]\nname = 'b'\nuid_map = [{ from = 0, to = 1000 }]").unwrap();
    b.bg("binder-demo serve radio").sees("registered");
}
