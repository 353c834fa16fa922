// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Android 10's own tests under its own servicemanager, built from Debian's source package.

use std::path::{Path, PathBuf};

use anyhow::Result;
use testbed::{Arch, Archive, Bed, GuestSpec, KernelChoice, Release, host};

use crate::fixture::{LOGS, MOUNT_LOGS, OLDEST_MODULE, Vm, bed, bed_on_6_12, reference, spec};

/// A tree with the programs in `bin`, and Android's libraries in `lib`.
pub fn build(arch: Arch) -> Result<PathBuf> {
    testbed::install(&[("clang", Some("clang"))])?;
    if !arch.is_native() {
        testbed::install(&[("libstdc++6-arm64-cross", None)])?;
    }
    let source = |package: &str| {
        let what = format!("downloading {package}");
        host::cached(package, &what, |root| testbed::unpack_source(package, root))
    };
    // Later releases of Debian have the libraries of a later Android.
    let libraries =
        ["android-libutils-dev", "android-liblog-dev", "libgtest-dev", "libstdc++-12-dev"];
    let unpack =
        |root: &_| Archive::of(Release::Bookworm, arch)?.unpack_with_dependencies(&libraries, root);
    let name = format!("aosp-sysroot-{}", arch.debian());
    let paths = [
        ("SYSROOT", host::cached(&name, "downloading Android's libraries", unpack)?),
        ("SOURCE", source("android-platform-frameworks-native")?),
        ("TOOLS", source("android-platform-tools")?),
    ];
    let recipe = host::repository().join("tests/guests/aosp");
    let inputs: Vec<_> =
        host::walk(&recipe)?.iter().map(std::fs::read).collect::<Result<_, _>>()?;
    let make = |directory: &Path| {
        let mut make = host::command("make");
        make.args(["-j2", &format!("TRIPLET={}", arch.triplet()), "-f"])
            .arg(recipe.join("Makefile"));
        make.args(paths.map(|(name, path)| format!("{name}={}", path.display())));
        host::capture(make.env_remove("MAKEFLAGS").current_dir(directory)).map(drop)
    };
    let name = format!("aosp-{}-{}", arch.debian(), host::fingerprint(&inputs));
    Ok(host::cached(&name, "building Android 10's binder tests", make)?.join("root"))
}

fn boot(bed: &Bed, spec: GuestSpec) -> Vm {
    Vm::boot(bed, &spec.with(build))
}

pub fn start_manager(vm: &mut Vm) {
    vm.bg("servicemanager 2>/dev/null");
    vm.sh("until bt edge probe | grep -qv DEAD; do :; done");
}

#[track_caller]
fn assert_passes(vm: &mut Vm, program: &str, count: u32) {
    let output = vm.sh(&format!("/bin/{program} --gtest_color=no"));
    assert!(output.contains(&format!("[  PASSED  ] {count} tests.")), "{output:#?}");
}

#[test]
fn androids_tests_pass_as_they_do_on_linux_and_during_reloads() {
    let bed = bed();
    let [mut ours, _linux] = [spec("a"), reference()].map(|spec| {
        let mut vm = boot(&bed, spec);
        start_manager(&mut vm);
        assert_passes(&mut vm, "binderDriverInterfaceTest", 17);
        assert_passes(&mut vm, "binderLibTest", 31);
        assert!(
            vm.sh("/bin/binderThroughputTest -i 500")
                .iter()
                .any(|line| line.starts_with("iterations per sec"))
        );
        vm
    });
    the_library_test_passes_while_the_daemon_reloads(&bed, &mut ours);
}

fn the_library_test_passes_while_the_daemon_reloads(bed: &Bed, vm: &mut Vm) {
    let reloads = bed.daemon.while_reloading(0, || assert_passes(vm, "binderLibTest", 31)).unwrap();
    println!("{reloads} reloads");
    assert!(reloads >= 5, "{reloads}");
}

/// A guest with the manager and the greeter, and one to call them from.
fn greeter_and_client(bed: &Bed, spec: impl Fn(&str) -> GuestSpec) -> (Vm, Vm) {
    let (mut a, b) = (boot(bed, spec("a")), boot(bed, spec("b")));
    start_manager(&mut a);
    a.bg("greeter serve hello 2>/dev/null").sees("registered");
    (a, b)
}

/// The ioctl stops no thread.
const FREEZE_GREETER: &str = "pid=$(pidof greeter); bt edge freeze $pid; kill -STOP $pid; \
    while grep -q '^State:.[^T]' /proc/$pid/task/*/status; do :; done";
const NUDGE: &str = "greeter nudge hello 2>/dev/null";

#[test]
fn a_oneway_call_to_a_frozen_service_succeeds_in_a_vm_that_is_said_to_have_an_older_android() {
    let bed =
        bed_on_6_12("[[vm]]\nname = 'b'\nandroid_api = 33\n[[vm]]\nname = 'c'\nandroid_api = 34");
    let (mut a, mut b) = greeter_and_client(&bed, spec);
    let mut c = boot(&bed, spec("c"));
    a.sh(&format!("{MOUNT_LOGS}; {FREEZE_GREETER}"));
    // Where system_server looks for it.
    let room = format!("grep -x -A 5 \"proc $(pidof greeter)\" {LOGS}/stats");
    assert_eq!(a.says(&room), "  free async space 520192");
    for _ in 0..2 {
        assert_eq!([&mut b, &mut c].map(|vm| vm.says(NUDGE)), ["sent", "unknown error"]);
        bed.daemon.ask(&["reload"]).unwrap();
    }
    assert_eq!(a.says(&room), format!("  free async space {}", 520192 - 4 * 8));
}

#[test]
fn a_oneway_call_to_a_frozen_service_succeeds_with_an_older_kernel_or_module() {
    for (series, release) in [("6.1", None), ("6.12", Some(OLDEST_MODULE))] {
        let bed = Bed::new(&KernelChoice::debian(series), &["a"], "").unwrap();
        let mut a = boot(&bed, GuestSpec { release, ..spec("a") });
        start_manager(&mut a);
        a.bg("greeter serve hello 2>/dev/null").sees("registered");
        a.sh(FREEZE_GREETER);
        assert_eq!(a.says(NUDGE), "sent", "on {series}");
    }
}

#[test]
fn androids_driver_test_dumpsys_and_cmd_work_with_the_servicemanager_in_another_vm() {
    let bed = bed();
    let (_a, mut b) = greeter_and_client(&bed, spec);
    assert_passes(&mut b, "binderDriverInterfaceTest", 17);
    let on_terminal = |vm: &Vm, text: &str| {
        let deadline = std::time::Instant::now() + std::time::Duration::from_secs(120);
        vm.console().wait_for(text, 0, deadline).unwrap();
    };
    let dumpsys = "dumpsys -t 120 demo.hello 2>/dev/null";
    assert_eq!(b.says(&format!("{dumpsys} | wc -c")), "100216");
    assert_eq!(b.says(&format!("{dumpsys} >/tmp/dump; wc -c </tmp/dump")), "100216");
    b.sh(&format!("{dumpsys} >/dev/console"));
    on_terminal(&b, "end of the dump");

    assert_eq!(
        b.says("printf input | cmd demo.hello piped: 2>/dev/null | cat"),
        "command: piped:input"
    );
    let to_file =
        "printf text >/tmp/in; { cmd demo.hello filed: </tmp/in; echo status $?; } >/tmp/out 2>&1";
    let lines = b.sh(&format!("{to_file}; grep -v '^cmd [A-Z] ' /tmp/out"));
    assert_eq!(lines, ["command: filed:text", "complaint", "status 7"]);
    b.sh("cmd demo.hello seen </dev/null >/dev/console 2>&1; test $? = 7");
    on_terminal(&b, "command: seen");
}

#[test]
fn an_immutable_blob_crosses_on_real_ashmem() {
    let bed = Bed::new(&KernelChoice::debian("5.10"), &["a", "b"], "").unwrap();
    // Android's init gives the device this second name, and libcutils looks for it first. Its
    // policy keeps the agent from the first name, as the move does in one guest.
    let command = |name: &str| {
        let tool = if name == "a" { "mv" } else { "cp -a" };
        format!("{tool} /dev/ashmem /dev/ashmem$(cat /proc/sys/kernel/random/boot_id)")
    };
    let with_ashmem = |name: &str| GuestSpec {
        modules: vec!["ashmem_linux"],
        command: command(name),
        ..spec(name)
    };
    let (_a, mut b) = greeter_and_client(&bed, with_ashmem);
    let mut send = |how: &str| b.says(&format!("greeter blob hello {how} 2>/dev/null"));
    assert_eq!(send("immutable"), "a blob went there, and one came back");
    for (how, reason) in
        [("mutable", "writable shared memory"), ("mapped", "still mapped for writing")]
    {
        assert_eq!(send(how), "the transaction failed");
        assert!(bed.daemon.wait_for(reason).unwrap().contains("greeter (pid "));
    }
}
