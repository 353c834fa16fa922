// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A queue for one writer and one reader, with a flag word as in Android's fast message queues.

use std::os::fd::OwnedFd;
use std::process::Command;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use anyhow::{Result, bail, ensure};

use super::{View, create, wait, wake};

/// Where its words are.
const WRITTEN: usize = 0;
const READ: usize = 64;
const FLAGS: usize = 128;
const DEPTH: usize = 192;
const SLOTS: usize = 256;

const NOT_EMPTY: u32 = 1;
const NOT_FULL: u32 = 2;
/// A message is its number, bytes that depend on that, and their checksum.
const WORDS: usize = 16;
/// This number ends the reading.
pub const LAST: u32 = u32::MAX;

pub struct Queue {
    view: View,
    pub polls: bool,
}

fn checksum(words: &[u32]) -> u32 {
    words.iter().fold(17, |sum, word| sum.rotate_left(5) ^ word)
}

impl Queue {
    pub fn create(kind: &str, depth: u32, polls: bool) -> Result<(OwnedFd, Self)> {
        let file = create(kind, SLOTS + 4 * WORDS * depth as usize)?;
        let view = View::writable(&file)?;
        view.word(DEPTH).store(depth, SeqCst);
        Ok((file, Self { view, polls }))
    }

    fn count(&self, which: usize) -> u32 {
        self.view.word(which).load(Acquire)
    }

    fn until(&self, flag: u32, holds: impl Fn() -> bool) -> Result<()> {
        while !holds() {
            if !self.polls {
                let flags = self.view.word(FLAGS).fetch_and(!flag, SeqCst);
                (flags & flag == 0)
                    .then(|| wait(self.view.word(FLAGS), flags, flag))
                    .transpose()?;
            }
        }
        Ok(())
    }

    fn advance(&self, which: usize, flag: u32) -> Result<()> {
        self.view.word(which).store(self.count(which) + 1, Release);
        let wakes = !self.polls && self.view.word(FLAGS).fetch_or(flag, SeqCst) & flag == 0;
        if wakes { wake(self.view.word(FLAGS), flag) } else { Ok(()) }
    }

    fn slot(&self, which: usize) -> usize {
        SLOTS + 4 * WORDS * (self.count(which) % self.count(DEPTH)) as usize
    }

    pub fn write(&self, number: u32) -> Result<()> {
        self.until(NOT_FULL, || self.count(WRITTEN) - self.count(READ) < self.count(DEPTH))?;
        let (mut words, slot) = ([number; WORDS], self.slot(WRITTEN));
        (1..WORDS).for_each(|at| words[at] = words[at - 1].wrapping_mul(69_069).wrapping_add(1));
        words[WORDS - 1] = checksum(&words[..WORDS - 1]);
        (0..WORDS).for_each(|at| self.view.word(slot + 4 * at).store(words[at], Relaxed));
        self.advance(WRITTEN, NOT_EMPTY)
    }

    pub fn wait_until_empty(&self) -> Result<()> {
        self.until(NOT_FULL, || self.count(READ) == self.count(WRITTEN))
    }

    /// Returns how many messages came before the last.
    fn read_all(&self) -> Result<u32> {
        for expected in 0.. {
            self.until(NOT_EMPTY, || self.count(WRITTEN) != self.count(READ))?;
            let slot = self.slot(READ);
            let words: [u32; WORDS] =
                std::array::from_fn(|at| self.view.word(slot + 4 * at).load(Relaxed));
            ensure!(words[WORDS - 1] == checksum(&words[..WORDS - 1]), "{expected} is damaged");
            self.advance(READ, NOT_FULL)?;
            if words[0] == LAST {
                return Ok(expected);
            }
            ensure!(words[0] == expected, "{} came in place of {expected}", words[0]);
        }
        bail!("there was no last message")
    }
}

/// The peer's part.
pub fn serve(file: &OwnedFd, how: &str) -> Result<String> {
    if how == "later" {
        // A process of its own, which does not end with the binder device.
        let mut reader = Command::new(std::env::current_exe()?);
        reader.args(["queue", "read"]).stdin(file.try_clone()?).spawn()?;
        return Ok("passed".into());
    }
    let queue = Queue { view: View::writable(file)?, polls: how == "polled" };
    queue.read_all().map(|count| format!("{count} messages arrived intact"))
}
