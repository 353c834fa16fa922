// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Hands each step to the thread that it names, and writes the trace.

use anyhow::{Context, Result};

use super::agent::Agents;
use super::dialect::Dialect;
use super::language::{PROCESSES, number};
use super::logs;

/// Runs steps one at a time, and keeps their trace.
pub struct Conductor {
    agents: Agents,
    /// Leave out what differs between VMs by design.
    pub portable: bool,
    /// Add what the driver's logs say after each step.
    is_logged: bool,
    /// Whether the manager is a [named](super::named) service, and if so whether it is published.
    is_published: Option<bool>,
    /// How many threads have been left waiting.
    blocked: usize,
    dialect: Dialect,
    pids: Vec<String>,
    trace: Vec<String>,
}

impl Conductor {
    pub fn new(mode: &str) -> Result<Self> {
        let mut agents = Agents::new(match mode {
            "spread" => &["b", "c"],
            "bridged" => &["b"],
            _ => &[],
        })?;
        let pids = (0..PROCESSES)
            .map(|process| agents.run(&format!("{process}.0 pid")))
            .collect::<Result<_>>()?;
        let (portable, dialect) = (!matches!(mode, "local" | "logged"), Dialect::of_this_kernel()?);
        let (is_logged, is_published) =
            (mode == "logged", matches!(mode, "named" | "bridged").then_some(false));
        Ok(Self {
            agents,
            portable,
            is_logged,
            is_published,
            blocked: 0,
            dialect,
            pids,
            trace: Vec::new(),
        })
    }

    /// Runs `P.T words`, and returns the result.
    pub fn step(&mut self, line: &str) -> Result<String> {
        let (thread, step) = line.split_once(' ').unwrap_or((line, ""));
        let line = &format!("{thread} {}", self.dialect.step(step));
        let raw = self.run(line).with_context(|| format!("in the step {line:?}"))?;
        let words = raw.split(' ').map(|word| match word.strip_prefix("from=") {
            None => word.to_owned(),
            Some(_) if self.portable => "from=*".into(),
            Some(identity) => {
                let (pid, rest) = identity.split_once('/').unwrap_or_default();
                let process = self.pids.iter().position(|known| known == pid);
                format!(
                    "from={}/{rest}",
                    process.map_or(pid.into(), |process| format!("P{process}"))
                )
            }
        });
        let result = words.collect::<Vec<_>>().join(" ");
        self.trace.push(format!("{line} => {result}"));
        self.blocked += usize::from(result == "blocked");
        self.blocked -= usize::from(matches!(step, "join" | "signal")).min(self.blocked);
        // Nothing tells whether a blocked thread has sent its call yet, or has run since it was woken.
        let only_waits = step == "block";
        if self.is_logged && self.blocked == usize::from(only_waits) {
            self.trace.extend(logs::read(&self.pids)?);
        }
        Ok(result)
    }

    fn run(&mut self, line: &str) -> Result<String> {
        let Some(is_published) = &mut self.is_published else { return self.agents.run(line) };
        // All has settled, so a thread that is still blocked would stay so, and is interrupted.
        let result =
            self.agents.run(&line.replace(" manager", " publish").replace(" join", " collect"))?;
        let finders = match line.split([' ', '.']).collect::<Vec<_>>()[..] {
            ["0", _, "manager", ..] if result == "ok" => {
                *is_published = true;
                1..PROCESSES
            }
            ["0", _, "close" | "reset"] => {
                *is_published = false;
                0..0
            }
            [process, _, "open", ..] if *is_published => {
                number(process)?..number::<usize>(process)? + 1
            }
            _ => 0..0,
        };
        finders
            .into_iter()
            .try_for_each(|it| self.agents.run(&format!("{it}.0 find")).map(drop))?;
        self.agents.settle().map(|()| result)
    }

    /// Closes everything, and returns the trace.
    pub fn finish(&mut self) -> Result<Vec<String>> {
        (0..PROCESSES).try_for_each(|process| self.run(&format!("{process}.0 reset")).map(drop))?;
        Ok(std::mem::take(&mut self.trace))
    }

    pub fn play_file(&mut self, path: &str) -> Result<()> {
        for line in std::fs::read_to_string(path)?.lines().chain(["=="]).map(str::trim) {
            if line.starts_with("==") {
                self.finish()?.iter().for_each(|line| println!("{line}"));
                println!("{line}");
            } else if !line.is_empty() && !line.starts_with('#') {
                self.step(line)?;
            }
        }
        Ok(())
    }
}
