// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Shared services. For each, a thread looks the service up in one VM's manager and registers it
//! with another's. Calls to it then go straight through the core.

mod broker;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use binder_abi::Handle;
use binder_core::ContextId;
use binder_service_manager::{Dialect, Service, read_exception};
use log::Level;
use parking_lot::Mutex;

use crate::config::SharePolicy;
use crate::dispatcher::Dispatcher;
use crate::registry::Registry;
use broker::{Broker, CallError};

/// Not all that a share waits for has an event, such as the death of a target's own service.
const RETRY: Duration = Duration::from_secs(1);
/// The least time between two rounds, however busy a manager is.
const PACE: Duration = Duration::from_millis(20);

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
    #[error(
        "waiting for the service manager in VM {0} to agree: {1}; check android_api, [broker] and the guest's policy"
    )]
    Refused(String, CallError),
}

pub struct Share {
    pub policy: SharePolicy,
    /// `Ok` means live.
    pub state: Mutex<Result<(), Waiting>>,
}

pub fn start(
    dispatcher: &Arc<Dispatcher>,
    registry: &Arc<Registry>,
) -> io::Result<Vec<Arc<Share>>> {
    let start = |policy: &SharePolicy| {
        let state = Mutex::new(Err(Waiting::Manager(policy.from.clone())));
        let share = Arc::new(Share { policy: policy.clone(), state });
        let broker =
            Broker::new(Arc::clone(dispatcher), policy.broker.clone()).map_err(io::Error::other)?;
        let reconciler = Reconciler {
            share: Arc::clone(&share),
            registry: Arc::clone(registry),
            broker,
            service: None,
            registered: None,
        };
        std::thread::Builder::new().name("share".into()).spawn(move || reconciler.run())?;
        Ok(share)
    };
    dispatcher.config.shares.iter().map(start).collect()
}

/// One side's service manager.
struct Manager {
    vm: String,
    context: ContextId,
    dialect: Dialect,
}

/// Each handle in here has a reference of its own.
struct Reconciler {
    share: Arc<Share>,
    registry: Arc<Registry>,
    broker: Broker,
    /// The service, while it lives. It outlasts a restart of the manager that it came from.
    service: Option<(Handle, Service)>,
    /// What the target last had from us, which is all that we may replace.
    registered: Option<Handle>,
}

impl Reconciler {
    fn run(mut self) -> ! {
        let mut logged = None;
        loop {
            let state = self.reconcile();
            *self.share.state.lock() = state.clone();
            let SharePolicy { service, from, to, .. } = &self.share.policy;
            if logged.replace(state.clone()).as_ref() != Some(&state)
                && let Some(vm) = self.registry.find(to)
            {
                let text = state.as_ref().map_or_else(Waiting::to_string, |()| "live".into());
                vm.log(Level::Info, format_args!("{service} from {from}: {text}"));
            }
            // Our own registration is news too, so a refusal must not bring the next at once.
            std::thread::sleep(if matches!(state, Err(Waiting::Refused(..))) {
                RETRY
            } else {
                PACE
            });
            self.broker.wait_for_news(state.is_err().then_some(RETRY));
        }
    }

    fn reconcile(&mut self) -> Result<(), Waiting> {
        let policy = self.share.policy.clone();
        let found =
            self.manager(&policy.from).and_then(|source| self.check(&source, &policy.service));
        if let Ok(Some((handle, service))) = found {
            self.broker.watch(handle);
            self.broker.release(self.service.replace((handle, service)).map(|(old, _)| old));
        }
        let dead = self.service.take_if(|(handle, _)| self.broker.is_dead(*handle));
        self.broker.release(dead.map(|(dead, _)| dead));
        let Some((handle, service)) = self.service else {
            return Err(found.err().unwrap_or(Waiting::Service(policy.from)));
        };

        let target = self.manager(&policy.to)?;
        // A manager serves calls in order. So if no other registration is queued between the look
        // and ours, ours replaces nothing that the look did not see.
        let revision = self.broker.revision(target.context);
        let present = self.check(&target, &policy.name_there)?.map(|(present, _)| present);
        let is_foreign =
            present.is_some_and(|present| Some(present) != self.registered && present != handle);
        self.broker.release(present);
        if is_foreign {
            return Err(Waiting::Name(policy.to));
        }
        if present != Some(handle) {
            let (code, parcel) = target.dialect.add(&policy.name_there, service);
            self.ask(&target, |broker| {
                broker.call(target.context, code, &parcel, revision, |reply, _| {
                    read_exception(&mut reply.reader())
                })
            })?;
        }
        self.broker.acquire(handle);
        self.broker.release(self.registered.replace(handle));
        Ok(())
    }

    fn manager(&mut self, name: &str) -> Result<Manager, Waiting> {
        let missing = || Waiting::Vm(name.into());
        let (vm, device) =
            (self.registry.find(name).ok_or_else(missing)?, &self.share.policy.device);
        let context = vm.context(device.as_bytes()).ok_or_else(missing)?;
        let dialect = Dialect::new(vm.policy.android_api, device).ok_or_else(missing)?;
        let mut manager = Manager { vm: name.into(), context, dialect };
        manager.dialect = dialect.negotiate(|code, parcel| {
            self.ask(&manager, |broker| {
                match broker.call(context, code, &parcel, None, |_, _| Ok(())) {
                    Err(CallError::Reply(error)) => Ok(Some(error)),
                    other => other.map(|()| None),
                }
            })
        })?;
        self.broker.observe(context, manager.dialect.add_code());
        Ok(manager)
    }

    /// What a manager has under a name, with a reference to it.
    fn check(
        &mut self,
        manager: &Manager,
        name: &str,
    ) -> Result<Option<(Handle, Service)>, Waiting> {
        let (code, parcel) = manager.dialect.check(name);
        self.ask(manager, |broker| {
            broker.call(manager.context, code, &parcel, None, |reply, broker| {
                // The broker has no objects, so whatever the core has translated is a handle.
                let found = manager
                    .dialect
                    .read_check(reply)?
                    .and_then(|service| Some((service.object.handle()?, service)));
                Ok(found.inspect(|(handle, _)| broker.acquire(*handle)))
            })
        })
    }

    fn ask<T>(
        &mut self,
        manager: &Manager,
        call: impl FnOnce(&mut Broker) -> Result<T, CallError>,
    ) -> Result<T, Waiting> {
        let (share, vm) = (Arc::clone(&self.share), manager.vm.clone());
        self.broker.when_slow(move || *share.state.lock() = Err(Waiting::Answer(vm)));
        call(&mut self.broker).map_err(|error| match error {
            CallError::Dead => Waiting::Manager(manager.vm.clone()),
            CallError::Overtaken => Waiting::Answer(manager.vm.clone()),
            other => Waiting::Refused(manager.vm.clone(), other),
        })
    }
}
