// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the kernel asks of the file system: either answered here, or passed to the lender.

use rustix::fs::OFlags;
use rustix::io::Errno;
use virtio_binder_protocol::agent::{self, FileRequest, MAX_TRANSFER};
use zerocopy::{FromBytes, IntoBytes};

use super::node::FuseOperation;
use super::replies::{attributes, poll_reply};
use super::{FileSystem, abi};
use crate::classify::open_flags;
use crate::context::Context;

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
    pub fn on_request(&mut self, request: &[u8], context: &mut Context) {
        let Ok((header, body)) = parse::<abi::RequestHeader>(request) else { return };
        let response = match header.opcode {
            abi::FORGET | abi::BATCH_FORGET => return,
            abi::INTERRUPT => {
                let unique = parse::<u64>(body).map_or(0, |(unique, _)| unique);
                let nodes = self.nodes.iter_mut();
                let waiting =
                    nodes.filter_map(|(id, it)| it.interrupt(unique, &self.channel).then_some(id));
                return self.interrupted.extend(waiting);
            }
            _ if header.node <= abi::ROOT => self.serve_root(header.opcode, body),
            _ => self.serve_node(&header, body, context),
        };
        match (response, self.nodes.get_mut(&header.node)) {
            (Ok(Response::Answer(body)), _) => self.channel.answer(header.unique, Ok(&body)),
            (Ok(Response::Forward(op, transfer, bytes)), Some(node)) => {
                let abi::Transfer { offset, size, open_flags, handle, flags, .. } = transfer;
                let has = |flag: OFlags| open_flags & flag.bits() != 0;
                let flags = match op {
                    agent::FILE_READ if flags & abi::READ_LOCK_OWNER == 0 => agent::REQUEST_MAPS,
                    agent::FILE_WRITE if has(OFlags::APPEND) && !node.is_terminal() => {
                        agent::REQUEST_APPENDS
                    }
                    _ => 0,
                };
                let operation = FuseOperation {
                    request: FileRequest {
                        tag: header.unique,
                        offset,
                        op,
                        size,
                        flags,
                        reserved: 0,
                    },
                    bytes,
                    may_block: !has(OFlags::NONBLOCK),
                    shares_place: node.first_handle == Some(handle) && flags != agent::REQUEST_MAPS,
                    thread: header.thread,
                    is_interrupted: false,
                };
                node.submit(operation, &self.channel, context);
            }
            (Ok(Response::Forward(..)), None) => self.channel.answer(header.unique, Err(Errno::IO)),
            (Err(error), _) => self.channel.answer(header.unique, Err(error)),
        }
    }

    fn serve_root(&self, opcode: u32, body: &[u8]) -> Result<Response, Errno> {
        match opcode {
            // Otherwise the kernel would grant locks by itself, and they would exclude nobody.
            abi::INIT => answer(&abi::Init {
                version: abi::VERSION,
                max_readahead: MAX_TRANSFER,
                flags: abi::BIG_WRITES | abi::MAX_PAGES | abi::POSIX_LOCKS | abi::FLOCK_LOCKS,
                max_write: MAX_TRANSFER,
                max_pages: 256,
                ..Default::default()
            }),
            abi::LOOKUP => {
                let name = str::from_utf8(body).unwrap_or_default().trim_end_matches('\0');
                let node: u64 = name.parse().or(Err(Errno::NOENT))?;
                let attributes =
                    attributes(node, &self.nodes.get(&node).ok_or(Errno::NOENT)?.descriptor, None);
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
        context: &mut Context,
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
                node.first_handle.get_or_insert(header.unique);
                let stream =
                    if node.is_terminal() { abi::OPEN_STREAM | abi::OPEN_NONSEEKABLE } else { 0 };
                answer(&abi::Opened {
                    handle: header.unique,
                    flags: abi::OPEN_DIRECT_IO | abi::OPEN_NO_FLUSH | stream,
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
            abi::GETLK..=abi::SETLKW => Err(Errno::NOLCK),
            abi::IOCTL => Err(Errno::NOTTY),
            _ => Err(Errno::NOSYS),
        }
    }
}
