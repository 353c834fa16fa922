// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The todo lists of threads and processes, and who wakes for them.

use std::collections::BTreeMap;

use crate::failure::Verdict;
use crate::{BufferId, Core, NodeId, ProcessId, Resource, ThreadId, WatchId};

/// How a sender learns that its transaction is on its way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Completion {
    Plain,
    SpamSuspect,
    TargetFrozen,
}

#[derive(Clone, Copy, Debug)]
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

/// Work by ticket, so that it is in order and can also be withdrawn.
pub(crate) type Todo = BTreeMap<u64, Work>;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Queue {
    Thread(ThreadId),
    Process(ProcessId),
}

/// Where a piece of work waits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    queue: Queue,
    ticket: u64,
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
    pub(crate) fn queue_quietly(&mut self, queue: Queue, work: Work) -> Place {
        let ticket = self.next_ticket();
        self.todo(queue).insert(ticket, work);
        Place { queue, ticket }
    }

    /// Queues work and wakes a reader.
    pub(crate) fn queue(&mut self, queue: Queue, work: Work) -> Place {
        match queue {
            Queue::Thread(thread) => {
                self.threads[thread].urgent = true;
                self.stirred.push_back(queue);
            }
            Queue::Process(process) => self.wake_process(process),
        }
        self.queue_quietly(queue, work)
    }

    /// Wakes one idle thread, or failing that the pollers.
    pub(crate) fn wake_process(&mut self, process: ProcessId) {
        let queue = self.idle_thread_or_process(process);
        self.stirred.push_back(queue);
    }

    pub(crate) fn idle_thread_or_process(&mut self, process: ProcessId) -> Queue {
        let Some(thread) = self.processes[process].pool.idle.pop() else {
            return Queue::Process(process);
        };
        self.threads[thread].idle = false;
        Queue::Thread(thread)
    }

    pub(crate) fn withdraw(&mut self, place: Place) {
        self.todo(place.queue).remove(&place.ticket);
    }

    /// Empties the list of a thread or process that is going away.
    pub(crate) fn cancel_all(&mut self, queue: Queue) {
        while let Some((_, work)) = self.todo(queue).pop_first() {
            match work {
                Work::Deliver(buffer) => self.cancel_delivery(buffer),
                Work::Complete(_) => {
                    if let Queue::Thread(thread) = queue {
                        self.refund(self.threads[thread].vm, Resource::Completions, 1);
                    }
                }
                Work::Node(node) => self.nodes[node].queued = None,
                Work::Notice(watch) | Work::Cleared(watch) => self.remove_watch(watch),
                Work::WriteError(_) | Work::CallFailed(_) => {}
            }
        }
    }
}
