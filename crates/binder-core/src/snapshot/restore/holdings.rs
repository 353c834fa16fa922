// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What a process holds: handles, watches and buffers, and the work that refers to those.

use std::collections::BTreeSet;

use binder_abi::{FlatObject, TransactionData, TransactionFlags};

use super::{Builder, Result, find, find_any, require};
use crate::buffer::{Buffer, FdSlot, Held};
use crate::log::Stamp;
use crate::node::Node;
use crate::node::Strength::{self, Strong, Weak};
use crate::snapshot::SnapshotError;
use crate::snapshot::records::{self, InBuffer, Object, Reader, Stage};
use crate::watch::{Kind, Phase, Watch};
use crate::work::{Queue, Work};
use crate::{BufferId, NodeId, ProcessId, Resource, Staged, ThreadId, WatchId};

/// No program can count beyond this, and so counting on from here cannot overflow.
const HIGHEST_COUNT: u64 = u64::MAX / 2;

/// What has been built of one process. Each thing comes with whether it may still be queued.
struct Holder {
    id: ProcessId,
    last_handle: Option<u32>,
    /// Those whose objects' deaths have been announced.
    dead_handles: BTreeSet<u32>,
    watches: Vec<(WatchId, bool)>,
    buffers: Vec<(BufferId, bool)>,
}

/// Takes something for the one list that it can be on.
fn enlist<T: Copy>(all: &mut [(T, bool)], index: usize) -> Result<T> {
    let (id, is_free) = find(all, index)?;
    all[index].1 = false;
    require(is_free, "something is queued twice, or at the wrong time").map(|()| id)
}

impl Builder<'_> {
    pub(super) fn holdings(&mut self, id: ProcessId, from: &mut Reader<'_>) -> Result<()> {
        let (last_handle, dead_handles, watches, buffers) = Default::default();
        let holder = &mut Holder { id, last_handle, dead_handles, watches, buffers };
        while let Some(handle) = from.item()? {
            self.handle(holder, &handle)?;
        }
        while let Some(watch) = from.item()? {
            self.watch(holder, &watch)?;
        }
        while let Some(buffer) = from.item()? {
            self.buffer(holder, &buffer, from)?;
        }
        self.todo(holder, Queue::Process(id), from)?;
        while let Some(watch) = from.item()? {
            self.core.await_acknowledgement(enlist(&mut holder.watches, watch)?);
        }
        while let Some(buffer) = from.item()? {
            let id = self.enlist_buffer(holder, buffer)?;
            let node = self.core.buffers[id].target.filter(|_| self.core.buffers[id].is_oneway());
            let node = node.ok_or(SnapshotError::Invalid("a oneway call is not one"))?;
            self.core.nodes[node].oneway_backlog.push_back(id);
        }
        let threads: Vec<ThreadId> = self.core.processes[id].threads.values().copied().collect();
        for thread in threads {
            self.todo(holder, Queue::Thread(thread), from)?;
            if let Some((buffer, _)) = find_any(&holder.buffers, from.value()?)? {
                self.last_delivery(thread, buffer)?;
            }
        }
        // Nothing but its list would lead to it.
        let is_lost = |&(id, is_free): &(WatchId, bool)| is_free && self.core.watches[id].cleared;
        require(!holder.watches.iter().any(is_lost), "a cleared watch is never confirmed")
    }

    fn object(&mut self, object: Object) -> Result<NodeId> {
        let (known, index) = match object {
            Object::Own(index) => return find(&self.built.nodes, index),
            Object::Dead(index) => (&mut self.built.dead_nodes, index),
            Object::Foreign(index) => (&mut self.built.foreign_nodes, index),
        };
        if index == known.len() {
            known.push(self.core.nodes.insert(Node::default()));
        }
        find(known, index)
    }

    fn handle(&mut self, holder: &mut Holder, saved: &records::Handle) -> Result<()> {
        let highest = saved.weak.max(saved.strong);
        require((1..=HIGHEST_COUNT).contains(&highest), "a handle has an impossible count")?;
        let handle = saved.number;
        let is_in_order = holder.last_handle.replace(handle.0) < Some(handle.0);
        require(is_in_order, "a process has a handle twice, or out of order")?;
        let (account, node) =
            (self.pay(saved.payer, Resource::Handles, 1)?, self.object(saved.object)?);
        let mut reference = self.core.new_reference(node, account);
        (reference.counts[Weak], reference.counts[Strong]) = (saved.weak, saved.strong);
        self.core.processes[holder.id].handles.append(handle, reference);
        holder.dead_handles.extend(matches!(saved.object, Object::Dead(_)).then_some(handle.0));

        let node = &mut self.core.nodes[node];
        node.strong_holders += u64::from(saved.strong > 0);
        require(node.owner != Some(holder.id), "a process has a handle to its own object")?;
        let earlier = node.holders.insert(holder.id, handle);
        require(earlier.is_none(), "a process has two handles to one object")
    }

    fn watch(&mut self, holder: &mut Holder, saved: &records::WatchRecord) -> Result<()> {
        let records::WatchRecord { kind, handle, cookie, payer, frozen, changed } = *saved;
        let id = {
            let (account, cleared) = (self.pay(payer, Resource::Watches, 1)?, handle.is_none());
            let (watcher, phase) = (holder.id, Phase::Quiet);
            let watch = Watch { kind, watcher, account, cookie, phase, cleared, frozen, changed };
            self.core.watches.insert(watch)
        };
        let mut may_be_queued = true;
        if let Some(handle) = handle {
            let reference = self.core.processes[holder.id].handles.get_mut(handle);
            let slot = reference.map(|reference| reference.watches[kind as usize].replace(id));
            require(slot == Some(None), "a watch has no handle, or shares one")?;
            // The death of a living object will queue it.
            may_be_queued = kind == Kind::Freeze || holder.dead_handles.contains(&handle.0);
        }
        holder.watches.push((id, may_be_queued));
        Ok(())
    }

    /// Counts a buffer's use of one of its receiver's objects.
    fn use_node(&mut self, holder: &Holder, index: usize, strength: Strength) -> Result<NodeId> {
        let id = self.own_node(holder, index)?;
        self.core.nodes[id].counts[strength].local += 1;
        Ok(id)
    }

    fn own_node(&self, holder: &Holder, index: usize) -> Result<NodeId> {
        let id = find(&self.built.nodes, index)?;
        require(self.core.nodes[id].owner == Some(holder.id), "an object is another process's")?;
        Ok(id)
    }

    fn buffer(
        &mut self,
        holder: &mut Holder,
        saved: &records::BufferRecord<'_>,
        from: &mut Reader<'_>,
    ) -> Result<()> {
        let records::BufferRecord { start, length, header, payer, .. } = *saved;
        let TransactionData { data_size, offsets_size, flags, .. } = header;
        let staged = saved.staged.map_or(length as usize, |bytes| bytes.len());
        let fits = data_size.max(offsets_size) <= length.into() && staged == length as usize;
        require(fits, "a buffer's contents have another size than it")?;
        if saved.staged.is_some() {
            self.pay(payer, Resource::StagedBytes, staged)?;
        }
        let (delivered, frame) = match saved.stage {
            Stage::Undelivered => (false, None),
            Stage::Delivered(call) => (true, find_any(&self.built.calls, call)?),
        };
        let account = self.pay(payer, Resource::Buffers, 1)?;
        let secret = flags.contains(TransactionFlags::CLEAR_BUF);
        let mut buffer = Buffer {
            sender: find_any(&self.built.processes, saved.sender)?.unwrap_or_default(),
            receiver: holder.id,
            id: match frame {
                Some(frame) => self.core.frames[frame].label.id,
                None => self.next_transaction(),
            },
            origin: (account.payer, saved.sender_pid),
            account,
            range: start..start.saturating_add(length),
            header,
            security_context: saved.security_context,
            sender_priority: saved.sender_priority,
            target: saved.target.map(|node| self.use_node(holder, node, Strong)).transpose()?,
            frame,
            staged: saved.staged.map(|bytes| Staged { bytes: bytes.to_vec(), secret }),
            files: saved.files,
            delivered,
            needs_wipe: saved.needs_wipe,
            stamp: Stamp { tid: saved.sender_tid, sent: self.now },
            ..Buffer::default()
        };
        let mapping = self.core.processes[holder.id].mapping.as_mut();
        let has_room = mapping.is_some_and(|mapping| mapping.reserve_in_place(&mut buffer));
        require(has_room, "a buffer has no room in its mapping")?;
        while let Some(part) = from.item()? {
            self.part(holder, &mut buffer, &part)?;
        }
        let id = self.core.buffers.insert(buffer);
        if let Some(mapping) = &mut self.core.processes[holder.id].mapping {
            mapping.buffers.insert(start, id);
        }
        holder.buffers.push((id, !delivered));
        Ok(())
    }

    fn part(&mut self, holder: &Holder, buffer: &mut Buffer, part: &InBuffer) -> Result<()> {
        const FD: usize = size_of::<u32>();
        match *part {
            InBuffer::Node(node, strength) => {
                buffer.held.push(Held::Local(self.use_node(holder, node, strength)?, strength));
            }
            InBuffer::Handle(handle, strength) => buffer.held.push(Held::Remote(handle, strength)),
            InBuffer::FdSlot { offset, in_array } => {
                let is_inside = offset as usize + FD <= buffer.range.len();
                require(is_inside, "a descriptor lies outside its buffer")?;
                buffer.fd_slots.push(FdSlot { offset, in_array });
            }
            InBuffer::ArrayFd(fd) => buffer.array_fds.push(fd),
        }
        let objects = buffer.held.len() * size_of::<FlatObject>();
        let fds = (buffer.fd_slots.len() + buffer.array_fds.len()) * FD;
        require(objects.max(fds) <= buffer.range.len(), "a buffer has more objects than fit")
    }

    fn enlist_buffer(&mut self, holder: &mut Holder, index: usize) -> Result<BufferId> {
        self.core.processes[holder.id].freezer.incoming += 1;
        enlist(&mut holder.buffers, index)
    }

    fn todo(&mut self, holder: &mut Holder, queue: Queue, from: &mut Reader<'_>) -> Result<()> {
        while let Some(saved) = from.item()? {
            let work = self.work(holder, queue, &saved)?;
            let place = self.core.queue_quietly(queue, work);
            match work {
                Work::Node(node) => {
                    let earlier = self.core.nodes[node].queued.replace(place);
                    require(earlier.is_none(), "an object is queued twice")?;
                }
                Work::Notice(watch) | Work::Cleared(watch) => {
                    self.core.watches[watch].phase = Phase::Queued(place);
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn work(
        &mut self,
        holder: &mut Holder,
        queue: Queue,
        saved: &records::WorkRecord,
    ) -> Result<Work> {
        let once = |flag: &mut bool| {
            require(!std::mem::replace(flag, true), "a thread has an error queued twice")
        };
        Ok(match (saved, queue) {
            (&records::WorkRecord::Deliver(buffer), _) => {
                Work::Deliver(self.enlist_buffer(holder, buffer)?)
            }
            (&records::WorkRecord::Call { buffer, chain }, _) => {
                let frame = self.built.chains.queue(self.core, chain, queue)?;
                let id = self.enlist_buffer(holder, buffer)?;
                let buffer = &mut self.core.buffers[id];
                (buffer.frame, buffer.id) = (Some(frame), self.core.frames[frame].label.id);
                Work::Deliver(id)
            }
            (&records::WorkRecord::Node(node), _) => Work::Node(self.own_node(holder, node)?),
            (&records::WorkRecord::Cleared(watch), _) => {
                let id = enlist(&mut holder.watches, watch)?;
                require(self.core.watches[id].cleared, "a watch is confirmed but not cleared")?;
                Work::Cleared(id)
            }
            (&records::WorkRecord::Notice(watch), Queue::Process(_)) => {
                Work::Notice(enlist(&mut holder.watches, watch)?)
            }
            (&records::WorkRecord::Complete(completion), Queue::Thread(thread)) => {
                self.pay(Some(self.core.threads[thread].user.uid()), Resource::Completions, 1)?;
                Work::Complete(completion)
            }
            (&records::WorkRecord::WriteError(verdict), Queue::Thread(thread)) => {
                once(&mut self.core.threads[thread].write_blocked)?;
                Work::WriteError(verdict)
            }
            (&records::WorkRecord::CallFailed(verdict), Queue::Thread(thread)) => {
                once(&mut self.core.threads[thread].call_failure_queued)?;
                Work::CallFailed(verdict)
            }
            _ => return Err(SnapshotError::Invalid("work is on the wrong kind of list")),
        })
    }

    /// A rejection takes the buffer's call off the top of the thread's stack, and frees the buffer.
    fn last_delivery(&mut self, thread: ThreadId, id: BufferId) -> Result<()> {
        let Buffer { delivered, frame, .. } = self.core.buffers[id];
        let is_served = frame.is_none() || frame == self.core.frame_to_answer(thread);
        self.core.threads[thread].delivered = Some(id);
        require(delivered && is_served, "a thread's last delivery was not to it")
    }
}
