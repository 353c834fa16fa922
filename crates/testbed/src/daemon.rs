// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A running daemon.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::TryRecvError;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::host;
use crate::host::child::{Child, Transcript};

/// The link in its directory through which a daemon is started.
const PATH: &str = "vhost-binder";
const PATIENCE: Duration = Duration::from_secs(60);

/// A daemon with its sockets in a directory of its own. Both go when this is dropped, and the log
/// is printed if that is due to a panic.
pub struct Daemon {
    child: Child,
    program: PathBuf,
    arguments: Vec<String>,
    directory: TempDir,
}

impl Daemon {
    /// Starts `program` with a socket for each of `vms`, and waits until it listens.
    pub fn start(program: &Path, vms: &[&str], arguments: &[&str]) -> Result<Self> {
        Self::configured(program, vms, arguments, "")
    }

    /// Like [`Self::start`], with this text as its configuration file. Unless the text speaks of
    /// `refuse_unlisted_vms`, it need not list every VM.
    pub fn configured(
        program: &Path,
        vms: &[&str],
        arguments: &[&str],
        config: &str,
    ) -> Result<Self> {
        let directory = TempDir::with_prefix("vhost-binder-")?;
        std::fs::write(directory.path().join("config.toml"), lenient(config))?;
        let no_polling = host::polling_is_off().then_some("--poll-us=0");
        let arguments = arguments
            .iter()
            .copied()
            .chain(no_polling)
            .chain(["--config=config.toml"])
            .map(String::from);
        let arguments: Vec<String> = arguments
            .chain(vms.iter().map(|vm| format!("--vm=name={vm},socket={vm}.sock")))
            .collect();
        std::os::unix::fs::symlink(program, directory.path().join(PATH))?;
        let child = spawn(&directory, &arguments)?;
        Ok(Self { child, program: program.into(), arguments, directory })
    }

    /// Kills it with no warning.
    pub fn kill(&mut self) {
        self.child.kill();
    }

    /// Starts it again, with a new log.
    pub fn restart(&mut self) -> Result<()> {
        self.kill();
        self.child = spawn(&self.directory, &self.arguments)?;
        Ok(())
    }

    /// Its program, set to reach its control socket.
    pub fn command(&self) -> Command {
        command(&self.program, &self.directory)
    }

    /// What a subcommand prints.
    pub fn ask(&self, arguments: &[&str]) -> Result<String> {
        host::capture(self.command().args(arguments))
    }

    /// Repeats a subcommand until it prints `text`. The reports have no events.
    pub fn ask_until(&self, arguments: &[&str], text: &str) -> Result<String> {
        let deadline = host::deadline(PATIENCE);
        loop {
            let report = self.ask(arguments)?;
            if report.contains(text) {
                return Ok(report);
            }
            anyhow::ensure!(
                Instant::now() < deadline,
                "{arguments:?} never showed {text:?}:\n{report}"
            );
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Starts `trace`, and returns once it is listening.
    pub fn trace(&self, arguments: &[&str]) -> Result<Child> {
        let child = Child::spawn(self.command().arg("trace").args(arguments), Some)?;
        child.stderr.wait_for("tracing", 0, Instant::now() + Duration::from_secs(60))?;
        Ok(child)
    }

    /// A path in its directory.
    pub fn file(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// The socket of one VM.
    pub fn socket(&self, vm: &str) -> PathBuf {
        self.file(&format!("{vm}.sock"))
    }

    /// The id of the process that was started.
    pub fn supervisor_pid(&self) -> u32 {
        self.child.process.id()
    }

    /// The id of the process that serves now, if that answers.
    pub fn pid(&self) -> u32 {
        let status = self.ask(&["status", "--json"]).ok();
        let status = status.and_then(|text| serde_json::from_str::<serde_json::Value>(&text).ok());
        let pid = status.and_then(|status| status["pid"].as_u64()?.try_into().ok());
        pid.unwrap_or(self.supervisor_pid())
    }

    /// Puts a shell script in the place of its program, or with `None` the program again. The
    /// script finds the program in `$REAL`.
    pub fn install(&self, script: Option<&str>) -> Result<()> {
        let path = self.file(PATH);
        std::fs::remove_file(&path)?;
        let Some(script) = script else {
            return Ok(std::os::unix::fs::symlink(&self.program, path)?);
        };
        // A file that this process wrote could be open in another thread's child, and so not run.
        let text = format!("#!/bin/sh\nREAL='{}'\n{script}\n", self.program.display());
        let write = "printf %s \"$1\" >\"$0\" && chmod +x \"$0\"";
        host::run(host::command("sh").args(["-c", write]).arg(path).arg(text))
    }

    /// Reloads it with this text as its configuration file, and returns what that prints.
    pub fn reload_with(&self, config: &str) -> Result<String> {
        std::fs::write(self.file("config.toml"), lenient(config))?;
        self.ask(&["reload"])
    }

    /// Reloads it again and again while `work` runs, and at least so often. Returns how often.
    pub fn while_reloading(&self, least: u32, work: impl FnOnce()) -> Result<u32> {
        let (busy, finished) = std::sync::mpsc::channel::<()>();
        std::thread::scope(|scope| {
            let reloads = scope.spawn(move || {
                let mut count = 0;
                while count < least || finished.try_recv() != Err(TryRecvError::Disconnected) {
                    count += self.ask(&["reload"]).map(|_| 1)?;
                }
                Ok(count)
            });
            // It is dropped by a panic too.
            let busy = busy;
            work();
            drop(busy);
            reloads.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// Kills its serving process, and returns once another serves.
    pub fn crash(&self) -> Result<()> {
        let (pid, logged) = (Pid::from_raw(self.pid().cast_signed()), self.log().len());
        kill_process(pid.context("it has no pid")?, Signal::KILL)?;
        self.log().wait_for("has taken the VMs over", logged, host::deadline(PATIENCE)).map(drop)
    }

    /// What it has logged.
    pub fn log(&self) -> &Transcript {
        &self.child.stderr
    }

    /// Waits until it has logged a line that contains `text`.
    pub fn wait_for(&self, text: &str) -> Result<String> {
        let found = self.log().wait_for(text, 0, host::deadline(PATIENCE));
        Ok(found.with_context(|| format!("the daemon did not log {text:?}"))?.1)
    }
}

/// The text of a configuration file that admits VMs which it does not list, unless it says otherwise.
pub fn lenient(config: &str) -> String {
    let lists_vms = config.contains("[[vm]]") || config.contains("vm = [");
    let is_decided = !lists_vms || config.contains("refuse_unlisted_vms");
    format!("{}{config}", if is_decided { "" } else { "refuse_unlisted_vms = false\n" })
}

/// The sum of the samples in the output of `metrics` that begin so, after `vhost_binder_`.
pub fn total(metrics: &str, start: &str) -> f64 {
    let samples = metrics.lines().filter_map(|line| line.strip_prefix("vhost_binder_"));
    let wanted = samples.filter(|sample| sample.starts_with(start));
    wanted.filter_map(|sample| sample.rsplit(' ').next()?.parse::<f64>().ok()).sum()
}

/// The tables of a configuration that give each pair of these VMs a window.
pub fn windows_for(vms: &[&str]) -> String {
    let pairs = (1..).zip(vms).flat_map(|(next, one)| vms[next..].iter().map(move |it| (one, it)));
    pairs.map(|(one, other)| format!("[[window]]\nvms = ['{one}', '{other}']\n\n")).collect()
}

fn command(program: &Path, directory: &TempDir) -> Command {
    let is_debug = std::env::var("RUST_LOG").is_ok_and(|level| level == "debug");
    let mut command = host::command(program);
    command.current_dir(directory).env("VHOST_BINDER_CONTROL", "control");
    command.env("RUST_LOG", if is_debug { "debug" } else { "info" });
    command
}

fn spawn(directory: &TempDir, arguments: &[String]) -> Result<Child> {
    let child =
        Child::spawn(command(&directory.path().join(PATH), directory).args(arguments), Some)?;
    child
        .stderr
        .wait_for("] ready", 0, host::deadline(PATIENCE))
        .with_context(|| child.stderr.lines().join("\n"))?;
    Ok(child)
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("---- the daemon's log\n{}", self.log().lines().join("\n"));
        }
    }
}
