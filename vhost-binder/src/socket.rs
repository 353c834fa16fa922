// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Listening sockets and their files.

use std::io::{self, ErrorKind};
use std::os::fd::{FromRawFd, RawFd};
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, statat, unlinkat};
use rustix::net::sockopt;
use rustix::process::umask;

#[derive(Debug, thiserror::Error)]
pub enum SocketError {
    #[error("it is in use; stop the program that listens there, or choose another path")]
    InUse,
    #[error("a file that is not a socket is there; choose another path")]
    NotASocket,
    #[error("it is not a listening Unix socket")]
    NotListening,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Removes the socket's file when it is dropped.
pub struct SocketFile {
    path: PathBuf,
    /// Its device and inode. Another daemon may have put its own socket in the place of ours.
    identity: Option<(u64, u64)>,
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    let stat = statat(CWD, path, AtFlags::SYMLINK_NOFOLLOW).ok()?;
    (FileType::from_raw_mode(stat.st_mode) == FileType::Socket)
        .then_some((stat.st_dev, stat.st_ino))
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
            && let Err(error) = unlinkat(CWD, &self.path, AtFlags::empty())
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
    listener.set_nonblocking(false)?;
    Ok(listener)
}

/// Listens at `path`, in place of any socket that a dead process has left there.
pub fn listen(path: &Path) -> Result<(UnixListener, SocketFile), SocketError> {
    // Whoever can connect to a socket speaks as its VM.
    let before = umask(Mode::from_raw_mode(0o177));
    let listener = bind(path);
    umask(before);
    Ok((listener?, SocketFile::adopt(std::path::absolute(path)?)))
}

fn bind(path: &Path) -> Result<UnixListener, SocketError> {
    Ok(match UnixListener::bind(path) {
        Err(error) if error.kind() == ErrorKind::AddrInUse => {
            if identity(path).is_none() {
                return Err(SocketError::NotASocket);
            }
            // A datagram socket cannot connect to a live listener, so it does not disturb one,
            // but only a dead one makes it fail with this error.
            match UnixDatagram::unbound()?.connect(path) {
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                    std::fs::remove_file(path)?
                }
                _ => return Err(SocketError::InUse),
            }
            UnixListener::bind(path)?
        }
        other => other?,
    })
}
