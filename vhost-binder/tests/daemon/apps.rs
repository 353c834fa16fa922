// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The turns among a guest's apps.

use std::time::{Duration, Instant};

use binder_abi::{Command, Errno, FlatObject, Handle, HandleCookie, Ioctl, MAX_MAPPING, Return};
use virtio_binder_client::{Connection, Error, Payload, PendingRead, Process, Wait};
use virtio_binder_protocol::OP_FORGET;

use crate::fixture::*;
use crate::snapshots::{block, paused};

const HELD: u32 = 7;

fn app(vm: &Connection, uid: u32) -> Process {
    let app = vm.open_process_as(uid, "binder", 200, MAPPING, "app").unwrap();
    app.thread(1).ioctl(Ioctl::Version(0)).unwrap();
    app
}

/// It has room for many objects.
fn manager(vm: &Connection) -> Process {
    let manager = vm.open_process("binder", 100, MAX_MAPPING).unwrap();
    manager.thread(1).ioctl(Ioctl::SetContextManager(0)).unwrap();
    manager
}

fn objects(count: u64) -> Payload {
    (1..=count).fold(Payload::default(), |payload, ptr| payload.with_object(object(ptr)))
}

/// The driver asks this before it unpins a payload.
fn is_held(vm: &Connection, app: &Process) -> bool {
    let answer = vm.transport().request(OP_FORGET, app.id(), HELD, &[0; 4]).unwrap();
    answer.error == Some(Errno::EAGAIN)
}

/// Makes ever costlier calls, which all fail, until the app's rests last a second. Then it starts a
/// call during the next rest.
fn hold(app: &Process) -> PendingRead<'_> {
    let send = |payload: &Payload| {
        assert_eq!(attempt(app, 2, call(SYNC), payload), [Return::FailedReply]);
    };
    let failing = |count| objects(count).with_object(FlatObject::remote(Handle(999), true, 0));
    app.thread(HELD).ioctl(Ioctl::Version(0)).unwrap();
    for costly in (1..=50).map(|round| failing(round * round * 50)) {
        send(&costly);
        let start = Instant::now();
        send(&failing(0));
        if start.elapsed() > Duration::from_secs(1) {
            send(&costly);
            return app
                .thread(HELD)
                .start(&[call(SYNC)], &Payload::bytes(b"held"), Wait::Block)
                .unwrap();
        }
    }
    panic!("the app never had to rest");
}

#[test]
fn the_system_and_another_app_overtake_an_app_with_many_calls() {
    let daemon = daemon();
    let a = attach(&daemon, "a");
    let server = manager(&a);
    let (greedy, other, system) = (app(&a, 10_001), app(&a, 10_002), app(&a, 1000));
    let large = objects(200);
    let calls = (10..50).map(|tid| (&greedy, tid, large.clone()));
    let calls =
        calls.chain([(&other, 1, Payload::bytes(b"1")), (&system, 1, Payload::bytes(b"2"))]);
    a.transport().enable(false).unwrap();
    let pending: Vec<_> = calls
        .map(|(from, tid, payload)| from.thread(tid).start(&[call(ONEWAY)], &payload, Wait::No))
        .collect();
    a.transport().enable(true).unwrap();
    pending.into_iter().for_each(|call| drop(call.unwrap().finish().unwrap()));
    let first: Vec<_> = (0..12).map(|_| server.receive()).collect();
    assert!([b"1", b"2"].iter().all(|call| first.iter().any(|it| it == call)));
}

#[test]
fn an_app_that_rests_hears_of_a_death_and_replies_at_once() {
    let daemon = daemon();
    let a = attach(&daemon, "a");
    let (server, app) = (manager(&a), app(&a, 10_001));
    let watch = Command::RequestDeathNotification(HandleCookie { handle: Handle(0), cookie: 7 });
    let commands = [Command::Acquire(Handle(0)), watch, Command::EnterLooper];
    app.thread(1).exchange(&commands, &Payload::default(), Wait::No).unwrap();
    let call = hold(&app);
    drop(server);
    assert_eq!(app.read(), [Return::DeadBinder(7)]);
    // No call awaits this reply, but it is served.
    let reply = Command::Reply(Default::default());
    assert_eq!(attempt(&app, 1, reply, &Payload::bytes(b"small")), [Return::FailedReply]);
    assert!(is_held(&a, &app));
    assert_eq!(call.finish().unwrap(), [Return::DeadReply]);
}

#[test]
fn the_death_of_an_app_that_rests_is_told_at_once_and_its_call_is_never_made() {
    let daemon = daemon();
    let a = attach(&daemon, "a");
    let (server, app) = (manager(&a), app(&a, 10_001));
    let call = hold(&app);
    a.transport().request(virtio_binder_protocol::OP_CLOSE, app.id(), 0, &[]).unwrap();
    assert!(matches!(call.finish(), Err(Error::Refused(Errno::EBADF))));
    server.expect_nothing();
}

#[test]
fn a_held_call_and_its_signal_outlast_a_reload_and_a_snapshot() {
    let daemon = daemon();
    let a = attach(&daemon, "a");
    let (server, app) = (manager(&a), app(&a, 10_001));
    let call = hold(&app);
    app.thread(HELD).interrupt().unwrap();
    assert!(is_held(&a, &app));
    paused(a.transport(), || {
        reload(&daemon);
        a.transport().load(&a.transport().save().unwrap()).unwrap();
    });
    assert_eq!(server.receive(), b"held");
    assert!(matches!(call.finish(), Err(Error::Refused(Errno::EINTR))));
}

#[test]
fn a_held_call_is_made_after_a_reload_although_its_guest_is_silent() {
    let daemon = daemon();
    let a = attach(&daemon, "a");
    let (server, app) = (manager(&a), app(&a, 10_001));
    let (read, _call) = (block(&server, 3), hold(&app));
    assert!(is_held(&a, &app));
    reload(&daemon);
    assert!(read.finish().unwrap().iter().any(|it| it.transaction().is_some()));
}
