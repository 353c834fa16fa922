// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A service manager that a test steps by hand, or leaves running.

use std::collections::HashMap;

use binder_abi::{Command, FlatObject, PtrCookie, Return, TransactionData, TransactionFlags};
use binder_service_manager::{Dialect, Service};
use virtio_binder_client::{Connection, Payload, Process, Result, Wait};

use crate::fixture::manager;

pub struct FakeManager {
    pub process: Process,
    pub names: HashMap<String, FlatObject>,
    dialect: Dialect,
}

pub struct Asked {
    pub header: TransactionData,
    payload: Payload,
}

impl FakeManager {
    pub fn new(vm: &Connection, level: u32) -> Self {
        Self {
            process: manager(vm),
            names: HashMap::new(),
            dialect: Dialect::new(level, "binder").unwrap(),
        }
    }

    pub fn next(&self) -> Result<Asked> {
        loop {
            let returns = self.process.thread(1).exchange(&[], &Payload::default(), Wait::Block)?;
            if let Some(&header) = returns.last().and_then(Return::transaction) {
                return Ok(Asked { header, payload: self.process.payload(&header)? });
            }
        }
    }

    pub fn reply(&self, asked: &Asked, flags: TransactionFlags, reply: &Payload) -> Result<()> {
        let keep =
            asked.payload.objects().filter_map(|object| object.handle()).map(Command::Acquire);
        let rest = [
            Command::FreeBuffer(asked.header.buffer),
            Command::Reply(TransactionData { flags, ..Default::default() }),
        ];
        self.process
            .thread(1)
            .exchange(&keep.chain(rest).collect::<Vec<_>>(), reply, Wait::No)
            .map(drop)
    }

    pub fn answer(&mut self, asked: &Asked) -> Result<()> {
        let (mut reader, success) = (asked.payload.reader(), Payload::default().with_i32(0));
        assert_eq!(self.dialect.read_header(&mut reader)?, "android.os.IServiceManager");
        let (flags, reply) = if asked.header.code == self.dialect.add_code() {
            self.names
                .insert(reader.string()?, self.dialect.read_service(&mut reader)?.unwrap().object);
            (TransactionFlags::empty(), success)
        } else if asked.header.code == self.dialect.check("").0 {
            let found = self.names.get(&reader.string()?).copied();
            let null = FlatObject::local(PtrCookie::default(), true, 0);
            let mut reply =
                self.dialect.with_service(success, Service::from(found.unwrap_or(null)));
            reply.offsets.retain(|_| found.is_some());
            (TransactionFlags::empty(), reply)
        } else {
            (TransactionFlags::STATUS_CODE, Payload::default().with_i32(-74))
        };
        self.reply(asked, flags, &reply)
    }

    /// It stops when its daemon does.
    pub fn run(mut self) {
        std::thread::spawn(
            move || while self.next().and_then(|asked| self.answer(&asked)).is_ok() {},
        );
    }
}
