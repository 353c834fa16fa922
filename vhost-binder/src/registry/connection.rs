// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One VMM's connection, as the supervisor relays it, from its start to its end.

use std::ops::RangeInclusive;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use log::Level;
use parking_lot::Mutex;
use vhost::vhost_user::{Error as VhostError, Listener};
use vhost_user_backend::{Error as DaemonError, VhostUserDaemon};
use vm_memory::GuestMemoryAtomic;
use vmm_sys_util::epoll::EventSet;

use crate::device::{self, Device};
use crate::dispatcher::Dispatcher;
use crate::memory::GuestMemoryMmap;
use crate::pacing::gate;
use crate::vm::Vm;

/// A VM's device, with the supervisor's number for its connection.
pub type Slot = Mutex<Option<(u64, Arc<Device>)>>;

pub struct ServedConnection {
    pub dispatcher: Arc<Dispatcher>,
    pub vm: Arc<Vm>,
    pub number: u64,
    /// The VMM was there before this process.
    pub is_inherited: bool,
    pub slot: Arc<Slot>,
}

impl ServedConnection {
    pub fn serve(&self, mut listener: Listener) -> Result<(), DaemonError> {
        let (vm, memory) = (&self.vm, GuestMemoryAtomic::new(GuestMemoryMmap::new()));
        let device = Device::new(Arc::clone(&self.dispatcher), Arc::clone(vm), memory.clone());
        let device = Arc::new(device.map_err(DaemonError::StartDaemon)?);
        let mut daemon =
            VhostUserDaemon::new(vm.name.clone(), Arc::clone(&device), memory.clone())?;
        for worker in daemon.get_epoll_handlers() {
            for (timer, event) in [
                (device.ticker.timer.as_fd(), device::TIMER),
                (device.alarm.as_fd(), device::ALARM),
            ] {
                let watch = worker.register_listener(timer.as_raw_fd(), EventSet::IN, event.into());
                watch.map_err(DaemonError::StartDaemon)?;
            }
        }
        device.meet_worker();
        if !self.is_inherited {
            vm.log(Level::Info, format_args!("VMM connected"));
        }
        *self.slot.lock() = Some((self.number, Arc::clone(&device)));
        let started = daemon.start(&mut listener);
        drop(listener);
        device.memory_watch.set_vmm(daemon.shutdown_handle());
        let result = started.and_then(|()| daemon.wait());

        // A process that a reload has replaced gets no further than this.
        let pass = gate::pass();
        match result {
            Ok(())
            | Err(DaemonError::HandleRequest(
                VhostError::Disconnected | VhostError::PartialMessage,
            )) => {}
            Err(error) => vm.warn(format_args!("dropping the VMM: {error}")),
        }
        if let Some((first, last)) = device.memory_watch.lost().map(RangeInclusive::into_inner) {
            vm.warn(format_args!(
                "dropping the VMM, because its memory from {first:#x} to {last:#x} can no longer be \
                 used; its file has shrunk, or its file system or pool of huge pages is full"
            ));
        }
        device.disconnect();
        *self.slot.lock() = None;
        // The worker may need a pass in order to end.
        drop(pass);
        drop((daemon, device, memory));
        vm.log(Level::Info, format_args!("VMM disconnected"));
        Ok(())
    }
}
