// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A service that is shared between two guests, each with a real manager of its own.

use std::collections::HashMap;

use testbed::{Bed, Child, Driver, GuestSpec, host, programs};

use crate::bridge::{DIRECT, Drivers, places};
use crate::fixture::{Program, Vm, aidl_spec, bed_with, share_shows};

/// A service manager, and a program that speaks to it.
#[derive(Clone, Copy)]
struct Stack {
    level: u32,
    manager: &'static str,
    program: &'static str,
    driver: Driver,
}

const RSBINDER: Stack = Stack {
    level: 36,
    manager: "rsb_hub --insecure-allow-all",
    program: "binder-demo",
    driver: Driver::Ours,
};
const ANDROID_10: Stack =
    Stack { level: 29, manager: "servicemanager", program: "greeter", ..RSBINDER };

fn sharing([from, to]: [Stack; 2]) -> Bed {
    let vm = |name: &str, stack: Stack| {
        format!(
            "[[vm]]\nname = '{name}'\nown_manager = ['binder']\nandroid_api = {}\n",
            stack.level
        )
    };
    bed_with(
        &(vm("a", from)
            + &vm("b", to)
            + "[[share]]\nservice = 'demo.speed'\nfrom = 'a'\nto = ['b']"),
    )
}

struct System {
    vm: Vm,
    stack: Stack,
    programs: HashMap<&'static str, Program>,
}

impl System {
    fn boot(bed: &Bed, name: &str, stack: Stack) -> Self {
        let spec = if stack.level == 29 {
            aidl_spec(name).with(crate::aosp::build)
        } else {
            aidl_spec(name)
        };
        Self {
            vm: Vm::boot(
                bed,
                &GuestSpec { command: format!("hostname {name}"), driver: stack.driver, ..spec },
            ),
            stack,
            programs: HashMap::new(),
        }
    }

    fn start_manager(&mut self) {
        self.programs.insert("manager", self.vm.bg(&format!("{} 2>/dev/null", self.stack.manager)));
        self.vm.sh("until bt edge probe | grep -qv DEAD; do :; done");
    }

    fn stop(&mut self, name: &str) {
        self.vm.stop(&self.programs[name].0).unwrap();
    }

    fn serve(&mut self, name: &'static str) {
        let service = self.vm.bg(&format!("{} serve {name}", self.stack.program));
        service.sees("registered");
        self.programs.insert(name, service);
    }

    /// Where a service is found. It has also called back, on the caller's own thread.
    fn finds(&mut self, name: &str) -> String {
        let lines = self.vm.sh(&format!("{} visit {name}", self.stack.program));
        let line = lines.iter().find(|line| line.starts_with("demo.")).unwrap();
        assert_eq!(
            line.contains(" is in "),
            lines.iter().any(|line| line.contains("on the same thread")),
            "{lines:?}"
        );
        line.split_once(" is ").unwrap().1.into()
    }
}

#[track_caller]
fn shows(bed: &Bed, state: &str) {
    share_shows(bed, &format!("to b: {state}"));
}

fn a_share_recovers_from_each_restart(stack: Stack) {
    let bed = sharing([stack; 2]);
    let [mut a, mut b] = ["a", "b"].map(|name| System::boot(&bed, name, stack));
    let is_live = |b: &mut System| {
        shows(&bed, "live");
        assert_eq!(b.finds("speed"), "in a");
    };
    b.start_manager();
    b.serve("settings");
    a.start_manager();
    shows(&bed, "waiting for the service to be registered in VM a");
    ["settings", "brakes", "speed"].iter().for_each(|name| a.serve(name));
    is_live(&mut b);
    assert_eq!([b.finds("settings"), b.finds("brakes")], ["in b", "not to be found"]);

    a.stop("speed");
    shows(&bed, "waiting for the service to be registered");
    a.serve("speed");
    is_live(&mut b);

    b.stop("manager");
    shows(&bed, "waiting for a service manager in VM b");
    b.start_manager();
    is_live(&mut b);

    // The service outlives the manager that it came from, and then registers with the next.
    a.stop("manager");
    is_live(&mut b);
    a.stop("speed");
    shows(&bed, "waiting for a service manager in VM a");
    a.start_manager();
    a.serve("speed");
    is_live(&mut b);

    // The target's own service wins, for as long as it lives.
    a.stop("speed");
    shows(&bed, "waiting for the service to be registered");
    b.vm.sh(&format!("until {} visit speed | grep 'not to be found'; do :; done", stack.program));
    b.serve("speed");
    a.serve("speed");
    shows(&bed, "waiting for the name to be free");
    assert_eq!(b.finds("speed"), "in b");
    b.stop("speed");
    is_live(&mut b);

    drop(a);
    shows(&bed, "waiting for a service manager in VM a");
    let mut a = System::boot(&bed, "a", stack);
    a.start_manager();
    a.serve("speed");
    is_live(&mut b);

    drop(b);
    shows(&bed, "waiting for a service manager in VM b");
    let mut b = System::boot(&bed, "b", stack);
    b.start_manager();
    is_live(&mut b);
}

#[test]
fn a_share_between_two_rsb_hubs_recovers_from_each_restart() {
    a_share_recovers_from_each_restart(RSBINDER);
}

#[test]
fn a_share_between_two_of_android_10s_managers_recovers_from_each_restart() {
    a_share_recovers_from_each_restart(ANDROID_10);
}

#[test]
fn a_share_between_two_bridged_rsb_hubs_recovers_from_each_restart() {
    a_share_recovers_from_each_restart(Stack { driver: Driver::Bridged, ..RSBINDER });
}

#[test]
fn a_share_between_two_of_android_10s_managers_behind_bridges_recovers_from_each_restart() {
    a_share_recovers_from_each_restart(Stack { driver: Driver::Bridged, ..ANDROID_10 });
}

#[test]
fn a_service_goes_from_android_10s_manager_to_rsb_hub() {
    let bed = sharing([ANDROID_10, RSBINDER]);
    let mut systems = [System::boot(&bed, "a", ANDROID_10), System::boot(&bed, "b", RSBINDER)];
    systems.iter_mut().for_each(System::start_manager);
    systems[0].serve("speed");
    shows(&bed, "live");
    let graph = bed.daemon.ask(&["graph"]).unwrap();
    let node = |name: &str| {
        graph.lines().find(|line| line.contains(name)).unwrap().split_whitespace().next().unwrap()
    };
    assert!(graph.contains(&format!("{} -> {} ", node("rsb_hub"), node("greeter"))), "{graph}");
}

#[test]
fn a_share_on_vndbinder_reaches_rsb_hub() {
    [DIRECT].into_iter().chain(places()).for_each(share_on_vndbinder);
}

fn share_on_vndbinder(drivers: Drivers) {
    let bed = bed_with(
        "vm = [{ name = 'a', own_manager = ['vndbinder'] }, { name = 'b', own_manager = ['vndbinder'] }]
        share = [{ service = 'demo.speed', device = 'vndbinder', from = 'a', to = ['b'] }]",
    );
    let [mut a, mut b] = [("a", drivers[1]), ("b", drivers[0])]
        .map(|(name, driver)| System::boot(&bed, name, Stack { driver, ..RSBINDER }));
    for system in [&mut a, &mut b] {
        // The programs know only the usual name.
        system.vm.sh("ln -f /dev/vndbinder /dev/binder");
        system.start_manager();
    }
    a.serve("speed");
    shows(&bed, "live");
    assert_eq!(b.finds("speed"), "in a");
}

#[test]
fn the_example_on_the_host_answers_a_guests_aidl_client() {
    host::run(programs::cargo("build").args([
        "--quiet",
        "--release",
        "--locked",
        "--package=virtio-binder-client",
        "--example=greeter",
    ]))
    .unwrap();
    let bed = bed_with("");
    let example = Child::spawn(
        host::command(host::target().join("release/examples/greeter")).arg(bed.daemon.socket("c")),
        Some,
    )
    .unwrap();
    let mut a = System::boot(&bed, "a", RSBINDER);
    a.start_manager();
    assert_eq!(
        a.vm.says("binder-demo greet host"),
        "Hello, guest, from the host!",
        "{:?}",
        example.stderr.lines()
    );
}
