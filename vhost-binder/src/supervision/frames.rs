// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Messages with descriptors on a stream socket. The framing is that of vhost-user.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use rustix::io::{Errno, retry_on_intr};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, recvmsg};
use vmm_sys_util::sock_ctrl_msg::ScmSocket;
use zerocopy::{FromBytes, IntoBytes};

/// The code, the flags and the length of the body.
type Header = [u32; 3];
const HEADER: usize = size_of::<Header>();
const MOST_FILES: usize = 32;

pub type SharedFd = Arc<OwnedFd>;

#[derive(Clone)]
pub struct Frame {
    pub code: u32,
    pub flags: u32,
    pub body: Vec<u8>,
    pub files: Vec<SharedFd>,
}

/// It waits only if its socket does.
pub struct FrameStream {
    pub socket: UnixStream,
    longest_body: u32,
    /// What has come of the next frame.
    input: (Vec<u8>, Vec<SharedFd>),
    /// What has not been sent of each frame.
    output: VecDeque<(Vec<u8>, Vec<SharedFd>)>,
}

impl FrameStream {
    pub fn new(socket: impl Into<OwnedFd>, longest_body: u32) -> Self {
        let socket = UnixStream::from(socket.into());
        Self { socket, longest_body, input: Default::default(), output: VecDeque::new() }
    }

    /// Returns `None` until a whole frame has come. The stream's end is an error.
    pub fn receive(&mut self) -> io::Result<Option<Frame>> {
        loop {
            let header = Header::read_from_prefix(&self.input.0).ok().map(|(header, _)| header);
            let [code, flags, length] = header.unwrap_or_default();
            if length > self.longest_body {
                return Err(malformed("a message is too long"));
            }
            match HEADER + length as usize - self.input.0.len() {
                0 => {
                    let (mut bytes, files) = std::mem::take(&mut self.input);
                    return Ok(Some(Frame { code, flags, body: bytes.split_off(HEADER), files }));
                }
                missing if self.read(missing)? => {}
                _ => return Ok(None),
            }
        }
    }

    /// Returns whether anything came.
    fn read(&mut self, most: usize) -> io::Result<bool> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MOST_FILES))];
        let (mut bytes, mut control) = (vec![0; most], RecvAncillaryBuffer::new(&mut space));
        let parts = &mut [IoSliceMut::new(&mut bytes)];
        let received = match retry_on_intr(|| {
            recvmsg(&self.socket, parts, &mut control, RecvFlags::CMSG_CLOEXEC)
        }) {
            Err(Errno::AGAIN) => return Ok(false),
            other => other?,
        };
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(files) = message {
                self.input.1.extend(files.map(Arc::new));
            }
        }
        if received.flags.contains(ReturnFlags::CTRUNC) || self.input.1.len() > MOST_FILES {
            return Err(malformed("a message has more descriptors than can be taken"));
        }
        self.input.0.extend(&bytes[..received.bytes]);
        if received.bytes == 0 { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(true) }
    }

    /// [`Self::flush`] sends it.
    pub fn queue(&mut self, Frame { code, flags, body, files }: Frame) {
        let header: Header = [code, flags, u32::try_from(body.len()).unwrap_or(u32::MAX)];
        self.output.push_back(([header.as_bytes(), &body].concat(), files));
    }

    pub fn is_flushed(&self) -> bool {
        self.output.is_empty()
    }

    /// Sends as much as the socket takes.
    pub fn flush(&mut self) -> io::Result<()> {
        while let Some((bytes, files)) = self.output.front_mut() {
            match retry_on_intr(|| send(&self.socket, bytes, files)) {
                Ok(sent) if sent == bytes.len() => _ = self.output.pop_front(),
                Ok(sent) => (*bytes, *files) = (bytes.split_off(sent), Vec::new()),
                Err(Errno::AGAIN) => break,
                Err(error) => {
                    self.output.clear();
                    return Err(error.into());
                }
            }
        }
        Ok(())
    }
}

/// Returns how many bytes have gone. The descriptors go with the first.
pub fn send(socket: &UnixStream, bytes: &[u8], files: &[SharedFd]) -> rustix::io::Result<usize> {
    let files: Vec<_> = files.iter().map(AsRawFd::as_raw_fd).collect();
    socket.send_with_fds(&[bytes], &files).map_err(|error| Errno::from_raw_os_error(error.errno()))
}

pub fn malformed(why: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why)
}
