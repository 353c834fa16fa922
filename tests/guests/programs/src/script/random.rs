// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Random scripts. Each step is chosen in view of the results so far, so that most are valid and
//! lead deep. Two drivers that agree are therefore given the same steps.

use anyhow::Result;
use fastrand::Rng;

use super::conductor::Conductor;
use super::language::{PROCESSES, THREADS};

const STEPS: usize = 100;

/// A rough idea of a process's state. Where it is wrong, the step is an invalid one.
#[derive(Clone, Default)]
struct Guess {
    handles: Vec<u32>,
    buffers: usize,
    /// For each thread, whether each frame of its stack is one that it received.
    stacks: [Vec<bool>; THREADS],
    /// The acknowledgements that it owes.
    owed: Vec<String>,
}

struct Player {
    rng: Rng,
    portable: bool,
    /// One choice in this many is a wild one.
    wildness: u32,
    guesses: [Guess; PROCESSES],
}

pub fn play(conductor: &mut Conductor, seed: u64) -> Result<()> {
    let mut rng = Rng::with_seed(seed);
    let wildness = [8, 30, 200][rng.usize(..3)];
    let (processes, threads) = (rng.usize(2..=PROCESSES), rng.usize(1..=THREADS));
    let mut player =
        Player { rng, portable: conductor.portable, wildness, guesses: Default::default() };
    for process in 0..processes {
        player.open(conductor, process)?;
    }
    for _ in 0..STEPS {
        let (process, thread) = (player.rng.usize(..processes), player.rng.usize(..threads));
        if player.rng.u32(..60) == 0 {
            conductor.step(&format!("{process}.0 close"))?;
            player.open(conductor, process)?;
            continue;
        }
        let words = if player.rng.u32(..7) == 0 {
            player.ioctl(process, thread)
        } else {
            player.write_read(process, thread)
        };
        let result = conductor.step(&format!("{process}.{thread} {words}"))?;
        player.learn(process, thread, &result);
    }
    // What each process is told as the others go shows the state that the steps left.
    for dying in 0..processes {
        for (process, thread) in
            (dying..processes).flat_map(|process| (0..threads).map(move |thread| (process, thread)))
        {
            while conductor.step(&format!("{process}.{thread} read 1024"))?.starts_with("ok") {}
        }
        conductor.step(&format!("{dying}.0 close"))?;
    }
    Ok(())
}

impl Player {
    fn open(&mut self, conductor: &mut Conductor, process: usize) -> Result<()> {
        self.guesses[process] = Guess::default();
        conductor.step(&format!("{process}.0 open"))?;
        if process == 0 {
            conductor.step(&format!("0.0 manager {}", self.pick(&["", "1", "3"])))?;
        }
        Ok(())
    }

    fn wild(&mut self) -> bool {
        self.rng.u32(..self.wildness) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn handle(&mut self, process: usize) -> u32 {
        let known = self.guesses[process].handles.clone();
        match self.rng.usize(..=known.len()) {
            _ if self.wild() => self.rng.u32(..6),
            index => known.get(index).copied().unwrap_or(0),
        }
    }

    fn ioctl(&mut self, process: usize, thread: usize) -> String {
        match self.rng.u32(..20) {
            0..3 => "poll".into(),
            3..6 => "error".into(),
            6 => format!("node_after {}", self.rng.u32(..4)),
            7 => format!("info {}", self.handle(process)),
            8 => format!("threads {}", self.rng.u32(..3)),
            // Another VM cannot lend a priority above the normal one.
            9 | 10 => format!("nice {}", self.rng.i32(if self.portable { 0 } else { -20 }..20)),
            11 | 12 => "freeze 0".into(),
            13..16 => "thaw".into(),
            16 => "frozen".into(),
            17 => {
                self.guesses[process].stacks[thread].clear();
                "leave".into()
            }
            18 if self.wild() => "unmap".into(),
            // A context's manager stays in the VM that first had it.
            18 if !self.portable => self.pick(&["manager", "fds"]).into(),
            _ => self.pick(&["flush", "spam 1", "version"]).into(),
        }
    }

    fn write_read(&mut self, process: usize, thread: usize) -> String {
        let mut parts = Vec::new();
        while !self.guesses[process].owed.is_empty() && self.rng.u32(..3) > 0 {
            let owed = &mut self.guesses[process].owed;
            parts.push(owed.remove(self.rng.usize(..owed.len())));
        }
        while self.rng.u32(..5) < 2 {
            parts.push(self.small_command(process));
        }
        let top = self.guesses[process].stacks[thread].last().copied();
        let may_call = top != Some(false) && (process > 0 || !self.guesses[0].handles.is_empty());
        if (top == Some(true) && self.rng.bool()) || self.wild() {
            self.guesses[process].stacks[thread].pop_if(|received| *received);
            parts.push(format!("reply {}", self.payload(process, 0)));
        } else if (may_call && self.rng.u32(..3) > 0) || self.wild() {
            let oneway = self.rng.u32(..3) == 0;
            self.guesses[process].stacks[thread].extend((!oneway).then_some(false));
            parts.push(format!(
                "call {} {}",
                self.handle(process),
                self.payload(process, oneway.into())
            ));
        }
        if self.wild() {
            parts.push(
                self.pick(&[
                    "raw 0x630f",
                    "raw 0x40046302",
                    "write_short 2",
                    "write_edge 6",
                    "call 0 flags=1",
                ])
                .into(),
            );
        }
        if parts.is_empty() || self.rng.u32(..8) > 0 {
            parts.push(
                if self.wild() {
                    self.pick(&["read 4", "read 79", "read 80", "read 100", "read_from 8"])
                } else {
                    "read"
                }
                .into(),
            );
        }
        parts.join("; ")
    }

    fn small_command(&mut self, process: usize) -> String {
        let (handle, cookie) = (self.handle(process), self.rng.u32(1..3));
        let buffers = self.guesses[process].buffers;
        match self.rng.u32(..20) {
            0..8 => {
                self.guesses[process].buffers = buffers.saturating_sub(1);
                format!("free {}", self.rng.usize(..buffers.max(1)))
            }
            8..12 => {
                format!("{} {handle}", self.pick(&["increfs", "acquire", "release", "decrefs"]))
            }
            12..15 => format!("{} {handle} {cookie}", self.pick(&["watch", "watch", "unwatch"])),
            15 => format!("{} {handle} {cookie}", self.pick(&["fwatch", "fwatch", "funwatch"])),
            16 if self.wild() => format!(
                "{} {cookie}",
                self.pick(&["increfs_done", "acquire_done", "dead_done", "frozen_done"])
            ),
            _ => self.pick(&["enter", "register", "exit"]).into(),
        }
    }

    fn payload(&mut self, process: usize, oneway: u32) -> String {
        let flags = oneway | self.pick(&[0x10, 0x10, 0x10, 0, 0x30, 0x50, 0x50]);
        let size = self.pick(&[0, 0, 1, 13, 100, 100, 2000, 5000]);
        let mut words = vec![format!("flags={flags:#x} code={} size={size}", self.rng.u32(1..3))];
        let (mut count, mut parents) = (0, Vec::new());
        while self.rng.u32(..5) < 3 {
            let (id, handle) = (self.rng.u32(1..5), self.handle(process));
            let (parent, offset) = (self.rng.choice(&parents).copied(), 8 * self.rng.u32(..6));
            let (parent, offset) = if self.wild() {
                (Some(self.rng.u32(..4)), self.rng.u32(..70))
            } else {
                (parent, offset)
            };
            let word = match (self.rng.u32(..14), parent) {
                _ if self.wild() => self
                    .pick(&["junk", "forged:1", "badptr:40", "badptr:3000", "ptr:-8", "h:9"])
                    .into(),
                (0..5, _) => format!("b:{id}"),
                (5, _) => format!("wb:{id}"),
                (6..9, _) if handle > 0 => format!("{}:{handle}", self.pick(&["h", "h", "wh"])),
                (9, _) => (if self.wild() { "fd:bad" } else { "fd" }).into(),
                (10 | 11, Some(parent)) => {
                    format!(
                        "{}:{}:{parent}:{offset}",
                        if self.wild() { "badfda" } else { "fda" },
                        self.rng.u32(..3)
                    )
                }
                (10..13, Some(parent)) => {
                    format!("ptr:{}:{parent}:{offset}", self.pick(&[0, 5, 64]))
                }
                _ => format!("ptr:{}", self.pick(&[64, 64, 2001])),
            };
            parents.extend(word.starts_with("ptr").then_some(count));
            count += 1;
            words.push(word);
        }
        if self.wild() {
            let name = self.pick(&[
                "lead",
                "last_offset",
                "data_size",
                "offsets_size",
                "buffers_size",
                "data_edge",
                "offsets_edge",
            ]);
            let huge = !name.ends_with("edge") && name != "lead" && self.rng.u32(..4) == 0;
            let value = if huge {
                self.pick(&["-1", "-8", "0x100000000", "200000"]).into()
            } else {
                self.rng.u32(..50).to_string()
            };
            // A buffer object that the offsets miss would reach the receiver with the sender's address.
            let hides_object = matches!(name, "last_offset" | "offsets_size");
            if !(hides_object && words.iter().any(|word| word.contains("ptr"))) {
                words.push(format!("{name}={value}"));
            }
        }
        words.join(" ")
    }

    fn learn(&mut self, process: usize, thread: usize, result: &str) {
        let guess = &mut self.guesses[process];
        let mut is_call = false;
        for word in result.split(' ') {
            let (name, rest) = word.split_once([':', '=']).unwrap_or((word, ""));
            let first = rest.split(':').next().unwrap_or("");
            match name {
                "BR_TRANSACTION" | "BR_TRANSACTION_SEC_CTX" => {
                    (is_call, guess.buffers) = (true, guess.buffers + 1)
                }
                "flags" if is_call && rest.ends_with('0') => guess.stacks[thread].push(true),
                "BR_REPLY" | "BR_DEAD_REPLY" | "BR_FAILED_REPLY" | "BR_FROZEN_REPLY" => {
                    guess.buffers += usize::from(name == "BR_REPLY");
                    guess.stacks[thread].pop_if(|received| !*received);
                }
                "BR_INCREFS" => guess.owed.push(format!("increfs_done {first}")),
                "BR_ACQUIRE" => guess.owed.push(format!("acquire_done {first}")),
                "BR_DEAD_BINDER" => guess.owed.push(format!("dead_done {first}")),
                "BR_FROZEN_BINDER" => guess.owed.push(format!("frozen_done {first}")),
                "h" | "wh" => {
                    guess.handles.extend(first.parse::<u32>());
                    guess.owed.extend(self.rng.bool().then(|| format!("acquire {first}")));
                }
                _ => {}
            }
        }
    }
}
