// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Binder's semantics for the processes of many VMs, as a deterministic state machine.
//!
//! The core does no I/O and never waits. Its user makes a request, then calls [`Core::settle`]
//! and carries out the [`Effects`]. One `BINDER_WRITE_READ` is:
//!
//! 1. [`Core::begin`];
//! 2. [`Core::write`], which stops at whatever needs memory or the guest's help. A transaction
//!    goes through [`Parcel::scan`], [`Core::prepare`], [`Parcel::lay_out`] and [`Core::commit`].
//!    The two `Parcel` steps do not need the core, so no copy happens under its lock;
//! 3. [`Core::read`], whose result is an effect, now or later, or else [`Core::end`].
//!
//! The requests of one VM must not overlap. Those of different VMs may interleave at any step.
//!
//! Whatever a guest chooses is checked. The ids are the caller's responsibility: a method panics
//! if it is given the id of something that the caller has removed.

#![forbid(unsafe_code)]

mod allocator;
mod arena;
mod bridge;
mod budget;
mod buffer;
mod context;
mod crossing;
mod effect;
mod failure;
mod freeze;
mod handle;
mod handle_table;
mod inspect;
mod interface;
mod ioctl;
mod log;
mod mapping;
mod memory;
mod node;
mod parcel;
mod priority;
mod process;
mod read;
pub mod records;
mod snapshot;
mod stack;
mod thread;
mod total;
mod trace;
mod transaction;
mod translate;
mod users;
mod vm;
mod watch;
mod work;
mod write;

use std::collections::VecDeque;

use slotmap::SlotMap;

use arena::Arena;
pub use budget::Resource;
pub use buffer::{Accepted, Staged};
pub use crossing::StandIns;
pub use effect::{Delivery, Effect, Effects, ReadResult, Receipt};
pub use failure::Failure;
pub use freeze::FrozenStatus;
pub use inspect::{CallInfo, Party, ProcessInfo};
pub use log::{Log, LogCursor};
pub use memory::{HostMemory, Segment, SenderMemory};
pub use parcel::{Outgoing, Parcel, Piece};
pub use process::Identity;
pub use read::Read;
pub use snapshot::{RestoredVm, SavedProcess, SavedVm, Snapshot, SnapshotError};
pub use trace::{Step, Trace, Traffic};
pub use transaction::{Clearance, Contents, Files, Preparation, Prepared, Sender};
pub use users::{Parts, Shortage, Tally, User};
pub use vm::VmConfig;
pub use write::Stop;

/// A list that is reused keeps room for so many items. Whatever a burst has added goes again.
pub const KEPT: usize = 1024;

slotmap::new_key_type! {
    /// A VM, across its reboots.
    pub struct VmId;
    /// A binder context: what decides where handle 0 leads.
    pub struct ContextId;
    /// One open binder device.
    pub struct ProcessId;
    /// A thread that has used an open device.
    pub struct ThreadId;
    struct NodeId;
    struct BufferId;
    struct FrameId;
    struct WatchId;
}

/// The state of binder in every attached VM.
///
/// It can be saved as [`records`](mod@records), right after [`Self::settle`] and while no transaction is prepared.
/// The restored core has the same ids and gives the same effects, but does not trace. Only what a
/// core has saved may be restored, since other data can make its methods panic. A
/// [snapshot](Self::save_vm) of one VM has no such limit.
#[derive(Default)]
pub struct Core {
    vms: SlotMap<VmId, vm::Vm>,
    contexts: SlotMap<ContextId, context::Context>,
    processes: Arena<ProcessId, process::Process>,
    threads: Arena<ThreadId, thread::Thread>,
    nodes: Arena<NodeId, node::Node>,
    buffers: Arena<BufferId, buffer::Buffer>,
    frames: Arena<FrameId, stack::Frame>,
    watches: Arena<WatchId, watch::Watch>,
    /// Threads and processes that may have something new to read.
    to_wake: VecDeque<work::Queue>,
    effects: Effects,
    /// Orders everything that is ever queued.
    last_ticket: u64,
    last_transaction: u32,
    tracing: bool,
    secret: u64,
}

impl Core {
    /// Finishes the reads that can now finish, and replaces `effects` with all that has to be done
    /// since the last call. Passing the same value each time avoids allocation.
    pub fn settle(&mut self, effects: &mut Effects) {
        while let Some(queue) = self.to_wake.pop_front() {
            self.attend(queue);
        }
        self.to_wake.shrink_to(KEPT);
        effects.clear();
        std::mem::swap(effects, &mut self.effects);
    }

    /// Whether nothing remains of any process, in the arenas or in the budgets.
    pub fn is_empty(&self) -> bool {
        self.processes.is_empty()
            && self.threads.is_empty()
            && self.nodes.is_empty()
            && self.buffers.is_empty()
            && self.frames.is_empty()
            && self.watches.is_empty()
            && self.vms.values().all(vm::Vm::is_unused)
    }
}
