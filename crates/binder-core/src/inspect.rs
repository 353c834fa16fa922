// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Views of the state, for reports.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::interface::Interface;
use crate::{ContextId, Core, ProcessId, ThreadId, VmId};

/// What is remembered of a transaction only in order to report it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Label {
    pub id: u32,
    pub sender: ProcessId,
    pub receiver: ProcessId,
    pub code: u32,
    pub interface: Interface,
    pub sent: Duration,
}

/// A process, and perhaps one of its threads.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Party {
    /// The process.
    pub process: ProcessId,
    /// The name of its VM.
    pub vm: String,
    /// Its pid there.
    pub pid: i32,
    /// Its name.
    pub name: Arc<str>,
    /// The thread.
    pub tid: Option<u32>,
}

/// The state of a process.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ProcessInfo {
    /// Who it is.
    pub party: Party,
    /// Its VM.
    pub vm: VmId,
    /// The uid whose part of the budgets it uses.
    pub uid: u32,
    /// The context that it has opened.
    pub context: ContextId,
    /// Whether it manages that context.
    pub is_manager: bool,
    /// Whether it is frozen.
    pub is_frozen: bool,
    /// Its threads that have used binder.
    pub threads: usize,
    /// For each thread of its pool, the id of the call at the top of its stack.
    pub pool: Vec<Option<u32>>,
    /// How many threads wait for work.
    pub idle: usize,
    /// It has been asked for another thread, and has not started it.
    pub is_growing: bool,
    /// The pieces of work that wait for any of its threads.
    pub queued: usize,
    /// The objects that it owns.
    pub nodes: usize,
    /// The handles that it holds.
    pub handles: usize,
    /// The buffers in its mapping.
    pub buffers: usize,
}

/// A call that awaits its reply.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CallInfo {
    /// The number of its transaction.
    pub id: u32,
    /// The call that its caller was serving.
    pub parent: Option<u32>,
    /// The caller, unless it has died. It has no tid if only the thread has.
    pub from: Option<Party>,
    /// The callee, unless it has died. It has a tid while a thread serves the call.
    pub to: Option<Party>,
    /// The method's number.
    pub code: u32,
    /// The interface, if the parcel names one.
    pub interface: Option<String>,
    /// The [`Sender::now`](crate::Sender::now) with which it was sent.
    pub sent: Duration,
}

impl Core {
    pub(crate) fn party(&self, id: ProcessId, thread: Option<ThreadId>) -> Option<Party> {
        let process = self.processes.get(id)?;
        Some(Party {
            process: id,
            vm: self.vms[process.vm].config.name.to_string(),
            pid: process.identity.pid,
            name: Arc::clone(&process.identity.name),
            tid: thread.and_then(|thread| self.threads.get(thread)).map(|thread| thread.tid),
        })
    }

    /// Every process.
    pub fn processes(&self) -> Vec<ProcessInfo> {
        let describe = |id: ProcessId| {
            let process = &self.processes[id];
            let threads = process.threads.values().map(|&thread| &self.threads[thread]);
            let pool = threads.filter(|thread| thread.is_looper() || thread.polls);
            Some(ProcessInfo {
                party: self.party(id, None)?,
                vm: process.vm,
                uid: process.user.uid(),
                context: process.context,
                is_manager: self.is_manager(id),
                is_frozen: process.freezer.frozen,
                threads: process.threads.len(),
                pool: pool
                    .map(|thread| thread.stack.map(|top| self.frames[top].label.id))
                    .collect(),
                idle: process.pool.idle.len(),
                is_growing: process.pool.spawn_requested,
                queued: process.todo.len(),
                nodes: process.nodes.len(),
                handles: process.handles.len(),
                buffers: process.mapping.as_ref().map_or(0, |mapping| mapping.buffers.len()),
            })
        };
        self.processes.keys().filter_map(describe).collect()
    }

    /// Every call that awaits its reply.
    pub fn calls(&self) -> Vec<CallInfo> {
        let calls = self.frames.values().map(|frame| CallInfo {
            id: frame.label.id,
            parent: frame.from_parent.map(|parent| self.frames[parent].label.id),
            from: self.party(frame.label.sender, frame.from),
            to: self.party(frame.label.receiver, frame.to),
            code: frame.label.code,
            interface: frame.label.interface.name(),
            sent: frame.label.sent,
        });
        calls.collect()
    }

    /// How many handles a process holds to the objects of each living process.
    pub fn holdings(&self, holder: ProcessId) -> BTreeMap<ProcessId, usize> {
        let mut counts = BTreeMap::new();
        for owner in
            self.processes[holder].handles.nodes().filter_map(|node| self.nodes[node].owner)
        {
            *counts.entry(owner).or_default() += 1;
        }
        counts
    }
}
