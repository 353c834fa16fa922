// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Listening sockets and their files.

use std::io::{self, ErrorKind};
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use rustix::fs::{
    AtFlags, CWD, FileType, Mode, Stat, XattrFlags, chownat, lgetxattr, lsetxattr, lstat,
};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType, sockopt};
use rustix::process::{Gid, Uid, geteuid, umask};
use serde::{Deserialize, Serialize};
use virtio_binder_protocol::window_socket::is_dead;
pub use virtio_binder_protocol::window_socket::{peers_beside, window_path};

/// The room for a path in a Unix socket's address.
pub const LONGEST_PATH: usize = 107;
const ACL: &str = "system.posix_acl_access";

#[derive(Debug, thiserror::Error)]
pub enum SocketError {
    #[error("it is in use; stop the program that listens there, or choose another path")]
    InUse,
    #[error("a file that is not a socket is there; choose another path")]
    NotASocket,
    #[error("it is not a listening Unix socket")]
    NotListening,
    #[error("a socket's path can have {LONGEST_PATH} bytes; choose a shorter one")]
    TooLong,
    #[error("{0}; create its directory first")]
    NoDirectory(io::Error),
    #[error("this host has no group {0}; create it, or name another")]
    NoGroup(Group),
    #[error(
        "this user may not give a socket to the group {0}, and its file system has no ACLs; add \
         the user to that group"
    )]
    NotInGroup(Group),
    #[error("the socket whose owner and mode it is to have is not at {}", .0.display())]
    NoModel(PathBuf),
    #[error(
        "this user may not give a socket to uid {0}; make the daemon's user or root own the VM's socket"
    )]
    NotOwner(u32),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A group's name or number.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, derive_more::Display)]
#[display("{}", _0.escape_debug())]
pub struct Group(pub String);

impl Group {
    /// This cannot work within the sandbox.
    pub fn id(&self) -> Result<Gid, SocketError> {
        let named = nix::unistd::Group::from_name(&self.0).ok().flatten();
        let id = named.map(|group| group.gid.as_raw()).or_else(|| self.0.parse().ok());
        id.filter(|&id| id != u32::MAX)
            .map(Gid::from_raw)
            .ok_or_else(|| SocketError::NoGroup(self.clone()))
    }
}

/// Removes the socket's file when it is dropped.
pub struct SocketFile {
    path: PathBuf,
    /// Its device and inode. Another daemon may have put its own socket in the place of ours.
    identity: Option<(u64, u64)>,
}

/// That of a socket's file, and of no other kind.
fn status(path: &Path) -> Option<Stat> {
    lstat(path).ok().filter(|stat| FileType::from_raw_mode(stat.st_mode) == FileType::Socket)
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    status(path).map(|stat| (stat.st_dev, stat.st_ino))
}

impl SocketFile {
    pub fn adopt(path: PathBuf) -> Self {
        Self { identity: identity(&path), path }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn keep(mut self) {
        self.identity = None;
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self.identity.is_some()
            && self.identity == identity(&self.path)
            && let Err(error) = std::fs::remove_file(&self.path)
        {
            log::warn!("cannot remove {}: {error}", self.path.display());
        }
    }
}

/// Takes over an inherited socket. This must come before the process opens anything of its own,
/// and only once for each number.
#[expect(unsafe_code, reason = "an inherited descriptor is only a number")]
pub fn inherit(fd: RawFd) -> Result<UnixListener, SocketError> {
    // SAFETY: this only asks whether the number is open.
    if fd <= libc::STDERR_FILENO || unsafe { libc::fcntl(fd, libc::F_GETFD) } < 0 {
        return Err(SocketError::NotListening);
    }
    // SAFETY: it is open, and by the rule above nothing else here owns it.
    let listener = unsafe { UnixListener::from_raw_fd(fd) };
    if sockopt::socket_acceptconn(&listener) != Ok(true) || listener.local_addr().is_err() {
        return Err(SocketError::NotListening);
    }
    rustix::io::fcntl_setfd(&listener, rustix::io::FdFlags::CLOEXEC).map_err(io::Error::from)?;
    Ok(listener)
}

/// Listens at `path`, in place of any socket that a dead process has left there. Whoever can connect
/// to a socket speaks as its VM, so only its owner can, and the group if one is given.
pub fn listen(
    path: &Path,
    owner: Option<Uid>,
    group: Option<&Group>,
) -> Result<(UnixListener, SocketFile), SocketError> {
    let gid = group.map(Group::id).transpose()?;
    let (socket, file) = create(path, if group.is_some() { 0o660 } else { 0o600 })?;
    // Nobody can connect until it listens.
    if owner.is_some() || group.is_some() {
        match (chownat(CWD, path, owner, gid, AtFlags::SYMLINK_NOFOLLOW), gid.zip(group)) {
            (Err(Errno::PERM), Some((gid, group))) if owner.is_none() => {
                admit_group(path, gid).or(Err(SocketError::NotInGroup(group.clone())))?
            }
            (result, _) => result.map_err(io::Error::from)?,
        }
    }
    net::listen(&socket, libc::SOMAXCONN).map_err(io::Error::from)?;
    Ok((socket.into(), file))
}

/// Listens at `path` for those who may open the socket at `model`, whoever has made that.
pub fn listen_like(path: &Path, model: &Path) -> Result<(UnixListener, SocketFile), SocketError> {
    let stat = status(model).ok_or_else(|| SocketError::NoModel(model.into()))?;
    let (socket, file) = create(path, stat.st_mode)?;
    let (owner, group) = (Uid::from_raw(stat.st_uid), Gid::from_raw(stat.st_gid));
    let give = |owner, group| chownat(CWD, path, owner, group, AtFlags::SYMLINK_NOFOLLOW);
    // Root can open a socket without owning it.
    if give(Some(owner), None).is_err() && !owner.is_root() && owner != geteuid() {
        return Err(SocketError::NotOwner(stat.st_uid));
    }
    let has_group = give(None, Some(group)).is_ok();
    let mut acl = vec![0; 1 << 16];
    let copied = match lgetxattr(model, ACL, &mut acl[..]) {
        Ok(length) if has_group => lsetxattr(path, ACL, &acl[..length], XattrFlags::empty()),
        // The rights of the model's group must not go to another.
        _ if !has_group && stat.st_mode & 0o020 != 0 => admit_group(path, group),
        _ => Ok(()),
    };
    copied.or(Err(SocketError::NotInGroup(Group(stat.st_gid.to_string()))))?;
    net::listen(&socket, libc::SOMAXCONN).map_err(io::Error::from)?;
    Ok((socket.into(), file))
}

/// Makes a socket's file with this mode. It does not listen yet.
fn create(path: &Path, mode: u32) -> Result<(OwnedFd, SocketFile), SocketError> {
    let before = umask(Mode::from_raw_mode(!mode & 0o777));
    let socket = bind(path);
    umask(before);
    Ok((socket?, SocketFile::adopt(std::path::absolute(path)?)))
}

/// Gives a file a POSIX ACL that lets only its owner and a group use it. Unlike a change of the
/// file's group, this works for a group that we are not in.
fn admit_group(path: &Path, group: Gid) -> rustix::io::Result<()> {
    // From linux/posix_acl.h: the version, and then a tag, permissions and an id for each entry.
    const READ_WRITE: u32 = 6 << 16;
    let [owner, own_group, named_group, mask, others] = [0x01, 0x04, 0x08, 0x10, 0x20];
    let entries =
        [owner | READ_WRITE, own_group, named_group | READ_WRITE, mask | READ_WRITE, others];
    let words = [2].into_iter().chain(entries.into_iter().flat_map(|it| [it, group.as_raw()]));
    let acl: Vec<u8> = words.flat_map(u32::to_le_bytes).collect();
    lsetxattr(path, ACL, &acl, XattrFlags::empty())
}

pub fn unbound(flags: SocketFlags) -> rustix::io::Result<OwnedFd> {
    net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags | SocketFlags::CLOEXEC, None)
}

fn bind(path: &Path) -> Result<OwnedFd, SocketError> {
    if path.as_os_str().len() > LONGEST_PATH {
        return Err(SocketError::TooLong);
    }
    let attempt = || -> io::Result<OwnedFd> {
        let socket = unbound(SocketFlags::empty())?;
        net::bind(&socket, &SocketAddrUnix::new(path)?)?;
        Ok(socket)
    };
    match attempt() {
        Err(error) if error.kind() == ErrorKind::AddrInUse => {
            if identity(path).is_none() {
                return Err(SocketError::NotASocket);
            }
            if !is_dead(path)? {
                return Err(SocketError::InUse);
            }
            std::fs::remove_file(path)?;
            Ok(attempt()?)
        }
        Err(error) if error.kind() == ErrorKind::NotFound => Err(SocketError::NoDirectory(error)),
        other => Ok(other?),
    }
}
