// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The requests of a guest's agent, and the transactions that wait for it.
//!
//! A `WRITE_READ` that takes descriptors to another VM is *parked*: it is kept unanswered while the
//! agent deals with the files, and is then served again from its transaction on. The driver sees
//! nothing but a slow request.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use binder_abi::Errno;
use binder_core::{Segment, SenderMemory, StandIns, Tally, User};
use log::Level;
use rustix::time::{self, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};
use virtio_binder_protocol::{self as wire, Request};
use vm_memory::{GuestAddress, GuestMemoryBackend};

use super::Session;
use crate::device::write_read::{self, Crossing, Retry, WriteRead};
use crate::guest::GuestMemoryMmap;
use crate::guest::message::{self, Body, MALFORMED};
use crate::guest::shortage::Spent;
use crate::relay::{Refusal, is_inbox_size};

/// An agent has ten of these to answer. Counting them leaves out the time for which a VM is paused.
const TICK: Duration = Duration::from_secs(1);
const PATIENCE: u32 = 10;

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

    fn cost(&self) -> usize {
        Self::cost_of(&self.body)
    }
}

/// The parked requests of one session.
pub struct Parking {
    /// Runs only while there are any.
    timer: Arc<OwnedFd>,
    is_ticking: bool,
    /// By the relay's number.
    pub(super) parked: BTreeMap<u32, Parked>,
    bytes: Tally,
}

impl Parking {
    /// A descriptor that becomes readable when [`Session::tick`] is due.
    pub fn new_timer() -> io::Result<Arc<OwnedFd>> {
        let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
        Ok(Arc::new(time::timerfd_create(TimerfdClockId::Monotonic, flags)?))
    }

    pub fn new(timer: Arc<OwnedFd>) -> Self {
        Self { timer, is_ticking: false, parked: BTreeMap::new(), bytes: Tally::default() }
    }

    fn set_ticking(&mut self, is_ticking: bool) {
        if std::mem::replace(&mut self.is_ticking, is_ticking) != is_ticking {
            let period = Timespec::try_from(TICK * u32::from(is_ticking)).unwrap_or_default();
            let setting = Itimerspec { it_interval: period, it_value: period };
            // This fails only for a bad descriptor or time.
            let _ = time::timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &setting);
        }
    }

    pub(super) fn insert(&mut self, id: u32, parked: Parked) {
        self.bytes.add(parked.user, parked.cost());
        self.parked.insert(id, parked);
        self.set_ticking(true);
    }

    fn remove(&mut self, id: u32) -> Option<Parked> {
        self.parked.remove(&id).inspect(|parked| self.bytes.remove(parked.user, parked.cost()))
    }

    fn select(&self, test: impl Fn(&Parked) -> bool) -> Vec<u32> {
        self.parked.iter().filter(|(_, parked)| test(parked)).map(|(&id, _)| id).collect()
    }

    pub(super) fn clear(&mut self) {
        (self.parked, self.bytes) = Default::default();
        self.set_ticking(false);
    }

    pub(super) fn interrupt(&mut self, process: u32, thread: u32) {
        for Parked { request, interrupted, .. } in self.parked.values_mut() {
            *interrupted |= (request.process, request.thread) == (process, thread);
        }
    }
}

impl Session {
    /// Sees to the answer, now or later, unless it returns an error.
    pub(super) fn write_read(
        &mut self,
        request: Request,
        body: &[u8],
        memory: &GuestMemoryMmap,
    ) -> Result<(), Errno> {
        let Some(Crossing { to, files, written }) = self.attempt(request, body, None, memory)?
        else {
            return Ok(());
        };
        let (vm, parking) = (&self.port.vm, &mut self.parking);
        let program: Arc<str> = self.port.programs.lock().describe_process(request.process).into();
        let (cost, user, budgets) = (Parked::cost_of(body), to.1, &vm.policy.budgets);
        let room =
            parking.bytes.check(user, cost, budgets.descriptor_bytes as usize, &budgets.parts);
        let asked = room
            .map_err(|shortage| Spent::new("descriptor_bytes", shortage).into())
            .and_then(|()| self.dispatcher.relay.ask(vm, to, Arc::clone(&program), files));
        let parked = Parked::new(request, body, written, user, program);
        match asked {
            Ok(id) => parking.insert(id, parked),
            Err(refusal) => self.retry(parked, Err(refusal), memory),
        }
        Ok(())
    }

    fn attempt(
        &mut self,
        request: Request,
        body: &[u8],
        retry: Option<Retry>,
        memory: &GuestMemoryMmap,
    ) -> Result<Option<Crossing>, Errno> {
        let process = self.process(&request)?;
        let Self { dispatcher, port, effect_sender, scratch, visibility, .. } = self;
        let exchange =
            WriteRead { dispatcher, port, effect_sender, memory, visibility, request, retry };
        exchange.serve(process, Body(body), scratch)
    }

    /// Serves a parked request again, if it is still there.
    fn unpark(&mut self, id: u32, verdict: Result<StandIns, Refusal>, memory: &GuestMemoryMmap) {
        if verdict.is_err() {
            self.dispatcher.relay.cancel(self.port.vm.id, id);
        }
        match (self.parking.remove(id), verdict) {
            (Some(parked), verdict) => self.retry(parked, verdict, memory),
            (None, Ok(StandIns::Ready { vm, token })) => {
                _ = self.dispatcher.relay.withdraw(vm, token)
            }
            (None, _) => {}
        }
    }

    fn retry(
        &mut self,
        parked: Parked,
        verdict: Result<StandIns, Refusal>,
        memory: &GuestMemoryMmap,
    ) {
        let Parked { request, body, written, program, interrupted, .. } = parked;
        let stand_ins = verdict.unwrap_or_else(|refusal| {
            self.port.vm.warn(format_args!(
                "a transaction from {program} failed with BR_FAILED_REPLY: a file descriptor \
                 cannot pass to another VM: {refusal}"
            ));
            StandIns::Missing
        });
        if let Err(errno) = self.attempt(request, &body, Some(Retry { written, stand_ins }), memory)
        {
            if let StandIns::Ready { vm, token } = stand_ins {
                self.dispatcher.relay.withdraw(vm, token);
            }
            self.fail_parked(&request, &body, errno);
        } else if let (true, Ok(process)) = (interrupted, self.process(&request)) {
            self.with_core(|core| core.interrupt(process, request.thread));
        }
    }

    fn fail_parked(&self, request: &Request, body: &[u8], errno: Errno) {
        write_read::release_files(&self.port, Body(body));
        message::answer(&self.port, request.tag, Some(errno), &[], &[]);
    }

    /// Answers the parked requests of a process that is closing.
    pub(super) fn abandon_parked(&mut self, process: u32) {
        for id in self.parking.select(|parked| parked.request.process == process) {
            self.dispatcher.relay.cancel(self.port.vm.id, id);
            if let Some(Parked { request, body, .. }) = self.parking.remove(id) {
                self.fail_parked(&request, &body, Errno::EBADF);
            }
        }
    }

    /// Fails the transactions whose agent has taken too long. The VM must be running.
    pub fn tick(&mut self, memory: &GuestMemoryMmap) {
        self.parking.parked.values_mut().for_each(|parked| parked.ticks += 1);
        for id in self.parking.select(|parked| parked.ticks > PATIENCE) {
            self.unpark(id, Err(Refusal::TimedOut), memory);
        }
        // Those that have come from a snapshot.
        for id in self.parking.select(|_| true) {
            if !self.dispatcher.relay.is_asking(self.port.vm.id, id) {
                self.unpark(id, Err(Refusal::Gone), memory);
            }
        }
        self.parking.set_ticking(!self.parking.parked.is_empty());
    }

    pub(super) fn serve_agent(
        &mut self,
        op: u32,
        mut body: Body<'_>,
        memory: &GuestMemoryMmap,
    ) -> Result<(), Errno> {
        if op == wire::OP_AGENT_SEND {
            return self.take_messages(body, memory);
        }
        self.dispatcher.relay.detach(self.port.vm.id);
        for id in self.parking.select(|_| true) {
            self.unpark(id, Err(Refusal::Stopped), memory);
        }
        if op == wire::OP_AGENT_DETACH {
            self.port.vm.log(Level::Info, format_args!("agent detached"));
            return Ok(());
        }
        let inbox: wire::AgentInbox = body.take()?;
        if !self.port.vm.policy.passes_descriptors {
            return Err(Errno::EPERM);
        }
        if !is_inbox_size(inbox.size) {
            return Err(MALFORMED);
        }
        if !memory.check_range(GuestAddress(inbox.address), inbox.size as usize) {
            return Err(Errno::EFAULT);
        }
        self.dispatcher.relay.attach(&self.port, inbox);
        self.port.vm.log(Level::Info, format_args!("agent attached"));
        Ok(())
    }

    fn take_messages(&mut self, mut body: Body<'_>, memory: &GuestMemoryMmap) -> Result<(), Errno> {
        let wire::AgentSend { consumed, size } = body.take()?;
        if size > wire::MAX_AGENT_SEND {
            return Err(Errno::EMSGSIZE);
        }
        let (mut messages, mut ended) = (vec![0; size as usize], Vec::new());
        // The first segment of a request, whatever it holds.
        let payload = self.scratch.segments.decode(body.0, memory, &self.port.vm.lost_memory)?;
        payload.read(Segment::Offsets, 0, &mut messages)?;
        let result = self.dispatcher.relay.receive(&self.port.vm, consumed, &messages, &mut ended);
        ended.into_iter().for_each(|(id, verdict)| self.unpark(id, verdict, memory));
        result
    }
}
