// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Stand-ins for regular files and terminals: FUSE files, which cache nothing, and whose every
//! operation runs on the original.

mod abi;
mod mount;
mod node;

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{self, AtFlags, Mode, OFlags, SeekFrom};
use rustix::io::Errno;
use virtio_binder_protocol::agent::{self, Descriptor, FileRequest};
use zerocopy::{FromBytes, IntoBytes};

use crate::classify::{self, open_flags};
use crate::context::{Context, News};
use mount::Channel;
pub use mount::Mount;
use node::{Node, Operation, poll_reply};

/// The most bytes in one read or write.
pub const MAX_TRANSFER: usize = 64 << 10;

pub struct FileSystem {
    root: Arc<OwnedFd>,
    pub device: (u32, u32),
    channel: Channel,
    /// By FUSE's id, which is also their inode's number and their name.
    nodes: BTreeMap<u64, Node>,
    by_link: BTreeMap<u32, u64>,
    last_id: u64,
}

/// What to do about a request.
enum Response {
    Answer(Vec<u8>),
    /// To the lender, as this operation and with these bytes to write.
    Forward(u32, abi::Transfer, Vec<u8>),
}

fn answer(body: &(impl IntoBytes + zerocopy::Immutable + ?Sized)) -> Result<Response, Errno> {
    Ok(Response::Answer(body.as_bytes().into()))
}

fn parse<T: FromBytes>(body: &[u8]) -> Result<(T, &[u8]), Errno> {
    T::read_from_prefix(body).or(Err(Errno::INVAL))
}

impl FileSystem {
    pub fn new(mount: Mount, context: &Context<'_, '_>) -> io::Result<Self> {
        let (root, channel) = mount.serve(&context.services.poster)?;
        let (device, _) = classify::inode(&classify::status(root.as_fd())?);
        let (nodes, by_link) = Default::default();
        Ok(Self { root: Arc::new(root), device, channel, nodes, by_link, last_id: abi::ROOT })
    }

    /// Begins to make a stand-in, which will come as [`News::Opened`] with the returned id.
    pub fn hold(&mut self, offered: &Descriptor, context: &Context<'_, '_>) -> u64 {
        self.last_id += 1;
        let (id, root, offered) = (self.last_id, Arc::clone(&self.root), *offered);
        self.nodes.insert(id, Node::new(id, offered));
        self.by_link.insert(offered.link, id);
        let driver = Arc::clone(&context.services.driver);
        let open = move || -> io::Result<OwnedFd> {
            let file = fs::openat(&root, id.to_string(), open_flags(&offered), Mode::empty());
            // Then the kernel keeps nothing once the file is closed.
            fs::unlinkat(&root, id.to_string(), AtFlags::empty())?;
            let file = file?;
            // The first close asks whether closes need a request, and the event loop cannot wait.
            drop(file.try_clone()?);
            if offered.kind == agent::KIND_FILE {
                fs::seek(&file, SeekFrom::Start(offered.position))?;
                driver.guard(file.as_fd());
            }
            Ok(file)
        };
        context.services.offload(move || News::Opened(id, open()));
        id
    }

    /// The kind and the link of the stand-in with this inode, unless its original has gone.
    pub fn trace(&self, inode: u64) -> Option<(u32, u32)> {
        let node = self.nodes.get(&inode)?;
        Some((node.descriptor.kind, node.link()?))
    }

    /// Removes a node that is not open, and closes its link.
    pub fn release_if_unused(&mut self, id: u64, context: &mut Context<'_, '_>) {
        if self.nodes.get(&id).is_some_and(|node| node.opens == 0)
            && let Some(link) = self.nodes.remove(&id).and_then(|node| node.link())
        {
            self.by_link.remove(&link);
            context.send(agent::CLOSE, link, &[]);
        }
    }

    pub fn on_message(&mut self, kind: u32, link: u32, body: &[u8], context: &mut Context<'_, '_>) {
        let Some(node) = self.by_link.get(&link).and_then(|id| self.nodes.get_mut(id)) else {
            return;
        };
        match kind {
            agent::FILE_REPLY => node.on_reply(body, &self.channel, context),
            agent::READY => node.on_event(&self.channel, context),
            agent::CLOSE => {
                node.orphan(&self.channel, context);
                self.by_link.remove(&link);
            }
            _ => {}
        }
    }

    pub fn close_all(&mut self, context: &mut Context<'_, '_>) {
        self.by_link.clear();
        self.nodes.values_mut().for_each(|node| node.orphan(&self.channel, context));
    }

    pub fn abandon(&mut self, id: u64, unique: u64) {
        if let Some(node) = self.nodes.get_mut(&id) {
            node.abandon(unique, &self.channel);
        }
    }

    pub fn on_request(&mut self, request: &[u8], context: &mut Context<'_, '_>) {
        let Ok((header, body)) = parse::<abi::RequestHeader>(request) else { return };
        let response = match header.opcode {
            abi::FORGET | abi::BATCH_FORGET => return,
            abi::INTERRUPT => {
                let unique = parse::<u64>(body).map_or(0, |(unique, _)| unique);
                return self
                    .nodes
                    .values_mut()
                    .for_each(|node| node.interrupt(unique, &self.channel, context));
            }
            _ if header.node <= abi::ROOT => self.serve_root(header.opcode, body),
            _ => self.serve_node(&header, body, context),
        };
        match (response, self.nodes.get_mut(&header.node)) {
            (Ok(Response::Answer(body)), _) => self.channel.answer(header.unique, Ok(&body)),
            (Ok(Response::Forward(op, transfer, bytes)), Some(node)) => {
                let abi::Transfer { offset, size, open_flags, .. } = transfer;
                let request = FileRequest { tag: header.unique, offset, op, size };
                let may_block = open_flags & OFlags::NONBLOCK.bits() == 0;
                node.submit(Operation { request, bytes, may_block }, &self.channel, context);
            }
            (Ok(Response::Forward(..)), None) => self.channel.answer(header.unique, Err(Errno::IO)),
            (Err(error), _) => self.channel.answer(header.unique, Err(error)),
        }
    }

    fn serve_root(&self, opcode: u32, body: &[u8]) -> Result<Response, Errno> {
        match opcode {
            abi::INIT => {
                let size = u32::try_from(MAX_TRANSFER).unwrap_or(0);
                let (version, flags) = (abi::VERSION, abi::BIG_WRITES);
                answer(&abi::Init {
                    version,
                    max_readahead: size,
                    flags,
                    max_write: size,
                    ..Default::default()
                })
            }
            abi::LOOKUP => {
                let name = str::from_utf8(body).unwrap_or_default().trim_end_matches('\0');
                let node: u64 = name.parse().or(Err(Errno::NOENT))?;
                let attributes = self.nodes.get(&node).ok_or(Errno::NOENT)?.attributes(None);
                // The name lasts until it is unlinked, and the attributes not at all.
                answer(&abi::Entry {
                    node,
                    valid_for: [3600, 0, 0],
                    attributes,
                    ..Default::default()
                })
            }
            abi::UNLINK => answer(&()),
            abi::GETATTR => {
                let attributes = abi::Attributes {
                    inode: abi::ROOT,
                    mode: libc::S_IFDIR | 0o700,
                    links: 2,
                    ..Default::default()
                };
                answer(&abi::AttributesReply { attributes, ..Default::default() })
            }
            _ => Err(Errno::NOSYS),
        }
    }

    fn serve_node(
        &mut self,
        header: &abi::RequestHeader,
        body: &[u8],
        context: &mut Context<'_, '_>,
    ) -> Result<Response, Errno> {
        let node = self.nodes.get_mut(&header.node).ok_or(Errno::IO)?;
        let forward = |op: u32, offset: u64| {
            Ok(Response::Forward(op, abi::Transfer { offset, ..Default::default() }, Vec::new()))
        };
        match header.opcode {
            abi::OPEN => {
                // A program can open its descriptor again through /proc.
                let wanted = OFlags::from_bits_retain(parse::<u32>(body)?.0) & OFlags::RWMODE;
                let granted = open_flags(&node.descriptor) & OFlags::RWMODE;
                if wanted != granted && granted != OFlags::RDWR {
                    return Err(Errno::ACCESS);
                }
                node.opens = node.opens.checked_add(1).ok_or(Errno::MFILE)?;
                let stream =
                    if node.is_terminal() { abi::OPEN_STREAM | abi::OPEN_NONSEEKABLE } else { 0 };
                answer(&abi::Opened {
                    handle: header.unique,
                    flags: abi::OPEN_DIRECT_IO | stream,
                    padding: 0,
                })
            }
            abi::RELEASE => {
                node.pollers.remove(&parse::<u64>(body)?.0);
                node.opens = node.opens.saturating_sub(1);
                self.release_if_unused(header.node, context);
                answer(&())
            }
            abi::READ => Ok(Response::Forward(agent::FILE_READ, parse(body)?.0, Vec::new())),
            abi::WRITE => {
                let (transfer, bytes) = parse(body)?;
                Ok(Response::Forward(agent::FILE_WRITE, transfer, bytes.into()))
            }
            abi::GETATTR => forward(agent::FILE_STATUS, 0),
            abi::SETATTR => match parse::<abi::SetAttributes>(body)?.0 {
                wanted if wanted.valid & abi::SET_SIZE == 0 => Err(Errno::PERM),
                // This is O_TRUNC, as in `>/dev/stdout`.
                _ if node.is_terminal() => forward(agent::FILE_STATUS, 0),
                wanted => forward(agent::FILE_TRUNCATE, wanted.size),
            },
            abi::FSYNC => forward(agent::FILE_SYNC, 0),
            abi::POLL if node.is_terminal() => {
                let (poll, _) = parse::<abi::Poll>(body)?;
                if poll.flags & abi::SCHEDULE_NOTIFY != 0 {
                    node.pollers.insert(poll.handle, poll.waiter);
                }
                forward(agent::FILE_POLL, 0)
            }
            abi::POLL => answer(&poll_reply((libc::EPOLLIN | libc::EPOLLOUT).cast_unsigned())),
            abi::STATFS => answer(&abi::FileSystemStatus {
                block_size: 4096,
                longest_name: 255,
                ..Default::default()
            }),
            abi::IOCTL => Err(Errno::NOTTY),
            _ => Err(Errno::NOSYS),
        }
    }
}
