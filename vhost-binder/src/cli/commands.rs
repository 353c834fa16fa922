// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The subcommands.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use itertools::Itertools;
use serde::Serialize;

use super::args::{Command, Form, VmCommand};
use super::{manual, trace, vm, warn, windows};
use crate::config::Config;
use crate::config::flag::Socket;
use crate::control::{Client, ControlError, Reloaded, Request};
use crate::report::{Graph, Metrics, Stacks, Status};
use crate::socket;

pub fn run(command: Command, config: &Config, out: &mut impl Write) -> Result<()> {
    let daemon = || Client::connect(config.control.as_deref());
    let status = || daemon()?.ask::<Status>(&Request::Status, None);
    // A VM's socket, and those of its windows in the order of their peers' names.
    let locate = |name: &str| -> Result<(PathBuf, Vec<PathBuf>)> {
        if let Some(Socket::Path(path)) = config.policy(name).socket {
            let peers = config.peers(name);
            let windows = peers.iter().map(|peer| socket::window_path(&path, peer)).collect();
            return Ok((path, windows));
        }
        let path = find_socket(&status()?, name)?;
        let windows = find_windows(&path).inspect_err(|error| warn(&error.to_string()));
        Ok((path, windows.unwrap_or_default()))
    };
    match command {
        Command::Status(form) => show(out, &form, &status()?)?,
        Command::Stacks(form) => {
            show(out, &form, &daemon()?.ask::<Stacks>(&Request::Stacks, None)?)?
        }
        Command::Graph(form) => show(out, &form, &daemon()?.ask::<Graph>(&Request::Graph, None)?)?,
        Command::Metrics(form) => show(out, &form, &Metrics::of(&status()?))?,
        Command::Trace(arguments) => trace::run(daemon()?, &arguments, out)?,
        Command::Vm(VmCommand::Add { name, socket, socket_group }) => {
            vm::add(daemon, name, &socket, socket_group)?
        }
        Command::Vm(VmCommand::Remove { name }) => {
            daemon()?.ask(&Request::RemoveVm { name }, None)?
        }
        Command::Reload(form) => {
            let reloaded: Reloaded =
                daemon()?.ask(&Request::Reload, None).map_err(explain_refusal)?;
            reloaded.warnings.iter().for_each(warn);
            show(out, &form, &reloaded)?;
            if !form.json {
                writeln!(out)?;
            }
        }
        Command::AttachArgs(arguments) => {
            let name = arguments.name.or(arguments.vm).unwrap_or_default();
            let (socket, windows) = locate(&name)?;
            let windows: io::Result<Vec<_>> = windows.iter().map(std::path::absolute).collect();
            let attachment =
                arguments.options.attachment(&std::path::absolute(socket)?, &windows?)?;
            attachment.notes.iter().for_each(|note| eprintln!("vhost-binder: {note}"));
            writeln!(out, "{}", attachment.text)?;
        }
        Command::WithWindows(arguments) => {
            let sockets = match arguments.socket {
                Some(path) if !path.exists() => {
                    bail!(
                        "cannot find {}; start the daemon, and give the socket of one of its VMs",
                        path.display()
                    );
                }
                Some(path) => find_windows(&path)?,
                None => locate(&arguments.name.unwrap_or_default())?.1,
            };
            windows::run(&sockets, &arguments.command)?;
        }
        Command::Man => manual::write_page(out)?,
        Command::Completions { shell } => manual::write_completions(shell, out)?,
    }
    Ok(())
}

fn explain_refusal(error: ControlError) -> anyhow::Error {
    match error {
        ControlError::Refused(why) if why.contains("unknown variant `reload`") => anyhow!(
            "the running daemon is too old to reload; restart it when its guests can lose binder"
        ),
        other => other.into(),
    }
}

fn show(
    out: &mut impl Write,
    form: &Form,
    report: &(impl Serialize + std::fmt::Display),
) -> io::Result<()> {
    if form.json {
        writeln!(out, "{}", serde_json::to_string_pretty(report)?)
    } else {
        write!(out, "{report}")
    }
}

fn find_windows(socket: &Path) -> Result<Vec<PathBuf>> {
    let peers = socket::peers_beside(socket).map_err(|error| {
        anyhow!(
            "cannot look for windows beside {}: {error}; let this user list that directory",
            socket.display()
        )
    })?;
    Ok(peers.iter().map(|peer| socket::window_path(socket, peer)).collect())
}

fn find_socket(status: &Status, name: &str) -> Result<PathBuf> {
    let names = status.vms.iter().map(|vm| &vm.name).join(", ");
    let vm = status.vms.iter().find(|vm| vm.name == name);
    let vm = vm.ok_or_else(|| anyhow!("the daemon has no VM named {name}, only [{names}]"))?;
    Ok(vm.socket.as_ref().ok_or_else(|| anyhow!("the socket of VM {name} has no path"))?.into())
}
