// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The one core that all VMs share, and the delivery of its effects.

mod effects;
mod lock;
mod mailbox;
mod private_devices;
mod tap;

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use binder_core::{ContextId, Core, ProcessId, VmConfig, VmId};
use rustix::time::ClockId;
use slotmap::SecondaryMap;

use crate::config::Config;
use crate::descriptors::Relay;
use crate::pacing::{Load, read_clock};
use crate::port::{Mapping, Port};
use crate::vm::{BinderDevice, Vm};
pub use effects::EffectSender;
use lock::{Guard, TimedLock};
pub use mailbox::{Mail, Mailbox};
pub use private_devices::PrivateDevices;
pub use tap::Tap;

/// Where the effects go that concern one of the core's VMs.
#[derive(Clone)]
pub enum Endpoint {
    Guest(Arc<Port>),
    Broker(Arc<Mailbox>),
}

#[derive(Default)]
pub struct Shared {
    pub core: Core,
    pub endpoints: SecondaryMap<VmId, Endpoint>,
    pub mappings: SecondaryMap<ProcessId, Arc<Mapping>>,
    /// Of each VM that has a session.
    pub private_devices: SecondaryMap<VmId, PrivateDevices>,
    pub taps: Vec<Arc<Tap>>,
}

pub type Locked<'a> = Guard<'a, Shared>;

pub struct Dispatcher {
    /// No other lock is taken, and no guest memory touched, while this is held.
    shared: TimedLock<Shared>,
    pub config: Config,
    /// One for each in `config`.
    pub contexts: Vec<ContextId>,
    pub relay: Arc<Relay>,
    pub load: Load,
    /// The system's time when the process started, and the clock's time then.
    started: (Duration, Duration),
}

impl Dispatcher {
    /// The core has a context for each in `config`, and its clock has reached `now`.
    pub fn new(
        config: Config,
        load: Load,
        mut core: Core,
        contexts: Vec<ContextId>,
        now: Duration,
    ) -> Self {
        core.set_secret(RandomState::new().hash_one(()));
        Self {
            shared: TimedLock::new(Shared { core, ..Shared::default() }),
            config,
            contexts,
            relay: Arc::default(),
            load,
            started: (read_clock(ClockId::Monotonic), now),
        }
    }

    /// The clock of reports and of the workers' pacing.
    pub fn now(&self) -> Duration {
        read_clock(ClockId::Monotonic) - self.started.0 + self.started.1
    }

    pub fn add_vm(&self, name: &str) -> Arc<Vm> {
        let id = self.lock().core.add_vm(VmConfig::new(name));
        self.configure_vm(name, id, Vec::new())
    }

    /// Gives one of the core's VMs its policy and its devices. It keeps the contexts of those
    /// `earlier` devices that stay private.
    pub fn configure_vm(&self, name: &str, id: VmId, mut earlier: Vec<BinderDevice>) -> Arc<Vm> {
        let (policy, core) = (self.config.policy(name), &mut self.lock().core);
        earlier.retain(|device| device.is_private);
        let device = |(device, shared): (String, Option<usize>)| {
            let kept = earlier.iter().position(|earlier| earlier.name == device);
            let context = match (shared, kept) {
                (Some(index), _) => self.contexts[index],
                (None, Some(index)) => earlier.swap_remove(index).context,
                (None, None) => core.add_context(Some(name)),
            };
            BinderDevice { name: device, context, is_private: shared.is_none() }
        };
        let devices = self.config.devices(&policy).into_iter().map(device).collect();
        earlier.iter().for_each(|device| core.remove_context(device.context));
        core.configure_vm(id, policy.core());
        Arc::new(Vm::new(id, policy, devices))
    }

    /// The VM must have no session.
    pub fn remove_vm(&self, vm: &Vm) {
        let core = &mut self.lock().core;
        core.remove_vm(vm.id);
        vm.devices
            .iter()
            .filter(|device| device.is_private)
            .for_each(|device| core.remove_context(device.context));
    }

    /// If the core may have produced effects, release this through [`EffectSender::settle`].
    pub fn lock(&self) -> Locked<'_> {
        self.shared.lock()
    }

    pub fn time_locked(&self) -> Duration {
        self.shared.time_held()
    }
}
