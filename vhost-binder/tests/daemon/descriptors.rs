// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Host programs pass descriptors, with the code that guests run.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, channel};

use rustix::fs::{MemfdFlags, SealFlags};
use testbed::Daemon;
use virtio_binder_client::{Binder, Error, Peer};

use crate::fake_manager::FakeManager;
use crate::fixture::*;

const KEEP: u32 = 1;
const RETURN: u32 = 2;

/// VM c passes descriptors to VM b.
pub struct Pair {
    pub daemon: Daemon,
    client: Peer,
    service: Binder,
    arrived: Receiver<File>,
    server: Option<Peer>,
}

impl Pair {
    pub fn new(config: &str) -> Self {
        let daemon =
            Daemon::configured(PROGRAM.as_ref(), &["a", "b", "c", "d"], &[], config).unwrap();
        FakeManager::new(&attach(&daemon, "a"), 36).run();
        let [server, client] =
            ["b", "c"].map(|vm| Peer::attach(&daemon.socket(vm), "binder", 36).unwrap());
        let (keep, arrived) = channel();
        let keep = Mutex::new(keep);
        let service = server.serve("test.IFiles", move |call| {
            let file = call.arguments.parcel_fd()?.unwrap();
            if call.code == RETURN {
                return Ok(call.reply().with_parcel_fd(file));
            }
            keep.lock().unwrap().send(file.into()).unwrap();
            Ok(call.reply())
        });
        server.register("files", &service).unwrap();
        let service = client.look_up("files").unwrap().unwrap();
        Self { daemon, client, service, arrived, server: Some(server) }
    }

    /// What the service has got for it.
    pub fn pass(&self, file: impl Into<OwnedFd>) -> Result<File, Error> {
        self.service.call(KEEP, &self.client.request("test.IFiles").with_parcel_fd(file))?;
        Ok(self.arrived.recv().unwrap())
    }

    pub fn pipe_works(&self) {
        let (reader, writer) = std::io::pipe().unwrap();
        self.pass(writer).unwrap().write_all(b"through").unwrap();
        assert_eq!(std::io::read_to_string(reader).unwrap(), "through");
    }

    pub fn wait_until_nothing_is_open(&self) {
        self.daemon.ask_until(&["status", "--json"], "\"descriptors\": []").unwrap();
    }
}

#[test]
fn many_pipes_lead_to_their_own_readers_also_after_a_reload() {
    let pair = Pair::new("");
    let pass = |number: u8| {
        if number % 7 == 6 {
            reload(&pair.daemon);
        }
        let (reader, writer) = std::io::pipe().unwrap();
        (number, reader, pair.pass(writer).unwrap())
    };
    for (number, reader, mut stand_in) in (0..30).map(pass).collect::<Vec<_>>() {
        write!(stand_in, "{number}").unwrap();
        drop(stand_in);
        assert_eq!(std::io::read_to_string(reader).unwrap(), number.to_string());
    }
    pair.wait_until_nothing_is_open();
}

pub fn sealed(bytes: &[u8], seals: SealFlags) -> File {
    let mut file = File::from(rustix::fs::memfd_create("sent", MemfdFlags::ALLOW_SEALING).unwrap());
    file.write_all(bytes).and_then(|()| file.rewind()).unwrap();
    rustix::fs::fcntl_add_seals(&file, seals).unwrap();
    file
}

#[test]
fn pipes_sockets_and_memory_pass_and_come_back() {
    let (pair, bytes) =
        (Pair::new(""), (0..500_000u32).flat_map(u32::to_le_bytes).collect::<Vec<u8>>());
    pair.pipe_works();
    let (mut ours, theirs) = UnixStream::pair().unwrap();
    let (mut there, mut echoed) = (pair.pass(theirs).unwrap(), Vec::new());
    std::thread::scope(|scope| {
        scope.spawn(|| there.write_all(&bytes).map(|()| drop(there)).unwrap());
        ours.read_to_end(&mut echoed).unwrap();
    });
    assert!(echoed == bytes);

    let (memory, mut copy) = (sealed(&bytes, SealFlags::WRITE), Vec::new());
    pair.pass(memory.try_clone().unwrap()).unwrap().read_to_end(&mut copy).unwrap();
    assert!(copy == bytes);
    assert_eq!(rustix::fs::fcntl_get_seals(memory), Ok(SealFlags::WRITE));
    assert!(pair.pass(sealed(&bytes, SealFlags::FUTURE_WRITE)).is_err());
    pair.daemon.wait_for("may still be mapped for writing; give it F_SEAL_WRITE").unwrap();

    let (reader, writer) = std::io::pipe().unwrap();
    let reply = pair
        .service
        .call(RETURN, &pair.client.request("test.IFiles").with_parcel_fd(writer))
        .unwrap();
    let back = File::from(reply.results().unwrap().parcel_fd().unwrap().unwrap());
    assert_eq!(back.metadata().unwrap().ino(), rustix::fs::fstat(reader).unwrap().st_ino);
    pair.wait_until_nothing_is_open();
}

#[test]
fn a_file_is_written_through() {
    if testbed::outer::has_passed_as_root().unwrap() {
        return;
    }
    let (pair, mut file) = (Pair::new(""), tempfile::tempfile().unwrap());
    let mut there = pair.pass(file.try_clone().unwrap()).unwrap();
    there.write_all(b"written there").unwrap();
    file.rewind().unwrap();
    assert_eq!(std::io::read_to_string(&file).unwrap(), "written there");
    drop(there);
    pair.wait_until_nothing_is_open();
}

#[test]
fn budgets_bound_the_number_and_the_bytes_and_come_back() {
    let mut pair = Pair::new("budgets = { descriptors = 2, descriptor_bytes = '2 MiB' }");
    let pipe = || std::io::pipe().unwrap();
    let [(mut first, one), (_second, two), (_third, three)] = [pipe(), pipe(), pipe()];
    let held = [pair.pass(one).unwrap(), pair.pass(two).unwrap()];
    assert!(matches!(pair.pass(three), Err(Error::Undelivered)));
    pair.daemon.wait_for("its budget for descriptors is spent").unwrap();
    let status = json(&pair.daemon, "status");
    assert_eq!(status["vms"][2]["budgets"]["descriptors"]["used"], 2);
    assert_eq!(
        status["descriptors"],
        serde_json::json!([{ "from": "c", "to": "b", "open": { "pipe": 2 } }])
    );
    drop(held);
    pair.wait_until_nothing_is_open();
    assert_eq!(first.read(&mut [0]).unwrap(), 0);

    assert!(pair.pass(sealed(&vec![0; (2 << 20) + 1], SealFlags::WRITE)).is_err());
    pair.daemon.wait_for("its budget for descriptor_bytes is spent").unwrap();
    pair.pass(sealed(&vec![0; 2 << 20], SealFlags::WRITE)).unwrap();

    let (mut reader, writer) = pipe();
    let _held = pair.pass(writer).unwrap();
    pair.server.take();
    assert_eq!(reader.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_copy_may_not_fill_its_receivers_memory() {
    let (pair, file) =
        (Pair::new("budgets.descriptor_bytes = '1 GiB'"), sealed(&[], SealFlags::empty()));
    file.set_len(513 << 20).unwrap();
    rustix::fs::fcntl_add_seals(&file, SealFlags::WRITE).unwrap();
    assert!(pair.pass(file).is_err());
    pair.daemon.wait_for("a quarter of the receiver's RAM").unwrap();
    pair.pipe_works();
}

#[test]
fn may_call_and_pass_descriptors_are_obeyed_before_any_file_is_touched() {
    let others = "{ name = 'a' }, { name = 'b' }, { name = 'd' }";
    for (policy, reason) in [
        ("may_call = ['a']", "may_call does not list"),
        ("pass_descriptors = false", "pass_descriptors = false for VM c"),
    ] {
        let (pair, (mut reader, mut writer)) = (
            Pair::new(&format!("vm = [{others}, {{ name = 'c', {policy} }}]")),
            std::io::pipe().unwrap(),
        );
        writer.write_all(b"x").unwrap();
        assert!(matches!(pair.pass(reader.try_clone().unwrap()), Err(Error::Undelivered)));
        pair.daemon.wait_for(reason).unwrap();
        assert_eq!(reader.read(&mut [0; 9]).unwrap(), 1);
    }
}
