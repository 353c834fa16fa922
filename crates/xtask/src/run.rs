// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `cargo xtask run`: the user's own programs in guests.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use testbed::{Bed, Driver, GuestSpec, KernelChoice, Machines, host, outer, programs};

/// The status with which `timeout` ends.
const TIMED_OUT: u8 = 124;

/// What these write to a guest's console is shown.
const SPEAKERS: [&str; 3] =
    ["virtio-binder-bridge:", "virtio-binder-agent:", "virtio_binder_window:"];

#[derive(clap::Args)]
pub struct RunArguments {
    /// Boot a guest and run COMMAND there in sh, as root. The run ends with the last guest's
    /// command, and with its status
    #[arg(long = "guest", value_name = "NAME=COMMAND", required = true, value_parser = parse_guest)]
    guests: Vec<(String, String)>,
    /// Put a copy of this directory at /payload, with the host's libraries that its programs need
    #[arg(long, value_name = "DIR")]
    payload: Option<PathBuf>,
    /// Give the one guest Linux's own binder driver in place of ours
    #[arg(long, conflicts_with = "bridged")]
    reference: bool,
    /// Load the module for writable shared memory, and give each pair of guests a window unless
    /// --config has its own
    #[arg(long, conflicts_with = "reference")]
    windows: bool,
    /// End with status 124 after this long
    #[arg(long, value_name = "SECONDS", default_value_t = 600, value_parser = clap::value_parser!(u32).range(1..))]
    timeout: u32,
    /// The memory of each guest
    #[arg(long, value_name = "MIB", default_value_t = 768, value_parser = clap::value_parser!(u32).range(128..))]
    memory: u32,
    /// The vCPUs of each guest
    #[arg(long, value_name = "COUNT", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    cpus: u32,
    /// The daemon's configuration. Its VMs are the guests, and have no sockets
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    machines: Machines,
    #[command(flatten)]
    kernel: KernelChoice,
}

fn parse_guest(text: &str) -> Result<(String, String)> {
    let (name, command) = text.split_once('=').context("expected NAME=COMMAND")?;
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-_".contains(letter);
    ensure!(
        !name.is_empty() && name.chars().all(is_plain),
        "a name has letters, digits, '-' and '_'"
    );
    Ok((name.into(), command.into()))
}

pub fn run(arguments: &RunArguments) -> Result<ExitCode> {
    ensure!(
        !arguments.reference || arguments.guests.len() == 1,
        "--reference takes one guest, since Linux's driver does not reach beyond it"
    );
    if let Some(payload) = &arguments.payload {
        ensure!(payload.is_dir(), "--payload {} is not a directory", payload.display());
    }
    let names: Vec<&str> = arguments.guests.iter().map(|(name, _)| &**name).collect();
    let equip = |(spec, (name, command)): (GuestSpec, &(String, String))| GuestSpec {
        driver: if arguments.reference { Driver::Linux } else { spec.driver },
        windows: arguments.windows,
        memory: arguments.memory,
        cpus: arguments.cpus,
        files: arguments
            .payload
            .iter()
            .map(|payload| ("/payload".into(), payload.clone()))
            .collect(),
        command: command.clone(),
        stream: Some(format!("{name}: ")),
        timeout: Duration::from_secs(arguments.timeout.into()),
        ..spec
    };
    let specs = arguments.machines.specs(&names, &arguments.kernel)?;
    let specs: Vec<GuestSpec> = specs.into_iter().zip(&arguments.guests).map(equip).collect();
    if let Some(status) = outer::rerun(&specs, &arguments.kernel, std::env::args().skip(1))? {
        return Ok(status.into());
    }
    let read = |path: &PathBuf| {
        std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))
    };
    let mut config = arguments.config.as_ref().map(read).transpose()?.unwrap_or_else(|| {
        let own = "own_manager = ['binder', 'hwbinder', 'vndbinder']";
        let own = |spec: &GuestSpec| if spec.driver == Driver::Bridged { own } else { "" };
        specs
            .iter()
            .map(|spec| format!("[[vm]]\nname = '{}'\n{}\n", spec.name, own(spec)))
            .collect()
    });
    if arguments.windows && !config.contains("[[window]]") {
        config = format!("{config}\n{}", testbed::windows_for(&names));
    }
    let bed = Bed::new(&arguments.kernel, &names, &config)?;
    host::progress(&format!(
        "to look inside while this runs: {} --control {} status",
        programs::daemon()?.display(),
        bed.daemon.file("control").display()
    ));
    let mut guests = bed.boot_all(&specs)?;
    let last = guests.last_mut().context("there is no guest")?;
    let (outcome, timed_out) = (last.wait(), last.has_timed_out());

    for line in bed.daemon.log().lines().iter().filter(|line| !line.contains(" INFO ")) {
        eprintln!("vhost-binder: {line}");
    }
    for (name, guest) in names.iter().zip(&mut guests) {
        guest.kill();
        let shows_all = outcome.is_err() || guest.kernel_complaint().is_some();
        let is_shown = |line: &&String| shows_all || SPEAKERS.iter().any(|it| line.contains(it));
        for line in guest.console().lines().iter().filter(is_shown) {
            eprintln!("{name} (console): {line}");
        }
    }
    match outcome {
        Err(_) if timed_out => {
            eprintln!("xtask: stopped after {} seconds; --timeout allows more", arguments.timeout);
            Ok(TIMED_OUT.into())
        }
        outcome => Ok(outcome?.status.into()),
    }
}
