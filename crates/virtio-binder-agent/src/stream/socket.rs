// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Reads and writes a connected UNIX socket without blocking, and copies its options.

use std::io::IoSliceMut;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::OnceLock;
use std::time::Duration;

use rustix::io::{Errno, Result, ioctl_fionread};
use rustix::net::sockopt::{self, Timeout};
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags,
    SendFlags, SocketFlags, SocketType,
};
use virtio_binder_protocol::AgentFacts;
use virtio_binder_protocol::agent::{self, Descriptor};

use super::queue::Queue;

/// More than a socket can send unless root has raised `wmem_max`.
pub const LARGEST_PACKET: usize = 440 << 10;
/// What reading fails with if descriptors were sent through the socket.
pub const HAS_DESCRIPTORS: Errno = Errno::TOOMANYREFS;

const TIMEOUTS: [Timeout; 2] = [Timeout::Send, Timeout::Recv];

fn pair(kind: SocketType) -> Result<(OwnedFd, OwnedFd)> {
    net::socketpair(AddressFamily::UNIX, kind, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK, None)
}

/// Notes the options that a stand-in is to have.
pub fn describe(socket: BorrowedFd<'_>, descriptor: &mut Descriptor) -> Result<()> {
    descriptor.size = sockopt::socket_send_buffer_size(socket)? as u64;
    descriptor.receive_buffer = sockopt::socket_recv_buffer_size(socket)?.try_into().unwrap_or(0);
    for (timeout, which) in descriptor.timeouts.iter_mut().zip(TIMEOUTS) {
        let time = sockopt::socket_timeout(socket, which)?.unwrap_or_default();
        *timeout = time.as_micros().try_into().unwrap_or(0);
    }
    Ok(())
}

/// The agent's end and the stand-in, which both have `O_NONBLOCK`.
pub fn new(descriptor: &Descriptor) -> Result<(OwnedFd, OwnedFd)> {
    let (own, stand_in) = pair(match descriptor.kind {
        agent::KIND_STREAM => SocketType::STREAM,
        agent::KIND_SEQPACKET => SocketType::SEQPACKET,
        _ => SocketType::DGRAM,
    })?;
    // The kernel doubles what it is given.
    let half = |size: u64| usize::try_from(size.min(i32::MAX as u64) / 2).unwrap_or(0);
    sockopt::set_socket_send_buffer_size(&stand_in, half(descriptor.size))?;
    sockopt::set_socket_recv_buffer_size(&stand_in, half(descriptor.receive_buffer.into()))?;
    for (timeout, which) in descriptor.timeouts.into_iter().zip(TIMEOUTS) {
        if timeout > 0 {
            sockopt::set_socket_timeout(&stand_in, which, Some(Duration::from_micros(timeout)))?;
        }
    }
    Ok((own, stand_in))
}

/// A packet is sent whole or not at all.
pub fn send(socket: BorrowedFd<'_>, bytes: &[u8]) -> Result<usize> {
    net::send(socket, bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL)
}

/// Sends with the largest buffer that can be set, and then gives the socket its own size back.
pub fn send_stretched(socket: BorrowedFd<'_>, bytes: &[u8]) -> Result<usize> {
    static LARGEST: OnceLock<usize> = OnceLock::new();
    let find_largest = || {
        let (probe, _) = pair(SocketType::STREAM)?;
        sockopt::set_socket_send_buffer_size(&probe, 1 << 29)?;
        sockopt::socket_send_buffer_size(&probe)
    };
    let largest = match LARGEST.get() {
        Some(&largest) => largest,
        None => find_largest().map(|largest| *LARGEST.get_or_init(|| largest))?,
    };
    let proper = sockopt::socket_send_buffer_size(socket)?;
    if proper >= largest {
        return send(socket, bytes);
    }
    sockopt::set_socket_send_buffer_size(socket, largest / 2)?;
    let sent = send(socket, bytes);
    sockopt::set_socket_send_buffer_size(socket, proper / 2).and(sent)
}

/// Fails with `EAGAIN` at the socket's end too. An error that it takes from the socket is noted.
pub fn receive(
    socket: BorrowedFd<'_>,
    kind: u32,
    into: &mut [u8],
    (flags, was_reset): (RecvFlags, &mut bool),
) -> Result<usize> {
    // An empty packet looks like the end, except that it comes with credentials.
    let asks = kind == agent::KIND_SEQPACKET && !sockopt::socket_passcred(socket)?;
    if asks {
        sockopt::set_socket_passcred(socket, true)?;
    }
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmCredentials(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let flags = flags | RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
    let mut receive = || net::recvmsg(socket, &mut [IoSliceMut::new(into)], &mut control, flags);
    let received = match receive() {
        Err(Errno::CONNRESET) => {
            *was_reset = true;
            receive()
        }
        other => other,
    };
    if asks {
        sockopt::set_socket_passcred(socket, false)?;
    }
    let (received, mut is_packet) = (received?, kind == agent::KIND_DATAGRAM);
    for message in control.drain() {
        match message {
            RecvAncillaryMessage::ScmCredentials(_) => is_packet |= kind != agent::KIND_STREAM,
            _ => return Err(HAS_DESCRIPTORS),
        }
    }
    match received.bytes {
        _ if received.flags.contains(ReturnFlags::CTRUNC) => Err(HAS_DESCRIPTORS),
        _ if received.flags.contains(ReturnFlags::TRUNC) => Err(Errno::MSGSIZE),
        0 if !is_packet => Err(Errno::AGAIN),
        length => Ok(length),
    }
}

/// Sets `SO_PEEK_OFF` if it differs, and returns what it was.
fn swap_peek_offset(socket: BorrowedFd<'_>, new: i32) -> Result<i32> {
    let (fd, level, name) = (socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_PEEK_OFF);
    let (mut old, mut size) = (0, 4);
    // SAFETY: each pointer is to as many bytes as the size says.
    let has_failed = unsafe {
        libc::getsockopt(fd, level, name, (&raw mut old).cast(), &raw mut size) != 0
            || (old != new && libc::setsockopt(fd, level, name, (&raw const new).cast(), 4) != 0)
    };
    if has_failed { Err(Errno::NOPROTOOPT) } else { Ok(old) }
}

/// Copies what the socket has received, up to about `most` bytes, and leaves it there.
pub fn peek(
    socket: BorrowedFd<'_>,
    kind: u32,
    most: usize,
    (facts, was_reset): (&AgentFacts, &mut bool),
) -> Result<Queue> {
    let has_packets = kind != agent::KIND_STREAM;
    // Asking a stream for more would take its error.
    let unread = usize::try_from(ioctl_fionread(socket)?).unwrap_or(0).min(most);
    let mut found = Queue::new(has_packets);
    if if has_packets { facts.packets == 0 } else { unread == 0 } {
        return Ok(found);
    }
    let mut buffer = vec![0; if has_packets { LARGEST_PACKET } else { unread }];
    // An offset would disturb a program that peeks at the same moment, so it is used sparingly.
    let has_several = has_packets && facts.packets > 1;
    let offset = swap_peek_offset(socket, if has_several { 0 } else { -1 })?;
    let result = loop {
        match receive(socket, kind, &mut buffer, (RecvFlags::PEEK, was_reset)) {
            Ok(length) => found.push(buffer[..length].into()),
            Err(Errno::AGAIN) => break Ok(()),
            Err(error) => break Err(error),
        }
        if !has_several || found.cost() > most {
            break Ok(());
        }
    };
    swap_peek_offset(socket, offset).and(result)?;
    Ok(if has_several { with_empties(found, facts.empties) } else { found })
}

/// With an offset, the kernel shows an empty packet only to the first peek. This puts them back.
fn with_empties(mut found: Queue, mut empties: u64) -> Queue {
    let mut all = Queue::new(true);
    loop {
        if empties & 1 != 0 && found.front().is_none_or(|packet| !packet.is_empty()) {
            all.push(Vec::new());
        } else {
            let Some(packet) = found.pop() else { return all };
            all.push(packet);
        }
        empties >>= 1;
    }
}
