// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Contexts and processes, from `open` to the last `close`.

use std::collections::BTreeMap;

use binder_abi::{Errno, FlatObject, MAX_MAPPING};

use crate::buffer::Mapping;
use crate::freeze::Freezer;
use crate::handle::HandleTable;
use crate::node::Strength;
use crate::thread::Pool;
use crate::watch::Unacknowledged;
use crate::work::{Queue, Todo};
use crate::{ContextId, Core, NodeId, ProcessId, Resource, ThreadId, VmId};

#[derive(Default)]
pub(crate) struct Context {
    pub manager: Option<NodeId>,
    /// Who first managed the context. A uid means something only within its VM.
    first_manager: Option<(VmId, u32)>,
}

/// What a guest says of a process when it opens a device. It holds within that guest alone.
#[derive(Clone, Debug)]
pub struct Identity {
    /// The guest's own name for this open device.
    pub id: u32,
    /// The pid of the opener.
    pub pid: i32,
    /// The nice value that its threads return to when idle.
    pub nice: i32,
    /// Its security context, or why it has none.
    pub security_context: Result<Box<[u8]>, Errno>,
}

pub(crate) struct Process {
    pub vm: VmId,
    pub context: ContextId,
    pub identity: Identity,
    /// By tid.
    pub threads: BTreeMap<u32, ThreadId>,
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
    /// Adds a context that has no manager yet.
    pub fn add_context(&mut self) -> ContextId {
        self.contexts.insert(Context::default())
    }

    /// Removes a context. A process that still has it open finds no manager.
    pub fn remove_context(&mut self, context: ContextId) {
        self.contexts.remove(context);
    }

    /// Opens a device.
    pub fn open(
        &mut self,
        vm: VmId,
        context: ContextId,
        identity: Identity,
    ) -> Result<ProcessId, Errno> {
        self.charge(vm, Resource::Processes, 1)?;
        let process = self.processes.insert(Process {
            vm,
            context,
            identity,
            threads: BTreeMap::new(),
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
        self.vms[vm].processes.insert(process);
        Ok(process)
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
    pub fn unmap(&mut self, process: ProcessId) {
        if let Some(mapping) = &mut self.processes[process].mapping {
            mapping.unmapped = true;
        }
    }

    /// Makes every thread return from its present or next read, as closing any descriptor does.
    pub fn flush(&mut self, process: ProcessId) {
        let process = &mut self.processes[process];
        process.pool.idle.clear();
        for &id in process.threads.values() {
            let thread = &mut self.threads[id];
            thread.must_return = true;
            if thread.reading.is_some() {
                self.stirred.push_back(Queue::Thread(id));
            }
        }
    }

    /// Ends a process. Its callers get dead replies and its watchers death notices.
    pub fn close(&mut self, id: ProcessId) {
        // First, so that no work below is handed to a thread that is about to go.
        self.processes[id].pool.idle.clear();
        if self.is_manager(id) {
            self.contexts[self.processes[id].context].manager = None;
        }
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

        let vm = self.processes[id].vm;
        self.processes.remove(id);
        self.vms[vm].processes.remove(&id);
        self.refund(vm, Resource::Processes, 1);
    }

    /// Where handle 0 leads for this process.
    pub(crate) fn manager_for(&self, process: ProcessId) -> Option<NodeId> {
        self.contexts.get(self.processes[process].context)?.manager
    }

    pub(crate) fn is_manager(&self, process: ProcessId) -> bool {
        self.manager_for(process).is_some_and(|node| self.nodes[node].owner == Some(process))
    }

    pub(crate) fn become_manager(
        &mut self,
        process: ProcessId,
        object: &FlatObject,
        euid: u32,
        veto: Option<Errno>,
    ) -> Result<(), Errno> {
        let Process { vm, context: id, .. } = self.processes[process];
        let context = self.contexts.get_mut(id).ok_or(Errno::ENODEV)?;
        if context.manager.is_some() {
            return Err(Errno::EBUSY);
        }
        veto.map_or(Ok(()), Err)?;
        if *context.first_manager.get_or_insert((vm, euid)) != (vm, euid) {
            return Err(Errno::EPERM);
        }
        let node = self.node_for(process, object)?;
        // The manager's object lives as long as its process, with no handshake.
        for strength in [Strength::Weak, Strength::Strong] {
            let count = &mut self.nodes[node].counts[strength];
            count.local += 1;
            count.owner_holds = true;
        }
        self.contexts[id].manager = Some(node);
        Ok(())
    }
}
