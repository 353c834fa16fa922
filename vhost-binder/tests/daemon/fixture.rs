// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A daemon, and verbs with which a test reads as a story.

use std::sync::Arc;
use std::time::Duration;

use binder_abi::{
    Command, Errno, FlatObject, Ioctl, PtrCookie, Return, TransactionData, TransactionFlags,
};
use rustix::process::{Pid, Signal, kill_process};
use testbed::Daemon;
use virtio_binder_client::transport::{Options, Transport};
use virtio_binder_client::{Connection, Error, Payload, Process, Wait};
use virtio_binder_protocol::{Extent, Segment, WriteRead};
use zerocopy::IntoBytes;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_vhost-binder");
pub const MAPPING: u32 = 1 << 20;

pub fn daemon() -> Daemon {
    daemon_with("")
}

pub fn daemon_with(config: &str) -> Daemon {
    Daemon::configured(PROGRAM.as_ref(), &["a", "b", "c"], &[], config).unwrap()
}

/// A command's exit status, its output and its complaints.
pub fn outcome(command: &mut std::process::Command) -> (i32, String, String) {
    let output = command.output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    (output.status.code().unwrap(), out, err)
}

/// The outcome of `--check` for a file named `x.toml`, and these further arguments.
pub fn checked(bytes: impl AsRef<[u8]>, arguments: &[&str]) -> (i32, String, String) {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("x.toml"), bytes).unwrap();
    let mut check = testbed::host::command(PROGRAM);
    let result =
        outcome(check.args(["--config=x.toml", "--check"]).args(arguments).current_dir(&directory));
    assert_eq!(std::fs::read_dir(&directory).unwrap().count(), 1, "a check made a file");
    result
}

pub fn json(daemon: &Daemon, subcommand: &str) -> serde_json::Value {
    serde_json::from_str(&daemon.ask(&[subcommand, "--json"]).unwrap()).unwrap()
}

/// A number from the daemon's `/proc/PID/status`.
pub fn proc_status(daemon: &Daemon, key: &str) -> String {
    status_of(daemon.pid(), key)
}

pub fn status_of(pid: u32, key: &str) -> String {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix(key))
        .unwrap()
        .split_whitespace()
        .nth(1)
        .unwrap()
        .into()
}

/// The `/proc/PID/status` of each child of a process, even of one that has not been reaped.
pub fn children_of(pid: u32) -> Vec<String> {
    let processes = std::fs::read_dir("/proc").unwrap().flatten();
    let statuses =
        processes.filter_map(|entry| std::fs::read_to_string(entry.path().join("status")).ok());
    statuses.filter(|status| status.contains(&format!("\nPPid:\t{pid}\n"))).collect()
}

pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid.cast_signed()).unwrap(), signal).unwrap();
}

#[track_caller]
pub fn reload(daemon: &Daemon) {
    daemon.ask(&["reload"]).unwrap();
}

#[track_caller]
pub fn assert_refused(daemon: &Daemon, config: &str, complaint: &str) {
    std::fs::write(daemon.file("config.toml"), testbed::lenient(config)).unwrap();
    let (status, _, text) = outcome(daemon.command().arg("reload"));
    assert!(status == 1 && text.contains(complaint), "{config}: {text}");
}

/// A script for [`Daemon::install`], which acts when the supervisor gives this order.
pub fn interposed(order: &str, action: &str) -> String {
    let bt = testbed::programs::program("guest-programs", "bt").unwrap();
    format!("exec '{}' interpose {order} '{action}' \"$REAL\" \"$@\"", bt.display())
}

pub fn object(ptr: u64) -> FlatObject {
    FlatObject::local(PtrCookie { ptr, cookie: 0 }, true, 0x7f)
}

pub fn call_to(handle: u32, flags: TransactionFlags) -> Command {
    Command::Transaction(TransactionData {
        target: handle.into(),
        flags,
        ..TransactionData::default()
    })
}

pub const SYNC: TransactionFlags = TransactionFlags::empty();
pub const ONEWAY: TransactionFlags = TransactionFlags::ONE_WAY;

/// Sends a command from any thread, and returns what that can read at once.
pub fn attempt(process: &Process, tid: u32, command: Command, payload: &Payload) -> Vec<Return> {
    process.thread(tid).exchange(&[command], payload, Wait::Try).unwrap_or_default()
}

/// The body of a request for a oneway call that claims `size` bytes, and has 64 at an address.
pub fn oneway_from_extent(fixed: WriteRead, offsets: &[u64], size: u64, address: u64) -> Vec<u8> {
    let mut commands = Vec::new();
    let header = TransactionData {
        flags: ONEWAY,
        data_size: size,
        offsets_size: 8 * offsets.len() as u64,
        ..Default::default()
    };
    Command::Transaction(header).encode(&mut commands);
    let fixed = WriteRead { write_size: commands.len().try_into().unwrap(), ..fixed };
    let inline = Segment { length: offsets.as_bytes().len().try_into().unwrap(), extent_count: 0 };
    let (data, extent) =
        (Segment { length: 64, extent_count: 1 }, Extent { address, length: 64, reserved: 0 });
    [
        fixed.as_bytes(),
        &commands,
        &[0; 4],
        inline.as_bytes(),
        offsets.as_bytes(),
        data.as_bytes(),
        extent.as_bytes(),
    ]
    .concat()
}

/// Runs `work` while two VMs exchange numbered calls, all of which have to arrive whole.
pub fn while_others_talk<T>(client: &Process, server: &Process, work: impl FnOnce() -> T) -> T {
    let (busy, finished) = std::sync::mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            for number in 0u32.. {
                let is_last =
                    finished.try_recv() == Err(std::sync::mpsc::TryRecvError::Disconnected);
                round_trip(
                    client,
                    server,
                    &number.to_le_bytes().repeat(1 + number as usize % 3000),
                );
                if is_last {
                    break;
                }
            }
        });
        let _busy = busy;
        work()
    })
}

pub fn transport(daemon: &Daemon, vm: &str, alter: impl FnOnce(&mut Options)) -> Arc<Transport> {
    let mut options = Options::default();
    options.timeout = Some(Duration::from_secs(60));
    options.memory = 256 << 20;
    alter(&mut options);
    Arc::new(Transport::connect(&daemon.socket(vm), &options).unwrap())
}

pub fn attach(daemon: &Daemon, vm: &str) -> Connection {
    Connection::over(transport(daemon, vm, |_| {})).unwrap()
}

/// Every process has the same pid, as those of different VMs may.
pub fn process(vm: &Connection) -> Process {
    process_on(vm, "binder")
}

pub fn process_on(vm: &Connection, device: &str) -> Process {
    let process = vm.open_process(device, 100, MAPPING).unwrap();
    process.thread(1).ioctl(Ioctl::Version(0)).unwrap();
    process
}

pub fn manager(vm: &Connection) -> Process {
    manager_on(vm, "binder")
}

pub fn manager_on(vm: &Connection, device: &str) -> Process {
    let process = process_on(vm, device);
    process.thread(1).ioctl(Ioctl::SetContextManager(0)).unwrap();
    process
}

pub fn call(flags: TransactionFlags) -> Command {
    call_to(0, flags)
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
