// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The serving process. It starts in a fixed order: read the configuration, enter the sandbox, take
//! the state and the VMMs over, and open the gate. Its main thread then follows the supervisor's
//! orders.

mod changes;
pub mod heap;
mod inheritance;
mod sandbox;
mod state;
mod stream;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use virtio_binder_protocol::window::Key;

use crate::channel::{self, Channel, Listing, Order, Plan, Report, Reporter, Source, WindowPlan};
use crate::config::flag::Socket;
use crate::config::{Config, ConfigError, WindowPolicy};
use crate::control;
use crate::dispatcher::scheduling::{self, Load};
use crate::guest::{gate, loss};
use crate::registry::Registry;
use crate::relay::WindowSetting;
use crate::stderr;
use inheritance::Inheritance;

#[derive(Debug, thiserror::Error)]
enum ServerError {
    #[error("{0}")]
    Arguments(String),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("cannot enter the sandbox: {0}; --no-sandbox runs without it")]
    Sandbox(io::Error),
    #[error("the new program cannot read the state: {0}")]
    State(#[from] state::StateError),
    #[error(transparent)]
    Refused(#[from] changes::Refusal),
    #[error(
        "the daemon was started from a release that has no [[window]]; restart it when its guests can lose binder"
    )]
    NoWindows,
    #[error("the supervisor gave an order out of turn")]
    Protocol,
    #[error("cannot start: {0}")]
    Io(#[from] io::Error),
}

struct Server {
    orders: Channel,
    supervisor: Reporter,
    closed: Option<gate::Closed>,
}

/// `configure` gets the text of the configuration file. This returns only if there is no supervisor.
pub fn run(
    configure: impl FnOnce(&[u8]) -> Result<Config, String>,
    sandboxed: bool,
) -> io::Result<Infallible> {
    let socket = || io::stdin().as_fd().try_clone_to_owned();
    let (orders, supervisor) = (Channel::new(socket()?), Reporter::new(socket()?));
    rustix::net::sockopt::socket_type(io::stdin())?;
    let mut server = Server { orders, supervisor, closed: gate::close(Duration::ZERO) };
    let Err(error) = server.start(configure, sandboxed).and_then(|control| server.serve(&control));
    // If the supervisor has gone, so has whoever would read this.
    let _ = server.supervisor.send(&Report::Failed(error.to_string()), Vec::new());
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
) -> Result<Vec<WindowSetting>, ServerError> {
    let settings = config.windows.iter().cloned().map(|WindowPolicy { vms, size, trusted }| {
        let key = *keys.get(&vms).ok_or(ServerError::Protocol)?;
        Ok(WindowSetting { vms, size, trusted, key })
    });
    settings.collect()
}

impl Server {
    /// No order has more than one descriptor.
    fn next(&mut self) -> Result<(Order, Option<OwnedFd>), ServerError> {
        let (order, mut files) = self.orders.receive()?.ok_or(ServerError::Protocol)?;
        Ok((order, files.pop()))
    }

    fn report(&self, report: &Report) -> io::Result<()> {
        self.supervisor.send(report, Vec::new())
    }

    fn start(
        &mut self,
        configure: impl FnOnce(&[u8]) -> Result<Config, String>,
        sandboxed: bool,
    ) -> Result<control::Server, ServerError> {
        let (Order::Start { version, memory }, file) = self.next()? else {
            return Err(ServerError::Protocol);
        };
        let text = file.map(channel::contents).transpose()?.unwrap_or_default();
        let config = configure(&text).map_err(ServerError::Arguments)?;
        if version < channel::FIRST_WITH_WINDOWS && !config.windows.is_empty() {
            return Err(ServerError::NoWindows);
        }
        let (plan, load) = (plan(&config), Load::open());
        // A process that is started from a descriptor has its number for a name.
        rustix::thread::set_name(c"vhost-binder").map_err(io::Error::from)?;
        loss::handle_faults()?;
        scheduling::prefer_short_slices();
        heap::tune();
        sandbox::forbid_core_dumps()?;
        if sandboxed {
            sandbox::enter().map_err(ServerError::Sandbox)?;
        }
        stderr::start_writer()?;
        let _heap = heap::warm(memory);
        self.report(&Report::Plan(plan))?;

        let (Order::Load { vms, counts, keys }, file) = self.next()? else {
            return Err(ServerError::Protocol);
        };
        let saved = match file {
            Some(file) => {
                vms.iter().try_for_each(|vm| config.admit(&vm.name).map(drop))?;
                state::decode(file.into())?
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
                _ => return Err(ServerError::Protocol),
            }
        }
        let (shares, leftovers) = inheritance.adopt()?;
        self.report(&Report::Serving)?;
        leftovers.end(&registry.dispatcher);
        self.closed = None;
        Ok(control::Server { registry, shares, counts })
    }

    fn serve(&mut self, control: &control::Server) -> Result<Infallible, ServerError> {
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
                (Order::Release { vm, key }, _) => {
                    registry.dispatcher.relay.release_window(&vm, key)
                }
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
                _ => return Err(ServerError::Protocol),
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
