// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The read half of `BINDER_WRITE_READ`, and `poll`.

use binder_abi::{Errno, Return, TransactionData, TransactionDataSecctx};

use crate::budget::Account;
use crate::priority;
use crate::work::{Completion, Queue, Work};
use crate::{BufferId, Core, Delivery, Effect, ProcessId, ReadResult, Receipt, Resource, ThreadId};

/// Work is taken only while there is room for the largest return.
const LARGEST_RETURN: usize = 4 + size_of::<TransactionDataSecctx>();

/// A request to read. The leading `BR_NOOP` is the caller's to write.
#[derive(Clone, Copy, Debug, Default)]
pub struct Read {
    /// Comes back with the result.
    pub receipt: Receipt,
    /// The room in the program's buffer.
    pub room: usize,
    /// The most that one result can carry.
    pub capacity: usize,
    /// Fail with `EAGAIN` in place of waiting.
    pub nonblocking: bool,
    /// The program's buffer already holds more than its first word, so the read may add nothing.
    pub has_returns: bool,
    /// This continues a read that had more to say, and so does not wait.
    pub resumed: bool,
}

impl Core {
    /// Starts a read. It ends in exactly one [`Effect::Read`].
    pub fn read(&mut self, thread: ThreadId, read: Read) {
        if !read.resumed {
            self.start_waiting(thread);
        }
        self.try_read(thread, read);
    }

    /// Ends the read that a thread is blocked in, if there is one, with `EINTR`.
    pub fn interrupt(&mut self, process: ProcessId, tid: u32) {
        if let Some(&thread) = self.processes[process].threads.get(&tid) {
            self.abort_read(thread, Errno::EINTR);
        }
    }

    /// Takes the `BR_TRANSACTION_COMPLETE` that a thread would read next, if there is one. This is
    /// for a reply whose outcome the guest has [foreseen](Delivery::reply_is_foreseeable).
    pub fn skip_completion(&mut self, id: ThreadId) {
        let thread = &mut self.threads[id];
        let account = Account::own(thread.user);
        match thread.todo.peek() {
            Some(Work::Complete(_)) => self.refund(account, Resource::Completions, 1),
            Some(Work::WriteError(None)) => thread.write_blocked = false,
            _ => return,
        }
        let thread = &mut self.threads[id];
        thread.todo.pop();
        thread.urgent &= !thread.todo.is_empty();
    }

    /// Whether a read would find something. Any later change brings an [`Effect::Pollable`].
    pub fn poll(&mut self, thread: ThreadId) -> bool {
        self.threads[thread].polls = true;
        self.processes[self.threads[thread].process].polled = true;
        self.has_work(thread, self.is_free_for_process_work(thread))
    }

    pub(crate) fn abort_read(&mut self, thread: ThreadId, errno: Errno) {
        if let Some(read) = self.threads[thread].reading.take() {
            self.leave_idle(thread);
            self.finish_read(
                thread,
                &read,
                ReadResult { error: Some(errno), ..ReadResult::default() },
            );
        }
    }

    /// Lets a blocked thread, or else the pollers, see work that has arrived.
    pub(crate) fn attend(&mut self, queue: Queue) {
        let process = match queue {
            Queue::Process(id)
                if self.processes.get(id).is_some_and(|process| !process.todo.is_empty()) =>
            {
                id
            }
            Queue::Process(_) => return,
            Queue::Thread(id) => {
                let Some(thread) = self.threads.get_mut(id) else { return };
                let (process, polls) = (thread.process, thread.polls);
                if let Some(read) = thread.reading.take() {
                    self.leave_idle(id);
                    return self.try_read(id, read);
                }
                if !polls || !self.has_work(id, false) {
                    return;
                }
                process
            }
        };
        let process = &mut self.processes[process];
        if std::mem::take(&mut process.polled) {
            self.effects.push(process.vm, Effect::Pollable(process.identity.id));
        }
    }

    fn has_work(&self, thread: ThreadId, serves_process: bool) -> bool {
        let thread = &self.threads[thread];
        (thread.urgent && !thread.todo.is_empty())
            || thread.must_return
            || (serves_process && !self.processes[thread.process].todo.is_empty())
    }

    fn start_waiting(&mut self, id: ThreadId) {
        let free = self.is_free_for_process_work(id);
        let thread = &mut self.threads[id];
        thread.serves_process = free;
        if free {
            thread.set_priority(priority::when_idle(self.processes[thread.process].identity.nice));
        }
    }

    fn try_read(&mut self, id: ThreadId, read: Read) {
        while read.resumed || self.has_work(id, self.threads[id].serves_process) {
            let start = self.effects.returns.len();
            let (mut result, ran_dry) = self.take_work(id, &read, start);
            result.returns = start..self.effects.returns.len();
            let thread = &self.threads[id];
            if ran_dry
                && result.returns.is_empty()
                && !(read.has_returns || read.resumed || thread.must_return)
            {
                // The work turned out to need no return.
                self.start_waiting(id);
                continue;
            }
            result.spawn_looper = !result.more
                && thread.is_looper()
                && self.processes[thread.process].pool.request_spawn();
            return self.finish_read(id, &read, result);
        }
        if read.nonblocking {
            return self.finish_read(
                id,
                &read,
                ReadResult { error: Some(Errno::EAGAIN), ..ReadResult::default() },
            );
        }
        let thread = &mut self.threads[id];
        thread.reading = Some(read);
        if thread.serves_process {
            thread.idle = true;
            self.processes[thread.process].pool.idle.push(id);
        }
    }

    #[inline(always)]
    fn finish_read(&mut self, id: ThreadId, read: &Read, mut result: ReadResult) {
        let thread = &self.threads[id];
        let (vm, process, priority) =
            (thread.vm, thread.process, result.nice.or(thread.priority_change()));
        if !result.more {
            self.end(id);
            if !self.processes[process].todo.is_empty() {
                self.wake_process(process);
            }
        }
        (result.receipt, result.nice) = (read.receipt, priority);
        self.effects.push(vm, Effect::Read(result));
    }

    /// Turns work into returns. Also says whether it stopped for lack of work.
    fn take_work(&mut self, id: ThreadId, read: &Read, start: usize) -> (ReadResult, bool) {
        let mut result = ReadResult::default();
        loop {
            let used = self.effects.returns.len() - start;
            let thread = &mut self.threads[id];
            let shared = thread.todo.is_empty() && thread.serves_process && thread.stack.is_none();
            let todo =
                if shared { &mut self.processes[thread.process].todo } else { &mut thread.todo };
            let Some(work) = todo.peek() else { return (result, true) };
            if used + LARGEST_RETURN > read.room.min(read.capacity) {
                result.more = used + LARGEST_RETURN <= read.room;
                return (result, false);
            }
            todo.pop();
            thread.urgent &= !thread.todo.is_empty();
            match work {
                Work::Deliver(buffer) => {
                    let mut delivery = self.deliver(id, buffer, used);
                    self.lend_priority(id, buffer, &mut result);
                    delivery.reply_is_foreseeable = self.is_reply_foreseeable(id, buffer);
                    result.delivery = Some(delivery);
                    return (result, false);
                }
                Work::Notice(watch) => {
                    if self.read_notice(watch) {
                        return (result, false);
                    }
                }
                Work::Cleared(watch) => self.read_cleared(watch),
                Work::Node(node) => self.read_node(node),
                Work::Complete(completion) => self.read_completion(id, completion),
                Work::WriteError(verdict) => {
                    thread.write_blocked = false;
                    verdict
                        .map_or(Return::TransactionComplete, Return::from)
                        .encode(&mut self.effects.returns);
                }
                Work::CallFailed(verdict) => {
                    thread.call_failure_queued = false;
                    Return::from(verdict).encode(&mut self.effects.returns);
                }
            }
        }
    }

    fn read_completion(&mut self, thread: ThreadId, completion: Completion) {
        let process = &self.processes[self.threads[thread].process];
        let code = match completion {
            Completion::SpamSuspect if process.detects_spam => Return::OnewaySpamSuspect.code(),
            Completion::TargetFrozen => Return::TransactionPendingFrozen.code(),
            Completion::Plain | Completion::SpamSuspect => Return::TransactionComplete.code(),
        };
        self.effects.returns.extend_from_slice(&code.to_le_bytes());
        self.refund(Account::own(process.user), Resource::Completions, 1);
    }

    fn deliver(&mut self, receiver: ThreadId, id: BufferId, position: usize) -> Delivery {
        self.trace_receipt(receiver, id);
        match self.buffers[id].frame {
            Some(frame) => self.push_received(receiver, frame),
            None => self.finish_incoming(self.buffers[id].receiver),
        }
        let (buffer, vm) = (&mut self.buffers[id], self.threads[receiver].vm);
        buffer.delivered = true;
        self.threads[receiver].delivered = Some(id);

        // A pid is given only while its process is blocked in the call, so that it is not stale.
        let caller = buffer
            .frame
            .and_then(|frame| self.frames[frame].from)
            .filter(|_| buffer.origin.0 == vm);
        let caller = caller.map(|caller| &self.processes[self.threads[caller].process].identity);
        let data =
            TransactionData { sender_pid: caller.map_or(0, |caller| caller.pid), ..buffer.header };
        let returns = &mut self.effects.returns;
        match (buffer.target, buffer.security_context) {
            (None, _) => Return::Reply(data).encode(returns),
            (Some(_), None) => Return::Transaction(data).encode(returns),
            (Some(_), Some(secctx)) => {
                Return::TransactionSecCtx(TransactionDataSecctx { data, secctx }).encode(returns)
            }
        }

        Delivery {
            position,
            buffer: buffer.range.clone(),
            caller: caller.map(|caller| caller.id),
            needs_accept: buffer.staged.is_some() || !buffer.fd_slots.is_empty(),
            files: buffer.files.unwrap_or(0),
            file_count: buffer.fd_slots.len(),
            is_plain: !buffer.is_oneway()
                && buffer.header.offsets_size == 0
                && !self.threads[receiver].write_blocked,
            reply_is_foreseeable: false,
            has_backlog: buffer.is_oneway()
                && buffer.target.is_some_and(|node| !self.nodes[node].oneway_backlog.is_empty()),
            receiver: buffer.receiver,
        }
    }

    fn is_reply_foreseeable(&self, receiver: ThreadId, id: BufferId) -> bool {
        let thread = &self.threads[receiver];
        self.buffers[id].frame.is_some_and(|frame| self.is_outermost_at(frame, thread.priority))
            && thread.todo.is_empty()
            && !thread.write_blocked
    }
}
