// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The stages in which a new serving process takes over: at the start, after a crash, and for a
//! reload. Only a reload has an old process, which is left as it was until the new one serves.

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::pipe::{PipeFlags, fcntl_setpipe_size, pipe_with};

use super::listener::Listener;
use super::process::{Program, ServingProcess};
use super::sockets::Change;
use super::vm::VmSocket;
use super::{Supervisor, reply, systemd};
use crate::config::Config;
use crate::control::{self, Reloaded};
use crate::socket;
use crate::supervision::frames::SharedFd;
use crate::supervision::{Order, Plan, Report, VERSION};

/// For a program to start, which no guest waits for in a reload, and for each later stage.
const START_TIME: Duration = Duration::from_secs(30);
const STAGE_TIME: Duration = Duration::from_secs(10);
const NOT_TAKEN: &str = "the new program did not take the connection of VM";

/// Each displays as what a message says was going on.
#[derive(Clone, Copy, PartialEq, Eq, derive_more::Display)]
pub enum HandoverStage {
    /// The new process reads the configuration.
    #[display("the new program was starting")]
    Preparing,
    /// The old one finishes the VMMs' messages that it has. It gets no more.
    #[display("the serving process was answering a VMM")]
    Draining,
    /// It stops serving guests and writes its state, which the new one reads as it comes.
    #[display("the new program was reading the state")]
    Loading,
    /// It is given each VMM's set-up.
    #[display("the new program was connecting to the VMs")]
    Replaying,
    /// It puts the two together.
    #[display("the new program was taking the VMs over")]
    Adopting,
}

pub enum Cause {
    Start,
    Crash,
    /// With the connection that awaits the outcome, unless a signal asked for it.
    Reload(Option<UnixStream>),
}

pub struct Handover {
    pub process: ServingProcess,
    pub stage: HandoverStage,
    pub deadline: Instant,
    cause: Cause,
    settings: Settings,
    change: Change,
    warnings: Vec<String>,
    /// When the old process was told to stop, if there is one.
    paused_at: Option<Instant>,
}

/// What a serving process was started with, and what one is started with again after its crash.
#[derive(Default)]
pub struct Settings {
    pub program: Option<Program>,
    /// The text of the configuration file.
    pub config: Option<SharedFd>,
    pub control: Option<OsString>,
}

pub fn memory_file(bytes: &[u8]) -> std::io::Result<SharedFd> {
    let mut file = std::fs::File::from(memfd_create("vhost-binder", MemfdFlags::CLOEXEC)?);
    file.write_all(bytes).map(|()| Arc::new(file.into()))
}

fn read_config(path: &Path) -> Result<SharedFd> {
    // Reading a pipe again could wait for ever, or find an empty configuration.
    let is_special = path.metadata().is_ok_and(|metadata| !metadata.is_file());
    ensure!(!is_special, "{} is not a regular file, so it cannot be read again", path.display());
    Ok(memory_file(&Config::read(path).map_err(|error| anyhow!("{error}"))?)?)
}

impl Handover {
    fn enter(&mut self, stage: HandoverStage) {
        (self.stage, self.deadline) = (stage, Instant::now() + STAGE_TIME);
    }
}

impl Supervisor {
    pub(super) fn begin(&mut self, cause: Cause) {
        self.restart_at = None;
        match self.spawn(&cause) {
            Ok((process, config)) => {
                self.handover = Some(Handover {
                    process,
                    stage: HandoverStage::Preparing,
                    deadline: Instant::now() + START_TIME,
                    cause,
                    settings: Settings { config, ..Settings::default() },
                    change: Change::none(&self.windows),
                    warnings: Vec::new(),
                    paused_at: None,
                })
            }
            Err(why) => self.report_failure(cause, format!("{why:#}")),
        }
    }

    fn spawn(&self, cause: &Cause) -> Result<(ServingProcess, Option<SharedFd>)> {
        let (program, config) = match cause {
            Cause::Reload(_) => (None, self.config_path.as_deref().map(read_config).transpose()?),
            _ => (self.settings.program.as_ref().map(Program::path), self.settings.config.clone()),
        };
        let mut process = ServingProcess::spawn(program.as_ref().unwrap_or(&self.path))
            .with_context(|| format!("cannot run {}", self.path.display()))?;
        let memory = self.server.as_ref().and_then(ServingProcess::memory).unwrap_or(0);
        process.send(&Order::Start { version: VERSION, memory }, config.clone());
        Ok((process, config))
    }

    /// Goes through every stage that has nothing more to wait for.
    pub(super) fn advance(&mut self) {
        while let Some(mut handover) = self.handover.take() {
            let before = handover.stage;
            match self.step(&mut handover) {
                Ok(true) => return self.commit(handover),
                Ok(false) if handover.stage != before => self.handover = Some(handover),
                Ok(false) if Instant::now() < handover.deadline => {
                    return self.handover = Some(handover);
                }
                Ok(false) => {
                    let why = format!("the time ran out while {before}");
                    return self.abort(handover, Some(why));
                }
                Err(why) => return self.abort(handover, why.map(|why| format!("{why:#}"))),
            }
        }
    }

    /// Returns whether the new process serves. An error with no text is that process's death.
    fn step(&mut self, handover: &mut Handover) -> Result<bool, Option<Error>> {
        let connections = || self.vms.iter().filter_map(|vm| vm.connection.as_ref());
        match (handover.stage, handover.process.receive().or(Err(None))?) {
            (_, Some((Report::Failed(why), _))) => return Err(Some(anyhow!(why))),
            (HandoverStage::Preparing, Some((Report::Plan(plan), _))) => {
                self.prepare(handover, plan)?
            }
            (HandoverStage::Draining, None) if self.server.is_none() => self.load(handover, None),
            (HandoverStage::Draining, None) if !connections().any(|it| it.has_request()) => {
                self.freeze(handover)?
            }
            (HandoverStage::Loading, Some((Report::Loaded, _))) => self.replay(handover)?,
            (HandoverStage::Replaying, None) => self.adopt(handover)?,
            (HandoverStage::Adopting, Some((Report::Serving, _))) => return Ok(true),
            (
                HandoverStage::Replaying | HandoverStage::Adopting,
                Some((Report::Ended { connection }, _)),
            ) => self.drop_connection(handover, connection)?,
            (_, Some(_)) => {
                return Err(Some(anyhow!("the new program broke the supervisor's protocol")));
            }
            (_, None) => {}
        }
        Ok(false)
    }

    fn prepare(&mut self, handover: &mut Handover, plan: Plan) -> Result<()> {
        handover.settings.program = Program::of(handover.process.pid());
        handover.settings.control = plan.control;
        if !matches!(handover.cause, Cause::Crash) {
            plan.warnings.iter().for_each(|warning| log::warn!("{warning}"));
            handover.warnings = plan.warnings;
            let change = Change::new(&self.vms, plan.vms, &mut self.inherited)?;
            handover.change = change.with_windows(&self.vms, plan.windows, &self.windows)?;
        }
        if let Cause::Start = handover.cause {
            self.control = listen_for_control(handover.settings.control.as_deref().map(Path::new))?;
        } else if handover.settings.control != self.settings.control {
            bail!("control cannot change while the daemon runs; restart it");
        }
        handover.enter(HandoverStage::Draining);
        Ok(())
    }

    fn freeze(&mut self, handover: &mut Handover) -> Result<()> {
        let (reader, writer) =
            pipe_with(PipeFlags::CLOEXEC).context("there is no pipe for the state")?;
        // A small one only takes longer.
        let _ = fcntl_setpipe_size(&writer, 1 << 20);
        if let Some(server) = &mut self.server {
            server.send(&Order::Freeze, Some(writer.into()));
        }
        handover.paused_at = Some(Instant::now());
        self.load(handover, Some(reader.into()));
        Ok(())
    }

    fn load(&self, handover: &mut Handover, state: Option<SharedFd>) {
        let (vms, mut counts) =
            (handover.change.outcome(&self.vms).map(VmSocket::listing).collect(), self.counts);
        counts.reloads += u64::from(matches!(handover.cause, Cause::Reload(_)));
        let keys = handover.change.windows.iter().map(|it| (it.plan.vms.clone(), it.key)).collect();
        handover.process.send(&Order::Load { vms, counts, keys }, state);
        handover.enter(HandoverStage::Loading);
    }

    fn replay(&mut self, handover: &mut Handover) -> Result<()> {
        for VmSocket { name, connection, .. } in &mut self.vms {
            let Some(connection) = connection else { continue };
            let socket = connection.replay().with_context(|| format!("VM {name}"))?;
            let order = Order::Connect { vm: name.clone(), connection: connection.number };
            handover.process.send(&order, Some(socket.into()));
        }
        handover.enter(HandoverStage::Replaying);
        Ok(())
    }

    /// After a crash, a VMM whose set-up is refused is dropped. In a reload that would be a loss.
    fn adopt(&self, handover: &mut Handover) -> Result<()> {
        for VmSocket { name, connection, .. } in &self.vms {
            match connection.as_ref().and_then(|connection| connection.successor.as_ref()) {
                Some(backend) if backend.is_busy() => return Ok(()),
                Some(backend) if backend.has_failed && handover.paused_at.is_some() => {
                    bail!("{NOT_TAKEN} {name}")
                }
                _ => {}
            }
        }
        handover.process.send(&Order::Adopt, None);
        handover.enter(HandoverStage::Adopting);
        Ok(())
    }

    /// The new process could not even begin to serve a connection.
    fn drop_connection(&mut self, handover: &Handover, number: u64) -> Result<()> {
        for vm in self.vms.iter_mut().filter(|vm| vm.occupant == Some(number)) {
            ensure!(handover.paused_at.is_none(), "{NOT_TAKEN} {}", vm.name);
            vm.on_ended(None, number);
        }
        Ok(())
    }

    fn commit(&mut self, handover: Handover) {
        let Handover { mut process, cause, settings, change, warnings, paused_at, .. } = handover;
        let pause = paused_at.map_or(Duration::ZERO, |since| since.elapsed());
        self.dying.extend(self.server.take().map(ServingProcess::kill));
        change.apply(&mut self.vms, &mut self.windows);
        for vm in &mut self.vms {
            vm.on_vacated();
            vm.relay(Some(&mut process), |connection| {
                connection.switch().and_then(|()| connection.advance(false))
            });
        }
        let pid = process.pid();
        (self.server, self.settings, self.serving_since) =
            (Some(process), settings, Some(Instant::now()));
        match cause {
            Cause::Start => {
                systemd::notify_ready();
                log::info!("ready");
            }
            Cause::Crash => log::info!("a new process, {pid}, has taken the VMs over"),
            Cause::Reload(client) => {
                self.counts.reloads += 1;
                let reloaded = Reloaded { pid, pause_ms: pause.as_secs_f64() * 1e3, warnings };
                log::info!("{reloaded}");
                client.into_iter().for_each(|client| reply(&client, Ok(&reloaded)));
            }
        }
    }

    fn abort(&mut self, mut handover: Handover, why: Option<String>) {
        // It may have begun to serve at this very moment, and then the old state is out of date.
        handover.process.silence();
        let mut last_words = None;
        while let Ok(Some((report, _))) = handover.process.receive() {
            match report {
                Report::Serving if handover.stage == HandoverStage::Adopting => {
                    // It cannot report any more, so this ends like a crash.
                    return self.commit(handover);
                }
                Report::Failed(why) => last_words = Some(why),
                _ => {}
            }
        }
        let Handover { process, stage, cause, paused_at, .. } = handover;
        let why = match last_words.or(why) {
            Some(why) => {
                self.dying.push(process.kill());
                why
            }
            None => format!("it ended while {stage} ({})", process.bury()),
        };
        let connections = self.vms.iter_mut().filter_map(|vm| vm.connection.as_mut());
        connections.for_each(|connection| connection.successor = None);
        if let (Some(server), Some(_)) = (&mut self.server, paused_at) {
            server.send(&Order::Thaw, None);
        }
        // The new sockets have to be gone before anyone hears of the failure.
        drop(handover.change);
        self.report_failure(cause, why);
    }

    fn report_failure(&mut self, cause: Cause, why: String) {
        match cause {
            Cause::Start => return self.exit = Some(Err(anyhow!(why))),
            Cause::Crash => log::error!("a new serving process has failed: {why}"),
            Cause::Reload(client) => {
                let why = format!("the reload has failed and changed nothing: {why}");
                log::warn!("{why}");
                client.into_iter().for_each(|client| reply::<()>(&client, Err(why.clone())));
            }
        }
        if self.server.is_none() {
            self.plan_restart();
        }
    }
}

fn listen_for_control(path: Option<&Path>) -> Result<Option<Listener>> {
    let listen = |path: &Path| {
        socket::listen(path, None, None)
            .with_context(|| format!("the control socket: cannot listen on {}", path.display()))
    };
    let socket = path.map(listen).transpose()?.or_else(control::listen_by_default);
    Ok(socket.map(|(socket, file)| Listener::new(socket, Some(file))).transpose()?)
}
