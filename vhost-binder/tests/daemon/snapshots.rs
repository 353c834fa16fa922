// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Snapshots as a VMM meets them, and the samples in `tests/releases/snapshots`. Real VMMs are
//! tested with guests.

use std::fs::File;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use binder_abi::{Command, Handle, HandleCookie, Ioctl, Return, TransactionFlags};
use serde_json::{Value, json};
use testbed::{Daemon, host};
use vhost::VhostBackend;
use vhost::vhost_user::message::{VhostTransferStateDirection, VhostTransferStatePhase};
use vhost::vhost_user::{Frontend, VhostUserFrontend};
use virtio_binder_client::transport::Transport;
use virtio_binder_client::{Connection, Error, Payload, PendingRead, Process, Wait};
use virtio_binder_protocol as wire;
use zerocopy::IntoBytes;

use crate::fixture::*;

const HEADER: usize = 32;

/// Runs `work` while a VM is paused.
pub fn paused<T>(vmm: &Transport, work: impl FnOnce() -> T) -> T {
    let (bases, result) = (vmm.stop().unwrap(), work());
    vmm.start(bases).map(|()| result).unwrap()
}

fn save(vm: &Connection) -> Vec<u8> {
    paused(vm.transport(), || vm.transport().save().unwrap())
}

/// A VMM that has yet to start the device.
fn incoming(daemon: &Daemon, vm: &str) -> Arc<Transport> {
    let vmm = transport(daemon, vm, |_| {});
    vmm.stop().map(|_| vmm).unwrap()
}

/// A VMM that has only agreed to every protocol feature.
pub fn bare_vmm(daemon: &Daemon, vm: &str) -> Frontend {
    let mut vmm = Frontend::from_stream(UnixStream::connect(daemon.socket(vm)).unwrap(), 2);
    let offered = vmm.get_features().and_then(|_| vmm.get_protocol_features()).unwrap();
    vmm.set_protocol_features(offered).map(|()| vmm).unwrap()
}

/// Returns the daemon's file.
pub fn begin_transfer(
    vmm: &Frontend,
    direction: VhostTransferStateDirection,
) -> vhost::Result<File> {
    let unused = std::io::pipe().unwrap().0.into();
    vmm.set_device_state_fd(direction, VhostTransferStatePhase::STOPPED, unused).map(Option::unwrap)
}

#[track_caller]
fn assert_snapshot_refused(daemon: &Daemon, snapshot: &[u8], cause: &str) {
    let logged = daemon.log().lines().len();
    assert!(incoming(daemon, "c").load(snapshot).is_err(), "{cause}");
    let deadline = std::time::Instant::now() + std::time::Duration::from_secs(60);
    let (_, line) =
        daemon.log().wait_for("VM c: its snapshot is refused", logged, deadline).unwrap();
    assert!(line.contains(cause), "{line}");
    // The log has a limit for each VM, which begins anew.
    reload(daemon);
}

/// Gives a body that has been changed the right header again.
fn sealed(snapshot: &[u8]) -> Vec<u8> {
    let (header, body) = snapshot.split_at(HEADER);
    [&header[..20], crc32fast::hash(body).as_bytes(), body.len().as_bytes(), body].concat()
}

/// Returns once a new thread is waiting for work.
pub fn block(process: &Process, tid: u32) -> PendingRead<'_> {
    // A thread's first read would return at once.
    process.thread(tid).ioctl(Ioctl::Version(0)).unwrap();
    let read = process.thread(tid).start(&[Command::EnterLooper], &Payload::default(), Wait::Block);
    process.thread(2).ioctl(Ioctl::Version(0)).unwrap();
    read.unwrap()
}

/// A VM with some of everything: a manager that is serving a call and has others waiting, one of
/// them from VM b, a watcher, an idle looper, a private device and an agent.
fn busy_vm(daemon: &Daemon) -> (Connection, [Process; 3]) {
    let a = attach(daemon, "a");
    let (server, client) =
        (manager(&a), a.open_named_process("binder", 7, MAPPING, "client").unwrap());
    round_trip(&client, &server, b"a page is supplied");
    let stranger = process(&attach(daemon, "b"));
    let watch = Command::RequestDeathNotification(HandleCookie { handle: Handle(0), cookie: 7 });
    attempt(&client, 2, Command::Acquire(Handle(0)), &Payload::default());
    attempt(&client, 2, watch, &Payload::default());
    client.call_manager(b"being served");
    assert_eq!(server.receive(), b"being served");
    let secret = call(ONEWAY | TransactionFlags::CLEAR_BUF);
    attempt(&stranger, 1, secret, &Payload::bytes(b"from b").with_object(object(9)));
    attempt(&client, 2, call(ONEWAY), &Payload::bytes(b"second"));
    std::mem::forget(block(&client, 3));
    let open = wire::Open { instance: 5, pid: 8, name_size: 3, ..Default::default() };
    let body = [open.as_bytes(), b"own", &[0; 4]].concat();
    a.transport().request(wire::OP_OPEN, 99, 0, &body).unwrap().ok().unwrap();
    let inbox =
        wire::AgentInbox { address: a.transport().allocate().unwrap(), size: 4096, start: 0 };
    a.transport().request(wire::OP_AGENT_ATTACH, 0, 0, inbox.as_bytes()).unwrap().ok().unwrap();
    (a, [server, client, stranger])
}

/// What the reports say of a VM's own use of its budgets, and of its agent.
fn holdings(daemon: &Daemon, index: usize) -> Value {
    let vm = &json(daemon, "status")["vms"][index];
    let used =
        vm["budgets"].as_object().unwrap().iter().filter(|(_, it)| it["used"].as_u64() > Some(0));
    let used: Value = used.map(|(name, it)| (name.clone(), it["used"].clone())).collect();
    json!({ "used": used, "agent": vm["agent"] })
}

#[test]
fn a_vm_goes_on_from_its_snapshot_also_if_the_daemon_reloads_before_it_runs() {
    let daemon = daemon();
    let (a, [server, client, _stranger]) = busy_vm(&daemon);
    let looper = block(&client, 4);
    let before = holdings(&daemon, 0);
    paused(a.transport(), || {
        a.transport().load(&a.transport().save().unwrap()).unwrap();
        reload(&daemon);
    });
    assert_eq!(holdings(&daemon, 0), before);
    server.reply(b"at last");
    assert_eq!(client.receive(), b"at last");
    assert_eq!(&server.receive()[..6], b"from b");
    assert_eq!(server.receive(), b"second");
    drop(server);
    assert!(looper.finish().unwrap().contains(&Return::DeadBinder(7)));
}

/// What a new daemon makes of a snapshot, and which of the samples' payloads it still has.
fn read_back(snapshot: &[u8]) -> Value {
    let daemon = daemon();
    let vmm = incoming(&daemon, "c");
    vmm.load(snapshot).unwrap();
    let (mut report, again) = (holdings(&daemon, 2), vmm.save().unwrap());
    let is_kept = |text: &&str| again.windows(text.len()).any(|bytes| bytes == text.as_bytes());
    report["payloads"] = ["from b", "unread", "parked"].into_iter().filter(is_kept).collect();
    report["graph"] = daemon.ask(&["graph"]).unwrap().into();
    report["chains"] = json(&daemon, "stacks")["chains"].as_array().unwrap().len().into();
    drop(vmm);
    daemon.wait_for("VM c: VMM disconnected").unwrap();
    assert_eq!(holdings(&daemon, 2)["used"], json!({}));
    report
}

/// With `TESTBED_SAVE_STATE` set, this makes the sample.
pub fn assert_has_sample(name: &str, snapshot: &[u8]) {
    let version = u32::from_le_bytes(snapshot[16..20].try_into().unwrap());
    let sample =
        host::repository().join(format!("tests/releases/snapshots/{version}-{name}.snapshot"));
    if std::env::var_os("TESTBED_SAVE_STATE").is_some() {
        let report = format!("{}\n", read_back(snapshot));
        std::fs::write(sample.with_extension("json"), report).unwrap();
        std::fs::write(&sample, snapshot).unwrap();
    }
    assert!(sample.exists(), "run this with TESTBED_SAVE_STATE=1");
}

#[test]
fn todays_version_has_a_sample_with_calls() {
    let daemon = daemon();
    assert_has_sample("calls", &save(&busy_vm(&daemon).0));
}

#[test]
fn every_sample_is_read_whole() {
    let mut samples = host::walk(&host::repository().join("tests/releases/snapshots")).unwrap();
    samples.retain(|file| file.extension().is_some_and(|extension| extension == "snapshot"));
    assert!(!samples.is_empty());
    for sample in samples {
        let then = std::fs::read(sample.with_extension("json")).unwrap();
        let now = read_back(&std::fs::read(&sample).unwrap());
        assert_eq!(now, serde_json::from_slice::<Value>(&then).unwrap());
    }
}

#[test]
fn a_damaged_snapshot_is_refused_with_its_cause_while_others_talk() {
    let good = save(&busy_vm(&daemon()).0);
    let changed = |at: usize| [&good[..at], &[good[at] ^ 2], &good[at + 1..]].concat();
    let daemon = daemon();
    let (server, client) = (manager(&attach(&daemon, "a")), process(&attach(&daemon, "b")));
    while_others_talk(&client, &server, || {
        for (snapshot, cause) in [
            (&[][..], "it is cut short"),
            (&good[..good.len() - 1], "it is cut short"),
            (&changed(0), "it is not one of vhost-binder's"),
            (&changed(17), "it has version 514, and this release reads only up to"),
            (&changed(good.len() / 2), "it has been altered"),
            (&[&good[..], &[0]].concat(), "it has been altered"),
            (&sealed(&good[..good.len() - 1]), "it is invalid"),
            (&sealed(&[&good[..], &[0]].concat()), "it is invalid: bytes follow its end"),
        ] {
            assert_snapshot_refused(&daemon, snapshot, cause);
        }
        // Whoever alters it can also correct the checksum.
        let vmm = incoming(&daemon, "c");
        // Most of the rest is the guest's own bytes.
        let accepted = (HEADER..1000).filter(|&at| vmm.load(&sealed(&changed(at))).is_ok());
        assert!((50..900).contains(&accepted.count()));
    });
    assert_eq!(json(&daemon, "status")["crashes"], 0);
}

#[test]
fn a_snapshot_gets_nothing_that_the_configuration_does_not_give() {
    let snapshot = save(&busy_vm(&daemon_with("context = [{ device = 'extra' }]")).0);
    for (settings, cause) in [
        ("", "its driver has the device extra"),
        ("threads = 2", "the VM's budget for threads"),
        ("private_devices = 0", "the VM's budget for private_devices"),
        ("request_bytes = 65536", "its driver was told that request_bytes is 4194304"),
    ] {
        let extra = if settings.is_empty() { "" } else { "context = [{ device = 'extra' }]" };
        let daemon = daemon_with(&format!("budgets = {{ {settings} }}\n{extra}"));
        assert_snapshot_refused(&daemon, &snapshot, cause);
    }
}

#[test]
fn a_manager_whose_context_has_been_taken_is_told_of_and_keeps_the_rest() {
    let daemon = daemon();
    let (a, [server, _client, stranger]) = busy_vm(&daemon);
    let clone = incoming(&daemon, "c");
    clone.load(&save(&a)).unwrap();
    daemon.wait_for("VM c: it was saved as the manager of binder, but").unwrap();
    assert_eq!(holdings(&daemon, 2), holdings(&daemon, 0));
    stranger.call_manager(b"still for a");
    server.reply(b"");
    assert_eq!([(); 2].map(|()| server.receive())[1], b"still for a");
}

#[test]
fn a_driver_starts_anew_if_its_vmm_goes_on_after_a_refusal() {
    let daemon = daemon();
    let a = attach(&daemon, "a");
    let client = process(&a);
    assert!(a.transport().save().is_err());
    daemon
        .wait_for("VM a: it cannot be saved, because its VMM has not stopped the device")
        .unwrap();
    client.expect_nothing();
    paused(a.transport(), || assert!(a.transport().load(b"nonsense").is_err()));
    let result = client.thread(1).exchange(&[], &Payload::default(), Wait::Try);
    assert!(matches!(result, Err(Error::Disconnected | Error::Refused(_))), "{result:?}");
    daemon.wait_for("VM a: its driver had a session before").unwrap();
}

#[test]
fn memory_that_has_not_been_filled_is_refused_before_it_is_touched() {
    const LAST_PAGE: u64 = (256 << 20) - 4096;
    let daemon = daemon();
    let a = attach(&daemon, "a");
    a.transport().write(LAST_PAGE, b"in use").unwrap();
    let (plain, log) = (save(&a), tempfile::tempfile().unwrap());
    log.set_len(8192).unwrap();
    a.transport().log_writes(Some(&log)).unwrap();
    let logged = save(&a);
    assert_eq!(std::io::Read::bytes(std::io::BufReader::new(log)).last().unwrap().unwrap(), 0x80);
    // In huge pages, a hole cannot be told from zeros.
    for (snapshot, page) in [(&plain, None), (&logged, None), (&plain, Some(&[0]))] {
        let restore = |vm: &str, is_filled: bool| {
            let vmm = incoming(&daemon, vm);
            page.inspect(|zero| vmm.write(LAST_PAGE, *zero).unwrap());
            vmm.write(if is_filled { LAST_PAGE } else { LAST_PAGE - 4096 }, b"in use").unwrap();
            vmm.load(snapshot).and_then(|()| vmm.share_memory()).is_ok()
        };
        assert_eq!([restore("b", true), restore("c", false)], [true, false]);
    }
    daemon
        .wait_for("VM c: it cannot be restored, because its memory at 0xffff000 has not")
        .unwrap();
}

#[test]
fn a_reload_waits_for_a_vmm_that_is_writing_a_snapshot() {
    let daemon = daemon();
    let snapshot = save(&busy_vm(&daemon).0);
    let vmm = bare_vmm(&daemon, "c");
    let reloads = daemon.while_reloading(10, || {
        for _ in 0..10 {
            let mut file = begin_transfer(&vmm, VhostTransferStateDirection::LOAD).unwrap();
            // Several reloads would fit into this.
            std::thread::sleep(std::time::Duration::from_millis(100));
            file.write_all(&snapshot).unwrap();
            vmm.check_device_state().unwrap();
        }
    });
    reloads.unwrap();
}

#[test]
fn what_was_overwritten_after_a_save_is_put_back_unless_the_guest_has_been_reset() {
    for goes_on in [true, false] {
        let daemon = daemon();
        let a = attach(&daemon, "a");
        let (vmm, server) = (a.transport(), manager(&a));
        process(&attach(&daemon, "b")).call_manager(b"at the save");
        let received = *server.read().last().unwrap().transaction().unwrap();
        let bases = vmm.stop().unwrap();
        reload(&daemon);
        let snapshot = vmm.save().unwrap();
        // The VMM has copied this page only after another call has come to lie there.
        let page = vmm.allocate().unwrap() - 4096;
        vmm.write(page, b"much later.").unwrap();
        assert_eq!(server.payload(&received).unwrap().data, b"much later.");
        vmm.load(&snapshot).unwrap();
        reload(&daemon);
        if goes_on { vmm.start(bases) } else { vmm.start_afresh() }.unwrap();
        let expected = if goes_on { b"at the save" } else { b"much later." };
        assert_eq!(server.payload(&received).unwrap().data, expected);
    }
}

#[test]
fn a_vmm_that_saves_without_end_takes_only_a_small_part_of_the_time() {
    let daemon = daemon();
    let a = attach(&daemon, "a");
    let process = process(&a);
    (2..5000).for_each(|tid| _ = process.thread(tid).ioctl(Ioctl::Version(0)).unwrap());
    let bases = a.transport().stop().unwrap();
    let locked = || json(&daemon, "status")["core_lock_seconds"].as_f64().unwrap();
    let (before, start) = (locked(), std::time::Instant::now());
    while start.elapsed().as_secs() < 3 {
        a.transport().save().unwrap();
    }
    let part = (locked() - before) / start.elapsed().as_secs_f64();
    a.transport().start(bases).unwrap();
    assert!(part < 0.15, "{part}");
}
