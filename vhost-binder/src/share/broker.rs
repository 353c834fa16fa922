// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A binder process inside the daemon, with one thread and no objects of its own.
//!
//! It has no pages, so the core stages all that it receives.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use binder_abi::{Command, Errno, Handle, HandleCookie, Return, TransactionFlags};
use binder_core::{
    ContextId, Core, Identity, ProcessId, Read, Sender, Stop, ThreadId, VmConfig, VmId,
};
use binder_service_manager::{self as manager, Call, Message, exception_text};

use super::sending::send;
use super::{Share, Waiting};
use crate::codec::printable;
use crate::dispatcher::{Dispatcher, EffectSender, Mail};
use crate::pacing::{Pass, gate};

const MAPPING: u32 = 1 << 20;
const READ_SIZE: usize = 512;
/// After this long, `status` says that a manager is not answering.
const SLOW: Duration = Duration::from_secs(1);
/// A manager's words are cut to so many letters.
const LONGEST_TEXT: usize = 200;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    #[error("it is dead")]
    Dead,
    #[error("the transaction failed")]
    Failed,
    #[error("another registration came first")]
    Overtaken,
    #[error("the answer is false")]
    Declined,
    /// With the manager's own words.
    #[error("{0}{words}", words = .1.as_ref().map_or(String::new(), |it| format!(", \"{it}\"")))]
    Reply(manager::Error, Option<String>),
}

/// All of a broker that a reload hands over, but for its mail.
#[derive(Clone, Copy)]
pub struct BrokerState {
    pub vm: VmId,
    pub(super) process: ProcessId,
    pub(super) thread: ThreadId,
    /// The one handle that is watched, and whether its death notice has come.
    pub(super) watched: Option<(Handle, bool)>,
    /// It has begun to read the outcome of a call.
    pub(super) is_calling: bool,
}

impl BrokerState {
    /// Adds a broker's VM and process to the core.
    pub fn open(core: &mut Core, config: VmConfig) -> Result<Self, Errno> {
        let (vm, mut identity) = (core.add_vm(config), Identity::new(1, 0));
        identity.name = "vhost-binder".into();
        let process = core.open(vm, ContextId::default(), identity)?;
        core.map(process, 0, MAPPING)?;
        Ok(Self { vm, process, thread: core.thread(process, 0)?, watched: None, is_calling: false })
    }
}

/// It belongs to its thread, and has a pass except while it waits.
pub struct Broker {
    dispatcher: Arc<Dispatcher>,
    state: BrokerState,
    /// It has a copy of `state` whenever the broker waits.
    share: Arc<Share>,
    pass: Pass,
    effect_sender: EffectSender,
    /// This is empty whenever it waits.
    returns: VecDeque<Return>,
    /// What becomes the share's state if the next call is slow.
    pub when_slow: Option<Waiting>,
}

impl Broker {
    /// If the state is from before a reload, this first waits for the call that was under way.
    pub fn new(dispatcher: Arc<Dispatcher>, share: Arc<Share>) -> Self {
        let state = *share.broker.lock();
        let mut broker = Self {
            effect_sender: EffectSender::new(&dispatcher),
            dispatcher,
            state,
            share,
            pass: gate::pass(),
            returns: VecDeque::new(),
            when_slow: None,
        };
        if state.is_calling {
            broker.await_returns();
            // The share asks again for whatever it needs.
            let _ = broker.finish_call(|_, _| Ok(()));
        }
        broker
    }

    fn with_core<T>(&mut self, act: impl FnOnce(&mut Core, ThreadId) -> T) -> T {
        let mut shared = self.dispatcher.lock();
        let result = act(&mut shared.core, self.state.thread);
        self.effect_sender.settle(shared);
        result
    }

    fn wait(&mut self, timeout: Option<Duration>, is_there: impl Fn(&Mail) -> bool) {
        if !is_there(&self.share.mailbox.mail.lock()) {
            *self.share.broker.lock() = self.state;
            Pass::unlocked(&mut self.pass, || self.share.mailbox.wait(timeout, is_there));
        }
    }

    pub fn sleep(&mut self, time: Duration) {
        self.wait(Some(time), |_| false);
    }

    fn write(&mut self, command: Command) {
        let mut bytes = Vec::new();
        command.encode(&mut bytes);
        // A manager can ask for its reply to be wiped, which has happened already.
        self.with_core(
            |core, thread| while matches!(core.write(thread, &mut &bytes[..]), Stop::Wipe(_)) {},
        );
    }

    pub fn acquire(&mut self, handle: Handle) {
        // Handle 0 can be a manager that was looked up by name, and must not be taken for another.
        self.dispatcher.lock().core.switch_context(self.state.process, ContextId::default());
        self.write(Command::Acquire(handle));
    }

    pub fn release(&mut self, handle: Option<Handle>) {
        handle.into_iter().for_each(|handle| self.write(Command::Release(handle)));
    }

    /// Watches this handle in place of the last, which must still be held.
    pub fn watch(&mut self, handle: Handle) {
        let registration = |handle: Handle| HandleCookie { handle, cookie: handle.0.into() };
        if self.state.watched == Some((handle, false)) {
            return;
        }
        if let Some((old, _)) = self.state.watched.replace((handle, false)) {
            self.write(Command::ClearDeathNotification(registration(old)));
        }
        self.write(Command::RequestDeathNotification(registration(handle)));
    }

    pub fn is_dead(&mut self, handle: Handle) -> bool {
        self.take_notices();
        self.state.watched == Some((handle, true))
    }

    fn take_notices(&mut self) {
        while self.with_core(|core, thread| core.poll(thread)) {
            self.read(true);
            self.note_the_rest();
        }
    }

    fn note_the_rest(&mut self) {
        while let Some(value) = self.returns.pop_front() {
            self.note(value);
        }
    }

    fn note(&mut self, value: Return) {
        if let Return::DeadBinder(cookie) = value {
            self.write(Command::DeadBinderDone(cookie));
            if let Some((_, dead)) =
                self.state.watched.as_mut().filter(|(handle, _)| u64::from(handle.0) == cookie)
            {
                *dead = true;
                // It may have come with the outcome of a call, after the share has looked.
                self.share.mailbox.mail.lock().news = true;
            }
        }
    }

    /// Makes it news when a manager comes, goes, or gets a call with this code and this text.
    pub fn observe(&mut self, context: ContextId, code: u32, text: &[u8]) {
        self.dispatcher.lock().core.observe_only(context, self.state.vm, code, text);
    }

    pub fn is_bridged(&self, context: ContextId) -> bool {
        self.dispatcher.lock().core.is_bridged(context)
    }

    pub fn revision(&self, context: ContextId) -> Option<u64> {
        self.dispatcher.lock().core.revision(context)
    }

    /// Waits for a death notice, or for news of an observed manager. Returns whether any came.
    pub fn wait_for_news(&mut self, timeout: Option<Duration>) -> bool {
        // The outcomes of its own calls have made it readable too, and are no news.
        self.share.mailbox.mail.lock().readable = false;
        let is_readable = self.with_core(|core, thread| core.poll(thread));
        self.wait(timeout, |mail| is_readable || mail.readable || mail.news);
        self.take_notices();
        std::mem::take(&mut self.share.mailbox.mail.lock().news)
    }

    fn read(&mut self, nonblocking: bool) {
        let read = Read { room: READ_SIZE, capacity: READ_SIZE, nonblocking, ..Read::default() };
        self.with_core(|core, thread| {
            core.begin(thread, 0);
            core.read(thread, read);
        });
        self.await_returns();
    }

    fn await_returns(&mut self) {
        self.wait(Some(SLOW), |mail| mail.read.is_some());
        if self.share.mailbox.mail.lock().read.is_none() {
            self.when_slow.take().into_iter().for_each(|why| *self.share.state.lock() = Err(why));
            self.wait(None, |mail| mail.read.is_some());
        }
        let bytes = self.share.mailbox.mail.lock().read.take().unwrap_or_default();
        self.returns.extend(Return::decode_all(&bytes).into_iter().flatten());
    }

    /// Makes a call in a context, unless a `revision` is given and is past. The reply's handles
    /// last until `read` returns.
    pub fn call<T>(
        &mut self,
        context: ContextId,
        call: &Call,
        revision: Option<u64>,
        read: impl FnOnce(&Message, &mut Self) -> Result<T, manager::Error>,
    ) -> Result<T, CallError> {
        let (process, mut sender) = (self.state.process, Sender::default());
        sender.now = self.dispatcher.now();
        self.with_core(|core, thread| {
            if revision.is_some() && revision != core.revision(context) {
                return Err(CallError::Overtaken);
            }
            core.switch_context(process, context);
            send(call, core, thread, &sender).ok_or(CallError::Failed)
        })?;
        self.state.is_calling = true;
        self.finish_call(read)
    }

    fn finish_call<T>(
        &mut self,
        read: impl FnOnce(&Message, &mut Self) -> Result<T, manager::Error>,
    ) -> Result<T, CallError> {
        let outcome = loop {
            match self.returns.pop_front() {
                None => self.read(false),
                Some(Return::Reply(header)) => break Ok(header),
                Some(Return::DeadReply) => break Err(CallError::Dead),
                Some(Return::FailedReply | Return::FrozenReply) => break Err(CallError::Failed),
                Some(other) => self.note(other),
            }
        };
        self.state.is_calling = false;
        // A reply is the last of its read, so no command comes between that and its acceptance.
        self.note_the_rest();
        let header = outcome?;
        let accepted = self.with_core(|core, thread| core.accept(thread, &[]));
        let reply = accepted.ok().and_then(|it| it.staged).and_then(|mut staged| {
            let bytes = &*staged.bytes();
            Message::unpack(&header, |address, length| {
                let start = usize::try_from(address.checked_sub(header.buffer)?).ok()?;
                bytes.get(start..)?.get(..usize::try_from(length).ok()?)
            })
        });
        let result = match &reply {
            None => Err(manager::Error::Malformed),
            Some(reply) if header.flags.contains(TransactionFlags::STATUS_CODE) => {
                reply.parcel.reader().i32().and_then(|status| Err(manager::Error::Status(status)))
            }
            Some(reply) => read(reply, self),
        };
        self.write(Command::FreeBuffer(header.buffer));
        result.map_err(|error| {
            let words = reply.filter(|_| matches!(error, manager::Error::Exception(_)));
            let words = words.and_then(|reply| exception_text(&reply.parcel));
            let cut = |words: String| words.chars().take(LONGEST_TEXT).collect::<String>();
            CallError::Reply(error, words.map(|words| printable(cut(words).as_bytes())))
        })
    }
}
