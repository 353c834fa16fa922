// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the fuzz targets need of the daemon: its decoders, and devices that no socket drives.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use binder_core::{Core, Outgoing, Parcel, VmId};
use vhost::vhost_user::message::{VhostTransferStateDirection, VhostTransferStatePhase};
use vhost_user_backend::{VhostUserBackend, VringT};
use vm_memory::GuestMemoryAtomic;
use vmm_sys_util::epoll::EventSet;

use crate::codec::printable;
use crate::config::Config;
use crate::device::Device;
use crate::dispatcher::Dispatcher;
pub use crate::memory::GuestMemoryMmap;
use crate::memory::SegmentTable;
use crate::pacing::Load;
use crate::port::Vring;
use crate::report::{Graph, Stacks};
use crate::snapshot_file::{self, Output};
use crate::vm::LossMark;

/// Decodes `bytes` as a configuration, a name, and the segments of a transaction.
pub fn decode(bytes: &[u8], outgoing: Outgoing, memory: &GuestMemoryMmap) {
    if let Err(error) = Config::parse(bytes, "fuzz".as_ref()) {
        assert!(!error.to_string().contains('\n'));
    }
    assert!(!printable(bytes).contains(char::is_control));
    if let Ok(payload) = SegmentTable::default().decode(bytes, memory, &LossMark::default()) {
        Parcel::default().scan(outgoing, &payload);
    }
}

/// A daemon with no sockets and no threads.
pub struct Host(Arc<Dispatcher>);

impl Host {
    /// Panics if the configuration is wrong.
    pub fn new(config: &str) -> Self {
        let config =
            Config::parse(config.as_bytes(), "fuzz".as_ref()).expect("the configuration is valid");
        let mut core = Core::default();
        let contexts =
            config.contexts.iter().map(|context| core.add_context(context.manager.as_deref()));
        let contexts = contexts.collect();
        Self(Arc::new(Dispatcher::new(config, Load::open(), core, contexts, Duration::ZERO)))
    }

    /// Each ring has `size` entries, and its table, available ring and used ring at these addresses.
    pub fn attach(
        &self,
        name: &str,
        memory: GuestMemoryMmap,
        size: u16,
        parts: [[u64; 3]; 2],
    ) -> Vmm {
        let memory = GuestMemoryAtomic::new(memory);
        let rings = parts.map(|[table, available, used]| {
            let ring = Vring::new(memory.clone(), size).expect("the size is valid");
            ring.set_queue_info(table, available, used).expect("the parts are aligned");
            ring.set_queue_ready(true);
            ring.set_enabled(true);
            ring
        });
        let vm = self.0.add_vm(name);
        let (id, device) = (vm.id, Device::new(Arc::clone(&self.0), vm, memory));
        Vmm { id, device: device.expect("there are descriptors to spare"), rings }
    }

    /// How many a VM has sent.
    pub fn replies_of(&self, vmm: &Vmm) -> u64 {
        self.0.lock().core.traffic(vmm.id).replies
    }

    /// The reports that depend on what guests do.
    pub fn reports(&self) -> String {
        format!("{}{}", Stacks::gather(&self.0), Graph::gather(&self.0))
    }

    /// Whether nothing remains of any process.
    pub fn is_empty(&self) -> bool {
        let (census, shared) = (self.0.relay.census(), self.0.lock());
        shared.core.is_empty()
            && shared.mappings.is_empty()
            && shared.endpoints.is_empty()
            && census.agents.is_empty()
            && census.open.is_empty()
            && census.usage.is_empty()
    }
}

/// One VM's device. Dropping it disconnects the VM.
pub struct Vmm {
    id: VmId,
    device: Device,
    rings: [Vring; 2],
}

impl Vmm {
    /// Serves what is on the rings.
    pub fn kick(&self) {
        self.device
            .handle_event(1, EventSet::IN, &self.rings, 0)
            .expect("an error would end the worker");
    }

    /// Takes a snapshot and restores it, with a right header for whatever `alter` makes of its body.
    /// Returns whether it is accepted.
    pub fn save_and_restore(&self, alter: impl FnOnce(&mut Vec<u8>)) -> io::Result<bool> {
        let begin = |direction: VhostTransferStateDirection| {
            let (phase, pipe) = (VhostTransferStatePhase::STOPPED, OwnedFd::from(io::pipe()?.0));
            let file = self.device.set_device_state_fd(direction, phase, pipe.into())?;
            file.ok_or(io::Error::other("the device has a file of its own"))
        };
        self.rings.iter().for_each(|ring| ring.set_enabled(false));
        self.device.stop_vring(0)?;
        let saved = snapshot_file::read_body(&begin(VhostTransferStateDirection::SAVE)?, u64::MAX);
        let mut body = Output(saved.map_err(io::Error::other)?.1);
        alter(&mut body.0);
        body.write_to(&begin(VhostTransferStateDirection::LOAD)?)?;
        let is_accepted = self.device.check_device_state().is_ok();
        self.rings.iter().for_each(|ring| ring.set_enabled(true));
        Ok(is_accepted)
    }

    /// Stops the rings and starts them again, at these indices if any are given.
    pub fn restart(&self, bases: Option<[u16; 2]>, event_idx: bool) {
        self.device.stop_vring(0).expect("stopping cannot fail");
        for (index, ring) in self.rings.iter().enumerate() {
            ring.set_queue_event_idx(event_idx);
            ring.set_queue_ready(false);
            bases.inspect(|bases| ring.set_queue_next_used(bases[index]));
            ring.set_queue_ready(true);
        }
    }
}

impl Drop for Vmm {
    fn drop(&mut self) {
        self.device.disconnect();
    }
}
