// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The lines about one process.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

use binder_abi::TransactionFlags;

use super::{Log, Stamp, View};
use crate::buffer::Buffer;
use crate::node::Node;
use crate::node::Strength::{Strong, Weak};
use crate::priority::{self, Priority};
use crate::process::Process;
use crate::thread::Thread;
use crate::watch::Kind;
use crate::work::Work;
use crate::{BufferId, FrameId, NodeId, ProcessId, ThreadId};

/// In a thread's looper state, beside the bits that its commands set.
const WAITING: u8 = 0x10;
const POLLS: u8 = 0x20;

struct Lines<'a> {
    view: &'a View<'a>,
    id: ProcessId,
    process: &'a Process,
    /// Otherwise whatever is idle is left out.
    shows_all: bool,
    /// The buffers that its calls came in, unless they have been freed.
    call_buffers: BTreeMap<FrameId, BufferId>,
    to: &'a mut dyn Write,
}

/// A call, a oneway call or a reply.
struct Transaction {
    id: u32,
    sender: ProcessId,
    receiver: (ProcessId, Option<ThreadId>),
    code: u32,
    flags: TransactionFlags,
    priority: i32,
    awaits_reply: bool,
    stamp: Stamp,
    buffer: Option<BufferId>,
}

fn is_busy(thread: &Thread) -> bool {
    thread.stack.is_some() || !thread.todo.is_empty()
}

pub(super) fn write(view: &View<'_>, id: ProcessId, to: &mut dyn Write) -> fmt::Result {
    let (core, shows_all) = (view.core, view.cursor.log != Log::Transactions);
    let process = &core.processes[id];
    let buffers: Vec<BufferId> = process.mapping.iter().flat_map(|it| it.in_order()).collect();
    let is_active = !buffers.is_empty()
        || !process.todo.is_empty()
        || !process.unacknowledged.is_empty()
        || process.threads.values().any(|&thread| is_busy(&core.threads[thread]));
    if !shows_all && !is_active {
        return Ok(());
    }
    writeln!(to, "proc {}\ncontext {}", process.identity.pid, process.identity.device)?;
    let call_buffers = buffers.iter().filter_map(|&id| Some((core.buffers[id].frame?, id)));
    let mut lines =
        Lines { view, id, process, shows_all, call_buffers: call_buffers.collect(), to };
    process.threads.values().try_for_each(|&thread| lines.thread(thread))?;
    process.nodes.values().try_for_each(|&node| lines.node(node))?;
    if shows_all {
        lines.references()?;
    }
    buffers.iter().try_for_each(|&buffer| lines.buffer(&core.buffers[buffer]))?;
    process.todo.iter().try_for_each(|work| lines.work("  ", None, work))?;
    for (kind, text) in [(Kind::Death, "dead"), (Kind::Freeze, "freeze")] {
        if process.unacknowledged.keys().any(|key| key.0 == kind) {
            writeln!(lines.to, "  has delivered {text} binder")?;
        }
    }
    Ok(())
}

impl Lines<'_> {
    fn is_android(&self) -> bool {
        priority::has_policy(self.process.identity.nice)
    }

    fn thread(&mut self, id: ThreadId) -> fmt::Result {
        let core = self.view.core;
        let thread = &core.threads[id];
        if !self.shows_all && !is_busy(thread) {
            return Ok(());
        }
        let state = thread.looper_state()
            | if thread.reading.is_some() { WAITING } else { 0 }
            | if thread.polls { POLLS } else { 0 };
        let (tid, must_return) = (thread.tid, u8::from(thread.must_return));
        writeln!(self.to, "  thread {tid}: l {state:02x} need_return {must_return} tr 0")?;
        for frame in core.stack_of(id) {
            let direction = if core.frames[frame].to == Some(id) { "incoming" } else { "outgoing" };
            write!(self.to, "    {direction} ")?;
            self.call(frame)?;
        }
        thread.todo.iter().try_for_each(|work| self.work("    ", Some(id), work))
    }

    fn node(&mut self, id: NodeId) -> fmt::Result {
        let node = &self.view.core.nodes[id];
        if !self.shows_all && !node.oneway_running {
            return Ok(());
        }
        let (ptr, cookie) = (node.object.ptr, node.object.cookie);
        write!(self.to, "  node {}: u{ptr:016x} c{cookie:016x} ", self.view.disguise(id))?;
        if self.is_android() {
            let least = Priority::least_for(node.flags).unwrap_or(Priority::of(19));
            write!(self.to, "pri {}:{} ", least.policy, least.rank())?;
        }
        let (strong, weak) = (&node.counts[Strong], &node.counts[Weak]);
        let holds = [strong.owner_holds, weak.owner_holds].map(u8::from);
        write!(self.to, "hs {} hw {} ls {} lw {} ", holds[0], holds[1], strong.local, weak.local)?;
        let holders = self.holders(node);
        let strong_holders = holders.iter().filter(|(_, is_strong)| *is_strong).count();
        write!(self.to, "is {strong_holders} iw {} tr 1", holders.len())?;
        for (index, (pid, _)) in holders.iter().enumerate() {
            write!(self.to, "{} {pid}", if index == 0 { " proc" } else { "" })?;
        }
        writeln!(self.to)?;
        node.oneway_backlog.iter().try_for_each(|&buffer| {
            write!(self.to, "    pending async ")?;
            self.pending(buffer, None)
        })
    }

    /// The pid of each, and whether its handle is strong. The newest handle comes first.
    fn holders(&self, node: &Node) -> Vec<(i32, bool)> {
        let (mut own, mut foreign) = (Vec::new(), None);
        for (&holder, &handle) in &node.holders {
            let holder = &self.view.core.processes[holder];
            let Some(reference) = holder.handles.get(handle) else { continue };
            let is_strong = reference.counts[Strong] > 0;
            if holder.vm == self.process.vm {
                own.push((reference.ticket, holder.identity.pid, is_strong));
            } else {
                *foreign.get_or_insert(false) |= is_strong;
            }
        }
        own.sort_unstable();
        let own = own.into_iter().rev().map(|(_, pid, is_strong)| (pid, is_strong));
        own.chain(foreign.map(|is_strong| (0, is_strong))).collect()
    }

    fn references(&mut self) -> fmt::Result {
        self.process.handles.iter().try_for_each(|(handle, reference)| {
            let (view, counts) = (self.view, &reference.counts);
            let dead = if view.core.nodes[reference.node].owner.is_none() { "dead " } else { "" };
            let (id, node) = (view.disguise((self.id, handle)), view.disguise(reference.node));
            let watch = reference.watches[Kind::Death as usize].map_or(0, |id| view.disguise(id));
            write!(self.to, "  ref {id}: desc {handle} {dead}node {node} ")?;
            writeln!(self.to, "s {} w {} d {watch:016x}", counts[Strong], counts[Weak])
        })
    }

    fn buffer(&mut self, buffer: &Buffer) -> fmt::Result {
        let (data, offsets) = (buffer.header.data_size, buffer.header.offsets_size);
        let used = (data.next_multiple_of(8) + offsets).max(8);
        let further = (buffer.range.len() as u64).saturating_sub(used);
        let is_served = buffer.frame.is_some_and(|id| self.view.core.frames.contains_key(id));
        let state = if buffer.delivered && !is_served { "delivered" } else { "active" };
        let (id, start) = (self.view.disguise(buffer.id), buffer.range.start);
        writeln!(self.to, "  buffer {id}: {start:x} size {data}:{offsets}:{further} {state}")
    }

    fn work(&mut self, indent: &str, thread: Option<ThreadId>, work: Work) -> fmt::Result {
        let (core, to) = (self.view.core, &mut *self.to);
        to.write_str(indent)?;
        match work {
            Work::Deliver(buffer) => {
                write!(to, "pending ")?;
                self.pending(buffer, thread)
            }
            Work::Complete(_) => writeln!(to, "transaction complete"),
            Work::WriteError(verdict) => {
                let value = verdict.map_or(binder_abi::Return::TransactionComplete, Into::into);
                writeln!(to, "transaction error: {}", value.code())
            }
            Work::CallFailed(verdict) => {
                writeln!(to, "transaction error: {}", binder_abi::Return::from(verdict).code())
            }
            Work::Node(id) => {
                let (object, id) = (core.nodes[id].object, self.view.disguise(id));
                writeln!(to, "node work {id}: u{:016x} c{:016x}", object.ptr, object.cookie)
            }
            Work::Notice(watch) | Work::Cleared(watch) => {
                let (kind, cleared) = (core.watches[watch].kind, core.watches[watch].cleared);
                to.write_str(match (kind, work) {
                    (Kind::Death, Work::Cleared(_)) => "has cleared death notification\n",
                    (Kind::Death, _) if cleared => "has cleared dead binder\n",
                    (Kind::Death, _) => "has dead binder\n",
                    (Kind::Freeze, Work::Cleared(_)) => "has cleared freeze notification\n",
                    (Kind::Freeze, _) => "has frozen binder\n",
                })
            }
        }
    }

    fn call(&mut self, id: FrameId) -> fmt::Result {
        let frame = &self.view.core.frames[id];
        self.transaction(&Transaction {
            id: frame.label.id,
            sender: frame.label.sender,
            receiver: (frame.label.receiver, frame.to),
            code: frame.label.code,
            flags: frame.sent_as.flags,
            priority: frame.sent_as.priority,
            awaits_reply: true,
            stamp: Stamp { tid: frame.sent_as.tid, sent: frame.label.sent },
            buffer: self.call_buffers.get(&id).copied(),
        })
    }

    fn pending(&mut self, id: BufferId, thread: Option<ThreadId>) -> fmt::Result {
        let buffer = &self.view.core.buffers[id];
        self.transaction(&Transaction {
            id: buffer.id,
            sender: buffer.sender,
            receiver: (self.id, thread),
            code: buffer.header.code,
            flags: buffer.header.flags,
            priority: buffer.sender_priority,
            awaits_reply: buffer.frame.is_some(),
            stamp: buffer.stamp,
            buffer: Some(id),
        })
    }

    fn transaction(&mut self, it: &Transaction) -> fmt::Result {
        let view = self.view;
        let (from, to) = (view.party(it.sender, None).0, view.party(it.receiver.0, it.receiver.1));
        let tid = if from == 0 { 0 } else { it.stamp.tid };
        write!(self.to, "transaction {}: {:016x} ", view.disguise(it.id), 0)?;
        write!(self.to, "from {from}:{tid} to {}:{} ", to.0, to.1)?;
        write!(self.to, "code {:x} flags {:x} pri ", it.code, it.flags.bits())?;
        // Only a call that awaits its reply tells the receiver anything of a stranger's priority.
        let word = if from == 0 && !it.awaits_reply { 0 } else { it.priority };
        if self.is_android() {
            write!(self.to, "{}:{}", Priority::of(word).policy, Priority::of(word).rank())?;
        } else {
            write!(self.to, "{}", priority::nice_of(word))?;
        }
        let elapsed = view.cursor.now.saturating_sub(it.stamp.sent).as_millis();
        write!(self.to, " r{} elapsed {elapsed}ms", u8::from(it.awaits_reply))?;
        if it.receiver.0 != self.id {
            return writeln!(self.to);
        }
        let Some(buffer) = it.buffer.map(|id| &view.core.buffers[id]) else {
            return writeln!(self.to, " buffer free");
        };
        if let Some(node) = buffer.target {
            write!(self.to, " node {}", view.disguise(node))?;
        }
        let (data, offsets) = (buffer.header.data_size, buffer.header.offsets_size);
        writeln!(self.to, " size {data}:{offsets} offset {:x}", buffer.range.start)
    }
}
