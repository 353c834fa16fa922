// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Each VMM's order of messages, from boot to death, whether or not that VMM is installed.

use std::os::unix::net::UnixStream;
use std::sync::Arc;

use binder_abi::Return;
use testbed::Daemon;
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

/// Every save of VM a is refused, since it has no agent to take its window up.
fn daemon_that_refuses_saves() -> Daemon {
    daemon_with(
        "vm = [{ name = 'a' }, { name = 'b' }, { name = 'c' }]\nwindow = [{ vms = ['a', 'c'] }]",
    )
}

/// Saves as cloud-hypervisor does once it has stopped the rings. Returns whether that has worked.
fn save_through_a_socket(vmm: &Transport, meanwhile: impl FnOnce()) -> bool {
    let ends = <[UnixStream; 2]>::from(UnixStream::pair().unwrap()).map(Into::into);
    let read = |_| {
        meanwhile();
        Ok(())
    };
    vmm.save_through(ends, read).is_ok()
}

#[test]
fn cloud_hypervisors_vm_goes_on_after_each_refused_save_although_it_never_starts_the_rings() {
    let daemon = daemon_that_refuses_saves();
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    let (server, client, vmm) = (manager(&a), process(&b), a.transport());
    // It tells of only the first pause.
    vmm.enable(false).unwrap();
    let mut bases = [0; 2];
    for _ in 0..3 {
        bases = vmm.stop().unwrap();
        client.call_manager(b"paused");
        assert!(!save_through_a_socket(vmm, || {}));
        assert_eq!(server.receive(), b"paused");
        server.reply(b"resumed");
        assert_eq!(client.receive(), b"resumed");
        reload(&daemon);
        round_trip(&client, &server, b"reloaded");
    }
    // A later version may start them after all, where they had stopped.
    vmm.start(bases).unwrap();
    round_trip(&client, &server, b"started again");
    server.expect_nothing();
}

#[test]
fn cloud_hypervisors_driver_starts_anew_if_a_crash_has_lost_its_snapshot() {
    let daemon = daemon();
    let a = attach(&daemon, "a");
    a.transport().enable(false).and_then(|()| a.transport().stop()).unwrap();
    assert!(!save_through_a_socket(a.transport(), || daemon.crash().unwrap()));
    daemon.wait_for("VM a: its driver had a session before").unwrap();
}

#[test]
fn no_other_save_starts_rings_that_a_vmm_has_stopped() {
    let daemon = daemon_that_refuses_saves();
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    let (a, b) = (a.transport(), b.transport());
    b.stop().unwrap();
    assert!(save_through_a_socket(b, || {}) && b.save().is_ok());

    // QEMU and crosvm offer a pipe.
    let bases = a.stop().unwrap();
    assert!(a.save().is_err() && a.save().is_err());
    // Here cloud-hypervisor has stopped them for a reset, so their memory has another use.
    a.start(bases).and_then(|()| a.stop()).and_then(|_| a.enable(false)).unwrap();
    assert!(!save_through_a_socket(a, || {}) && a.save().is_err());
    a.disconnect();
    daemon.wait_for("VM a: VMM disconnected").unwrap();
    let is_of_stopped_rings = |line: &&String| line.contains("be saved, because no agent has said");
    assert_eq!(daemon.log().lines().iter().filter(is_of_stopped_rings).count(), 4);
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
