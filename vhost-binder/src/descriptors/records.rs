// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The relay's [records](mod@binder_core::records). A snapshot holds [`Position`] too.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use binder_core::records::since;
use binder_core::{Tally, User, VmId};
use serde_bytes::ByteBuf;
use slotmap::{SecondaryMap, SlotMap};
use virtio_binder_protocol::window::Key;

use super::transfers::{Guest, Offer, Transfer, Transfers};
use crate::links::{
    Agent, End, Fences, Inbox, Link, LinkId, Links, Marker, Position, SourceQueue, Subject, Usage,
    Wait,
};
use crate::port::Port;
use crate::windows::{Hold, Placed, Side, Stage, Tenancy, Window, WindowSetting, Windows};

/// For a field that only version 3 has filled. Its agents get no links.
fn unused<T, Field: Default>(_: &T) -> Field {
    Field::default()
}

binder_core::records! {
    struct Transfer {
        to: VmId,
        user: User,
        count: usize,
        program: Arc<str>,
        token: Option<u32>,
        #[serde(deserialize_with = "since::<4, _, _>")]
        is_sent: bool,
        #[serde(deserialize_with = "since::<4, _, _>")]
        wait: Wait,
        #[serde(deserialize_with = "since::<4, _, _>")]
        regions: Vec<Placed>,
    }

    struct Offer {
        from: VmId,
        sender: String,
        links: Vec<LinkId>,
        #[serde(getter = "unused")]
        _unstarted: Vec<LinkId>,
    } => |it| Offer { from: it.from, sender: it.sender, links: it.links };

    struct Guest {
        can_have_agent: bool,
        requests: BTreeMap<u32, Transfer>,
        offers: BTreeMap<u32, Offer>,
        last_request: u32,
        last_token: u32,
    }

    struct Transfers {
        links: Links,
        guests: SecondaryMap<VmId, Guest>,
        #[serde(deserialize_with = "since::<4, _, _>")]
        windows: Windows,
    }

    struct Windows { by_key: BTreeMap<Key, Window> }

    struct Window {
        #[serde(skip)]
        setting: WindowSetting,
        sides: [Side; 2],
        regions: BTreeMap<u64, Tenancy>,
        last_serial: u64,
        #[serde(skip)]
        was_released: [bool; 2],
    }

    struct Side { vm: Option<VmId>, number: Option<u32>, rings: u32, is_ring_due: bool }

    struct Tenancy { size: u64, user: User, serial: u64, holds: [Option<Hold>; 2], has_ended: bool }

    struct Hold { identity: u64, orders: u64, stage: Stage }

    enum Stage { Present, Left, Clearing }

    struct End { vm: VmId, number: u32 }

    enum Subject { Stream { origin: Option<LinkId> }, File { number: u32 }, Memory { missing: u64 } }

    struct Link {
        lender: End,
        holder: End,
        subject: Subject,
        kind: u32,
        access: u32,
        payer: VmId,
        budget: u32,
        user: User,
        program: Arc<str>,
        bytes: usize,
        #[serde(deserialize_with = "since::<4, _, _>")]
        identity: u64,
    }

    struct Usage { descriptors: Tally, bytes: Tally, copied_bytes: Tally }

    struct Agent {
        inbox: Inbox,
        links: BTreeMap<u32, LinkId>,
        #[serde(getter = "unused")]
        _counts: BTreeMap<u32, usize>,
        last_number: u32,
        #[serde(deserialize_with = "since::<4, _, _>")]
        files: BTreeMap<u32, BTreeSet<LinkId>>,
        #[serde(deserialize_with = "since::<4, _, _>")]
        fences: Fences,
    } => |Record { inbox, links, last_number, files, fences, .. }| {
        Agent { inbox, links, last_number, files, fences }
    };

    struct Marker { source: VmId, sent_at: u32, holds_deliveries: bool }

    struct Fences {
        touched: BTreeSet<VmId>,
        awaited: Wait,
        markers: BTreeMap<u64, Marker>,
        last_marker: u64,
        ticks: u32,
        held: VecDeque<(u64, ByteBuf)>,
        is_chained: bool,
        is_hung: bool,
    }

    struct Links {
        agents: SecondaryMap<VmId, Agent>,
        all: SlotMap<LinkId, Link>,
        usage: BTreeMap<(VmId, VmId), Usage>,
        #[serde(skip)]
        ports: SecondaryMap<VmId, Arc<Port>>,
        #[serde(skip)]
        unflushed: Vec<VmId>,
    }

    struct SourceQueue { source: VmId, messages: VecDeque<ByteBuf>, bytes: usize }

    struct Inbox { position: Position, queues: VecDeque<SourceQueue>, begun: usize }

    struct Position { address: u64, size: u32, written: u32, consumed: u32 }
}
