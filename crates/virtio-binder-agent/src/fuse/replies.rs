// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Turns what a lender says, which is not trusted, into answers that the kernel will take.

use rustix::io::Errno;
use virtio_binder_protocol::agent::{self, Descriptor, FileReply, FileRequest, FileStatus};
use zerocopy::{FromBytes, IntoBytes};

use super::abi;
use super::mount::Channel;

/// The owner that a file of another VM shows: nobody, as its callers are.
const OWNER: u32 = 65534;

impl Channel {
    pub fn answer(&self, unique: u64, result: Result<&[u8], Errno>) {
        let error = result.map_or_else(|error| -error.raw_os_error(), |_| 0);
        self.frame(unique, error, result.unwrap_or_default());
    }

    /// Answers a request for a file whose link has closed.
    pub fn fail(&self, FileRequest { op, tag, .. }: &FileRequest) {
        let ended = poll_reply(u32::MAX);
        self.answer(*tag, if *op == agent::FILE_POLL { Ok(&ended) } else { Err(Errno::IO) });
    }

    pub fn wake(&self, poller: u64) {
        self.frame(0, abi::NOTIFY_POLL, poller.as_bytes());
    }

    fn frame(&self, unique: u64, error: i32, body: &[u8]) {
        let length = u32::try_from(size_of::<abi::ReplyHeader>() + body.len()).unwrap_or(0);
        self.write([abi::ReplyHeader { length, error, unique }.as_bytes(), body].concat());
    }
}

/// From a lender's answer, or else as the file was when it was passed.
pub fn attributes(inode: u64, offered: &Descriptor, status: Option<FileStatus>) -> abi::Attributes {
    let offered = FileStatus { size: offered.size, mode: 0o600, ..FileStatus::default() };
    let FileStatus { size, blocks, seconds, nanoseconds, mode } = status.unwrap_or(offered);
    abi::Attributes {
        inode,
        size: size.min(i64::MAX.cast_unsigned()),
        blocks,
        seconds,
        nanoseconds: nanoseconds.map(|part| part.min(999_999_999)),
        mode: libc::S_IFREG | (mode & 0o777),
        links: 1,
        uid: OWNER,
        gid: OWNER,
        block_size: 64 << 10,
        ..abi::Attributes::default()
    }
}

/// What the kernel would not take becomes `EIO`.
pub fn decode(
    request: &FileRequest,
    (reply, bytes): (&FileReply, &[u8]),
    attributes: impl FnOnce(FileStatus) -> abi::Attributes,
) -> Result<Vec<u8>, Errno> {
    match i32::try_from(reply.error) {
        Ok(0) => {}
        // That would turn the operation off for every file.
        Ok(libc::ENOSYS) => return Err(Errno::INVAL),
        Ok(error @ ..=crate::syscalls::EHWPOISON) => return Err(Errno::from_raw_os_error(error)),
        _ => return Err(Errno::IO),
    }
    match request.op {
        agent::FILE_READ if bytes.len() <= request.size as usize => Ok(bytes.into()),
        agent::FILE_WRITE if reply.value <= request.size => Ok([reply.value, 0].as_bytes().into()),
        agent::FILE_POLL => Ok(poll_reply(reply.value).into()),
        agent::FILE_STATUS | agent::FILE_TRUNCATE => {
            let attributes = attributes(FileStatus::read_from_bytes(bytes).or(Err(Errno::IO))?);
            Ok(abi::AttributesReply { attributes, ..Default::default() }.as_bytes().into())
        }
        agent::FILE_SYNC => Ok(Vec::new()),
        _ => Err(Errno::IO),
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
