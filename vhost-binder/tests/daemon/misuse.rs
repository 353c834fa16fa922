// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A driver that breaks the protocol gets an error, and the other VMs carry on.

use std::time::Duration;

use binder_abi::{Command, Errno, Return, TransactionData};
use virtio_binder_client::{Connection, Error};
use virtio_binder_protocol::*;
use zerocopy::IntoBytes;

use crate::fixture::*;

/// A `WRITE_READ` that calls the manager with `size` bytes from these extents.
fn call_from(size: u32, extents: &[Extent]) -> Vec<u8> {
    let mut commands = Vec::new();
    Command::Transaction(TransactionData { data_size: size.into(), ..Default::default() })
        .encode(&mut commands);
    let fixed =
        WriteRead { write_size: commands.len().try_into().unwrap(), ..WriteRead::default() };
    let data = Segment { length: size, extent_count: extents.len().try_into().unwrap() };
    [
        fixed.as_bytes(),
        &commands,
        &[0; 4],
        Segment::default().as_bytes(),
        data.as_bytes(),
        extents.as_bytes(),
    ]
    .concat()
}

#[test]
fn malformed_requests_are_refused_one_by_one() {
    let daemon = daemon();
    let (a, b, c) = (attach(&daemon, "a"), attach(&daemon, "b"), attach(&daemon, "c"));
    let (server, client, rogue) = (manager(&a), process(&b), process(&c));
    let huge = Extent { address: 0, length: u32::MAX, reserved: 0 };
    let cases: [(u32, u32, Vec<u8>, Errno); 12] = [
        (99, rogue.id(), vec![], Errno::EOPNOTSUPP),
        (OP_FLUSH, 77, vec![], Errno::ECONNREFUSED),
        (OP_OPEN, rogue.id(), Open::default().as_bytes().into(), Errno::EEXIST),
        (OP_OPEN, 77, Open { name_size: 9, ..Open::default() }.as_bytes().into(), Errno::EBADMSG),
        (
            OP_MAP,
            rogue.id(),
            Map { base: 0, size: 4096, page_size: 0 }.as_bytes().into(),
            Errno::EINVAL,
        ),
        (
            OP_MAP,
            rogue.id(),
            Map { base: 0, size: 4096, page_size: 4096 }.as_bytes().into(),
            Errno::EBUSY,
        ),
        (
            OP_ACCEPT,
            rogue.id(),
            Accept { page_count: u32::MAX, fd_count: 0 }.as_bytes().into(),
            Errno::EBADMSG,
        ),
        (OP_ACCEPT, rogue.id(), Accept::default().as_bytes().into(), Errno::ENOENT),
        (OP_REJECT, rogue.id(), vec![], Errno::ENOENT),
        (
            OP_WRITE_READ,
            rogue.id(),
            WriteRead { write_size: u32::MAX, ..Default::default() }.as_bytes().into(),
            Errno::EBADMSG,
        ),
        (OP_WRITE_READ, rogue.id(), call_from(u32::MAX - 1, &[huge, huge]), Errno::EBADMSG),
        (OP_FREEZE, rogue.id(), 9u32.as_bytes().into(), Errno::EBADMSG),
    ];
    for (op, process, body, errno) in cases {
        assert_eq!(
            c.transport().request(op, process, 1, &body).unwrap().error,
            Some(errno),
            "op {op}"
        );
        round_trip(&client, &server, b"undisturbed");
    }
    round_trip(&rogue, &server, b"and it may still call");
}

#[test]
fn a_payload_outside_the_guests_memory_fails_its_call() {
    let daemon = daemon();
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    let (server, rogue) = (manager(&a), process(&b));
    round_trip(&rogue, &server, b"gives the server a page");
    for address in [1 << 40, (256 << 20) - 8, u64::MAX - 8] {
        let body = call_from(64, &[Extent { address, length: 64, reserved: 0 }]);
        b.transport().request(OP_WRITE_READ, rogue.id(), 1, &body).unwrap().ok().unwrap();
        assert_eq!(rogue.read(), [Return::FailedReply]);
        server.expect_nothing();
    }
}

#[test]
fn broken_chains_are_refused_and_the_ring_goes_on() {
    let daemon = daemon();
    let a = attach(&daemon, "a");
    let (process, ring) = (process(&a), a.transport());
    let submit = |alter: fn(&mut virtio_binder_client::transport::Link)| {
        ring.submit_as(OP_FLUSH, process.id(), 1, &[], alter).unwrap()
    };
    for tag in [submit(|link| link.next = Some(link.index)), submit(|link| link.next = Some(9999))]
    {
        assert_eq!(ring.answer(tag).unwrap().error, Some(Errno::EBADMSG));
    }
    assert_eq!(
        ring.answer(submit(|link| link.length = u32::MAX)).unwrap().error,
        Some(Errno::EMSGSIZE)
    );
    submit(|link| link.length = 3);
    submit(|link| link.address = u64::MAX);
    daemon.wait_for("VM a: a request has no header").unwrap();
    assert_eq!(ring.answer(submit(|_| {})).unwrap().error, None);
}

#[test]
fn a_driver_of_an_unknown_version_is_told_so_and_a_newer_one_is_met() {
    let daemon = daemon();
    let ring = transport(&daemon, "a", |_| {});
    let hello = |version| {
        ring.request(OP_HELLO, 0, 0, Hello { version, features: u64::MAX, reserved: 0 }.as_bytes())
            .unwrap()
    };
    assert_eq!(hello(0).error, Some(Errno::EPROTONOSUPPORT));
    daemon.wait_for("install the matching virtio_binder").unwrap();
    let features = Hello::CURRENT.features | u64::from(FEATURE_CROWDED);
    let expected = HelloAnswer { features, version: VERSION, max_request: 4 << 20 };
    assert!(hello(VERSION + 1).ok().unwrap().starts_with(expected.as_bytes()));
    assert!(Connection::over(ring).is_ok());
}

#[test]
fn a_driver_that_lacks_a_feature_of_the_base_is_refused_with_the_cure() {
    let daemon = daemon();
    let ring = transport(&daemon, "a", |_| {});
    let hello = |features: u64| {
        let hello = Hello { features, ..Hello::CURRENT };
        ring.request(OP_HELLO, 0, 0, hello.as_bytes()).unwrap().error
    };
    // The first two are those of host programs with an earlier library.
    assert_eq!([0, 0x12, 0x3f].map(hello), [Some(Errno::EPROTONOSUPPORT); 3]);
    let line = daemon.wait_for("VM a: its driver is too old").unwrap();
    assert!(line.contains("virtio_binder") && line.contains("virtio-binder-client"), "{line}");
    assert_eq!(hello(0x7f), None);
}

#[test]
fn a_request_with_the_tag_0_is_served_and_gets_no_answer() {
    let daemon = daemon();
    let ring = transport(&daemon, "a", |options| options.timeout = Some(Duration::from_secs(2)));
    let hello = Hello::CURRENT;
    for op in [OP_HELLO, OP_ACCEPT] {
        let (page, untagged) = (ring.allocate().unwrap(), Request { op, ..Request::default() });
        ring.write(page, &[untagged.as_bytes(), hello.as_bytes()].concat()).unwrap();
        ring.submit_as(op, 0, 0, hello.as_bytes(), |link| link.address = page).unwrap();
    }
    // Outside a session, this would be ENOTCONN.
    assert_eq!(ring.request(OP_POLL, 1, 1, &[]).unwrap().error, Some(Errno::ECONNREFUSED));
    assert!(matches!(ring.answer(0), Err(Error::TimedOut)));
}

#[test]
fn a_guest_cannot_flood_the_log() {
    let daemon = daemon();
    let a = attach(&daemon, "a");
    for _ in 0..500 {
        a.transport().request(OP_OPEN, 0, 0, &[]).unwrap();
    }
    let _b = attach(&daemon, "b");
    daemon.wait_for("VM b: driver attached").unwrap();
    assert!(daemon.log().lines().len() < 100);
}

#[test]
fn a_log_is_written_only_where_it_fits_and_a_wrong_request_for_one_is_refused() {
    let daemon = daemon();
    let ring = transport(&daemon, "a", |_| {});
    let hello = Hello { version: VERSION, features: u64::MAX, reserved: 0 };
    ring.request(OP_HELLO, 0, 0, hello.as_bytes()).unwrap().ok().unwrap();
    let ask = |log: Log, pages: &[u64]| {
        let answer = ring.request(OP_LOG, 0, 0, &[log.as_bytes(), pages.as_bytes()].concat());
        let answer = answer.unwrap();
        answer.error.map_or_else(|| Ok(answer.ok().unwrap().to_vec()), Err)
    };
    let state = Log { kind: LOG_STATE, page_size: 4096, ..Log::default() };
    assert_eq!(ask(state, &[]).unwrap(), "binder state:\n".len().as_bytes()[..4]);
    assert_eq!(ask(Log { page_count: 1, ..state }, &[u64::MAX - 3]), Err(Errno::EFAULT));
    assert_eq!(ask(Log { page_count: u32::MAX, ..state }, &[0]), Err(Errno::EBADMSG));
    assert_eq!(ask(Log { page_size: 0, ..state }, &[]), Err(Errno::EBADMSG));
    assert_eq!(ask(Log { kind: 99, ..state }, &[]), Err(Errno::EOPNOTSUPP));
}
