// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Regular files and terminals that other VMs have stand-ins for. Their operations run here one at
//! a time, and holders are told when the position or the contents change in another way.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::epoll::EventFlags;
use rustix::fs::inotify::WatchFlags;
use rustix::io::Errno;
use virtio_binder_protocol::agent::{self, Descriptor, FileReply, FileRequest, Header, Place};
use virtio_binder_protocol::{FACT_NO_WRITERS, FACT_WRITERS};
use zerocopy::{FromBytes, IntoBytes};

use crate::context::{Care, Context, News};
use crate::links::Occasion;
use crate::operation::{Operation, Outcome};
use crate::place;

/// Each link has one at most.
const MOST_QUEUED: usize = 64;
/// A notice takes a mapping's pages away, even one that a program has yet to touch. So only a fence
/// gives one on mere suspicion, until the file has not been used for so long.
const QUIET: Duration = Duration::from_millis(500);

struct Original {
    file: Arc<OwnedFd>,
    descriptor: Descriptor,
    /// The link and the request of the operation that is running.
    running: Option<(u32, FileRequest)>,
    queue: VecDeque<Operation>,
    /// Where the holders take the file to be.
    told: Place,
    /// They are to hear of a terminal's next event, or of the next change to a file's contents.
    owes_notice: bool,
    /// The agent may not watch the file, so its contents may have changed at any time.
    is_unwatched: bool,
    last_operation: Instant,
}

impl Original {
    fn is_terminal(&self) -> bool {
        self.descriptor.kind == agent::KIND_TERMINAL
    }

    fn has_operation_of(&self, link: u32) -> bool {
        self.running.is_some_and(|it| it.0 == link) || self.queue.iter().any(|it| it.link == link)
    }

    /// Tells the holders where the file is, except for one that knows.
    fn tell_place(&mut self, except: u32, context: &mut Context) {
        let (number, now) = (self.descriptor.link, place::of(self.file.as_fd(), context));
        if !self.is_terminal() && std::mem::replace(&mut self.told, now) != now {
            context.send_to_holders(agent::MOVED, number, except, now.as_bytes());
        }
    }

    /// No event tells of a write through a mapping, so a file with writers may always have changed.
    fn renew_watch(&self, context: &mut Context) -> io::Result<()> {
        if self.is_terminal() {
            return Ok(());
        }
        let also = if self.owes_notice { FACT_WRITERS } else { 0 };
        place::watch(self.file.as_fd(), (self.descriptor.link, self.told), also, context)
    }

    fn give_notice(&mut self, context: &mut Context) {
        if std::mem::take(&mut self.owes_notice) {
            let kind = if self.is_terminal() { agent::READY } else { agent::CHANGED };
            context.send_to_holders(kind, self.descriptor.link, 0, &[]);
            context.notices.forget(self.descriptor.link);
        }
    }

    fn start_next(&mut self, context: &mut Context) {
        let number = self.descriptor.link;
        while self.running.is_none()
            && let Some(operation) = self.queue.pop_front()
        {
            // Before the operation, so that no event can come between its result and this.
            let maps = operation.request.flags & agent::REQUEST_MAPS != 0;
            if maps && !self.owes_notice && !self.is_terminal() {
                let changes = WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE;
                self.is_unwatched =
                    context.notices.watch(self.file.as_fd(), number, changes).is_err();
            }
            self.owes_notice |= maps || self.is_terminal();
            self.last_operation = Instant::now();
            self.running = Some((operation.link, operation.request));
            let (file, kind) = (Arc::clone(&self.file), self.descriptor.kind);
            let driver = Arc::clone(&context.driver);
            context.offload(move || News::Operated(number, operation.run(&file, kind, &*driver)));
        }
    }

    fn reply(&self, (link, request): (u32, FileRequest), outcome: Outcome, context: &mut Context) {
        let error = outcome.as_ref().map_or_else(|it| it.raw_os_error().cast_unsigned(), |_| 0);
        let (value, bytes) = outcome.unwrap_or_default();
        let value = u32::try_from(value).unwrap_or(0);
        let reply = FileReply { tag: request.tag, place: self.told, value, error };
        context.send(agent::FILE_REPLY, link, &[reply.as_bytes(), &bytes].concat());
    }
}

/// By the number that each was described with.
#[derive(Default)]
pub struct Originals(BTreeMap<u32, Original>);

impl Originals {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn links(&self) -> impl Iterator<Item = u32> {
        self.0.keys().copied()
    }

    pub fn file(&self, number: u32) -> Option<BorrowedFd<'_>> {
        self.0.get(&number).map(|original| original.file.as_fd())
    }

    pub fn lend(
        &mut self,
        file: OwnedFd,
        descriptor: &Descriptor,
        context: &mut Context,
    ) -> io::Result<()> {
        let original = self.0.entry(descriptor.link).or_insert(Original {
            file: Arc::new(file),
            descriptor: *descriptor,
            running: None,
            queue: VecDeque::new(),
            told: descriptor.place(),
            owes_notice: false,
            is_unwatched: false,
            last_operation: Instant::now(),
        });
        if original.is_terminal() {
            let events = EventFlags::IN | EventFlags::OUT;
            return context.listen(original.file.as_fd(), descriptor.link, events);
        }
        context.set_care(descriptor.link, Care::Watched);
        original.renew_watch(context)
    }

    /// The original of a file that is coming back, unless its access has been narrowed on the way.
    pub fn reclaim(&self, offered: &Descriptor) -> Option<io::Result<OwnedFd>> {
        let original = self.0.get(&offered.origin)?;
        (original.descriptor.access() == offered.access()).then(|| original.file.try_clone())
    }

    pub fn close(&mut self, number: u32, context: &mut Context) {
        if let Some(Original { file, .. }) = self.0.remove(&number) {
            context.stop_listening(file.as_fd());
            place::forget(file.as_fd(), number, context);
            context.notices.forget(number);
            context.dispose(file);
        }
    }

    fn drive(
        &mut self,
        number: u32,
        context: &mut Context,
        act: impl FnOnce(&mut Original, &mut Context),
    ) {
        let Some(original) = self.0.get_mut(&number) else { return };
        act(original, context);
        original.start_next(context);
        // Without the memory for a new watch, each transaction has to ask the agent.
        let is_unsettled = original.renew_watch(context).is_err();
        if is_unsettled || original.is_unwatched {
            context.set_care(number, Care::of(true, is_unsettled || original.owes_notice));
        }
    }

    /// A terminal's readiness has changed, or a file's contents have.
    pub fn on_event(&mut self, number: u32, context: &mut Context) {
        self.drive(number, context, Original::give_notice);
    }

    pub fn look(&mut self, number: u32, occasion: Occasion, context: &mut Context) {
        self.drive(number, context, |original, context| {
            original.tell_place(0, context);
            let is_due = occasion == Occasion::Fence || original.last_operation.elapsed() >= QUIET;
            let has_writers =
                || context.driver.inspect(original.file.as_fd()).facts & FACT_NO_WRITERS == 0;
            if is_due && (original.is_unwatched || has_writers()) {
                original.give_notice(context);
            }
        });
    }

    pub fn on_request(&mut self, header: &Header, body: &[u8], context: &mut Context) {
        let Ok((request, bytes)) = FileRequest::read_from_prefix(body) else { return };
        let Header { id: link, file, access, .. } = *header;
        self.drive(file, context, |original, context| {
            let file = original.file.as_fd();
            // Neither of the first two may wait, so a program that moves the file just then wins.
            match request.op {
                agent::FILE_SEEK => _ = context.driver.seek(file, None, request.offset),
                agent::FILE_APPEND => _ = place::set_appends(file, request.size != 0),
                _ if original.queue.len() >= MOST_QUEUED || original.has_operation_of(link) => {
                    return original.reply((link, request), Err(Errno::IO), context);
                }
                _ => {
                    let operation = Operation { link, access, request, bytes: bytes.into() };
                    return original.queue.push_back(operation);
                }
            }
            let mut expected = original.told;
            match request.op {
                agent::FILE_SEEK => expected.position = request.offset,
                _ => expected.appends = (request.size != 0).into(),
            }
            original.told = place::of(file, context);
            let except = if original.told == expected { link } else { 0 };
            context.send_to_holders(agent::MOVED, header.file, except, original.told.as_bytes());
        });
    }

    pub fn on_outcome(&mut self, number: u32, outcome: Outcome, context: &mut Context) {
        self.drive(number, context, |original, context| {
            let Some((link, request)) = original.running.take() else { return };
            let moves = request.flags & agent::REQUEST_MOVES != 0;
            original.tell_place(if moves { link } else { 0 }, context);
            original.reply((link, request), outcome, context);
        });
    }
}
