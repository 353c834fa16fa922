// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What goes on through a reload, and what a reload that fails leaves as it was.

use std::io::{Read, Write};
use std::sync::Arc;

use binder_abi::{Command, Handle, HandleCookie, Return};
use rustix::process::Signal;
use virtio_binder_client::{Connection, Payload, Wait};
use virtio_binder_protocol::{OP_RESUME, OP_SUSPEND};

use crate::descriptors::Pair;
use crate::fake_manager::FakeManager;
use crate::fixture::*;

#[test]
fn calls_in_flight_queues_and_registrations_go_on() {
    let daemon = daemon();
    daemon.ask(&["vm", "add", "d", "--socket=d.sock"]).unwrap();
    let (a, d) = (attach(&daemon, "a"), attach(&daemon, "d"));
    let (server, client, first) = (manager(&a), process(&d), daemon.pid());
    let watch = HandleCookie { handle: Handle(0), cookie: 7 };
    let commands = [
        Command::EnterLooper,
        Command::Acquire(Handle(0)),
        Command::RequestDeathNotification(watch),
    ];
    client.thread(2).exchange(&commands, &Payload::default(), Wait::No).unwrap();
    let blocked = client.thread(2).start(&[], &Payload::default(), Wait::Block).unwrap();
    // The server has no pages yet, so these are staged.
    for number in 0..3 {
        attempt(&client, 3, call(ONEWAY), &Payload::bytes(&[number; 9000]));
    }
    reload(&daemon);
    (0..3).for_each(|number| assert_eq!(server.receive(), [number; 9000]));
    client.call_manager(b"asked");
    reload(&daemon);
    assert_eq!(server.receive(), b"asked");
    signal(daemon.supervisor_pid(), Signal::HUP);
    daemon.ask_until(&["status"], "reloads 3, crashes 0").unwrap();
    server.reply(b"answered");
    assert_eq!(client.receive(), b"answered");
    assert_eq!(json(&daemon, "status")["vms"][3]["traffic"]["calls"], 1);
    assert_ne!(daemon.pid(), first);
    a.transport().disconnect();
    assert_eq!(blocked.finish().unwrap(), [Return::DeadBinder(7)]);
}

#[test]
fn a_vm_may_be_paused_asleep_or_booting() {
    let daemon = daemon();
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    let (server, client, ring) = (manager(&a), process(&b), a.transport());
    let waits_for = |resume: &dyn Fn()| {
        attempt(&client, 1, call(ONEWAY), &Payload::bytes(b"before"));
        reload(&daemon);
        attempt(&client, 1, call(ONEWAY), &Payload::bytes(b"after"));
        assert_eq!(json(&daemon, "status")["vms"][0]["state"], "paused");
        resume();
        assert_eq!([server.receive(), server.receive()], [&b"before"[..], b"after"]);
    };
    ring.enable(false).unwrap();
    waits_for(&|| ring.enable(true).unwrap());
    let bases = ring.stop().unwrap();
    waits_for(&|| {
        assert_eq!(ring.stop().unwrap(), bases);
        ring.start(bases).unwrap()
    });
    ring.request(OP_SUSPEND, 0, 0, &[7; 8]).unwrap().ok().unwrap();
    ring.stop().unwrap();
    waits_for(&|| {
        ring.start_afresh().unwrap();
        ring.request(OP_RESUME, 0, 0, &[7; 8]).unwrap().ok().unwrap();
    });

    // Reloads come between any two of a VMM's messages, and as it goes.
    daemon
        .while_reloading(5, || {
            for _ in 0..60 {
                let c = transport(&daemon, "c", |_| {});
                c.stop().and_then(|_| c.start_afresh()).unwrap();
                let c = Connection::over(Arc::clone(&c)).unwrap();
                round_trip(&process(&c), &server, b"booted");
                let _abandoned = process(&c);
                c.transport().disconnect();
            }
        })
        .unwrap();
    daemon.ask_until(&["status"], "VM c: listening").unwrap();
    assert_eq!(json(&daemon, "status")["vms"][2]["budgets"]["processes"]["used"], 0);
}

#[test]
fn descriptors_pass_during_reloads_and_stay_open() {
    let pair = Pair::new("");
    let (mut reader, writer) = std::io::pipe().unwrap();
    let mut stand_in = pair.pass(writer).unwrap();
    pair.daemon
        .while_reloading(5, || {
            for number in 0..200 {
                pair.pipe_works();
                let (sent, mut came) = ([number; 50_000], vec![0; 50_000]);
                stand_in.write_all(&sent).and_then(|()| reader.read_exact(&mut came)).unwrap();
                assert!(came == sent);
            }
        })
        .unwrap();
}

#[test]
fn a_share_goes_on_even_in_the_middle_of_its_call() {
    let vms = "vm = [{ name = 'a', own_manager = ['binder'] }, { name = 'b', own_manager = ['binder'] }]\n";
    let share = format!("{vms}share = [{{ service = 'here', from = 'a', to = ['b'] }}]");
    let daemon = daemon_with(vms);
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    let (mut source, mut target) = (FakeManager::new(&a, 36), FakeManager::new(&b, 36));
    source.names.insert("here".into(), object(5));
    source.run();
    daemon.reload_with(&share).unwrap();
    // Its registration is under way.
    let asked = loop {
        let asked = target.next().unwrap();
        if asked.header.offsets_size > 0 {
            break asked;
        }
        target.answer(&asked).unwrap();
    };
    reload(&daemon);
    target.answer(&asked).unwrap();
    assert!(target.names.contains_key("here"));
    target.run();
    daemon.ask_until(&["status"], "share here from a to b: live").unwrap();
    (0..20).for_each(|_| reload(&daemon));
    let status = daemon.ask_until(&["status"], "share here from a to b: live").unwrap();
    assert!(!status.contains("failures 1"), "{status}");

    assert_refused(&daemon, vms, "the share of here from a to b cannot be removed");
    b.transport().disconnect();
    daemon.ask_until(&["status"], "VM b: listening").unwrap();
    daemon.reload_with(vms).unwrap();
    assert_eq!(json(&daemon, "status")["shares"], serde_json::json!([]));
}

#[test]
fn a_new_program_that_fails_in_any_way_leaves_the_old_one_serving() {
    let daemon = daemon();
    let (server, client, pid) =
        (manager(&attach(&daemon, "a")), process(&attach(&daemon, "b")), daemon.pid());
    let file = |name: &str, bytes: &[u8]| {
        std::fs::write(daemon.file(name), bytes).unwrap();
        interposed("load", &format!("swap={name}"))
    };
    let failures = [
        ("exit 3".into(), "it ended while the new program was starting (exit status: 3)"),
        (interposed("start", "kill"), "it ended while the new program was starting"),
        (interposed("load", "kill"), "it ended while the new program was reading the state"),
        (interposed("connect", "kill"), "the new program "),
        (interposed("adopt", "kill"), "it ended while the new program was taking the VMs over"),
        (interposed("adopt", "hang"), "the time ran out while the new program was taking"),
        (file("newer", b"vhost-binder\xff\0\0\0"), "it has version 255"),
        (file("older", b"vhost-binder\x02\0\0\0"), "it has version 2, which this release no"),
        (file("empty", b""), "the serving process has not saved it"),
        (file("short", b"vhost-binder\x03\0\0\0\x01"), "cannot read the state: it is cut short"),
        (file("wrong", &[&b"vhost-binder\x03\0\0\0"[..], &[0xff; 20]].concat()), "it is damaged"),
        (file("altered", b"vhost-binder\x04\0\0\0sum!\x01\0\0\0\0\0\0\0x"), "has been altered"),
    ];
    let new_vm = "vm = [{ name = 'new', socket = 'new.sock' }]";
    while_others_talk(&client, &server, || {
        for (script, complaint) in failures {
            daemon.install(Some(&script)).unwrap();
            assert_refused(&daemon, new_vm, complaint);
            assert!(!daemon.socket("new").exists());
        }
        std::fs::remove_file(daemon.file("vhost-binder")).unwrap();
        assert_refused(&daemon, "", "cannot run");
    });
    daemon.ask_until(&["status"], &format!("serving process {pid}: reloads 0, crashes 0")).unwrap();
}

#[test]
fn a_thousand_reloads_leave_no_memory_descriptor_thread_or_process() {
    let daemon = daemon();
    let (server, client) = (manager(&attach(&daemon, "a")), process(&attach(&daemon, "b")));
    let after = |count: u32| {
        while_others_talk(&client, &server, || (0..count).for_each(|_| reload(&daemon)));
        let pids = [daemon.supervisor_pid(), daemon.pid()];
        // The last control connection's thread and the last process end by themselves.
        let settled = |_| {
            let count = |pid: u32, name: &str| {
                std::fs::read_dir(format!("/proc/{pid}/{name}")).unwrap().count()
            };
            round_trip(&client, &server, b"settling");
            (pids.map(|pid| [count(pid, "fd"), count(pid, "task")]), children_of(pids[0]).len())
        };
        let kib = pids.map(|pid| status_of(pid, "RssAnon").parse::<u32>().unwrap());
        ((0..50).map(settled).min().unwrap(), kib)
    };
    let (before, after) = (after(20), after(1000));
    println!(
        "descriptors and threads of both processes, children and KiB: {before:?}, then {after:?}"
    );
    assert_eq!((before.0, after.0.1), (after.0, 1));
    assert!(
        after.1[0] < before.1[0] + 64 && after.1[1] < before.1[1] + 256,
        "{before:?} {after:?}"
    );
}
