// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Stand-ins for regular files and terminals: FUSE files, which cache nothing, and whose every
//! operation runs on the original.

mod abi;
mod cursor;
mod mount;
mod node;
mod replies;
mod requests;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::{self, AtFlags, Mode, SeekFrom};
use virtio_binder_protocol::FACT_LAST;
use virtio_binder_protocol::agent::{self, Descriptor, Place};
use zerocopy::FromBytes;

use crate::classify::{self, open_flags, path_of};
use crate::context::{Context, News};
use cursor::Cursor;
use mount::Channel;
pub use mount::Mount;
use node::Node;

/// How long a fence waits for mappings to be renewed.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct FileSystem {
    root: Arc<OwnedFd>,
    pub device: (u32, u32),
    channel: Channel,
    /// By FUSE's id, which is also their inode's number and their name.
    nodes: BTreeMap<u64, Node>,
    by_link: BTreeMap<u32, u64>,
    /// By whose open file each stands for.
    by_identity: BTreeMap<(u64, u64), u64>,
    /// The nodes with an operation whose thread has had a signal, and so may be killed unnoticed.
    interrupted: BTreeSet<u64>,
    last_id: u64,
}

impl FileSystem {
    pub fn new(mount: Mount, context: &Context) -> io::Result<Self> {
        let (root, channel) = mount.serve(&context.poster)?;
        let (device, _) = classify::inode(&classify::status(root.as_fd())?);
        let (nodes, by_link, by_identity, interrupted) = Default::default();
        let (root, last_id) = (Arc::new(root), abi::ROOT);
        Ok(Self { root, device, channel, nodes, by_link, by_identity, interrupted, last_id })
    }

    pub fn len(&self) -> usize {
        self.by_link.len()
    }

    pub fn links(&self) -> impl Iterator<Item = u32> {
        self.by_link.keys().copied()
    }

    /// Another descriptor for the stand-in of an open file that has been passed before.
    pub fn duplicate(&self, offered: &Descriptor) -> Option<io::Result<OwnedFd>> {
        let node = self.nodes.get(self.by_identity.get(&(offered.lender, offered.identity))?)?;
        let cursor = node.cursor.as_ref().filter(|_| node.descriptor.access() == offered.access());
        cursor.map(|cursor| cursor.stand_in.try_clone())
    }

    /// Begins to make a stand-in, which will come as [`News::Opened`] with the returned id.
    pub fn hold(&mut self, offered: &Descriptor, context: &Context) -> u64 {
        self.last_id += 1;
        let (id, root, offered) = (self.last_id, Arc::clone(&self.root), *offered);
        self.nodes.insert(id, Node::new(id, offered));
        self.by_link.insert(offered.link, id);
        self.by_identity.insert((offered.lender, offered.identity), id);
        let driver = Arc::clone(&context.driver);
        let open = move || -> io::Result<OwnedFd> {
            let file = fs::openat(&root, id.to_string(), open_flags(&offered), Mode::empty());
            // Then the kernel keeps nothing once the file is closed.
            fs::unlinkat(&root, id.to_string(), AtFlags::empty())?;
            let file = file?;
            // The first close asks whether closes need a request, and the event loop cannot wait.
            drop(file.try_clone()?);
            if offered.kind == agent::KIND_FILE {
                fs::seek(&file, SeekFrom::Start(offered.position))?;
                driver.guard(file.as_fd(), offered.flags & agent::FLAG_MAPPABLE != 0);
            }
            Ok(file)
        };
        context.offload(move || News::Opened(id, open()));
        id
    }

    /// Keeps a descriptor for a regular file's new stand-in, and returns the receiver's.
    pub fn on_opened(
        &mut self,
        id: u64,
        file: io::Result<OwnedFd>,
        context: &mut Context,
    ) -> io::Result<OwnedFd> {
        let is_regular = |node: &&mut Node| !node.is_terminal() && node.link().is_some();
        let (Some(node), Ok(kept)) = (self.nodes.get_mut(&id).filter(is_regular), &file) else {
            self.release_if_unused(id, context);
            return file;
        };
        let (link, places) = (node.descriptor.link, (node.descriptor.place(), node.first_place));
        let kept = kept.try_clone().map(|kept| node.cursor.insert(Cursor::new(kept, link, places)));
        match kept.and_then(|cursor| cursor.look(context)) {
            Ok(()) => file,
            Err(error) => {
                context.dispose(file);
                Err(error)
            }
        }
    }

    /// If a file that is being sent is a stand-in whose original can go in its place, says which.
    pub fn trace(
        &mut self,
        file: BorrowedFd<'_>,
        inode: u64,
        descriptor: &mut Descriptor,
        context: &mut Context,
    ) -> bool {
        let Some(node) = self.nodes.get_mut(&inode) else { return false };
        let is_orphan = node.link().is_none();
        match &mut node.cursor {
            Some(cursor) if classify::is_same(file, cursor.stand_in.as_fd()) => {
                // If this fails, so does the next look, which cuts the link off.
                let _ = cursor.look(context);
                descriptor.position = cursor.there.position;
            }
            // A program has opened it again, and so has a position of its own.
            _ if node.descriptor.kind == agent::KIND_FILE && !is_orphan => return false,
            _ => {}
        }
        // The daemon refuses a link that has closed.
        (descriptor.kind, descriptor.origin) = (node.descriptor.kind, node.descriptor.link);
        descriptor.flags &= node.descriptor.flags | !agent::FLAG_MAPPABLE;
        true
    }

    /// Removes a node that is not open, and closes its link.
    fn release_if_unused(&mut self, id: u64, context: &mut Context) {
        let Some(node) = self.nodes.get(&id).filter(|node| node.opens == 0) else { return };
        if let Some(link) = node.link() {
            self.end(link, "", context);
        }
        self.nodes.remove(&id);
    }

    /// With a reason, the link is cut off.
    pub fn end(&mut self, link: u32, reason: &str, context: &mut Context) {
        if self.by_link.contains_key(&link) {
            context.send(agent::CLOSE, link, reason.as_bytes());
            self.close(link, context);
        }
    }

    pub fn close(&mut self, link: u32, context: &mut Context) {
        let Some(id) = self.by_link.remove(&link) else { return };
        let Some(node) = self.nodes.get_mut(&id) else { return };
        let identity = (node.descriptor.lender, node.descriptor.identity);
        if self.by_identity.get(&identity) == Some(&id) {
            self.by_identity.remove(&identity);
        }
        node.orphan(&self.channel, context);
    }

    pub fn on_message(&mut self, kind: u32, link: u32, body: &[u8], context: &mut Context) {
        let Some(node) = self.by_link.get(&link).and_then(|id| self.nodes.get_mut(id)) else {
            return;
        };
        let result = match (kind, &mut node.cursor, Place::read_from_bytes(body)) {
            (agent::FILE_REPLY, ..) => node.on_reply(body, &self.channel, context),
            (agent::MOVED, Some(cursor), Ok(place)) => {
                cursor.on_place(place);
                cursor.look(context)
            }
            (agent::MOVED, None, Ok(place)) => return node.first_place = place,
            (agent::CHANGED, Some(cursor), _) if std::mem::take(&mut node.is_mapped) => {
                let (file, how) = (Arc::clone(&cursor.stand_in), open_flags(&node.descriptor));
                // An open empties the cache behind mappings. If it fails, the file has no link.
                let reopen = move || fs::open(path_of(file.as_fd()), how, Mode::empty());
                return context.chore(link, PATIENCE, move || _ = reopen().and_then(fs::fstat));
            }
            (agent::READY, ..) => return node.on_event(&self.channel, context),
            _ => return,
        };
        self.require(link, result, context);
    }

    fn require(&mut self, link: u32, watched: io::Result<()>, context: &mut Context) {
        if let Err(error) = watched {
            self.end(link, &format!("watching it failed: {error}"), context);
        }
    }

    /// Passes on a seek or a close.
    pub fn look(&mut self, link: u32, context: &mut Context) {
        let Some(node) = self.by_link.get(&link).and_then(|id| self.nodes.get_mut(id)) else {
            return;
        };
        let Some(cursor) = &mut node.cursor else { return };
        // First, so that the program can do nothing after what is passed on below.
        let is_last = context.driver.inspect(cursor.stand_in.as_fd()).facts & FACT_LAST != 0;
        let is_closed = is_last || context.driver.seems_closed(cursor.stand_in.as_fd());
        let watched = cursor.look(context);
        if let Some(cursor) = node.cursor.take_if(|_| is_closed) {
            cursor.finish(context);
        }
        // Otherwise the link ends once the kernel has released the node.
        if is_last && node.opens == 1 {
            self.end(link, "", context);
        }
        self.require(link, watched, context);
    }

    pub fn has_interrupted(&self) -> bool {
        !self.interrupted.is_empty()
    }

    /// Lets the threads die that have been killed while they wait for a lender.
    pub fn release_killed(&mut self, context: &Context) {
        let Self { nodes, interrupted, channel, .. } = self;
        interrupted
            .retain(|id| nodes.get_mut(id).is_some_and(|it| it.release_killed(channel, context)));
    }
}
