// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Call stacks, which span threads, processes and VMs.
//!
//! A synchronous call is one frame, and that frame is on two stacks: the sender's and the
//! receiver's.
//!
//! 1. **Send.** The frame goes on the sender's stack. `from_parent` is the sender's previous top.
//! 2. **Choose a thread.** Along `from_parent`, the nearest frame that a thread of the target
//!    process sent names the thread, for that one is blocked in this very chain. With no such
//!    frame, any idle thread will do.
//! 3. **Receive.** The frame goes on the receiver's stack. `to_parent` is its previous top.
//! 4. **Reply.** A reply answers the top frame, which the thread must have received. The replier
//!    pops by `to_parent` and the caller by `from_parent`.
//! 5. A thread takes its process's work only while its stack and its own list are empty.
//! 6. A oneway call makes no frame. Those to one object run one at a time, in order: see
//!    `Core::queue_oneway`.
//! 7. `from_parent` leads through the whole chain. One thread's stack follows `to_parent` where
//!    the thread received the frame, and `from_parent` where it sent it.

use binder_abi::TransactionFlags;

use crate::budget::Account;
use crate::failure::Verdict;
use crate::inspect::Label;
use crate::work::{Queue, Work};
use crate::{Core, FrameId, ProcessId, Resource, ThreadId};

pub(crate) struct Frame {
    /// The caller, while it lives.
    pub from: Option<ThreadId>,
    pub from_parent: Option<FrameId>,
    /// The thread that serves the call, from receipt until it replies or dies.
    pub to: Option<ThreadId>,
    pub to_parent: Option<FrameId>,
    /// The priority that the receiver returns to when it replies.
    pub saved_priority: i32,
    pub reply_accepts_fds: bool,
    pub account: Account,
    /// How many frames `from_parent` leads through.
    pub depth: usize,
    pub label: Label,
    pub sent_as: SentAs,
}

/// What the logs show of a call, even when its buffer has been freed.
#[derive(Clone, Copy, Default)]
pub(crate) struct SentAs {
    pub tid: u32,
    pub flags: TransactionFlags,
    pub priority: i32,
}

impl Core {
    /// A thread that awaits a reply can make no call, except while it serves a nested one.
    pub(crate) fn awaits_reply(&self, thread: ThreadId) -> bool {
        self.threads[thread].stack.is_some_and(|top| self.frames[top].to != Some(thread))
    }

    /// How many calls are in the chain that this thread is part of.
    pub(crate) fn chain_length(&self, thread: ThreadId) -> usize {
        self.threads[thread].stack.map_or(0, |top| self.frames[top].depth + 1)
    }

    /// Rule 1.
    pub(crate) fn push_sent(
        &mut self,
        sender: ThreadId,
        sent_as: SentAs,
        account: Account,
    ) -> FrameId {
        self.spend(account, Resource::Calls, 1);
        let frame = self.frames.insert(Frame {
            from: Some(sender),
            from_parent: self.threads[sender].stack,
            to: None,
            to_parent: None,
            saved_priority: 0,
            reply_accepts_fds: sent_as.flags.contains(TransactionFlags::ACCEPT_FDS),
            account,
            depth: self.chain_length(sender),
            label: self.threads[sender].sending,
            sent_as,
        });
        self.threads[sender].stack = Some(frame);
        frame
    }

    /// Rule 2.
    pub(crate) fn waiter_in_chain(&self, sender: ThreadId, target: ProcessId) -> Option<ThreadId> {
        self.waiters(sender).find(|&waiter| self.threads[waiter].process == target)
    }

    /// The threads that are blocked in the chain that this one is part of, the nearest first.
    pub(crate) fn waiters(&self, thread: ThreadId) -> impl Iterator<Item = ThreadId> {
        std::iter::successors(self.threads[thread].stack, |&frame| self.frames[frame].from_parent)
            .filter_map(|frame| self.frames[frame].from)
    }

    /// Rule 3.
    pub(crate) fn push_received(&mut self, receiver: ThreadId, id: FrameId) {
        let (thread, frame) = (&mut self.threads[receiver], &mut self.frames[id]);
        frame.to = Some(receiver);
        frame.to_parent = thread.stack.replace(id);
        frame.saved_priority = thread.priority;
    }

    /// Whether a reply to this call leaves its receiver with an empty stack and this priority.
    pub(crate) fn is_outermost_at(&self, frame: FrameId, priority: i32) -> bool {
        self.frames[frame].to_parent.is_none() && self.frames[frame].saved_priority == priority
    }

    /// Rule 4: the frame that a reply by this thread would answer.
    pub(crate) fn frame_to_answer(&self, replier: ThreadId) -> Option<FrameId> {
        self.threads[replier].stack.filter(|&top| self.frames[top].to == Some(replier))
    }

    /// Rule 4, for the replier.
    pub(crate) fn pop_received(&mut self, replier: ThreadId, frame: FrameId) {
        let (thread, frame) = (&mut self.threads[replier], &mut self.frames[frame]);
        frame.to = None;
        thread.stack = frame.to_parent;
        thread.set_priority(frame.saved_priority);
        let process = thread.process;
        self.finish_incoming(process);
    }

    /// Rule 4, for the caller. This ends the frame, and returns its `from_parent`.
    pub(crate) fn pop_sent(&mut self, frame: FrameId) -> Option<FrameId> {
        let Frame { from, from_parent, account, .. } = self.frames.remove(frame)?;
        self.refund(account, Resource::Calls, 1);
        if let Some(caller) = from {
            debug_assert_eq!(self.threads[caller].stack, Some(frame));
            self.threads[caller].stack = from_parent;
        }
        from_parent
    }

    /// Rule 5.
    pub(crate) fn is_free_for_process_work(&self, thread: ThreadId) -> bool {
        let thread = &self.threads[thread];
        thread.stack.is_none() && thread.todo.is_empty()
    }

    /// Rule 7, from the top down.
    pub(crate) fn stack_of(&self, thread: ThreadId) -> impl Iterator<Item = FrameId> {
        std::iter::successors(self.threads[thread].stack, move |&frame| {
            let frame = &self.frames[frame];
            if frame.to == Some(thread) { frame.to_parent } else { frame.from_parent }
        })
    }

    /// Ends a call that will get no reply. If its caller is dead, so is the call that the caller
    /// was serving, and the verdict goes to the first living waiter down the chain.
    pub(crate) fn fail_call(&mut self, frame: FrameId, verdict: Verdict) {
        let mut next = Some(frame);
        while let Some(frame) = next {
            let caller = self.frames[frame].from;
            self.trace_abandonment(frame, verdict);
            next = self.pop_sent(frame);
            if let Some(caller) = caller {
                return self.report_failed_call(caller, verdict);
            }
        }
    }

    /// Like Linux, this keeps one unread verdict. Only a thread that calls again without reading
    /// can have two.
    pub(crate) fn report_failed_call(&mut self, caller: ThreadId, verdict: Verdict) {
        if !std::mem::replace(&mut self.threads[caller].call_failure_queued, true) {
            self.queue(Queue::Thread(caller), Work::CallFailed(verdict));
        }
    }

    /// Takes a dying thread out of its frames, by rule 7. Only a call that it was serving at the
    /// top fails now. The others fail as the calls above them end, so that stacks unwind in order.
    pub(crate) fn abandon_stack(&mut self, thread: ThreadId) {
        let serving = self.frame_to_answer(thread);
        while let Some(top) = self.threads[thread].stack {
            if self.frames[top].to == Some(thread) {
                self.pop_received(thread, top);
            } else {
                self.frames[top].from = None;
                self.threads[thread].stack = self.frames[top].from_parent;
            }
        }
        if let Some(frame) = serving {
            self.fail_call(frame, Verdict::Dead);
        }
    }
}
