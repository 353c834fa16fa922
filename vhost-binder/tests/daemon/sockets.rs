// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Who may open a VM's socket, and what becomes of a second VMM there.

use std::fs::{self, Permissions};
use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::time::{Duration, Instant};

use testbed::host::command;
use testbed::{Child, Daemon};
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use crate::fixture::*;

fn access(path: &Path) -> (u32, u32, u32) {
    let metadata = path.metadata().unwrap();
    (metadata.uid(), metadata.gid(), metadata.mode() & 0o777)
}

#[test]
fn a_group_may_open_the_sockets_of_vms_but_never_the_control_socket() {
    if testbed::outer::has_passed_as_root().unwrap() {
        return;
    }
    let config = "socket_group = 101\n[[vm]]\nname = 'b'\nsocket_group = '102'";
    for (arguments, group) in [(&[][..], 101), (&["--socket-group=103"], 103)] {
        let daemon = Daemon::configured(PROGRAM.as_ref(), &["a", "b"], arguments, config).unwrap();
        daemon.ask(&["vm", "add", "c", "--socket=c.sock"]).unwrap();
        let sockets = ["a", "b", "c"].map(|vm| access(&daemon.socket(vm)));
        assert_eq!(sockets, [group, 102, group].map(|gid| (0, gid, 0o660)));
        assert_eq!(access(&daemon.file("control")).2, 0o600);
    }
}

#[test]
fn a_group_that_does_not_exist_is_refused() {
    let refusal = Daemon::start(PROGRAM.as_ref(), &["a"], &["--socket-group=no-such-group"]).err();
    assert!(
        format!("{:#}", refusal.unwrap())
            .contains("VM a: cannot listen on a.sock: this host has no group")
    );
}

#[test]
fn only_its_group_can_open_a_socket_and_one_that_root_adds_is_the_daemons() {
    if testbed::outer::has_passed_as_root().unwrap() {
        return;
    }
    let (directory, closed) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    fs::set_permissions(&closed, Permissions::from_mode(0o700)).unwrap();
    fs::set_permissions(&directory, Permissions::from_mode(0o755)).unwrap();
    chown(&directory, Some(4321), Some(4321)).unwrap();
    // A copy made here would be open for writing in other tests' children, and so fail to run.
    assert_eq!(outcome(command("cp").arg(PROGRAM).arg(directory.path().join("daemon"))).0, 0);
    let program = || {
        let mut program = command(directory.path().join("daemon"));
        program
            .current_dir(&directory)
            .env("VHOST_BINDER_CONTROL", "control")
            .env("RUST_LOG", "info");
        program
    };
    let mut daemon = program();
    daemon.args(["--socket-path=x", "--socket-group=77"]).uid(4321).gid(4321);
    let daemon = Child::spawn(&mut daemon, Some).unwrap();
    daemon.stderr.wait_for("] ready", 0, Instant::now() + Duration::from_secs(60)).unwrap();
    let may_open = |gid: u32| {
        let mut open = command("sh");
        // Opening a socket as a file fails in any case, but only after the check of permissions.
        !outcome(open.args(["-c", ": >>x"]).current_dir(&directory).uid(5000).gid(gid))
            .2
            .contains("Permission denied")
    };
    assert_eq!([77, 78, 4321].map(may_open), [true, false, false]);

    assert_eq!(
        outcome(program().args(["vm", "add", "d", "--socket=d"])),
        (0, String::new(), String::new())
    );
    assert_eq!(access(&directory.path().join("d")), (4321, 77, 0o660));
    let (_, _, warning) =
        outcome(program().args(["vm", "add", "e", "--socket"]).arg(closed.path().join("e")));
    assert!(warning.contains("only root can enter"), "{warning}");
}

#[test]
fn a_second_vmm_is_turned_away_and_the_first_goes_on() {
    let daemon = daemon();
    let (server, client) = (manager(&attach(&daemon, "a")), process(&attach(&daemon, "b")));
    let mut second = UnixStream::connect(daemon.socket("a")).unwrap();
    second.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    assert_eq!(second.read(&mut [0]).unwrap(), 0);
    daemon
        .wait_for(&format!("VM a: a second VMM (pid {}) was turned away", std::process::id()))
        .unwrap();
    round_trip(&client, &server, b"undisturbed");
}

#[test]
fn a_request_to_add_a_vm_cannot_name_another_socket_for_removal() {
    let daemon = daemon();
    let (own, control) = (
        UnixListener::bind(daemon.file("own")).unwrap(),
        UnixStream::connect(daemon.file("control")).unwrap(),
    );
    let request =
        serde_json::json!({ "request": "add_vm", "name": "d", "path": daemon.socket("a") });
    control.send_with_fd(format!("{request}\n").as_bytes(), own.as_raw_fd()).unwrap();
    let answer = std::io::read_to_string(control).unwrap();
    assert!(
        answer.contains("no socket that listens at its path") && daemon.socket("a").exists(),
        "{answer}"
    );
}
