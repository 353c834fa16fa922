// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The `with-windows` subcommand, for the VMMs that take a window as a file.

use std::convert::Infallible;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, anyhow, bail};
use rustix::io::{FdFlags, fcntl_dupfd_cloexec, fcntl_setfd};
use virtio_binder_protocol::window_socket::fetch;

use super::BadUsage;

/// That of the first window, and the others follow. The low numbers are left to the user's own.
pub const FIRST_DESCRIPTOR: RawFd = 200;

/// Becomes the program, with the window from each of these sockets.
pub fn run(sockets: &[PathBuf], command: &[OsString]) -> Result<Infallible> {
    let [program, arguments @ ..] = command else {
        bail!(BadUsage("give the VMM's command after --".into()));
    };
    let mut windows = Vec::new();
    for (socket, number) in sockets.iter().zip(FIRST_DESCRIPTOR..) {
        let window = fetch(socket).map_err(|error| {
            let cure = match error.kind() {
                ErrorKind::PermissionDenied => "; run this as a user that may open the VM's socket",
                ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                    "; start or reload the daemon"
                }
                _ => "",
            };
            anyhow!("cannot get a window from {}: {error}{cure}", socket.display())
        })?;
        let failure = |error| anyhow!("cannot put a window on descriptor {number}: {error}");
        windows.push(place(&window, number).map_err(failure)?);
    }
    let error = Command::new(program).args(arguments).exec();
    Err(anyhow!("cannot run {}: {error}", program.display()))
}

/// A copy that has this number, and that a program inherits.
fn place(window: &File, number: RawFd) -> io::Result<OwnedFd> {
    let copy = fcntl_dupfd_cloexec(window, number)?;
    if copy.as_raw_fd() != number {
        return Err(io::Error::other("that is open already; close it, or give it another number"));
    }
    fcntl_setfd(&copy, FdFlags::empty())?;
    Ok(copy)
}
