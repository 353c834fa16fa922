// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! How a new process takes a saved state over. A first start inherits an empty one.
//!
//! The supervisor decides which VMs and connections there are. Whatever the state has beyond those
//! is restored like the rest, and then ended in the ordinary way.

mod changes;
pub mod state;
mod stream;

use std::collections::BTreeMap;
use std::io;
use std::mem::ManuallyDrop;
use std::sync::Arc;

use binder_core::{Core, VmId};

use crate::config::Config;
use crate::device::{Device, SavedDevice};
use crate::dispatcher::{Dispatcher, EffectSender};
use crate::pacing::Load;
use crate::registry::Registry;
use crate::share::{SavedShare, Share};
use crate::supervision::{Listing, Reporter};
use crate::vm::Vm;
use crate::windows::WindowSetting;
use state::{SavedState, SavedVm};

/// What has to wait for the VMMs' connections.
pub struct Inheritance {
    pub registry: Arc<Registry>,
    devices: Vec<(Arc<Vm>, Option<u64>, SavedDevice)>,
    shares: Vec<SavedShare>,
    unlisted: Vec<Arc<Vm>>,
}

/// What has to wait until this process serves, since guests can notice its end.
pub struct Leftovers {
    /// If this process fails to start, the last one serves on, and so their sessions must not end.
    devices: Vec<ManuallyDrop<Device>>,
    vms: Vec<Arc<Vm>>,
    brokers: Vec<VmId>,
}

impl Inheritance {
    pub fn new(
        config: Config,
        load: Load,
        supervisor: Reporter,
        listed: Vec<Listing>,
        windows: Vec<WindowSetting>,
        (state, mut core): (SavedState, Core),
    ) -> anyhow::Result<Self> {
        let contexts = changes::apply(&config, &state, &mut core)?;
        let dispatcher = Arc::new(Dispatcher::new(config, load, core, contexts, state.now));
        dispatcher.relay.restore(state.relay, windows);
        let (mut vms, mut devices) = (BTreeMap::new(), Vec::new());
        for SavedVm { name, id, devices: earlier, connection, device, .. } in state.vms {
            let vm = dispatcher.configure_vm(&name, id, earlier);
            devices.extend(device.map(|device| (Arc::clone(&vm), connection, device)));
            vms.insert(name, vm);
        }
        let registry = Arc::new(Registry::new(Arc::clone(&dispatcher), supervisor));
        for Listing { name, path } in listed {
            let vm = vms.remove(&name).unwrap_or_else(|| dispatcher.add_vm(&name));
            registry.insert(vm, path.map(Into::into));
        }
        Ok(Self { registry, devices, shares: state.shares, unlisted: vms.into_values().collect() })
    }

    /// Gives each device its session, and starts the shares. The gate must be closed.
    pub fn adopt(mut self) -> io::Result<(Vec<Arc<Share>>, Leftovers)> {
        let (dispatcher, mut orphans) = (&self.registry.dispatcher, Vec::new());
        let connected: BTreeMap<u64, Arc<Device>> = self
            .registry
            .inspect(|entries| entries.iter().filter_map(|entry| entry.device.clone()).collect());
        for (vm, connection, saved) in self.devices {
            match connection.and_then(|number| connected.get(&number)) {
                Some(device) => device.restore(saved),
                None => {
                    let device = Device::without_vmm(Arc::clone(dispatcher), vm)?;
                    device.restore(saved);
                    orphans.push(ManuallyDrop::new(device));
                }
            }
        }
        let shares = dispatcher.config.shares.iter().map(|policy| {
            let index = self.shares.iter().position(|saved| saved.name == policy.name);
            Share::start(policy, index.map(|index| self.shares.swap_remove(index)), &self.registry)
        });
        let shares = shares.collect::<io::Result<_>>()?;
        let brokers = self.shares.iter().map(SavedShare::vm).collect();
        Ok((shares, Leftovers { devices: orphans, vms: self.unlisted, brokers }))
    }
}

impl Leftovers {
    pub fn end(self, dispatcher: &Arc<Dispatcher>) {
        self.devices.into_iter().map(ManuallyDrop::into_inner).for_each(drop);
        self.vms.iter().for_each(|vm| dispatcher.remove_vm(vm));
        let mut shared = dispatcher.lock();
        self.brokers.into_iter().for_each(|vm| shared.core.remove_vm(vm));
        EffectSender::new(dispatcher).settle(shared);
    }
}
