// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The links that outlast their transactions, whatever their kind.

use std::io;

use event_manager::EventSet;
use virtio_binder_protocol::agent::{self, Header};

use crate::context::Context;
use crate::fuse::{FileSystem, Mount};
use crate::original::Originals;
use crate::stream::Streams;

#[derive(Default)]
pub struct Links {
    pub streams: Streams,
    pub originals: Originals,
    pub files: Option<FileSystem>,
}

impl Links {
    /// Mounts it if need be.
    pub fn file_system(&mut self, context: &Context<'_, '_>) -> io::Result<&mut FileSystem> {
        Ok(match &mut self.files {
            Some(files) => files,
            none => none.insert(FileSystem::new(Mount::new()?, context)?),
        })
    }

    /// Takes a message from a link's other end. One that does not fit the link is dropped.
    pub fn on_message(&mut self, header: &Header, body: &[u8], context: &mut Context<'_, '_>) {
        let Header { kind, id: link, .. } = *header;
        match (kind, &mut self.files) {
            (agent::FILE_REQUEST, _) => self.originals.on_request(header, body, context),
            (agent::FILE_REPLY | agent::READY, Some(files)) => {
                files.on_message(kind, link, body, context)
            }
            _ => self
                .streams
                .drive(link, context, |relay, context| relay.on_message(kind, body, context)),
        }
    }

    /// The readiness of a link's file has changed.
    pub fn on_event(&mut self, link: u32, set: EventSet, context: &mut Context<'_, '_>) {
        self.streams.drive(link, context, |relay, context| relay.on_event(set, context));
        self.originals.on_event(link, context);
    }

    /// Lets go of a link that the daemon no longer knows.
    pub fn close(&mut self, link: u32, context: &mut Context<'_, '_>) {
        self.streams.close(link, context);
        self.originals.close(link, context);
        if let Some(files) = &mut self.files {
            files.on_message(agent::CLOSE, link, &[], context);
        }
    }

    pub fn close_all(&mut self, context: &mut Context<'_, '_>) {
        self.streams.close_all(context);
        self.originals.close_all(context);
        if let Some(files) = &mut self.files {
            files.close_all(context);
        }
    }
}
