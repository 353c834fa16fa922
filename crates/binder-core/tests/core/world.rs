// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Stands in for the daemon and the guests.

use std::collections::HashMap;
use std::time::Duration;

use binder_abi::{
    Command, Errno, FlatObject, Ioctl, Object, Return, TransactionData, TransactionFlags,
};
use binder_core::*;
use zerocopy::IntoBytes;

pub const MAPPING: u32 = 64 << 10;

#[derive(Clone, Debug, Default)]
pub struct Memory {
    pub data: Vec<u8>,
    pub offsets: Vec<u64>,
}

impl Memory {
    pub fn of(objects: &[FlatObject]) -> Self {
        Self {
            data: objects.as_bytes().into(),
            offsets: (0..objects.len() as u64).map(|index| 24 * index).collect(),
        }
    }
}

/// A process and a tid.
pub type Actor = (ProcessId, u32);

#[derive(Default)]
pub struct World {
    pub core: Core,
    pub context: ContextId,
    pub sender: Sender,
    /// Whether a process's uid depends on its pid. Otherwise all are root's.
    pub has_users: bool,
    /// Every effect that is no read.
    pub effects: Vec<Effect>,
    /// If this is `Some`, it gets every effect, with the returns of each read.
    pub history: Option<Vec<(VmId, Effect, Vec<u8>)>>,
    mappings: HashMap<ProcessId, Vec<u8>>,
    reads: Vec<Actor>,
    finished: HashMap<Actor, Result<Vec<Return>, Errno>>,
}

pub fn header(handle: u32, code: u32, oneway: bool, memory: &Memory) -> TransactionData {
    TransactionData {
        target: handle.into(),
        code,
        flags: if oneway { TransactionFlags::ONE_WAY } else { TransactionFlags::ACCEPT_FDS },
        data_size: memory.data.len() as u64,
        offsets_size: 8 * memory.offsets.len() as u64,
        ..TransactionData::default()
    }
}

impl World {
    pub fn new() -> Self {
        let mut world = Self::default();
        world.context = world.core.add_context(None);
        world
    }

    pub fn vm(&mut self) -> VmId {
        self.core.add_vm(VmConfig::new("vm").security_context("foreign"))
    }

    pub fn open(&mut self, vm: VmId, pid: i32) -> Actor {
        let mut identity = Identity::new(pid.cast_unsigned(), pid);
        // Root, one of the system's uids, and two apps.
        identity.uid =
            [0, 1000, 10_001, 10_002][pid.cast_unsigned() as usize % 4] * u32::from(self.has_users);
        identity.security_context = Ok(b"home\0"[..].into());
        let process = self.core.open(vm, self.context, identity).unwrap();
        self.core.map(process, 0, MAPPING).unwrap();
        self.mappings.insert(process, vec![0; MAPPING as usize]);
        (process, 0)
    }

    pub fn save(&mut self, vm: VmId) -> Vec<u8> {
        self.settle();
        self.core.save_vm(vm, &[self.context]).bytes
    }

    /// Puts a snapshot in the place of a VM's processes. Each takes over the memory and the reads of
    /// the one that had its pid. Returns them with their pids.
    pub fn restore(
        &mut self,
        vm: VmId,
        bytes: &[u8],
    ) -> Result<Vec<(i32, ProcessId)>, SnapshotError> {
        let snapshot = Snapshot::check(bytes, &VmConfig::new("vm"), 1)?;
        let old: Vec<_> = self.core.processes().into_iter().filter(|it| it.vm == vm).collect();
        self.settle();
        self.core.reset_vm(vm);
        self.settle_without(Some(vm));
        let new = self.core.restore_vm(vm, &snapshot, &[self.context], 256, Duration::ZERO);
        let pids = snapshot.processes().iter().map(|process| process.identity.pid);
        let new: Vec<(i32, ProcessId)> = pids.zip(new.processes).collect();
        for &(pid, process) in &new {
            let old = old.iter().find(|old| old.party.pid == pid).map(|old| old.party.process);
            let rename =
                |actor: Actor| if Some(actor.0) == old { (process, actor.1) } else { actor };
            let memory = old.and_then(|old| self.mappings.remove(&old));
            self.mappings.insert(process, memory.unwrap_or_default());
            self.reads.iter_mut().for_each(|actor| *actor = rename(*actor));
            self.finished = self.finished.drain().map(|(actor, it)| (rename(actor), it)).collect();
        }
        Ok(new)
    }

    pub fn ioctl(&mut self, (process, tid): Actor, ioctl: Ioctl) -> Result<Ioctl, Errno> {
        let thread = self.core.thread(process, tid)?;
        self.core.ioctl(thread, ioctl, 0, None)
    }

    /// Runs a command. `meanwhile` happens while a transaction's payload is being copied.
    pub fn write_with(
        &mut self,
        (process, tid): Actor,
        command: Command,
        memory: &Memory,
        meanwhile: impl FnOnce(&mut Core),
    ) -> Result<(), Errno> {
        let thread = self.core.thread(process, tid)?;
        self.core.begin(thread, -5);
        let mut bytes = Vec::new();
        command.encode(&mut bytes);
        let outgoing = loop {
            match self.core.write(thread, &mut &bytes[..]) {
                Stop::Done => return Ok(()),
                Stop::Error(errno) => return Err(errno),
                Stop::Send(outgoing, _) => break outgoing,
                Stop::CloseFds(_) | Stop::Wipe(_) => {}
            }
        };
        let buffers = vec![&memory.data[..]; memory.offsets.len()];
        let memory = HostMemory { offsets: &memory.offsets, data: &memory.data, buffers: &buffers };
        let mut parcel = Parcel::default();
        parcel.scan(outgoing, &memory);
        if let Preparation::Ready(prepared) = self.core.prepare(thread, &mut parcel, &self.sender) {
            meanwhile(&mut self.core);
            let mut staged = prepared.stage();
            staged.fill(&parcel, &memory).unwrap();
            let contents = match prepared.destination() {
                Some(range) => {
                    let mapping = self.mappings.get_mut(&prepared.receiver()).unwrap();
                    mapping.resize(mapping.len().max(range.end as usize), 0);
                    mapping[range.start as usize..range.end as usize]
                        .copy_from_slice(staged.bytes());
                    Contents::InPlace
                }
                None => Contents::Staged(staged),
            };
            self.core.commit(prepared, contents);
        }
        Ok(())
    }

    pub fn write(&mut self, actor: Actor, command: Command) -> Result<(), Errno> {
        self.write_with(actor, command, &Memory::default(), |_| {})
    }

    pub fn call(&mut self, actor: Actor, handle: u32, oneway: bool, memory: &Memory) {
        self.write_with(
            actor,
            Command::Transaction(header(handle, 1, oneway, memory)),
            memory,
            |_| {},
        )
        .unwrap();
    }

    pub fn start_read(
        &mut self,
        actor: Actor,
        nonblocking: bool,
        room: usize,
    ) -> Result<(), Errno> {
        let thread = self.core.thread(actor.0, actor.1)?;
        let receipt = Receipt { tag: self.reads.len() as u64, written: 0 };
        self.reads.push(actor);
        self.core.begin(thread, 0);
        self.core
            .read(thread, Read { receipt, room, capacity: room, nonblocking, ..Read::default() });
        Ok(())
    }

    /// The result of the actor's read, if it has ended.
    pub fn finished(&mut self, actor: Actor) -> Option<Result<Vec<Return>, Errno>> {
        self.settle();
        self.finished.remove(&actor)
    }

    pub fn settle(&mut self) {
        self.settle_without(None);
    }

    fn settle_without(&mut self, gone: Option<VmId>) {
        let mut effects = Effects::default();
        self.core.settle(&mut effects);
        for (vm, effect) in effects.iter().filter(|(vm, _)| Some(*vm) != gone) {
            if let Some(history) = &mut self.history {
                let returns =
                    if let Effect::Read(read) = effect { effects.returns(read) } else { &[] };
                history.push((*vm, effect.clone(), returns.into()));
            }
            let Effect::Read(result) = effect else {
                self.effects.push(effect.clone());
                continue;
            };
            let returns =
                result.error.map_or(Ok(Return::decode_all(effects.returns(result)).unwrap()), Err);
            // An altered snapshot can have any tag.
            let actor = self.reads.get(usize::try_from(result.receipt.tag).unwrap());
            self.finished.extend(actor.map(|&actor| (actor, returns)));
        }
    }

    /// What can be read now.
    pub fn read(&mut self, actor: Actor) -> Vec<Return> {
        self.start_read(actor, true, 1024).unwrap();
        self.finished(actor).unwrap().unwrap_or_default()
    }

    pub fn bytes(&self, process: ProcessId, address: u64) -> &[u8] {
        &self.mappings[&process][usize::try_from(address).unwrap()..]
    }

    pub fn objects(&self, process: ProcessId, data: &TransactionData) -> Vec<FlatObject> {
        let decode =
            |index: u64| match Object::decode(self.bytes(process, data.buffer + 24 * index)) {
                Some(Object::Flat(object)) => object,
                other => panic!("{other:?} was delivered"),
            };
        (0..data.offsets_size / 8).map(decode).collect()
    }
}
