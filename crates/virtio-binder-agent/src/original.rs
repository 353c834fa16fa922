// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Regular files and terminals that other VMs have stand-ins for, and the operations on them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use event_manager::EventSet;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{self, SeekFrom};
use rustix::io::{self as raw, Errno};
use virtio_binder_protocol::agent::{self, Descriptor, FileReply, FileRequest, FileStatus, Header};
use zerocopy::{FromBytes, IntoBytes};

use crate::context::{Context, News};
use crate::fuse::MAX_TRANSFER;

/// An honest holder has only a few requests open. Further ones fail.
const MOST_QUEUED: usize = 32;
const MOST_WAITERS: usize = 1024;

struct Operation {
    link: u32,
    /// What that link's holder may do.
    access: u32,
    request: FileRequest,
    bytes: Vec<u8>,
}

struct Original {
    file: Arc<OwnedFd>,
    descriptor: Descriptor,
    /// One runs at a time, so that a file ties up no more than one thread.
    queue: VecDeque<Operation>,
    is_busy: bool,
    /// The links that are to hear of a terminal's next event.
    waiters: BTreeSet<u32>,
}

/// By the number that each was described with.
#[derive(Default)]
pub struct Originals(BTreeMap<u32, Original>);

impl Originals {
    pub fn contains(&self, number: u32) -> bool {
        self.0.contains_key(&number)
    }

    pub fn lend(
        &mut self,
        file: OwnedFd,
        descriptor: &Descriptor,
        context: &mut Context<'_, '_>,
    ) -> io::Result<()> {
        if descriptor.kind == agent::KIND_TERMINAL {
            context.watch(file.as_fd(), descriptor.link, EventSet::IN | EventSet::OUT)?;
        }
        let (queue, waiters) = Default::default();
        let original = Original {
            file: Arc::new(file),
            descriptor: *descriptor,
            queue,
            is_busy: false,
            waiters,
        };
        self.0.insert(descriptor.link, original);
        Ok(())
    }

    /// The original of a file that is coming back, unless its access has been narrowed on the way.
    pub fn reclaim(&self, offered: &Descriptor) -> Option<Arc<OwnedFd>> {
        let original = self.0.get(&offered.origin)?;
        (original.descriptor.access() == offered.access()).then(|| Arc::clone(&original.file))
    }

    pub fn close(&mut self, number: u32, context: &mut Context<'_, '_>) {
        if let Some(Original { file, descriptor, .. }) = self.0.remove(&number) {
            if descriptor.kind == agent::KIND_TERMINAL {
                context.unwatch(file.as_fd());
            }
            context.services.workers.dispose(file);
        }
    }

    pub fn close_all(&mut self, context: &mut Context<'_, '_>) {
        while let Some(&number) = self.0.keys().next() {
            self.close(number, context);
        }
    }

    /// A terminal's readiness has changed.
    pub fn on_event(&mut self, number: u32, context: &mut Context<'_, '_>) {
        let waiters = self.0.get_mut(&number).map(|original| std::mem::take(&mut original.waiters));
        waiters.into_iter().flatten().for_each(|link| context.send(agent::READY, link, &[]));
    }

    pub fn on_request(&mut self, header: &Header, body: &[u8], context: &mut Context<'_, '_>) {
        let Ok((request, bytes)) = FileRequest::read_from_prefix(body) else { return };
        let Header { id: link, file, access, .. } = *header;
        let Some(original) = self
            .0
            .get_mut(&file)
            .filter(|it| it.queue.len() < MOST_QUEUED && bytes.len() <= MAX_TRANSFER)
        else {
            return context.send(agent::FILE_REPLY, link, &encode(&request, Err(Errno::IO)));
        };
        original.queue.push_back(Operation { link, access, request, bytes: bytes.into() });
        self.start_next(file, context);
    }

    pub fn on_reply(&mut self, file: u32, link: u32, reply: &[u8], context: &mut Context<'_, '_>) {
        if let Some(original) = self.0.get_mut(&file) {
            original.is_busy = false;
            context.send(agent::FILE_REPLY, link, reply);
            self.start_next(file, context);
        }
    }

    fn start_next(&mut self, number: u32, context: &mut Context<'_, '_>) {
        if self.0.get(&number).is_some_and(|original| original.waiters.len() >= MOST_WAITERS) {
            self.on_event(number, context);
        }
        let Some(original) = self.0.get_mut(&number).filter(|original| !original.is_busy) else {
            return;
        };
        let Some(operation) = original.queue.pop_front() else { return };
        original.is_busy = true;
        // Before the operation, so that no event can come between its result and this.
        if original.descriptor.kind == agent::KIND_TERMINAL {
            original.waiters.insert(operation.link);
        }
        let (file, descriptor) = (Arc::clone(&original.file), original.descriptor);
        context.services.offload(move || {
            let reply = encode(&operation.request, operate(&file, &descriptor, &operation));
            News::Operated { file: number, link: operation.link, reply }
        });
    }
}

/// A reply's value, and the bytes that follow it.
type Outcome = raw::Result<(usize, Vec<u8>)>;

fn encode(request: &FileRequest, outcome: Outcome) -> Vec<u8> {
    let error = outcome.as_ref().map_or_else(|error| error.raw_os_error().cast_unsigned(), |_| 0);
    let (value, bytes) = outcome.unwrap_or_default();
    let reply = FileReply { tag: request.tag, value: u32::try_from(value).unwrap_or(0), error };
    [reply.as_bytes(), &bytes].concat()
}

fn operate(file: &OwnedFd, descriptor: &Descriptor, operation: &Operation) -> Outcome {
    let FileRequest { op, offset, size, .. } = operation.request;
    let is_terminal = descriptor.kind == agent::KIND_TERMINAL;
    let (needed, awaited) = match op {
        agent::FILE_READ => (agent::FLAG_READ, PollFlags::IN),
        agent::FILE_WRITE | agent::FILE_TRUNCATE => (agent::FLAG_WRITE, PollFlags::OUT),
        _ => (0, PollFlags::empty()),
    };
    if operation.access & needed != needed {
        return Err(Errno::BADF);
    }
    // The holder does a terminal's waiting, so that a signal can end it and take no input.
    if is_terminal && needed != 0 && readiness(file, awaited)?.is_empty() {
        return Err(Errno::AGAIN);
    }
    match op {
        agent::FILE_READ => {
            let mut bytes = vec![0; MAX_TRANSFER.min(size as usize)];
            let length = match raw::pread(file, &mut bytes, offset) {
                Err(Errno::SPIPE) => raw::read(file, &mut bytes),
                other => other,
            };
            bytes.truncate(length?);
            Ok((bytes.len(), bytes))
        }
        agent::FILE_WRITE => Ok((write(file, descriptor, offset, &operation.bytes)?, Vec::new())),
        agent::FILE_STATUS => status(file),
        agent::FILE_TRUNCATE => fs::ftruncate(file, offset).and_then(|()| status(file)),
        agent::FILE_SYNC => fs::fsync(file).map(|()| Default::default()),
        agent::FILE_POLL => {
            Ok((readiness(file, PollFlags::IN | PollFlags::OUT)?.bits().into(), Vec::new()))
        }
        _ => Err(Errno::INVAL),
    }
}

/// FUSE does not tell `write` from `pwrite`. One at the original's position is taken for the former,
/// and moves that on, so that what the sender writes next does not overwrite it.
fn write(file: &OwnedFd, descriptor: &Descriptor, offset: u64, bytes: &[u8]) -> raw::Result<usize> {
    let position = fs::seek(file, SeekFrom::Current(0));
    if descriptor.flags & agent::FLAG_APPEND != 0
        || position == Ok(offset)
        || position == Err(Errno::SPIPE)
    {
        raw::write(file, bytes)
    } else {
        raw::pwrite(file, bytes, offset)
    }
}

fn readiness(file: &OwnedFd, wanted: PollFlags) -> raw::Result<PollFlags> {
    let mut watched = [PollFd::new(file, wanted)];
    poll(&mut watched, Some(&Timespec::default())).map(|_| watched[0].revents())
}

fn status(file: &OwnedFd) -> Outcome {
    let found = fs::statx(file, c"", fs::AtFlags::EMPTY_PATH, fs::StatxFlags::BASIC_STATS)?;
    let times = [found.stx_atime, found.stx_mtime, found.stx_ctime];
    let status = FileStatus {
        size: found.stx_size,
        blocks: found.stx_blocks,
        seconds: times.map(|time| time.tv_sec),
        nanoseconds: times.map(|time| time.tv_nsec),
        mode: u32::from(found.stx_mode) & 0o777,
    };
    Ok((0, status.as_bytes().into()))
}
