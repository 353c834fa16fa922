// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The device: two guests that send any requests and scribble on their rings.

use binder_abi::{FlatObject, Ioctl, PtrCookie};
use vhost_binder::fuzzing::{GuestMemoryMmap, Host, Vmm};
use virtio_binder_protocol::{self as wire, Request, agent};
use vm_memory::{Bytes, GuestAddress};
use zerocopy::IntoBytes;

use crate::input::Input;

const SIZE: u16 = 8;
/// All six parts lie within the first 1,536 bytes.
const RINGS: [[u64; 3]; 2] = [[0, 256, 512], [768, 1024, 1280]];
const EVENT_BUFFER: u64 = 4096;
const REQUEST_BUFFER: u64 = 8192;
const INBOX: u64 = 24 << 10;
const DATA: u64 = 32 << 10;
const PAGES: u64 = 128 << 10;
const WRITABLE: u64 = 2;

struct Guest {
    vmm: Vmm,
    memory: GuestMemoryMmap,
}

impl Guest {
    fn boot(host: &Host, name: &str, features: u64) -> Self {
        let regions = [(GuestAddress(0), 64 << 10), (GuestAddress(64 << 10), 192 << 10)];
        let memory = GuestMemoryMmap::from_ranges(&regions).expect("there is memory");
        let guest = Self { vmm: host.attach(name, memory.clone(), SIZE, RINGS), memory };
        guest.send(
            wire::OP_HELLO,
            0,
            0,
            wire::Hello { version: wire::VERSION, features, ..wire::Hello::default() }.as_bytes(),
        );
        for process in [1, 2] {
            let open = wire::Open { pid: process, name_size: 6, ..wire::Open::default() };
            guest.send(
                wire::OP_OPEN,
                process.cast_unsigned(),
                0,
                &[open.as_bytes(), b"binder", (process * 6000).as_bytes()].concat(),
            );
            guest.send(
                wire::OP_MAP,
                process.cast_unsigned(),
                0,
                wire::Map { base: 0, size: 64 << 10, page_size: 4096 }.as_bytes(),
            );
        }
        let manager = FlatObject::local(PtrCookie::default(), true, FlatObject::ACCEPTS_FDS);
        guest.send(wire::OP_IOCTL, 1, 0, &ioctl(Ioctl::SetContextManagerExt(manager)));
        let inbox = wire::AgentInbox { address: INBOX, size: 4096, start: u32::MAX };
        guest.send(wire::OP_AGENT_ATTACH, 0, 0, inbox.as_bytes());
        guest
    }

    fn write(&self, address: u64, bytes: &[u8]) {
        let _ = self.memory.write(bytes, GuestAddress(address));
    }

    /// Makes descriptor 0 available up to `count` beyond the used index.
    fn offer(&self, [table, available, used]: [u64; 3], descriptor: [u64; 2], count: u16) {
        self.write(table, descriptor.as_bytes());
        let index: u16 = self.memory.read_obj(GuestAddress(used + 2)).unwrap_or(0);
        self.write(available + 2, index.wrapping_add(count).as_bytes());
    }

    fn prepare(&self, op: u32, process: u32, thread: u32, body: &[u8]) {
        let request =
            [Request { tag: 1, op, process, thread, reserved: 0 }.as_bytes(), body].concat();
        self.write(REQUEST_BUFFER, &request);
        self.offer(RINGS[0], [EVENT_BUFFER, u64::from(wire::EVENT_SIZE) | (WRITABLE << 32)], SIZE);
        self.offer(RINGS[1], [REQUEST_BUFFER, request.len() as u64], 1);
    }

    fn send(&self, op: u32, process: u32, thread: u32, body: &[u8]) {
        self.prepare(op, process, thread, body);
        self.vmm.kick();
    }

    fn write_read(&self, input: &mut Input<'_>) -> Vec<u8> {
        let buffer = input.small(16).wrapping_mul(8);
        let ((command, memory), mut commands) = (input.command(buffer), Vec::new());
        command.encode(&mut commands);
        let length = |bytes: &[u8]| u32::try_from(bytes.len()).unwrap_or(0);
        let (flags, peer, file_count) = (
            input.word(255) | (input.word(4) << 10),
            input.word(3),
            input.word(8).saturating_sub(5),
        );
        let fixed = wire::WriteRead {
            flags,
            write_size: length(&commands),
            read_size: 256,
            peer,
            file_count,
            ..wire::WriteRead::default()
        };
        commands.resize(commands.len().next_multiple_of(8), 0);
        self.write(DATA, &memory.data);
        let offsets = wire::Segment { length: length(memory.offsets.as_bytes()), extent_count: 0 };
        let data = wire::Segment { length: length(&memory.data), extent_count: 1 };
        let extent = wire::Extent { address: input.mostly(DATA), length: data.length, reserved: 0 };
        let further = [data.as_bytes(), extent.as_bytes()].concat().repeat(3);
        [fixed.as_bytes(), &commands, offsets.as_bytes(), memory.offsets.as_bytes(), &further]
            .concat()
    }
}

fn ioctl(ioctl: Ioctl) -> Vec<u8> {
    let mut body = wire::Ioctl::default().as_bytes().to_vec();
    ioctl.encode(&mut body);
    body
}

pub fn run(bytes: &[u8]) -> u64 {
    run_with(bytes, |_, _| {})
}

/// `meddle` gets the turn after each of a guest's. Returns how many replies were sent.
pub fn run_with(bytes: &[u8], meddle: fn(&Vmm, &mut Input<'_>)) -> u64 {
    let (mut input, host) = (
        Input::new(bytes),
        Host::new("poll_us = 0\nbudgets = { request_bytes = 8192, private_devices = 1 }"),
    );
    let guests = [("a", input.small(8) | u64::from(wire::FEATURE_BASE)), ("b", u64::MAX)]
        .map(|(name, features)| Guest::boot(&host, name, features));
    while !input.is_empty() {
        let guest = &guests[usize::from(input.below(2))];
        let (process, thread) = (input.word(2).wrapping_add(1), input.word(2));
        match input.below(32) {
            0..16 => {
                guest.prepare(wire::OP_WRITE_READ, process, thread, &guest.write_read(&mut input))
            }
            16..19 => {
                let counts = wire::Accept {
                    page_count: input.below(17).into(),
                    fd_count: input.below(3).into(),
                };
                let pages: Vec<u64> = (0..20)
                    .map(|page| PAGES + page * 4096)
                    .map(|page| if page == PAGES { input.mostly(page) } else { page })
                    .collect();
                guest.prepare(
                    wire::OP_ACCEPT,
                    process,
                    thread,
                    &[counts.as_bytes(), pages.as_bytes()].concat(),
                );
            }
            19 => guest.prepare(wire::OP_IOCTL, process, thread, &ioctl(Ioctl::ThreadExit(0))),
            20..24 => {
                let kinds = [
                    agent::DESCRIBE,
                    agent::SEND,
                    agent::REFUSE,
                    agent::COMPLAIN,
                    agent::CLOSE,
                    agent::SETTLED,
                    agent::MEMORY,
                    agent::MOVED,
                    agent::DATA,
                    agent::FILE_REQUEST,
                ];
                let message = crate::agent::message(&mut input, &kinds);
                let size = u32::try_from(message.len()).unwrap_or(0);
                let fixed = [input.word(255), size, size, 0];
                guest.prepare(wire::OP_AGENT_SEND, 0, 0, &[fixed.as_bytes(), &message].concat());
            }
            24..29 => guest.prepare(input.word(24), process, thread, input.bytes(64)),
            29 => guest.vmm.restart(
                (input.below(2) > 0).then(|| [input.below(3).into(), input.below(3).into()]),
                input.below(2) > 0,
            ),
            _ => drop(host.reports()),
        }
        while input.below(8) == 7 {
            guest.write(
                u64::from(input.below(6)) * 256 + u64::from(input.below(64)),
                input.bytes(20),
            );
        }
        guest.vmm.kick();
        meddle(&guest.vmm, &mut input);
    }
    let replies = guests.iter().map(|guest| host.replies_of(&guest.vmm)).sum();
    drop(guests);
    assert!(host.is_empty());
    replies
}
