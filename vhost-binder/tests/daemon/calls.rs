// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The transport at work.

use binder_abi::{Errno, Ioctl, Return};
use virtio_binder_client::{Connection, Error, Payload, Wait};

use crate::fixture::*;

#[test]
fn calls_cross_rings_of_any_size_with_and_without_event_idx() {
    let daemon = daemon();
    for (queue_size, event_idx) in [(16, false), (16, true), (32768, false), (32768, true)] {
        let connect = |vm| {
            let transport = transport(&daemon, vm, |options| {
                (options.queue_size, options.event_idx) = (queue_size, event_idx)
            });
            Connection::over(transport).unwrap()
        };
        let (a, b) = (connect("a"), connect("b"));
        let (server, client) = (manager(&a), process(&b));
        for size in (0..40).chain([4096, 4097, 300_000, MAPPING]) {
            round_trip(
                &client,
                &server,
                &(0..size).map(|index| (index ^ (index >> 8)).to_le_bytes()[0]).collect::<Vec<_>>(),
            );
        }
    }
}

#[test]
fn the_three_contexts_are_apart() {
    let daemon = daemon();
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    assert_eq!(a.devices(), ["binder", "hwbinder", "vndbinder"]);
    let _server = manager(&a);
    let client = b.open_process("hwbinder", 1, MAPPING).unwrap();
    client.call_manager(b"");
    assert_eq!(client.read(), [Return::DeadReply]);
    assert!(matches!(b.open_process("other", 1, MAPPING), Err(Error::Refused(Errno::ENODEV))));
}

#[test]
fn blocked_readers_hold_no_descriptor_and_all_wake_at_once() {
    let daemon = daemon();
    let a = Connection::over(transport(&daemon, "a", |options| options.queue_size = 16)).unwrap();
    let process = process(&a);
    let block = |tid| {
        process.thread(tid).ioctl(Ioctl::Version(0)).unwrap();
        process.thread(tid).start(&[], &Payload::default(), Wait::Block).unwrap()
    };
    let readers: Vec<_> = (1..=3000).map(block).collect();
    a.transport()
        .request(virtio_binder_protocol::OP_FLUSH, process.id(), 0, &[])
        .unwrap()
        .ok()
        .unwrap();
    for reader in readers {
        assert_eq!(reader.finish().unwrap(), []);
    }
}

#[test]
fn an_interrupted_read_ends_with_eintr_or_with_its_call_but_not_both() {
    let daemon = daemon();
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    let (server, client) = (manager(&a), process(&b));
    let block = || server.thread(1).start(&[], &Payload::default(), Wait::Block).unwrap();

    let read = block();
    server.thread(1).interrupt().unwrap();
    assert!(matches!(read.finish(), Err(Error::Refused(Errno::EINTR))));

    let read = block();
    client.call_manager(b"once");
    server.thread(1).interrupt().unwrap();
    assert!(matches!(read.finish().unwrap()[..], [Return::Transaction(_)]));
    server.expect_nothing();
}
