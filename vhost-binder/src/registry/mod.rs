// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The VMs that the supervisor listens for, and the device of each that has a VMM.

mod connection;

use std::collections::BTreeMap;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;

use crate::device::Device;
use crate::dispatcher::Dispatcher;
use crate::supervision::{Report, Reporter};
use crate::vm::Vm;
use connection::{ServedConnection, Slot};

struct Registered {
    vm: Arc<Vm>,
    socket: Option<PathBuf>,
    slot: Arc<Slot>,
    /// That of its last connection.
    thread: Option<JoinHandle<()>>,
}

/// A VM as it is at one moment.
pub struct Entry {
    pub vm: Arc<Vm>,
    pub socket: Option<PathBuf>,
    /// With the supervisor's number for its connection.
    pub device: Option<(u64, Arc<Device>)>,
}

/// Only the main thread changes it.
pub struct Registry {
    pub dispatcher: Arc<Dispatcher>,
    pub supervisor: Reporter,
    /// Taken before the core's lock. A VM that is in here is in the core.
    vms: Mutex<BTreeMap<String, Registered>>,
}

impl Registry {
    pub fn new(dispatcher: Arc<Dispatcher>, supervisor: Reporter) -> Self {
        Self { dispatcher, supervisor, vms: Mutex::default() }
    }

    pub fn insert(&self, vm: Arc<Vm>, socket: Option<PathBuf>) {
        let registered = Registered { vm, socket, slot: Arc::default(), thread: None };
        self.vms.lock().insert(registered.vm.name.clone(), registered);
    }

    /// The supervisor must have closed the VM's connection, and the gate must be open.
    pub fn remove(&self, name: &str) {
        let Some(Registered { vm, thread, .. }) = self.vms.lock().remove(name) else { return };
        // This fails only if the thread has panicked.
        let _ = thread.map(JoinHandle::join);
        self.dispatcher.remove_vm(&vm);
    }

    /// Serves the connection that waits on `listener`. The supervisor hears of its end, and sends
    /// the VM no other until then.
    pub fn connect(&self, name: &str, number: u64, listener: UnixListener, is_inherited: bool) {
        let supervisor = self.supervisor.clone();
        let report_end =
            move || _ = supervisor.send(&Report::Ended { connection: number }, Vec::new());
        let mut vms = self.vms.lock();
        let Some(Registered { vm, slot, thread, .. }) = vms.get_mut(name) else {
            return report_end();
        };
        let connection = ServedConnection {
            dispatcher: Arc::clone(&self.dispatcher),
            vm: Arc::clone(vm),
            number,
            is_inherited,
            slot: Arc::clone(slot),
        };
        let at_end = report_end.clone();
        let spawned = std::thread::Builder::new().name(name.into()).spawn(move || {
            if let Err(error) = connection.serve(listener.into()) {
                connection.vm.warn(format_args!("cannot accept a VMM: {error}"));
            }
            at_end();
        });
        match spawned {
            Ok(spawned) => *thread = Some(spawned),
            Err(error) => {
                vm.warn(format_args!("cannot accept a VMM: {error}"));
                report_end();
            }
        }
    }

    pub fn find(&self, name: &str) -> Option<Arc<Vm>> {
        self.vms.lock().get(name).map(|registered| Arc::clone(&registered.vm))
    }

    /// No VM is removed from the core while `look` runs.
    pub fn inspect<T>(&self, look: impl FnOnce(&[Entry]) -> T) -> T {
        let vms = self.vms.lock();
        let entry = |registered: &Registered| Entry {
            vm: Arc::clone(&registered.vm),
            socket: registered.socket.clone(),
            device: registered.slot.lock().clone(),
        };
        look(&vms.values().map(entry).collect::<Vec<_>>())
    }
}
