// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! From the command line to the daemon or to a subcommand.

mod args;
mod commands;
mod trace;

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use log::LevelFilter;

use crate::config::flag::{Socket, VmFlag};
use crate::config::{Config, ConfigError};
use crate::control::ControlError;
use crate::server::{self, ServerError};
use args::{Cli, DaemonArgs};

#[derive(Debug, thiserror::Error)]
enum CliError {
    #[error("{0}; see --help")]
    Usage(String),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Server(#[from] ServerError),
    #[error(transparent)]
    Control(#[from] ControlError),
    #[error("{0}")]
    Other(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Runs the command.
pub fn main() -> ExitCode {
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("info"))
        // A guest could make it log without limit. Its errors reach our own log lines anyway.
        .filter_module("virtio_queue", LevelFilter::Off)
        .format_target(false)
        .init();
    let result = match Cli::try_parse() {
        Ok(cli) => run(cli),
        Err(error) if error.use_stderr() && error.to_string().starts_with("error") => {
            Err(CliError::Usage(first_paragraph(&error)))
        }
        Err(help) => help.exit(),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(CliError::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("vhost-binder: {error}");
            ExitCode::from(if matches!(error, CliError::Usage(_) | CliError::Config(_)) {
                2
            } else {
                1
            })
        }
    }
}

/// Clap's complaint on one line, which is what a service manager's status display has room for.
fn first_paragraph(error: &clap::Error) -> String {
    let text = error.to_string();
    let lines: Vec<&str> =
        text.lines().take_while(|line| !line.is_empty()).map(str::trim).collect();
    lines.join(" ").trim_start_matches("error: ").into()
}

fn run(Cli { daemon, config: file, control, command }: Cli) -> Result<(), CliError> {
    let out = &mut io::stdout().lock();
    if daemon.print_capabilities {
        return Ok(writeln!(out, "{:#}", serde_json::json!({ "type": "binder", "features": [] }))?);
    }
    let mut config = file.as_deref().map(Config::load).transpose()?.unwrap_or_default();
    config.control = control.or(config.control);
    if let Some(command) = command {
        if daemon != DaemonArgs::default() {
            return Err(CliError::Usage("the daemon's options do not go with a subcommand".into()));
        }
        return commands::run(command, &config, out);
    }

    let unnamed = daemon
        .socket_path
        .into_iter()
        .map(Socket::Path)
        .chain(daemon.fd.into_iter().map(Socket::Fd));
    let unnamed =
        unnamed.enumerate().map(|(index, socket)| VmFlag { name: format!("vm{index}"), socket });
    daemon.vms.into_iter().chain(unnamed).try_for_each(|vm| config.add(vm))?;
    config.poll = daemon.poll_us.map_or(config.poll, |poll| Duration::from_micros(poll.into()));
    if config.vms.is_empty() && file.is_none() {
        return Err(CliError::Usage(
            "give --vm <name=NAME,socket=PATH>, --socket-path, --fd or --config".into(),
        ));
    }
    if daemon.check {
        return Ok(explain(&config, out)?);
    }
    Ok(server::run(config, !daemon.no_sandbox)?)
}

fn explain(config: &Config, out: &mut impl Write) -> io::Result<()> {
    if config.vms.is_empty() {
        writeln!(out, "there is no [[vm]], so the daemon would only wait for `vm add`")?;
    }
    for vm in &config.vms {
        let socket =
            vm.socket.as_ref().map_or("no socket until `vm add`".into(), Socket::to_string);
        writeln!(out, "VM {}: {socket}", vm.name)?;
        for device in config.devices(vm) {
            let others = config
                .vms
                .iter()
                .filter(|other| other.name != vm.name && config.devices(other).contains(&device));
            let others: Vec<&str> = others.map(|other| &*other.name).collect();
            let Some(context) = device.1.map(|index| &config.contexts[index]) else {
                writeln!(out, "  {}: its own manager", device.0)?;
                continue;
            };
            let manager = context.manager.as_deref().unwrap_or("the first VM to ask");
            writeln!(
                out,
                "  {}: shared with [{}], managed by {manager}",
                device.0,
                others.join(", ")
            )?;
        }
    }
    for share in &config.shares {
        writeln!(
            out,
            "share {} from {} to {} as {}",
            share.service, share.from, share.to, share.name_there
        )?;
    }
    writeln!(out, "the configuration is valid")
}
