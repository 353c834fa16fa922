// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The service that the checks call.

use std::io::{Read, Write};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use anyhow::{Context, Result, bail, ensure};
use binder_abi::{FlatObject, PtrCookie, TransactionFlags};
use zerocopy::{FromBytes, IntoBytes};

use crate::rpc::{INTERRUPTIONS, Message, Received, Thread, gettid};
use crate::{launch, manager, signals};

/// Checks that the bytes are `pattern`, and replies with them reversed.
pub const REVERSE: u32 = 1;
/// Replies with the caller's uid and pid.
pub const WHO: u32 = 2;
/// The bytes are a count of further hops. Calls the first object with the objects rotated, and
/// replies with a line about each hop from here on.
pub const HOP: u32 = 3;
/// Like `HOP`, but the last hop never replies.
pub const HOP_AND_HANG: u32 = 4;
/// Checks that the bytes are the next number, and that no other such call is running.
pub const NEXT: u32 = 5;
/// Replies with how many `NEXT` calls there were, and how many ioctls were interrupted.
pub const COUNT: u32 = 6;
/// Only counts the call, and replies with nothing.
pub const SINK: u32 = 7;

/// The bytes are a number and then its `pattern`. Checks that it follows the last, if there was
/// one, and replies with it.
pub const CHECKED: u32 = 8;
/// Replies with the same bytes.
pub const ECHO: u32 = 9;
/// Closes the descriptors.
pub const CLOSE: u32 = 10;
/// Reads the descriptor to its end, on a thread of its own.
pub const DRAIN: u32 = 11;
/// Replies with the nice value that the call runs at.
pub const NICE: u32 = 12;
/// Replies after two milliseconds, which is longer than anyone polls.
pub const SLOW: u32 = 13;
/// Reads all the bytes, and keeps the buffer until `/tmp/go` exists.
pub const HOLD: u32 = 14;
/// Copies from the first descriptor to the second, on a thread of its own.
pub const COPY: u32 = 15;
/// Replies with the policy and the priority that the call runs at. A oneway call prints them.
pub const PRIORITY: u32 = 16;
/// Starts a thread that spins at the real-time priority 10 until the next `PRIORITY`.
pub const STARVE: u32 = 17;
/// Like `HOP`, but the last hop waits until `/tmp/go` exists.
pub const HOP_AND_WAIT: u32 = 18;
/// Writes to the descriptor until that fails, on a thread of its own.
pub const FLOOD: u32 = 19;
/// Keeps the objects until they die.
pub const KEEP: u32 = 20;
/// The bytes are two numbers. Replies with an object for each from the first up to the second.
pub const MAKE: u32 = 21;
/// Replies with how many of its objects others hold.
pub const HELD: u32 = 22;
/// Reads the queue in the descriptor to its end, and replies with how many messages it had.
pub const QUEUE: u32 = 23;

static LAST_CHECKED: AtomicU64 = AtomicU64::new(0);
static NUMBER: AtomicU64 = AtomicU64::new(0);
static STARVING: AtomicBool = AtomicBool::new(false);
static NUMBERING: AtomicBool = AtomicBool::new(false);

/// Bytes that differ with their position and with the length.
pub fn pattern(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

/// Sizes for each way that a payload can travel.
pub fn checked_payload(number: u64) -> Vec<u8> {
    let length = [16, 700, 5000, 40_000][(number % 4) as usize] + (number % 97) as usize;
    [number.as_bytes(), &pattern(length)].concat()
}

/// No page of one is like that of the one before.
pub fn large_payload(number: u64) -> Vec<u8> {
    [number.as_bytes(), &pattern(200_000 + (number % 97) as usize)].concat()
}

pub fn new_objects(numbers: Range<u64>) -> Message {
    let object = |number: u64| FlatObject::local(PtrCookie { ptr: number + 1, cookie: 0 }, true, 0);
    Message::new(&numbers.map(object).collect::<Vec<_>>(), &[])
}

/// Prints a line, and waits until the test has made `/tmp/go`.
pub fn wait_for_go(line: &str) {
    println!("{line}");
    while !std::path::Path::new("/tmp/go").exists() {
        std::thread::sleep(std::time::Duration::from_millis(30));
    }
}

fn number(call: &Received) -> Result<u64> {
    Ok(u64::from_le_bytes(*call.bytes.first_chunk().context("a call has no number")?))
}

pub fn hop(
    thread: &mut Thread,
    code: u32,
    mut objects: Vec<FlatObject>,
    further: u64,
) -> Result<String> {
    let next = objects.first().and_then(FlatObject::handle).context("the next hop is no handle")?;
    objects.rotate_left(1);
    match thread.call(next, code, &Message::new(&objects, further.as_bytes())) {
        Ok(reply) => Ok(reply.text()),
        Err(error) => {
            println!("a hop with {further} to go ended in {error}");
            Ok(format!("{error}\n"))
        }
    }
}

pub fn handle(name: &str, thread: &mut Thread, call: &Received) -> Result<Message> {
    let code = call.header.code;
    let text = match code {
        REVERSE => {
            let mut bytes = pattern(call.bytes.len());
            ensure!(call.bytes == bytes, "{} bytes arrived changed", bytes.len());
            bytes.reverse();
            return Ok(Message::bytes(&bytes));
        }
        ECHO => return Ok(Message::bytes(call.bytes)),
        CLOSE => {
            ensure!(!call.take_files().is_empty(), "no descriptor");
            String::new()
        }
        DRAIN => {
            let (file, mut buffer) =
                (call.take_files().pop().context("no descriptor")?, vec![0; 64 << 10]);
            std::thread::spawn(move || {
                while rustix::io::read(&file, &mut buffer).is_ok_and(|length| length > 0) {}
            });
            String::new()
        }
        FLOOD => {
            let (file, bytes) =
                (call.take_files().pop().context("no descriptor")?, vec![1; 512 << 10]);
            std::thread::spawn(move || while rustix::io::write(&file, &bytes).is_ok() {});
            String::new()
        }
        COPY => {
            let files: [_; 2] = call.take_files().try_into().ok().context("not two descriptors")?;
            let ([mut from, mut to], mut buffer) =
                (files.map(std::fs::File::from), vec![0; 64 << 10]);
            std::thread::spawn(move || {
                while let Ok(length @ 1..) = from.read(&mut buffer)
                    && to.write_all(&buffer[..length]).is_ok()
                {}
            });
            String::new()
        }
        QUEUE => {
            let file = call.take_files().pop().context("no descriptor")?;
            crate::shared::queue::serve(&file, &call.text())?
        }
        NICE => rustix::process::getpriority_process(None)?.to_string(),
        PRIORITY => {
            STARVING.store(false, SeqCst);
            if call.header.flags.contains(TransactionFlags::ONE_WAY) {
                println!("a oneway call runs at {}", launch::priority()?);
            }
            launch::priority()?
        }
        STARVE => {
            STARVING.store(true, SeqCst);
            let (started, start) = std::sync::mpsc::channel();
            std::thread::spawn(move || {
                let is_started = started.send(launch::set_fifo_priority(10)).is_ok();
                while is_started && STARVING.load(SeqCst) {
                    std::hint::spin_loop();
                }
            });
            start.recv()?.map(|()| String::new())?
        }
        SLOW => {
            std::thread::sleep(std::time::Duration::from_millis(2));
            String::new()
        }
        HOLD => {
            ensure!(call.bytes == pattern(call.bytes.len()), "the bytes arrived changed");
            wait_for_go("holding");
            String::new()
        }
        SINK => {
            NUMBER.fetch_add(1, SeqCst);
            return Ok(Message::default());
        }
        KEEP => {
            thread.keep_until_death(call);
            String::new()
        }
        MAKE => {
            let [first, end] = <[u64; 2]>::read_from_bytes(call.bytes).ok().context("no range")?;
            return Ok(new_objects(first..end));
        }
        HELD => crate::rpc::HELD.load(SeqCst).to_string(),
        WHO => format!("uid {} pid {}", call.header.sender_euid, call.header.sender_pid),
        HOP | HOP_AND_HANG | HOP_AND_WAIT => {
            let objects = call.objects();
            let rest = match number(call)?.checked_sub(1) {
                Some(further) => hop(thread, code, objects.clone(), further)?,
                None if code == HOP => String::new(),
                None if code == HOP_AND_WAIT => {
                    wait_for_go("the last hop waits");
                    String::new()
                }
                None => {
                    println!("{name} hangs");
                    loop {
                        std::thread::park();
                    }
                }
            };
            let forms = objects.iter().map(|object| match object.handle() {
                Some(handle) => format!("handle:{}", handle.0),
                None => format!("local:{:x}:{:x}", object.binder, object.cookie),
            });
            format!("{name} {} {}\n{rest}", gettid(), forms.collect::<Vec<_>>().join(" "))
        }
        NEXT => {
            ensure!(!NUMBERING.swap(true, SeqCst), "two calls ran at once");
            // Gives another looper the chance to overtake.
            std::thread::yield_now();
            let (got, expected) = (number(call)?, NUMBER.fetch_add(1, SeqCst));
            ensure!(got == expected, "call {got} came in place of {expected}");
            NUMBERING.store(false, SeqCst);
            got.to_string()
        }
        CHECKED => {
            let got = number(call)?;
            let last = LAST_CHECKED.swap(got, SeqCst);
            ensure!(last == 0 || got == last + 1, "call {got} came after {last}");
            let is_whole = call.bytes == checked_payload(got) || call.bytes == large_payload(got);
            ensure!(is_whole, "call {got} arrived changed");
            return Ok(Message::bytes(call.bytes));
        }
        COUNT => format!("{} {}", NUMBER.load(SeqCst), INTERRUPTIONS.load(SeqCst)),
        _ => bail!("unknown code {code}"),
    };
    Ok(Message::bytes(text.as_bytes()))
}

/// Opens the device as a process that can serve these calls.
pub fn open(name: &str) -> Result<Thread> {
    let name = name.to_owned();
    let handler = move |thread: &mut Thread, call: &Received| handle(&name, thread, call);
    Thread::open(&manager::device_path(), Box::leak(Box::new(handler)))
}

pub fn serve(name: &str, loopers: usize, storm: bool) -> Result<()> {
    let mut thread = open(name)?;
    thread.spawn_loopers(loopers)?;
    if storm {
        signals::storm()?;
    }
    manager::register(&mut thread, name)?;
    thread.talk(0)?;
    println!("{name} ready with {loopers} loopers blocked");
    loop {
        std::thread::park();
    }
}
