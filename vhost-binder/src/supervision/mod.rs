// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the supervisor and a serving process say to each other, in JSON, on the latter's standard
//! input.
//!
//! A supervisor runs on through upgrades, so every later release must work with it. Nothing here may
//! change. A new field needs a default, and a new report may go only to a supervisor of a higher
//! [`VERSION`].

pub mod frames;

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::{OwnedFd, RawFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use virtio_binder_protocol::window::Key;

use crate::socket::Group;
use frames::{Frame, FrameStream, SharedFd};

pub const VERSION: u32 = 2;
/// A supervisor of an earlier version overlooks the windows in a [`Plan`].
pub const FIRST_WITH_WINDOWS: u32 = 2;
/// The flag that makes the program a serving process. It comes before the daemon's own arguments.
pub const FLAG: &str = "--supervised";
const LONGEST_MESSAGE: u32 = 16 << 20;

/// From the supervisor. The first four start a process, and come in this order.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    /// With the text of the configuration file, if there is one. [`Report::Plan`] answers it.
    Start {
        version: u32,
        /// How many bytes the last process has of its own.
        memory: usize,
    },
    /// With the pipe for the saved state, if there is any. [`Report::Loaded`] answers it.
    Load {
        vms: Vec<Listing>,
        counts: Counts,
        /// The key of each window in the plan, by its VMs.
        #[serde(default)]
        keys: Vec<([String; 2], Key)>,
    },
    /// With a listening socket on which a VMM's connection waits. It also comes at any later time.
    Connect { vm: String, connection: u64 },
    /// Every VMM's set-up has been repeated. [`Report::Serving`] answers it.
    Adopt,
    /// With a connection to the control socket.
    Control,
    /// With the connection to the control socket that awaits the answer.
    Add(Listing),
    /// Likewise. The VM's connection has been closed.
    Remove { name: String },
    /// A line for a VM's part of the log.
    Warn { vm: String, text: String },
    /// No VMM of this VM has the window with this key any more.
    Release { vm: String, key: Key },
    /// Leave the guests alone, and write the state to the pipe that comes with this.
    Freeze,
    /// The reload has failed.
    Thaw,
}

/// From a serving process.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Report {
    Plan(Plan),
    Loaded,
    /// It touches no guest until it has sent this.
    Serving,
    /// It cannot start, and exits.
    Failed(String),
    /// It has done with a VMM's connection, whichever side ended that.
    Ended {
        connection: u64,
    },
    /// With the connection to the control socket that has asked for it.
    Errand(Errand),
}

/// What only the supervisor can do.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Errand {
    Reload,
    /// The listening socket comes second.
    Add {
        name: String,
        path: OsString,
    },
    Remove {
        name: String,
    },
}

/// The sockets and the windows that a configuration asks for.
#[derive(Serialize, Deserialize)]
pub struct Plan {
    pub vms: Vec<(String, Source)>,
    pub control: Option<OsString>,
    pub warnings: Vec<String>,
    #[serde(default)]
    pub windows: Vec<WindowPlan>,
}

#[derive(PartialEq, Eq, Serialize, Deserialize)]
pub struct WindowPlan {
    /// Sorted.
    pub vms: [String; 2],
    pub size: u64,
}

/// Where a VM's socket comes from.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Path { path: OsString, group: Option<Group> },
    Fd(RawFd),
}

/// A VM that the supervisor listens for.
#[derive(Serialize, Deserialize)]
pub struct Listing {
    pub name: String,
    pub path: Option<OsString>,
}

/// Since the supervisor started.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Counts {
    pub reloads: u64,
    pub crashes: u64,
}

/// One end of the channel, or one direction of that.
pub struct Channel(pub FrameStream);

impl Channel {
    pub fn new(socket: impl Into<OwnedFd>) -> Self {
        Self(FrameStream::new(socket, LONGEST_MESSAGE))
    }

    pub fn send(&mut self, message: &impl Serialize, files: Vec<SharedFd>) -> io::Result<()> {
        self.0.queue(Frame { code: 0, flags: 0, body: serde_json::to_vec(message)?, files });
        self.0.flush()
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<Option<(T, Vec<OwnedFd>)>> {
        let Some(Frame { body, files, .. }) = self.0.receive()? else { return Ok(None) };
        let files = files.into_iter().filter_map(Arc::into_inner).collect();
        Ok(Some((serde_json::from_slice(&body)?, files)))
    }
}

/// How the threads of a serving process reach the supervisor.
#[derive(Clone)]
pub struct Reporter(Arc<Mutex<Channel>>);

impl Reporter {
    pub fn new(socket: OwnedFd) -> Self {
        Self(Arc::new(Mutex::new(Channel::new(socket))))
    }

    /// This fails only if the supervisor has gone, or is ending this process.
    pub fn send(&self, report: &Report, files: Vec<OwnedFd>) -> io::Result<()> {
        self.0.lock().send(report, files.into_iter().map(Arc::new).collect())
    }
}

/// All of a file that came with an order. Other processes share its position.
pub fn contents(file: OwnedFd) -> io::Result<Vec<u8>> {
    let size = usize::try_from(rustix::fs::fstat(&file)?.st_size).map_err(io::Error::other)?;
    let mut bytes = vec![0; size];
    File::from(file).read_exact_at(&mut bytes, 0).map(|()| bytes)
}
