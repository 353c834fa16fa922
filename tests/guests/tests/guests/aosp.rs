// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Android 10's own tests under its own servicemanager, built from Debian's source package.

use std::path::PathBuf;

use testbed::{Bed, GuestSpec, host};

use crate::fixture::{Vm, bed, reference, spec};

pub fn build() -> PathBuf {
    let libraries = [
        "android-libutils-dev",
        "android-libcutils-dev",
        "android-libbase-dev",
        "android-liblog-dev",
        "libgtest-dev",
    ];
    testbed::install(
        &[[("clang", Some("clang"))].as_slice(), &libraries.map(|name| (name, None))].concat(),
    )
    .unwrap();
    let fetch = |root: &_| testbed::unpack_source("android-platform-frameworks-native", root);
    let source = host::cached("aosp-source", "downloading Android 10's binder", fetch).unwrap();
    let recipe = host::repository().join("tests/aosp");
    let inputs: Vec<_> =
        host::walk(&recipe).unwrap().iter().map(|file| std::fs::read(file).unwrap()).collect();
    let make = |directory: &std::path::Path| {
        let mut make = host::command("make");
        make.arg("-j2")
            .arg("-f")
            .arg(recipe.join("Makefile"))
            .arg(format!("SOURCE={}", source.display()));
        host::capture(make.env_remove("MAKEFLAGS").current_dir(directory)).map(drop)
    };
    host::cached(
        &format!("aosp-{}", host::fingerprint(&inputs)),
        "building Android 10's binder tests",
        make,
    )
    .unwrap()
}

fn boot(bed: &Bed, spec: GuestSpec) -> Vm {
    let directory = build();
    let programs =
        ["servicemanager", "binderDriverInterfaceTest", "binderLibTest", "binderThroughputTest"];
    Vm::boot(
        bed,
        &programs.iter().fold(spec, |spec, program| spec.with_program(&directory.join(program))),
    )
}

fn start_manager(vm: &mut Vm) {
    vm.bg("servicemanager 2>/dev/null");
    vm.sh("until bt edge probe | grep -qv DEAD; do :; done");
}

#[track_caller]
fn assert_passes(vm: &mut Vm, program: &str, count: u32) {
    let output = vm.sh(&format!("/bin/{program} --gtest_color=no"));
    assert!(output.contains(&format!("[  PASSED  ] {count} tests.")), "{output:#?}");
}

#[test]
fn androids_tests_pass_as_they_do_on_linux() {
    let bed = bed();
    for spec in [spec("a"), reference()] {
        let mut vm = boot(&bed, spec);
        start_manager(&mut vm);
        assert_passes(&mut vm, "binderDriverInterfaceTest", 17);
        assert_passes(&mut vm, "binderLibTest", 31);
        assert!(
            vm.sh("/bin/binderThroughputTest -i 500")
                .iter()
                .any(|line| line.starts_with("iterations per sec"))
        );
    }
}

#[test]
fn androids_driver_test_passes_with_the_servicemanager_in_another_vm() {
    let bed = bed();
    let (mut a, mut b) = (boot(&bed, spec("a")), boot(&bed, spec("b")));
    start_manager(&mut a);
    assert_passes(&mut b, "binderDriverInterfaceTest", 17);
}
