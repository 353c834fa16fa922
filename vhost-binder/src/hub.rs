// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The one core that all VMs share, and the delivery of its effects.

use std::sync::Arc;
use std::time::Duration;

use binder_core::{ContextId, Core, Effect, Effects, ProcessId, VmConfig, VmId};
use log::Level;
use parking_lot::{Mutex, MutexGuard};
use slotmap::SecondaryMap;
use virtio_binder_protocol::{EVENT_DRAINED, EVENT_POLLABLE, EVENT_RELEASE_FILES};

use crate::config::SHARED_DEVICES;
use crate::mapping::Mapping;
use crate::message;
use crate::port::Port;
use crate::vm::Vm;

#[derive(Default)]
pub struct Shared {
    pub core: Core,
    pub ports: SecondaryMap<VmId, Arc<Port>>,
    pub mappings: SecondaryMap<ProcessId, Arc<Mapping>>,
}

pub struct Hub {
    /// No other lock is taken, and no guest memory touched, while this is held.
    shared: Mutex<Shared>,
    pub devices: Vec<(&'static str, ContextId)>,
    /// The longest that a worker polls.
    pub poll: Duration,
}

impl Hub {
    pub fn new(poll: Duration) -> Self {
        let mut shared = Shared::default();
        let devices = SHARED_DEVICES.map(|name| (name, shared.core.add_context())).into();
        Self { shared: Mutex::new(shared), devices, poll }
    }

    pub fn add_vm(&self, name: &str) -> Arc<Vm> {
        // SELinux's type names have no hyphens.
        let context = format!("u:r:vm_{}:s0", name.replace('-', "_"));
        Arc::new(Vm::new(self.lock().core.add_vm(VmConfig::new(&context)), name))
    }

    /// If the core may have produced effects, release this through [`Courier::settle`].
    pub fn lock(&self) -> MutexGuard<'_, Shared> {
        self.shared.lock()
    }
}

/// Carries effects from the core to their VMs, on the thread that caused them.
#[derive(Default)]
pub struct Courier {
    effects: Effects,
    /// One for each effect. Chosen under the lock, so that each is the session that it is meant for.
    ports: Vec<Option<Arc<Port>>>,
}

impl Courier {
    pub fn settle(&mut self, mut shared: MutexGuard<'_, Shared>) {
        shared.core.settle(&mut self.effects);
        self.ports.extend(self.effects.iter().map(|(vm, _)| shared.ports.get(*vm).cloned()));
        drop(shared);
        for ((_, effect), port) in self.effects.iter().zip(self.ports.drain(..)) {
            if let Some(port) = port {
                carry_out(&port, effect, &self.effects);
            }
        }
    }
}

fn carry_out(port: &Port, effect: &Effect, effects: &Effects) {
    match effect {
        Effect::Read(result) => message::answer_read(port, result, effects.returns(result)),
        Effect::Pollable(process) => message::notify(port, EVENT_POLLABLE, *process),
        Effect::Drained(process) => message::notify(port, EVENT_DRAINED, *process),
        Effect::ReleaseFiles(token) => message::notify(port, EVENT_RELEASE_FILES, *token),
        Effect::Failed(pid, failure) => {
            let level = if failure.is_due_to_vm_boundary() { Level::Warn } else { Level::Debug };
            if log::log_enabled!(level) {
                port.vm
                    .log(level, format_args!("a transaction from pid {pid} failed with {failure}"));
            }
        }
        Effect::OverBudget(resource) => {
            port.vm.warn(format_args!(
                "a request failed because the budget for {resource:?} is spent"
            ));
        }
        other => log::error!("VM {}: no way to carry out {other:?}", port.vm.name),
    }
}
