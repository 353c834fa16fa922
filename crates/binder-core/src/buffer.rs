// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Receive buffers, from their allocation until the receiver frees them.
//!
//! A guest can rewrite its buffers, so what to undo when one is freed is recorded here.

use std::ops::Range;

use binder_abi::{Errno, Handle, TransactionData, TransactionFlags};
use smallvec::SmallVec;

use crate::budget::Account;
use crate::failure::Verdict;
use crate::log::Stamp;
use crate::mapping::Mapping;
use crate::node::Strength;
use crate::work::{Queue, Work};
use crate::{
    BufferId, Core, Delivery, Effect, Failure, FrameId, NodeId, Parcel, Piece, ProcessId, Resource,
    SenderMemory, Stop, ThreadId, VmId,
};

/// A sending program: its VM and its pid there.
pub(crate) type Origin = (VmId, i32);

/// A buffer's contents, kept in host memory until the receiver has pages for them.
#[derive(Debug)]
pub struct Staged {
    pub(crate) bytes: Vec<u8>,
    pub(crate) secret: bool,
}

impl Staged {
    pub(crate) fn new(length: usize, secret: bool) -> Self {
        Self { bytes: vec![0; length], secret }
    }

    /// Lays out the parcel that this was made for.
    pub fn fill(&mut self, parcel: &Parcel, memory: &impl SenderMemory) -> Result<(), Errno> {
        parcel.lay_out(|offset, piece| {
            let to = &mut self.bytes[offset as usize..];
            match piece {
                Piece::Bytes(bytes) => to[..bytes.len()].copy_from_slice(bytes),
                Piece::Copy(segment, from) => {
                    memory.read(segment, from.start, &mut to[..from.len()])?
                }
            }
            Ok(())
        })
    }

    /// The whole buffer.
    pub fn bytes(&mut self) -> &mut [u8] {
        &mut self.bytes
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if self.secret {
            self.bytes.fill(0);
            zeroize::optimization_barrier(self.bytes.as_slice());
        }
    }
}

/// What completes a delivered buffer.
#[derive(Debug)]
#[non_exhaustive]
pub struct Accepted {
    /// The contents, unless they are in place.
    pub staged: Option<Staged>,
    /// The offset in the mapping of each file descriptor.
    pub fd_offsets: Vec<u32>,
    /// The token for their files, whose release is among the effects.
    pub files: Option<u32>,
}

/// A reference that a buffer holds for an object in it.
#[derive(Clone, Copy)]
pub(crate) enum Held {
    Local(NodeId, Strength),
    Remote(Handle, Strength),
}

/// Where in a buffer a file descriptor goes.
#[derive(Clone, Copy)]
pub(crate) struct FdSlot {
    pub offset: u32,
    /// Those in arrays are closed when the buffer is freed.
    pub in_array: bool,
}

#[derive(Default)]
pub(crate) struct Buffer {
    pub sender: ProcessId,
    pub receiver: ProcessId,
    /// The number of its transaction.
    pub id: u32,
    pub origin: Origin,
    pub account: Account,
    pub range: Range<u32>,
    /// As the receiver will read it, but for `sender_pid`.
    pub header: TransactionData,
    /// The address of the sender's security context.
    pub security_context: Option<u64>,
    pub sender_priority: i32,
    /// The object that is called. A reply has none.
    pub target: Option<NodeId>,
    /// A call's frame. Once the buffer is delivered, the frame may end first.
    pub frame: Option<FrameId>,
    pub held: SmallVec<[Held; 2]>,
    pub staged: Option<Staged>,
    /// The receiver's VM's token for the files that `fd_slots` await.
    pub files: Option<u32>,
    pub fd_slots: Vec<FdSlot>,
    pub array_fds: Vec<u32>,
    pub spam_suspect: bool,
    /// It holds more than its VM's share of the mapping.
    pub oversized: bool,
    /// The receiver knows of the buffer, and may free it.
    pub delivered: bool,
    pub needs_wipe: bool,
    pub stamp: Stamp,
    /// What its lists of objects and descriptors count as among the staged bytes.
    pub list_bytes: usize,
}

impl Buffer {
    pub fn is_foreign_call(&self) -> bool {
        self.target.is_some() && self.account.is_foreign()
    }

    pub fn is_oneway(&self) -> bool {
        self.target.is_some() && self.header.flags.contains(TransactionFlags::ONE_WAY)
    }
}

impl Core {
    /// Finds room for `buffer` in its receiver's mapping, and sets its range and address.
    /// A `length` of `None` is one that overflowed.
    pub(crate) fn allocate(
        &mut self,
        mut buffer: Buffer,
        length: Option<u64>,
    ) -> Result<BufferId, Failure> {
        let account = buffer.account;
        self.afford(account, Resource::Buffers, 1).map_err(Failure::over_budget)?;
        // Even an empty buffer needs an address of its own.
        let length = length.map(|length| u32::try_from(length.max(8)).unwrap_or(u32::MAX));
        self.make_way(&buffer, length.unwrap_or(0));
        let mapping = self.processes[buffer.receiver].mapping.as_mut();
        let mapping = mapping
            .filter(|mapping| !mapping.unmapped)
            .ok_or(Failure::dead(Some(Errno::ESRCH), "the target has no mapping"))?;
        let config = &self.vms[account.payer].config;
        let mut percent = config.limit_of(Resource::MappingPercent);
        // The rest of the VM's share is kept for its system. With no share, it is as on Linux.
        if percent < 100 && account.user.is_app() && account.user.vm() == account.payer {
            percent = percent.saturating_mul(config.parts.all_apps_percent).div_ceil(100);
        }
        let length = length.ok_or(Failure::invalid("the sizes overflow"))?;
        if let Err(failure) = mapping.reserve(&mut buffer, length, percent) {
            self.reserve_for_bridge(&mut buffer, length, failure)?;
        }

        let (start, receiver) = (buffer.range.start, buffer.receiver);
        if let Some(node) = buffer.target {
            self.nodes[node].counts[Strength::Strong].local += 1;
        }
        let id = self.buffers.insert(buffer);
        if let Some(mapping) = &mut self.processes[receiver].mapping {
            mapping.buffers.insert(start, id);
        }
        self.spend(account, Resource::Buffers, 1);
        Ok(id)
    }

    /// A call that has taken more than its VM's share fails, if it still waits for a thread when
    /// another VM's buffer finds no room.
    fn make_way(&mut self, newcomer: &Buffer, length: u32) {
        let Some(mapping) = &self.processes[newcomer.receiver].mapping else { return };
        let Some((id, place)) = mapping.oversized else { return };
        let waiting =
            self.buffers.get(id).filter(|old| !old.delivered && old.origin.0 != newcomer.origin.0);
        if let Some(frame) = waiting.and_then(|old| old.frame)
            && (mapping.allocator.largest_free()..mapping.size).contains(&length.saturating_sub(1))
        {
            let (vm, pid) = self.buffers[id].origin;
            self.effects.push(vm, Effect::Failed(pid, Failure::SHARE_FULL));
            self.withdraw(place);
            self.finish_incoming(newcomer.receiver);
            self.fail_call(frame, Verdict::Failed);
            self.release_buffer(id);
        }
    }

    /// Rule 6: a oneway call waits until the buffer of the one before it is freed.
    pub(crate) fn queue_oneway(&mut self, node: NodeId, id: BufferId) {
        if std::mem::replace(&mut self.nodes[node].oneway_running, true) {
            self.nodes[node].oneway_backlog.push_back(id);
        } else {
            let queue = self.idle_thread_or_process(self.buffers[id].receiver);
            self.queue(queue, Work::Deliver(id));
        }
    }

    /// `BC_FREE_BUFFER`. An address that was not delivered is ignored. Returns what must be done
    /// first, if anything, and the command is then to be repeated.
    pub(crate) fn free_buffer(&mut self, thread: ThreadId, address: u64) -> Option<Stop> {
        let mapping = self.processes[self.threads[thread].process].mapping.as_ref()?;
        let offset = u32::try_from(address.checked_sub(mapping.base)?).ok()?;
        let id = *mapping.buffers.get(&offset)?;
        let buffer = self.buffers.get_mut(id).filter(|buffer| buffer.delivered)?;
        if !buffer.array_fds.is_empty() {
            // Files are released on the way back to user space, so the thread has to get there.
            self.threads[thread].must_return = true;
            let keep = buffer.array_fds.len().saturating_sub(Stop::MAX_FDS);
            return Some(Stop::CloseFds(buffer.array_fds.split_off(keep)));
        }
        if std::mem::take(&mut buffer.needs_wipe) {
            return Some(Stop::Wipe(buffer.range.clone()));
        }
        self.free_delivered(id);
        None
    }

    fn free_delivered(&mut self, id: BufferId) {
        let buffer = &self.buffers[id];
        if let (true, Some(node)) = (buffer.is_oneway(), buffer.target) {
            match self.nodes[node].oneway_backlog.pop_front() {
                Some(next) => {
                    self.queue(Queue::Process(buffer.receiver), Work::Deliver(next));
                }
                None => self.nodes[node].oneway_running = false,
            }
            let backlog = &mut self.nodes[node].oneway_backlog;
            if backlog.capacity() > 4 * backlog.len() + 16 {
                backlog.shrink_to(2 * backlog.len());
            }
        }
        self.release_buffer(id);
    }

    /// Frees a buffer and drops the references that it holds.
    pub(crate) fn release_buffer(&mut self, id: BufferId) {
        let Some(buffer) = &self.remove_buffer(id) else { return };
        if let Some(mapping) = &mut self.processes[buffer.receiver].mapping {
            mapping.release(buffer);
        }
        if let Some(node) = buffer.target {
            self.drop_local_use(node, Strength::Strong);
        }
        for &held in &buffer.held {
            match held {
                Held::Remote(handle, strength) => {
                    self.release_handle(buffer.receiver, handle, strength)
                }
                Held::Local(node, strength) => {
                    self.drop_local_use(node, strength);
                    self.review_node(node, Strength::Weak);
                }
            }
        }
    }

    #[inline(always)]
    fn remove_buffer(&mut self, id: BufferId) -> Option<Buffer> {
        let buffer = self.buffers.get(id)?;
        let Buffer { account, list_bytes, .. } = *buffer;
        if buffer.files.is_some() || buffer.staged.is_some() {
            self.take_contents(id);
        }
        if list_bytes > 0 {
            self.refund(account, Resource::StagedBytes, list_bytes);
        }
        self.refund(account, Resource::Buffers, 1);
        self.buffers.remove(id)
    }

    /// Gives up what the host holds for the receiver: the files and the staged bytes.
    fn take_contents(&mut self, id: BufferId) -> Option<Staged> {
        let buffer = self.buffers.get_mut(id)?;
        let account = buffer.account;
        if let Some(token) = buffer.files.take() {
            self.effects.push(account.peer, Effect::ReleaseFiles(token));
        }
        let staged = buffer.staged.take()?;
        self.refund(account, Resource::StagedBytes, staged.bytes.len());
        Some(staged)
    }

    /// The thread or process that a buffer was queued for is going. As on Linux, the buffer
    /// keeps its room and its references until the process closes.
    pub(crate) fn cancel_delivery(&mut self, id: BufferId) {
        self.take_contents(id);
        self.finish_incoming(self.buffers[id].receiver);
        if let Some(frame) = self.buffers[id].frame.take() {
            self.fail_call(frame, Verdict::Dead);
        }
    }

    /// The process is closing, and its nodes and handles are gone already.
    pub(crate) fn drop_all_buffers(&mut self, process: ProcessId) {
        let mapping = self.processes[process].mapping.take();
        for id in mapping.iter().flat_map(Mapping::in_order) {
            self.remove_buffer(id);
        }
    }

    /// Where the buffer is that the thread's last read delivered.
    pub fn delivered_range(&self, thread: ThreadId) -> Result<Range<u32>, Errno> {
        Ok(self.buffers[self.last_delivered(thread)?].range.clone())
    }

    fn last_delivered(&self, thread: ThreadId) -> Result<BufferId, Errno> {
        self.threads[thread]
            .delivered
            .filter(|&id| self.buffers.contains_key(id))
            .ok_or(Errno::ENOENT)
    }

    /// Hands over what completes the buffer that the thread's last read delivered. `fds` are the
    /// receiver's numbers for its files.
    pub fn accept(&mut self, thread: ThreadId, fds: &[u32]) -> Result<Accepted, Errno> {
        let id = self.last_delivered(thread)?;
        let buffer = &mut self.buffers[id];
        if fds.len() != buffer.fd_slots.len() {
            return Err(Errno::EINVAL);
        }
        let slots = std::mem::take(&mut buffer.fd_slots);
        let in_arrays = slots.iter().zip(fds).filter(|(slot, _)| slot.in_array);
        buffer.array_fds.extend(in_arrays.map(|(_, &fd)| fd));
        buffer.needs_wipe = buffer.header.flags.contains(TransactionFlags::CLEAR_BUF);
        let fd_offsets = slots.iter().map(|slot| buffer.range.start + slot.offset).collect();
        Ok(Accepted { files: buffer.files, staged: self.take_contents(id), fd_offsets })
    }

    /// Like [`Self::accept`], for a host that has the pages already. Returns `None`, and changes
    /// nothing, if the buffer has descriptors, is complete or is gone. This has no effects.
    pub fn accept_early(&mut self, delivery: &Delivery) -> Option<Staged> {
        let mapping = self.processes.get(delivery.receiver)?.mapping.as_ref()?;
        let id = *mapping.buffers.get(&delivery.buffer.start)?;
        let buffer = &mut self.buffers[id];
        let is_it = buffer.delivered && buffer.range == delivery.buffer;
        if !is_it || !buffer.fd_slots.is_empty() || buffer.staged.is_none() {
            return None;
        }
        buffer.needs_wipe = buffer.header.flags.contains(TransactionFlags::CLEAR_BUF);
        self.take_contents(id)
    }

    /// Takes back the thread's last delivery, which the guest could not pass on to the program.
    /// Whoever awaits it, or awaits its reply, gets `BR_FAILED_REPLY`.
    pub fn reject(&mut self, thread: ThreadId) -> Result<(), Errno> {
        let id = self.last_delivered(thread)?;
        let Buffer { frame, target, .. } = self.buffers[id];
        if let Some(frame) = frame {
            self.pop_received(thread, frame);
            self.fail_call(frame, Verdict::Failed);
        } else if target.is_none() {
            self.report_failed_call(thread, Verdict::Failed);
        }
        self.free_delivered(id);
        Ok(())
    }

    /// Whether no buffer lies in this part of a process's mapping.
    pub fn is_unused(&self, process: ProcessId, range: &Range<u32>) -> bool {
        self.processes[process]
            .mapping
            .as_ref()
            .is_some_and(|mapping| mapping.allocator.is_free(range))
    }

    /// The parts of a process's mapping that hold buffers.
    pub fn buffer_ranges(&self, process: ProcessId) -> Vec<Range<u32>> {
        let ids = self.processes[process].mapping.iter().flat_map(Mapping::in_order);
        ids.map(|id| self.buffers[id].range.clone()).collect()
    }

    /// The parts of a process's mapping to zero before it closes.
    pub fn secrets(&self, process: ProcessId) -> Vec<Range<u32>> {
        let ids =
            self.processes[process].mapping.iter().flat_map(|mapping| mapping.buffers.values());
        let buffers = ids.map(|&id| &self.buffers[id]);
        buffers.filter(|buffer| buffer.needs_wipe).map(|buffer| buffer.range.clone()).collect()
    }
}
