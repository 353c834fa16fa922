// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `failed_transaction_log`.

use std::collections::VecDeque;
use std::fmt::{self, Write};
use std::sync::Arc;

use binder_abi::ExtendedError;

use super::View;
use crate::transaction::Attempt;
use crate::{Core, NodeId};

/// As on Linux.
const KEPT: usize = 32;

pub(crate) struct FailedEntry {
    pub id: u32,
    /// The return, and the negated error number.
    pub outcome: (u32, i32),
    pub is_reply: bool,
    pub is_oneway: bool,
    pub from: (i32, u32),
    pub to: (i32, u32),
    pub device: Arc<str>,
    pub node: Option<NodeId>,
    pub handle: u32,
    pub sizes: [u32; 2],
}

/// The oldest comes first.
#[derive(Default)]
pub(crate) struct FailedLog {
    pub entries: VecDeque<FailedEntry>,
}

impl FailedLog {
    pub(super) fn write(&self, view: &View<'_>, to: &mut dyn Write) -> fmt::Result {
        self.entries.iter().try_for_each(|entry| {
            let FailedEntry { id, outcome, from, device, sizes, .. } = entry;
            let kind = match (entry.is_reply, entry.is_oneway) {
                (true, _) => "reply",
                (false, true) => "async",
                (false, false) => "call ",
            };
            write!(to, "{}: {kind} from {}:{} ", view.disguise(id), from.0, from.1)?;
            write!(to, "to {}:{} context {device} ", entry.to.0, entry.to.1)?;
            let node = entry.node.map_or(0, |node| view.disguise(node));
            write!(to, "node {node} handle {} ", entry.handle.cast_signed())?;
            write!(to, "size {}:{} ", sizes[0].cast_signed(), sizes[1].cast_signed())?;
            // Linux ends with a line number in its own source.
            writeln!(to, "ret {}/{} l=0", outcome.0, outcome.1)
        })
    }
}

impl Core {
    #[cold]
    pub(crate) fn log_failure(&mut self, attempt: &Attempt, error: ExtendedError) {
        let thread = &self.threads[attempt.sender];
        let caller = attempt.answers.and_then(|frame| self.frames[frame].from);
        let (vm, identity) = (thread.vm, &self.processes[thread.process].identity);
        let entry = FailedEntry {
            id: error.id,
            outcome: (error.command, error.param),
            is_reply: attempt.is_reply,
            is_oneway: attempt.is_oneway,
            from: (identity.pid, thread.tid),
            to: self.pid_and_tid_in(vm, thread.sending.receiver, caller),
            device: Arc::clone(&identity.device),
            node: attempt.node,
            handle: attempt.handle.0,
            sizes: attempt.sizes,
        };
        let entries = &mut self.vms[vm].failed.entries;
        if entries.len() == KEPT {
            entries.pop_front();
        }
        entries.push_back(entry);
    }
}
