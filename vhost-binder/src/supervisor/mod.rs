// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The process that was started. It holds the sockets, the VMMs' connections and the windows, and so
//! outlives the serving process, which it replaces for a reload or after a crash.
//!
//! One thread does all but write the log, and waits only in its event loop. It maps no guest's
//! memory, and reads nothing that a guest has written.

mod connection;
mod crash;
mod errands;
mod listener;
mod process;
mod reload;
mod setup;
mod sockets;
mod systemd;
mod vm;
mod watchlist;
mod window;
mod window_socket;

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::io;
use std::os::fd::{OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Child;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde::Serialize;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::backend::SignalDelivery;
use signal_hook::iterator::exfiltrator::SignalOnly;

use crate::config::Config;
use crate::config::flag::Socket;
use crate::control;
use crate::socket;
use crate::stderr;
use crate::supervision::{Counts, Errand, Order, Report};
use listener::Listener;
use process::{Program, ServingProcess};
use reload::{Cause, Handover, HandoverStage, Settings};
use sockets::Inherited;
use vm::VmSocket;
use watchlist::Interest;
use window::WindowFiles;

#[derive(Default)]
struct Supervisor {
    /// Where a reload finds the program.
    path: PathBuf,
    config_path: Option<PathBuf>,
    settings: Settings,
    inherited: Inherited,
    vms: Vec<VmSocket>,
    windows: WindowFiles,
    last_connection: u64,
    control: Option<Listener>,
    server: Option<ServingProcess>,
    serving_since: Option<Instant>,
    handover: Option<Handover>,
    errands: VecDeque<(Errand, Vec<OwnedFd>)>,
    restart_at: Option<Instant>,
    restart_delay: Duration,
    counts: Counts,
    /// Processes that have been killed, until they are reaped.
    dying: Vec<Child>,
    exit: Option<Result<()>>,
}

/// Serves until a signal says to stop. `file` is the configuration's path and its text.
pub fn run(config: Config, file: Option<(PathBuf, Vec<u8>)>) -> Result<()> {
    let mut inherited = Inherited::new();
    for vm in config.vms {
        if let Some(socket @ Socket::Fd(fd)) = &vm.socket {
            let failure = |error| anyhow!("VM {}: cannot listen on {socket}: {error}", vm.name);
            inherited.insert(*fd, socket::inherit(*fd).map_err(failure)?);
        }
    }
    supervise(inherited, file).map_err(|error| anyhow!("cannot run: {error}"))?
}

fn supervise(inherited: Inherited, file: Option<(PathBuf, Vec<u8>)>) -> io::Result<Result<()>> {
    // Each VM takes some 15 descriptors in either process, and the usual soft limit is 1,024.
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
    stderr::start_writer()?;
    let (read, write) = UnixStream::pair()?;
    let mut signals =
        SignalDelivery::with_pipe(read, write, SignalOnly, [SIGTERM, SIGINT, SIGHUP, SIGCHLD])?;
    let (config_path, text) = file.unzip();
    let config = text.as_deref().map(reload::memory_file).transpose()?;
    let mut supervisor = Supervisor {
        // As it was given, so that replacing a symbolic link replaces the program.
        path: std::path::absolute(OsStr::from_bytes(rustix::param::linux_execfn().to_bytes()))?,
        config_path,
        settings: Settings { program: Program::of("self"), config, control: None },
        inherited,
        ..Supervisor::default()
    };
    supervisor.begin(Cause::Start);
    let outcome = loop {
        if let Some(outcome) = supervisor.exit.take() {
            break outcome;
        }
        let interests =
            supervisor.interests().chain(Interest::new(signals.get_read(), true, false));
        let ready = match watchlist::wait(interests, supervisor.deadline()) {
            Ok(ready) => ready,
            Err(error) => break Err(anyhow!("the event loop has failed: {error}")),
        };
        signals.pending().for_each(|signal| supervisor.on_signal(signal));
        supervisor.on_events(ready);
    };
    supervisor.stop();
    Ok(outcome)
}

/// Answers on a connection to the control socket, if that has room.
fn reply<T: Serialize>(client: &UnixStream, answer: Result<T, String>) {
    // This fails if nobody waits for the answer any more.
    let _ = client.set_nonblocking(true).and_then(|()| control::answer(client, answer));
}

impl Supervisor {
    /// Whether the serving process gets new connections and messages. Otherwise those wait.
    fn is_open(&self) -> bool {
        self.server.as_ref().is_some_and(ServingProcess::keeps_up)
            && self
                .handover
                .as_ref()
                .is_none_or(|handover| handover.stage == HandoverStage::Preparing)
    }

    fn interests(&self) -> impl Iterator<Item = Interest<'_>> {
        let is_open = self.is_open();
        let processes =
            self.server.iter().chain(self.handover.iter().map(|handover| &handover.process));
        (processes.filter_map(ServingProcess::interest))
            .chain(self.control.iter().filter_map(move |control| control.interest(is_open)))
            .chain(self.vms.iter().flat_map(move |vm| vm.interests(is_open)))
    }

    fn deadline(&self) -> Option<Instant> {
        let listeners = self.vms.iter().flat_map(VmSocket::listeners).chain(&self.control);
        let handover = self.handover.iter().map(|handover| handover.deadline);
        listeners
            .filter_map(|listener| listener.rests_until)
            .chain(handover)
            .chain(self.restart_at)
            .min()
    }

    fn on_signal(&mut self, signal: i32) {
        let is_pending = |(errand, files): &(Errand, Vec<OwnedFd>)| {
            matches!(errand, Errand::Reload) && files.is_empty()
        };
        match signal {
            SIGCHLD => self.reap(),
            SIGHUP if self.errands.iter().any(is_pending) => {}
            SIGHUP => self.errands.push_back((Errand::Reload, Vec::new())),
            _ => {
                log::info!("stopping");
                self.exit = Some(Ok(()));
            }
        }
    }

    fn reap(&mut self) {
        self.dying.retain_mut(|child| matches!(child.try_wait(), Ok(None)));
    }

    fn on_events(&mut self, ready: Vec<RawFd>) {
        for fd in ready.into_iter().map(Some).chain([None]) {
            // An earlier event may have ended the interest in this one.
            if self.exit.is_none() && (fd.is_none() || self.interests().any(|it| it.has(fd))) {
                self.on_event(fd);
            }
        }
    }

    /// With no descriptor, this does only what a signal or the time has made due.
    fn on_event(&mut self, fd: Option<RawFd>) {
        self.hear_server();
        let is_open = self.is_open();
        // No event tells of a VMM's last close, but this does come before the next VMM is served.
        if let Some(server) = self.server.as_mut().filter(|_| is_open) {
            let is_connected = |name: &str| VmSocket::running(&self.vms).any(|vm| vm == name);
            self.windows.iter().for_each(|window| window.take_back(is_connected, server));
        }
        for vm in &mut self.vms {
            vm.on_ready(fd, self.server.as_mut(), is_open, &mut self.last_connection);
            vm.serve_windows(fd, self.server.as_mut().filter(|_| is_open), &self.windows);
            // During a hand-over it is not known whether the first VMM is still there.
            vm.on_time(self.server.as_mut().filter(|_| is_open));
        }
        self.accept_control(fd, is_open);
        self.advance();
        while self.handover.is_none()
            && self.exit.is_none()
            && let Some((errand, files)) = self.errands.pop_front()
        {
            self.run_errand(errand, files);
        }
        if self.restart_at.is_some_and(|time| time <= Instant::now()) {
            self.begin(Cause::Crash);
        }
        // One that had ended before it was killed brings no signal.
        self.reap();
    }

    fn accept_control(&mut self, fd: Option<RawFd>, is_open: bool) {
        let Some(control) = &mut self.control else { return };
        control.wake();
        if let Some(server) = self.server.as_mut().filter(|_| is_open && control.has(fd)) {
            match control.accept() {
                Ok(Some(stream)) => {
                    server.send(&Order::Control, Some(OwnedFd::from(stream).into()))
                }
                Ok(None) => {}
                Err(error) => log::warn!("cannot accept on the control socket: {error}"),
            }
        }
    }

    fn hear_server(&mut self) {
        while let Some(server) = &mut self.server {
            match server.receive() {
                Ok(None) => break,
                Ok(Some((Report::Ended { connection }, _))) => {
                    self.vms.iter_mut().for_each(|vm| vm.on_ended(Some(server), connection))
                }
                Ok(Some((Report::Errand(errand), files))) => {
                    self.errands.push_back((errand, files))
                }
                Ok(Some((Report::Failed(why), _))) => {
                    log::error!("the serving process has failed: {why}")
                }
                Ok(Some(_)) => {}
                Err(_) => self.on_crash(),
            }
        }
    }

    /// Leaves no process behind.
    fn stop(&mut self) {
        let starting = self.handover.take().map(|handover| handover.process);
        let running = self.server.take().into_iter().chain(starting);
        for mut child in running.map(ServingProcess::kill).chain(self.dying.drain(..)) {
            // This fails only if it has been reaped.
            let _ = child.wait();
        }
    }
}
