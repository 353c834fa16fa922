// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `attach-args` prints what works, or refuses with the cure.

use std::path::Path;

use testbed::host::command;

use crate::fixture::*;

#[test]
fn it_has_the_socket_and_shared_memory() {
    let daemon = daemon();
    let socket = daemon.socket("b").canonicalize().unwrap();
    let line = |vmm| {
        let printed = daemon.ask(&["attach-args", "--vmm", vmm, "--memory", "2 GiB", "b"]);
        printed.unwrap().replace(socket.to_str().unwrap(), "S")
    };
    assert_eq!(
        line("cloud-hypervisor"),
        "--memory size=2048M,shared=on --generic-vhost-user device_type=60,socket=S,queue_sizes=[256,256]\n"
    );
    assert_eq!(line("crosvm"), "--mem 2048 --vhost-user type=fs,socket=S,max-queue-size=256\n");
    let xml = line("libvirt");
    for element in ["<memory unit='MiB'>2048<", "<access mode='shared'/>", "<source socket='S'/>"] {
        assert!(xml.contains(element), "{xml}");
    }
    let refusal = daemon.ask(&["attach-args", "--vmm", "qemu", "--vm", "z"]).unwrap_err();
    assert!(refusal.to_string().contains("no VM named z, only [a, b, c]"));
    let (_, _, note) = outcome(daemon.command().args(["attach-args", "--vmm", "qemu", "a"]));
    assert!(note.contains("this gives the guest 1024 MiB"), "{note}");
}

/// Runs a line of shell in `from`, with a VM `d` whose socket is in `directory`. In that line,
/// `attach` runs `attach-args` and `qemu` starts QEMU only as far as its devices.
fn with_socket_in(directory: &str, from: &str, line: &str) -> (i32, String, String) {
    testbed::install(&[("qemu-system-x86", Some("qemu-system-x86_64"))]).unwrap();
    let daemon = daemon();
    std::fs::create_dir(daemon.file(directory)).unwrap();
    let shell = |directory: &Path, line: &str| {
        let functions = r#"attach() { "$0" attach-args d "$@"; }
            qemu() { echo quit | timeout 60 qemu-system-x86_64 -S -nodefaults -display none -monitor stdio "$@"; }"#;
        let mut sh = command("sh");
        sh.args(["-ec", &format!("{functions}\n{line}"), PROGRAM]).current_dir(directory);
        outcome(sh.env("VHOST_BINDER_CONTROL", daemon.file("control")))
    };
    assert_eq!(shell(&daemon.file(directory), "\"$0\" vm add d --socket d.sock").0, 0);
    shell(&daemon.file(from), line)
}

#[test]
fn a_deep_directory_or_a_space_gives_a_line_that_qemu_takes_or_a_refusal() {
    let (deep, started) = ("d".repeat(120), "line=$(attach --vmm qemu); qemu $line");
    for (directory, cure) in [
        (&*deep, "move the socket to a shorter path"),
        ("my vms", "add --quote"),
        ("a*", "add --quote"),
    ] {
        let (status, _, err) = with_socket_in(directory, directory, started);
        assert!(status == 0 && err.contains("start the VMM in this directory"), "{err}");
        let (status, out, err) = with_socket_in(directory, "/", "attach --vmm qemu");
        assert!(status == 1 && out.is_empty() && err.contains(cure), "{err}");
    }
    for (directory, line) in
        [("a,b", started), ("it's mine", "eval qemu \"$(attach --vmm qemu --quote)\"")]
    {
        let (status, _, err) = with_socket_in(directory, "/", line);
        assert_eq!(status, 0, "{err}");
    }
}

#[test]
fn a_path_is_escaped_for_libvirt_and_refused_where_it_cannot_be() {
    let (_, xml, _) = with_socket_in("<it's & mine", "/", "attach --vmm libvirt");
    assert!(xml.contains("/&lt;it&apos;s &amp; mine/d.sock'/>"), "{xml}");
    let deep = "d".repeat(120);
    assert_eq!(with_socket_in(&deep, &deep, "attach --vmm libvirt").0, 1);
    assert!(with_socket_in("a,b", "/", "attach --vmm crosvm").2.contains("cannot hold the path"));
}
