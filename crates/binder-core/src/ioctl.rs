// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The ioctls that neither wait nor touch memory beyond their argument.

use std::ops::Bound;

use binder_abi::{Errno, FlatObject, Ioctl, NodeDebugInfo, NodeInfoForRef, PROTOCOL_VERSION};

use crate::node::Strength;
use crate::thread::NO_ERROR;
use crate::{Core, ProcessId, ThreadId};

impl Core {
    /// Runs an ioctl, and returns it with its argument as the program is to see it.
    ///
    /// `veto` is the objection of the guest's security module to a new context manager. After
    /// `BINDER_THREAD_EXIT`, `thread` is gone.
    pub fn ioctl(
        &mut self,
        thread: ThreadId,
        mut ioctl: Ioctl,
        euid: u32,
        veto: Option<Errno>,
    ) -> Result<Ioctl, Errno> {
        self.end(thread);
        let process = self.threads[thread].process;
        match &mut ioctl {
            Ioctl::Version(version) => *version = PROTOCOL_VERSION,
            Ioctl::SetMaxThreads(max) => self.processes[process].pool.max_spawned = *max,
            Ioctl::SetContextManager(_) => {
                self.become_manager(process, &FlatObject::default(), false, euid, veto)?
            }
            Ioctl::SetContextManagerExt(object) => {
                self.become_manager(process, object, false, euid, veto)?
            }
            // A bridge repeats this in order to learn its argument.
            Ioctl::BecomeBridge(_) if self.is_bridge(process) => {}
            Ioctl::BecomeBridge(_) => {
                self.become_manager(process, &FlatObject::default(), true, euid, veto)?
            }
            Ioctl::ThreadExit(_) => self.exit_thread(thread),
            Ioctl::GetNodeDebugInfo(info) => *info = self.node_after(process, info.ptr),
            Ioctl::GetNodeInfoForRef(info) => self.describe_handle(process, info)?,
            Ioctl::EnableOnewaySpamDetection(on) => self.processes[process].detects_spam = *on != 0,
            Ioctl::GetExtendedError(error) => {
                *error = std::mem::replace(&mut self.threads[thread].last_error, NO_ERROR);
            }
            _ => return Err(Errno::EINVAL),
        }
        Ok(ioctl)
    }

    fn node_after(&self, process: ProcessId, ptr: u64) -> NodeDebugInfo {
        let mut later =
            self.processes[process].nodes.range((Bound::Excluded(ptr), Bound::Unbounded));
        later.next().map_or_else(NodeDebugInfo::default, |(_, &node)| {
            let node = &self.nodes[node];
            NodeDebugInfo {
                ptr: node.object.ptr,
                cookie: node.object.cookie,
                has_strong_ref: node.counts[Strength::Strong].owner_holds.into(),
                has_weak_ref: node.counts[Strength::Weak].owner_holds.into(),
            }
        })
    }

    fn describe_handle(&self, process: ProcessId, info: &mut NodeInfoForRef) -> Result<(), Errno> {
        if *info != (NodeInfoForRef { handle: info.handle, ..NodeInfoForRef::default() }) {
            return Err(Errno::EINVAL);
        }
        if !self.is_manager(process) {
            return Err(Errno::EPERM);
        }
        let node = self.processes[process].handles.node(info.handle, Strength::Strong);
        let node = &self.nodes[node.ok_or(Errno::EINVAL)?];
        let clamp = |count: u64| u32::try_from(count).unwrap_or(u32::MAX);
        info.strong_count = clamp(node.counts[Strength::Strong].local + node.strong_holders);
        info.weak_count = clamp(node.counts[Strength::Weak].local);
        Ok(())
    }
}
