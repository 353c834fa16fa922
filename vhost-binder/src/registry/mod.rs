// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The VMs that the daemon listens for, and the loop that accepts each one's connections.

mod latecomers;

use std::collections::BTreeMap;
use std::io;
use std::ops::RangeInclusive;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use log::Level;
use parking_lot::Mutex;
use vhost::vhost_user::{Error as VhostError, Listener};
use vhost_user_backend::{Error as DaemonError, ShutdownHandle, VhostUserDaemon};
use vm_memory::{GuestAddressSpace, GuestMemoryAtomic, GuestMemoryBackend, GuestMemoryMmap};
use vmm_sys_util::epoll::EventSet;

use crate::device::{self, Device};
use crate::dispatcher::Dispatcher;
use crate::guest::visibility::SHARE_MEMORY;
use crate::guest::vm::Vm;
use crate::socket::SocketFile;

#[derive(Debug, thiserror::Error)]
pub enum RegistryError {
    #[error("there is a VM named {0} already")]
    Exists(String),
    #[error("there is no VM named {0}")]
    Unknown(String),
    #[error("cannot add a VM: {0}")]
    Start(#[from] io::Error),
}

#[derive(Default)]
struct Link {
    connection: Option<ShutdownHandle>,
    removed: bool,
}

struct Listening {
    vm: Arc<Vm>,
    path: Option<PathBuf>,
    file: Option<SocketFile>,
    listener: UnixListener,
    link: Arc<Mutex<Link>>,
    thread: JoinHandle<()>,
}

/// A VM as it is at one moment.
pub struct Entry {
    pub vm: Arc<Vm>,
    pub socket: Option<PathBuf>,
    pub is_connected: bool,
}

pub struct Registry {
    pub dispatcher: Arc<Dispatcher>,
    /// Taken before the core's lock. A VM that is in here is in the core.
    vms: Mutex<BTreeMap<String, Listening>>,
}

impl Registry {
    pub fn new(dispatcher: Arc<Dispatcher>) -> Self {
        Self { dispatcher, vms: Mutex::default() }
    }

    pub fn add(
        &self,
        name: &str,
        listener: UnixListener,
        path: Option<PathBuf>,
        file: Option<SocketFile>,
    ) -> Result<(), RegistryError> {
        let mut vms = self.vms.lock();
        if vms.contains_key(name) {
            return Err(RegistryError::Exists(name.into()));
        }
        let (accepting, watched) = (Listener::from(listener.try_clone()?), listener.try_clone()?);
        let (dispatcher, vm, link) =
            (Arc::clone(&self.dispatcher), self.dispatcher.add_vm(name), Arc::default());
        let serving = (Arc::clone(&vm), Arc::clone(&link));
        let thread = std::thread::Builder::new()
            .name(name.into())
            .spawn(move || serve(&dispatcher, &serving.0, accepting, &watched, &serving.1));
        let thread = thread.inspect_err(|_| self.dispatcher.remove_vm(&vm))?;
        log::info!(
            "VM {name}: listening on {}",
            path.as_deref().unwrap_or("its descriptor".as_ref()).display()
        );
        vms.insert(name.into(), Listening { vm, path, file, listener, link, thread });
        Ok(())
    }

    pub fn remove(&self, name: &str) -> Result<(), RegistryError> {
        let listening =
            self.vms.lock().remove(name).ok_or_else(|| RegistryError::Unknown(name.into()))?;
        let link = std::mem::replace(
            &mut *listening.link.lock(),
            Link { connection: None, removed: true },
        );
        link.connection.inspect(ShutdownHandle::shutdown);
        // This ends a wait in `accept`. Neither step fails unless the thread has gone already.
        let _ = rustix::net::shutdown(&listening.listener, rustix::net::Shutdown::Both);
        let _ = listening.thread.join();
        self.dispatcher.remove_vm(&listening.vm);
        log::info!("VM {name}: removed");
        Ok(())
    }

    pub fn remove_files(&self) {
        self.vms.lock().values_mut().for_each(|listening| listening.file = None);
    }

    pub fn find(&self, name: &str) -> Option<Arc<Vm>> {
        self.vms.lock().get(name).map(|listening| Arc::clone(&listening.vm))
    }

    /// No VM is removed from the core while `look` runs.
    pub fn inspect<T>(&self, look: impl FnOnce(&[Entry]) -> T) -> T {
        let vms = self.vms.lock();
        let entry = |listening: &Listening| Entry {
            vm: Arc::clone(&listening.vm),
            socket: listening.path.clone(),
            is_connected: listening.link.lock().connection.is_some(),
        };
        look(&vms.values().map(entry).collect::<Vec<_>>())
    }
}

fn serve(
    dispatcher: &Arc<Dispatcher>,
    vm: &Arc<Vm>,
    mut listener: Listener,
    watched: &UnixListener,
    link: &Mutex<Link>,
) {
    while !link.lock().removed {
        let served = latecomers::refuse_during(vm, watched, |accepted| {
            serve_connection(dispatcher, vm, &mut listener, link, accepted)
        });
        if let Err(error) = served.map_err(DaemonError::StartDaemon).and_then(|result| result)
            && !link.lock().removed
        {
            vm.warn(format_args!("cannot accept a VMM: {error}"));
            // The cause is a lack of descriptors, threads or memory, and no event marks its end.
            std::thread::sleep(Duration::from_secs(1));
        }
    }
}

fn serve_connection(
    dispatcher: &Arc<Dispatcher>,
    vm: &Arc<Vm>,
    listener: &mut Listener,
    link: &Mutex<Link>,
    accepted: &dyn Fn(),
) -> Result<(), DaemonError> {
    let memory = GuestMemoryAtomic::new(GuestMemoryMmap::new());
    let device = Device::new(Arc::clone(dispatcher), Arc::clone(vm), memory.clone());
    let device = Arc::new(device.map_err(DaemonError::StartDaemon)?);
    let mut daemon = VhostUserDaemon::new(vm.name.clone(), Arc::clone(&device), memory.clone())?;
    for worker in daemon.get_epoll_handlers() {
        let watch =
            worker.register_listener(device.timer.as_raw_fd(), EventSet::IN, device::TIMER.into());
        watch.map_err(DaemonError::StartDaemon)?;
    }
    daemon.start(listener)?;
    accepted();
    device.memory_watch.set_vmm(daemon.shutdown_handle());
    match &mut *link.lock() {
        Link { removed: true, .. } => daemon.request_shutdown(),
        Link { connection, .. } => *connection = daemon.shutdown_handle(),
    }
    vm.log(Level::Info, format_args!("VMM connected"));
    match daemon.wait() {
        Ok(())
        | Err(DaemonError::HandleRequest(VhostError::Disconnected | VhostError::PartialMessage)) => {
        }
        Err(error) if memory.memory().num_regions() == 0 => vm.warn(format_args!(
            "dropping the VMM ({error}), which has shared no memory; {SHARE_MEMORY}"
        )),
        Err(error) => vm.warn(format_args!("dropping the VMM: {error}")),
    }
    if let Some((first, last)) = device.memory_watch.lost().map(RangeInclusive::into_inner) {
        vm.warn(format_args!(
            "dropping the VMM, because its memory from {first:#x} to {last:#x} can no longer be \
             used; its file has shrunk, or its file system or pool of huge pages is full"
        ));
    }
    device.disconnect();
    drop((daemon, device, memory));
    link.lock().connection = None;
    vm.log(Level::Info, format_args!("VMM disconnected"));
    Ok(())
}
