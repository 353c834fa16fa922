// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Actors that pass descriptors to each other and use them, as a story tells them to.
//! `tests/guests/stories/README.md` gives the language.

mod dump;
mod held;
pub mod make;
mod operations;
mod primitives;
mod random;
mod repeated;
mod soak;

use std::sync::mpsc::TryRecvError;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::manager::{self, look_up};
use crate::rpc::{Message, Received, Thread};
use held::{exchange, keep, message};
use primitives::outcome;

const LONGEST_STEP: Duration = Duration::from_secs(40);

fn actor(name: &str) -> String {
    format!("actor {name}")
}

/// Each line of a call is an operation, and its result is a line of the reply.
fn handle(thread: &mut Thread, call: &Received) -> Result<Message> {
    let (text, mut given) = (call.text(), Vec::new());
    let results = text.lines().map(|line| match line.split(' ').collect::<Vec<_>>()[..] {
        ["keep", ref names @ ..] => {
            keep(names, call);
            Ok("ok".into())
        }
        ["give", ref names @ ..] => {
            given.extend_from_slice(names);
            Ok("ok".into())
        }
        ["lend", to, name, ref steps @ ..] => {
            let other = look_up(thread, &actor(to))?;
            let request = message(&[name], &format!("drop {}", steps.join(" ")))?;
            Ok(thread.call(other, 1, &request)?.text())
        }
        ["drop", ref steps @ ..] => {
            drop(call.take_files());
            steps.join(" ").split(", ").try_fold(String::new(), |_, line| step(thread, line))
        }
        ["use"] => soak::use_all(call.take_files()),
        ["calmly", ref words @ ..] => Ok(random::calmly(words)),
        [verb @ ("send" | "post" | "fetch"), to, ref names @ ..] => pass(thread, verb, to, names),
        ref words => operations::run(words),
    });
    let results: Vec<String> = results.map(outcome).collect();
    message(&given, &results.join("\n")).or_else(|error| message(&[], &error.to_string()))
}

/// A name is `HERE` or `HERE:THERE`.
fn pass(thread: &mut Thread, verb: &str, to: &str, names: &[&str]) -> Result<String> {
    let (here, there): (Vec<&str>, Vec<&str>) =
        names.iter().map(|name| name.split_once(':').unwrap_or((name, name))).unzip();
    let (other, there) = (look_up(thread, &actor(to))?, there.join(" "));
    match verb {
        "fetch" => exchange(thread, other, &[], &format!("give {there}"), &here),
        "send" => exchange(thread, other, &here, &format!("keep {there}"), &[]),
        _ => thread
            .oneway(other, 1, &message(&here, &format!("keep {there}"))?)
            .map(|()| "ok".into()),
    }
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

/// `apart` says that the actors are in different VMs. A wrong result ends only its paragraph.
fn play(thread: &mut Thread, path: &str, apart: bool) -> Result<()> {
    let (story, mut failures, mut skipping) = (std::fs::read_to_string(path)?, 0, false);
    let (progress, steps) = std::sync::mpsc::channel::<String>();
    std::thread::spawn(move || {
        let begun = std::iter::from_fn(|| steps.recv_timeout(LONGEST_STEP).ok());
        if let (Some(last), Err(TryRecvError::Empty)) = (begun.last(), steps.try_recv()) {
            println!("{last} hangs");
            std::process::exit(1);
        }
    });
    for (number, line) in (1..).zip(story.lines()) {
        skipping &= !line.is_empty();
        if skipping || line.is_empty() || line.starts_with('#') {
            continue;
        }
        let (words, expected) = line.split_once(" => ").unwrap_or((line, "ok"));
        progress.send(format!("{path}:{number}: `{words}`"))?;
        let (together, otherwise) = expected.split_once(" | ").unwrap_or((expected, expected));
        let (expected, result) = (if apart { otherwise } else { together }, step(thread, words)?);
        if result != expected && expected != "*" {
            println!("{path}:{number}: `{words}` gave `{result:.80}`, and not `{expected}`");
            (failures, skipping) = (failures + 1, true);
        }
    }
    ensure!(failures == 0, "{failures} paragraphs of {path} went wrong");
    Ok(())
}

pub fn run(arguments: &[&str]) -> Result<()> {
    if let ["actor", name] = *arguments {
        return serve(name);
    }
    let thread = &mut Thread::open(&manager::device_path(), &|_, _| Ok(Message::default()))?;
    match *arguments {
        [mode @ ("together" | "apart"), path] => play(thread, path, mode == "apart"),
        ["steps"] => std::io::stdin()
            .lines()
            .try_for_each(|line| step(thread, &line?).map(|result| println!("{result}"))),
        ["random", name, seed] => random::run(thread, &actor(name), seed.parse()?),
        ["dump", name, count] => dump::run(thread, &actor(name), count.parse()?),
        ["soak", name, count] => soak::run(thread, &actor(name), count.parse()?),
        _ => bail!("unknown arguments {arguments:?}"),
    }
}
