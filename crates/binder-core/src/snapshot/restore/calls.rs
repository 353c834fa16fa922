// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Call chains, and the threads' stacks that follow from them by the rules in `stack.rs`.

use rustc_hash::FxHashMap;

use super::{Builder, Result, find_any, require};
use crate::failure::Verdict;
use crate::inspect::Label;
use crate::snapshot::SnapshotError;
use crate::snapshot::records::{self, Reader};
use crate::stack::{Frame, SentAs};
use crate::work::Queue;
use crate::{Core, FrameId, Resource, ThreadId};

#[derive(Default)]
pub struct Chains {
    /// The last call of each, unless a thread serves it or it has been queued.
    open: Vec<Option<FrameId>>,
    /// No thread is in two.
    of_thread: FxHashMap<ThreadId, usize>,
}

impl Chains {
    /// Returns the last call of a chain, if that can be the next piece of work in this queue.
    pub fn queue(&mut self, core: &Core, chain: usize, queue: Queue) -> Result<FrameId> {
        let frame = self.open.get_mut(chain).and_then(Option::take);
        let frame =
            frame.ok_or(SnapshotError::Invalid("a queued call is not the last of a chain"))?;
        let Queue::Thread(thread) = queue else { return Ok(frame) };
        // Either way, the thread can make no call of its own until it has read this one.
        let waits_for_it = match self.of_thread.get(&thread) {
            Some(&own) => own == chain && core.frames[frame].from != Some(thread),
            None => core.threads[thread].todo.is_empty(),
        };
        require(waits_for_it, "a call is queued for a thread that is busy").map(|()| frame)
    }

    /// Ends the calls that were with another VM.
    pub fn fail_unanswerable(self, core: &mut Core) {
        self.open.into_iter().flatten().for_each(|frame| core.fail_call(frame, Verdict::Dead));
    }

    fn join(&mut self, thread: Option<ThreadId>) -> Result<()> {
        let chain = self.open.len();
        let earlier = thread.and_then(|thread| self.of_thread.insert(thread, chain));
        require(earlier.is_none_or(|earlier| earlier == chain), "a thread is in two call chains")
    }
}

impl Builder<'_> {
    pub(super) fn chain(&mut self, first: Option<usize>, from: &mut Reader<'_>) -> Result<()> {
        let (mut caller, mut last) = (find_any(&self.built.threads, first)?, None);
        self.built.chains.join(caller)?;
        while let Some(call) = from.item::<records::Call>()? {
            let server = find_any(&self.built.threads, call.to)?;
            require(server.is_none() || server != caller, "a thread serves its own call")?;
            self.built.chains.join(server)?;
            last = Some(self.call(&call, last, [caller, server])?);
            caller = server;
        }
        require(last.is_some(), "a call chain is empty")?;
        self.built.chains.open.push(last.filter(|_| caller.is_none()));
        Ok(())
    }

    fn call(
        &mut self,
        saved: &records::Call,
        parent: Option<FrameId>,
        [caller, server]: [Option<ThreadId>; 2],
    ) -> Result<FrameId> {
        let depth = parent.map_or(0, |parent| self.core.frames[parent].depth + 1);
        if caller.is_some() && depth >= self.config.limit_of(Resource::StackDepth) {
            return Err(SnapshotError::OverBudget(Resource::StackDepth));
        }
        let label = Label {
            id: self.next_transaction(),
            sender: find_any(&self.built.processes, saved.sender)?.unwrap_or_default(),
            receiver: find_any(&self.built.processes, saved.receiver)?.unwrap_or_default(),
            code: saved.code,
            interface: saved.interface,
            sent: self.now,
        };
        let account = self.pay(saved.payer, Resource::Calls, 1)?;
        let id = self.core.frames.insert(Frame {
            from: caller,
            from_parent: parent,
            to: None,
            to_parent: None,
            saved_priority: 0,
            reply_accepts_fds: saved.reply_accepts_fds,
            account,
            depth,
            label,
            sent_as: SentAs { tid: saved.tid, flags: saved.flags, priority: saved.priority },
        });
        self.built.calls.push(id);
        if let Some(caller) = caller {
            self.core.threads[caller].stack = Some(id);
        }
        if let Some(server) = server {
            self.core.push_received(server, id);
            self.core.frames[id].saved_priority = saved.saved_priority;
            self.core.processes[self.core.threads[server].process].freezer.incoming += 1;
        }
        Ok(id)
    }
}
