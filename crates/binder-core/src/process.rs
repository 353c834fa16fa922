// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Processes, from `open` to the last `close`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use binder_abi::{Errno, MAX_MAPPING};

use crate::budget::Account;
use crate::freeze::Freezer;
use crate::handle_table::HandleTable;
use crate::mapping::Mapping;
use crate::thread::Pool;
use crate::watch::Unacknowledged;
use crate::work::{Queue, Todo};
use crate::{ContextId, Core, Effect, NodeId, ProcessId, Resource, ThreadId, User, VmId};

/// What a guest says of a process when it opens a device. It holds within that guest alone.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Identity {
    /// The guest's own name for this open device.
    pub id: u32,
    /// The pid of the opener.
    pub pid: i32,
    /// The nice value that its threads return to when idle. If this has a [policy](Core::begin),
    /// they are given priorities as on Android's kernels.
    pub nice: i32,
    /// Its security context, or why it has none.
    pub security_context: Result<Box<[u8]>, Errno>,
    /// What to call it in reports.
    pub name: Arc<str>,
    /// The uid whose part of the budgets it uses.
    pub uid: u32,
    /// The name of the device, for [logs](Core::write_log).
    pub device: Arc<str>,
}

impl Identity {
    /// A process of root's with normal priority, no security context and no name.
    pub fn new(id: u32, pid: i32) -> Self {
        let (name, device) = Default::default();
        Self { id, pid, nice: 0, security_context: Err(Errno::EINVAL), name, uid: 0, device }
    }
}

pub(crate) struct Process {
    /// Orders the processes. Their ids cannot, since a restored core reuses other slots.
    pub ticket: u64,
    pub vm: VmId,
    pub user: User,
    pub context: ContextId,
    pub identity: Identity,
    /// By tid.
    pub threads: BTreeMap<u32, ThreadId>,
    /// The tids of the threads that may lack `must_return`. A flush need not visit the others.
    pub unflushed: BTreeSet<u32>,
    /// By pointer.
    pub nodes: BTreeMap<u64, NodeId>,
    pub handles: HandleTable,
    pub todo: Todo,
    pub pool: Pool,
    pub mapping: Option<Mapping>,
    pub freezer: Freezer,
    pub unacknowledged: Unacknowledged,
    /// A thread has polled since the last `Effect::Pollable`.
    pub polled: bool,
    pub detects_spam: bool,
}

impl Core {
    /// Opens a device.
    pub fn open(
        &mut self,
        vm: VmId,
        context: ContextId,
        identity: Identity,
    ) -> Result<ProcessId, Errno> {
        let user = self.user(vm, identity.uid);
        self.charge(Account::own(user), Resource::Processes, 1)?;
        Ok(self.add_process(user, context, identity))
    }

    /// It has been paid for.
    pub(crate) fn add_process(
        &mut self,
        user: User,
        context: ContextId,
        identity: Identity,
    ) -> ProcessId {
        let (vm, ticket) = (user.vm(), self.next_ticket());
        let process = self.processes.insert(Process {
            ticket,
            vm,
            user,
            context,
            identity,
            threads: BTreeMap::new(),
            unflushed: BTreeSet::new(),
            nodes: BTreeMap::new(),
            handles: HandleTable::default(),
            todo: Todo::default(),
            pool: Pool::default(),
            mapping: None,
            freezer: Freezer::default(),
            unacknowledged: Unacknowledged::new(),
            polled: false,
            detects_spam: false,
        });
        self.vms[vm].processes.insert(ticket, process);
        process
    }

    /// Gives a process its one mapping: `size` bytes at the address `base`.
    pub fn map(&mut self, process: ProcessId, base: u64, size: u32) -> Result<(), Errno> {
        let mapping = &mut self.processes[process].mapping;
        if mapping.is_some() {
            return Err(Errno::EBUSY);
        }
        if size == 0 || size > MAX_MAPPING || base.checked_add(size.into()).is_none() {
            return Err(Errno::EINVAL);
        }
        *mapping = Some(Mapping::new(base, size));
        Ok(())
    }

    /// Notes that the mapping is gone, so that the process receives nothing new.
    ///
    /// The files that wait for it are released, and their transactions will have to be rejected.
    /// One of them may be the process's own, which would otherwise keep itself open for ever.
    pub fn unmap(&mut self, process: ProcessId) {
        let process = &mut self.processes[process];
        let Some(mapping) = process.mapping.as_mut().filter(|mapping| !mapping.unmapped) else {
            return;
        };
        mapping.unmapped = true;
        for token in mapping.in_order().filter_map(|id| self.buffers[id].files.take()) {
            self.effects.push(process.vm, Effect::ReleaseFiles(token));
        }
    }

    /// Makes every thread return from its present or next read, as closing any descriptor does.
    pub fn flush(&mut self, process: ProcessId) {
        let process = &mut self.processes[process];
        process.pool.idle.clear();
        for tid in std::mem::take(&mut process.unflushed) {
            let id = process.threads[&tid];
            let thread = &mut self.threads[id];
            thread.must_return = true;
            if thread.reading.is_some() {
                self.to_wake.push_back(Queue::Thread(id));
            }
        }
    }

    /// Ends a process. Its callers get dead replies and its watchers death notices.
    pub fn close(&mut self, id: ProcessId) {
        // First, so that no work below is handed to a thread that is about to go.
        self.processes[id].pool.idle.clear();
        self.resign(id);
        while let Some((_, &thread)) = self.processes[id].threads.first_key_value() {
            self.exit_thread(thread);
        }
        while let Some((_, node)) = self.processes[id].nodes.pop_first() {
            self.orphan_node(node);
        }
        self.drop_all_handles(id);
        self.cancel_all(Queue::Process(id));
        self.drop_unacknowledged(id);
        self.drop_all_buffers(id);

        let Process { ticket, vm, user, .. } = self.processes[id];
        self.processes.remove(id);
        self.vms[vm].processes.remove(&ticket);
        self.refund(Account::own(user), Resource::Processes, 1);
    }
}
