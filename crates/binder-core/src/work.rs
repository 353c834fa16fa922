// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The todo lists of threads and processes, and who wakes for them.

use std::collections::VecDeque;

use crate::budget::Account;
use crate::failure::Verdict;
use crate::{BufferId, Core, NodeId, ProcessId, Resource, ThreadId, WatchId};

/// For so many entries a queue keeps its memory even when it is empty.
const KEPT: usize = 64;

/// How a sender learns that its transaction is on its way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub(crate) enum Completion {
    Plain,
    SpamSuspect,
    TargetFrozen,
}

/// Its parts are whole words. A copy of single bytes that were just written stalls the CPU.
#[derive(Clone, Copy, Debug)]
#[repr(u32)]
pub(crate) enum Work {
    /// A call or a reply.
    Deliver(BufferId),
    Complete(Completion),
    /// The thread's own transaction failed. If that was a reply, the verdict goes to the caller,
    /// and the replier reads a completion.
    WriteError(Option<Verdict>),
    /// A call that had been sent will get no reply.
    CallFailed(Verdict),
    /// The owner may have to take or drop references to an object.
    Node(NodeId),
    /// A death or freeze notice.
    Notice(WatchId),
    /// The confirmation that a registration is cleared.
    Cleared(WatchId),
}

/// Work in the order of its tickets. What is withdrawn leaves a gap, but never at the front.
#[derive(Default)]
pub(crate) struct Todo {
    pub entries: VecDeque<(u64, Option<Work>)>,
    pub gaps: usize,
}

impl Todo {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn len(&self) -> usize {
        self.entries.len() - self.gaps
    }

    pub fn iter(&self) -> impl Iterator<Item = Work> {
        self.entries.iter().filter_map(|(_, work)| *work)
    }

    pub fn peek(&self) -> Option<Work> {
        self.entries.front()?.1
    }

    pub fn pop(&mut self) -> Option<Work> {
        let (_, work) = self.entries.pop_front()?;
        if self.gaps > 0 || self.entries.capacity() > KEPT {
            self.tidy();
        }
        work
    }

    fn withdraw(&mut self, ticket: u64) {
        if let Ok(index) = self.entries.binary_search_by_key(&ticket, |(ticket, _)| *ticket) {
            self.gaps += usize::from(self.entries[index].1.take().is_some());
            self.tidy();
        }
    }

    /// Budgets count work, so neither gaps nor spare room may grow beyond it.
    fn tidy(&mut self) {
        while self.gaps > 0 && self.peek().is_none() {
            self.entries.pop_front();
            self.gaps -= 1;
        }
        if self.gaps > self.entries.len() / 2 {
            self.entries.retain(|(_, work)| work.is_some());
            self.gaps = 0;
        }
        if self.entries.capacity() > 4 * self.entries.len() + KEPT {
            self.entries.shrink_to(2 * self.entries.len());
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Queue {
    Thread(ThreadId),
    Process(ProcessId),
}

/// Where a piece of work waits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    pub queue: Queue,
    pub ticket: u64,
}

impl Core {
    pub(crate) fn next_ticket(&mut self) -> u64 {
        self.last_ticket += 1;
        self.last_ticket
    }

    fn todo(&mut self, queue: Queue) -> &mut Todo {
        match queue {
            Queue::Thread(thread) => &mut self.threads[thread].todo,
            Queue::Process(process) => &mut self.processes[process].todo,
        }
    }

    /// Queues work that is read along with whatever wakes the reader next.
    #[inline(always)]
    pub(crate) fn queue_quietly(&mut self, queue: Queue, work: Work) -> Place {
        let ticket = self.next_ticket();
        self.todo(queue).entries.push_back((ticket, Some(work)));
        Place { queue, ticket }
    }

    /// Queues work and wakes a reader.
    #[inline(always)]
    pub(crate) fn queue(&mut self, queue: Queue, work: Work) -> Place {
        match queue {
            Queue::Thread(thread) => {
                self.threads[thread].urgent = true;
                self.to_wake.push_back(queue);
            }
            Queue::Process(process) => self.wake_process(process),
        }
        self.queue_quietly(queue, work)
    }

    /// Wakes one idle thread, or failing that the pollers.
    pub(crate) fn wake_process(&mut self, process: ProcessId) {
        let queue = self.idle_thread_or_process(process);
        self.to_wake.push_back(queue);
    }

    pub(crate) fn idle_thread_or_process(&mut self, process: ProcessId) -> Queue {
        let Some(thread) = self.processes[process].pool.idle.pop() else {
            return Queue::Process(process);
        };
        self.threads[thread].idle = false;
        Queue::Thread(thread)
    }

    pub(crate) fn withdraw(&mut self, place: Place) {
        self.todo(place.queue).withdraw(place.ticket);
    }

    /// Empties the list of a thread or process that is going away.
    pub(crate) fn cancel_all(&mut self, queue: Queue) {
        while let Some(work) = self.todo(queue).pop() {
            match work {
                Work::Deliver(buffer) => self.cancel_delivery(buffer),
                Work::Complete(_) => {
                    if let Queue::Thread(thread) = queue {
                        self.refund(
                            Account::own(self.threads[thread].user),
                            Resource::Completions,
                            1,
                        );
                    }
                }
                Work::Node(node) => self.nodes[node].queued = None,
                Work::Notice(watch) | Work::Cleared(watch) => self.remove_watch(watch),
                Work::WriteError(_) | Work::CallFailed(_) => {}
            }
        }
    }
}
