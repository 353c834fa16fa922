// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One stand-in for a regular file or a terminal, and its operations that are in progress.
//!
//! One at a time is with the lender. No signal ends that one, since it may yet be carried out. Only
//! a thread that has been killed does not wait for it.

use std::collections::{BTreeMap, VecDeque};
use std::io;

use rustix::io::Errno;
use virtio_binder_protocol::agent::{self, Descriptor, FileReply, FileRequest, Place};
use zerocopy::{FromBytes, IntoBytes};

use super::cursor::Cursor;
use super::mount::Channel;
use super::replies::{attributes, decode};
use crate::context::Context;

pub struct FuseOperation {
    /// Its tag is FUSE's number for it.
    pub request: FileRequest,
    pub bytes: Vec<u8>,
    pub may_block: bool,
    /// It is a read or a write of the open file that was passed, and not of one opened again.
    pub shares_place: bool,
    pub thread: u32,
    pub is_interrupted: bool,
}

struct Sent {
    operation: FuseOperation,
    /// A terminal has reported an event since.
    saw_event: bool,
    /// FUSE has had its answer.
    is_abandoned: bool,
}

pub struct Node {
    id: u64,
    pub descriptor: Descriptor,
    /// Its link has closed.
    is_orphan: bool,
    pub opens: u32,
    /// FUSE's number for the open file that the receiver gets.
    pub first_handle: Option<u64>,
    /// Where the original is, until there is a cursor.
    pub first_place: Place,
    pub cursor: Option<Cursor>,
    /// The kernel may have cached some of it for a mapping.
    pub is_mapped: bool,
    unsent: VecDeque<FuseOperation>,
    sent: Option<Sent>,
    /// These wait for a terminal's next event.
    blocked: Vec<FuseOperation>,
    /// By open file: whom the kernel is to wake at that event.
    pub pollers: BTreeMap<u64, u64>,
}

impl Node {
    pub fn new(id: u64, descriptor: Descriptor) -> Self {
        Self {
            id,
            descriptor,
            is_orphan: false,
            opens: 0,
            first_handle: None,
            first_place: descriptor.place(),
            cursor: None,
            is_mapped: false,
            unsent: VecDeque::new(),
            sent: None,
            blocked: Vec::new(),
            pollers: BTreeMap::new(),
        }
    }

    pub fn link(&self) -> Option<u32> {
        (!self.is_orphan).then_some(self.descriptor.link)
    }

    pub fn is_terminal(&self) -> bool {
        self.descriptor.kind == agent::KIND_TERMINAL
    }

    pub fn submit(&mut self, operation: FuseOperation, fuse: &Channel, context: &mut Context) {
        self.unsent.push_back(operation);
        self.send(fuse, context);
    }

    fn send(&mut self, fuse: &Channel, context: &mut Context) {
        while self.sent.is_none()
            && let Some(mut operation) = self.unsent.pop_front()
        {
            let Some(link) = self.link() else {
                fuse.fail(&operation.request);
                continue;
            };
            if let Some(cursor) = self.cursor.as_mut().filter(|_| operation.shares_place) {
                cursor.prepare(&mut operation.request, context);
            }
            let message = [operation.request.as_bytes(), &operation.bytes].concat();
            context.send(agent::FILE_REQUEST, link, &message);
            self.is_mapped |= operation.request.flags & agent::REQUEST_MAPS != 0;
            self.sent = Some(Sent { operation, saw_event: false, is_abandoned: false });
        }
    }

    pub fn on_reply(
        &mut self,
        body: &[u8],
        fuse: &Channel,
        context: &mut Context,
    ) -> io::Result<()> {
        let Ok((reply, bytes)) = FileReply::read_from_prefix(body) else { return Ok(()) };
        let Some(sent) = self.sent.take_if(|it| it.operation.request.tag == reply.tag) else {
            return Ok(());
        };
        let Sent { operation, saw_event, is_abandoned } = sent;
        let request = operation.request;
        let status = |status| attributes(self.id, &self.descriptor, Some(status));
        let result = decode(&request, (&reply, bytes), status);
        // A change may have overtaken these bytes, so the next one matters too.
        self.is_mapped |= request.flags & agent::REQUEST_MAPS != 0;
        let mut watched = Ok(());
        if let Some(cursor) = self.cursor.as_mut().filter(|cursor| cursor.is_moving) {
            let length = if result.is_ok() && !is_abandoned { reply.value } else { 0 };
            cursor.on_moved(&request, length, reply.place);
            watched = cursor.renew_watch(context);
        }
        let would_block = result == Err(Errno::AGAIN) && self.is_terminal() && operation.may_block;
        match () {
            () if is_abandoned => {}
            () if !would_block => fuse.answer(reply.tag, result.as_deref().map_err(|&it| it)),
            () if operation.is_interrupted => fuse.answer(reply.tag, Err(Errno::INTR)),
            () if saw_event => self.unsent.push_back(operation),
            () => self.blocked.push(operation),
        }
        self.send(fuse, context);
        watched
    }

    /// A terminal may have become ready.
    pub fn on_event(&mut self, fuse: &Channel, context: &mut Context) {
        self.sent.iter_mut().for_each(|sent| sent.saw_event = true);
        self.unsent.extend(self.blocked.drain(..));
        self.send(fuse, context);
        std::mem::take(&mut self.pollers).into_values().for_each(|poller| fuse.wake(poller));
    }

    /// Fails everything, now and later.
    pub fn orphan(&mut self, fuse: &Channel, context: &mut Context) {
        self.is_orphan = true;
        if let Some(Sent { operation, is_abandoned: false, .. }) = self.sent.take() {
            fuse.fail(&operation.request);
        }
        self.on_event(fuse, context);
        if let Some(cursor) = self.cursor.take() {
            cursor.finish(context);
        }
    }

    fn unanswered(&mut self) -> impl Iterator<Item = &mut FuseOperation> {
        let sent = self.sent.iter_mut().filter(|sent| !sent.is_abandoned);
        sent.map(|sent| &mut sent.operation).chain(&mut self.unsent)
    }

    /// A signal has come for a request's thread. Returns true if it goes on waiting for this node.
    pub fn interrupt(&mut self, unique: u64, fuse: &Channel) -> bool {
        if let Some(index) = self.blocked.iter().position(|it| it.request.tag == unique) {
            self.blocked.remove(index);
            fuse.answer(unique, Err(Errno::INTR));
        }
        let operation = self.unanswered().find(|it| it.request.tag == unique);
        operation.map(|operation| operation.is_interrupted = true).is_some()
    }

    /// Returns whether any thread that has had a signal still waits.
    pub fn release_killed(&mut self, fuse: &Channel, context: &Context) -> bool {
        let release = |operation: &FuseOperation| {
            let is_killed = operation.is_interrupted && context.driver.is_killed(operation.thread);
            if is_killed {
                fuse.answer(operation.request.tag, Err(Errno::INTR));
            }
            is_killed
        };
        self.unsent.retain(|operation| !release(operation));
        if let Some(sent) = &mut self.sent {
            sent.is_abandoned = sent.is_abandoned || release(&sent.operation);
        }
        self.unanswered().any(|operation| operation.is_interrupted)
    }
}
