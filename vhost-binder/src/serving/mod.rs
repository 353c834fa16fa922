// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The serving process. It starts in a fixed order: read the configuration, enter the sandbox, take
//! the state and the VMMs over, and open the gate. Its main thread then follows the supervisor's
//! orders.

pub mod heap;
mod reload;
mod sandbox;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use virtio_binder_protocol::window::Key;

use crate::config::flag::Socket;
use crate::config::{Config, ConfigError, WindowPolicy};
use crate::control::{self, ControlServer};
use crate::memory::loss;
use crate::pacing::{self, Load, gate};
use crate::registry::Registry;
use crate::stderr;
use crate::supervision::{
    self, Channel, Listing, Order, Plan, Report, Reporter, Source, WindowPlan,
};
use crate::windows::WindowSetting;
use reload::{Inheritance, state};

const OUT_OF_TURN: &str = "the supervisor gave an order out of turn";

struct Serving {
    orders: Channel,
    supervisor: Reporter,
    closed: Option<gate::Closed>,
}

/// `configure` gets the text of the configuration file. This returns only if there is no supervisor.
pub fn run(
    configure: impl FnOnce(&[u8]) -> Result<Config, ConfigError>,
    sandboxed: bool,
) -> io::Result<Infallible> {
    let socket = || io::stdin().as_fd().try_clone_to_owned();
    let (orders, supervisor) = (Channel::new(socket()?), Reporter::new(socket()?));
    rustix::net::sockopt::socket_type(io::stdin())?;
    let mut server = Serving { orders, supervisor, closed: gate::close(Duration::ZERO) };
    let Err(error) = server.start(configure, sandboxed).and_then(|control| server.serve(&control));
    let start = if error.is::<io::Error>() { "cannot start: " } else { "" };
    // If the supervisor has gone, so has whoever would read this.
    let _ = server.supervisor.send(&Report::Failed(format!("{start}{error}")), Vec::new());
    // With no unwinding, which would open the gate.
    std::process::exit(1)
}

fn plan(config: &Config) -> Plan {
    let vms = config.vms.iter().filter_map(|vm| {
        let source = match vm.socket.clone()? {
            Socket::Path(path) => {
                Source::Path { path: path.into(), group: config.socket_group(vm).cloned() }
            }
            Socket::Fd(fd) => Source::Fd(fd),
        };
        Some((vm.name.clone(), source))
    });
    let windows = config.windows.iter().map(|it| WindowPlan { vms: it.vms.clone(), size: it.size });
    Plan {
        vms: vms.collect(),
        control: config.control.clone().map(Into::into),
        warnings: config.warnings(),
        windows: windows.collect(),
    }
}

fn window_settings(
    config: &Config,
    keys: BTreeMap<[String; 2], Key>,
) -> Result<Vec<WindowSetting>> {
    let settings = config.windows.iter().cloned().map(|WindowPolicy { vms, size, trusted }| {
        let key = *keys.get(&vms).context(OUT_OF_TURN)?;
        Ok(WindowSetting { vms, size, trusted, key })
    });
    settings.collect()
}

impl Serving {
    /// No order has more than one descriptor.
    fn next(&mut self) -> Result<(Order, Option<OwnedFd>)> {
        let (order, mut files) = self.orders.receive()?.context(OUT_OF_TURN)?;
        Ok((order, files.pop()))
    }

    fn report(&self, report: &Report) -> io::Result<()> {
        self.supervisor.send(report, Vec::new())
    }

    fn start(
        &mut self,
        configure: impl FnOnce(&[u8]) -> Result<Config, ConfigError>,
        sandboxed: bool,
    ) -> Result<ControlServer> {
        let (Order::Start { version, memory }, file) = self.next()? else {
            bail!(OUT_OF_TURN);
        };
        let text = file.map(supervision::contents).transpose()?.unwrap_or_default();
        let config = configure(&text)?;
        ensure!(
            version >= supervision::FIRST_WITH_WINDOWS || config.windows.is_empty(),
            "the daemon was started from a release that has no [[window]]; restart it when its guests can lose binder"
        );
        let (plan, load) = (plan(&config), Load::open());
        // A process that is started from a descriptor has its number for a name.
        rustix::thread::set_name(c"vhost-binder").map_err(io::Error::from)?;
        loss::handle_faults()?;
        pacing::prefer_short_slices();
        heap::tune();
        sandbox::forbid_core_dumps()?;
        if sandboxed {
            let failure =
                |why| anyhow!("cannot enter the sandbox: {why}; --no-sandbox runs without it");
            sandbox::enter().map_err(failure)?;
        }
        stderr::start_writer()?;
        let _heap = heap::warm(memory);
        self.report(&Report::Plan(plan))?;

        let (Order::Load { vms, counts, keys }, file) = self.next()? else {
            bail!(OUT_OF_TURN);
        };
        let saved = match file {
            Some(file) => {
                vms.iter().try_for_each(|vm| config.admit(&vm.name).map(drop))?;
                let failure = |why| anyhow!("the new program cannot read the state: {why}");
                state::decode(file.into()).map_err(failure)?
            }
            None => Default::default(),
        };
        let windows = window_settings(&config, keys.into_iter().collect())?;
        let inheritance =
            Inheritance::new(config, load, self.supervisor.clone(), vms, windows, saved)?;
        let registry = Arc::clone(&inheritance.registry);
        self.report(&Report::Loaded)?;

        loop {
            match self.next()? {
                (Order::Connect { vm, connection }, Some(listener)) => {
                    registry.connect(&vm, connection, listener.into(), true)
                }
                (Order::Adopt, _) => break,
                _ => bail!(OUT_OF_TURN),
            }
        }
        let (shares, leftovers) = inheritance.adopt()?;
        self.report(&Report::Serving)?;
        leftovers.end(&registry.dispatcher);
        self.closed = None;
        Ok(ControlServer { registry, shares, counts })
    }

    fn serve(&mut self, control: &ControlServer) -> Result<Infallible> {
        let registry = &control.registry;
        loop {
            // An answer fails only if nobody waits for it any more.
            let done = |stream: OwnedFd| _ = control::answer(&stream.into(), Ok(()));
            match self.next()? {
                (Order::Connect { vm, connection }, Some(listener)) => {
                    registry.connect(&vm, connection, listener.into(), false)
                }
                (Order::Control, Some(stream)) => control.serve(stream.into()),
                (Order::Add(listing), Some(stream)) => {
                    add(registry, listing);
                    done(stream);
                }
                (Order::Remove { name }, Some(stream)) => {
                    registry.remove(&name);
                    done(stream);
                }
                (Order::Warn { vm, text }, _) => {
                    _ = registry.find(&vm).map(|vm| vm.warn(format_args!("{text}")))
                }
                (Order::Release { vm, key }, _) => registry
                    .dispatcher
                    .relay
                    .change(|it| it.windows.release(&vm, key, &mut it.links)),
                (Order::Freeze, Some(file)) => {
                    self.closed = self.closed.take().or_else(|| gate::close(gate::LONGEST_REQUEST));
                    let saved = match self.closed {
                        Some(_) => state::save(registry, &control.shares, file.into()),
                        None => Err(io::Error::other("one of its threads is stuck")),
                    };
                    // A new process that has gone is the supervisor's to report.
                    if let Some(error) =
                        saved.err().filter(|error| error.kind() != io::ErrorKind::BrokenPipe)
                    {
                        log::warn!("the state cannot be saved: {error}");
                    }
                }
                (Order::Thaw, _) => self.closed = None,
                _ => bail!(OUT_OF_TURN),
            }
        }
    }
}

fn add(registry: &Registry, Listing { name, path }: Listing) {
    if let Ok(Some(warning)) = registry.dispatcher.config.admit(&name) {
        log::warn!("{warning}");
    }
    registry.insert(registry.dispatcher.add_vm(&name), path.map(Into::into));
}
