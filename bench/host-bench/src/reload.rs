// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Fills a daemon with processes, threads and handles, and times the pause of its reloads.

use std::io::BufRead;
use std::path::Path;
use std::sync::mpsc::{TryRecvError, channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use binder_abi::{
    Command, FlatObject, Handle, Ioctl, PtrCookie, Return, TransactionData, TransactionFlags,
};
use virtio_binder_client::{Connection, Payload, Process, Wait};

const THREADS: u32 = 20;
const HANDLES: u32 = 200;

/// The manager gives the process a handle to each object of a set, and its threads wait for work.
pub fn populate(manager: &Process, process: &Process, set: u32) -> Result<()> {
    let (server, client, nothing) = (manager.thread(1), process.thread(1), Payload::default());
    let header = TransactionData { flags: TransactionFlags::empty(), ..TransactionData::default() };
    client.exchange(&[Command::Transaction(header)], &nothing, Wait::No)?;
    let buffer = |thread: &virtio_binder_client::Thread<'_>| loop {
        let returns = thread.exchange(&[], &nothing, Wait::Try)?;
        if let Some(data) = returns.last().and_then(Return::transaction) {
            return anyhow::Ok(data.buffer);
        }
    };
    let pointers = (1..=HANDLES).map(|index| u64::from(set * HANDLES + index) << 6);
    let objects = pointers.map(|ptr| {
        FlatObject::local(
            PtrCookie { ptr: 0x7f00_0000_0000 + ptr, cookie: 0x7f80_0000_0000 + ptr },
            true,
            0,
        )
    });
    let reply = objects.fold(Payload::default(), Payload::with_object);
    server.exchange(
        &[Command::FreeBuffer(buffer(&server)?), Command::Reply(header)],
        &reply,
        Wait::No,
    )?;
    let keep = (1..=HANDLES).map(|handle| Command::Acquire(Handle(handle)));
    client.exchange(
        &keep.chain([Command::FreeBuffer(buffer(&client)?)]).collect::<Vec<_>>(),
        &nothing,
        Wait::No,
    )?;
    for thread in (1..=THREADS).map(|tid| process.thread(tid)) {
        thread.exchange(&[Command::EnterLooper], &nothing, Wait::No)?;
        std::mem::forget(thread.start(&[], &nothing, Wait::Block)?);
    }
    Ok(())
}

/// Each object gets so many `holders`. Between two lines on standard input, it asks the daemon things without a break. It then prints
/// the longest wait for an answer, in microseconds.
pub fn run(count: u32, holders: u32, server: &str, client: &str) -> Result<()> {
    let [server, client] = [server, client].map(|socket| Connection::open(Path::new(socket)));
    let (manager, client) = (server?.open_process("binder", 1, 1 << 20)?, client?);
    manager.thread(1).ioctl(Ioctl::SetContextManager(0))?;
    for number in 0..count {
        let process = client.open_process("binder", number.cast_signed() + 2, 1 << 20)?;
        populate(&manager, &process, number / holders)?;
        std::mem::forget(process);
    }
    let (line, lines) = channel();
    std::thread::spawn(move || std::io::stdin().lock().lines().try_for_each(|_| line.send(())));
    println!("ready");
    while lines.recv().is_ok() {
        let mut longest = Duration::ZERO;
        println!("asking");
        loop {
            let (start, next) = (Instant::now(), lines.try_recv());
            manager.thread(1).ioctl(Ioctl::Version(0)).context("a request failed")?;
            longest = longest.max(start.elapsed());
            ensure!(next != Err(TryRecvError::Disconnected), "the input has ended");
            if next.is_ok() {
                break;
            }
            // The daemon needs both cores.
            std::thread::sleep(Duration::from_micros(200));
        }
        println!("{}", longest.as_micros());
    }
    Ok(())
}
