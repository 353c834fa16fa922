// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Threads, and the pool of loopers that a process grows on request.

use binder_abi::{Errno, ExtendedError, Return};

use crate::budget::Account;
use crate::inspect::Label;
use crate::priority;
use crate::work::{Queue, Todo};
use crate::{BufferId, Core, FrameId, ProcessId, Read, Resource, ThreadId, User, VmId};

pub(crate) const NO_ERROR: ExtendedError =
    ExtendedError { id: 0, command: Return::Ok.code(), param: 0 };

/// Bits of the looper state that Linux's logs show.
const REGISTERED: u8 = 1;
const ENTERED: u8 = 2;
const EXITED: u8 = 4;
const INVALID: u8 = 8;

#[derive(Default)]
pub(crate) struct Pool {
    /// Threads that wait for the process's work. The last, whose caches are warmest, goes first.
    pub idle: Vec<ThreadId>,
    pub max_spawned: u32,
    pub spawned: u32,
    pub spawn_requested: bool,
}

impl Pool {
    /// Whether to ask for one more looper, given that one has just taken work.
    pub fn request_spawn(&mut self) -> bool {
        let wanted =
            !self.spawn_requested && self.idle.is_empty() && self.spawned < self.max_spawned;
        self.spawn_requested |= wanted;
        wanted
    }
}

#[derive(Default)]
pub(crate) struct Thread {
    pub process: ProcessId,
    pub vm: VmId,
    pub user: User,
    pub tid: u32,
    pub todo: Todo,
    /// Some of `todo` is worth waking for. The rest rides along with it.
    pub urgent: bool,
    /// The top of the call stack.
    pub stack: Option<FrameId>,
    /// The read that the thread is blocked in.
    pub reading: Option<Read>,
    /// Whether the present read may take the process's work. Decided when it starts to wait.
    pub serves_process: bool,
    /// It may be in its pool's idle list. This spares the common wake-up a search.
    pub idle: bool,
    /// The present ioctl returns even if there is nothing to read.
    pub must_return: bool,
    /// A `Work::WriteError` is queued, and no command runs until it is read.
    pub write_blocked: bool,
    /// A `Work::CallFailed` is queued.
    pub call_failure_queued: bool,
    /// What the last read delivered, for as long as it can be accepted or rejected.
    pub delivered: Option<BufferId>,
    /// The transaction that it sent last, or is sending.
    pub sending: Label,
    pub last_error: ExtendedError,
    /// The priority that the thread came with, and the one that it should have now.
    pub priority_on_entry: i32,
    pub priority: i32,
    pub polls: bool,
    pub entered_looper: bool,
    pub registered_looper: bool,
    /// `EXITED` and `INVALID`, which only the logs show.
    pub looper_marks: u8,
}

impl Thread {
    pub fn new(process: ProcessId, user: User, tid: u32) -> Self {
        let (vm, last_error) = (user.vm(), NO_ERROR);
        Self { process, vm, user, tid, must_return: true, last_error, ..Self::default() }
    }

    pub fn is_looper(&self) -> bool {
        self.entered_looper || self.registered_looper
    }

    pub fn looper_state(&self) -> u8 {
        self.looper_marks
            | if self.registered_looper { REGISTERED } else { 0 }
            | if self.entered_looper { ENTERED } else { 0 }
    }

    pub fn set_looper_state(&mut self, state: u8) {
        self.registered_looper = state & REGISTERED != 0;
        self.entered_looper = state & ENTERED != 0;
        self.looper_marks = state & (EXITED | INVALID);
    }

    /// Objects carry minimum priorities that are no nice value, and those change nothing.
    pub fn set_priority(&mut self, priority: i32) {
        if (-20..=19).contains(&priority) || priority::has_policy(priority) {
            self.priority = priority;
        }
    }

    pub fn priority_change(&self) -> Option<i32> {
        (self.priority != self.priority_on_entry).then_some(self.priority)
    }
}

impl Core {
    /// Finds a thread of a process by its tid, or adds it. Fails with `EBUSY` if it is blocked in
    /// a read, since it cannot then be making another request.
    pub fn thread(&mut self, process: ProcessId, tid: u32) -> Result<ThreadId, Errno> {
        if let Some(&known) = self.processes[process].threads.get(&tid) {
            return if self.threads[known].reading.is_some() {
                Err(Errno::EBUSY)
            } else {
                Ok(known)
            };
        }
        let user = self.processes[process].user;
        self.charge(Account::own(user), Resource::Threads, 1)?;
        let thread = self.threads.insert(Thread::new(process, user, tid));
        self.processes[process].threads.insert(tid, thread);
        Ok(thread)
    }

    /// Starts a `BINDER_WRITE_READ`, or a part of one, by a thread that has this nice value.
    ///
    /// For the priorities of Android's kernels, a word with a scheduling policy takes the place of
    /// the nice value: here, in [`Identity::nice`](crate::Identity::nice), and so in the results.
    /// From the lowest byte up, it holds the nice value, the real-time priority, Linux's number for
    /// the policy, and `0x40`. A result has `0x60` there if the priority is lent to the thread, and
    /// so has to be cut to what the thread's resource limits allow.
    pub fn begin(&mut self, thread: ThreadId, priority: i32) {
        let thread = &mut self.threads[thread];
        thread.priority_on_entry = priority;
        thread.priority = priority;
        thread.delivered = None;
    }

    /// The nice value that the thread is to take, if commands changed it since [`Self::begin`].
    pub fn nice_change(&self, thread: ThreadId) -> Option<i32> {
        self.threads[thread].priority_change()
    }

    /// Ends a `BINDER_WRITE_READ` that reads nothing.
    pub fn end(&mut self, thread: ThreadId) {
        let thread = &mut self.threads[thread];
        if std::mem::take(&mut thread.must_return) {
            self.processes[thread.process].unflushed.insert(thread.tid);
        }
    }

    #[inline(always)]
    pub(crate) fn leave_idle(&mut self, id: ThreadId) {
        let thread = &mut self.threads[id];
        let idle = &mut self.processes[thread.process].pool.idle;
        if std::mem::take(&mut thread.idle)
            && let Some(index) = idle.iter().rposition(|&other| other == id)
        {
            idle.remove(index);
        }
    }

    pub(crate) fn enter_looper(&mut self, thread: ThreadId) {
        let thread = &mut self.threads[thread];
        thread.entered_looper = true;
        thread.looper_marks |= if thread.registered_looper { INVALID } else { 0 };
    }

    pub(crate) fn exit_looper(&mut self, thread: ThreadId) {
        self.threads[thread].looper_marks |= EXITED;
    }

    pub(crate) fn register_looper(&mut self, thread: ThreadId) {
        let thread = &mut self.threads[thread];
        let pool = &mut self.processes[thread.process].pool;
        if !thread.entered_looper && pool.spawn_requested {
            pool.spawn_requested = false;
            pool.spawned = pool.spawned.saturating_add(1);
        } else {
            thread.looper_marks |= INVALID;
        }
        thread.registered_looper = true;
    }

    pub(crate) fn exit_thread(&mut self, id: ThreadId) {
        self.abort_read(id, Errno::EBADF);
        self.abandon_stack(id);
        self.cancel_all(Queue::Thread(id));
        if let Some(thread) = self.threads.remove(id) {
            self.processes[thread.process].threads.remove(&thread.tid);
            self.processes[thread.process].unflushed.remove(&thread.tid);
            self.refund(Account::own(thread.user), Resource::Threads, 1);
        }
    }
}
