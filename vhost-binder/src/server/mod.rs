// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Start-up, in a fixed order: listen, enter the sandbox, start threads, report readiness.
//! And shutdown.

mod sandbox;
mod systemd;

use std::io;
use std::os::unix::net::UnixListener;
use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::config::Config;
use crate::config::flag::Socket;
use crate::control;
use crate::dispatcher::Dispatcher;
use crate::guest::loss;
use crate::registry::{Registry, RegistryError};
use crate::server::systemd::Notifier;
use crate::share;
use crate::socket::{self, Group, SocketError, SocketFile};

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error("{what}: cannot listen on {socket}: {source}")]
    Listen { what: String, socket: Socket, source: SocketError },
    #[error("cannot enter the sandbox: {0}; --no-sandbox runs without it")]
    Sandbox(io::Error),
    #[error(transparent)]
    Registry(#[from] RegistryError),
    #[error("cannot start: {0}")]
    Start(#[from] io::Error),
}

fn listen(
    what: String,
    socket: &Socket,
    group: Option<&Group>,
) -> Result<(UnixListener, Option<SocketFile>), ServerError> {
    let result = match socket {
        Socket::Path(path) => {
            socket::listen(path, None, group).map(|(listener, file)| (listener, Some(file)))
        }
        Socket::Fd(fd) => socket::inherit(*fd).map(|listener| (listener, None)),
    };
    result.map_err(|source| ServerError::Listen { what, socket: socket.clone(), source })
}

/// Serves until a signal says to stop.
pub fn run(config: Config, sandboxed: bool) -> Result<(), ServerError> {
    let listen_for = |inherited: bool| {
        let sockets = config.vms.iter().filter_map(|vm| Some((vm, vm.socket.as_ref()?)));
        let sockets = sockets.filter(|(_, socket)| matches!(socket, Socket::Fd(_)) == inherited);
        sockets
            .map(|(vm, socket)| {
                let group = config.socket_group(vm);
                Ok((vm.name.clone(), listen(format!("VM {}", vm.name), socket, group)?))
            })
            .collect::<Result<Vec<_>, ServerError>>()
    };
    let mut sockets = listen_for(true)?;
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    loss::handle_faults()?;
    // Each VM takes some 15 descriptors, and the usual soft limit is 1,024.
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).map_err(io::Error::from)?;
    sockets.extend(listen_for(false)?);
    let (control, _control_file) = match &config.control {
        Some(path) => Some(listen("the control socket".into(), &Socket::Path(path.clone()), None)?),
        None => control::listen_by_default().map(|(listener, file)| (listener, Some(file))),
    }
    .unzip();
    let paths: Vec<_> =
        sockets.iter().map(|(_, (listener, _))| listener.local_addr().ok()).collect();

    crate::dispatcher::scheduling::prefer_short_slices();
    let dispatcher = Arc::new(Dispatcher::new(config));
    let notifier = Notifier::connect();
    if sandboxed {
        sandbox::enter().map_err(ServerError::Sandbox)?;
    }

    let registry = Arc::new(Registry::new(Arc::clone(&dispatcher)));
    let serve = || -> Result<(), ServerError> {
        for ((name, (listener, file)), address) in sockets.into_iter().zip(paths) {
            let path = file
                .as_ref()
                .map(SocketFile::path)
                .or(address.as_ref().and_then(|address| address.as_pathname()));
            registry.add(&name, listener, path.map(Into::into), file)?;
        }
        let shares = share::start(&dispatcher, &registry)?;
        if let Some(listener) = control {
            control::serve(listener, Arc::clone(&registry), shares)?;
        }
        notifier.ready();
        log::info!("ready");
        signals.forever().next();
        log::info!("stopping");
        Ok(())
    };
    let result = serve();
    registry.remove_files();
    result
}
