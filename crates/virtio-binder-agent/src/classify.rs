// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What kind of file a descriptor is for, and whether that can pass to another VM.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use rustix::fs::{
    AtFlags, FileType, OFlags, SeekFrom, Statx, StatxFlags, fcntl_getfl, seek, statx,
};
use rustix::net::{AddressFamily, SocketType, getpeername, sockopt};
use rustix::pipe::fcntl_getpipe_size;
use virtio_binder_protocol::FACT_WRITERS;
use virtio_binder_protocol::agent::{self, Descriptor};

use crate::stream::describe_socket;
use crate::syscalls::STATX_DONT_SYNC;
use crate::{Driver, memory};

/// A device's numbers, and an inode's.
pub type Inode = ((u32, u32), u64);

/// A transaction's files, and what they are or a sentence about the first that cannot pass. The
/// descriptions have no links yet.
pub type Classified = (Vec<(OwnedFd, Statx)>, Result<Vec<Descriptor>, String>);

/// Of the open files with the same inode, only so many are compared with each other.
pub const MOST_COMPARED: usize = 16;

pub fn path_of(file: BorrowedFd<'_>) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

/// This asks no FUSE server and no network, and so cannot block.
pub fn status(file: BorrowedFd<'_>) -> rustix::io::Result<Statx> {
    let flags = AtFlags::EMPTY_PATH | STATX_DONT_SYNC;
    statx(file, c"", flags, StatxFlags::TYPE | StatxFlags::INO | StatxFlags::SIZE)
}

/// FUSE tells only the user who mounted it of a file's type and size, but the driver knows them.
pub fn status_of_any(file: BorrowedFd<'_>, driver: &dyn Driver) -> rustix::io::Result<Statx> {
    status(file).or_else(|_| {
        let (facts, flags) = (driver.inspect(file), AtFlags::EMPTY_PATH | STATX_DONT_SYNC);
        let mut found = statx(file, c"", flags, StatxFlags::empty())?;
        (found.stx_mode, found.stx_size) = (facts.mode.try_into().unwrap_or(0), facts.size);
        Ok(found)
    })
}

pub fn inode(status: &Statx) -> Inode {
    ((status.stx_dev_major, status.stx_dev_minor), status.stx_ino)
}

fn file_type(status: &Statx) -> FileType {
    FileType::from_raw_mode(status.stx_mode.into())
}

/// Whether [`classify`] cannot block for this file.
pub fn is_quick(status: &Statx) -> bool {
    matches!(file_type(status), FileType::Fifo | FileType::Socket)
}

/// `stand_ins` is the device of this agent's FUSE file system.
pub fn classify(
    files: Vec<(OwnedFd, Statx)>,
    driver: &dyn Driver,
    stand_ins: Option<(u32, u32)>,
) -> Classified {
    let mut seen = BTreeMap::<Inode, Vec<u32>>::new();
    let descriptors = (0..).zip(&files).map(|(index, (file, status))| {
        let (file, earlier) = (file.as_fd(), seen.entry(inode(status)).or_default());
        if let Some(&link) = earlier.iter().find(|&&it| is_same(file, files[it as usize].0.as_fd()))
        {
            return Ok(Descriptor { kind: agent::KIND_SAME, link, ..Descriptor::default() });
        }
        earlier.truncate(MOST_COMPARED - 1);
        earlier.push(index);
        describe(file, status, stand_ins == Some(inode(status).0), driver)
            .map_err(|problem| format!("{} is {problem}", name(file)))
    });
    let descriptors = descriptors.collect();
    (files, descriptors)
}

/// Whether both are for one open file, and so share a position.
pub fn is_same(one: BorrowedFd<'_>, other: BorrowedFd<'_>) -> bool {
    const KCMP_FILE: libc::c_long = 0;
    let [pid, one, other] =
        [rustix::thread::gettid().as_raw_nonzero().get(), one.as_raw_fd(), other.as_raw_fd()]
            .map(libc::c_long::from);
    // SAFETY: this takes no pointer. Where it is missing, it fails.
    unsafe { libc::syscall(libc::SYS_kcmp, pid, pid, KCMP_FILE, one, other) == 0 }
}

/// Its path, or the kernel's name for a file that has none.
fn name(file: BorrowedFd<'_>) -> String {
    let target = std::fs::read_link(path_of(file)).unwrap_or_else(|_| "it".into());
    target.to_string_lossy().trim_end_matches(" (deleted)").chars().take(100).collect()
}

pub fn unusable(error: impl Display) -> String {
    format!("unusable: {error}")
}

fn describe(
    file: BorrowedFd<'_>,
    status: &Statx,
    is_stand_in: bool,
    driver: &dyn Driver,
) -> Result<Descriptor, String> {
    let open = fcntl_getfl(file).map_err(unusable)?;
    let access = match open & OFlags::RWMODE {
        _ if open.contains(OFlags::PATH) => return Err("only a path (O_PATH)".into()),
        OFlags::RDONLY => agent::FLAG_READ,
        OFlags::WRONLY => agent::FLAG_WRITE,
        OFlags::RDWR => agent::FLAG_READ | agent::FLAG_WRITE,
        _ => return Err("open for neither reading nor writing".into()),
    };
    let flag = |bit: OFlags, flag: u32| if open.contains(bit) { flag } else { 0 };
    let flags = access
        | flag(OFlags::NONBLOCK, agent::FLAG_NONBLOCK)
        | flag(OFlags::APPEND, agent::FLAG_APPEND);
    let of_kind = |kind: u32| Descriptor { kind, flags, ..Descriptor::default() };
    let regular = || {
        let facts = driver.inspect(file);
        let is_fixed = access == agent::FLAG_READ && facts.facts & FACT_WRITERS == 0;
        let flags = flags | if is_fixed { agent::FLAG_MAPPABLE } else { 0 };
        let (size, position) = (status.stx_size, facts.position);
        Descriptor { size, position, flags, ..of_kind(agent::KIND_FILE) }
    };
    let position = || seek(file, SeekFrom::Current(0)).unwrap_or(0);
    let device = (status.stx_rdev_major, status.stx_rdev_minor);
    match file_type(status) {
        FileType::Fifo if open.contains(OFlags::RDWR) => {
            Err("a FIFO that is open both ways".into())
        }
        FileType::Fifo if open.contains(OFlags::DIRECT) => Err("a pipe in packet mode".into()),
        FileType::Fifo => {
            let size = fcntl_getpipe_size(file).map_err(unusable)? as u64;
            Ok(Descriptor { size, ..of_kind(agent::KIND_PIPE) })
        }
        FileType::Socket => {
            let mut descriptor = of_kind(socket_kind(file)?);
            describe_socket(file, &mut descriptor).map(|()| descriptor).map_err(unusable)
        }
        FileType::RegularFile if is_stand_in => Ok(regular()),
        FileType::CharacterDevice if device == (1, 3) => Ok(of_kind(agent::KIND_NULL)),
        FileType::CharacterDevice if memory::is_ashmem(device) => {
            let described = memory::describe_ashmem(file, flags, driver)?;
            Ok(Descriptor { position: position(), ..described })
        }
        FileType::CharacterDevice if std::io::IsTerminal::is_terminal(&file) => {
            Ok(of_kind(agent::KIND_TERMINAL))
        }
        FileType::CharacterDevice | FileType::BlockDevice => {
            Err("a device, which works only in its own kernel".into())
        }
        FileType::Directory => Err("a directory, which would open up all that is in it".into()),
        kind => match name(file) {
            name if name.starts_with("/dmabuf") => Err("a dma-buf, which is shared memory".into()),
            name if kind != FileType::RegularFile || !name.starts_with('/') => {
                Err("an object that exists only in its own kernel".into())
            }
            name => match name.strip_prefix("/memfd:") {
                Some(name) => {
                    let described = memory::describe_memfd(file, name, flags, driver)?;
                    Ok(Descriptor { position: position(), ..described })
                }
                None => Ok(regular()),
            },
        },
    }
}

fn socket_kind(socket: BorrowedFd<'_>) -> Result<u32, String> {
    if sockopt::socket_domain(socket) != Ok(AddressFamily::UNIX) {
        return Err("a socket, but not a UNIX one".into());
    }
    if getpeername(socket).is_err() {
        return Err("a socket that is not connected".into());
    }
    match sockopt::socket_type(socket).map_err(unusable)? {
        SocketType::STREAM => Ok(agent::KIND_STREAM),
        SocketType::SEQPACKET => Ok(agent::KIND_SEQPACKET),
        SocketType::DGRAM => Ok(agent::KIND_DATAGRAM),
        _ => Err("a socket of an unknown type".into()),
    }
}

/// The flags with which to open a stand-in.
pub fn open_flags(descriptor: &Descriptor) -> OFlags {
    let flag =
        |flag: u32, bit: OFlags| if descriptor.flags & flag != 0 { bit } else { OFlags::empty() };
    let access = match descriptor.access() {
        agent::FLAG_READ => OFlags::RDONLY,
        agent::FLAG_WRITE => OFlags::WRONLY,
        _ => OFlags::RDWR,
    };
    access
        | OFlags::CLOEXEC
        | flag(agent::FLAG_NONBLOCK, OFlags::NONBLOCK)
        | flag(agent::FLAG_APPEND, OFlags::APPEND)
}
