// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Each VMM's order of messages, from boot to death, whether or not that VMM is installed.

use std::sync::Arc;

use binder_abi::Return;
use virtio_binder_client::transport::Transport;
use virtio_binder_client::{Connection, Payload};

use crate::fixture::*;

struct Habits {
    /// It sends its features and its memory again before each start.
    renegotiates: bool,
    /// It pauses by stopping the rings, and not by disabling them.
    stops_to_pause: bool,
    /// It keeps its connection when the guest reboots.
    stays_connected: bool,
}

fn replay(habits: Habits) {
    let daemon = daemon();
    let b = attach(&daemon, "b");
    let client = process(&b);
    let prepare = |ring: &Transport| {
        if habits.renegotiates {
            ring.renegotiate().and_then(|()| ring.share_memory()).unwrap();
        }
    };
    let reset = |ring: &Arc<Transport>| {
        ring.stop().unwrap();
        prepare(ring);
        ring.start_afresh().unwrap();
        Connection::over(Arc::clone(ring)).unwrap()
    };
    let boot = || {
        // virtiofs binds first, reads its tag, starts the rings and sends nothing.
        let ring = transport(&daemon, "a", |_| {});
        assert_eq!(
            ring.config(0, 44).unwrap(),
            [&b"vhost-binder"[..], &[0; 24], &[1, 0, 0, 0], &[0; 4]].concat()
        );
        reset(&ring)
    };
    let dies_of = |event: &dyn Fn() -> Option<Connection>| {
        client.call_manager(b"unanswered");
        let next = event();
        assert_eq!(client.read().pop(), Some(Return::DeadReply));
        next
    };

    let a = boot();
    let (server, ring) = (manager(&a), a.transport());
    round_trip(&client, &server, b"booted");
    let bases = if habits.stops_to_pause {
        Some(ring.stop().unwrap())
    } else {
        ring.enable(false).map(|()| None).unwrap()
    };
    attempt(&client, 1, call(ONEWAY), &Payload::bytes(b"paused"));
    assert_eq!(json(&daemon, "status")["vms"][0]["state"], "paused");
    bases
        .inspect(|_| prepare(ring))
        .map_or_else(|| ring.enable(true), |bases| ring.start(bases))
        .unwrap();
    assert_eq!(server.receive(), b"paused");

    let a = dies_of(&|| Some(reset(ring))).unwrap();
    drop(server);
    let server = manager(&a);
    round_trip(&client, &server, b"driver reloaded");
    let reboot = || {
        if habits.stays_connected {
            return Some(reset(ring));
        }
        ring.stop().unwrap();
        ring.disconnect();
        Some(boot())
    };
    let a = dies_of(&reboot).unwrap();
    drop(server);
    let server = manager(&a);
    round_trip(&client, &server, b"rebooted");
    dies_of(&|| {
        a.transport().disconnect();
        None
    });
}

#[test]
fn qemus_order() {
    replay(Habits { renegotiates: true, stops_to_pause: true, stays_connected: true });
}

#[test]
fn cloud_hypervisors_order() {
    replay(Habits { renegotiates: true, stops_to_pause: false, stays_connected: false });
}

#[test]
fn crosvms_order() {
    replay(Habits { renegotiates: false, stops_to_pause: true, stays_connected: false });
}

/// QEMU does this when it starts to log. The daemon may use a buffer just after it has read the index.
#[test]
fn a_ring_that_is_placed_again_while_it_runs_keeps_its_position() {
    const USED_INDEX_OF_REQUESTS: u64 = (5 << 19) + 2;
    let daemon = daemon();
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    let (server, client, ring) = (manager(&a), process(&b), b.transport());
    attempt(&client, 1, call(ONEWAY), &Payload::bytes(b"once"));
    let mut index = [0; 2];
    ring.read(USED_INDEX_OF_REQUESTS, &mut index).unwrap();
    ring.write(USED_INDEX_OF_REQUESTS, &(u16::from_le_bytes(index) - 1).to_le_bytes()).unwrap();
    ring.start([0, 0]).unwrap();
    ring.write(USED_INDEX_OF_REQUESTS, &index).unwrap();
    client.expect_nothing();
    assert_eq!(server.receive(), b"once");
    server.expect_nothing();
}
