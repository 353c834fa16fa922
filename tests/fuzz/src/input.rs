// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Turns the fuzzer's bytes into values that are mostly plausible, so that it gets past the first check.

use arbitrary::Unstructured;
use binder_abi::{
    BufferObject, Command, FdArrayObject, FdObject, FlatObject, Handle, HandleCookie, PtrCookie,
    TransactionData, TransactionDataSg, TransactionFlags,
};
use zerocopy::{FromBytes, IntoBytes};

use crate::world::Memory;

pub struct Input<'a>(Unstructured<'a>);

impl<'a> Input<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(Unstructured::new(bytes))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn below(&mut self, end: u8) -> u8 {
        self.0.arbitrary::<u8>().unwrap_or(0) % end
    }

    pub fn bytes(&mut self, most: u8) -> &'a [u8] {
        let length = usize::from(self.below(most)).min(self.0.len());
        self.0.bytes(length).unwrap_or_default()
    }

    /// `usual`, or now and then any number.
    pub fn mostly(&mut self, usual: u64) -> u64 {
        if self.below(32) == 31 { self.0.arbitrary().unwrap_or(0) } else { usual }
    }

    pub fn small(&mut self, end: u8) -> u64 {
        let usual = self.below(end);
        self.mostly(usual.into())
    }

    pub fn word(&mut self, end: u8) -> u32 {
        u32::try_from(self.small(end) & u64::from(u32::MAX)).unwrap_or(0)
    }

    fn object(&mut self) -> Vec<u8> {
        let own = PtrCookie { ptr: self.small(4), cookie: self.mostly(0) };
        let (parent, parent_offset) = (self.small(3), self.small(4).wrapping_mul(8));
        match self.below(8) {
            0..3 => FlatObject::local(
                own,
                self.below(4) > 0,
                [0x17f, 0x1100, 5][usize::from(self.below(3))],
            )
            .as_bytes()
            .into(),
            3..5 => {
                FlatObject::remote(Handle(self.word(4)), self.below(4) > 0, 0).as_bytes().into()
            }
            5 => FdObject { kind: FdObject::TYPE, ..FdObject::default() }.as_bytes().into(),
            6 => BufferObject {
                kind: BufferObject::TYPE,
                flags: self.word(2),
                buffer: 0,
                length: self.small(48),
                parent,
                parent_offset,
            }
            .as_bytes()
            .into(),
            _ => FdArrayObject {
                kind: FdArrayObject::TYPE,
                pad: 0,
                num_fds: self.small(3),
                parent,
                parent_offset,
            }
            .as_bytes()
            .into(),
        }
    }

    fn transaction(&mut self, memory: &mut Memory) -> TransactionDataSg {
        memory.data = vec![0; 8 * usize::from(self.below(2))];
        for _ in 0..self.below(5) {
            memory.offsets.push(self.mostly(memory.data.len() as u64));
            memory.data.extend(self.object());
        }
        let padding = [0, 0, 8, 300, 5000, 20_000, 50_000, 64_000][usize::from(self.below(8))];
        memory.data.resize(memory.data.len() + padding, 0);
        let data = TransactionData {
            target: self.small(4),
            code: self.word(4),
            flags: TransactionFlags::read_from_bytes(self.word(128).as_bytes()).unwrap_or_default(),
            data_size: self.mostly(memory.data.len() as u64),
            offsets_size: self.mostly(8 * memory.offsets.len() as u64),
            ..TransactionData::default()
        };
        TransactionDataSg { data, buffers_size: self.small(32).wrapping_mul(8) }
    }

    /// A command, and its payload. `buffer` is an address that is worth freeing.
    pub fn command(&mut self, buffer: u64) -> (Command, Memory) {
        let mut memory = Memory::default();
        let (handle, cookie) = (Handle(self.word(4)), self.small(2));
        let (watch, object) =
            (HandleCookie { handle, cookie }, PtrCookie { ptr: handle.0.into(), cookie: 0 });
        let command = match self.below(26) {
            0..6 => Command::TransactionSg(self.transaction(&mut memory)),
            6..9 => Command::ReplySg(self.transaction(&mut memory)),
            9..12 => Command::FreeBuffer(self.mostly(buffer)),
            12 => Command::Increfs(handle),
            13 => Command::Acquire(handle),
            14 => Command::Release(handle),
            15 => Command::Decrefs(handle),
            16 => Command::IncrefsDone(object),
            17 => Command::AcquireDone(object),
            18 => Command::RegisterLooper,
            19 => Command::EnterLooper,
            20 => Command::RequestDeathNotification(watch),
            21 => Command::ClearDeathNotification(watch),
            22 => Command::DeadBinderDone(cookie),
            23 => Command::RequestFreezeNotification(watch),
            24 => Command::ClearFreezeNotification(watch),
            _ if cookie == 1 => Command::Disown(object.ptr),
            _ => Command::FreezeNotificationDone(cookie),
        };
        (command, memory)
    }
}
