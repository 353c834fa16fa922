// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A call and its reply through the core, with every step that the daemon takes but the copy.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use binder_abi::{
    Command, Errno, FlatObject, Ioctl, MAX_MAPPING, PtrCookie, Return, TransactionData,
};
use binder_core::*;
use zerocopy::IntoBytes;

/// The offsets and the data.
struct Memory<'a>(&'a [u64], &'a [u8]);

impl Memory<'_> {
    fn bytes(&self, segment: Segment) -> &[u8] {
        if segment == Segment::Offsets { self.0.as_bytes() } else { self.1 }
    }

    fn header(&self, target: u64) -> TransactionData {
        let [offsets_size, data_size] =
            [Segment::Offsets, Segment::Data].map(|segment| self.readable(segment).into());
        TransactionData { target, data_size, offsets_size, ..TransactionData::default() }
    }
}

impl SenderMemory for Memory<'_> {
    fn readable(&self, segment: Segment) -> u32 {
        self.bytes(segment).len().try_into().unwrap_or(u32::MAX)
    }

    fn read(&self, segment: Segment, offset: u32, into: &mut [u8]) -> Result<(), Errno> {
        into.copy_from_slice(
            self.bytes(segment)
                .get(offset as usize..offset as usize + into.len())
                .ok_or(Errno::EFAULT)?,
        );
        Ok(())
    }
}

const SMALL: Memory<'_> = Memory(&[], &[0; 16]);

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
        memory: &Memory<'_>,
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
        reply: &Memory<'_>,
    ) -> Result<u64> {
        let calling = [Command::FreeBuffer(stale), Command::Transaction(SMALL.header(target))];
        let (tid, call) =
            self.ioctl(client, 1, &calling, &SMALL)?.context("the call was not delivered")?;
        let replying =
            [Command::FreeBuffer(if frees { call } else { 0 }), Command::Reply(reply.header(0))];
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
        stale = rig.round_trip(pair, 0, stale, true, &Memory(&[0], object.as_bytes()))?;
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
