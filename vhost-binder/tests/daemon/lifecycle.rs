// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What VMMs do to a device.

use std::sync::Arc;

use binder_abi::{Errno, Return, TransactionFlags};
use virtio_binder_client::{Connection, Payload, Wait};
use virtio_binder_protocol::*;
use zerocopy::IntoBytes;

use crate::fixture::*;

const DEAD: [Return; 2] = [Return::TransactionComplete, Return::DeadReply];

#[test]
fn a_killed_vmm_fails_its_callers_and_its_socket_listens_again() {
    let daemon = daemon();
    let b = attach(&daemon, "b");
    let client = process(&b);
    for _ in 0..3 {
        let a = attach(&daemon, "a");
        let server = manager(&a);
        round_trip(&client, &server, b"alive");
        client.call_manager(b"unanswered");
        a.transport().disconnect();
        assert_eq!(client.read(), DEAD);
    }
}

#[test]
fn a_reset_kills_the_processes_and_the_new_boot_gets_nothing_of_the_old() {
    let daemon = daemon();
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    let (server, client) = (manager(&a), process(&b));
    round_trip(&client, &server, b"gives the server a page");
    let _read = server.thread(1).start(&[], &Payload::default(), Wait::Block).unwrap();
    server.thread(2).interrupt().unwrap();
    let page = server.translate(0x7000_0000_0000).unwrap();

    a.transport().stop().unwrap();
    a.transport().write(page, b"canary").unwrap();
    client.call_manager(b"for the old boot");
    a.transport().start_afresh().unwrap();
    assert_eq!(client.read(), DEAD);

    let answer = a.transport().request(OP_FLUSH, server.id(), 0, &[]).unwrap();
    assert_eq!(answer.error, Some(Errno::ENOTCONN));
    let mut canary = [0; 6];
    a.transport().read(page, &mut canary).unwrap();
    assert_eq!(&canary, b"canary");
    drop(_read);
    drop(server);
    round_trip(&client, &manager(&Connection::over(Arc::clone(a.transport())).unwrap()), b"again");
}

/// Pauses the manager's VM with `pause`, which returns how to resume it.
fn calls_wait_out<Resume: FnOnce(&Connection)>(pause: impl Fn(&Connection) -> Resume) {
    let daemon = daemon();
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    let (server, client) = (manager(&a), process(&b));
    round_trip(&client, &server, b"before");
    let page = server.translate(0x7000_0000_0000).unwrap();
    let resume = pause(&a);
    for number in 0..5 {
        client
            .thread(1)
            .exchange(&[call(TransactionFlags::ONE_WAY)], &Payload::bytes(&[number]), Wait::Block)
            .unwrap();
    }
    let mut untouched = [0; 6];
    a.transport().read(page, &mut untouched).unwrap();
    assert_eq!(&untouched, b"before");
    resume(&a);
    for number in 0..5 {
        assert_eq!(server.receive(), [number]);
    }
    server.expect_nothing();
}

#[test]
fn calls_wait_out_a_pause_that_disables_the_rings() {
    calls_wait_out(|vm| {
        vm.transport().enable(false).unwrap();
        |vm: &Connection| vm.transport().enable(true).unwrap()
    });
}

#[test]
fn calls_wait_out_a_pause_that_stops_the_rings() {
    calls_wait_out(|vm| {
        let bases = vm.transport().stop().unwrap();
        move |vm: &Connection| vm.transport().start(bases).unwrap()
    });
}

#[test]
fn calls_wait_out_a_guests_sleep() {
    calls_wait_out(|vm| {
        vm.transport().request(OP_SUSPEND, 0, 0, &[7; 8]).unwrap().ok().unwrap();
        vm.transport().stop().unwrap();
        |vm: &Connection| {
            vm.transport().start_afresh().unwrap();
            vm.transport().request(OP_RESUME, 0, 0, &[7; 8]).unwrap().ok().unwrap();
        }
    });
}

#[test]
fn a_guest_that_wakes_from_an_earlier_sleep_has_lost_its_session() {
    let daemon = daemon();
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    let (_server, client) = (manager(&a), process(&b));
    client.call_manager(b"unanswered");
    let sleep = |asleep: u64, awake: u64| {
        a.transport().request(OP_SUSPEND, 0, 0, asleep.as_bytes()).unwrap().ok().unwrap();
        a.transport().stop().unwrap();
        a.transport().start_afresh().unwrap();
        a.transport().request(OP_RESUME, 0, 0, awake.as_bytes()).unwrap().error
    };
    assert_eq!(sleep(1, 1), None);
    assert_eq!(sleep(2, 1), Some(Errno::ENOTCONN));
    assert_eq!(client.read(), DEAD);
}

#[test]
fn a_pause_is_no_reset_even_when_the_event_index_has_just_wrapped() {
    let daemon = daemon();
    let a = attach(&daemon, "a");
    let process = process(&a);
    let flush = || a.transport().submit(OP_FLUSH, process.id(), 0, &[]).unwrap();
    let bases = a.transport().stop().unwrap();
    a.transport().start(bases).unwrap();
    for _ in bases[0]..=u16::MAX {
        a.transport().answer(flush()).unwrap();
    }
    let bases = a.transport().stop().unwrap();
    assert_eq!(bases[0], 1);
    a.transport().start(bases).unwrap();
    assert_eq!(a.transport().answer(flush()).unwrap().error, None);
}

#[test]
fn a_pause_is_no_reset_when_the_event_index_would_wrap_with_the_last_free_buffer() {
    let daemon = daemon();
    let a = Connection::over(transport(&daemon, "a", |options| options.queue_size = 2)).unwrap();
    let (server, vmm, client) = (manager(&a), a.transport(), process(&attach(&daemon, "b")));
    let flush = || {
        vmm.answer(vmm.submit(virtio_binder_protocol::OP_INTERRUPT, server.id(), 9, &[]).unwrap())
            .unwrap()
            .error
    };
    let reads = [3, 4].map(|tid| crate::snapshots::block(&server, tid));
    let bases = vmm.stop().unwrap();
    vmm.start(bases).unwrap();
    (bases[0]..=u16::MAX - 2).for_each(|_| assert_eq!(flush(), None));
    // Nobody takes the events for these two calls yet, so no buffer is offered again.
    for tid in [1, 2] {
        attempt(&client, tid, call(SYNC), &Payload::default());
    }
    vmm.start(vmm.stop().unwrap()).unwrap();
    assert!(reads.into_iter().all(|read| read.finish().is_ok()));
    assert_eq!(flush(), None);
}

#[test]
fn calls_survive_a_memory_table_that_changes_under_them() {
    let daemon = daemon();
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    while_others_talk(&process(&b), &manager(&a), || {
        (0..300).for_each(|nth| [&a, &b][nth % 2].transport().share_memory().unwrap());
    });
}

#[test]
fn a_kick_before_the_rings_are_enabled_is_not_lost() {
    let daemon = daemon();
    let ring = transport(&daemon, "a", |_| {});
    ring.enable(false).unwrap();
    let tag = ring.submit(OP_HELLO, 0, 0, Hello::CURRENT.as_bytes()).unwrap();
    ring.enable(true).unwrap();
    assert_eq!(ring.answer(tag).unwrap().error, None);
}

#[test]
fn buffers_that_were_offered_before_the_first_start_are_used() {
    let mut daemon = daemon();
    let mut ring = Arc::into_inner(transport(&daemon, "a", |_| {})).unwrap();
    daemon.kill();
    let tag = ring.submit(OP_HELLO, 0, 0, Hello::CURRENT.as_bytes()).unwrap();
    daemon.restart().unwrap();
    ring.reconnect(&daemon.socket("a")).unwrap();
    // cloud-hypervisor gives the available indices as the bases.
    ring.start([256, 1]).unwrap();
    assert_eq!(ring.answer(tag).unwrap().error, None);
    assert!(daemon.log().lines().iter().all(|line| !line.contains("start anew")));
}

#[test]
fn no_copy_goes_on_once_a_pause_is_acknowledged() {
    const SIZE: usize = 700_000;
    let daemon = daemon();
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    let (server, client) = (manager(&a), process(&b));
    round_trip(&client, &server, &vec![0; SIZE]);
    let ends =
        [0, SIZE as u64 - 1].map(|offset| server.translate(0x7000_0000_0000 + offset).unwrap());
    let look = |address: u64| {
        let mut byte = [0];
        a.transport().read(address, &mut byte).map(|()| byte[0]).unwrap()
    };
    for round in 1..=40 {
        std::thread::scope(|scope| {
            scope.spawn(|| client.call_manager(&vec![round; SIZE]));
            // The copy has begun.
            while look(ends[0]) != round {
                std::hint::spin_loop();
            }
            a.transport().enable(false).unwrap();
            assert_eq!(look(ends[1]), round);
        });
        a.transport().enable(true).unwrap();
        server.receive();
        server.reply(b"");
        client.receive();
    }
}

#[test]
fn a_restarted_daemon_tells_the_driver_and_answers_what_was_sent_meanwhile() {
    let mut daemon = daemon();
    let mut ring = Arc::into_inner(transport(&daemon, "a", |_| {})).unwrap();
    ring.request(OP_HELLO, 0, 0, Hello::CURRENT.as_bytes()).unwrap().ok().unwrap();
    daemon.kill();
    let with_files = WriteRead { files: 9, file_count: 1, ..WriteRead::default() };
    let meanwhile = ring.submit(OP_WRITE_READ, 1, 1, with_files.as_bytes()).unwrap();
    daemon.restart().unwrap();
    ring.reconnect(&daemon.socket("a")).unwrap();
    // cloud-hypervisor gives the available indices, which would skip that request.
    ring.start([257, 2]).unwrap();
    let notices = [(); 2].map(|()| ring.notice().map(|event| (event.kind, event.id)).unwrap());
    assert_eq!(notices, [(EVENT_RESTARTED, 0), (EVENT_RELEASE_FILES, 9)]);
    assert_eq!(ring.answer(meanwhile).unwrap().error, Some(Errno::ENOTCONN));
    let a = Connection::over(Arc::new(ring)).unwrap();
    round_trip(&process(&attach(&daemon, "b")), &manager(&a), b"again");
}

#[test]
fn a_thousand_kills_of_two_vms_at_once_leave_no_memory_descriptor_or_thread() {
    let daemon = daemon();
    // Asking for this takes a descriptor and a thread, which last a moment longer than the answer.
    let pid = daemon.pid();
    let cycles = |count: u32| {
        for _ in 0..count {
            let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
            let (server, client) = (manager(&a), process(&b));
            round_trip(&client, &server, b"alive");
            client.call_manager(&[1; 50_000]);
            [&a, &b].iter().for_each(|vm| vm.transport().disconnect());
        }
        // Each socket takes a new VMM only when it has done with the last.
        let _vms = ["a", "b", "c"].map(|vm| attach(&daemon, vm));
        let count = |name: &str| std::fs::read_dir(format!("/proc/{pid}/{name}")).unwrap().count();
        let maps = std::fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
        (
            [count("fd"), count("task"), maps.matches("memfd").count()],
            status_of(pid, "RssAnon").parse::<u32>().unwrap(),
        )
    };
    let (before, after) = (cycles(50), cycles(1000));
    println!("descriptors, threads, guest mappings and KiB: {before:?}, then {after:?}");
    assert_eq!(before.0, after.0);
    // The allocator's arenas may still be warming up.
    assert!(after.1 < before.1 + 768, "{before:?} {after:?}");
}
