// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Times calls to a peer with the least work that a program can do around them.

use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use binder_abi::{FlatObject, Return};

use crate::checks::counts;
use crate::files::make::create;
use crate::manager::look_up;
use crate::peer::{self, SINK};
use crate::rpc::{Message, NoReply, own_object};

pub fn run(arguments: &[&str]) -> Result<()> {
    let milliseconds = |text: &str| text.parse().map(Duration::from_millis);
    match *arguments {
        ["memory", name] => memory(name),
        #[cfg(target_arch = "x86_64")]
        ["spin", rounds] => spin(rounds.parse()?),
        ["pass", what, name, time] => pass(what, name, milliseconds(time)?),
        ["stream", how, name, size, time] => stream(how, name, size.parse()?, milliseconds(time)?),
        [kind, name, size, clients, duration, pause] => {
            let times = [milliseconds(duration)?, milliseconds(pause)?];
            time(kind, name, size.parse()?, clients.parse()?, times)
        }
        _ => bail!("usage: bench call|burst|objects|oneway PEER BYTES CLIENTS TIME_MS PAUSE_MS"),
    }
}

fn time(
    kind: &str,
    name: &str,
    size: usize,
    clients: usize,
    [duration, pause]: [Duration; 2],
) -> Result<()> {
    let (oneway, calls) = (kind == "oneway", if kind == "burst" { stopwatch::BURST } else { 1 });
    let client = |_| {
        let mut thread = peer::open("bench")?;
        let peer = look_up(&mut thread, name)?;
        let objects = [own_object(), FlatObject::remote(peer, true, 0)];
        let message =
            Message::new(if kind == "objects" { &objects } else { &[] }, &peer::pattern(size));
        Ok(move || {
            if !oneway {
                return (0..calls).try_for_each(|_| thread.call(peer, SINK, &message).map(drop));
            }
            // The peer's room for oneway calls may be full for the moment.
            while let Err(error) = thread.oneway(peer, SINK, &message) {
                ensure!(error.downcast_ref() == Some(&NoReply(Return::FailedReply)), error);
                std::thread::yield_now();
            }
            Ok(())
        })
    };
    let callers = (0..clients).map(client).collect::<Result<_>>()?;

    // A oneway call counts once it has been served.
    let mut observer = peer::open("bench")?;
    let peer = look_up(&mut observer, name)?;
    let (before, _) = counts(&mut observer, peer)?;
    stopwatch::measure_paced(duration, pause, callers, |sent| {
        while oneway && counts(&mut observer, peer)?.0 < before + sent as u64 {
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    })
}

/// Times calls that each pass a descriptor, which the peer closes, or else plain calls.
fn pass(what: &str, name: &str, duration: Duration) -> Result<()> {
    let mut thread = peer::open("bench")?;
    let peer = look_up(&mut thread, name)?;
    let files = create(match what {
        "a stream socket" => &["pair", "stream"],
        "a message socket" => &["pair", "seqpacket"],
        "a regular file" => &["open", "/tmp/bench", "RDWR,CREATE"],
        "a memfd" => &["memfd", "32768", "WRITE,GROW,SHRINK"],
        _ => &["pipe"],
    })?;
    let passed = [files[usize::from(what == "a pipe's write end")].as_fd()];
    if what == "nothing, beside an idle link" {
        thread.call(peer, peer::DRAIN, &Message::lending(&passed, &[]))?;
    }
    let (code, passed) =
        if what.starts_with("nothing") { (SINK, &[][..]) } else { (peer::CLOSE, &passed[..]) };
    let message = Message::lending(passed, &peer::pattern(16));
    stopwatch::measure(duration, vec![|| thread.call(peer, code, &message).map(drop)], |_| Ok(()))
}

/// Passes one end of a pipe, and times writes or reads of `size` bytes at the other.
fn stream(how: &str, name: &str, size: usize, duration: Duration) -> Result<()> {
    let (mut thread, (reader, writer)) = (peer::open("bench")?, rustix::pipe::pipe()?);
    let (peer, mut bytes) = (look_up(&mut thread, name)?, peer::pattern(size));
    let writes = how.starts_with("read end");
    let (code, passed, own) =
        if writes { (peer::DRAIN, reader, writer) } else { (peer::FLOOD, writer, reader) };
    thread.call(peer, code, &Message::lending(&[passed.as_fd()], &[]))?;
    let (_kept, mut own) = (how.ends_with("kept").then_some(passed), std::fs::File::from(own));
    let transfer = || Ok(if writes { own.write_all(&bytes) } else { own.read_exact(&mut bytes) }?);
    stopwatch::measure(duration, vec![transfer], |_| Ok(()))
}

/// In place of a call, runs two instructions for each round, and one that repeats as often. The tests
/// of the counting know that.
#[cfg(target_arch = "x86_64")]
fn spin(rounds: std::num::NonZeroUsize) -> Result<()> {
    let mut bytes = vec![0u8; rounds.get()];
    let call = || {
        // SAFETY: The store fills `bytes` and no more, and each register that changes is declared.
        unsafe {
            std::arch::asm!(
                "2: dec {left}", "jnz 2b", "rep stosb",
                left = inout(reg) rounds.get() => _,
                inout("rcx") bytes.len() => _,
                inout("rdi") bytes.as_mut_ptr() => _,
                in("al") 0u8,
            );
        }
        Ok(())
    };
    stopwatch::measure(Duration::from_millis(100), vec![call], |_| Ok(()))
}

/// Prints how many KiB the guest loses for each open device that has made a call and gone idle.
fn memory(name: &str) -> Result<()> {
    const OPENS: u32 = 900;
    let free = || {
        let text = std::fs::read_to_string("/proc/meminfo")?;
        let line =
            text.lines().find_map(|line| line.strip_prefix("MemFree:")).context("no MemFree")?;
        anyhow::Ok(line.trim_end_matches("kB").trim().parse::<f64>()?)
    };
    let before = free()?;
    for _ in 0..OPENS {
        look_up(&mut peer::open("idle")?, name)?;
    }
    println!("{}", (before - free()?) / f64::from(OPENS));
    Ok(())
}
