// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The `WRITE_READ` request, which carries every call and reply. It takes the core through its
//! steps, and copies between them.

use std::time::Duration;

use binder_abi::Errno;
use binder_core::{
    Clearance, Contents, Files, Parcel, Preparation, Prepared, ProcessId, Read, Receipt, Sender,
    StandIns, Stop, ThreadId, User, VmId,
};
use virtio_binder_protocol::{self as wire, Event, Request, WriteReadAnswer};
use zerocopy::IntoBytes;

use super::Session;
use crate::codec::{self, Body, MALFORMED};
use crate::dispatcher::{Dispatcher, EffectSender, Locked};
use crate::memory::{GuestMemoryMmap, Payload, SegmentTable};
use crate::pacing::RequestKind;
use crate::port::{Mapping, Port, events};

/// The room for returns in one event.
pub const CAPACITY: usize =
    wire::EVENT_SIZE as usize - size_of::<Event>() - size_of::<WriteReadAnswer>();

/// The libbinder of Android 14 is the first to know `BR_TRANSACTION_PENDING_FROZEN`.
const PENDING_FROZEN_API: u32 = 34;

/// Memory that is kept from request to request, so that a steady flow of calls allocates none.
#[derive(Default)]
pub struct Scratch {
    parcel: Parcel,
    pub segments: SegmentTable,
    /// What the present request has done.
    pub kind: RequestKind,
}

impl Scratch {
    /// Returns what the request has done, and frees what only a huge one needs.
    pub fn finish(&mut self) -> RequestKind {
        let kind = std::mem::take(&mut self.kind);
        if self.parcel.is_large() || self.segments.is_large() {
            *self = Self::default();
        }
        kind
    }
}

/// A request that has stopped at a transaction to another VM, which needs stand-ins or a fence.
pub struct Crossing {
    /// That VM, and who pays.
    pub to: (VmId, User),
    pub files: Files,
    /// The length of the commands before the transaction.
    pub written: u32,
    /// The VM's own agent may be behind.
    pub settles: bool,
}

/// How to go on with such a request.
#[derive(Clone, Copy)]
pub struct Retry {
    pub written: u32,
    pub stand_ins: StandIns,
}

impl Session {
    /// Sees to the answer, now or later, unless it returns an error.
    pub(super) fn write_read(
        &mut self,
        request: Request,
        body: &[u8],
        memory: &GuestMemoryMmap,
    ) -> Result<(), Errno> {
        if let Some(crossing) = self.attempt(request, body, None, memory)? {
            self.cross((request, body), crossing, memory);
        }
        Ok(())
    }

    pub(super) fn attempt(
        &mut self,
        request: Request,
        body: &[u8],
        retry: Option<Retry>,
        memory: &GuestMemoryMmap,
    ) -> Result<Option<Crossing>, Errno> {
        let process = self.process(&request)?;
        let features = self.features;
        let Self { dispatcher, port, effect_sender, scratch, .. } = self;
        let exchange = WriteRead {
            dispatcher,
            port,
            effect_sender,
            memory,
            request,
            retry,
            features,
            now: self.now,
        };
        exchange.serve(process, Body(body), scratch)
    }
}

/// How the commands of a request ended.
enum Outcome {
    Done,
    Failed(Errno),
    Check(u32),
    CloseFds(Vec<u32>),
}

struct WriteRead<'a> {
    dispatcher: &'a Dispatcher,
    port: &'a Port,
    effect_sender: &'a mut EffectSender,
    memory: &'a GuestMemoryMmap,
    request: Request,
    retry: Option<Retry>,
    /// The session's.
    features: u64,
    now: Duration,
}

impl<'a> WriteRead<'a> {
    /// Sees to the answer and to the files, unless it returns an error or a crossing.
    fn serve(
        mut self,
        process: ProcessId,
        mut body: Body<'_>,
        Scratch { parcel, segments, kind }: &mut Scratch,
    ) -> Result<Option<Crossing>, Errno> {
        let fixed: &wire::WriteRead = &body.take()?;
        if fixed.flags & wire::WR_READ != 0 {
            *kind = RequestKind::Read;
        }
        let mut sender = Some(self.sender(fixed));
        let skipped = self.retry.map_or(0, |retry| retry.written as usize);
        let mut commands = body.padded_bytes(fixed.write_size)?.get(skipped..).ok_or(MALFORMED)?;
        let payload = segments.decode(body.0, self.memory, &self.port.vm.lost_memory)?;
        let mut shared = self.dispatcher.lock();
        let thread = match shared.core.thread(process, self.request.thread) {
            Ok(thread) => thread,
            Err(errno) => {
                self.effect_sender.settle(shared);
                return Err(errno);
            }
        };
        shared.core.begin(thread, fixed.nice);

        let outcome = loop {
            match shared.core.write(thread, &mut commands) {
                Stop::Done => break Outcome::Done,
                Stop::Error(errno) => break Outcome::Failed(errno),
                Stop::CloseFds(fds) => break Outcome::CloseFds(fds),
                Stop::Wipe(range) => {
                    if let Some(mapping) = shared.mappings.get(process).cloned() {
                        shared.unlocked(|| mapping.lock().wipe(self.memory, &range));
                    }
                }
                Stop::Send(outgoing, length) => {
                    let Some(details) = sender.filter(|_| length == commands.len()) else {
                        break Outcome::Failed(MALFORMED);
                    };
                    *kind = match outgoing.is_oneway() {
                        _ if outgoing.is_reply() => RequestKind::Reply,
                        true => RequestKind::Oneway,
                        false => RequestKind::Call,
                    };
                    shared.unlocked(|| parcel.scan(outgoing, &payload));
                    let (files, written) = (details.files, fixed.write_size - codec::size(length));
                    if self.retry.is_none()
                        && (files.count > 0 || fixed.flags & wire::WR_LINKED != 0)
                        && let Some(to) = shared.core.crossing(thread, parcel, &files)
                    {
                        self.effect_sender.settle(shared);
                        let settles = fixed.flags & wire::WR_FENCE != 0;
                        return Ok(Some(Crossing { to, files, written, settles }));
                    }
                    if let Some(peer) = send(&mut shared, thread, &details, parcel, &payload) {
                        break Outcome::Check(peer);
                    }
                    if fixed.flags & wire::WR_QUIET != 0 {
                        shared.core.skip_completion(thread);
                    }
                    (sender, commands) = (None, &[]);
                }
            }
        };
        if let Some(Sender { files: Files { count: 1.., token, .. }, stand_ins, .. }) = sender {
            // Before the answer, so that the files are closed when the ioctl returns.
            shared.unlocked(|| {
                events::notify(self.port, wire::EVENT_RELEASE_FILES, token);
                if let StandIns::Ready { vm, token } = stand_ins {
                    self.dispatcher.relay.withdraw(vm, token);
                }
            });
        }
        self.finish(shared, thread, fixed, fixed.write_size - codec::size(commands.len()), outcome);
        Ok(None)
    }

    fn sender(&self, fixed: &wire::WriteRead) -> Sender {
        let has = |flag: u32| fixed.flags & flag != 0;
        let clearance = if has(wire::WR_CHECKED) {
            Clearance::Checked {
                peer: fixed.peer,
                call: has(wire::WR_MAY_CALL),
                objects: has(wire::WR_MAY_PASS),
            }
        } else {
            Clearance::Unchecked
        };
        let files = Files {
            token: fixed.files,
            count: fixed.file_count as usize,
            error: codec::errno(fixed.file_error),
        };
        let mut sender = Sender::default();
        (sender.euid, sender.clearance, sender.files) = (fixed.euid, clearance, files);
        sender.now = self.now;
        sender.predates_pending_frozen = self.features & u64::from(wire::FEATURE_PENDING_FROZEN)
            == 0
            || self.port.vm.policy.android_api < PENDING_FROZEN_API;
        let stand_ins = self.retry.map_or(StandIns::Missing, |retry| retry.stand_ins);
        if files.count > 0 || files.error.is_some() || stand_ins == StandIns::Unfenced {
            sender.stand_ins = stand_ins;
        }
        sender
    }

    fn finish(
        &mut self,
        mut shared: Locked<'a>,
        thread: ThreadId,
        fixed: &wire::WriteRead,
        written: u32,
        outcome: Outcome,
    ) {
        let has = |flag: u32| fixed.flags & flag != 0;
        let mut answer = events::write_read_answer(written, shared.core.nice_change(thread));
        let (mut error, mut fds) = (None, Vec::new());
        match outcome {
            Outcome::Done if has(wire::WR_READ) => {
                let read = Read {
                    receipt: Receipt { tag: self.request.tag, written },
                    room: fixed.read_size as usize,
                    capacity: CAPACITY,
                    nonblocking: has(wire::WR_NONBLOCK),
                    has_returns: has(wire::WR_HAS_RETURNS),
                    resumed: has(wire::WR_RESUME),
                };
                shared.core.read(thread, read);
                return self.effect_sender.settle(shared);
            }
            Outcome::Done if has(wire::WR_PARTIAL) => {}
            Outcome::Done => shared.core.end(thread),
            Outcome::Failed(errno) => {
                shared.core.end(thread);
                (answer.flags, error) = (answer.flags | wire::ANSWER_WRITE_FAILED, Some(errno));
            }
            Outcome::Check(peer) => {
                (answer.flags, answer.peer) = (answer.flags | wire::ANSWER_CHECK, peer)
            }
            Outcome::CloseFds(list) => {
                (answer.flags, fds) = (answer.flags | wire::ANSWER_CLOSE_FDS, list)
            }
        }
        self.effect_sender.settle(shared);
        if !has(wire::WR_QUIET) {
            events::answer(self.port, self.request.tag, error, answer.as_bytes(), fds.as_bytes());
        }
    }
}

/// For a request that is refused whole. A token is released exactly once.
pub fn release_files(port: &Port, mut body: Body<'_>) {
    if let Ok(wire::WriteRead { files, file_count: 1.., .. }) = body.take() {
        events::notify(port, wire::EVENT_RELEASE_FILES, files);
    }
}

/// Sends a scanned transaction, or else returns the peer that the guest has to check first.
fn send(
    shared: &mut Locked<'_>,
    thread: ThreadId,
    sender: &Sender,
    parcel: &mut Parcel,
    payload: &Payload<'_>,
) -> Option<u32> {
    match shared.core.prepare(thread, parcel, sender) {
        Preparation::Check(peer) => return Some(peer),
        Preparation::Failed => {}
        Preparation::Ready(prepared) => {
            let mapping = shared.mappings.get(prepared.receiver()).cloned();
            let contents = shared.unlocked(|| copy(mapping.as_deref(), &prepared, parcel, payload));
            shared.core.commit(prepared, contents);
        }
    }
    None
}

fn copy(
    mapping: Option<&Mapping>,
    prepared: &Prepared,
    parcel: &Parcel,
    payload: &Payload<'_>,
) -> Contents {
    if let (Some(mapping), Some(range)) = (mapping, prepared.destination())
        && mapping.receive(&range, parcel, payload)
    {
        return Contents::InPlace;
    }
    let mut staged = prepared.stage();
    staged.fill(parcel, payload).map_or(Contents::Unreadable, |()| Contents::Staged(staged))
}
