// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Tells systemd that the daemon is ready, as sd_notify(3) describes.
//!
//! The socket has to be connected before the sandbox is entered, and the message sent after. The
//! libraries for this do both in one call.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// The socket that `NOTIFY_SOCKET` names, if it is set.
pub struct Notifier(Option<io::Result<UnixDatagram>>);

impl Notifier {
    pub fn connect() -> Self {
        Self(std::env::var_os("NOTIFY_SOCKET").map(|name| {
            let address = match name.as_bytes().strip_prefix(b"@") {
                Some(name) => SocketAddr::from_abstract_name(name)?,
                None => SocketAddr::from_pathname(&name)?,
            };
            let socket = UnixDatagram::unbound()?;
            socket.connect_addr(&address).map(|()| socket)
        }))
    }

    pub fn ready(self) {
        if let Some(Err(error)) = self.0.map(|socket| socket?.send(b"READY=1\n")) {
            log::warn!("cannot tell systemd that the daemon is ready: {error}");
        }
    }
}
