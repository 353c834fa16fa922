// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The dirty log, compared with what has really changed in a VM's memory.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use binder_abi::{Command, Ioctl, Return, TransactionFlags};
use rustix::fs::{MemfdFlags, memfd_create};
use vhost::vhost_user::message::VhostTransferStateDirection;
use vhost::{VhostBackend, VhostUserMemoryRegionInfo};
use virtio_binder_client::transport::Transport;
use virtio_binder_client::{Payload, Wait};

use crate::fixture::*;
use crate::snapshots::{bare_vmm, begin_transfer, paused};

/// The client has this many pages, and uses the first tenth or so.
const PAGES: usize = 64 << 10;
const PAGES_IN_USE: usize = 6000;

fn sized_file(size: u64) -> File {
    let file = File::from(memfd_create("test", MemfdFlags::CLOEXEC).unwrap());
    file.set_len(size).map(|()| file).unwrap()
}

fn new_log() -> File {
    sized_file(PAGES as u64 / 8)
}

/// Empties the log, and returns the pages that were in it.
fn collect(log: &File) -> BTreeSet<usize> {
    let mut bits = [0; PAGES / 8];
    log.read_exact_at(&mut bits, 0).and_then(|()| log.write_all_at(&[0; PAGES / 8], 0)).unwrap();
    (0..PAGES).filter(|page| bits[page / 8] >> (page % 8) & 1 == 1).collect()
}

/// The pages that `work` changes. The VM itself must do nothing in it.
fn changes(vmm: &Transport, work: impl FnOnce()) -> BTreeSet<usize> {
    let copy = || {
        let mut bytes = vec![0; PAGES_IN_USE * 4096];
        vmm.read(0, &mut bytes).map(|()| bytes).unwrap()
    };
    let (before, (), after) = (copy(), work(), paused(vmm, copy));
    let pages = before.chunks(4096).zip(after.chunks(4096)).enumerate();
    pages.filter(|(_, (before, after))| before != after).map(|(page, _)| page).collect()
}

#[test]
fn every_page_that_the_daemon_changes_is_logged_also_after_a_reload_and_a_new_table() {
    let daemon = daemon();
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    let (server, client, log) = (manager(&a), process(&b), new_log());
    round_trip(&client, &server, &[0; 100_000]);
    a.transport().log_writes(Some(&log)).unwrap();
    let disturbances: [&dyn Fn(); 3] =
        [&|| (), &|| reload(&daemon), &|| a.transport().share_memory().unwrap()];
    // The first kind is copied from guest to guest, and the second through the host's memory.
    let kinds = [ONEWAY, ONEWAY | TransactionFlags::CLEAR_BUF];
    for (fill, (disturb, flags)) in
        (1..).zip(disturbances.iter().flat_map(|it| kinds.map(|k| (it, k))))
    {
        disturb();
        let read = server.thread(1).start(&[], &Payload::default(), Wait::Block).unwrap();
        server.thread(2).ioctl(Ioctl::Version(0)).unwrap();
        collect(&log);
        let changed = changes(a.transport(), || {
            attempt(&client, 1, call(flags), &Payload::bytes(&[fill; 90_000]));
            // This is answered once the sender's worker has finished with the call.
            client.thread(1).ioctl(Ioctl::Version(0)).unwrap();
        });
        let logged = collect(&log);
        assert!(changed.len() > 22 && changed.is_subset(&logged), "{changed:?} {logged:?}");
        assert!(logged.len() < changed.len() + 5, "{changed:?} {logged:?}");
        let buffer = read.finish().unwrap().last().and_then(Return::transaction).unwrap().buffer;
        attempt(&server, 1, Command::FreeBuffer(buffer), &Payload::default());
    }
    a.transport().log_writes(None).unwrap();
    collect(&log);
    round_trip(&client, &server, &[9; 100_000]);
    assert_eq!(collect(&log), BTreeSet::new());
}

#[test]
fn a_vm_is_not_saved_while_its_vmm_counts_on_a_log_that_it_has_not_sent() {
    let daemon = daemon();
    let (vmm, memory) = (bare_vmm(&daemon, "c"), sized_file(8192));
    let region = VhostUserMemoryRegionInfo {
        memory_size: 8192,
        mmap_handle: memory.as_raw_fd(),
        ..Default::default()
    };
    vmm.set_mem_table(&[region]).unwrap();
    assert!(begin_transfer(&vmm, VhostTransferStateDirection::SAVE).is_ok());
    // The offered features include the one that turns logging on.
    vmm.set_features(vmm.get_features().unwrap()).unwrap();
    assert!(begin_transfer(&vmm, VhostTransferStateDirection::SAVE).is_err());
    daemon.wait_for("VM c: it cannot be saved, because its VMM's dirty log does not").unwrap();
}

#[test]
fn a_log_that_vanishes_costs_only_its_vm() {
    let daemon = daemon();
    let (server, client) = (manager(&attach(&daemon, "a")), process(&attach(&daemon, "b")));
    while_others_talk(&client, &server, || {
        let (c, log) = (attach(&daemon, "c"), new_log());
        c.transport().log_writes(Some(&log)).unwrap();
        log.set_len(0).unwrap();
        // The answer may or may not come first.
        let _ = c.open_process("binder", 1, MAPPING);
        daemon.wait_for("VM c: dropping the VMM, because its memory").unwrap();
    });
}
