// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The cases that time the daemon alone and the core alone.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use anyhow::{Context, Result, bail};
use stopwatch::Report;
use testbed::{Daemon, host, programs};

use crate::case::{Case, Load, Path};
use crate::site::{Killed, Sample};
use crate::usage::{Meter, Usage};

pub fn measure(program: &std::path::Path, case: &Case, milliseconds: u32) -> Result<Sample> {
    let mut command = host::command(programs::program("host-bench", "host-bench")?);
    let mut daemon = None;
    let (crowd, count) = match case.load {
        Load::Threads(count) => ("threads", count),
        Load::Buffers(count) => ("buffers", count),
        Load::Handles(count) | Load::IdleVms(count) => ("handles", count),
        _ => ("handles", u32::from(case.path == Path::Core)),
    };
    if case.path == Path::Core {
        command.args(["core", crowd, &count.to_string(), &milliseconds.to_string()]);
    } else {
        let names: Vec<String> = (0..count + 2).map(|index| format!("vm{index}")).collect();
        let names: Vec<&str> = names.iter().map(String::as_str).collect();
        let daemon = daemon.insert(Daemon::start(program, &names, &[])?);
        command.args(["daemon", &case.load.bytes().to_string(), &milliseconds.to_string()]);
        command.args(names.iter().map(|name| daemon.socket(name)));
    }
    // It keeps its connections until its input ends.
    let mut child = Killed(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?);
    let meter = Meter { ends: Vec::new(), back_end: daemon.as_ref().map(Daemon::pid) };
    let mut before = Usage::default();
    for line in BufReader::new(child.0.stdout.take().context("no pipe")?).lines() {
        let now = meter.read();
        match Report::parse(&line?) {
            Some(report) => return Ok(Sample { report, usage: now.since(before) }),
            None => before = now,
        }
    }
    bail!("{case} failed")
}
