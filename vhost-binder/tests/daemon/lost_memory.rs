// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A VM whose memory vanishes under the daemon, beside two that go on talking.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use binder_abi::Return;
use rustix::fs::{MemfdFlags, memfd_create};
use testbed::Daemon;
use vhost::vhost_user::Frontend;
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use virtio_binder_client::{Connection, Error, Process};
use virtio_binder_protocol::*;

use crate::fixture::*;

/// An address above everything that the client uses by itself.
const HIGH: u64 = 128 << 20;

/// Attaches VM c, and opens the file that holds its memory.
fn attach_with_file(daemon: &Daemon) -> (Connection, File) {
    let memories = || -> BTreeSet<PathBuf> {
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", daemon.pid())).unwrap();
        let is_memory = |path: &PathBuf| {
            path.read_link().is_ok_and(|target| target.to_string_lossy().contains("memfd:"))
        };
        descriptors.map(|entry| entry.unwrap().path()).filter(is_memory).collect()
    };
    let (before, vm) = (memories(), attach(daemon, "c"));
    let path = memories().difference(&before).next().unwrap().clone();
    (vm, File::options().write(true).open(path).unwrap())
}

/// `lose` gets VM a, and has to make the daemon touch memory that VM c has lost.
fn costs_only_its_vm(lose: impl FnOnce(&Daemon, &Connection)) {
    let daemon = daemon();
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    let (server, client) = (manager(&a), process(&b));
    while_others_talk(&client, &server, || {
        lose(&daemon, &a);
        daemon.wait_for("VM c: dropping the VMM, because its memory from 0x0 to").unwrap();
        daemon.wait_for("VM c: VMM disconnected").unwrap();
    });
    round_trip(&process(&attach(&daemon, "c")), &server, b"back again");
}

/// Sends a oneway call whose 64 bytes of data are at an address.
fn send_from(vm: &Connection, sender: &Process, address: u64) -> Result<(), Error> {
    let body = oneway_from_extent(WriteRead::default(), &[], 64, address);
    vm.transport().request(OP_WRITE_READ, sender.id(), 1, &body)?.ok().map(drop)
}

#[test]
fn a_payload_in_lost_memory_is_not_delivered_as_zeros() {
    costs_only_its_vm(|daemon, a| {
        let (c, file) = attach_with_file(daemon);
        let (receiver, sender) = (manager_on(a, "hwbinder"), process_on(&c, "hwbinder"));
        c.transport().write(HIGH, &[7; 64]).unwrap();
        send_from(&c, &sender, HIGH).unwrap();
        assert_eq!(receiver.receive(), [7; 64]);

        file.set_len(HIGH).unwrap();
        assert!(matches!(send_from(&c, &sender, HIGH), Err(Error::Disconnected)));
        daemon.wait_for("VM c: VMM disconnected").unwrap();
        receiver.expect_nothing();
    });
}

#[test]
fn a_request_in_lost_memory_ends_its_connection() {
    costs_only_its_vm(|daemon, _| {
        let (c, file) = attach_with_file(daemon);
        file.set_len(HIGH).unwrap();
        let tag = c.transport().submit_as(OP_POLL, 1, 1, &[], |link| link.address = HIGH).unwrap();
        assert!(matches!(c.transport().answer(tag), Err(Error::Disconnected)));
    });
}

#[test]
fn a_call_to_a_vm_that_has_lost_its_memory_gets_a_dead_reply() {
    costs_only_its_vm(|daemon, a| {
        let (c, file) = attach_with_file(daemon);
        let (service, caller) = (manager_on(&c, "hwbinder"), process_on(a, "hwbinder"));
        // From now on, the caller's worker copies straight into the service's pages.
        round_trip(&caller, &service, b"first");
        let (size, unused) = (file.metadata().unwrap().len(), c.transport().allocate().unwrap());
        file.set_len(unused - 4096).unwrap();
        caller.call_manager(b"second");
        while !caller.read().contains(&Return::DeadReply) {}
        // This program has the file mapped too.
        file.set_len(size).unwrap();
    });
}

#[test]
fn a_ring_in_a_huge_page_that_does_not_exist_ends_its_connection() {
    costs_only_its_vm(|daemon, _| {
        let file = memfd_create("empty", MemfdFlags::HUGETLB | MemfdFlags::CLOEXEC).unwrap();
        let vmm = Frontend::connect(daemon.socket("c"), 2).unwrap();
        vmm.set_owner().unwrap();
        // Like a PC's first 640 KiB, it ends in the middle of a huge page.
        let region = VhostUserMemoryRegionInfo {
            memory_size: 640 << 10,
            mmap_handle: file.as_raw_fd(),
            ..Default::default()
        };
        vmm.set_mem_table(&[region]).unwrap();
        let ring = VringConfigData { queue_max_size: 16, queue_size: 16, ..Default::default() };
        vmm.set_vring_addr(0, &ring).unwrap();
        daemon.wait_for("its memory from 0x0 to 0x9ffff").unwrap();
    });
}
