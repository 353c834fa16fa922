// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! An agent that does not keep to the protocol, in VM d, beside honest ones.

use std::io::{Read, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use binder_abi::{
    Command, Errno, FdObject, FlatObject, Handle, Return, TransactionData, TransactionFlags,
};
use rustix::fs::SealFlags;
use testbed::Daemon;
use virtio_binder_client::Peer;
use virtio_binder_client::transport::{Link, Transport};
use virtio_binder_protocol::agent::{self, Descriptor, FileReply, FileRequest, Header};
use virtio_binder_protocol::{self as wire, WriteReadAnswer};
use zerocopy::{FromBytes, IntoBytes};

use crate::descriptors::{Pair, sealed};
use crate::fixture::*;
use crate::snapshots::{assert_has_sample, paused};

const INBOX: u32 = 64 << 10;

/// The manager of vndbinder, which accepts descriptors, and its VM's agent.
pub struct Rogue {
    pub transport: Arc<Transport>,
    inbox: u64,
    read: usize,
    /// Those of its calls that have a descriptor.
    pub call_flags: TransactionFlags,
}

impl Rogue {
    pub fn new(pair: &Pair) -> Self {
        Self::with_features(pair, wire::FEATURE_BASE | wire::FEATURE_FENCES)
    }

    pub fn with_features(pair: &Pair, features: u32) -> Self {
        Self::agent(&pair.daemon, "d", features).manage(0)
    }

    /// Only the agent, in any VM.
    pub fn agent(daemon: &Daemon, vm: &str, features: u32) -> Self {
        let transport = transport(daemon, vm, |_| {});
        let pages: Vec<u64> = (0..INBOX / 4096).map(|_| transport.allocate().unwrap()).collect();
        let rogue = Self { transport, inbox: pages[0], read: 0, call_flags: SYNC };
        let hello = wire::Hello { features: features.into(), version: 1, reserved: 0 };
        let inbox = wire::AgentInbox { address: rogue.inbox, size: INBOX, start: 0 };
        assert_eq!(rogue.request(wire::OP_HELLO, hello.as_bytes()), None);
        assert_eq!(rogue.request(wire::OP_AGENT_ATTACH, inbox.as_bytes()), None);
        rogue
    }

    /// Adds the manager, which has this uid.
    pub fn manage(self, uid: u32) -> Self {
        let open = wire::Open { pid: 7, name_size: 9, ..Default::default() };
        let mut become_manager = wire::Ioctl::default().as_bytes().to_vec();
        let object = FlatObject { flags: FlatObject::ACCEPTS_FDS, ..object(1) };
        binder_abi::Ioctl::SetContextManagerExt(object).encode(&mut become_manager);
        for (op, body) in [
            (wire::OP_OPEN, &[open.as_bytes(), b"vndbinder", uid.as_bytes()].concat()[..]),
            (wire::OP_MAP, wire::Map { base: 0, size: MAPPING, page_size: 4096 }.as_bytes()),
            (wire::OP_IOCTL, &become_manager),
        ] {
            assert_eq!(self.request(op, body), None, "{op}");
        }
        self
    }

    fn request(&self, op: u32, body: &[u8]) -> Option<Errno> {
        self.transport.request(op, 1, 1, body).unwrap().error
    }

    pub fn send_raw(&self, bytes: &[u8]) -> Option<Errno> {
        let size = bytes.len().try_into().unwrap();
        let (fixed, segment) = (
            wire::AgentSend { consumed: 0, size },
            wire::Segment { length: size, extent_count: 0 },
        );
        self.request(wire::OP_AGENT_SEND, &[fixed.as_bytes(), segment.as_bytes(), bytes].concat())
    }

    /// It claims a file and an access of its own choosing.
    pub fn send(&self, kind: u32, id: u32, body: &[u8]) {
        let header = Header { file: 5, access: u32::MAX, ..Header::new(kind, id, body.len()) };
        assert_eq!(self.send_raw(&header.with_body(body)), None);
    }

    /// Waits for the next message of a kind.
    pub fn receive(&mut self, kind: u32) -> (u32, Vec<u8>) {
        loop {
            let mut bytes = vec![0; INBOX as usize];
            self.transport.read(self.inbox, &mut bytes).unwrap();
            let mut rest = &bytes[self.read..];
            while let Some((header, body)) =
                Header::split(&mut rest).unwrap().filter(|(header, _)| header.kind != 0)
            {
                self.read = bytes.len() - rest.len();
                if header.kind == kind {
                    return (header.id, body.into());
                }
            }
            self.transport.notice().unwrap();
        }
    }

    /// Reads all that has come, which has to be rings, and says how many those are.
    pub fn take_rings(&mut self) -> usize {
        let (mut words, before) = (vec![0u32; INBOX as usize / 4], self.read);
        let mut consumed = before;
        loop {
            self.transport.read(self.inbox, words.as_mut_bytes()).unwrap();
            self.transport.write(self.inbox, &vec![0; INBOX as usize]).unwrap();
            let rings = words.iter().filter(|&&word| word == wire::window::RING).count();
            if rings == 0 {
                return (self.read - before) / size_of::<Header>();
            }
            self.read += rings * size_of::<Header>();
            consumed = self.read.min(consumed + INBOX as usize);
            let fixed = wire::AgentSend { consumed: consumed.try_into().unwrap(), size: 0 };
            let body = [fixed.as_bytes(), wire::Segment::default().as_bytes()].concat();
            assert_eq!(self.request(wire::OP_AGENT_SEND, &body), None);
        }
    }

    /// Starts a call to the handle with one descriptor, and returns the agent's request and the tag.
    fn call(&mut self, handle: Handle) -> (u32, u64) {
        let tag = self.submit(handle, 0, &[]);
        (self.receive(agent::TAKE).0, tag)
    }

    /// The descriptor follows `head`, and its token is 1.
    pub fn submit(&self, handle: Handle, flags: u32, head: &[u8]) -> u64 {
        let offset = u32::try_from(head.len()).unwrap();
        let mut commands = Vec::new();
        let data = TransactionData {
            target: handle.0.into(),
            data_size: (offset + 24).into(),
            offsets_size: 8,
            flags: self.call_flags,
            ..Default::default()
        };
        Command::Transaction(data).encode(&mut commands);
        let write_size = commands.len().try_into().unwrap();
        let flags = flags | wire::WR_READ | wire::WR_NONBLOCK;
        let fixed = wire::WriteRead {
            flags,
            write_size,
            read_size: 256,
            files: 1,
            file_count: 1,
            ..Default::default()
        };
        let object = FdObject { kind: FdObject::TYPE, ..Default::default() };
        let body = [
            fixed.as_bytes(),
            &commands,
            &[0; 4],
            [8, 0, offset, 0, offset + 24, 0].as_bytes(),
            head,
            object.as_bytes(),
        ]
        .concat();
        self.transport.submit(wire::OP_WRITE_READ, 1, 1, &body).unwrap()
    }

    /// Starts a call of 3 KiB with no descriptor, which has to wait for this agent.
    pub fn submit_fenced(&self, thread: u32, handle: Handle) -> u64 {
        let size: u32 = 3 << 10;
        let (mut commands, target, data_size) = (Vec::new(), handle.0.into(), size.into());
        Command::Transaction(TransactionData { target, data_size, ..Default::default() })
            .encode(&mut commands);
        let flags = wire::WR_READ | wire::WR_LINKED | wire::WR_FENCE;
        let write_size = commands.len().try_into().unwrap();
        let fixed = wire::WriteRead { flags, write_size, read_size: 256, ..Default::default() };
        let (segments, data) = ([0, 0, size, 0], vec![0; size as usize]);
        let body = [fixed.as_bytes(), &commands, &[0; 4], segments.as_bytes(), &data].concat();
        self.transport.submit(wire::OP_WRITE_READ, 1, thread, &body).unwrap()
    }

    pub fn returns(&self, tag: u64) -> Vec<Return> {
        let answer = self.transport.answer(tag).unwrap().body;
        Return::decode_all(&answer[size_of::<WriteReadAnswer>()..]).unwrap()
    }

    /// Starts a looper's read, and returns its tag.
    pub fn start_read(&self) -> u64 {
        let mut commands = Vec::new();
        Command::EnterLooper.encode(&mut commands);
        let (flags, write_size, read_size) = (wire::WR_READ, 4, 256);
        let fixed = wire::WriteRead { flags, write_size, read_size, ..Default::default() };
        let body = [fixed.as_bytes(), &commands].concat();
        self.transport.submit(wire::OP_WRITE_READ, 1, 1, &body).unwrap()
    }

    /// Keeps the handle in a call that is queued for it.
    pub fn take_handle(&self) -> Handle {
        let mut commands = Vec::new();
        Command::Acquire(Handle(1)).encode(&mut commands);
        let fixed = wire::WriteRead { write_size: 8, ..Default::default() };
        assert_eq!(
            self.request(wire::OP_WRITE_READ, &[fixed.as_bytes(), &commands].concat()),
            None
        );
        Handle(1)
    }
}

/// A program in a further VM, and the rogue as a service that it can call.
pub fn victim(pair: &Pair) -> (Peer, virtio_binder_client::Binder) {
    pair.daemon.ask(&["vm", "add", "e", "--socket", "e.sock"]).unwrap();
    let peer = Peer::attach(&pair.daemon.socket("e"), "vndbinder", 36).unwrap();
    let manager = peer.manager();
    (peer, manager)
}

#[test]
fn a_holder_reaches_only_its_own_file_and_only_to_read_it() {
    let pair = Pair::new("");
    let mut rogue = Rogue::new(&pair);
    let (peer, manager) = victim(&pair);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "lent").unwrap();
    manager.send(1, &peer.request("x").with_fd(std::fs::File::open(&file).unwrap())).unwrap();
    let link = Descriptor::decode_all(&rogue.receive(agent::OFFER).1).unwrap()[0].link;

    let mut operate = |op: u32| {
        let request =
            [FileRequest { tag: 9, op, size: u32::MAX, ..Default::default() }.as_bytes(), b"evil"]
                .concat();
        (0..50)
            .filter(|&other| other != link)
            .for_each(|other| rogue.send(agent::FILE_REQUEST, other, &request));
        rogue.send(agent::FILE_REQUEST, link, &request);
        let (id, body) = rogue.receive(agent::FILE_REPLY);
        let (reply, bytes) = FileReply::read_from_prefix(&body).unwrap();
        assert_eq!(id, link);
        (reply.error, bytes.to_vec())
    };
    let refused = (Errno::EBADF.0.into(), Vec::new());
    assert_eq!(
        [agent::FILE_WRITE, agent::FILE_TRUNCATE].map(&mut operate),
        [refused.clone(), refused]
    );
    assert_eq!(operate(agent::FILE_READ), (0, b"lent".into()));

    // Nor can it pass on more than it has, or what it has not.
    manager
        .send(1, &peer.request("x").with_binder(&peer.serve("x", |call| Ok(call.reply()))))
        .unwrap();
    let target = rogue.take_handle();
    let file = Descriptor {
        kind: agent::KIND_FILE,
        flags: agent::FLAG_READ,
        origin: link,
        ..Default::default()
    };
    let memory = Descriptor { kind: agent::KIND_MEMFD, size: 5, link: 1, ..Default::default() };
    for lie in [
        Descriptor { flags: agent::FLAG_READ | agent::FLAG_WRITE, ..file },
        Descriptor { origin: link + 2, ..file },
        Descriptor { kind: agent::KIND_SAME, link: 0, ..file },
        Descriptor { size: u64::MAX, ..memory },
        // Its bytes never come.
        memory,
    ] {
        let (request, tag) = rogue.call(target);
        rogue.send(agent::DESCRIBE, request, lie.as_bytes());
        rogue.send(agent::SEND, request, &[]);
        assert!(rogue.returns(tag).contains(&Return::FailedReply), "{lie:?}");
    }
    pair.pipe_works();
}

#[test]
fn a_flood_or_nonsense_ends_only_the_rogues_own_link() {
    let pair = Pair::new("");
    let mut rogue = Rogue::new(&pair);
    let ((peer, manager), (mut reader, writer)) = (victim(&pair), std::io::pipe().unwrap());
    manager.send(1, &peer.request("x").with_fd(writer)).unwrap();
    let link = Descriptor::decode_all(&rogue.receive(agent::OFFER).1).unwrap()[0].link;
    (0..20).for_each(|_| rogue.send(agent::DATA, link, &[0; 60_000]));
    pair.daemon.wait_for("has been cut off: the other VM's agent broke the protocol").unwrap();
    assert!(reader.read_to_end(&mut Vec::new()).unwrap() < 1_200_000);

    let too_long = Header { length: u32::MAX, ..Header::default() };
    let for_agents_only = Header::new(agent::OFFER, 1, 0);
    for nonsense in [&[1, 2, 3], too_long.as_bytes(), for_agents_only.as_bytes()] {
        assert_eq!(rogue.send_raw(nonsense), Some(Errno::EBADMSG));
    }
    let nowhere = wire::AgentInbox { address: u64::MAX - 10, size: INBOX, start: 0 };
    assert_eq!(rogue.request(wire::OP_AGENT_ATTACH, nowhere.as_bytes()), Some(Errno::EFAULT));
    pair.pipe_works();
}

#[test]
fn a_holder_that_asks_and_never_reads_cannot_fill_the_host() {
    let pair = Pair::new("budgets.descriptor_bytes = '1 MiB'");
    let mut rogue = Rogue::new(&pair);
    let ((peer, manager), file) = (victim(&pair), tempfile::tempfile().unwrap());
    file.set_len(1 << 20).unwrap();
    manager.send(1, &peer.request("x").with_fd(file)).unwrap();
    let link = Descriptor::decode_all(&rogue.receive(agent::OFFER).1).unwrap()[0].link;
    let request = FileRequest { op: agent::FILE_READ, size: 64 << 10, ..Default::default() };
    while json(&pair.daemon, "status")["descriptors"] != serde_json::json!([]) {
        (0..10).for_each(|_| rogue.send(agent::FILE_REQUEST, link, request.as_bytes()));
    }
    pair.daemon.wait_for("more waits for an agent than descriptor_bytes").unwrap();
    pair.pipe_works();
}

#[test]
fn a_call_that_waits_for_a_hung_agent_fails_although_its_vm_keeps_the_daemon_busy() {
    let pair = Pair::new("");
    let mut rogue = Rogue::new(&pair);
    let (peer, manager) = victim(&pair);
    manager
        .send(1, &peer.request("x").with_binder(&peer.serve("x", |call| Ok(call.reply()))))
        .unwrap();
    let mut commands = Vec::new();
    Command::Acquire(rogue.take_handle()).encode(&mut commands);
    // The worker rests after requests this costly, so the queue outlasts any delay of this thread.
    let fixed = wire::WriteRead { write_size: 1 << 20, ..Default::default() };
    let header =
        wire::Request { op: wire::OP_WRITE_READ, process: 1, thread: 2, tag: 0, reserved: 0 };
    let costly = [header.as_bytes(), fixed.as_bytes(), &commands.repeat(1 << 17)].concat();
    let ring = Arc::clone(&rogue.transport);
    let pages: Vec<u64> = costly.chunks(4096).map(|_| ring.allocate().unwrap()).collect();
    ring.write(pages[0], &costly).unwrap();
    let place = |link: &mut Link| {
        (link.address, link.length) = (pages[0], costly.len().try_into().unwrap());
    };

    let (_, parked) = rogue.call(Handle(1));
    let deadline = Instant::now() + Duration::from_secs(30);
    while !pair.daemon.log().lines().iter().any(|line| line.contains("did not answer in time")) {
        assert!(Instant::now() < deadline, "the call still waits");
        // This waits for room in the queue.
        ring.submit_as(header.op, 1, 2, &[], place).unwrap();
    }
    assert!(rogue.returns(parked).contains(&Return::FailedReply));
}

#[test]
fn a_retired_flag_changes_nothing() {
    let pair = Pair::new("");
    let mut rogue = Rogue::new(&pair);
    let (peer, manager) = victim(&pair);
    manager
        .send(1, &peer.request("x").with_binder(&peer.serve("x", |call| Ok(call.reply()))))
        .unwrap();
    rogue.submit(rogue.take_handle(), 1 << 9, &[]);
    assert_eq!(rogue.receive(agent::TAKE).1, agent::Take { token: 1, count: 1 }.as_bytes());
}

#[test]
fn todays_version_of_a_snapshot_keeps_what_an_agent_was_sent_and_ends_its_links() {
    let pair = Pair::new("");
    let mut rogue = Rogue::new(&pair);
    let ((peer, manager), (reader, mut writer)) = (victim(&pair), std::io::pipe().unwrap());
    manager
        .send(1, &peer.request("x").with_binder(&peer.serve("x", |call| Ok(call.reply()))))
        .unwrap();
    let parked = rogue.submit(rogue.take_handle(), 0, b"parked..");
    rogue.receive(agent::TAKE);
    let memory = sealed(b"unread", SealFlags::WRITE | SealFlags::GROW | SealFlags::SHRINK);
    paused(&rogue.transport, || {
        manager.send(1, &peer.request("x").with_fd(memory).with_fd(reader)).unwrap();
        let snapshot = rogue.transport.save().unwrap();
        assert_has_sample("descriptors", &snapshot);
        // Saving has left the pipe alone.
        writer.write_all(b"open").unwrap();
        rogue.transport.load(&snapshot).unwrap();
    });
    let offered = Descriptor::decode_all(&rogue.receive(agent::OFFER).1).unwrap();
    assert_eq!(rogue.receive(agent::MEMORY), (offered[0].link, b"unread".into()));
    assert_eq!([(); 2].map(|()| rogue.receive(agent::CLOSE).0), [offered[0].link, offered[1].link]);
    assert!(rogue.returns(parked).contains(&Return::DeadReply));
    pair.wait_until_nothing_is_open();
}
