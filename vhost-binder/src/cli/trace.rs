// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The `trace` subcommand.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::net::Shutdown;
use std::time::Duration;

use anyhow::{Result, anyhow};
use signal_hook::consts::{SIGALRM, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::args::TraceArgs;
use crate::control::{Client, Request};
use crate::report::{Event, Filter, Perfetto};

pub fn run(mut daemon: Client, arguments: &TraceArgs, out: &mut impl Write) -> Result<()> {
    let file = arguments.perfetto.as_ref().map(|path| {
        File::create(path).map_err(|error| anyhow!("cannot create {}: {error}", path.display()))
    });
    let mut perfetto =
        file.transpose()?.map(|file| Perfetto::new(BufWriter::new(file))).transpose()?;
    let filter = Filter { vm: arguments.vm.clone(), process: arguments.process.clone() };
    daemon.ask::<()>(&Request::Trace { filter }, None)?;

    // The daemon takes the end of our half as the word to send the rest and close its own.
    let (mut signals, stream) = (Signals::new([SIGINT, SIGTERM, SIGALRM])?, daemon.stream()?);
    let (stop, stopped) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        signals.forever().next().map(|_| (stop.send(()), stream.shutdown(Shutdown::Write)))
    });
    if let Some(seconds) = arguments.duration {
        std::thread::spawn(move || {
            std::thread::sleep(Duration::from_secs(seconds.into()));
            signal_hook::low_level::raise(SIGALRM)
        });
    }
    eprintln!("tracing; Ctrl-C stops it");
    while let Some(event) = daemon.receive::<Event>()? {
        match &mut perfetto {
            Some(perfetto) => perfetto.add(&event)?,
            None if arguments.form.json => writeln!(out, "{}", serde_json::to_string(&event)?)?,
            None => write!(out, "{event}")?,
        }
    }
    if stopped.try_recv().is_err() {
        eprintln!("the trace has ended, because the daemon has reloaded or stopped");
    }
    Ok(perfetto.map_or(Ok(()), Perfetto::finish)?)
}
