// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Actors that pass descriptors to each other and use them, as a story tells them to.
//! `tests/stories/README.md` gives the language.

mod operations;
mod soak;

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result, bail, ensure};

use crate::manager::{self, look_up};
use crate::rpc::{Message, NoReply, Received, Thread};

/// The descriptors of this actor, by name.
static FILES: Mutex<BTreeMap<String, Arc<OwnedFd>>> = Mutex::new(BTreeMap::new());

fn put(name: &str, file: Option<OwnedFd>) {
    let mut files = FILES.lock().unwrap_or_else(PoisonError::into_inner);
    match file {
        Some(file) => files.insert(name.into(), Arc::new(file)),
        None => files.remove(name),
    };
}

fn get(name: &str) -> Result<Arc<OwnedFd>> {
    let files = FILES.lock().unwrap_or_else(PoisonError::into_inner);
    files.get(name).cloned().with_context(|| format!("there is no descriptor {name}"))
}

fn copies(names: &[&str]) -> Result<Vec<OwnedFd>> {
    names.iter().map(|name| Ok(get(name)?.try_clone()?)).collect()
}

fn keep(names: &[&str], received: &Received) {
    names.iter().zip(received.take_files()).for_each(|(name, file)| put(name, Some(file)));
}

fn actor(name: &str) -> String {
    format!("actor {name}")
}

fn handle(thread: &mut Thread, call: &Received) -> Result<Message> {
    let text = call.text();
    let result = match text.split(' ').collect::<Vec<_>>()[..] {
        ["keep", ref names @ ..] => {
            keep(names, call);
            Ok("ok".into())
        }
        ["give", ref names @ ..] => return Ok(Message::giving(copies(names)?, &[])),
        ["lend", to, name, ref steps @ ..] => lend(thread, to, name, &steps.join(" ")),
        ["drop", ref steps @ ..] => {
            drop(call.take_files());
            steps.join(" ").split(", ").try_fold(String::new(), |_, line| step(thread, line))
        }
        ["use"] => soak::use_all(call.take_files()),
        [verb @ ("send" | "post" | "fetch"), to, ref names @ ..] => pass(thread, verb, to, names),
        ref words => operations::run(words),
    };
    let text = result.unwrap_or_else(|error| match error.downcast_ref::<rustix::io::Errno>() {
        Some(errno) => operations::name_of(*errno),
        None if error.is::<NoReply>() => error.to_string(),
        None => format!("{error:#}"),
    });
    Ok(Message::bytes(text.as_bytes()))
}

/// A name is `HERE` or `HERE:THERE`.
fn pass(thread: &mut Thread, verb: &str, to: &str, names: &[&str]) -> Result<String> {
    let (here, there): (Vec<&str>, Vec<&str>) =
        names.iter().map(|name| name.split_once(':').unwrap_or((name, name))).unzip();
    let other = look_up(thread, &actor(to))?;
    if verb == "fetch" {
        let request = format!("give {}", there.join(" "));
        keep(&here, &thread.call(other, 1, &Message::bytes(request.as_bytes()))?);
        return Ok("ok".into());
    }
    let message = Message::giving(copies(&here)?, format!("keep {}", there.join(" ")).as_bytes());
    match verb {
        "post" => thread.oneway(other, 1, &message).map(|()| "ok".into()),
        _ => thread.call(other, 1, &message).map(|reply| reply.text()),
    }
}

/// The call keeps no descriptor of its own, so one of the steps can close the last.
fn lend(thread: &mut Thread, to: &str, name: &str, steps: &str) -> Result<String> {
    let other = look_up(thread, &actor(to))?;
    let message = Message::lending(&[get(name)?.as_fd()], format!("drop {steps}").as_bytes());
    Ok(thread.call(other, 1, &message)?.text())
}

fn serve(name: &str) -> Result<()> {
    crate::signals::catch();
    let mut thread = Thread::open(&manager::device_path(), &handle)?;
    thread.spawn_loopers(4)?;
    manager::register(&mut thread, &actor(name))?;
    thread.talk(0)?;
    println!("{name} ready");
    loop {
        std::thread::park();
    }
}

/// Runs `ACTOR WORDS...`, and returns the result.
fn step(thread: &mut Thread, line: &str) -> Result<String> {
    let (name, words) = line.split_once(' ').context("a step starts with its actor")?;
    let target = look_up(thread, &actor(name))?;
    Ok(thread.call(target, 1, &Message::bytes(words.as_bytes()))?.text())
}

/// `apart` says that the actors are in different VMs.
fn play(thread: &mut Thread, path: &str, apart: bool) -> Result<()> {
    let (story, mut steps) = (std::fs::read_to_string(path)?, 0);
    for (number, line) in
        (1..).zip(story.lines()).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
    {
        let (words, expected) = line.split_once(" => ").unwrap_or((line, "ok"));
        let (together, otherwise) = expected.split_once(" | ").unwrap_or((expected, expected));
        let (expected, result) = (if apart { otherwise } else { together }, step(thread, words)?);
        ensure!(
            result == expected || expected == "*",
            "{path}:{number}: `{words}` gave `{result}`, and not `{expected}`"
        );
        steps += 1;
    }
    println!("all {steps} steps went as told");
    Ok(())
}

pub fn run(arguments: &[&str]) -> Result<()> {
    let client = || Thread::open(&manager::device_path(), &|_, _| Ok(Message::default()));
    match *arguments {
        ["actor", name] => serve(name),
        [mode @ ("together" | "apart"), path] => play(&mut client()?, path, mode == "apart"),
        ["step", ref words @ ..] => {
            step(&mut client()?, &words.join(" ")).map(|result| println!("{result}"))
        }
        ["soak", name, count] => soak::run(&mut client()?, &actor(name), count.parse()?),
        _ => bail!("unknown arguments {arguments:?}"),
    }
}
