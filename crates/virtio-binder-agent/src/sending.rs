// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The files of a transaction that is leaving this VM.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use virtio_binder_protocol::agent::{self, Descriptor, Header, Take};
use zerocopy::IntoBytes;

use crate::classify::{self, Classified, Inode, MOST_COMPARED};
use crate::context::{Context, News};
use crate::links::{Links, Occasion};

const CHUNK: usize = 128 << 10;

/// Memory that has not been sent to its end.
struct Memory {
    link: u32,
    file: OwnedFd,
    sent: u64,
    size: u64,
}

/// Memory that goes into a window. It is kept open, and so in use, until its transaction goes.
struct Lent {
    link: u32,
    identity: u64,
    file: Arc<OwnedFd>,
    is_in_window: bool,
}

/// A transaction that may go once its memory has.
struct Upload {
    request: u32,
    memories: Vec<Memory>,
    shared: Vec<Lent>,
}

impl Upload {
    fn has(&self, link: u32) -> bool {
        self.memories.iter().any(|memory| memory.link == link)
            || self.shared.iter().any(|lent| lent.link == link)
    }
}

#[derive(Default)]
pub struct Sending {
    /// They take turns.
    uploads: VecDeque<Upload>,
    /// Those that have only their shared memory left to wait for.
    placing: Vec<Upload>,
    last_number: u32,
    /// The links and the identities of recent originals. Some may have closed.
    lent: BTreeMap<Inode, Vec<(u32, u64)>>,
    last_identity: u64,
    /// Counts the times that the agent has attached. Requests' numbers begin again each time.
    epoch: u32,
}

impl Sending {
    pub fn reset(&mut self) {
        self.uploads.clear();
        self.placing.clear();
        self.epoch = self.epoch.wrapping_add(1);
    }

    pub fn take(&mut self, request: u32, take: Take, links: &mut Links, context: &mut Context) {
        let driver = Arc::clone(&context.driver);
        let with_status = |file: OwnedFd| {
            Ok(classify::status_of_any(file.as_fd(), &*driver).map(|status| (file, status))?)
        };
        let files = driver.take(take.token, take.count);
        let files: Vec<_> = match files
            .and_then(|files| files.into_iter().map(with_status).collect::<io::Result<_>>())
        {
            Ok(files) => files,
            Err(error) => {
                return refuse(request, &format!("the agent cannot take it: {error}"), context);
            }
        };
        let (device, epoch) = (links.files.as_ref().map(|files| files.device), self.epoch);
        if files.iter().all(|(_, status)| classify::is_quick(status)) {
            self.describe(
                (epoch, request),
                classify::classify(files, &*driver, device),
                links,
                context,
            );
        } else {
            let job = move || {
                News::Classified((epoch, request), classify::classify(files, &*driver, device))
            };
            context.offload(job);
        }
    }

    pub fn describe(
        &mut self,
        (epoch, request): (u32, u32),
        (files, descriptors): Classified,
        links: &mut Links,
        context: &mut Context,
    ) {
        let mut descriptors = match descriptors {
            _ if epoch != self.epoch => return context.dispose(files),
            Ok(descriptors) => descriptors,
            Err(reason) => {
                context.dispose(files);
                return refuse(request, &reason, context);
            }
        };
        let (mut memories, mut unneeded, mut result) = (Vec::new(), Vec::new(), Ok(()));
        let mut shared = Vec::new();
        for ((file, status), descriptor) in files.into_iter().zip(&mut descriptors) {
            let inode = classify::inode(&status);
            let stand_ins = links.files.as_mut().filter(|files| files.device == inode.0);
            // For a stand-in, the daemon links the receiver straight to the original.
            if matches!(descriptor.kind, agent::KIND_SAME | agent::KIND_NULL)
                || stand_ins.is_some_and(|it| it.trace(file.as_fd(), inode.1, descriptor, context))
            {
                unneeded.push(file);
                continue;
            }
            descriptor.link = self.new_number(links);
            if descriptor.is_shared() {
                let Descriptor { link, identity, .. } = *descriptor;
                shared.push(Lent { link, identity, file: file.into(), is_in_window: false });
                continue;
            }
            if matches!(descriptor.kind, agent::KIND_MEMFD | agent::KIND_ASHMEM) {
                memories.push(Memory {
                    link: descriptor.link,
                    file,
                    sent: 0,
                    size: descriptor.size,
                });
                continue;
            }
            descriptor.identity = self.identify(file.as_fd(), inode, descriptor.link, links);
            if descriptor.is_stream() {
                links.streams.lend(file, descriptor);
                links.streams.trace(inode, descriptor, context);
            } else {
                result = result.and(links.originals.lend(file, descriptor, context));
            }
        }
        let opened = descriptors.iter().filter(|it| it.kind != agent::KIND_SAME).map(|it| it.link);
        match result {
            Ok(()) => {
                context.send(agent::DESCRIBE, request, descriptors.as_bytes());
                // What a stream holds, and whether it has ended, is there when the receiver gets it.
                opened.for_each(|link| links.streams.look(link, Occasion::Fence, context));
                self.advance(Upload { request, memories, shared }, context);
            }
            Err(error) => {
                opened.for_each(|link| links.close(link, false, context));
                refuse(request, &format!("the agent cannot relay it: {error}"), context);
            }
        }
        if !unneeded.is_empty() {
            context.dispose(unneeded);
        }
    }

    /// Gives an open file that is lent already the identity that it has, and any other a new one.
    fn identify(&mut self, file: BorrowedFd<'_>, inode: Inode, link: u32, links: &Links) -> u64 {
        if self.lent.len() > 2 * links.len() + MOST_COMPARED {
            self.lent.retain(|_, lent| lent.iter().any(|it| links.original(it.0).is_some()));
        }
        let lent = self.lent.entry(inode).or_default();
        lent.retain(|&(link, _)| links.original(link).is_some());
        let is_twin =
            |link: u32| links.original(link).is_some_and(|it| classify::is_same(it, file));
        let twin = lent.iter().find(|it| is_twin(it.0)).map(|it| it.1);
        self.last_identity += 1;
        let identity = twin.unwrap_or(self.last_identity);
        lent.truncate(MOST_COMPARED - 1);
        lent.push((link, identity));
        identity
    }

    /// An odd number that is not in use.
    fn new_number(&mut self, links: &Links) -> u32 {
        loop {
            self.last_number = self.last_number.wrapping_add(2);
            if links.original(self.last_number | 1).is_none() {
                return self.last_number | 1;
            }
        }
    }

    /// Sends some more memory.
    pub fn upload(&mut self, context: &mut Context) {
        if let Some(upload) = self.uploads.pop_front() {
            self.advance(upload, context);
        }
    }

    fn advance(&mut self, mut upload: Upload, context: &mut Context) {
        if let Some(Memory { link, file, sent, size }) = upload.memories.last_mut() {
            let left = usize::try_from(*size - *sent).map_or(CHUNK, |left| left.min(CHUNK));
            match rustix::io::pread(file, context.outbox.room(left), *sent) {
                Ok(length) if length == left => {
                    context.outbox.commit(Header::new(agent::MEMORY, *link, length))
                }
                _ => return refuse(upload.request, "its memory cannot be read", context),
            }
            *sent += left as u64;
            upload.memories.pop_if(|memory| memory.sent == memory.size);
        }
        if !upload.memories.is_empty() {
            self.uploads.push_back(upload);
            context.poster.post(News::Upload);
        } else if upload.shared.iter().all(|lent| lent.is_in_window) {
            context.send(agent::SEND, upload.request, &[]);
        } else {
            self.placing.push(upload);
        }
    }

    fn find_lent(&mut self, link: u32) -> Option<&mut Lent> {
        let uploads = self.uploads.iter_mut().chain(&mut self.placing);
        uploads.flat_map(|upload| &mut upload.shared).find(|lent| lent.link == link)
    }

    /// The identity and the file of shared memory whose transaction has yet to go.
    pub fn lent(&mut self, link: u32) -> Option<(u64, Arc<OwnedFd>)> {
        self.find_lent(link).map(|lent| (lent.identity, Arc::clone(&lent.file)))
    }

    /// That memory is in its window now, or cannot get there.
    pub fn on_placed(&mut self, link: u32, result: io::Result<()>, context: &mut Context) {
        if let Err(error) = result {
            let reason = format!("it is writable shared memory, and {error}");
            return self.give_up(link, &reason, context);
        }
        self.find_lent(link).into_iter().for_each(|lent| lent.is_in_window = true);
        if let Some(index) = self.placing.iter().position(|upload| upload.has(link)) {
            let upload = self.placing.swap_remove(index);
            self.advance(upload, context);
        }
    }

    /// Gives up the transaction that was still sending memory on a link that has closed.
    pub fn close(&mut self, link: u32, context: &mut Context) {
        self.give_up(link, "the receiver's VM did not take its memory", context);
    }

    fn give_up(&mut self, link: u32, reason: &str, context: &mut Context) {
        let mut uploads = self.uploads.iter().chain(&self.placing);
        if let Some(&Upload { request, .. }) = uploads.find(|upload| upload.has(link)) {
            self.uploads.retain(|upload| upload.request != request);
            self.placing.retain(|upload| upload.request != request);
            refuse(request, reason, context);
        }
    }
}

fn refuse(request: u32, reason: &str, context: &mut Context) {
    context.send(agent::REFUSE, request, reason.as_bytes());
}
