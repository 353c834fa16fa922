// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The thread of one share, which registers the service with the target's manager and keeps that
//! in line with the source's.

use std::sync::Arc;
use std::time::Duration;

use binder_abi::Handle;
use binder_service_manager::Service;
use log::Level;

use super::broker::Broker;
use super::manager::{Found, Manager};
use super::{Held, Share, Waiting};
use crate::config::ShareName;
use crate::registry::Registry;

/// Not all that a share waits for has an event, such as the death of a target's own service.
const RETRY: Duration = Duration::from_secs(1);
/// Nor has the start of a manager behind a bridge, or a registration with Android 10's there.
const POLL: Duration = Duration::from_millis(500);
/// A refusal makes the guest log an error, and so does a lookup that its policy denies. The time
/// between those doubles up to this, and starts again with any news.
const LONGEST_RETRY: Duration = Duration::from_secs(64);
/// The least time between two rounds, however busy a manager is.
const PACE: Duration = Duration::from_millis(20);

pub struct Reconciler {
    share: Arc<Share>,
    registry: Arc<Registry>,
    broker: Broker,
    /// Something may have changed since the source's manager was last asked.
    has_news: bool,
    backoff: Duration,
    /// Whether the source's manager and the target's report no registrations.
    is_silent: [bool; 2],
    /// Those that the service is to have in the target, if they are known.
    names: Vec<String>,
}

impl Reconciler {
    pub fn new(share: Arc<Share>, registry: Arc<Registry>) -> Self {
        let broker = Broker::new(Arc::clone(&registry.dispatcher), Arc::clone(&share));
        let (is_silent, names) = Default::default();
        Self { share, registry, broker, has_news: true, backoff: RETRY, is_silent, names }
    }

    pub fn run(mut self) -> ! {
        let mut logged = self.share.state.lock().is_ok().then_some(Ok(()));
        loop {
            let state = self.reconcile();
            *self.share.state.lock() = state.clone();
            let ShareName { service, from, to, .. } = &self.share.policy.name;
            if logged.replace(state.clone()).as_ref() != Some(&state)
                && let Some(vm) = self.registry.find(to)
            {
                let text = state.as_ref().map_or_else(Waiting::to_string, |()| "live".into());
                vm.log(Level::Info, format_args!("{service} from {from}: {text}"));
            }
            self.wait(state.err());
        }
    }

    fn wait(&mut self, reason: Option<Waiting>) {
        // However much news a guest makes, it must not fill another's log.
        let is_refused = matches!(reason, Some(Waiting::Refused(..)));
        let pause = if is_refused { RETRY } else { PACE };
        let polls = self.is_silent.contains(&true) && !is_refused;
        let retry = reason.map(|reason| match reason {
            Waiting::Answer(_) => PACE,
            Waiting::Manager(_) => POLL,
            Waiting::Vm(_) | Waiting::Name(_) => RETRY,
            _ => {
                let next = LONGEST_RETRY.min(2 * self.backoff);
                std::mem::replace(&mut self.backoff, next)
            }
        });
        let retry = retry.into_iter().chain(polls.then_some(POLL)).min();
        self.has_news |= self.is_silent[0];
        self.broker.sleep(pause);
        if self.broker.wait_for_news(retry.map(|retry| retry.saturating_sub(pause))) {
            (self.has_news, self.backoff) = (true, RETRY);
        }
    }

    fn reconcile(&mut self) -> Result<(), Waiting> {
        let share = Arc::clone(&self.share);
        let (handle, service) = self.service(&share)?;
        let (policy, broker) = (&share.policy, &mut self.broker);
        let mut target = Manager::of(policy, &policy.name.to, &self.registry)?;
        self.is_silent[1] = !target.observe(broker, &policy.name.name_there)?;
        if self.names.is_empty() {
            self.names = target.names_for(broker, handle, &policy.name.name_there)?;
        }

        // A manager serves calls in order. So if no other registration is queued between the look
        // and ours, ours replaces nothing that the look did not see.
        let (revision, registered) =
            (broker.revision(target.context), share.held.lock().registered);
        let mut is_there = true;
        for name in &self.names {
            let present = target.find(broker, name)?.map(|(present, _)| present);
            broker.release(present);
            if present.is_some_and(|present| Some(present) != registered && present != handle) {
                return Err(Waiting::Name(policy.name.to.clone()));
            }
            is_there &= present == Some(handle);
        }
        if !is_there {
            target.register(broker, &self.names, service, revision)?;
        }
        broker.acquire(handle);
        share.held.lock().registered = Some(handle);
        broker.release(registered);
        Ok(())
    }

    /// The service, which is looked up again only if there is a reason to.
    fn service(&mut self, share: &Share) -> Result<(Handle, Service), Waiting> {
        let is_due = std::mem::take(&mut self.has_news) || share.held.lock().service.is_none();
        let found = if is_due { self.look_up(share) } else { Ok(None) };
        if let Ok(Some((handle, service))) = found {
            self.names.clear();
            self.broker.watch(handle);
            let old = share.held.lock().service.replace((handle, service));
            self.broker.release(old.map(|(old, _)| old));
        }
        let Held { mut service, .. } = *share.held.lock();
        let dead = service.take_if(|(handle, _)| self.broker.is_dead(*handle));
        share.held.lock().service = service;
        self.broker.release(dead.map(|(dead, _)| dead));
        service
            .ok_or_else(|| found.err().unwrap_or(Waiting::Service(share.policy.name.from.clone())))
    }

    fn look_up(&mut self, share: &Share) -> Result<Found, Waiting> {
        let (policy, broker) = (&share.policy, &mut self.broker);
        let mut source = Manager::of(policy, &policy.name.from, &self.registry)?;
        self.is_silent[0] = !source.observe(broker, &policy.name.service)?;
        let found = source.find(broker, &policy.name.service)?;
        if found.is_none() && policy.starts_service {
            source.start(broker, &policy.name.service)?;
        }
        Ok(found)
    }
}
