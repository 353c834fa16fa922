// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the core asks its user to do.

use std::ops::Range;

use binder_abi::Errno;

use crate::{Failure, KEPT, ProcessId, Resource, Shortage, Trace, User, VmId};

/// The caller's own notes on a read, which come back with its result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Receipt {
    /// Identifies the request.
    pub tag: u64,
    /// How many bytes of commands the request executed.
    pub written: u32,
}

/// The call or reply with which a read ends.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery {
    /// Where its return begins among the returns.
    pub position: usize,
    /// Where its buffer is in the mapping.
    pub buffer: Range<u32>,
    /// The caller, if it is in the same VM and waits for the reply.
    pub caller: Option<u32>,
    /// Whether the buffer is incomplete until [`Core::accept`](crate::Core::accept).
    pub needs_accept: bool,
    /// The token for its files.
    pub files: u32,
    /// How many files the token stands for.
    pub file_count: usize,
    /// It has no objects and is no oneway call. If the thread frees it next, that can neither fail
    /// nor need the guest's help.
    pub is_plain: bool,
    /// It is a call. If the thread next replies without objects, then whatever becomes of the reply,
    /// it has only `BR_TRANSACTION_COMPLETE` to read, and returns to the nice value that it has now.
    pub reply_is_foreseeable: bool,
    /// It is a oneway call, and another to the same object waits for it to be freed.
    pub has_backlog: bool,
    /// Whose mapping the buffer is in.
    pub receiver: ProcessId,
}

/// How a read ended.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReadResult {
    /// As given with the read.
    pub receipt: Receipt,
    /// Why nothing was read.
    pub error: Option<Errno>,
    /// The read stopped at its capacity and is to be resumed.
    pub more: bool,
    /// `BR_SPAWN_LOOPER` belongs at the start of the read buffer.
    pub spawn_looper: bool,
    /// The nice value, or the [priority](crate::Core::begin), that the thread is to take.
    pub nice: Option<i32>,
    /// If there is none, the highest that the thread may keep.
    pub nice_limit: Option<i32>,
    /// The call or reply among the returns.
    pub delivery: Option<Delivery>,
    pub(crate) returns: Range<usize>,
}

/// One thing to tell a VM, or to log about it. Processes go by [`Identity::id`](crate::Identity).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Effect {
    /// A read has ended.
    Read(ReadResult),
    /// A process that has polled may have become readable.
    Pollable(u32),
    /// A process that is being frozen has no calls left.
    Drained(u32),
    /// A token for files is no longer in use.
    ReleaseFiles(u32),
    /// A transaction that the process with this pid sent has failed.
    Failed(i32, Failure),
    /// A request failed because this budget is spent.
    OverBudget(Resource),
    /// The process with this pid may not manage its context.
    ManagerRefused(i32),
    /// Something has happened that the VM [observes](crate::Core::observe).
    Revised,
    /// Something has happened while [tracing](crate::Core::set_tracing) is on.
    Trace(Box<Trace>),
    /// A request failed because this uid has spent its part of this budget.
    OverPart(Resource, User),
    /// A request failed because of the [bound](crate::Core::bound_memory) on the VM's memory.
    OverTotal(Shortage),
}

/// A list of effects, in the order in which they arose.
#[derive(Debug, Default)]
pub struct Effects {
    list: Vec<(VmId, Effect)>,
    pub(crate) returns: Vec<u8>,
}

impl Effects {
    /// Each effect, with the VM that it concerns.
    pub fn iter(&self) -> impl Iterator<Item = &(VmId, Effect)> {
        self.list.iter()
    }

    /// The encoded returns of one of these reads.
    pub fn returns(&self, result: &ReadResult) -> &[u8] {
        &self.returns[result.returns.clone()]
    }

    pub(crate) fn push(&mut self, vm: VmId, effect: Effect) {
        self.list.push((vm, effect));
    }

    /// Empties it, and frees the room that a burst has taken.
    pub fn clear(&mut self) {
        self.list.clear();
        self.list.shrink_to(KEPT);
        self.returns.clear();
        self.returns.shrink_to(16 * KEPT);
    }
}
