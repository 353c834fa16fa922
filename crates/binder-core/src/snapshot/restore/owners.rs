// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Processes, with their threads and their objects.

use std::sync::Arc;

use super::{Builder, Result, find, find_any, require};
use crate::freeze::Freezer;
use crate::node::Strength::{Strong, Weak};
use crate::node::{Count, Node};
use crate::snapshot::SnapshotError;
use crate::snapshot::records::{self, Hold, Reader};
use crate::thread::{Pool, Thread};
use crate::{Identity, ProcessId, Resource};

/// Of a name or a security context, in bytes.
const LONGEST_TEXT: usize = 4096;

/// These names go to the host's logs.
fn printable(name: &str) -> Arc<str> {
    let is_plain = |letter: char| "\"'\\".contains(letter) || letter.escape_debug().len() == 1;
    name.chars()
        .map(|letter| if is_plain(letter) { letter } else { '?' })
        .collect::<String>()
        .into()
}

impl Builder<'_> {
    pub(super) fn process(
        &mut self,
        saved: &records::ProcessRecord<'_>,
        from: &mut Reader<'_>,
    ) -> Result<()> {
        let label = saved.security_context.map_or(0, |context| context.len());
        let longest = label.max(saved.name.len()).max(saved.device.len());
        require(longest <= LONGEST_TEXT, "a name is too long")?;
        let identity = Identity {
            id: saved.id,
            pid: saved.pid,
            nice: saved.priority,
            security_context: saved.security_context.map(|context| context[..].into()),
            name: printable(saved.name),
            uid: saved.uid,
            device: printable(saved.device),
        };
        let context = find_any(self.contexts, saved.context)?.unwrap_or_default();
        let user = self.pay(Some(saved.uid), Resource::Processes, 1)?.user;
        let id = self.core.add_process(user, context, identity);
        self.built.processes.push(id);
        if let Some(records::MappingRecord { base, size, .. }) = saved.mapping {
            require(self.core.map(id, base, size).is_ok(), "a mapping has an impossible size")?;
        }
        let process = &mut self.core.processes[id];
        if let (Some(mapping), Some(saved)) = (&mut process.mapping, &saved.mapping) {
            (mapping.unmapped, mapping.spam_reported) = (saved.unmapped, saved.spam_reported);
        }
        let records::ProcessRecord { max_spawned, spawned, spawn_requested, .. } = *saved;
        process.pool = Pool { idle: Vec::new(), max_spawned, spawned, spawn_requested };
        let records::ProcessRecord { frozen, refused_call, got_oneway, freeze_awaited, .. } =
            *saved;
        process.freezer =
            Freezer { frozen, refused_call, got_oneway, incoming: 0, awaited: freeze_awaited };
        (process.polled, process.detects_spam) = (saved.polled, saved.detects_spam);

        while let Some(thread) = from.item()? {
            self.thread(id, &thread)?;
        }
        while let Some(node) = from.item()? {
            self.node(id, &node)?;
        }
        Ok(())
    }

    fn thread(&mut self, owner: ProcessId, saved: &records::ThreadRecord) -> Result<()> {
        let user = self.core.processes[owner].user;
        self.pay(Some(user.uid()), Resource::Threads, 1)?;
        let mut thread = Thread::new(owner, user, saved.tid);
        (thread.urgent, thread.serves_process) = (saved.urgent, saved.serves_process);
        (thread.must_return, thread.polls) = (saved.must_return, saved.polls);
        (thread.priority_on_entry, thread.priority) = (saved.priority_on_entry, saved.priority);
        thread.last_error = saved.last_error;
        thread.set_looper_state(saved.looper_state);
        let (id, process) = (self.core.threads.insert(thread), &mut self.core.processes[owner]);
        self.built.threads.push(id);
        process.unflushed.extend((!saved.must_return).then_some(saved.tid));
        // A thread's holdings are read in the order of the tids.
        let is_in_order = process.threads.last_key_value().is_none_or(|(&tid, _)| tid < saved.tid);
        process.threads.insert(saved.tid, id);
        require(is_in_order, "a process has a thread twice, or out of order")
    }

    fn node(&mut self, owner: ProcessId, saved: &records::NodeRecord) -> Result<()> {
        let mut node = Node {
            owner: Some(owner),
            account: self.pay(saved.payer, Resource::Nodes, 1)?,
            object: saved.object,
            flags: saved.flags,
            oneway_running: saved.oneway_running,
            ..Node::default()
        };
        for (strength, hold) in [(Weak, saved.weak), (Strong, saved.strong)] {
            let unconfirmed = hold == Hold::Unconfirmed;
            node.counts[strength] = Count {
                local: u64::from(unconfirmed) + u64::from(saved.is_pinned),
                owner_holds: hold != Hold::No || saved.is_pinned,
                unconfirmed,
            };
        }
        let id = self.core.nodes.insert(node);
        self.built.nodes.push(id);
        let earlier = self.core.processes[owner].nodes.insert(saved.object.ptr, id);
        require(earlier.is_none(), "a process has an object twice")
    }

    /// This has to come before any buffer adds to the objects' uses.
    pub(super) fn manager(&mut self, saved: &records::Manager) -> Result<()> {
        let context = find(self.contexts, saved.context)?;
        let is_in_order = self.built.managers.last().is_none_or(|last| last.0 < saved.context);
        require(is_in_order, "a context has two managers")?;
        let id = find_any(&self.built.nodes, saved.node)?;
        if let Some(node) = id.map(|id| &self.core.nodes[id]) {
            let is_pinned = node.counts[Weak].local > u64::from(node.counts[Weak].unconfirmed);
            let opened = node.owner.map(|owner| self.core.processes[owner].context);
            if !is_pinned || opened != Some(context) {
                return Err(SnapshotError::Invalid("a manager's object is not one"));
            }
        }
        self.built.managers.push((saved.context, saved.euid, id));
        Ok(())
    }
}
