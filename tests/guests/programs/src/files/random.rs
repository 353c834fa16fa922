// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Seeded random operations on shared pipes, sockets and files, none of which waits.
//!
//! This process is `a`, and takes turns with the actor `b`. Only the call or the reply that ends a
//! turn puts them in order, and it may carry descriptors. Within a turn, a pipe, a pair of sockets
//! or a file is used through one descriptor only, since no transaction orders the uses of two.
//! The operations depend on the seed alone, so the transcripts of two runs can be compared.

use std::hash::{DefaultHasher, Hasher};

use anyhow::Result;
use fastrand::Rng;

use super::held::exchange;
use super::operations;
use super::primitives::outcome;
use crate::manager::look_up;
use crate::rpc::Thread;

const CALLS: usize = 40;
/// How much is ever written to one object, so that none gets full. Each write counts 500 more.
const ROOM: usize = 24_000;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Reader,
    Writer,
    Connection,
    Datagrams,
    File,
    Appender,
}

#[derive(Clone, Copy)]
struct Descriptor {
    number: usize,
    object: usize,
    kind: Kind,
    /// Which of the object's two ends or open files it is for.
    end: usize,
}

struct Author {
    rng: Rng,
    /// What `a` and `b` hold.
    held: [Vec<Descriptor>; 2],
    /// What each has passed, and will close at the start of its next turn.
    parting: [Vec<Descriptor>; 2],
    /// What is left of each object's room.
    room: Vec<usize>,
    descriptors: usize,
}

/// Operations, and then the descriptors to pass, by the sender's names and by the receiver's.
#[derive(Default)]
struct Turn {
    lines: Vec<String>,
    here: Vec<String>,
    there: Vec<String>,
}

impl Descriptor {
    fn name(self) -> String {
        format!("o{}d{}", self.object, self.number)
    }
}

impl Author {
    fn add(&mut self, side: usize, (object, end): (usize, usize), kind: Kind) -> String {
        self.descriptors += 1;
        let descriptor = Descriptor { number: self.descriptors, object, kind, end };
        self.held[side].push(descriptor);
        descriptor.name()
    }

    /// Makes a pipe, a pair of sockets, or two open files for one file.
    fn create(&mut self, side: usize) -> Vec<String> {
        let (words, kinds) = match self.rng.u8(..7) {
            0 | 1 => ("pipe", [Kind::Reader, Kind::Writer]),
            2 => ("pair stream", [Kind::Connection; 2]),
            3 => ("pair seqpacket", [Kind::Connection; 2]),
            4 => ("pair datagram", [Kind::Datagrams; 2]),
            5 => ("RDWR", [Kind::File; 2]),
            _ => ("RDWR,APPEND", [Kind::File, Kind::Appender]),
        };
        let object = self.room.len();
        self.room.push(ROOM);
        let [one, other] = [0, 1].map(|end| self.add(side, (object, end), kinds[end]));
        if kinds[0] == Kind::File {
            let open = format!("{one} = open /tmp/random{object} RDWR,CREATE,TRUNC");
            return vec![open, format!("{other} = reopen {one} {words}")];
        }
        let mut lines = vec![format!("{one} {other} = {words}")];
        let nonblocking = [one, other].into_iter().filter(|_| self.rng.bool());
        lines.extend(nonblocking.map(|name| format!("set {name} NONBLOCK")));
        lines
    }

    fn operation(&mut self, descriptor: Descriptor) -> String {
        let (name, kind, rng) = (descriptor.name(), descriptor.kind, &mut self.rng);
        let most = [3, 30, 300, 300, 6000][rng.usize(..5)];
        let (length, offset, room) =
            (rng.usize(..most), rng.u32(..400), &mut self.room[descriptor.object]);
        let is_file = matches!(kind, Kind::File | Kind::Appender);
        match rng.u8(..if is_file { 16 } else { 10 }) {
            0..5 if kind != Kind::Reader && *room >= length + 500 => {
                *room -= length + 500;
                format!("packet {name} {length}")
            }
            8 if kind == Kind::Connection && rng.u8(..4) == 0 => format!("shutdown {name} write"),
            10 if kind == Kind::File => format!("pwrite {name} {offset} at{offset}"),
            10 | 11 => format!("pread {name} {offset} {length}"),
            12 => format!("seek {name} {offset}"),
            13 => format!("tell {name}"),
            14 => format!("size {name}"),
            15 => format!("truncate {name} {offset}"),
            choice if choice == 9 || kind == Kind::Writer => format!("poll {name} IN,OUT,RDHUP"),
            _ => format!("read {name} {}", length + 1),
        }
    }

    fn turn(&mut self, side: usize) -> Turn {
        let (mut turn, mut used) = (Turn::default(), Vec::new());
        for descriptor in std::mem::take(&mut self.parting[side]) {
            turn.lines.push(format!("close {}", descriptor.name()));
            used.push(descriptor.object);
        }
        if self.held[side].len() < 2 || self.rng.u8(..16) == 0 {
            turn.lines.extend(self.create(side));
        }
        self.rng.shuffle(&mut self.held[side]);
        for descriptor in self.held[side].clone() {
            if used.contains(&descriptor.object) {
                continue;
            }
            used.push(descriptor.object);
            // After an append, a stand-in learns its position only with the next transaction.
            let most = if descriptor.kind == Kind::Appender { 1 } else { 3 };
            for _ in 0..self.rng.u8(..=most) {
                turn.lines.push(self.operation(descriptor));
            }
            if self.rng.u8(..8) == 0 {
                turn.lines.push(format!("close {}", descriptor.name()));
                self.held[side].retain(|held| held.number != descriptor.number);
            }
        }
        for _ in 0..self.rng.usize(..6).saturating_sub(3).min(self.held[side].len()) {
            let index = self.rng.usize(..self.held[side].len());
            let descriptor = self.held[side][index];
            // A datagram socket that has lost its peer is no longer connected, and is refused.
            let Descriptor { object, end, kind, .. } = descriptor;
            let is_peer = |other: &Descriptor| other.object == object && other.end != end;
            if kind == Kind::Datagrams && !self.held.iter().flatten().any(is_peer) {
                continue;
            }
            turn.here.push(descriptor.name());
            turn.there.push(self.add(1 - side, (object, end), kind));
            if self.rng.bool() {
                self.parting[side].push(self.held[side].remove(index));
            }
        }
        turn
    }
}

/// Runs an operation, and leaves out the errors that a socket reports only once. Between VMs,
/// each side that holds the socket may get those.
pub fn calmly(words: &[&str]) -> String {
    let mut result = outcome(operations::run(words));
    if result == "ECONNRESET" {
        result = outcome(operations::run(words));
    }
    match &*result {
        "ECONNREFUSED" => "ENOTCONN".into(),
        _ if result.contains("HUP") && words[0] == "poll" => result.replace("ERR,", ""),
        _ if result.len() > 24 && result.starts_with('"') => {
            let mut hasher = DefaultHasher::new();
            hasher.write(result.as_bytes());
            format!("{} characters, {:04x}", result.len(), hasher.finish() >> 48)
        }
        _ => result,
    }
}

fn names(names: &[String]) -> Vec<&str> {
    names.iter().map(String::as_str).collect()
}

fn print(actor: &str, turn: &Turn, results: impl Iterator<Item = impl AsRef<str>>) {
    for (line, result) in turn.lines.iter().zip(results) {
        println!("{actor} {line} => {}", result.as_ref());
    }
    println!("{actor} passes {:?} as {:?}", turn.here, turn.there);
}

pub fn run(thread: &mut Thread, actor: &str, seed: u64) -> Result<()> {
    let other = look_up(thread, actor)?;
    let (held, parting) = Default::default();
    let mut author =
        Author { rng: Rng::with_seed(seed), held, parting, room: Vec::new(), descriptors: 0 };
    // Nothing is printed before the end, since that would give late effects time to arrive.
    let turns: Vec<[Turn; 2]> = (0..CALLS).map(|_| [0, 1].map(|side| author.turn(side))).collect();
    let mut results = Vec::new();
    for [own, others] in &turns {
        let local = own.lines.iter().map(|line| calmly(&line.split(' ').collect::<Vec<_>>()));
        let local: Vec<String> = local.collect();
        let mut lines = vec![[&["keep"], &names(&own.there)[..]].concat().join(" ")];
        lines.extend(others.lines.iter().map(|line| format!("calmly {line}")));
        lines.push([&["give"], &names(&others.here)[..]].concat().join(" "));
        let (sent, fetched) = (names(&own.here), names(&others.there));
        results.push((local, outcome(exchange(thread, other, &sent, &lines.join("\n"), &fetched))));
    }
    for ([own, others], (local, remote)) in turns.iter().zip(results) {
        print("a", own, local.iter());
        println!("the call => {}", remote.lines().next().unwrap_or_default());
        print("b", others, remote.lines().skip(1));
    }
    let left = author.held[1].iter().chain(&author.parting[1]).map(|it| it.name());
    exchange(thread, other, &[], &format!("close {}", left.collect::<Vec<_>>().join(" ")), &[])?;
    Ok(())
}
