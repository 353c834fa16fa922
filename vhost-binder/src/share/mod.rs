// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Shared services. For each, a thread looks the service up in one VM's manager and registers it
//! with another's. Calls to it then go straight through the core.

mod broker;
mod manager;
mod records;
mod refusal;
mod registration;
mod sending;

use std::io;
use std::sync::Arc;

use binder_abi::Handle;
use binder_core::VmId;
use binder_service_manager::Service;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::config::{ShareName, SharePolicy};
use crate::dispatcher::{Endpoint, Mail, Mailbox};
use crate::registry::Registry;
use broker::BrokerState;
use registration::Reconciler;

/// Why a share is not live. Each names a VM.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Waiting {
    #[error("waiting for VM {0} to be added")]
    Vm(String),
    #[error("waiting for a service manager in VM {0}")]
    Manager(String),
    #[error("waiting for the service manager in VM {0} to answer")]
    Answer(String),
    #[error("waiting for the service to be registered in VM {0}")]
    Service(String),
    #[error("waiting for the name to be free: VM {0} has its own service there")]
    Name(String),
    #[error("waiting for the service in VM {0} to say which interfaces it has")]
    Chain(String),
    #[error("waiting for another service in VM {0}: this one denies that it has the interface")]
    Interface(String),
    /// With the reason and the cure.
    #[error("waiting for the service manager in VM {0} to agree: {1}")]
    Refused(String, String),
}

/// Each handle in here has a reference of its own.
#[derive(Clone, Copy, Default)]
struct Held {
    /// The service, while it lives. It outlasts a restart of the manager that it came from.
    service: Option<(Handle, Service)>,
    /// What the target last had from us, which is all that we may replace.
    registered: Option<Handle>,
}

pub struct Share {
    pub policy: SharePolicy,
    /// `Ok` means live.
    pub state: Mutex<Result<(), Waiting>>,
    held: Mutex<Held>,
    broker: Mutex<BrokerState>,
    mailbox: Arc<Mailbox>,
}

#[derive(Serialize, Deserialize)]
pub struct SavedShare {
    pub name: ShareName,
    is_live: bool,
    held: Held,
    broker: BrokerState,
    mail: Mail,
}

impl SavedShare {
    /// Whether the target's manager may have the service from it. No call can take that back.
    pub fn has_registered(&self) -> bool {
        self.held.service.is_some() && self.held.registered.is_some()
    }

    /// Its broker's VM in the core.
    pub fn vm(&self) -> VmId {
        self.broker.vm
    }
}

impl Share {
    /// Its thread waits for the gate to open.
    pub fn start(
        policy: &SharePolicy,
        saved: Option<SavedShare>,
        registry: &Arc<Registry>,
    ) -> io::Result<Arc<Self>> {
        let mut shared = registry.dispatcher.lock();
        let (is_live, held, broker, mail) = match saved {
            Some(SavedShare { is_live, held, broker, mail, .. }) => (is_live, held, broker, mail),
            None => {
                let broker = BrokerState::open(&mut shared.core, policy.broker.clone());
                (false, Held::default(), broker.map_err(io::Error::other)?, Mail::default())
            }
        };
        let mailbox = Arc::new(Mailbox::new(mail));
        shared.core.configure_vm(broker.vm, policy.broker.clone());
        shared.endpoints.insert(broker.vm, Endpoint::Broker(Arc::clone(&mailbox)));
        drop(shared);
        let state = if is_live { Ok(()) } else { Err(Waiting::Manager(policy.name.from.clone())) };
        let share = Arc::new(Self {
            policy: policy.clone(),
            state: Mutex::new(state),
            held: Mutex::new(held),
            broker: Mutex::new(broker),
            mailbox,
        });
        let (started, registry) = (Arc::clone(&share), Arc::clone(registry));
        let thread = std::thread::Builder::new().name("share".into());
        thread.spawn(move || Reconciler::new(share, registry).run())?;
        Ok(started)
    }

    /// The gate must be closed.
    pub fn save(&self) -> SavedShare {
        SavedShare {
            name: self.policy.name.clone(),
            is_live: self.state.lock().is_ok(),
            held: *self.held.lock(),
            broker: *self.broker.lock(),
            mail: self.mailbox.mail.lock().clone(),
        }
    }
}
