// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The transactions that wait for an agent.
//!
//! A `WRITE_READ` whose transaction goes to another VM is *parked* while agents deal with its files
//! or its fence. It is kept unanswered, and is then served again from its transaction on. The driver
//! sees nothing but a slow request.

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use binder_abi::Errno;
use binder_core::{StandIns, Tally, User};
use virtio_binder_protocol::{self as wire, Request};

use super::Session;
use super::write_read::{self, Crossing, Retry};
use crate::codec::Body;
use crate::descriptors::{PATIENCE, Unpassable};
use crate::memory::GuestMemoryMmap;
use crate::port::events;
use crate::vm::Spent;

#[derive(Clone)]
pub(super) struct Parked {
    pub request: Request,
    pub body: Vec<u8>,
    pub written: u32,
    pub user: User,
    pub program: Arc<str>,
    pub ticks: u32,
    /// A signal has come, which is to end the read that follows.
    pub interrupted: bool,
}

impl Parked {
    pub fn new(request: Request, body: &[u8], written: u32, user: User, program: Arc<str>) -> Self {
        Self { request, body: body.into(), written, user, program, ticks: 0, interrupted: false }
    }

    pub fn cost_of(body: &[u8]) -> usize {
        size_of::<Self>() + body.len()
    }

    pub fn cost(&self) -> usize {
        Self::cost_of(&self.body)
    }
}

/// The parked requests of one session.
#[derive(Default)]
pub struct Parking {
    /// By the relay's number.
    pub(super) parked: BTreeMap<u32, Parked>,
    /// Theirs, and those of the requests that are [held](super::held).
    pub(super) bytes: Tally,
}

impl Parking {
    fn remove(&mut self, id: u32) -> Option<Parked> {
        self.parked.remove(&id).inspect(|parked| self.bytes.remove(parked.user, parked.cost()))
    }

    pub(super) fn select(&self, test: impl Fn(&Parked) -> bool) -> Vec<u32> {
        self.parked.iter().filter(|(_, parked)| test(parked)).map(|(&id, _)| id).collect()
    }
}

impl Session {
    /// Asks the agents for what a transaction needs, and parks its request if that takes time.
    pub(super) fn cross(
        &mut self,
        (request, body): (Request, &[u8]),
        Crossing { to, files, written, settles }: Crossing,
        memory: &GuestMemoryMmap,
    ) {
        let (vm, relay) = (&self.port.vm, &self.dispatcher.relay);
        let program = || self.port.programs.lock().describe_process(request.process).into();
        let (program, user) = (LazyCell::<Arc<str>, _>::new(program), to.1);
        let room = self.room_to_park(user, body);
        let asked =
            relay.change(|it| it.ask(vm, to, || Arc::clone(&program), (files, settles), room));
        let verdict = match asked {
            Ok(Some(id)) => {
                let parked = Parked::new(request, body, written, user, Arc::clone(&program));
                return self.park(id, parked);
            }
            Ok(None) => Ok(StandIns::Missing),
            Err(refusal) => Err(refusal),
        };
        self.retry((request, body), written, verdict, memory);
    }

    pub(super) fn room_to_park(&self, user: User, body: &[u8]) -> Result<(), Spent> {
        let (cost, budgets) = (Parked::cost_of(body), &self.port.vm.policy.budgets);
        let check = |name: &'static str, limit: usize| {
            let room = self.parking.bytes.check(user, cost, limit, &budgets.parts);
            room.map_err(|shortage| Spent::new(name, shortage))
        };
        check("descriptor_bytes", budgets.descriptor_bytes as usize)
            .and_then(|()| check("memory_percent", self.port.allowance().parked))
    }

    /// Ends a thread's read, or the one that follows its request if that is still waiting.
    pub(super) fn interrupt(&mut self, id: u32, thread: u32) {
        let waiting = self.parking.parked.values_mut().chain(self.app_turns.held_mut());
        for Parked { request, interrupted, .. } in waiting {
            *interrupted |= (request.process, request.thread) == (id, thread);
        }
        if let Some(&(process, _)) = self.processes.get(&id) {
            self.with_core(|core| core.interrupt(process, thread));
        }
    }

    pub(super) fn park(&mut self, id: u32, parked: Parked) {
        self.parking.bytes.add(parked.user, parked.cost());
        self.parking.parked.insert(id, parked);
        self.port.ticker.start();
    }

    /// Serves a parked request again, if it is still there.
    pub(super) fn unpark(
        &mut self,
        id: u32,
        verdict: Result<StandIns, Unpassable>,
        memory: &GuestMemoryMmap,
    ) {
        if verdict.is_err() {
            self.dispatcher.relay.change(|it| it.cancel(self.port.vm.id, id));
        }
        match (self.parking.remove(id), verdict) {
            (Some(Parked { request, body, written, interrupted, .. }), verdict) => {
                self.retry((request, &body), written, verdict, memory);
                if interrupted {
                    self.interrupt(request.process, request.thread);
                }
            }
            (None, Ok(StandIns::Ready { vm, token })) => {
                _ = self.dispatcher.relay.withdraw(vm, token)
            }
            (None, _) => {}
        }
    }

    /// A transaction that has no files fails only if it could not begin to wait. After a wait that
    /// went wrong, the links are cut and there is nothing left to overtake.
    fn retry(
        &mut self,
        (request, body): (Request, &[u8]),
        written: u32,
        verdict: Result<StandIns, Unpassable>,
        memory: &GuestMemoryMmap,
    ) {
        let stand_ins = verdict.unwrap_or_else(|refusal| {
            let program = self.port.programs.lock().describe_process(request.process);
            if let Ok(wire::WriteRead { file_count: 1.., .. }) = Body(body).take() {
                self.port.vm.warn(format_args!(
                    "a transaction from {program} failed with BR_FAILED_REPLY: a file descriptor \
                     cannot pass to another VM: {refusal}"
                ));
            } else if let Unpassable::Budget(_) | Unpassable::BackedUp = refusal {
                self.port.vm.warn(format_args!(
                    "a transaction from {program} failed with BR_FAILED_REPLY: it cannot wait for \
                     its effects on passed files: {refusal}"
                ));
                return StandIns::Unfenced;
            }
            StandIns::Missing
        });
        if let Err(errno) = self.attempt(request, body, Some(Retry { written, stand_ins }), memory)
        {
            if let StandIns::Ready { vm, token } = stand_ins {
                self.dispatcher.relay.withdraw(vm, token);
            }
            self.fail_parked(&request, body, errno);
        }
    }

    pub(super) fn fail_parked(&self, request: &Request, body: &[u8], errno: Errno) {
        write_read::release_files(&self.port, Body(body));
        events::answer(&self.port, request.tag, Some(errno), &[], &[]);
    }

    /// Answers the parked requests of a process that is closing.
    pub(super) fn abandon_parked(&mut self, process: u32) {
        for id in self.parking.select(|parked| parked.request.process == process) {
            self.dispatcher.relay.change(|it| it.cancel(self.port.vm.id, id));
            if let Some(Parked { request, body, .. }) = self.parking.remove(id) {
                self.fail_parked(&request, &body, Errno::EBADF);
            }
        }
    }

    /// Ends the waits that have taken too long. The VM must be running.
    pub fn tick(&mut self, memory: &GuestMemoryMmap) {
        let vm = self.port.vm.id;
        self.port.ticker.stop();
        let has_markers = self.greeted && self.dispatcher.relay.change(|it| it.tick(vm));
        self.parking.parked.values_mut().for_each(|parked| parked.ticks += 1);
        for id in self.parking.select(|_| true) {
            let is_late = self.parking.parked.get(&id).is_some_and(|it| it.ticks > PATIENCE);
            if let Some(verdict) = self.dispatcher.relay.change(|it| it.verdict(vm, id, is_late)) {
                self.unpark(id, verdict, memory);
            }
        }
        if has_markers || !self.parking.parked.is_empty() {
            self.port.ticker.start();
        }
    }
}
