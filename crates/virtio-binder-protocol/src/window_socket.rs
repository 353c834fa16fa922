// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The sockets beside a VM's own, at which its VMM gets its [windows](crate::window). They speak the
//! protocol of QEMU's ivshmem server, whose messages have 64 little-endian bits each.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, ErrorKind, IoSliceMut, Read};
use std::mem::MaybeUninit;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::{Path, PathBuf};

use rustix::io::retry_on_intr;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};

/// It comes first.
pub const VERSION: i64 = 0;
/// The client's id comes second. Only client 0 could tell QEMU to save and restore the memory.
pub const CLIENT: i64 = 1;
/// It comes last, with the window's descriptor.
pub const MEMORY: i64 = -1;
/// In place of the version. QEMU exits at this, whereas it spins if the connection just ends.
pub const REFUSAL: i64 = -2;

const SUFFIX: &str = ".window";

/// Where the VM with this socket gets the window that it has with `peer`.
pub fn window_path(socket: &Path, peer: &str) -> PathBuf {
    let mut path = socket.as_os_str().to_owned();
    path.push(format!(".{peer}{SUFFIX}"));
    path.into()
}

/// The peers for which a daemon listens beside this socket, sorted.
pub fn peers_beside(socket: &Path) -> io::Result<BTreeSet<String>> {
    let directory = socket.parent().filter(|it| !it.as_os_str().is_empty());
    let start = socket.file_name().unwrap_or_default().to_string_lossy() + ".";
    let mut peers = BTreeSet::new();
    for entry in directory.unwrap_or(".".as_ref()).read_dir()? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        let peer = name.strip_prefix(&*start).and_then(|rest| rest.strip_suffix(SUFFIX));
        // No VM's name has a dot, so one with a dot belongs to a longer socket.
        if let Some(peer) = peer.filter(|peer| !peer.contains('.'))
            && !is_dead(&window_path(socket, peer))?
        {
            peers.insert(peer.into());
        }
    }
    Ok(peers)
}

/// Whether nothing listens at a socket's file.
pub fn is_dead(path: &Path) -> io::Result<bool> {
    // A datagram socket cannot connect to a live listener, so it does not disturb one, but only a
    // dead one makes it fail with this error.
    let outcome = UnixDatagram::unbound()?.connect(path);
    Ok(outcome.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused))
}

/// Gets a window's file from its socket.
pub fn fetch(socket: &Path) -> io::Result<File> {
    let refusal = || io::Error::other("the daemon has not handed it out; its log says why");
    let mut stream = UnixStream::connect(socket)?;
    let mut number = [0; 8];
    for expected in [VERSION, CLIENT] {
        if stream.read_exact(&mut number).is_err() || number != expected.to_le_bytes() {
            return Err(refusal());
        }
    }
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    retry_on_intr(|| {
        recvmsg(&stream, &mut [IoSliceMut::new(&mut number)], &mut control, RecvFlags::CMSG_CLOEXEC)
    })?;
    let file = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut files) => files.next().map(File::from),
        _ => None,
    });
    file.filter(|_| number == MEMORY.to_le_bytes()).ok_or_else(refusal)
}
