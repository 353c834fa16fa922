// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Clients that follow the lives of objects, and of the processes that own them.

use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Result, bail, ensure};
use binder_abi::{Command, FlatObject, Handle, HandleCookie, Return};
use zerocopy::IntoBytes;

use crate::checks::counts;
use crate::manager::look_up;
use crate::peer::{self, new_objects};
use crate::rpc::{HELD, Message, NoReply, Thread, own_object};

const BATCH: u64 = 20;

pub fn run(arguments: &[&str]) -> Result<()> {
    let mut thread = peer::open("client")?;
    let [what, name, rest @ ..] = arguments else { bail!("usage: life WHAT PEER ...") };
    let peer = look_up(&mut thread, name)?;
    match (*what, rest) {
        ("watch", others) => watch(thread, peer, others),
        ("give", []) => give(&mut thread, peer),
        ("give", ["and", "stay"]) => {
            give(&mut thread, peer)?;
            println!("ready");
            thread.serve()
        }
        ("churn", [count]) => churn(&mut thread, peer, count.parse()?),
        ("flood", []) => flood(&mut thread, peer),
        ("hog", []) => hog(&thread, peer),
        _ => bail!("unknown arguments {arguments:?}"),
    }
}

/// The nth peer's death notice has the cookie n. So has that of an object that it makes, plus 10.
fn watch(mut thread: Thread, first: Handle, others: &[&str]) -> Result<()> {
    let others =
        others.iter().map(|name| look_up(&mut thread, name)).collect::<Result<Vec<_>>>()?;
    for (cookie, handle) in (1..).zip([first].into_iter().chain(others)) {
        thread.write(Command::RequestDeathNotification(HandleCookie { handle, cookie }));
        let made = thread.call(handle, peer::MAKE, &Message::bytes([0u64, 1].as_bytes()))?;
        for handle in made.objects().iter().filter_map(FlatObject::handle) {
            thread.write(Command::RequestDeathNotification(HandleCookie {
                handle,
                cookie: cookie + 10,
            }));
        }
    }
    thread.talk(0)?;
    println!("ready");
    thread.serve()
}

fn give(thread: &mut Thread, peer: Handle) -> Result<()> {
    thread.call(peer, peer::KEEP, &Message::new(&[own_object()], &[])).map(drop)
}

/// Passes so many new objects, half of them each way, and waits until their owners have them back.
fn churn(thread: &mut Thread, peer: Handle, count: u64) -> Result<()> {
    thread.spawn_loopers(1)?;
    let held = |thread: &mut Thread| {
        let there = thread.call(peer, peer::HELD, &Message::default())?.text();
        anyhow::Ok((HELD.load(SeqCst), there))
    };
    let before = held(thread)?;
    for first in (0..count / 2).step_by(BATCH.try_into()?) {
        thread.call(peer, peer::SINK, &new_objects(first..first + BATCH))?;
        let made =
            thread.call(peer, peer::MAKE, &Message::bytes([first, first + BATCH].as_bytes()))?;
        let handles: Vec<Handle> = made.objects().iter().filter_map(FlatObject::handle).collect();
        ensure!(held(thread)?.1 != before.1, "the peer was not told to hold its objects");
        handles.into_iter().for_each(|handle| thread.write(Command::Release(handle)));
    }
    while held(thread)? != before {}
    println!("all were released");
    Ok(())
}

/// Sends oneway calls to a peer that is stopped, until a hundred in a row are refused. Then waits
/// for it to have served each that was accepted.
fn flood(thread: &mut Thread, peer: Handle) -> Result<()> {
    let (mut sent, mut refused) = (0u64, 0);
    while refused < 100 {
        match thread.oneway(
            peer,
            peer::NEXT,
            &Message::bytes(&[sent.as_bytes(), &[0; 9992]].concat()),
        ) {
            Ok(()) => (sent, refused) = (sent + 1, 0),
            Err(error) => {
                ensure!(error.downcast_ref() == Some(&NoReply(Return::FailedReply)), error);
                refused += 1;
                std::thread::yield_now();
            }
        }
    }
    println!("full after {sent}");
    while counts(thread, peer)?.0 < sent {}
    println!("all {sent} were served");
    Ok(())
}

/// Makes more and more calls at once to a peer that is stopped, until one fails.
fn hog(thread: &Thread, peer: Handle) -> Result<()> {
    for _ in 0..200 {
        let mut caller = thread.sibling();
        std::thread::Builder::new().stack_size(64 << 10).spawn(move || {
            if let Err(error) = caller.call(peer, peer::SINK, &Message::default()) {
                println!("a call ended in {error}");
            }
        })?;
    }
    loop {
        std::thread::park();
    }
}
