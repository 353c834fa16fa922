// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! From the command line to the daemon or to a subcommand.

mod args;
mod attach;
mod commands;
mod manual;
mod trace;
mod vm;
mod windows;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Parser;

use crate::config::flag::{Socket, VmFlag};
use crate::config::{Config, ConfigError, Explanation};
use crate::serving;
use crate::stderr::{self, Stderr};
use crate::supervision::FLAG;
use crate::supervisor;
use args::{Cli, DaemonArgs};

#[derive(Debug, thiserror::Error)]
#[error("{0}; see --help")]
struct BadUsage(String);

/// Runs the command.
pub fn main() -> ExitCode {
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("info"))
        .format_target(false)
        .target(env_logger::Target::Pipe(Box::new(Stderr)))
        .init();
    let result = match Cli::try_parse() {
        Ok(cli) => run(cli),
        Err(error) if error.use_stderr() && error.to_string().starts_with("error") => {
            Err(BadUsage(one_line(&error)).into())
        }
        Err(help) => help.exit(),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    if error.downcast_ref().is_some_and(|it: &io::Error| it.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    stderr::print(format!("vhost-binder: {error}\n").as_bytes());
    ExitCode::from(if error.is::<BadUsage>() || error.is::<ConfigError>() { 2 } else { 1 })
}

/// Clap's complaint and its suggestions on one line, which is what systemd's status has room for.
fn one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    let mut lines = text.lines().map(str::trim);
    let complaint: Vec<&str> = lines.by_ref().take_while(|line| !line.is_empty()).collect();
    let tips =
        lines.filter_map(|line| line.strip_prefix("tip: ")).filter(|tip| tip.contains("similar"));
    tips.fold(complaint.join(" ").trim_start_matches("error: ").into(), |line, tip| {
        line + "; " + tip
    })
}

fn run(Cli { daemon, config: file, control, command }: Cli) -> Result<()> {
    let out = &mut io::stdout().lock();
    if daemon.print_capabilities {
        return Ok(writeln!(out, "{:#}", serde_json::json!({ "type": "binder", "features": [] }))?);
    }
    if daemon.supervised {
        let configure = |text: &[u8]| add_flags(parse(file.as_deref(), text, control)?, &daemon);
        let Err(error) = serving::run(configure, !daemon.no_sandbox);
        bail!(BadUsage(format!("{FLAG} is for the daemon's own use ({error})")));
    }
    let text = file.as_deref().map(Config::read).transpose()?.unwrap_or_default();
    let config = parse(file.as_deref(), &text, control)?;
    if let Some(command) = command {
        if daemon != DaemonArgs::default() {
            bail!(BadUsage("the daemon's options do not go with a subcommand".into()));
        }
        return commands::run(command, &config, out);
    }

    let config = add_flags(config, &daemon)?;
    if config.vms.is_empty() && file.is_none() {
        bail!(BadUsage(
            "give --vm <name=NAME,socket=PATH>, --socket-path, --fd or --config".into(),
        ));
    }
    if daemon.check {
        let warnings = config.warnings();
        write!(out, "{}", Explanation(&config))?;
        warnings.iter().for_each(warn);
        let remark = if warnings.is_empty() { "" } else { ", but see the warnings" };
        return Ok(writeln!(out, "the configuration is valid{remark}")?);
    }
    supervisor::run(config, file.map(|path| (path, text)))
}

fn parse(
    file: Option<&Path>,
    text: &[u8],
    control: Option<PathBuf>,
) -> Result<Config, ConfigError> {
    let mut config = file.map(|path| Config::parse(text, path)).transpose()?.unwrap_or_default();
    config.control = control.or(config.control);
    Ok(config)
}

fn add_flags(mut config: Config, daemon: &DaemonArgs) -> Result<Config, ConfigError> {
    let paths = daemon.socket_path.iter().cloned().map(Socket::Path);
    let unnamed = paths.chain(daemon.fd.iter().copied().map(Socket::Fd));
    let unnamed =
        unnamed.enumerate().map(|(index, socket)| VmFlag { name: format!("vm{index}"), socket });
    daemon.vms.iter().cloned().chain(unnamed).try_for_each(|vm| config.add(vm))?;
    config.poll = daemon.poll_us.map_or(config.poll, |poll| Duration::from_micros(poll.into()));
    config.group = daemon.socket_group.clone().or(config.group);
    config.check_control()?;
    Ok(config)
}

fn warn(warning: &String) {
    eprintln!("vhost-binder: warning: {warning}");
}
