// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The oldest module, against today's daemon and beside today's module.

use testbed::GuestSpec;

use crate::fixture::{OLDEST_MODULE, bed, spec, system_of};

#[test]
fn calls_of_a_module_without_fences_go_on_after_a_reload_and_its_descriptors_are_refused() {
    let bed = bed();
    let [mut old, mut new] = system_of(&bed, "2", |name| GuestSpec {
        release: (name == "a").then_some(OLDEST_MODULE),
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
