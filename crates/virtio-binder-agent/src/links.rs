// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The links that outlast their transactions, whatever their kind.

use std::io;
use std::os::fd::BorrowedFd;

use virtio_binder_protocol::agent::{self, Header};

use crate::context::Context;
use crate::fuse::{FileSystem, Mount};
use crate::original::Originals;
use crate::stream::Streams;

/// Why a link gets a turn.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    Event,
    /// A transaction waits, so nothing may be left until there is room for it.
    Fence,
}

#[derive(Default)]
pub struct Links {
    pub streams: Streams,
    pub originals: Originals,
    pub files: Option<FileSystem>,
}

impl Links {
    pub fn len(&self) -> usize {
        self.streams.len() + self.originals.len() + self.files.as_ref().map_or(0, FileSystem::len)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The file that this agent lends under a number.
    pub fn original(&self, number: u32) -> Option<BorrowedFd<'_>> {
        self.streams.original(number).or_else(|| self.originals.file(number))
    }

    /// Mounts it if need be.
    pub fn file_system(&mut self, context: &Context) -> io::Result<&mut FileSystem> {
        Ok(match &mut self.files {
            Some(files) => files,
            none => none.insert(FileSystem::new(Mount::new()?, context)?),
        })
    }

    /// Takes a message from a link's other end. One that does not fit the link is dropped.
    pub fn on_message(&mut self, header: &Header, body: &[u8], context: &mut Context) {
        let Header { kind, id: link, .. } = *header;
        match (kind, &mut self.files) {
            (agent::FILE_REQUEST, _) => self.originals.on_request(header, body, context),
            (agent::FILE_REPLY | agent::READY | agent::MOVED | agent::CHANGED, Some(files)) => {
                files.on_message(kind, link, body, context)
            }
            _ => self.streams.on_message(kind, link, body, context),
        }
    }

    /// Epoll or inotify has reported something for a link's file.
    pub fn on_event(&mut self, link: u32, occasion: Occasion, context: &mut Context) {
        self.streams.on_event(link, occasion, context);
        self.originals.on_event(link, context);
    }

    /// Something may have happened to a link's file that has no event.
    pub fn look(&mut self, link: u32, occasion: Occasion, context: &mut Context) {
        self.streams.look(link, occasion, context);
        self.originals.look(link, occasion, context);
        self.files.iter_mut().for_each(|files| files.look(link, context));
    }

    /// Cuts off the link of a file's stand-in, if there is one with this number.
    pub fn cut(&mut self, link: u32, reason: &str, context: &mut Context) {
        self.files.iter_mut().for_each(|files| files.end(link, reason, context));
    }

    /// Lets go of a link that the daemon no longer knows.
    pub fn close(&mut self, link: u32, is_cut: bool, context: &mut Context) {
        self.streams.close(link, is_cut, context);
        self.originals.close(link, context);
        self.files.iter_mut().for_each(|files| files.close(link, context));
    }

    pub fn close_all(&mut self, context: &mut Context) {
        let files = self.files.iter().flat_map(FileSystem::links);
        let all: Vec<u32> =
            self.streams.links().chain(self.originals.links()).chain(files).collect();
        all.into_iter().for_each(|link| self.close(link, true, context));
    }
}
