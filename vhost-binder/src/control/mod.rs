// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The control socket. A request is one line of JSON and so is its answer, which a trace's events
//! then follow. This is between the daemon and the subcommands of the same release.

mod client;
mod server;
mod tap;

use std::fs::DirBuilder;
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;

use rustix::process::geteuid;
use serde::{Deserialize, Serialize};

use crate::report::Filter;
use crate::socket::{self, Group, SocketError, SocketFile};
pub use client::{Client, ControlError};
pub use server::ControlServer;

#[derive(Serialize, Deserialize)]
#[serde(tag = "request", rename_all = "snake_case")]
pub enum Request {
    Status,
    Stacks,
    Graph,
    Trace {
        filter: Filter,
    },
    /// Asks for the [`Admission`] of a VM that is about to be added.
    Admit {
        name: String,
    },
    /// The listening socket comes along.
    AddVm {
        name: String,
        path: PathBuf,
    },
    RemoveVm {
        name: String,
    },
    /// The answer is [`Reloaded`].
    Reload,
}

/// The supervisor writes this, and may be of an earlier release than the subcommand.
#[derive(Serialize, Deserialize, derive_more::Display)]
#[display("reloaded: process {pid} serves, after a pause of {pause_ms:.1} ms")]
pub struct Reloaded {
    pub pid: u32,
    pub pause_ms: f64,
    pub warnings: Vec<String>,
}

/// What the daemon's configuration says about a VM that may be added.
#[derive(Serialize, Deserialize)]
pub struct Admission {
    pub group: Option<Group>,
    pub warning: Option<String>,
}

pub fn answer(mut stream: &UnixStream, answer: Result<impl Serialize, String>) -> io::Result<()> {
    stream.write_all((serde_json::to_string(&answer)? + "\n").as_bytes())
}

fn default_path() -> PathBuf {
    let directory = match std::env::var_os("XDG_RUNTIME_DIR") {
        _ if geteuid().is_root() => "/run/vhost-binder".into(),
        Some(directory) => PathBuf::from(directory).join("vhost-binder"),
        None => PathBuf::from(format!("/tmp/vhost-binder-{}", geteuid().as_raw())),
    };
    directory.join("control.sock")
}

/// The daemon runs on if this fails, since several may be started with no thought of it.
pub fn listen_by_default() -> Option<(UnixListener, SocketFile)> {
    let path = default_path();
    let listen = || -> Result<_, SocketError> {
        let directory = path.parent().unwrap_or(&path);
        DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        if directory.symlink_metadata()?.uid() != geteuid().as_raw() {
            return Err(io::Error::other("its directory is another user's").into());
        }
        socket::listen(&path, None, None)
    };
    let place = path.display();
    let warn = |error: &_| {
        log::warn!("there is no control socket at {place}: {error}; --control names another")
    };
    listen().inspect_err(warn).ok()
}
