// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The format of a snapshot.
//!
//! It is a series of values in postcard's format. A *list* is each of its items as `Some`, and then
//! a `None`. No record holds a list, so each can be charged to a budget before the next is read.
//!
//! 1. [`VERSION`].
//! 2. A list of [`ProcessRecord`]s, each followed by a list of [`ThreadRecord`]s and one of
//!    [`NodeRecord`]s.
//! 3. A list of [`Manager`]s.
//! 4. A list of call chains. Each is its first caller, as an optional thread, and then a list of
//!    [`Call`]s.
//! 5. For each process in turn:
//!    - a list of [`Handle`]s, and one of [`WatchRecord`]s;
//!    - a list of [`BufferRecord`]s, each followed by a list of what is [`InBuffer`];
//!    - a list of its own [`WorkRecord`];
//!    - a list of the watches whose notices have been read, and one of the buffers that wait behind
//!      another oneway call;
//!    - for each thread, a list of [`WorkRecord`], and the optional buffer that it was given last.
//! 6. A list of [`Reading`]s, with the idle threads in the order in which they began to wait.
//!
//! A record names an earlier one by its index among those of its kind. Watches and buffers are
//! counted within their process. A change to any of this is a new version, and the earlier ones
//! have to stay readable.

use binder_abi::{Errno, ExtendedError, PtrCookie, TransactionData, TransactionFlags};
use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

use super::SnapshotError;
use crate::Receipt;
use crate::failure::Verdict;
use crate::interface::Interface;
use crate::node::Strength;
use crate::watch::Kind;
use crate::work::Completion;

pub const VERSION: u32 = 1;

/// The uid whose part of the VM's own budget something uses. It is `None` if another VM was involved.
pub type Payer = Option<u32>;

#[derive(Serialize, Deserialize)]
pub struct ProcessRecord<'a> {
    pub id: u32,
    pub pid: i32,
    pub priority: i32,
    #[serde(borrow)]
    pub security_context: Result<&'a Bytes, Errno>,
    pub name: &'a str,
    pub uid: u32,
    pub device: &'a str,
    pub context: Option<usize>,
    pub mapping: Option<MappingRecord>,
    pub max_spawned: u32,
    pub spawned: u32,
    pub spawn_requested: bool,
    pub frozen: bool,
    pub refused_call: bool,
    pub got_oneway: bool,
    pub freeze_awaited: bool,
    pub polled: bool,
    pub detects_spam: bool,
}

#[derive(Serialize, Deserialize)]
pub struct MappingRecord {
    pub base: u64,
    pub size: u32,
    pub unmapped: bool,
    pub spam_reported: bool,
}

#[derive(Serialize, Deserialize)]
pub struct ThreadRecord {
    pub tid: u32,
    pub urgent: bool,
    pub serves_process: bool,
    pub must_return: bool,
    pub last_error: ExtendedError,
    pub priority_on_entry: i32,
    pub priority: i32,
    pub polls: bool,
    pub looper_state: u8,
}

/// Whether an owner has been told to hold a reference to its object.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Hold {
    No,
    Unconfirmed,
    Confirmed,
}

#[derive(Serialize, Deserialize)]
pub struct NodeRecord {
    pub object: PtrCookie,
    pub flags: u32,
    pub payer: Payer,
    pub weak: Hold,
    pub strong: Hold,
    /// It is or was a manager's object, which lives as long as its process.
    pub is_pinned: bool,
    pub oneway_running: bool,
}

/// A context that the VM has managed.
#[derive(Serialize, Deserialize)]
pub struct Manager {
    pub context: usize,
    pub euid: u32,
    /// `None` if the manager has died.
    pub node: Option<usize>,
}

/// Its caller is the thread that serves the call before it.
#[derive(Serialize, Deserialize)]
pub struct Call {
    /// The thread that serves it, unless that has died, is in another VM or has yet to read it.
    pub to: Option<usize>,
    pub saved_priority: i32,
    pub reply_accepts_fds: bool,
    pub payer: Payer,
    /// The rest is for reports. These two are processes.
    pub sender: Option<usize>,
    pub receiver: Option<usize>,
    pub code: u32,
    pub interface: Interface,
    pub tid: u32,
    pub flags: TransactionFlags,
    pub priority: i32,
}

/// Objects that the VM does not own have no record. Each kind is numbered as it is first named.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Object {
    Own(usize),
    Dead(usize),
    /// It was alive in another VM, so its death is still to be announced.
    Foreign(usize),
}

#[derive(Serialize, Deserialize)]
pub struct Handle {
    /// Each is higher than the last.
    pub number: binder_abi::Handle,
    pub object: Object,
    pub weak: u64,
    pub strong: u64,
    pub payer: Payer,
}

#[derive(Serialize, Deserialize)]
pub struct WatchRecord {
    pub kind: Kind,
    /// `None` once it has been cleared.
    pub handle: Option<binder_abi::Handle>,
    pub cookie: u64,
    pub payer: Payer,
    pub frozen: bool,
    pub changed: bool,
}

#[derive(Serialize, Deserialize)]
pub enum Stage {
    Undelivered,
    /// With the call that came in it, while that lasts.
    Delivered(Option<usize>),
}

#[derive(Serialize, Deserialize)]
pub struct BufferRecord<'a> {
    pub start: u32,
    pub length: u32,
    pub payer: Payer,
    pub stage: Stage,
    pub header: TransactionData,
    pub security_context: Option<u64>,
    pub target: Option<usize>,
    /// The process, while it lives. It has none, and the next two are 0, if it is in another VM.
    pub sender: Option<usize>,
    pub sender_pid: i32,
    pub sender_tid: u32,
    pub sender_priority: i32,
    #[serde(borrow)]
    pub staged: Option<&'a Bytes>,
    pub files: Option<u32>,
    pub needs_wipe: bool,
}

#[derive(Serialize, Deserialize)]
pub enum InBuffer {
    Node(usize, Strength),
    Handle(binder_abi::Handle, Strength),
    /// The place for a descriptor that the receiver has yet to choose.
    FdSlot {
        offset: u32,
        in_array: bool,
    },
    /// One that is closed when the buffer is freed.
    ArrayFd(u32),
}

#[derive(Serialize, Deserialize)]
pub enum WorkRecord {
    /// A buffer with a reply or a oneway call.
    Deliver(usize),
    /// A buffer with the last call of a chain.
    Call {
        buffer: usize,
        chain: usize,
    },
    Complete(Completion),
    WriteError(Option<Verdict>),
    CallFailed(Verdict),
    Node(usize),
    Notice(usize),
    Cleared(usize),
}

/// A read that waits.
#[derive(Serialize, Deserialize)]
pub struct Reading {
    pub thread: usize,
    pub receipt: Receipt,
    pub room: usize,
    pub has_returns: bool,
}

#[derive(Default)]
pub struct Writer(pub Vec<u8>);

impl Writer {
    pub fn value(&mut self, value: &impl Serialize) {
        self.0 = postcard::to_extend(value, std::mem::take(&mut self.0))
            .expect("a record has no sequence of unknown length");
    }

    pub fn item(&mut self, item: &impl Serialize) {
        self.value(&Some(item));
    }

    pub fn end_list(&mut self) {
        self.value(&None::<()>);
    }

    pub fn list(&mut self, items: impl IntoIterator<Item: Serialize>) {
        items.into_iter().for_each(|item| self.item(&item));
        self.end_list();
    }
}

pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn value<T: Deserialize<'a>>(&mut self) -> Result<T, SnapshotError> {
        let (value, rest) = postcard::take_from_bytes(self.0)
            .or(Err(SnapshotError::Invalid("a record cannot be read")))?;
        self.0 = rest;
        Ok(value)
    }

    /// Returns `None` at the end of the list.
    pub fn item<T: Deserialize<'a>>(&mut self) -> Result<Option<T>, SnapshotError> {
        self.value()
    }
}
