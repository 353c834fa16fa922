// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Commands in a guest, each with output of its own.
//!
//! A guest has one port for all its commands. So `resources/guest-init` gives each command a pipe,
//! and labels what comes out of that with the command's number. A test reads only through a
//! [`Job`], and one line of shell cannot start a second program in the background. So no test can
//! take one program's output for another's.

use std::collections::HashMap;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use crate::host::child::Transcript;

/// What the guest's init prints before a command's status.
pub(crate) const STATUS_MARK: &str = "\x1e\x1estatus ";
/// A label is this, the number, and then `:` before the end of a line or `+` before another part.
const LABEL: char = '\x1f';
/// The number of the command that a guest boots with. Its output arrives with no label.
pub(crate) const FIRST: u32 = 0;

/// Puts lines together again, and gives each a label that reads well in a report.
#[derive(Default)]
pub(crate) struct Assembler(HashMap<u32, String>);

impl Assembler {
    pub fn add(&mut self, part: &str) -> Option<String> {
        let labelled = part.strip_prefix(LABEL).and_then(|rest| {
            let (number, rest) = rest.split_at(rest.find([':', '+'])?);
            Some((number.parse().ok()?, rest.split_at(1)))
        });
        let (number, (sign, text)) = labelled.unwrap_or((FIRST, (":", part)));
        self.0.entry(number).or_insert_with(|| prefix(number)).push_str(text);
        if sign == ":" { self.0.remove(&number) } else { None }
    }
}

fn prefix(number: u32) -> String {
    format!("[{number}] ")
}

/// Fails if a line of shell would leave a program running that shares its output.
pub(crate) fn ensure_one_job(command: &str) -> Result<()> {
    let rest =
        ["&&", ">&", "<&"].iter().fold(command.to_owned(), |rest, sign| rest.replace(sign, ""));
    ensure!(!rest.contains(['&', '\n']), "{command:?} has an & or a second line; use `spawn`");
    Ok(())
}

/// What a command did.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Output {
    /// Its exit status.
    pub status: u8,
    /// What it printed.
    pub lines: Vec<String>,
}

/// A command in a guest. Dropping this leaves it running.
#[derive(Clone)]
pub struct Job {
    pub(crate) number: u32,
    /// The command and its guest, for errors.
    pub(crate) description: String,
    /// That of the whole guest.
    pub(crate) transcript: Transcript,
    /// Its lines come no earlier than this one.
    pub(crate) first: usize,
    pub(crate) deadline: Instant,
}

impl Job {
    /// For a job in the background, its pid as an expression of the guest's shell.
    pub fn pid(&self) -> String {
        format!("$job{}", self.number)
    }

    /// Waits until it has printed a line that contains `text`.
    pub fn expect(&self, text: &str) -> Result<String> {
        Ok(self.find(self.first, text)?.1)
    }

    /// Like [`Self::expect`], but looks only at what it prints from now on.
    pub fn expect_next(&self, text: &str) -> Result<String> {
        Ok(self.find(self.transcript.len(), text)?.1)
    }

    /// What it has printed so far.
    pub fn lines(&self) -> Vec<String> {
        self.lines_before(self.transcript.len())
    }

    /// Waits for the end of a job in the foreground.
    pub(crate) fn wait(&self) -> Result<Output> {
        let (index, last) = self.find(self.first, STATUS_MARK).context("it did not finish")?;
        let (text, status) = last.split_once(STATUS_MARK).unwrap_or_default();
        let mut lines = self.lines_before(index);
        lines.extend((!text.is_empty()).then(|| text.into()));
        Ok(Output { status: status.parse()?, lines })
    }

    fn lines_before(&self, end: usize) -> Vec<String> {
        let (lines, prefix) = (self.transcript.range(self.first..end), prefix(self.number));
        let own = lines.iter().filter_map(|line| line.strip_prefix(&prefix));
        own.filter(|line| !line.starts_with(STATUS_MARK)).map(String::from).collect()
    }

    fn find(&self, first: usize, text: &str) -> Result<(usize, String)> {
        let prefix = prefix(self.number);
        let is_it = |line: &str| line.strip_prefix(&prefix).is_some_and(|own| own.contains(text));
        let found = self.transcript.wait_until(is_it, first, self.deadline);
        let (index, line) =
            found.with_context(|| format!("{} did not print {text:?}", self.description))?;
        Ok((index, line[prefix.len()..].into()))
    }
}
