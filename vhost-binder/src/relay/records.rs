// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The relay's [records](mod@binder_core::records). A snapshot holds [`Position`] too.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use binder_core::{Tally, User, VmId};
use serde_bytes::ByteBuf;
use slotmap::{SecondaryMap, SlotMap};

use super::inbox::{Inbox, Position, Queue};
use super::links::{Agent, End, Link, LinkId, Links, Subject, Usage};
use super::transfers::{Guest, Offer, Request, Transfers};
use crate::guest::port::Port;

binder_core::records! {
    struct Request { to: VmId, user: User, count: usize, program: Arc<str>, token: Option<u32> }

    struct Offer { from: VmId, sender: String, links: Vec<LinkId>, unstarted: Vec<LinkId> }

    struct Guest {
        can_have_agent: bool,
        requests: BTreeMap<u32, Request>,
        offers: BTreeMap<u32, Offer>,
        last_request: u32,
        last_token: u32,
    }

    struct Transfers { links: Links, guests: SecondaryMap<VmId, Guest> }

    struct End { vm: VmId, number: u32 }

    enum Subject { Stream { root: Option<LinkId> }, File { number: u32 }, Memory { missing: u64 } }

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
    }

    struct Usage { descriptors: Tally, bytes: Tally, copied_bytes: Tally }

    struct Agent {
        inbox: Inbox,
        links: BTreeMap<u32, LinkId>,
        files: BTreeMap<u32, usize>,
        last_number: u32,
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

    struct Queue { source: VmId, messages: VecDeque<ByteBuf>, bytes: usize }

    struct Inbox {
        address: u64,
        size: u32,
        written: u32,
        consumed: u32,
        queues: VecDeque<Queue>,
        begun: usize,
    }

    struct Position { address: u64, size: u32, written: u32, consumed: u32 }
}
