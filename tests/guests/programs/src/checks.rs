// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Clients of the peers. Each fails if what it sees is wrong, and prints what it saw.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, bail, ensure};
use binder_abi::{Command, FlatObject, Handle, HandleCookie, Ioctl, Return, TransactionFlags};
use rustix::mm::{MapFlags, ProtFlags, mmap};
use zerocopy::IntoBytes;

use crate::device::USUAL_MAPPING;
use crate::manager::{look_up, register};
use crate::rpc::{INTERRUPTIONS, Message, NoReply, Thread, gettid, own_object};
use crate::{launch, peer, signals};

pub fn run(arguments: &[&str]) -> Result<()> {
    let mut thread = peer::open("client")?;
    let [check, name, rest @ ..] = arguments else { bail!("usage: check WHAT PEER ...") };
    let peer = look_up(&mut thread, name)?;
    match (*check, rest) {
        ("who", []) => println!("{}", thread.call(peer, peer::WHO, &Message::default())?.text()),
        ("nice", []) => println!("{}", thread.call(peer, peer::NICE, &Message::default())?.text()),
        ("priority" | "starved", []) => {
            if *check == "starved" {
                thread.call(peer, peer::STARVE, &Message::default())?;
            }
            println!("{}", thread.call(peer, peer::PRIORITY, &Message::default())?.text());
        }
        ("lend", []) => thread.oneway(peer, peer::PRIORITY, &Message::default())?,
        ("hold", []) => {
            thread.oneway(peer, peer::HOLD, &Message::bytes(&peer::pattern(300_000)))?
        }
        ("held", []) => thread.call(peer, peer::HOLD, &Message::default()).map(drop)?,
        ("serve", [own_name]) => serve_aloud(&mut thread, own_name)?,
        ("bystander", []) => bystander(name)?,
        ("urgent", [count]) => urgent(&mut thread, peer, count.parse()?)?,
        ("file", []) => file(&mut thread, peer)?,
        ("drop", []) => {
            thread.oneway(peer, peer::CLOSE, &Message::lending(&[std::io::stdin().as_fd()], &[]))?
        }
        ("traffic", [stop]) => traffic(&mut thread, name, peer, stop)?,
        ("steady", [second, stop]) => steady(&mut thread, peer, second, stop)?,
        ("marker", [text]) => thread.oneway(peer, peer::SINK, &Message::bytes(text.as_bytes()))?,
        ("mapped", [path]) => mapped(&mut thread, peer, path)?,
        ("secrets", [count]) => secrets(&mut thread, peer, count.parse()?)?,
        ("frees", []) => frees(&mut thread, peer)?,
        ("payloads", []) => payloads(&mut thread, peer)?,
        ("oneway", [count]) => oneway(&mut thread, peer, count.parse()?)?,
        ("numbered", [count]) => numbered(&mut thread, peer, count.parse()?)?,
        ("storm", [count]) => {
            signals::storm()?;
            numbered(&mut thread, peer, count.parse()?)?;
        }
        ("ring", [second, depth]) => ring(&mut thread, peer, second, peer::HOP, depth.parse()?)?,
        ("hang", [second, depth]) => {
            ring(&mut thread, peer, second, peer::HOP_AND_HANG, depth.parse()?)?
        }
        ("linger", [second, depth]) => {
            ring(&mut thread, peer, second, peer::HOP_AND_WAIT, depth.parse()?)?;
            println!("then {}", thread.call(peer, peer::WHO, &Message::default())?.text());
        }
        ("heavy", [stop]) => heavy(&mut thread, peer, stop)?,
        ("pipes", []) => pipes(&mut thread, peer)?,
        _ => bail!("unknown check {arguments:?}"),
    }
    Ok(())
}

/// Serves on this thread, and says when it has dealt with all that a read brought.
fn serve_aloud(thread: &mut Thread, name: &str) -> Result<()> {
    register(thread, name)?;
    thread.write(Command::EnterLooper);
    loop {
        println!("about to read");
        thread.serve_once()?;
    }
}

/// Calls as rsbinder does: with `TF_CLEAR_BUF`, and an ioctl of its own to free each reply.
fn secrets(thread: &mut Thread, peer: Handle, count: u32) -> Result<()> {
    let secret = peer::pattern(300);
    for left in (0..count).rev() {
        let message = Message::bytes(&secret);
        let reply = thread.call_with(TransactionFlags::CLEAR_BUF, peer, peer::ECHO, &message)?;
        ensure!(reply.bytes == secret, "a reply came changed");
        if left == 0 {
            peer::wait_for_go("holding the last reply");
        }
        thread.talk(0)?;
        let rest = thread.device.bytes(reply.header.buffer, reply.header.data_size);
        ensure!(rest == Some(&[0; 300]), "a freed reply can still be read");
    }
    println!("all were wiped");
    Ok(())
}

/// Frees a reply, and then does nothing more.
fn frees(thread: &mut Thread, peer: Handle) -> Result<()> {
    thread.call(peer, peer::SINK, &Message::default())?;
    peer::wait_for_go("holding the reply");
    thread.talk(0)?;
    println!("it is freed");
    loop {
        std::thread::park();
    }
}

/// Takes a little of every budget, several times over.
fn bystander(name: &str) -> Result<()> {
    let pipe = std::io::pipe()?.1;
    for _ in 0..4 {
        let mut thread = peer::open("bystander")?;
        let peer = look_up(&mut thread, name)?;
        thread.write(Command::RequestDeathNotification(HandleCookie { handle: peer, cookie: 1 }));
        thread.call(peer, peer::REVERSE, &Message::bytes(&peer::pattern(65536)))?;
        thread.oneway(peer, peer::SINK, &Message::new(&[own_object()], &[]))?;
        thread.call(peer, peer::CLOSE, &Message::lending(&[pipe.as_fd()], &[]))?;
    }
    println!("unharmed");
    Ok(())
}

/// Makes real-time calls, during each of which no ordinary task of this CPU can run.
fn urgent(thread: &mut Thread, peer: Handle, count: u32) -> Result<()> {
    static CALLING: AtomicBool = AtomicBool::new(false);
    launch::set_fifo_priority(10)?;
    let hog = std::thread::spawn(|| {
        loop {
            std::thread::park();
            while CALLING.load(Ordering::SeqCst) {
                std::hint::spin_loop();
            }
        }
    });
    launch::set_fifo_priority(50)?;
    for _ in 0..count {
        std::thread::sleep(std::time::Duration::from_millis(3));
        CALLING.store(true, Ordering::SeqCst);
        hog.thread().unpark();
        thread.call(peer, peer::SLOW, &Message::default())?;
        CALLING.store(false, Ordering::SeqCst);
    }
    println!("{count} urgent calls were answered");
    Ok(())
}

/// Sends a descriptor, and then a call without one.
fn file(thread: &mut Thread, peer: Handle) -> Result<()> {
    let file = File::open("/proc/self/stat")?;
    let outcome = thread
        .call(peer, peer::CLOSE, &Message::lending(&[file.as_fd()], &[]))
        .map_or_else(|error| error.to_string(), |_| "sent".into());
    // Linux 5.10's own driver lacks this.
    let cause = match thread.device.ioctl(Ioctl::GetExtendedError(Default::default())) {
        Ok(Ioctl::GetExtendedError(error)) => error.param.to_string(),
        _ => "unknown".into(),
    };
    thread.call(peer, peer::WHO, &Message::default())?;
    println!("{outcome} {cause}");
    Ok(())
}

/// Sends parts of a file straight from a mapping of it.
fn mapped(thread: &mut Thread, peer: Handle, path: &str) -> Result<()> {
    let (file, contents) = (File::open(path)?, std::fs::read(path)?);
    // SAFETY: the kernel chooses the address, the mapping stays for ever, and nobody writes the file.
    let mapping = unsafe {
        let base = mmap(
            std::ptr::null_mut(),
            contents.len(),
            ProtFlags::READ,
            MapFlags::SHARED,
            &file,
            0,
        )?;
        std::slice::from_raw_parts(base.cast::<u8>(), contents.len())
    };
    for range in [0..1536, 0..1537, 4000..9001, 1..contents.len()] {
        let reply = thread.call(peer, peer::ECHO, &Message::in_place(&mapping[range.clone()]));
        ensure!(
            reply.context(format!("{range:?}"))?.bytes == &contents[range],
            "bytes came back changed"
        );
    }
    println!("all of the file came back whole");
    Ok(())
}

fn payloads(thread: &mut Thread, peer: Handle) -> Result<()> {
    let near = |size: usize| [size - 1, size, size + 1];
    let sizes = (0..=17).chain([1536, 4096, 8192, 65536].into_iter().flat_map(near));
    // Twice, since the first transfer to a page takes another path than later ones.
    for size in sizes.chain([500_001, USUAL_MAPPING - 8, USUAL_MAPPING]).flat_map(|size| [size; 2])
    {
        let mut bytes = peer::pattern(size);
        let reply = thread
            .call(peer, peer::REVERSE, &Message::bytes(&bytes))
            .context(format!("{size} bytes"))?;
        bytes.reverse();
        ensure!(reply.bytes == bytes, "{size} bytes came back changed");
    }
    let too_much =
        thread.call(peer, peer::REVERSE, &Message::bytes(&peer::pattern(USUAL_MAPPING + 1)));
    let error = too_much.err().context("more than the mapping was delivered")?;
    println!("up to {USUAL_MAPPING} bytes came back whole, and one more got {error}");
    Ok(())
}

/// The peer's count of numbered calls, and of interruptions.
pub fn counts(thread: &mut Thread, peer: Handle) -> Result<(u64, u64)> {
    let text = thread.call(peer, peer::COUNT, &Message::default())?.text();
    let (calls, interruptions) = text.split_once(' ').context("a malformed count")?;
    Ok((calls.parse()?, interruptions.parse()?))
}

fn oneway(thread: &mut Thread, peer: Handle, count: u64) -> Result<()> {
    let (first, _) = counts(thread, peer)?;
    for number in first..first + count {
        // The peer's room for oneway calls may be full for the moment.
        while let Err(error) = thread.oneway(peer, peer::NEXT, &Message::bytes(number.as_bytes())) {
            ensure!(error.downcast_ref() == Some(&NoReply(Return::FailedReply)), error);
        }
    }
    while counts(thread, peer)?.0 < first + count {}
    println!("{count} oneway calls ran in order");
    Ok(())
}

fn numbered(thread: &mut Thread, peer: Handle, count: u64) -> Result<()> {
    let (first, _) = counts(thread, peer)?;
    println!("calling");
    for number in first..first + count {
        let reply = thread.call(peer, peer::NEXT, &Message::bytes(number.as_bytes()))?.text();
        ensure!(reply == number.to_string(), "call {number} got the reply to {reply}");
    }
    let (last, there) = counts(thread, peer)?;
    println!(
        "calls {} interrupted {} {there}",
        last - first,
        INTERRUPTIONS.load(Ordering::Relaxed)
    );
    Ok(())
}

/// Makes numbered calls until the file `stop` exists, and finds the peer again whenever it dies.
fn traffic(thread: &mut Thread, name: &str, mut peer: Handle, stop: &str) -> Result<()> {
    let (mut replied, mut dead, mut lives, mut is_alive) = (0u64, 0u64, 0, false);
    for number in (1..).take_while(|_| !std::path::Path::new(stop).exists()) {
        let payload = peer::checked_payload(number);
        match thread.call(peer, peer::CHECKED, &Message::bytes(&payload)) {
            Ok(reply) => {
                ensure!(reply.bytes == payload, "call {number} got another reply");
                replied += 1;
                if !std::mem::replace(&mut is_alive, true) {
                    lives += 1;
                    println!("life {lives} of {name} answers");
                }
                if replied % 20 == 0 {
                    println!("{replied} replies from {name}");
                }
            }
            Err(error) => {
                ensure!(error.downcast_ref() == Some(&NoReply(Return::DeadReply)), error);
                (dead, is_alive) = (dead + 1, false);
                // The manager has no event for a new registration.
                std::thread::sleep(std::time::Duration::from_millis(50));
                peer = look_up(thread, name)?;
            }
        }
    }
    // A second outcome of any call would be read here, in place of a reply.
    thread.call(peer, peer::WHO, &Message::default())?;
    println!("traffic ended: replied {replied} dead {dead} lives {lives}");
    Ok(())
}

/// Until the file `stop` exists: numbered calls of both kinds, a nested chain, and bytes through two
/// pipes that stay open. Any that fails, comes twice or arrives changed is an error.
fn steady(thread: &mut Thread, first: Handle, second: &str, stop: &str) -> Result<()> {
    let second = look_up(thread, second)?;
    thread.spawn_loopers(1)?;
    for handle in [first, second] {
        thread.write(Command::RequestDeathNotification(HandleCookie { handle, cookie: 1 }));
    }
    let ((far_reader, mut writer), (mut reader, far_writer)) = (std::io::pipe()?, std::io::pipe()?);
    thread.call(
        first,
        peer::COPY,
        &Message::giving(vec![far_reader.into(), far_writer.into()], &[]),
    )?;
    let mut rounds = 0u64;
    while !std::path::Path::new(stop).exists() {
        let payload = peer::checked_payload(rounds + 1);
        writer.write_all(&payload)?;
        thread.oneway(second, peer::NEXT, &Message::bytes(rounds.as_bytes()))?;
        ensure!(
            thread.call(first, peer::CHECKED, &Message::bytes(&payload))?.bytes == payload,
            "a reply has changed"
        );
        let objects = vec![
            FlatObject::remote(first, true, 0),
            FlatObject::remote(second, true, 0),
            own_object(),
        ];
        let hops = peer::hop(thread, peer::HOP, objects, 6)?;
        ensure!(hops.lines().count() == 7 && !hops.contains("BR_"), "the chain was {hops}");
        let mut echo = vec![0; payload.len()];
        reader.read_exact(&mut echo)?;
        ensure!(echo == payload, "the pipes have changed their bytes");
        rounds += 1;
        println!("round {rounds}");
    }
    while counts(thread, second)?.0 < rounds {}
    ensure!(counts(thread, second)?.0 == rounds, "a oneway call came twice");
    println!("of {rounds}, all were right");
    Ok(())
}

/// Makes numbered calls with large payloads until the file `stop` exists.
fn heavy(thread: &mut Thread, peer: Handle, stop: &str) -> Result<()> {
    for number in (1..).take_while(|_| !std::path::Path::new(stop).exists()) {
        let payload = peer::large_payload(number);
        let reply = thread.call(peer, peer::CHECKED, &Message::bytes(&payload))?;
        ensure!(reply.bytes == peer::large_payload(number), "reply {number} has changed");
        println!("round {number}");
    }
    // A second outcome of any call would be read here, in place of a reply.
    ensure!(thread.call(peer, peer::WHO, &Message::default())?.text().starts_with("uid"));
    println!("all were right");
    Ok(())
}

/// Has the peer copy from one pipe to another, and waits for the end of the second.
fn pipes(thread: &mut Thread, peer: Handle) -> Result<()> {
    let ((far_reader, mut writer), (mut reader, far_writer)) = (std::io::pipe()?, std::io::pipe()?);
    let far = Message::giving(vec![far_reader.into(), far_writer.into()], &[]);
    thread.call(peer, peer::COPY, &far)?;
    drop(far);
    writer.write_all(b"echo").and_then(|()| reader.read_exact(&mut [0; 4]))?;
    println!("the pipes are open");
    println!("the pipes ended after {} more bytes", reader.read_to_end(&mut Vec::new())?);
    Ok(())
}

/// Calls round and round through two peers and this process, which has idle loopers too.
fn ring(thread: &mut Thread, first: Handle, second: &str, code: u32, depth: u64) -> Result<()> {
    let second = look_up(thread, second)?;
    thread.spawn_loopers(3)?;
    thread.write(Command::RequestDeathNotification(HandleCookie { handle: first, cookie: 77 }));
    let objects =
        vec![FlatObject::remote(first, true, 0), FlatObject::remote(second, true, 0), own_object()];
    println!("caller {}", gettid());
    print!("{}", peer::hop(thread, code, objects, depth - 1)?);
    if code == peer::HOP_AND_HANG {
        // A looper prints the death notice.
        loop {
            std::thread::park();
        }
    }
    Ok(())
}
