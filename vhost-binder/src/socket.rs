// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The listening sockets' files.

use std::io::{self, ErrorKind};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
pub enum SocketError {
    #[error("it is in use; stop the program that listens there, or choose another path")]
    InUse,
    #[error("a file that is not a socket is there; choose another path")]
    NotASocket,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Removes the socket's file when it is dropped.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        if let Err(error) = std::fs::remove_file(&self.0) {
            log::warn!("cannot remove {}: {error}", self.0.display());
        }
    }
}

/// Listens at `path`, in place of any socket that a dead process has left there.
pub fn listen(path: &Path) -> Result<(UnixListener, SocketFile), SocketError> {
    let listener = match UnixListener::bind(path) {
        Err(error) if error.kind() == ErrorKind::AddrInUse => {
            if !path.symlink_metadata()?.file_type().is_socket() {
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
    };
    Ok((listener, SocketFile(path.into())))
}
