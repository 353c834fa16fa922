// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The pause of a reload and that of a snapshot, as a host peer meets them.

use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{ChildStdin, ChildStdout, Stdio};

use anyhow::{Context, Result, bail, ensure};
use stopwatch::Report;
use testbed::{Daemon, host, programs};

use crate::case::Load;
use crate::site::{Killed, Sample};
use crate::usage::Usage;

const CONFIG: &str =
    "budgets = { processes = 20000, threads = 400000, nodes = 4000000, handles = 4000000 }
     vm = [{ name = 'c', own_manager = ['binder'] }, { name = 'd', own_manager = ['binder'] }]";

/// A daemon that is full of processes, and the peer that has filled it.
pub struct ReloadRig {
    input: ChildStdin,
    output: Lines<BufReader<ChildStdout>>,
    _peer: Killed,
    daemon: Daemon,
    is_reload: bool,
}

impl ReloadRig {
    pub fn new(load: Load) -> Result<Self> {
        // Who gives the handles, and who has the threads.
        let (verb, processes, holders, sockets, [giver, holder]) = match load {
            Load::Reload(count, holders) => ("reload", count, holders, ["a", "b"], ["a", "b"]),
            Load::Snapshot(count, holders) => ("snapshot", count, holders, ["c", "d"], ["c", "c"]),
            _ => bail!("{load} has no pause"),
        };
        let daemon = Daemon::configured(&programs::daemon()?, &["a", "b", "c", "d"], &[], CONFIG)?;
        let mut command = host::command(programs::program("host-bench", "host-bench")?);
        command.args([verb, &processes.to_string(), &holders.to_string()]);
        command.args(sockets.map(|vm| daemon.socket(vm)));
        let mut peer = Killed(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?);
        let (input, output) = peer.0.stdin.take().zip(peer.0.stdout.take()).context("no pipe")?;
        let (output, is_reload) = (BufReader::new(output).lines(), giver != holder);
        let mut rig = Self { input, output, _peer: peer, daemon, is_reload };
        rig.next_line()?;
        let metrics = rig.daemon.ask(&["metrics"])?;
        let threads = 20 * processes + u32::from(giver == holder);
        for (budget, vm, used) in
            [("threads", holder, threads), ("handles", giver, 200 * processes)]
        {
            let line = format!("used{{budget=\"{budget}\",vm=\"{vm}\"}} {used}\n");
            ensure!(metrics.contains(&line), "the daemon does not have {line}");
        }
        Ok(rig)
    }

    fn next_line(&mut self) -> Result<String> {
        Ok(self.output.next().context("the peer has failed")??)
    }

    /// The sample's median is the pause.
    pub fn measure(&mut self) -> Result<Sample> {
        writeln!(self.input)?;
        if self.is_reload {
            self.next_line()?;
            self.daemon.ask(&["reload"])?;
            // This is answered once the new process has tidied up, which could hold a request up too.
            self.daemon.ask(&["stacks"])?;
            writeln!(self.input)?;
        }
        let pause: f64 = self.next_line()?.parse()?;
        let report = Report { median: pause, p99: pause, calls: 1.0, seconds: pause / 1e6 };
        Ok(Sample { report, usage: Usage::default() })
    }
}
