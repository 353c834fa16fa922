// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The core's records. A snapshot holds a few of them too, such as [`Verdict`], and an array of 11
//! has an item for each [`Resource`](crate::Resource) in order.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::num::NonZeroU32;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::time::Duration;

use binder_abi::{Errno, ExtendedError, Handle, PtrCookie, TransactionData, TransactionFlags};
use rustc_hash::FxHashMap;
use serde_bytes::ByteBuf;
use slotmap::{SecondaryMap, SlotMap};
use smallvec::SmallVec;

use super::since;
use crate::allocator::Allocator;
use crate::arena::Arena;
use crate::budget::Account;
use crate::buffer::{Buffer, FdSlot, Held, Staged};
use crate::context::Context;
use crate::effect::Receipt;
use crate::failure::Verdict;
use crate::freeze::Freezer;
use crate::handle::Reference;
use crate::handle_table::HandleTable;
use crate::inspect::Label;
use crate::interface::Interface;
use crate::log::Stamp;
use crate::log::failed::{FailedEntry, FailedLog};
use crate::mapping::{ForeignUse, Mapping, OnewayUse};
use crate::node::{ByStrength, Count, Node, Strength};
use crate::process::{Identity, Process};
use crate::read::Read;
use crate::stack::{Frame, SentAs};
use crate::thread::{Pool, Thread};
use crate::total::Bound;
use crate::trace::Traffic;
use crate::users::{Parts, Rank, Tally, User};
use crate::vm::{Vm, VmConfig};
use crate::watch::{Kind, Phase, Watch};
use crate::work::{Completion, Place, Queue, Todo, Work};
use crate::{
    BufferId, ContextId, Core, Effects, FrameId, NodeId, ProcessId, ThreadId, VmId, WatchId,
};

crate::records! {
    struct Core {
        vms: SlotMap<VmId, Vm>,
        contexts: SlotMap<ContextId, Context>,
        processes: Arena<ProcessId, Process>,
        threads: Arena<ThreadId, Thread>,
        nodes: Arena<NodeId, Node>,
        buffers: Arena<BufferId, Buffer>,
        frames: Arena<FrameId, Frame>,
        watches: Arena<WatchId, Watch>,
        to_wake: VecDeque<Queue>,
        #[serde(skip)]
        effects: Effects,
        last_ticket: u64,
        last_transaction: u32,
        #[serde(skip)]
        tracing: bool,
        #[serde(skip)]
        secret: u64,
    }

    struct VmConfig {
        name: Box<str>,
        foreign_context: Box<[u8]>,
        best_nice: i32,
        parts: Parts,
        uids: Vec<(RangeInclusive<u32>, NonZeroU32)>,
        callees: Option<BTreeSet<Box<str>>>,
        limits: [usize; 11],
        best_rt_priority: u8,
    }

    struct Vm {
        config: VmConfig,
        processes: BTreeMap<u64, ProcessId>,
        used: SecondaryMap<VmId, [Tally; 11]>,
        #[serde(skip)]
        bound: Bound,
        traffic: Traffic,
        failed: FailedLog,
    }

    enum Rank { Root, System, App }

    struct User { vm: VmId, uid: u32, rank: Rank }

    struct Parts {
        first_app_uid: u32,
        all_apps_percent: usize,
        app_percent: usize,
        system_percent: usize,
    }

    struct Tally { total: usize, apps: usize, users: BTreeMap<User, usize> }

    struct Account { payer: VmId, peer: VmId, user: User }

    struct Traffic {
        calls: u64,
        oneway_calls: u64,
        replies: u64,
        bytes: u64,
        failures: u64,
        over_budget: u64,
    }

    struct FailedEntry {
        id: u32,
        outcome: (u32, i32),
        is_reply: bool,
        is_oneway: bool,
        from: (i32, u32),
        to: (i32, u32),
        device: Arc<str>,
        node: Option<NodeId>,
        handle: u32,
        sizes: [u32; 2],
    }

    struct FailedLog { entries: VecDeque<FailedEntry> }

    struct Context {
        manager: Option<NodeId>,
        reserved_for: Option<Box<str>>,
        first_manager: Option<(VmId, u32)>,
        observers: BTreeSet<VmId>,
        observed_codes: BTreeSet<u32>,
        revision: u64,
        #[serde(skip)]
        interests: BTreeMap<VmId, BTreeMap<u32, Box<[u8]>>>,
    }

    struct Identity {
        id: u32,
        pid: i32,
        nice: i32,
        security_context: Result<Box<[u8]>, Errno>,
        name: Arc<str>,
        uid: u32,
        device: Arc<str>,
    }

    struct Process {
        ticket: u64,
        vm: VmId,
        user: User,
        context: ContextId,
        identity: Identity,
        threads: BTreeMap<u32, ThreadId>,
        unflushed: BTreeSet<u32>,
        nodes: BTreeMap<u64, NodeId>,
        handles: HandleTable,
        todo: Todo,
        pool: Pool,
        mapping: Option<Mapping>,
        freezer: Freezer,
        unacknowledged: BTreeMap<(Kind, u64, u64), WatchId>,
        polled: bool,
        detects_spam: bool,
    }

    struct HandleTable {
        slots: Vec<Option<Reference>>,
        free: BTreeSet<u32>,
        stragglers: BTreeMap<u32, Reference>,
    }

    struct Reference {
        node: NodeId,
        account: Account,
        counts: ByStrength<u64>,
        watches: [Option<WatchId>; 2],
        ticket: u64,
    }

    struct Freezer {
        frozen: bool,
        refused_call: bool,
        got_oneway: bool,
        incoming: usize,
        awaited: bool,
    }

    struct OnewayUse { buffers: u32, bytes: u32 }

    struct ForeignUse { all: u32, oneway: u32 }

    struct Mapping {
        base: u64,
        size: u32,
        unmapped: bool,
        allocator: Allocator,
        buffers: FxHashMap<u32, BufferId>,
        oversized: Option<(BufferId, Place)>,
        oneway_room: u32,
        oneway_use: BTreeMap<(VmId, i32), OnewayUse>,
        foreign_use: SecondaryMap<VmId, ForeignUse>,
        spam_reported: bool,
    }

    struct Allocator {
        recent: Range<u32>,
        by_start: BTreeMap<u32, u32>,
        by_length: BTreeSet<(u32, u32)>,
    }

    struct Pool { idle: Vec<ThreadId>, max_spawned: u32, spawned: u32, spawn_requested: bool }

    struct Thread {
        process: ProcessId,
        vm: VmId,
        user: User,
        tid: u32,
        todo: Todo,
        urgent: bool,
        stack: Option<FrameId>,
        reading: Option<Read>,
        serves_process: bool,
        idle: bool,
        must_return: bool,
        write_blocked: bool,
        call_failure_queued: bool,
        delivered: Option<BufferId>,
        sending: Label,
        last_error: ExtendedError,
        priority_on_entry: i32,
        priority: i32,
        polls: bool,
        entered_looper: bool,
        registered_looper: bool,
        looper_marks: u8,
    }

    struct Read {
        receipt: Receipt,
        room: usize,
        capacity: usize,
        nonblocking: bool,
        has_returns: bool,
        resumed: bool,
    }

    struct Receipt { tag: u64, written: u32 }

    struct Label {
        id: u32,
        sender: ProcessId,
        receiver: ProcessId,
        code: u32,
        interface: Interface,
        sent: Duration,
    }

    enum Strength { Weak, Strong }

    struct ByStrength<u64> { #[serde(getter = "both")] both: [u64; 2] }
        => |it| ByStrength(it.both);

    struct ByStrength<Count> { #[serde(getter = "both")] both: [Count; 2] }
        => |it| ByStrength(it.both);

    struct Count { local: u64, owner_holds: bool, unconfirmed: bool }

    struct Node {
        owner: Option<ProcessId>,
        account: Account,
        object: PtrCookie,
        flags: u32,
        holders: BTreeMap<ProcessId, Handle>,
        strong_holders: u64,
        counts: ByStrength<Count>,
        queued: Option<Place>,
        oneway_running: bool,
        oneway_backlog: VecDeque<BufferId>,
    }

    struct Staged {
        #[serde(with = "serde_bytes")]
        bytes: Vec<u8>,
        secret: bool,
    }

    enum Held { Local(NodeId, Strength), Remote(Handle, Strength) }

    struct FdSlot { offset: u32, in_array: bool }

    struct Buffer {
        sender: ProcessId,
        receiver: ProcessId,
        id: u32,
        origin: (VmId, i32),
        account: Account,
        range: Range<u32>,
        header: TransactionData,
        security_context: Option<u64>,
        sender_priority: i32,
        target: Option<NodeId>,
        frame: Option<FrameId>,
        held: SmallVec<[Held; 2]>,
        staged: Option<Staged>,
        files: Option<u32>,
        fd_slots: Vec<FdSlot>,
        array_fds: Vec<u32>,
        spam_suspect: bool,
        oversized: bool,
        delivered: bool,
        needs_wipe: bool,
        stamp: Stamp,
        #[serde(deserialize_with = "since::<4, _, _>")]
        list_bytes: usize,
    }

    struct Stamp { tid: u32, sent: Duration }

    struct Frame {
        from: Option<ThreadId>,
        from_parent: Option<FrameId>,
        to: Option<ThreadId>,
        to_parent: Option<FrameId>,
        saved_priority: i32,
        reply_accepts_fds: bool,
        account: Account,
        depth: usize,
        label: Label,
        sent_as: SentAs,
    }

    struct SentAs { tid: u32, flags: TransactionFlags, priority: i32 }

    enum Kind { Death, Freeze }

    enum Phase { Quiet, Queued(Place), Read(u64) }

    struct Watch {
        kind: Kind,
        watcher: ProcessId,
        account: Account,
        cookie: u64,
        phase: Phase,
        cleared: bool,
        frozen: bool,
        changed: bool,
    }

    enum Completion { Plain, SpamSuspect, TargetFrozen }

    enum Work {
        Deliver(BufferId),
        Complete(Completion),
        WriteError(Option<Verdict>),
        CallFailed(Verdict),
        Node(NodeId),
        Notice(WatchId),
        Cleared(WatchId),
    }

    struct Todo { entries: VecDeque<(u64, Option<Work>)>, gaps: usize }

    enum Queue { Thread(ThreadId), Process(ProcessId) }

    struct Place { queue: Queue, ticket: u64 }

    enum Verdict { Failed, Dead, Frozen }

    struct Interface { #[serde(getter = "text")] text: ByteBuf }
        => |it| Interface::collect(it.text.into_iter()).unwrap_or_default();
}

fn both<T>(pair: &ByStrength<T>) -> &[T; 2] {
    &pair.0
}

fn text(interface: &Interface) -> ByteBuf {
    ByteBuf::from(interface.as_bytes())
}
