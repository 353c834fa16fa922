// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The walk-through of `docs/libvirt.md`, on a stock Debian host with stock Debian guests.
//!
//! The host is itself a VM, so that systemd, AppArmor and libvirt are real and nothing is installed
//! here. `tests/guests/data/managed` has what it and its guests do once they have booted.

use std::fs;
use std::time::{Duration, Instant};

use testbed::disk::System;
use testbed::{Accelerator, Child, host, programs};

/// Emulation upsets the kernel's checks of its timers.
const KERNEL_OPTIONS: &str = "console=ttyS0 quiet no_timer_check tsc=reliable cryptomgr.notests";

#[test]
#[ignore = "it builds two Debian systems; `cargo xtask test --managed` runs it"]
fn a_user_of_a_stock_guest_under_libvirt_calls_another_vm() {
    let (data, work) = (
        host::repository().join("tests/guests/data/managed"),
        tempfile::tempdir_in(host::target()).unwrap(),
    );
    testbed::install(&[("qemu-system-x86", Some("qemu-system-x86_64"))]).unwrap();
    let guest = System::with(&["dkms", "linux-headers-amd64", "systemd-boot-efi"]).unwrap();
    let server =
        System::with(&["libvirt-daemon-system", "qemu-system-x86", "ovmf", "apparmor"]).unwrap();
    for system in [&guest, &server] {
        host::capture(
            programs::cargo("xtask").args(["package", "--output"]).arg(system.path("root")),
        )
        .unwrap();
    }
    guest.run("dpkg --install /root/virtio-binder-dkms_*.deb; useradd --uid 1000 user").unwrap();
    for recipe in [programs::bt, programs::demo, programs::rsb_hub] {
        let (program, directory) =
            (recipe(testbed::Arch::X86_64).unwrap(), guest.path("usr/local/bin"));
        fs::copy(&program, directory.join(program.file_name().unwrap())).unwrap();
    }
    guest.run_at_boot(&data.join("guest.sh")).unwrap();
    guest.write_bootable(&work.path().join("guest"), KERNEL_OPTIONS).unwrap();
    server.run_at_boot(&data.join("host.sh")).unwrap();
    server.write_file_system(&work.path().join("host")).unwrap();

    let mut qemu = host::command("qemu-system-x86_64");
    qemu.args(["-nodefaults", "-display", "none", "-no-reboot", "-serial", "stdio", "-m", "5G"]);
    qemu.args(["-accel", Accelerator::get().name(), "-cpu", "max"]).current_dir(&work);
    if Accelerator::get() == Accelerator::Tcg {
        // The emulator aborts if a nested guest's firmware takes a timer interrupt while the next
        // is already pending. With a clock that counts instructions, it keeps up with its timer.
        qemu.args(["-icount", "shift=0,sleep=off"]);
    }
    for file in ["host", "guest"] {
        qemu.args(["-drive", &format!("file={file},format=raw,if=virtio,snapshot=on")]);
    }
    qemu.arg("-kernel").arg(server.path("vmlinuz")).arg("-initrd").arg(server.path("initrd.img"));
    qemu.args(["-append", &format!("root=/dev/vda rw {KERNEL_OPTIONS}")]);
    let show = |line: String| {
        host::progress(&line.escape_debug().to_string());
        Some(line)
    };
    let vm = Child::spawn(&mut qemu, show).unwrap();
    let deadline = Instant::now() + Duration::from_secs(5400);
    vm.stdout
        .wait_for("the host's script ended", 0, deadline)
        .map_err(|error| (error, vm.stderr.lines()))
        .unwrap();

    let lines = vm.stdout.lines();
    for expected in [
        "the host's script ended with 0",
        "the daemon runs as vhost-binder",
        "a.sock: vhost-binder 660",
        "b.sock: vhost-binder 660",
        "a's QEMU at a: No such device or address",
        "a's QEMU at b: Permission denied",
        "QEMU runs as libvirt-qemu",
        "(enforce)",
        "b: booted by UEFI",
        "b: uid 1000 was answered: Hello, guest!",
        "a: is greeting \"guest\", who shows as uid 65534, pid 0",
        "b: the agent is active",
        "THROUGH A PIPE",
        "b: sent 0",
        "b: up to 1015808 bytes came back whole",
        ": reloads 2, crashes 0",
        ": reloads 2, crashes 1",
        "context binder of a, b: managed by a/",
        "the package is gone, and so is its service",
    ] {
        assert!(lines.iter().any(|line| line.contains(expected)), "no line has {expected:?}");
    }
}
