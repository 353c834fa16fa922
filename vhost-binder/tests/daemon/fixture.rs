// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A daemon, and verbs with which a test reads as a story.

use std::sync::Arc;
use std::time::Duration;

use binder_abi::{Command, Errno, Ioctl, Return, TransactionData, TransactionFlags};
use testbed::Daemon;
use virtio_binder_client::transport::{Options, Transport};
use virtio_binder_client::{Connection, Error, Payload, Process, Wait};

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_vhost-binder");
pub const MAPPING: u32 = 1 << 20;

pub fn daemon() -> Daemon {
    Daemon::start(PROGRAM.as_ref(), &["a", "b", "c"], &[]).unwrap()
}

pub fn transport(daemon: &Daemon, vm: &str, alter: impl FnOnce(&mut Options)) -> Arc<Transport> {
    let mut options = Options::default();
    options.timeout = Some(Duration::from_secs(60));
    alter(&mut options);
    Arc::new(Transport::connect(&daemon.socket(vm), &options).unwrap())
}

pub fn attach(daemon: &Daemon, vm: &str) -> Connection {
    Connection::over(transport(daemon, vm, |_| {})).unwrap()
}

/// Every process has the same pid, as those of different VMs may.
pub fn process(vm: &Connection) -> Process {
    let process = vm.open_process("binder", 100, MAPPING).unwrap();
    process.thread(1).ioctl(Ioctl::Version(0)).unwrap();
    process
}

pub fn manager(vm: &Connection) -> Process {
    let process = process(vm);
    process.thread(1).ioctl(Ioctl::SetContextManager(0)).unwrap();
    process
}

pub fn call(flags: TransactionFlags) -> Command {
    Command::Transaction(TransactionData { flags, ..TransactionData::default() })
}

/// What thread 1 of a process does.
pub trait Story {
    fn call_manager(&self, data: &[u8]);
    fn reply(&self, data: &[u8]);
    fn read(&self) -> Vec<Return>;
    /// Waits for a call or a reply, and frees it.
    fn receive(&self) -> Vec<u8>;
    fn expect_nothing(&self);
}

impl Story for Process {
    fn call_manager(&self, data: &[u8]) {
        self.thread(1)
            .exchange(&[call(TransactionFlags::empty())], &Payload::bytes(data), Wait::No)
            .unwrap();
    }

    fn reply(&self, data: &[u8]) {
        let returns = self.thread(1).exchange(
            &[Command::Reply(TransactionData::default())],
            &Payload::bytes(data),
            Wait::Block,
        );
        assert_eq!(returns.unwrap()[0], Return::TransactionComplete);
    }

    fn read(&self) -> Vec<Return> {
        self.thread(1).exchange(&[], &Payload::default(), Wait::Block).unwrap()
    }

    fn receive(&self) -> Vec<u8> {
        let returns = self.read();
        let received =
            returns.last().and_then(Return::transaction).unwrap_or_else(|| panic!("{returns:?}"));
        let payload = self.payload(received).unwrap();
        self.thread(1)
            .exchange(&[Command::FreeBuffer(received.buffer)], &Payload::default(), Wait::No)
            .unwrap();
        payload.data
    }

    fn expect_nothing(&self) {
        let result = self.thread(1).exchange(&[], &Payload::default(), Wait::Try);
        assert!(matches!(result, Err(Error::Refused(Errno::EAGAIN))), "{result:?}");
    }
}

pub fn round_trip(client: &Process, server: &Process, data: &[u8]) {
    client.call_manager(data);
    assert!(server.receive() == data);
    server.reply(data);
    assert!(client.receive() == data);
}
