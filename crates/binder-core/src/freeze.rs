// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Freezing. A frozen process refuses calls and collects oneway calls.
//!
//! The core has no clock, so the guest waits between [`Core::begin_freeze`] and
//! [`Core::finish_freeze`].

use binder_abi::Errno;

use crate::node::Strength;
use crate::{Core, Effect, NodeId, ProcessId};

#[derive(Default)]
pub(crate) struct Freezer {
    pub frozen: bool,
    pub refused_call: bool,
    pub got_oneway: bool,
    /// Transactions that are queued for the process, and calls that it is serving.
    pub incoming: usize,
    pub awaited: bool,
}

/// What `BINDER_GET_FROZEN_INFO` reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrozenStatus {
    /// A call was refused since the process froze.
    pub refused_call: bool,
    /// A oneway call arrived since the process froze.
    pub got_oneway: bool,
    /// The process has transactions in progress.
    pub busy: bool,
}

impl Core {
    /// Stops new calls. Returns true if [`Effect::Drained`] is worth waiting for.
    pub fn begin_freeze(&mut self, process: ProcessId) -> bool {
        let freezer = &mut self.processes[process].freezer;
        let incoming = freezer.incoming;
        *freezer = Freezer { frozen: true, incoming, awaited: incoming > 0, ..Freezer::default() };
        freezer.awaited
    }

    /// Completes the freeze, or gives it up with `EAGAIN` if the process is still busy.
    pub fn finish_freeze(&mut self, process: ProcessId) -> Result<(), Errno> {
        if self.frozen_status(process).busy {
            self.abort_freeze(process);
            return Err(Errno::EAGAIN);
        }
        self.tell_freeze_watchers(process, true);
        Ok(())
    }

    /// Gives up a freeze that has not been finished.
    pub fn abort_freeze(&mut self, process: ProcessId) {
        let freezer = &mut self.processes[process].freezer;
        freezer.frozen = false;
        freezer.awaited = false;
    }

    /// Lets a process take calls again.
    pub fn thaw(&mut self, process: ProcessId) {
        let freezer = &mut self.processes[process].freezer;
        *freezer = Freezer { incoming: freezer.incoming, ..Freezer::default() };
        self.tell_freeze_watchers(process, false);
    }

    /// What has happened to a process since it froze.
    pub fn frozen_status(&self, process: ProcessId) -> FrozenStatus {
        let process = &self.processes[process];
        let Freezer { refused_call, got_oneway, incoming, .. } = process.freezer;
        let in_call = process.threads.values().any(|&thread| self.threads[thread].stack.is_some());
        FrozenStatus { refused_call, got_oneway, busy: incoming > 0 || in_call }
    }

    fn tell_freeze_watchers(&mut self, process: ProcessId, frozen: bool) {
        let nodes: Vec<NodeId> = self.processes[process].nodes.values().copied().collect();
        for node in nodes {
            self.announce_freeze(node, frozen);
            self.review_node(node, Strength::Weak);
        }
    }

    pub(crate) fn finish_incoming(&mut self, process: ProcessId) {
        let process = &mut self.processes[process];
        process.freezer.incoming -= 1;
        if process.freezer.incoming == 0 && std::mem::take(&mut process.freezer.awaited) {
            self.effects.push(process.vm, Effect::Drained(process.identity.id));
        }
    }
}
