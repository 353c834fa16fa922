// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Plays the portable scripts through bridges, and compares each with its trace on Linux's driver.

use std::collections::BTreeMap;
use std::time::Duration;

use testbed::{Bed, Driver, GuestSpec, KernelChoice, host};

use super::{Drivers, places};
use crate::fixture::{Vm, spec};

#[test]
fn the_scripts_agree_with_linux_unless_they_are_listed() {
    places().for_each(compare);
}

/// The scripts that `tests/guests/scripts/README.md` lists as differing through a bridge.
fn listed() -> Vec<String> {
    let text =
        std::fs::read_to_string(host::repository().join("tests/guests/scripts/README.md")).unwrap();
    let (_, table) = text.split_once("## Through a bridge").unwrap();
    table
        .lines()
        .filter_map(|line| Some(line.strip_prefix("| \"")?.split_once('"')?.0.into()))
        .collect()
}

fn boot(bed: &Bed, name: &str, driver: Driver) -> Vm {
    let spec = GuestSpec {
        driver,
        timeout: Duration::from_secs(900),
        ..spec(name).with(crate::aosp::build)
    };
    let mut vm = Vm::boot(bed, &spec);
    // A bridge that waits for RCU, as it does to enlarge its table of descriptors, seems to be at rest.
    vm.sh("dmesg -n 1; echo 1 >/sys/kernel/rcu_expedited");
    // Unlike rsb_hub, it makes no call to a service, which no script would answer.
    vm.bg("servicemanager 2>/dev/null");
    vm.sh("until bt edge probe | grep -qv DEAD; do :; done");
    vm
}

/// Each script's steps, by its title.
fn scripts(trace: Vec<String>) -> BTreeMap<String, Vec<String>> {
    let mut scripts = Vec::<(String, Vec<String>)>::new();
    for line in trace {
        match line.strip_prefix("==") {
            Some(title) => scripts.push((title.trim().into(), Vec::new())),
            None => scripts.last_mut().unwrap().1.push(line),
        }
    }
    scripts.into_iter().filter(|(title, _)| !title.is_empty()).collect()
}

/// Process 0, which is the manager, and process 2 are in the services' VM.
fn compare([clients, services]: Drivers) {
    let config = "budgets.mapping_percent = 100
        vm = [{ name = 'a', own_manager = ['binder'], android_api = 29 },
              { name = 'b', own_manager = ['binder'], android_api = 29 }]
        share = [{ service = 'script', from = 'a', to = ['b'] }]";
    let bed =
        Bed::new(&KernelChoice::inherited().for_reference().stock(), &["a", "b"], config).unwrap();
    let [mut linux, mut a, mut b] = [("linux", Driver::Linux), ("a", services), ("b", clients)]
        .map(|(name, driver)| boot(&bed, name, driver));
    a.serve("BINDER=$(ls /dev/*vndbinder | grep -m1 virtio || echo /dev/vndbinder) bt manager");
    b.bg("bt script agent b");

    let (mut differing, mut count) = (Vec::new(), 0);
    for file in host::walk(&host::repository().join("tests/guests/scripts/portable")).unwrap() {
        let task = format!("file /scripts/portable/{}", file.file_name().unwrap().display());
        linux.start(&format!("bt script named {task}")).unwrap();
        let ours = scripts(a.sh(&format!("bt script bridged {task}")));
        for (title, expected) in scripts(linux.finish().unwrap()) {
            count += 1;
            let steps = expected.iter().zip(&ours[&title]);
            let differences: Vec<_> = steps.filter(|(linux, ours)| linux != ours).collect();
            if !differences.is_empty() {
                println!("== {title}");
                differences
                    .iter()
                    .for_each(|(linux, ours)| println!("Linux: {linux}\nours:  {ours}"));
                differing.push(title);
            }
        }
    }
    println!("{} of {count} scripts differ", differing.len());
    let listed = listed();
    differing.retain(|title| !listed.contains(title));
    assert_eq!(differing, [""; 0]);
    assert!(count > 2 * listed.len());
}
