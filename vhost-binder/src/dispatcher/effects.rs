// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The way from the core's effects to the VMs that they concern.

use std::sync::Arc;

use binder_core::{Delivery, Effect, Effects, KEPT};
use log::Level;
use virtio_binder_protocol::{EVENT_DRAINED, EVENT_POLLABLE, EVENT_RELEASE_FILES};

use super::{Dispatcher, Endpoint, Locked};
use crate::port::{Port, events};
use crate::vm::Spent;

/// Carries effects from the core to their VMs, on the thread that caused them.
pub struct EffectSender {
    dispatcher: Arc<Dispatcher>,
    effects: Effects,
    /// One for each effect. Chosen under the lock, so that each is the session that it is meant for.
    endpoints: Vec<Option<Endpoint>>,
}

impl EffectSender {
    pub fn new(dispatcher: &Arc<Dispatcher>) -> Self {
        Self {
            dispatcher: Arc::clone(dispatcher),
            effects: Effects::default(),
            endpoints: Vec::new(),
        }
    }

    pub fn settle(&mut self, shared: Locked<'_>) {
        self.settle_after(shared, || {});
    }

    /// Runs `first` once the lock is released, and before any effect is carried out.
    pub fn settle_after(&mut self, mut shared: Locked<'_>, first: impl FnOnce()) {
        shared.core.settle(&mut self.effects);
        self.endpoints.extend(self.effects.iter().map(|(vm, effect)| {
            let Effect::Trace(trace) = effect else { return shared.endpoints.get(*vm).cloned() };
            // Under the lock, which gives all VMs' steps one order.
            shared.taps.iter().for_each(|tap| tap.offer(trace));
            None
        }));
        drop(shared);
        first();
        for ((vm, effect), endpoint) in self.effects.iter().zip(self.endpoints.drain(..)) {
            // Stand-ins go back through their agent, which may not even have lent them yet.
            if matches!(effect, Effect::ReleaseFiles(token) if self.dispatcher.relay.withdraw(*vm, *token))
            {
                continue;
            }
            match endpoint {
                Some(Endpoint::Guest(port)) => {
                    carry_out(&self.dispatcher, &port, effect, &self.effects)
                }
                Some(Endpoint::Broker(mailbox)) => mailbox.post(effect, &self.effects),
                None => {}
            }
        }
        self.effects.clear();
        self.endpoints.shrink_to(KEPT);
    }
}

/// Completes a staged buffer if the receiver has its pages already, which spares the guest a
/// request. That is the rule with `TF_CLEAR_BUF`, and rsbinder sets that on every call.
fn complete(dispatcher: &Dispatcher, delivery: &Delivery) -> bool {
    if !delivery.needs_accept || delivery.file_count > 0 {
        return false;
    }
    let mapping = dispatcher.lock().mappings.get(delivery.receiver).cloned();
    let take = || dispatcher.lock().core.accept_early(delivery);
    mapping.is_some_and(|mapping| mapping.complete(&delivery.buffer, take))
}

fn carry_out(dispatcher: &Dispatcher, port: &Port, effect: &Effect, effects: &Effects) {
    let describe = |pid: i32| port.programs.lock().describe(pid);
    match effect {
        Effect::Read(result) => {
            let completed = result.delivery.as_ref().is_some_and(|it| complete(dispatcher, it));
            events::answer_read(result, effects.returns(result), completed, |event| {
                if result.delivery.is_some() && port.is_held() {
                    dispatcher.relay.deliver(port, event.concat());
                } else {
                    port.send(event);
                }
            });
        }
        Effect::Pollable(process) => events::notify(port, EVENT_POLLABLE, *process),
        Effect::Drained(process) => events::notify(port, EVENT_DRAINED, *process),
        Effect::ReleaseFiles(token) => events::notify(port, EVENT_RELEASE_FILES, *token),
        Effect::Failed(pid, failure) => {
            let level = if failure.is_due_to_vm_boundary() { Level::Warn } else { Level::Debug };
            if log::log_enabled!(level) {
                let program = describe(*pid);
                port.vm
                    .log(level, format_args!("a transaction from {program} failed with {failure}"));
            }
        }
        Effect::OverBudget(resource) => port.vm.refuse(&Spent::Whole(resource.name())),
        Effect::OverPart(resource, user) => {
            port.vm.refuse(&Spent::Part(resource.name(), user.uid()))
        }
        Effect::OverTotal(shortage) => port.vm.refuse(&Spent::new("memory_percent", *shortage)),
        Effect::ManagerRefused(pid) => port.vm.warn(format_args!(
            "{} may not be the manager: the context is kept for another VM or uid",
            describe(*pid)
        )),
        other => log::error!("VM {}: no way to carry out {other:?}", port.vm.name),
    }
}
