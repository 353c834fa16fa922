// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The subcommands' end of the control socket.

use std::io::ErrorKind::{BrokenPipe, ConnectionReset};
use std::io::{self, BufRead, BufReader};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use rustix::net::sockopt::socket_peercred;
use rustix::process::Uid;
use serde::de::DeserializeOwned;
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use super::{Request, default_path};

#[derive(Debug, thiserror::Error)]
pub enum ControlError {
    #[error("cannot reach a daemon at {}: {source}; start one, run as its user, or give --control", path.display())]
    Connect { path: PathBuf, source: io::Error },
    #[error("{0}")]
    Refused(String),
    #[error("the daemon closed the connection")]
    Closed,
    #[error("the daemon's answer is of another release ({0}); restart it")]
    Garbled(#[from] serde_json::Error),
    #[error("the connection to the daemon failed: {0}")]
    Io(#[from] io::Error),
}

/// A reload or a crash ends the connections of the requests that have not been acted on.
const ATTEMPTS: u32 = 10;

pub struct Client {
    path: PathBuf,
    stream: BufReader<UnixStream>,
}

impl Client {
    pub fn connect(path: Option<&Path>) -> Result<Self, ControlError> {
        let path = path.map_or_else(default_path, PathBuf::from);
        match UnixStream::connect(&path) {
            Ok(stream) => Ok(Self { path, stream: BufReader::new(stream) }),
            Err(source) => Err(ControlError::Connect { path, source }),
        }
    }

    /// The user that the daemon runs as.
    pub fn user(&self) -> io::Result<Uid> {
        Ok(socket_peercred(self.stream.get_ref())?.uid)
    }

    pub fn stream(&self) -> io::Result<UnixStream> {
        self.stream.get_ref().try_clone()
    }

    pub fn ask<T: DeserializeOwned>(
        &mut self,
        request: &Request,
        fd: Option<BorrowedFd<'_>>,
    ) -> Result<T, ControlError> {
        for _ in 1..ATTEMPTS {
            match self.ask_once(request, fd) {
                Err(ControlError::Closed) => {}
                Err(ControlError::Io(error))
                    if matches!(error.kind(), ConnectionReset | BrokenPipe) => {}
                other => return other,
            }
            *self = Self::connect(Some(&self.path))?;
        }
        self.ask_once(request, fd)
    }

    fn ask_once<T: DeserializeOwned>(
        &mut self,
        request: &Request,
        fd: Option<BorrowedFd<'_>>,
    ) -> Result<T, ControlError> {
        let line = serde_json::to_string(request).map_err(io::Error::from)? + "\n";
        let files = fd.map(|fd| fd.as_raw_fd());
        let sent = self.stream.get_ref().send_with_fds(&[line.as_bytes()], files.as_slice());
        sent.map_err(io::Error::from)?;
        let answer: Result<T, String> = self.receive()?.ok_or(ControlError::Closed)?;
        answer.map_err(ControlError::Refused)
    }

    /// The next line, unless the daemon has closed the connection.
    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<Option<T>, ControlError> {
        let mut line = String::new();
        self.stream.read_line(&mut line)?;
        Ok(line.ends_with('\n').then(|| serde_json::from_str(&line)).transpose()?)
    }
}
