// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The `vm add` subcommand. It creates the socket, which the daemon's sandbox forbids.

use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Result, anyhow};
use rustix::process::geteuid;

use super::warn;
use crate::control::{Admission, Client, ControlError, Request};
use crate::socket::{self, Group};

pub fn add(
    daemon: impl Fn() -> Result<Client, ControlError>,
    name: String,
    path: &Path,
    group: Option<Group>,
) -> Result<()> {
    let admission: Admission = daemon()?.ask(&Request::Admit { name: name.clone() }, None)?;
    let mut daemon = daemon()?;
    // The socket is to be just like one that the daemon has made.
    let owner = Some(daemon.user()?).filter(|&user| user != geteuid());
    let (listener, file) = socket::listen(path, owner, group.or(admission.group).as_ref())
        .map_err(|error| anyhow!("cannot listen on {}: {error}", path.display()))?;
    daemon.ask::<()>(&Request::AddVm { name, path: file.path().into() }, Some(listener.as_fd()))?;
    admission.warning.inspect(warn);
    if let Some(directory) = closed_directory(file.path()).filter(|_| owner.is_some()) {
        warn(&format!(
            "only root can enter {}, so a VMM that runs as another user cannot reach the socket; \
             put it beside the daemon's own sockets",
            directory.display()
        ));
    }
    file.keep();
    Ok(())
}

/// A directory above `path` that root alone may search.
fn closed_directory(path: &Path) -> Option<&Path> {
    path.ancestors().skip(1).find(|directory| {
        rustix::fs::stat(*directory).is_ok_and(|stat| {
            let searchers = if stat.st_gid == 0 { 0o001 } else { 0o011 };
            stat.st_uid == 0 && stat.st_mode & searchers == 0
        })
    })
}
