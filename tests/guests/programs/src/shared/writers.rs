// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Clients that pass a queue to a peer, and write to it.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::queue::{LAST, Queue, serve};
use super::{View, create};
use crate::manager::look_up;
use crate::peer;
use crate::rpc::Message;

const USUAL_DEPTH: u32 = 256;
/// So many messages of a polled queue are timed together.
const BATCH: u32 = 1000;

/// The writer starts before the queue passes, and so may be asleep on it by then.
fn with_reader(
    name: &str,
    (file, queue): (OwnedFd, Queue),
    write: impl FnOnce(&Queue) -> Result<()> + Send,
) -> Result<String> {
    let mut thread = peer::open("queue")?;
    let peer = look_up(&mut thread, name)?;
    let how: &[u8] = if queue.polls { b"polled" } else { b"blocking" };
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| write(&queue).and_then(|()| queue.write(LAST)));
        let reply = thread.call(peer, peer::QUEUE, &Message::lending(&[file.as_fd()], how));
        // The writer would never end.
        let reply = reply.unwrap_or_else(|error| {
            println!("{error}");
            std::process::exit(1)
        });
        writer.join().ok().context("the writer has panicked")?.map(|()| reply.text())
    })
}

/// While it `contends`, other threads keep the locks busy that tell what an address is for.
fn send(name: &str, (kind, depth): (&str, u32), count: u32, contends: bool) -> Result<()> {
    let (made, is_done) = (Queue::create(kind, depth, false)?, AtomicBool::new(!contends));
    let files = [made.0.try_clone()?, create("memfd", 4096)?];
    let verdict = std::thread::scope(|scope| {
        for file in &files {
            scope.spawn(|| {
                while !is_done.load(Relaxed) && View::writable(file).is_ok() {
                    std::hint::spin_loop()
                }
            });
        }
        let verdict =
            with_reader(name, made, |queue| (0..count).try_for_each(|it| queue.write(it)));
        is_done.store(true, Relaxed);
        verdict
    });
    verdict.map(|verdict| println!("{verdict}"))
}

/// The reader prints the verdict itself. Half of the messages are written once `/tmp/go` exists.
fn outlast(name: &str, kind: &str, count: u32) -> Result<()> {
    let (mut thread, (file, queue)) =
        (peer::open("queue")?, Queue::create(kind, USUAL_DEPTH, false)?);
    let peer = look_up(&mut thread, name)?;
    let reply = thread.call(peer, peer::QUEUE, &Message::lending(&[file.as_fd()], b"later"))?;
    println!("{}", reply.text());
    (0..count / 2).try_for_each(|number| queue.write(number))?;
    peer::wait_for_go("half way");
    (count / 2..count).chain([LAST]).try_for_each(|number| queue.write(number))
}

/// Times a message and the wake that answers it, or a batch through a polled queue.
fn time(name: &str, polls: bool, [duration, pause]: [Duration; 2]) -> Result<()> {
    let made = Queue::create("memfd", if polls { USUAL_DEPTH } else { 1 }, polls)?;
    let measure = |queue: &Queue| {
        let mut numbers = 0..;
        let mut round = || {
            let count = if polls { BATCH } else { 1 };
            numbers.by_ref().take(count as usize).try_for_each(|number| queue.write(number))?;
            queue.wait_until_empty()
        };
        round()?;
        stopwatch::measure_paced(duration, pause, vec![round], |_| Ok(()))
    };
    with_reader(name, made, measure).map(drop)
}

/// Times calls that each pass new memory, which is mapped and full, and which the peer closes.
fn pass(name: &str, size: usize, duration: Duration) -> Result<()> {
    let mut thread = peer::open("queue")?;
    let peer = look_up(&mut thread, name)?;
    let call = || {
        let file = create("memfd", size)?;
        let view = View::writable(&file)?;
        (0..size).step_by(4096).for_each(|offset| view.word(offset).store(1, Relaxed));
        thread.call(peer, peer::CLOSE, &Message::lending(&[file.as_fd()], &[])).map(drop)
    };
    stopwatch::measure(duration, vec![call], |_| Ok(()))
}

pub fn run(arguments: &[&str]) -> Result<()> {
    let milliseconds = |text: &str| text.parse().map(Duration::from_millis);
    match *arguments {
        ["send", name, kind, count] => send(name, (kind, USUAL_DEPTH), count.parse()?, false),
        ["contend", name, kind, count] => send(name, (kind, 1), count.parse()?, true),
        ["read"] => {
            let file = std::io::stdin().as_fd().try_clone_to_owned()?;
            serve(&file, "blocking").map(|verdict| println!("{verdict}"))
        }
        ["passing", size, name, duration, _] => pass(name, size.parse()?, milliseconds(duration)?),
        ["outlast", name, kind, count] => outlast(name, kind, count.parse()?),
        [how @ ("blocking" | "polled"), name, duration, pause] => {
            time(name, how == "polled", [milliseconds(duration)?, milliseconds(pause)?])
        }
        _ => bail!("unknown arguments {arguments:?}"),
    }
}
