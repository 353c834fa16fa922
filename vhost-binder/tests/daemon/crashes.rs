// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The death of the serving process, and that of the supervisor.

use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::sync::Arc;

use binder_abi::Errno;
use rustix::process::Signal;
use virtio_binder_client::transport::{Options, Transport};
use virtio_binder_client::{Connection, Error, Payload, Wait};
use virtio_binder_protocol::{EVENT_RESTARTED, Hello, OP_FLUSH, OP_HELLO};
use zerocopy::IntoBytes;

use crate::fixture::*;

#[test]
fn a_new_process_takes_the_same_connections_with_the_last_good_program_and_configuration() {
    let daemon = daemon();
    daemon.reload_with("budgets.threads = 77").unwrap();
    daemon.ask(&["vm", "add", "d", "--socket=d.sock"]).unwrap();
    let ring = transport(&daemon, "d", |options| options.hears_restarts = true);
    ring.request(OP_HELLO, 0, 0, Hello::CURRENT.as_bytes()).unwrap().ok().unwrap();
    let peer = process(&attach(&daemon, "a"));
    let blocked = peer.thread(1).start(&[], &Payload::default(), Wait::Block).unwrap();
    daemon.install(Some("exit 1")).unwrap();
    std::fs::write(daemon.file("config.toml"), "nonsense").unwrap();

    // The VMM's message is under way when the process dies.
    let pid = daemon.pid();
    signal(pid, Signal::STOP);
    std::thread::scope(|scope| {
        scope.spawn(|| ring.share_memory().unwrap());
        signal(pid, Signal::KILL);
    });
    assert_eq!(ring.notice().unwrap().kind, EVENT_RESTARTED);
    assert_eq!(ring.request(OP_FLUSH, 1, 0, &[]).unwrap().error, Some(Errno::ENOTCONN));
    assert!(matches!(blocked.finish(), Err(Error::Disconnected)));
    let d = Connection::over(Arc::clone(&ring)).unwrap();
    round_trip(&process(&attach(&daemon, "a")), &manager(&d), b"again");
    let status = json(&daemon, "status");
    assert_eq!(
        [&status["reloads"], &status["crashes"], &status["vms"][0]["budgets"]["threads"]["limit"]],
        [1, 1, 77]
    );
    assert!(daemon.ask(&["metrics"]).unwrap().contains("\nvhost_binder_crashes_total 1\n"));
}

#[test]
fn repeated_crashes_are_restarted_ever_later() {
    let daemon = daemon();
    (0..4).for_each(|_| daemon.crash().unwrap());
    let lines = daemon.log().lines();
    let delays: Vec<_> =
        lines.iter().filter_map(|line| Some(line.split_once("starts in ")?.1)).collect();
    assert_eq!(delays, ["100ms", "200ms", "400ms"]);
}

#[test]
fn killing_the_supervisor_ends_even_a_serving_process_that_is_stopped() {
    let mut daemon = daemon();
    let (process, pid) = (process(&attach(&daemon, "a")), daemon.pid());
    let blocked = process.thread(1).start(&[], &Payload::default(), Wait::Block).unwrap();
    signal(pid, Signal::STOP);
    // This waits for the end of the log, which both processes write.
    daemon.kill();
    assert!(matches!(blocked.finish(), Err(Error::Disconnected)));
    assert!(std::fs::read_link(format!("/proc/{pid}/exe")).is_err());
}

#[test]
fn the_supervisor_maps_no_guests_memory() {
    let daemon = daemon();
    let _vm = attach(&daemon, "a");
    let maps_guest =
        |pid: u32| std::fs::read_to_string(format!("/proc/{pid}/maps")).unwrap().contains("memfd");
    assert_eq!([daemon.supervisor_pid(), daemon.pid()].map(maps_guest), [false, true]);
}

#[test]
fn a_crash_leaves_no_core_dump() {
    let daemon = daemon();
    daemon.install(Some("ulimit -c \"$(ulimit -Hc)\"; exec \"$REAL\" \"$@\"")).unwrap();
    reload(&daemon);
    let (_vm, pid) = (attach(&daemon, "a"), daemon.pid());
    let filter = std::fs::read_to_string(format!("/proc/{pid}/coredump_filter")).unwrap();
    signal(pid, Signal::ABORT);
    let line = daemon.wait_for("has ended (").unwrap();
    assert!(line.ends_with("(SIGABRT))") && filter == "00000000\n", "{line} {filter}");
}

#[test]
fn a_log_that_nobody_reads_holds_up_neither_a_vm_nor_the_end() {
    let (directory, (_unread, log)) = (tempfile::tempdir().unwrap(), std::io::pipe().unwrap());
    rustix::pipe::fcntl_setpipe_size(&log, 1).unwrap();
    (&log).write_all(&vec![b'\n'; rustix::param::page_size()]).unwrap();
    let socket = directory.path().join("a");
    let listener = UnixListener::bind(&socket).unwrap();
    // The shell moves the socket out of the way of the daemon's own input.
    let mut shell = testbed::host::command("sh");
    shell.args([
        "-c",
        "exec timeout -k 20 100 \"$0\" --control=control --fd=3 3<&0 </dev/null",
        PROGRAM,
    ]);
    shell.current_dir(&directory).env("RUST_LOG", "info");
    let mut daemon = shell.stdin(OwnedFd::from(listener)).stderr(log).spawn().unwrap();
    let vm = Connection::over(Arc::new(Transport::connect(&socket, &Options::default()).unwrap()));
    let vm = vm.unwrap();
    let client = vm.open_process("binder", 7, MAPPING).unwrap();
    client.thread(1).ioctl(binder_abi::Ioctl::Version(0)).unwrap();
    round_trip(&client, &manager(&vm), b"unlogged");
    signal(daemon.id(), Signal::TERM);
    assert!(daemon.wait().unwrap().success());
}
