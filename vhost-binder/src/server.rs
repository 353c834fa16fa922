// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Start-up, the loop that accepts each VM's connections, and shutdown.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::Mode;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit, umask};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use vhost::vhost_user::{Error as VhostError, Listener};
use vhost_user_backend::{Error as DaemonError, VhostUserDaemon};
use vm_memory::{GuestMemoryAtomic, GuestMemoryMmap};

use crate::config::Config;
use crate::device::Device;
use crate::hub::Hub;
use crate::socket::{self, SocketError};
use crate::vm::Vm;

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error("VM {vm}: cannot listen on {}: {source}", path.display())]
    Listen { vm: String, path: PathBuf, source: SocketError },
    #[error("cannot start: {0}")]
    Start(#[from] io::Error),
}

/// Serves until a signal says to stop.
pub fn run(config: &Config) -> Result<(), ServerError> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    // Whoever can connect to a socket speaks as its VM.
    umask(Mode::from_raw_mode(0o177));
    // Each VM takes some 15 descriptors, and the usual soft limit is 1,024.
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).map_err(io::Error::from)?;

    let sockets = config.vms.iter().map(|vm| {
        socket::listen(&vm.socket).map_err(|source| ServerError::Listen {
            vm: vm.name.clone(),
            path: vm.socket.clone(),
            source,
        })
    });
    let (listeners, _files): (Vec<_>, Vec<_>) = sockets.collect::<Result<_, _>>()?;

    crate::scheduling::prefer_short_slices();
    let hub = Arc::new(Hub::new(config.poll));
    for (spec, listener) in config.vms.iter().zip(listeners) {
        let (hub, vm) = (Arc::clone(&hub), hub.add_vm(&spec.name));
        std::thread::Builder::new()
            .name(spec.name.clone())
            .spawn(move || serve(&hub, &vm, listener.into()))?;
        log::info!("VM {}: listening on {}", spec.name, spec.socket.display());
    }
    log::info!("ready");
    signals.forever().next();
    log::info!("stopping");
    Ok(())
}

fn serve(hub: &Arc<Hub>, vm: &Arc<Vm>, mut listener: Listener) -> ! {
    loop {
        if let Err(error) = serve_connection(hub, vm, &mut listener) {
            vm.warn(format_args!("cannot accept a VMM: {error}"));
            // The cause is a lack of descriptors, threads or memory, and no event marks its end.
            std::thread::sleep(Duration::from_secs(1));
        }
    }
}

fn serve_connection(
    hub: &Arc<Hub>,
    vm: &Arc<Vm>,
    listener: &mut Listener,
) -> Result<(), DaemonError> {
    let memory = GuestMemoryAtomic::new(GuestMemoryMmap::new());
    let device = Arc::new(
        Device::new(Arc::clone(hub), Arc::clone(vm), memory.clone())
            .map_err(DaemonError::StartDaemon)?,
    );
    let mut daemon = VhostUserDaemon::new(vm.name.clone(), Arc::clone(&device), memory)?;
    daemon.start(listener)?;
    log::info!("VM {}: VMM connected", vm.name);
    match daemon.wait() {
        Ok(())
        | Err(DaemonError::HandleRequest(VhostError::Disconnected | VhostError::PartialMessage)) => {
        }
        Err(error) => vm.warn(format_args!("dropping the VMM: {error}")),
    }
    device.disconnect();
    drop(daemon);
    log::info!("VM {}: VMM disconnected", vm.name);
    Ok(())
}
