// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Sending a call or a reply, in two steps with the copy between them.

use std::ops::Range;
use std::time::Duration;

use binder_abi::{
    Errno, ExtendedError, FlatObject, Handle, PtrCookie, Return, TransactionData, TransactionFlags,
};

use crate::budget::Account;
use crate::buffer::Buffer;
use crate::inspect::Label;
use crate::log::Stamp;
use crate::node::Strength;
use crate::priority;
use crate::stack::SentAs;
use crate::thread::NO_ERROR;
use crate::translate::Permits;
use crate::work::{Completion, Queue, Work};
use crate::{
    BufferId, Core, Effect, Failure, FrameId, NodeId, Outgoing, Parcel, ProcessId, Resource,
    Shortage, Staged, StandIns, ThreadId, VmId,
};

/// What the guest's security module allows. It has a say only within its own VM.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Clearance {
    /// The guest makes no checks.
    #[default]
    Unchecked,
    /// The guest has checked one peer, which may not be the real one.
    Checked {
        /// The peer's [`Identity::id`](crate::Identity::id).
        peer: u32,
        /// The sender may call it.
        call: bool,
        /// The sender may pass it objects.
        objects: bool,
    },
}

/// The files that the guest holds for a transaction's descriptors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Files {
    /// Stands for them within the VM. If `count` is not 0, the core releases it exactly once,
    /// unless [stand-ins](StandIns::Ready) have taken their place.
    pub token: u32,
    /// How many it holds, in the order of the descriptors.
    pub count: usize,
    /// Why it does not hold the next.
    pub error: Option<Errno>,
}

/// What the guest says of one transaction.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Sender {
    /// The process's effective uid.
    pub euid: u32,
    /// What it is allowed.
    pub clearance: Clearance,
    /// Its files.
    pub files: Files,
    /// What takes their place in another VM.
    pub stand_ins: StandIns,
    /// The time on any one clock, for reports.
    pub now: Duration,
    /// It would take `BR_TRANSACTION_PENDING_FROZEN` for an error.
    pub predates_pending_frozen: bool,
}

/// How [`Core::prepare`] ended.
#[derive(Debug)]
#[must_use]
pub enum Preparation {
    /// The parcel is translated and has a buffer.
    Ready(Prepared),
    /// The transaction failed, and whoever has to know will read so.
    Failed,
    /// Nothing was done, and the token is still the caller's: the guest has to check this peer.
    Check(u32),
}

/// One attempt to send. Its label is the sender's `sending`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Attempt {
    pub sender: ThreadId,
    /// The call that this answers.
    pub answers: Option<FrameId>,
    pub predates_pending_frozen: bool,
    /// The rest is for reports.
    pub is_reply: bool,
    pub is_oneway: bool,
    pub handle: Handle,
    pub node: Option<NodeId>,
    /// Of the data and of the offsets.
    pub sizes: [u32; 2],
    /// What a reply begins with.
    pub first_word: i32,
}

/// A transaction whose payload is to be copied. It must be passed to [`Core::commit`].
#[derive(Debug)]
#[must_use]
pub struct Prepared {
    attempt: Attempt,
    buffer: BufferId,
    receiver: ProcessId,
    range: Range<u32>,
    secret: bool,
    /// [`Parcel::registration`].
    registration: Option<Box<[u8]>>,
}

impl Prepared {
    /// Whose mapping the buffer is in.
    pub fn receiver(&self) -> ProcessId {
        self.receiver
    }

    /// Where in that mapping the payload may be written. A payload that is to be wiped later has
    /// no such place: it is staged, so that it reaches the guest only if it is delivered.
    pub fn destination(&self) -> Option<Range<u32>> {
        (!self.secret).then(|| self.range.clone())
    }

    /// Host memory to write the payload to instead.
    pub fn stage(&self) -> Staged {
        Staged::new(self.range.len(), self.secret)
    }
}

/// Where a prepared transaction's payload went.
#[derive(Debug)]
pub enum Contents {
    /// Into the receiver's mapping.
    InPlace,
    /// Into host memory.
    Staged(Staged),
    /// The sender's memory could not be read after all.
    Unreadable,
}

/// Where a transaction goes.
pub(crate) struct Route {
    pub receiver: ProcessId,
    node: Option<NodeId>,
    pub accepts_fds: bool,
}

const DEAD_CALLER: Failure = Failure::dead(None, "the caller has died");

impl Core {
    /// Finds the target of a scanned parcel, reserves a buffer there and translates the objects.
    pub fn prepare(
        &mut self,
        thread: ThreadId,
        parcel: &mut Parcel,
        sender: &Sender,
    ) -> Preparation {
        let is_reply = parcel.outgoing.is_reply;
        let answers = self.frame_to_answer(thread).filter(|_| is_reply);
        let route = self.route(thread, &parcel.outgoing);

        let vm = self.threads[thread].vm;
        let mut clearance = Clearance::Unchecked;
        if let (Ok(route), Clearance::Checked { peer, .. }) = (&route, sender.clearance) {
            let receiver = &self.processes[route.receiver];
            if receiver.vm == vm && !(is_reply && parcel.entries.is_empty()) {
                if peer != receiver.identity.id {
                    return Preparation::Check(receiver.identity.id);
                }
                clearance = sender.clearance;
            }
        }

        self.last_transaction = self.last_transaction.wrapping_add(1);
        let number = self.last_transaction;
        self.threads[thread].sending = Label {
            id: number,
            sender: self.threads[thread].process,
            receiver: route.as_ref().map_or(ProcessId::default(), |route| route.receiver),
            code: parcel.outgoing.header.code,
            interface: parcel.interface,
            sent: sender.now,
        };
        let header = &parcel.outgoing.header;
        let attempt = Attempt {
            sender: thread,
            answers,
            predates_pending_frozen: sender.predates_pending_frozen,
            is_reply,
            is_oneway: parcel.outgoing.is_oneway(),
            handle: header.handle(),
            node: route.as_ref().map_or(None, |route| route.node),
            sizes: [header.data_size, header.offsets_size]
                .map(|size| u32::try_from(size).unwrap_or(u32::MAX)),
            first_word: parcel.first_word,
        };
        self.threads[thread].last_error = ExtendedError { id: number, ..NO_ERROR };
        if let Some(frame) = answers {
            self.pop_received(thread, frame);
        }
        let sender = Sender { clearance, ..*sender };
        let filled = route.and_then(|route| self.fill_buffer(thread, &route, parcel, &sender));
        self.assign_token(vm, &sender, filled.ok());
        match filled {
            Ok(id) => {
                let buffer = &mut self.buffers[id];
                buffer.id = number;
                Preparation::Ready(Prepared {
                    attempt,
                    buffer: id,
                    receiver: buffer.receiver,
                    range: buffer.range.clone(),
                    secret: buffer.header.flags.contains(TransactionFlags::CLEAR_BUF),
                    registration: parcel.registration.take(),
                })
            }
            Err(failure) => {
                self.fail(&attempt, failure);
                Preparation::Failed
            }
        }
    }

    /// Gives the buffer the token for its files, or else releases that.
    fn assign_token(&mut self, vm: VmId, sender: &Sender, buffer: Option<BufferId>) {
        let (vm, token) = match sender.stand_ins {
            StandIns::Ready { vm, token } => (vm, token),
            _ if sender.files.count == 0 => return,
            StandIns::Impossible | StandIns::Missing | StandIns::Unfenced => {
                (vm, sender.files.token)
            }
        };
        match buffer.map(|id| &mut self.buffers[id]) {
            Some(buffer) if buffer.account.peer == vm && !buffer.fd_slots.is_empty() => {
                buffer.files = Some(token);
            }
            _ => self.effects.push(vm, Effect::ReleaseFiles(token)),
        }
    }

    #[inline(always)]
    pub(crate) fn route(&self, thread: ThreadId, outgoing: &Outgoing) -> Result<Route, Failure> {
        if outgoing.is_reply {
            self.route_reply(self.frame_to_answer(thread))
        } else {
            self.route_call(thread, outgoing)
        }
    }

    fn route_reply(&self, answers: Option<FrameId>) -> Result<Route, Failure> {
        let frame = answers.ok_or(Failure::new(Errno::EPROTO, "there is no call to reply to"))?;
        let frame = &self.frames[frame];
        let receiver = self.threads[frame.from.ok_or(DEAD_CALLER)?].process;
        Ok(Route { receiver, node: None, accepts_fds: frame.reply_accepts_fds })
    }

    fn route_call(&self, thread: ThreadId, outgoing: &Outgoing) -> Result<Route, Failure> {
        let caller = self.threads[thread].process;
        let handle = outgoing.header.handle();
        let node = if handle == Handle::MANAGER {
            self.manager_for(caller)
                .ok_or(Failure::dead(Some(Errno::EINVAL), "there is no context manager"))?
        } else {
            let node = self.processes[caller].handles.node(handle, Strength::Strong);
            node.ok_or(Failure::invalid("the sender has no such strong handle"))?
        };
        let owner = self.nodes[node].owner;
        let receiver = owner.ok_or(Failure::dead(Some(Errno::EINVAL), "the target has died"))?;
        let origin =
            |process: ProcessId| (self.processes[process].vm, self.processes[process].identity.pid);
        if handle == Handle::MANAGER
            && origin(receiver) == origin(caller)
            && (receiver == caller || !self.is_bridge(caller))
        {
            return Err(Failure::invalid("the context manager called itself"));
        }
        let (from, to) = (origin(caller).0, origin(receiver).0);
        if from != to
            && !self.vms[from].config.allows_calls_to(&self.vms[to].config)
            && self.waiter_in_chain(thread, receiver).is_none()
        {
            return Err(Failure::FORBIDDEN);
        }
        Ok(Route {
            receiver,
            node: Some(node),
            accepts_fds: self.nodes[node].flags & FlatObject::ACCEPTS_FDS != 0,
        })
    }

    /// Fails unless the thread is in a state to send this.
    fn admit(
        &mut self,
        thread: ThreadId,
        outgoing: &Outgoing,
        clearance: Clearance,
        account: Account,
    ) -> Result<(), Failure> {
        let vm = account.payer;
        if !outgoing.is_reply {
            if matches!(clearance, Clearance::Checked { call: false, .. }) {
                return Err(Failure::new(
                    Errno::EPERM,
                    "the guest's security policy forbids the call",
                ));
            }
            if !outgoing.header.flags.contains(TransactionFlags::ONE_WAY) {
                let next = self.threads[thread].todo.peek();
                if matches!(next, Some(Work::Deliver(_))) || self.awaits_reply(thread) {
                    return Err(Failure::new(
                        Errno::EPROTO,
                        "the thread has to read before it calls",
                    ));
                }
                if self.chain_length(thread) >= self.vms[vm].config.limit_of(Resource::StackDepth) {
                    let errno = self.refuse(vm, Resource::StackDepth, Shortage::Whole);
                    return Err(Failure::over_budget(errno));
                }
                self.afford(account, Resource::Calls, 1).map_err(Failure::over_budget)?;
            }
        }
        let own = Account::own(self.threads[thread].user);
        self.afford(own, Resource::Completions, 1).map_err(Failure::over_budget)
    }

    fn fill_buffer(
        &mut self,
        thread: ThreadId,
        route: &Route,
        parcel: &mut Parcel,
        sender: &Sender,
    ) -> Result<BufferId, Failure> {
        let account = self.account(thread, route.receiver, &parcel.outgoing);
        self.admit(thread, &parcel.outgoing, sender.clearance, account)?;
        let process = &self.processes[self.threads[thread].process];
        let (same_vm, config) = (!account.is_foreign(), &self.vms[process.vm].config);
        let node = route.node.map(|node| &self.nodes[node]);
        let wants_context = node.is_some_and(|node| node.flags & FlatObject::TXN_SECURITY_CTX != 0);
        if wants_context {
            let context = match &process.identity.security_context {
                _ if !same_vm => &config.foreign_context,
                Ok(context) => context,
                Err(errno) => {
                    return Err(Failure::new(*errno, "the sender has no security context"));
                }
            };
            // On Linux this comes before the look at the target's mapping, and other overflows after.
            if parcel
                .outgoing
                .buffers_size
                .checked_add(context.len().next_multiple_of(8) as u64)
                .is_none()
            {
                return Err(Failure::invalid("the sizes overflow"));
            }
            parcel.security_context.extend_from_slice(context);
        }

        let mut object = node.map_or(PtrCookie::default(), |node| node.object);
        let length = parcel.outgoing.length(parcel.security_context.len());
        let is_for_bridge = self.is_bridge(route.receiver);
        if is_for_bridge {
            // It could not pass this on, and by then its sender would have succeeded.
            let longest = self.processes[route.receiver].mapping.as_ref().map(|it| it.size / 4);
            if parcel.outgoing.is_oneway() && length > Some(longest.unwrap_or(u32::MAX).into()) {
                return Err(Failure::NEVER_FITS);
            }
            object.cookie = self.alias_of_sender(thread, &parcel.outgoing, account.peer);
        }
        let priority = self.threads[thread].priority;
        let buffer = Buffer {
            sender: self.threads[thread].process,
            receiver: route.receiver,
            origin: (process.vm, process.identity.pid),
            header: TransactionData {
                target: object.ptr,
                cookie: object.cookie,
                sender_pid: 0,
                sender_euid: if same_vm { sender.euid } else { config.foreign_uid(sender.euid) },
                ..parcel.outgoing.header
            },
            sender_priority: if same_vm {
                priority
            } else {
                priority::across_vms(priority, config)
            },
            stamp: Stamp { tid: self.threads[thread].tid, sent: sender.now },
            target: route.node,
            account,
            ..Buffer::default()
        };
        let id = self.allocate(buffer, length)?;

        let objects = !matches!(sender.clearance, Clearance::Checked { objects: false, .. });
        let stand_ins = (!same_vm).then_some(sender.stand_ins);
        let (accepts_fds, files) = (route.accepts_fds, sender.files);
        let permits = Permits { objects, accepts_fds, files, stand_ins, is_for_bridge };
        self.translate(thread, id, parcel, &permits).inspect_err(|_| self.release_buffer(id))?;

        let buffer = &mut self.buffers[id];
        let (offsets, context) = parcel.positions();
        buffer.header.offsets = buffer.header.buffer + u64::from(offsets);
        buffer.security_context = wants_context.then(|| buffer.header.buffer + u64::from(context));
        Ok(id)
    }

    /// Queues a prepared transaction for its receiver, which may have died in the meantime.
    pub fn commit(&mut self, prepared: Prepared, contents: Contents) {
        let Prepared { attempt, buffer, receiver, registration, .. } = &prepared;
        match self.store(*buffer, contents).and_then(|()| self.dispatch(attempt, *buffer)) {
            Ok(()) => self.note_call(attempt, *receiver, registration.as_deref()),
            Err(failure) => {
                self.release_buffer(*buffer);
                self.fail(attempt, failure);
            }
        }
    }

    fn store(&mut self, id: BufferId, contents: Contents) -> Result<(), Failure> {
        let account =
            self.buffers.get(id).ok_or(Failure::dead(None, "the target has died"))?.account;
        match contents {
            Contents::InPlace => {}
            Contents::Unreadable => {
                return Err(Failure::new(Errno::EFAULT, "the payload cannot be read"));
            }
            Contents::Staged(mut staged) => {
                self.charge(account, Resource::StagedBytes, staged.bytes().len())
                    .map_err(Failure::over_budget)?;
                self.buffers[id].staged = Some(staged);
            }
        }
        Ok(())
    }

    fn dispatch(&mut self, attempt: &Attempt, id: BufferId) -> Result<(), Failure> {
        let buffer = &self.buffers[id];
        let Buffer { receiver, account, oversized, .. } = *buffer;
        let sent_as = SentAs {
            tid: buffer.stamp.tid,
            flags: buffer.header.flags,
            priority: buffer.sender_priority,
        };
        let oneway_target = buffer.target.filter(|_| buffer.is_oneway());
        let mut completion =
            if buffer.spam_suspect { Completion::SpamSuspect } else { Completion::Plain };
        let freezer = &mut self.processes[receiver].freezer;
        let own = Queue::Thread(attempt.sender);

        if let Some(frame) = attempt.answers {
            let caller = self.frames[frame].from.ok_or(DEAD_CALLER)?;
            self.note_sent(attempt, id);
            self.pop_sent(frame);
            self.queue(Queue::Thread(caller), Work::Deliver(id));
            self.queue(own, Work::Complete(completion));
        } else if let Some(node) = oneway_target {
            if freezer.frozen {
                freezer.got_oneway = true;
                if !attempt.predates_pending_frozen {
                    completion = Completion::TargetFrozen;
                }
                self.drop_outdated(node, id);
            }
            self.note_sent(attempt, id);
            self.queue_oneway(node, id);
            self.queue(own, Work::Complete(completion));
        } else {
            if freezer.frozen {
                freezer.refused_call = true;
                return Err(Failure::FROZEN);
            }
            let queue = match self.waiter_in_chain(attempt.sender, receiver) {
                Some(waiter) => Queue::Thread(waiter),
                None => self.idle_thread_or_process(receiver),
            };
            let frame = self.push_sent(attempt.sender, sent_as, account);
            self.note_sent(attempt, id);
            self.buffers[id].frame = Some(frame);
            let place = self.queue(queue, Work::Deliver(id));
            if let (true, Some(mapping)) = (oversized, &mut self.processes[receiver].mapping) {
                mapping.oversized = Some((id, place));
            }
            // The caller has nothing to do until the reply comes, so it is not woken for this.
            self.queue_quietly(own, Work::Complete(completion));
        }
        self.processes[receiver].freezer.incoming += 1;
        self.spend(Account::own(self.threads[attempt.sender].user), Resource::Completions, 1);
        Ok(())
    }

    /// `TF_UPDATE_TXN`: drops the oldest waiting call that the new one makes pointless.
    fn drop_outdated(&mut self, node: NodeId, new: BufferId) {
        let likeness = |id: BufferId| {
            let Buffer { origin, header, .. } = &self.buffers[id];
            (*origin, header.code, header.flags)
        };
        if !self.buffers[new].header.flags.contains(TransactionFlags::UPDATE_TXN) {
            return;
        }
        let index =
            self.nodes[node].oneway_backlog.iter().position(|&old| likeness(old) == likeness(new));
        if let Some(old) = index.and_then(|index| self.nodes[node].oneway_backlog.remove(index)) {
            self.processes[self.buffers[old].receiver].freezer.incoming -= 1;
            self.release_buffer(old);
        }
    }

    /// A failed call is the sender's loss. A failed reply is the caller's.
    fn fail(&mut self, attempt: &Attempt, failure: Failure) {
        let error = ExtendedError {
            id: self.threads[attempt.sender].sending.id,
            command: Return::from(failure.verdict).code(),
            param: failure.errno.map_or(0, Errno::negated),
        };
        self.note_failure(attempt.sender, failure);
        self.log_failure(attempt, error);
        let sender = &mut self.threads[attempt.sender];
        sender.write_blocked = true;
        self.effects
            .push(sender.vm, Effect::Failed(self.processes[sender.process].identity.pid, failure));

        let Some(frame) = attempt.answers else {
            sender.last_error = error;
            self.queue(Queue::Thread(attempt.sender), Work::WriteError(Some(failure.verdict)));
            return;
        };
        if let Some(caller) = self.frames[frame].from
            && self.threads[caller].last_error.command == NO_ERROR.command
        {
            self.threads[caller].last_error = error;
        }
        self.queue(Queue::Thread(attempt.sender), Work::WriteError(None));
        self.fail_call(frame, failure.verdict);
    }
}
