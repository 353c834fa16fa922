// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Writes one VM's snapshot. The time that this takes depends on that VM, and hardly on the others.

use std::collections::BTreeMap;

use binder_abi::Handle;
use rustc_hash::FxHashMap;
use serde_bytes::Bytes;
use slotmap::Key;

use super::records::{self, Hold, InBuffer, Object, Payer, Stage, Writer};
use crate::budget::Account;
use crate::buffer::{Buffer, FdSlot, Held};
use crate::node::Count;
use crate::node::Strength::{Strong, Weak};
use crate::process::Process;
use crate::thread::Thread;
use crate::work::{Todo, Work};
use crate::{BufferId, ContextId, Core, FrameId, NodeId, ProcessId, ThreadId, VmId, WatchId};

/// The index of each thing that has a record.
#[derive(Default)]
struct Indices<K>(FxHashMap<K, usize>);

impl<K: Key> Indices<K> {
    fn add(&mut self, id: K) -> usize {
        let next = self.0.len();
        *self.0.entry(id).or_insert(next)
    }

    fn get(&self, id: K) -> Option<usize> {
        self.0.get(&id).copied()
    }

    fn of(&self, id: K) -> usize {
        self.0[&id]
    }
}

struct Saver<'a> {
    core: &'a Core,
    vm: VmId,
    to: Writer,
    processes: Indices<ProcessId>,
    threads: Indices<ThreadId>,
    nodes: Indices<NodeId>,
    dead_nodes: Indices<NodeId>,
    foreign_nodes: Indices<NodeId>,
    calls: Indices<FrameId>,
    chains: FxHashMap<FrameId, usize>,
    /// These two are of the process that is being written.
    watches: Indices<WatchId>,
    buffers: Indices<BufferId>,
}

fn payer(account: Account) -> Payer {
    (!account.is_foreign()).then(|| account.user.uid())
}

fn hold(count: &Count) -> Hold {
    match (count.owner_holds, count.unconfirmed) {
        (false, _) => Hold::No,
        (true, true) => Hold::Unconfirmed,
        (true, false) => Hold::Confirmed,
    }
}

fn buffers_of(process: &Process) -> impl Iterator<Item = BufferId> {
    process.mapping.iter().flat_map(|mapping| mapping.in_order())
}

pub fn save(core: &Core, vm: VmId, contexts: &[ContextId]) -> Vec<u8> {
    let (to, processes, threads, nodes, dead_nodes, foreign_nodes) = Default::default();
    let (calls, chains, watches, buffers) = Default::default();
    let mut saver = Saver {
        core,
        vm,
        to,
        processes,
        threads,
        nodes,
        dead_nodes,
        foreign_nodes,
        calls,
        chains,
        watches,
        buffers,
    };
    let mut indices = Indices::default();
    indices.0.extend(contexts.iter().copied().zip(0..));
    saver.to.value(&records::VERSION);
    core.vms[vm].processes.values().for_each(|&id| saver.process(id, &indices));
    saver.to.end_list();
    saver.managers(contexts);
    saver.chains();
    saver.all_processes().for_each(|process| saver.holdings(process));
    saver.reads();
    saver.to.0
}

impl<'a> Saver<'a> {
    fn all_processes(&self) -> impl Iterator<Item = &'a Process> + use<'a> {
        let core = self.core;
        core.vms[self.vm].processes.values().map(move |&id| &core.processes[id])
    }

    fn threads_of(&self, process: &'a Process) -> impl Iterator<Item = &'a Thread> + use<'a> {
        let core = self.core;
        process.threads.values().map(move |&id| &core.threads[id])
    }

    fn process(&mut self, id: ProcessId, contexts: &Indices<ContextId>) {
        let process = &self.core.processes[id];
        let Process { identity, pool, freezer, .. } = process;
        self.processes.add(id);
        self.to.item(&records::ProcessRecord {
            id: identity.id,
            pid: identity.pid,
            priority: identity.nice,
            security_context: identity.security_context.as_deref().map(Bytes::new).map_err(|e| *e),
            name: &identity.name,
            uid: identity.uid,
            device: &identity.device,
            context: contexts.get(process.context),
            mapping: process.mapping.as_ref().map(|mapping| records::MappingRecord {
                base: mapping.base,
                size: mapping.size,
                unmapped: mapping.unmapped,
                spam_reported: mapping.spam_reported,
            }),
            max_spawned: pool.max_spawned,
            spawned: pool.spawned,
            spawn_requested: pool.spawn_requested,
            frozen: freezer.frozen,
            refused_call: freezer.refused_call,
            got_oneway: freezer.got_oneway,
            freeze_awaited: freezer.awaited,
            polled: process.polled,
            detects_spam: process.detects_spam,
        });
        process.threads.values().for_each(|&thread| _ = self.threads.add(thread));
        self.to.list(self.threads_of(process).map(|thread| records::ThreadRecord {
            tid: thread.tid,
            urgent: thread.urgent,
            serves_process: thread.serves_process,
            must_return: thread.must_return,
            last_error: thread.last_error,
            priority_on_entry: thread.priority_on_entry,
            priority: thread.priority,
            polls: thread.polls,
            looper_state: thread.looper_state(),
        }));
        self.nodes(process);
    }

    fn nodes(&mut self, process: &Process) {
        let mut weak_uses = BTreeMap::<NodeId, u64>::new();
        for held in buffers_of(process).flat_map(|id| &self.core.buffers[id].held) {
            if let Held::Local(node, Weak) = *held {
                *weak_uses.entry(node).or_default() += 1;
            }
        }
        self.to.list(process.nodes.values().map(|&id| {
            let node = &self.core.nodes[id];
            let weak = &node.counts[Weak];
            self.nodes.add(id);
            records::NodeRecord {
                object: node.object,
                flags: node.flags,
                payer: payer(node.account),
                weak: hold(weak),
                strong: hold(&node.counts[Strong]),
                // Nothing else accounts for a further use.
                is_pinned: weak.local
                    > weak_uses.get(&id).unwrap_or(&0) + u64::from(weak.unconfirmed),
                oneway_running: node.oneway_running,
            }
        }));
    }

    fn managers(&mut self, contexts: &[ContextId]) {
        self.to.list(contexts.iter().enumerate().filter_map(|(index, &id)| {
            let context = self.core.contexts.get(id)?;
            let (_, euid) = context.first_manager.filter(|&(vm, _)| vm == self.vm)?;
            let node = context.manager.map(|node| self.nodes.of(node));
            Some(records::Manager { context: index, euid, node })
        }));
    }

    /// The calls that the VM's threads have a part in or are yet to read, by chain. Those that lie
    /// between them are left out, since they have neither a caller nor a server here.
    fn gather_chains(&mut self) -> Vec<Vec<FrameId>> {
        let (core, mut frames) = (self.core, Vec::new());
        for process in self.all_processes() {
            frames.extend(process.threads.values().flat_map(|&thread| core.stack_of(thread)));
            let waiting = buffers_of(process).map(|id| &core.buffers[id]);
            frames.extend(waiting.filter(|it| !it.delivered).filter_map(|buffer| buffer.frame));
        }
        frames.sort_by_key(|&frame| core.frames[frame].depth);
        let mut chains: Vec<Vec<FrameId>> = Vec::new();
        for frame in frames {
            if self.chains.contains_key(&frame) {
                continue;
            }
            let mut earlier =
                std::iter::successors(Some(frame), |&frame| core.frames[frame].from_parent);
            let chain = earlier.find_map(|frame| self.chains.get(&frame).copied());
            let chain = chain.unwrap_or_else(|| {
                chains.push(Vec::new());
                chains.len() - 1
            });
            chains[chain].push(frame);
            self.chains.insert(frame, chain);
        }
        chains
    }

    fn chains(&mut self) {
        for chain in self.gather_chains() {
            let own = |thread: Option<ThreadId>| self.threads.get(thread?);
            self.to.item(&own(self.core.frames[chain[0]].from));
            self.to.list(chain.into_iter().map(|id| {
                let frame = &self.core.frames[id];
                let (to, sender) = (own(frame.to), self.processes.get(frame.label.sender));
                self.calls.add(id);
                records::Call {
                    to,
                    saved_priority: to.map_or(0, |_| frame.saved_priority),
                    reply_accepts_fds: frame.reply_accepts_fds,
                    payer: payer(frame.account),
                    sender,
                    receiver: self.processes.get(frame.label.receiver),
                    code: frame.label.code,
                    interface: frame.label.interface,
                    tid: sender.map_or(0, |_| frame.sent_as.tid),
                    flags: frame.sent_as.flags,
                    priority: frame.sent_as.priority,
                }
            }));
        }
        self.to.end_list();
    }

    fn holdings(&mut self, process: &'a Process) {
        (self.watches, self.buffers) = Default::default();
        self.handles(process);
        self.watches(process);
        buffers_of(process).for_each(|buffer| self.buffer(buffer));
        self.to.end_list();
        self.todo(&process.todo);
        self.to.list(process.unacknowledged.values().map(|&watch| self.watches.of(watch)));
        let backlog = process.nodes.values().flat_map(|&id| &self.core.nodes[id].oneway_backlog);
        self.to.list(backlog.map(|&buffer| self.buffers.of(buffer)));
        for thread in self.threads_of(process) {
            self.todo(&thread.todo);
            self.to.value(&thread.delivered.and_then(|buffer| self.buffers.get(buffer)));
        }
    }

    fn handles(&mut self, process: &Process) {
        self.to.list(process.handles.iter().map(|(number, reference)| {
            let node = reference.node;
            records::Handle {
                number: Handle(number),
                object: match (self.nodes.get(node), self.core.nodes[node].owner) {
                    (Some(index), _) => Object::Own(index),
                    (None, Some(_)) => Object::Foreign(self.foreign_nodes.add(node)),
                    (None, None) => Object::Dead(self.dead_nodes.add(node)),
                },
                weak: reference.counts[Weak],
                strong: reference.counts[Strong],
                payer: payer(reference.account),
            }
        }));
    }

    fn watches(&mut self, process: &'a Process) {
        let registered = process.handles.iter().flat_map(|(number, reference)| {
            reference.watches.into_iter().flatten().map(move |id| (id, Some(Handle(number))))
        });
        let lists = self.threads_of(process).map(|thread| &thread.todo).chain([&process.todo]);
        let queued = lists.flat_map(Todo::iter).filter_map(|work| match work {
            Work::Notice(watch) | Work::Cleared(watch) => Some(watch),
            _ => None,
        });
        let cleared = queued
            .chain(process.unacknowledged.values().copied())
            .filter(|&id| self.core.watches[id].cleared);
        self.to.list(registered.chain(cleared.map(|id| (id, None))).map(|(id, handle)| {
            let watch = &self.core.watches[id];
            self.watches.add(id);
            records::WatchRecord {
                kind: watch.kind,
                handle,
                cookie: watch.cookie,
                payer: payer(watch.account),
                frozen: watch.frozen,
                changed: watch.changed,
            }
        }));
    }

    fn buffer(&mut self, id: BufferId) {
        let buffer: &Buffer = &self.core.buffers[id];
        let is_own = buffer.origin.0 == self.vm;
        let call = buffer.frame.and_then(|frame| self.calls.get(frame));
        self.buffers.add(id);
        self.to.item(&records::BufferRecord {
            start: buffer.range.start,
            length: buffer.range.end - buffer.range.start,
            payer: payer(buffer.account),
            stage: if buffer.delivered { Stage::Delivered(call) } else { Stage::Undelivered },
            header: buffer.header,
            security_context: buffer.security_context,
            target: buffer.target.map(|node| self.nodes.of(node)),
            sender: self.processes.get(buffer.sender),
            sender_pid: if is_own { buffer.origin.1 } else { 0 },
            sender_tid: if is_own { buffer.stamp.tid } else { 0 },
            // Only a call that awaits its reply lends its priority.
            sender_priority: if is_own || call.is_some() { buffer.sender_priority } else { 0 },
            staged: buffer.staged.as_ref().map(|staged| Bytes::new(&staged.bytes)),
            files: buffer.files,
            needs_wipe: buffer.needs_wipe,
        });
        let held = buffer.held.iter().map(|held| match *held {
            Held::Local(node, strength) => InBuffer::Node(self.nodes.of(node), strength),
            Held::Remote(handle, strength) => InBuffer::Handle(handle, strength),
        });
        let slot = |&FdSlot { offset, in_array }: &FdSlot| InBuffer::FdSlot { offset, in_array };
        let fds = buffer.array_fds.iter().copied().map(InBuffer::ArrayFd);
        self.to.list(held.chain(buffer.fd_slots.iter().map(slot)).chain(fds));
    }

    fn todo(&mut self, todo: &Todo) {
        self.to.list(todo.iter().map(|work| match work {
            Work::Deliver(id) => match (self.buffers.of(id), self.core.buffers[id].frame) {
                (buffer, Some(frame)) => {
                    records::WorkRecord::Call { buffer, chain: self.chains[&frame] }
                }
                (buffer, None) => records::WorkRecord::Deliver(buffer),
            },
            Work::Complete(completion) => records::WorkRecord::Complete(completion),
            Work::WriteError(verdict) => records::WorkRecord::WriteError(verdict),
            Work::CallFailed(verdict) => records::WorkRecord::CallFailed(verdict),
            Work::Node(node) => records::WorkRecord::Node(self.nodes.of(node)),
            Work::Notice(watch) => records::WorkRecord::Notice(self.watches.of(watch)),
            Work::Cleared(watch) => records::WorkRecord::Cleared(self.watches.of(watch)),
        }));
    }

    fn reads(&mut self) {
        let (core, processes) = (self.core, self.all_processes());
        let threads = processes.flat_map(|process| {
            let busy = process.threads.values().filter(|&&thread| !core.threads[thread].idle);
            busy.chain(&process.pool.idle)
        });
        self.to.list(threads.filter_map(|&id| {
            let crate::Read { receipt, room, has_returns, .. } = core.threads[id].reading?;
            Some(records::Reading { thread: self.threads.of(id), receipt, room, has_returns })
        }));
    }
}
