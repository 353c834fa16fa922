// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Nodes: the objects that a process has sent out, and the handshake that keeps them alive.
//!
//! The owner holds one weak and one strong reference on behalf of all other users. It is told to
//! take them (`BR_INCREFS`, `BR_ACQUIRE`) and to drop them (`BR_RELEASE`, `BR_DECREFS`). Until it
//! confirms that it has taken one, the request itself counts as a use, so that another of its
//! threads is never told to drop what has not been taken yet.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Index, IndexMut};

use binder_abi::{Errno, FlatObject, Handle, PtrCookie, Return};

use crate::budget::Account;
use crate::work::{Place, Queue, Work};
use crate::{BufferId, Core, NodeId, ProcessId, Resource, ThreadId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Strength {
    Weak,
    Strong,
}

impl Strength {
    pub fn of(object: &FlatObject) -> Self {
        if object.is_strong() { Self::Strong } else { Self::Weak }
    }
}

/// One `T` for each strength.
#[derive(Default)]
pub(crate) struct ByStrength<T>(pub [T; 2]);

impl<T> Index<Strength> for ByStrength<T> {
    type Output = T;
    fn index(&self, strength: Strength) -> &T {
        &self.0[strength as usize]
    }
}

impl<T> IndexMut<Strength> for ByStrength<T> {
    fn index_mut(&mut self, strength: Strength) -> &mut T {
        &mut self.0[strength as usize]
    }
}

#[derive(Default)]
pub(crate) struct Count {
    /// Uses within the owner: its buffers, and an unconfirmed request.
    pub local: u64,
    /// The owner has been told to hold a reference.
    pub owner_holds: bool,
    pub unconfirmed: bool,
}

#[derive(Default)]
pub(crate) struct Node {
    /// `None` once the owner has died.
    pub owner: Option<ProcessId>,
    pub account: Account,
    pub object: PtrCookie,
    /// The flags that the object had when it was first sent.
    pub flags: u32,
    pub holders: BTreeMap<ProcessId, Handle>,
    pub strong_holders: u64,
    pub counts: ByStrength<Count>,
    pub queued: Option<Place>,
    /// A oneway call is queued for the owner or being served, and the backlog waits for it.
    pub oneway_running: bool,
    pub oneway_backlog: VecDeque<BufferId>,
}

impl Node {
    fn is_used(&self, strength: Strength) -> bool {
        self.counts[strength].local > 0
            || match strength {
                Strength::Strong => self.strong_holders > 0,
                Strength::Weak => !self.holders.is_empty(),
            }
    }

    pub fn is_needed(&self) -> bool {
        self.is_used(Strength::Strong) || self.is_used(Strength::Weak)
    }
}

impl Core {
    /// Finds the node for an object of `owner`, or adds it.
    pub(crate) fn node_for(
        &mut self,
        owner: ProcessId,
        object: &FlatObject,
        account: Account,
    ) -> Result<NodeId, Errno> {
        if let Some(&known) = self.processes[owner].nodes.get(&object.binder) {
            return Ok(known);
        }
        self.charge(account, Resource::Nodes, 1)?;
        let node = self.nodes.insert(Node {
            owner: Some(owner),
            account,
            object: object.ptr_cookie(),
            flags: object.flags,
            ..Node::default()
        });
        self.processes[owner].nodes.insert(object.binder, node);
        Ok(node)
    }

    /// Has the thread that is sending its own object take the reference. It reads that request
    /// before the send completes, while the object is sure to exist.
    pub(crate) fn ask_sender_to_hold(&mut self, id: NodeId, strength: Strength, sender: ThreadId) {
        let node = &self.nodes[id];
        match (node.queued, strength) {
            _ if node.counts[strength].owner_holds => return,
            (Some(_), Strength::Weak) => return,
            (Some(elsewhere), Strength::Strong) => self.withdraw(elsewhere),
            (None, _) => {}
        }
        self.nodes[id].queued = Some(self.queue_quietly(Queue::Thread(sender), Work::Node(id)));
    }

    pub(crate) fn drop_local_use(&mut self, node: NodeId, strength: Strength) {
        self.nodes[node].counts[strength].local -= 1;
        self.review_node(node, strength);
    }

    /// Acts on the loss of a use: if it was the last of its strength, the owner is told, or the
    /// node goes if the owner never heard of it.
    pub(crate) fn review_node(&mut self, id: NodeId, strength: Strength) {
        let Some(node) = self.nodes.get(id).filter(|node| !node.is_used(strength)) else {
            return;
        };
        match node.owner {
            Some(owner) if node.counts.0.iter().any(|count| count.owner_holds) => {
                if node.queued.is_none() {
                    self.nodes[id].queued = Some(self.queue(Queue::Process(owner), Work::Node(id)));
                }
            }
            _ if node.is_needed() => {}
            _ => self.remove_node(id),
        }
    }

    fn remove_node(&mut self, id: NodeId) {
        let Some(node) = self.nodes.remove(id) else { return };
        if let Some(place) = node.queued {
            self.withdraw(place);
        }
        if let Some(owner) = node.owner {
            self.processes[owner].nodes.remove(&node.object.ptr);
            self.refund(node.account, Resource::Nodes, 1);
        }
    }

    /// Writes the returns that bring the owner's references in line with the node's use.
    pub(crate) fn read_node(&mut self, id: NodeId) {
        type Verb = fn(PtrCookie) -> Return;
        let node = &mut self.nodes[id];
        node.queued = None;
        let (weak, strong) = (node.is_needed(), node.is_used(Strength::Strong));
        let steps: [(Strength, bool, bool, Verb); 4] = [
            (Strength::Weak, weak, true, Return::Increfs),
            (Strength::Strong, strong, true, Return::Acquire),
            (Strength::Strong, strong, false, Return::Release),
            (Strength::Weak, weak, false, Return::Decrefs),
        ];
        for (strength, wanted, takes, verb) in steps {
            let count = &mut node.counts[strength];
            if wanted == takes && count.owner_holds != wanted {
                count.owner_holds = wanted;
                count.unconfirmed |= takes;
                count.local += u64::from(takes);
                verb(node.object).encode(&mut self.effects.returns);
            }
        }
        if !weak {
            self.remove_node(id);
        }
    }

    /// `BC_INCREFS_DONE` and `BC_ACQUIRE_DONE`. One that was not asked for is ignored.
    pub(crate) fn confirm_hold(&mut self, owner: ProcessId, object: PtrCookie, strength: Strength) {
        let Some(&id) = self.processes[owner].nodes.get(&object.ptr) else { return };
        let node = &mut self.nodes[id];
        if node.object == object && std::mem::take(&mut node.counts[strength].unconfirmed) {
            self.drop_local_use(id, strength);
        }
        self.review_node(id, Strength::Weak);
    }

    /// The owner is dying. The node stays for as long as there are handles to it.
    pub(crate) fn orphan_node(&mut self, id: NodeId) {
        while let Some(buffer) = self.nodes[id].oneway_backlog.pop_front() {
            self.cancel_delivery(buffer);
        }
        let node = &mut self.nodes[id];
        node.counts = ByStrength::default();
        let (owner, queued) = (node.owner.take(), node.queued.take());
        if let Some(place) = queued {
            self.withdraw(place);
        }
        if owner.is_some() {
            self.refund(self.nodes[id].account, Resource::Nodes, 1);
        }
        self.announce_death(id);
        self.review_node(id, Strength::Weak);
    }
}
