// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Bridges. A bridge is a guest's program that stands in for the processes on its kernel's own
//! driver. It manages a context, and opens that once for each process that it stands for.
//!
//! It needs what Linux tells nobody: which objects die together, and who is behind a call. It gets
//! that as [`Alias`]es. It can also kill one of its objects, and have an app pay for what it sends.

use std::hash::{DefaultHasher, Hash, Hasher};

use binder_abi::Errno;
use binder_abi::bridge::Alias;
use slotmap::Key;

use crate::buffer::Buffer;
use crate::node::{Node, Strength};
use crate::{ContextId, Core, Failure, NodeId, Outgoing, ProcessId, ThreadId, User, VmId};

/// Among the flags of a manager's node: it is a bridge's.
pub(crate) const BRIDGE: u32 = 1 << 30;

impl Core {
    /// Sets what hides the core's ids in the aliases that bridges see. It is not saved.
    pub fn set_secret(&mut self, secret: u64) {
        self.secret = secret;
    }

    /// The context that a process has opened.
    pub fn context_of(&self, process: ProcessId) -> ContextId {
        self.processes[process].context
    }

    /// Whether a bridge manages this context.
    pub fn is_bridged(&self, context: ContextId) -> bool {
        self.bridge_of(context).is_some()
    }

    #[inline(always)]
    fn bridge_of(&self, context: ContextId) -> Option<ProcessId> {
        let manager = &self.nodes[self.contexts.get(context)?.manager?];
        manager.owner.filter(|_| manager.flags & BRIDGE != 0)
    }

    /// Whether it is one of the devices that a bridge has open.
    #[inline(always)]
    pub(crate) fn is_bridge(&self, process: ProcessId) -> bool {
        let process = &self.processes[process];
        self.bridge_of(process.context).is_some_and(|bridge| {
            let bridge = &self.processes[bridge];
            (bridge.vm, bridge.identity.pid) == (process.vm, process.identity.pid)
        })
    }

    /// Whom a transaction counts against. A bridge names an app in the header.
    #[inline(always)]
    pub(crate) fn sender_of(&self, thread: ThreadId, outgoing: &Outgoing) -> User {
        let (thread, uid) = (&self.threads[thread], outgoing.header.sender_euid);
        if uid == 0 || !self.is_bridge(thread.process) {
            return thread.user;
        }
        Some(self.user(thread.vm, uid)).filter(|user| user.is_app()).unwrap_or(thread.user)
    }

    fn alias(&self, vm: VmId, flag: bool, of: Option<impl Hash>) -> u64 {
        let id = of.map_or(0, |of| {
            let mut hasher = DefaultHasher::new();
            (self.secret, vm, of).hash(&mut hasher);
            hasher.finish() | 1
        });
        let [low, high, ..] = vm.data().as_ffi().to_le_bytes();
        Alias { vm: u16::from_le_bytes([low, high]), flag, id }.into()
    }

    #[cold]
    pub(crate) fn alias_of_sender(&self, thread: ThreadId, sent: &Outgoing, to: VmId) -> u64 {
        let sender = self.sender_of(thread, sent);
        let waits = self.waiters(thread).any(|waiter| self.threads[waiter].vm == to);
        self.alias(sender.vm(), waits, sender.is_app().then_some(sender.uid()))
    }

    /// A dead object has no VM any more, and goes by that of its `giver`.
    #[cold]
    pub(crate) fn alias_of_object(&self, node: NodeId, giver: VmId) -> u64 {
        let Some(id) = self.nodes[node].owner else { return self.alias(giver, true, None::<u64>) };
        let owner = &self.processes[id];
        self.alias(owner.vm, self.is_bridge(id), Some(owner.ticket))
    }

    /// A buffer has found no room. If it is a bridge's oneway call, its real sender has succeeded
    /// already, and the bridge tries again until it is told that this is no use. So such a call
    /// may exceed its VM's share of a mapping that has no other oneway call.
    #[cold]
    pub(crate) fn reserve_for_bridge(
        &mut self,
        buffer: &mut Buffer,
        length: u32,
        failure: Failure,
    ) -> Result<(), Failure> {
        let is_relayed = buffer.is_oneway() && self.is_bridge(buffer.sender);
        match self.processes[buffer.receiver].mapping.as_mut().filter(|_| is_relayed) {
            Some(mapping) if length > mapping.size / 2 => Err(Failure::NEVER_FITS),
            Some(mapping) if mapping.oneway_use.is_empty() => {
                buffer.oversized = false;
                mapping.reserve(buffer, length, 100)
            }
            _ => Err(failure),
        }
    }

    /// `VIRTIO_BC_DISOWN`: all who hold the object now see it die. Its owner is told to release it.
    pub(crate) fn disown(&mut self, owner: ProcessId, ptr: u64) -> Result<(), Errno> {
        let known = self.processes[owner].nodes.get(&ptr).copied();
        if !self.is_bridge(owner) || known == self.manager_for(owner) {
            return Err(Errno::EINVAL);
        }
        let Some(id) = known else { return Ok(()) };
        let Node { holders, strong_holders, .. } = &mut self.nodes[id];
        let (holders, strong_holders) = (std::mem::take(holders), std::mem::take(strong_holders));
        let dead = self.nodes.insert(Node { holders, strong_holders, ..Node::default() });
        for (&holder, &handle) in &self.nodes[dead].holders {
            if let Some(reference) = self.processes[holder].handles.get_mut(handle) {
                reference.node = dead;
            }
        }
        self.announce_death(dead);
        self.review_node(dead, Strength::Weak);
        self.review_node(id, Strength::Strong);
        Ok(())
    }

    /// `VIRTIO_BC_REVISE`: something has changed at the manager that the bridge stands for.
    pub(crate) fn revise_for(&mut self, bridge: ProcessId) -> Result<(), Errno> {
        if !self.is_bridge(bridge) {
            return Err(Errno::EINVAL);
        }
        self.revise(self.processes[bridge].context);
        Ok(())
    }
}
