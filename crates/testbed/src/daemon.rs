// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A running daemon.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::child::{Child, Transcript};
use crate::host;

/// A daemon with its sockets in a directory of its own. Both go when this is dropped, and the log
/// is printed if that is due to a panic.
pub struct Daemon {
    child: Child,
    directory: TempDir,
}

impl Daemon {
    /// Starts `program` with a socket for each of `vms`, and waits until it listens.
    pub fn start(program: &Path, vms: &[&str], arguments: &[&str]) -> Result<Self> {
        let directory = TempDir::with_prefix("vhost-binder-")?;
        let mut command = host::command(program);
        command.current_dir(&directory).args(arguments);
        command.args(vms.iter().map(|vm| format!("--vm=name={vm},socket={vm}.sock")));
        let level = if std::env::var("RUST_LOG").is_ok_and(|level| level == "debug") {
            "debug"
        } else {
            "info"
        };
        let daemon = Self { child: Child::spawn(command.env("RUST_LOG", level), Some)?, directory };
        daemon.wait_for("] ready").with_context(|| daemon.log().lines().join("\n"))?;
        Ok(daemon)
    }

    /// The socket of one VM.
    pub fn socket(&self, vm: &str) -> PathBuf {
        self.directory.path().join(format!("{vm}.sock"))
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.child.process.id()
    }

    /// What it has logged.
    pub fn log(&self) -> &Transcript {
        &self.child.stderr
    }

    /// Waits until it has logged a line that contains `text`.
    pub fn wait_for(&self, text: &str) -> Result<String> {
        let found = self.log().wait_for(text, 0, Instant::now() + Duration::from_secs(60));
        Ok(found.with_context(|| format!("the daemon did not log {text:?}"))?.1)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.child.kill();
        if std::thread::panicking() {
            eprintln!("---- the daemon's log\n{}", self.log().lines().join("\n"));
        }
    }
}
