// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The modules of earlier releases, against today's daemon and beside today's module.

use testbed::GuestSpec;

use crate::fixture::{FIRST_RELEASE, FOREIGNER, first_release_bed, spec, system_of};

#[test]
fn the_first_releases_module_still_works() {
    let bed = first_release_bed("");
    let [mut old, mut new] = system_of(&bed, "2", |name| GuestSpec {
        release: (name == "a").then_some(FIRST_RELEASE),
        ..spec(name)
    });
    let knows_probes = "grep -c vb_probe_page /proc/kallsyms; true";
    assert!(old.says(knows_probes) == "0" && new.says(knows_probes) != "0");
    old.bg("bt peer a 2");
    for (vm, own, other) in [(&mut old, "a", "b"), (&mut new, "b", "a")] {
        assert_eq!(vm.says(&format!("bt check who {other}")), FOREIGNER);
        vm.sh(&format!("bt check payloads {other} && bt check ring {other} {own} 20"));
        assert_eq!(vm.says(&format!("bt check file {own}")), "sent 0");
    }
}

#[test]
fn calls_of_a_module_without_fences_go_on_after_a_reload_and_its_descriptors_are_refused() {
    let bed = first_release_bed("");
    let [mut old, mut new] = system_of(&bed, "2", |name| GuestSpec {
        release: (name == "a").then_some("11d51d1"),
        ..spec(name)
    });
    old.bg("bt peer a 2");
    bed.daemon.ask(&["reload"]).unwrap();
    for (vm, own, other) in [(&mut old, "a", "b"), (&mut new, "b", "a")] {
        vm.sh(&format!("bt check payloads {other} && bt check ring {other} {own} 20"));
        assert_eq!(vm.says(&format!("bt check file {other}")), "BR_FAILED_REPLY -95");
    }
    bed.daemon.wait_for("in VM a are too old for that; upgrade them").unwrap();
    assert!(old.says("! virtio-binder-agent").contains("the module is too old for this agent"));
}
