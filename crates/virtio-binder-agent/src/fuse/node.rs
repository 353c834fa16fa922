// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One stand-in for a regular file or a terminal, and its operations that are in progress.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use rustix::io::Errno;
use virtio_binder_protocol::agent::{self, Descriptor, FileReply, FileRequest, FileStatus};
use zerocopy::{FromBytes, IntoBytes};

use super::mount::Channel;
use super::{MAX_TRANSFER, abi};
use crate::context::{Alarm, Context};

/// How many operations are with the lender at once.
const MOST_SENT: usize = 4;
/// FUSE does not say whether a signal is fatal, and a regular file should not fail with `EINTR`.
/// So an interrupted operation is given this long to end by itself.
const GRACE: Duration = Duration::from_secs(2);
/// The owner that a file of another VM shows: nobody, as its callers are.
const OWNER: u32 = 65534;

pub struct Operation {
    /// Its tag is FUSE's number for it.
    pub request: FileRequest,
    pub bytes: Vec<u8>,
    pub may_block: bool,
}

struct Sent {
    operation: Operation,
    /// A terminal has reported an event since.
    saw_event: bool,
    is_interrupted: bool,
    /// FUSE has had its answer.
    is_abandoned: bool,
}

pub struct Node {
    id: u64,
    pub descriptor: Descriptor,
    /// Its link has closed.
    is_orphan: bool,
    pub opens: u32,
    unsent: VecDeque<Operation>,
    sent: BTreeMap<u64, Sent>,
    /// These wait for a terminal's next event.
    blocked: Vec<Operation>,
    /// By open file: whom the kernel is to wake at that event.
    pub pollers: BTreeMap<u64, u64>,
}

impl Channel {
    pub fn answer(&self, unique: u64, result: Result<&[u8], Errno>) {
        let error = result.map_or_else(|error| -error.raw_os_error(), |_| 0);
        self.frame(unique, error, result.unwrap_or_default());
    }

    fn frame(&self, unique: u64, error: i32, body: &[u8]) {
        let length = u32::try_from(size_of::<abi::ReplyHeader>() + body.len()).unwrap_or(0);
        self.write([abi::ReplyHeader { length, error, unique }.as_bytes(), body].concat());
    }
}

impl Node {
    pub fn new(id: u64, descriptor: Descriptor) -> Self {
        let (unsent, sent, blocked, pollers) = Default::default();
        Self { id, descriptor, is_orphan: false, opens: 0, unsent, sent, blocked, pollers }
    }

    pub fn link(&self) -> Option<u32> {
        (!self.is_orphan).then_some(self.descriptor.link)
    }

    pub fn is_terminal(&self) -> bool {
        self.descriptor.kind == agent::KIND_TERMINAL
    }

    /// From a lender's answer, or else as the file was when it was passed.
    pub fn attributes(&self, status: Option<FileStatus>) -> abi::Attributes {
        let offered =
            FileStatus { size: self.descriptor.size, mode: 0o600, ..FileStatus::default() };
        let FileStatus { size, blocks, seconds, nanoseconds, mode } = status.unwrap_or(offered);
        abi::Attributes {
            inode: self.id,
            size: size.min(i64::MAX.cast_unsigned()),
            blocks,
            seconds,
            nanoseconds: nanoseconds.map(|part| part.min(999_999_999)),
            mode: libc::S_IFREG | (mode & 0o777),
            links: 1,
            uid: OWNER,
            gid: OWNER,
            block_size: u32::try_from(MAX_TRANSFER).unwrap_or(0),
            ..abi::Attributes::default()
        }
    }

    pub fn submit(&mut self, operation: Operation, fuse: &Channel, context: &mut Context<'_, '_>) {
        self.unsent.push_back(operation);
        self.send(fuse, context);
    }

    fn send(&mut self, fuse: &Channel, context: &mut Context<'_, '_>) {
        while self.sent.len() < MOST_SENT
            && let Some(operation) = self.unsent.pop_front()
        {
            let Some(link) = self.link() else {
                fail(&operation, fuse);
                continue;
            };
            let message = [operation.request.as_bytes(), &operation.bytes].concat();
            context.send(agent::FILE_REQUEST, link, &message);
            let sent =
                Sent { operation, saw_event: false, is_interrupted: false, is_abandoned: false };
            self.sent.insert(sent.operation.request.tag, sent);
        }
    }

    pub fn on_reply(&mut self, body: &[u8], fuse: &Channel, context: &mut Context<'_, '_>) {
        let Ok((reply, bytes)) = FileReply::read_from_prefix(body) else { return };
        let Some(sent) = self.sent.remove(&reply.tag) else { return };
        let would_block = reply.error == Errno::AGAIN.raw_os_error().cast_unsigned()
            && self.is_terminal()
            && sent.operation.may_block;
        match sent {
            Sent { is_abandoned: true, .. } => {}
            Sent { is_interrupted: true, .. } if would_block => {
                fuse.answer(reply.tag, Err(Errno::INTR))
            }
            Sent { operation, saw_event: true, .. } if would_block => {
                self.unsent.push_back(operation)
            }
            Sent { operation, .. } if would_block => self.blocked.push(operation),
            Sent { operation, .. } => {
                let result = self.decode(&operation, &reply, bytes);
                fuse.answer(reply.tag, result.as_deref().map_err(|&error| error));
            }
        }
        self.send(fuse, context);
    }

    /// Turns a lender's reply into FUSE's. What the kernel would not take becomes `EIO`.
    fn decode(
        &self,
        operation: &Operation,
        reply: &FileReply,
        bytes: &[u8],
    ) -> Result<Vec<u8>, Errno> {
        match i32::try_from(reply.error) {
            Ok(0) => {}
            // That would turn the operation off for every file.
            Ok(libc::ENOSYS) => return Err(Errno::INVAL),
            Ok(error @ ..=libc::EHWPOISON) => return Err(Errno::from_raw_os_error(error)),
            _ => return Err(Errno::IO),
        }
        match operation.request.op {
            agent::FILE_READ if bytes.len() <= operation.request.size as usize => Ok(bytes.into()),
            agent::FILE_WRITE if reply.value as usize <= operation.bytes.len() => {
                Ok([reply.value, 0].as_bytes().into())
            }
            agent::FILE_POLL => Ok(poll_reply(reply.value).into()),
            agent::FILE_STATUS | agent::FILE_TRUNCATE => {
                let attributes =
                    self.attributes(Some(FileStatus::read_from_bytes(bytes).or(Err(Errno::IO))?));
                Ok(abi::AttributesReply { attributes, ..Default::default() }.as_bytes().into())
            }
            agent::FILE_SYNC => Ok(Vec::new()),
            _ => Err(Errno::IO),
        }
    }

    /// A terminal may have become ready.
    pub fn on_event(&mut self, fuse: &Channel, context: &mut Context<'_, '_>) {
        self.sent.values_mut().for_each(|sent| sent.saw_event = true);
        self.unsent.extend(self.blocked.drain(..));
        self.send(fuse, context);
        for waiter in std::mem::take(&mut self.pollers).into_values() {
            fuse.frame(0, abi::NOTIFY_POLL, waiter.as_bytes());
        }
    }

    /// Fails everything, now and later.
    pub fn orphan(&mut self, fuse: &Channel, context: &mut Context<'_, '_>) {
        self.is_orphan = true;
        let sent = std::mem::take(&mut self.sent).into_values();
        sent.filter(|sent| !sent.is_abandoned).for_each(|sent| fail(&sent.operation, fuse));
        self.on_event(fuse, context);
    }

    /// A signal has come for the program that waits for a request, which may be another node's.
    pub fn interrupt(&mut self, unique: u64, fuse: &Channel, context: &mut Context<'_, '_>) {
        let is_it = |operation: &Operation| operation.request.tag == unique;
        if let Some(index) = self.blocked.iter().position(is_it) {
            self.blocked.remove(index);
            fuse.answer(unique, Err(Errno::INTR));
        } else if self.sent.contains_key(&unique) || self.unsent.iter().any(is_it) {
            self.sent.entry(unique).and_modify(|sent| sent.is_interrupted = true);
            context
                .services
                .alarms
                .insert((Instant::now() + GRACE, Alarm::Interrupt(self.id, unique)));
        }
    }

    /// The grace for an interrupted request is over.
    pub fn abandon(&mut self, unique: u64, fuse: &Channel) {
        let before = self.unsent.len() + self.blocked.len();
        self.unsent.retain(|operation| operation.request.tag != unique);
        self.blocked.retain(|operation| operation.request.tag != unique);
        let sent = self.sent.get_mut(&unique);
        if sent.is_some_and(|sent| !std::mem::replace(&mut sent.is_abandoned, true))
            || self.unsent.len() + self.blocked.len() < before
        {
            fuse.answer(unique, Err(Errno::INTR));
        }
    }
}

/// From the result of `poll`.
pub fn poll_reply(events: u32) -> [u8; 8] {
    let [readable, writable, ended] =
        [libc::EPOLLIN, libc::EPOLLOUT, libc::EPOLLERR | libc::EPOLLHUP].map(i32::cast_unsigned);
    let with = |event: u32, synonym: i32| {
        if events & event != 0 { event | synonym.cast_unsigned() } else { 0 }
    };
    let events =
        with(readable, libc::EPOLLRDNORM) | with(writable, libc::EPOLLWRNORM) | (events & ended);
    zerocopy::transmute!([events, 0])
}

fn fail(operation: &Operation, fuse: &Channel) {
    match operation.request {
        FileRequest { op: agent::FILE_POLL, tag, .. } => {
            fuse.answer(tag, Ok(&poll_reply(u32::MAX)))
        }
        FileRequest { tag, .. } => fuse.answer(tag, Err(Errno::IO)),
    }
}
