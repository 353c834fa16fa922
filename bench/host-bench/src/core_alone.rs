// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A call and its reply through the core, with every step that the daemon takes but the copy.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use binder_abi::{Command, FlatObject, Ioctl, MAX_MAPPING, PtrCookie, Return, TransactionData};
use binder_core::*;
use zerocopy::IntoBytes;

const SMALL: HostMemory<'_> = HostMemory { offsets: &[], data: &[0; 16], buffers: &[] };

fn header(memory: &HostMemory<'_>, target: u64) -> TransactionData {
    let [offsets_size, data_size] =
        [Segment::Offsets, Segment::Data].map(|segment| memory.readable(segment).into());
    TransactionData { target, data_size, offsets_size, ..TransactionData::default() }
}

#[derive(Default)]
struct Rig {
    core: Core,
    parcel: Parcel,
    effects: Effects,
    commands: Vec<u8>,
}

/// A transaction that was delivered: the tid that got it, and its buffer.
type Delivered = Option<(u32, u64)>;

impl Rig {
    /// One `BINDER_WRITE_READ` that reads and may wait.
    fn ioctl(
        &mut self,
        process: ProcessId,
        tid: u32,
        commands: &[Command],
        memory: &HostMemory<'_>,
    ) -> Result<Delivered> {
        self.commands.clear();
        commands.iter().for_each(|command| command.encode(&mut self.commands));
        let thread = self.core.thread(process, tid)?;
        self.core.begin(thread, 0);
        if let Stop::Send(outgoing, _) = self.core.write(thread, &mut &self.commands[..]) {
            self.parcel.scan(outgoing, memory);
            let Preparation::Ready(prepared) =
                self.core.prepare(thread, &mut self.parcel, &Sender::default())
            else {
                bail!("a transaction failed");
            };
            self.core.commit(prepared, Contents::InPlace);
        }
        let receipt = Receipt { tag: tid.into(), written: 0 };
        self.core.read(thread, Read { receipt, room: 256, capacity: 256, ..Read::default() });
        self.core.settle(&mut self.effects);
        Ok(self.effects.iter().find_map(|(_, effect)| {
            let Effect::Read(result) = effect else { return None };
            let (value, _) =
                Return::decode(&self.effects.returns(result)[result.delivery.as_ref()?.position..])
                    .ok()?;
            Some((result.receipt.tag.try_into().ok()?, value.transaction()?.buffer))
        }))
    }

    /// Returns the reply's buffer. The server frees the call's only if `frees`.
    fn round_trip(
        &mut self,
        [client, server]: [ProcessId; 2],
        target: u64,
        stale: u64,
        frees: bool,
        reply: &HostMemory<'_>,
    ) -> Result<u64> {
        let calling = [Command::FreeBuffer(stale), Command::Transaction(header(&SMALL, target))];
        let (tid, call) =
            self.ioctl(client, 1, &calling, &SMALL)?.context("the call was not delivered")?;
        let replying =
            [Command::FreeBuffer(if frees { call } else { 0 }), Command::Reply(header(reply, 0))];
        let (_, buffer) =
            self.ioctl(server, tid, &replying, reply)?.context("the reply was not delivered")?;
        self.ioctl(server, tid, &[], &SMALL)?;
        Ok(buffer)
    }
}

/// `crowd` says what the two processes have `count` of: `handles`, `threads` or `buffers`.
pub fn run(crowd: &str, count: u32, duration: Duration) -> Result<()> {
    ensure!(["handles", "threads", "buffers"].contains(&crowd), "unknown crowd {crowd}");
    let how_many = |kind: &str| if crowd == kind { count } else { 1 };
    let mut rig = Rig::default();
    let context = rig.core.add_context(None);
    let mut open = |id: u32| {
        let vm = rig.core.add_vm(VmConfig::new(""));
        let process = rig.core.open(vm, context, Identity::new(id, 1))?;
        rig.core.map(process, 1 << 32, MAX_MAPPING).map(|()| process)
    };
    let pair @ [client, server] = [open(1)?, open(2)?];
    let first = rig.core.thread(server, 1)?;
    rig.core.ioctl(first, Ioctl::SetContextManager(0), 0, None)?;
    // A thread's first read returns at once, and its second waits.
    rig.ioctl(client, 1, &[], &SMALL)?;
    rig.ioctl(server, 1, &[], &SMALL)?;
    for tid in (2..=how_many("threads")).flat_map(|tid| [tid; 2]) {
        rig.ioctl(server, tid, &[], &SMALL)?;
    }
    // The client keeps these replies' handles, and frees their buffers.
    let mut stale = 0;
    for number in 1..=how_many("handles") {
        let object = FlatObject::local(PtrCookie { ptr: number.into(), cookie: 0 }, true, 0);
        stale = rig.round_trip(
            pair,
            0,
            stale,
            true,
            &HostMemory { offsets: &[0], data: object.as_bytes(), buffers: &[] },
        )?;
        let thread = rig.core.thread(client, 1)?;
        let mut acquire = Vec::new();
        Command::Acquire(binder_abi::Handle(number)).encode(&mut acquire);
        ensure!(rig.core.write(thread, &mut &acquire[..]) == Stop::Done);
    }
    for _ in 0..how_many("buffers") {
        rig.round_trip(pair, 0, 0, false, &SMALL)?;
    }

    let target = how_many("handles").into();
    let call =
        move || rig.round_trip(pair, target, stale, true, &SMALL).map(|buffer| stale = buffer);
    stopwatch::measure(duration, vec![call], |_| Ok(()))
}
