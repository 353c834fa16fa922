// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A listening socket in the event loop.

use std::io;
use std::io::ErrorKind::{ConnectionAborted, WouldBlock};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::{Duration, Instant};

use super::watchlist::Interest;
use crate::socket::SocketFile;

pub struct Listener {
    socket: UnixListener,
    _file: Option<SocketFile>,
    /// It is not watched until then.
    pub rests_until: Option<Instant>,
}

impl Listener {
    pub fn new(socket: UnixListener, file: Option<SocketFile>) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self { socket, _file: file, rests_until: None })
    }

    pub fn interest(&self, is_wanted: bool) -> Option<Interest<'_>> {
        Interest::new(&self.socket, is_wanted && self.rests_until.is_none(), false)
    }

    pub fn has(&self, fd: Option<RawFd>) -> bool {
        fd == Some(self.socket.as_raw_fd())
    }

    /// Returns whether a rest has just ended.
    pub fn wake(&mut self) -> bool {
        self.rests_until.take_if(|until| *until <= Instant::now()).is_some()
    }

    pub fn accept(&mut self) -> io::Result<Option<UnixStream>> {
        match self.socket.accept() {
            Ok((stream, _)) => Ok(Some(stream)),
            Err(error) if matches!(error.kind(), WouldBlock | ConnectionAborted) => Ok(None),
            Err(error) => {
                // The cause is a lack of descriptors or memory, and no event marks its end.
                self.rests_until = Some(Instant::now() + Duration::from_secs(1));
                Err(error)
            }
        }
    }
}
