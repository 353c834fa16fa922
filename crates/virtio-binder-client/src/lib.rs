// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The guest driver's twin in user space: a host process attaches to vhost-binder as a VM would,
//! over real vhost-user and real virtqueues.
//!
//! ```no_run
//! use binder_abi::{Command, TransactionData};
//! use virtio_binder_client::{Connection, Payload, Wait};
//!
//! let connection = Connection::open("a.sock".as_ref())?;
//! let process = connection.open_process("binder", 1, 1 << 20)?;
//! let to_manager = Command::Transaction(TransactionData { code: 1, ..Default::default() });
//! let returns = process.thread(1).exchange(&[to_manager], &Payload::bytes(b"hello"), Wait::Block)?;
//! # Ok::<(), virtio_binder_client::Error>(())
//! ```

#![forbid(unsafe_code)]

mod process;
mod ring;
pub mod transport;

pub use process::{Connection, Payload, PendingRead, Process, Thread, Wait};

/// Why an operation failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The daemon answered with an error.
    #[error("the daemon answered {0}")]
    Refused(#[from] binder_abi::Errno),
    /// The daemon has gone.
    #[error("the connection to the daemon is closed")]
    Disconnected,
    /// The daemon did not answer within the transport's timeout.
    #[error("the daemon did not answer in time")]
    TimedOut,
    /// The daemon's answer does not follow the protocol.
    #[error("the daemon's answer is malformed")]
    Malformed,
    /// The memory that is shared with the daemon has no room for this.
    #[error("the shared memory has no room")]
    NoRoom,
    /// The socket or the shared memory failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl Error {
    /// Keeps other crates' error types out of this one's interface.
    fn other(error: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self::Io(std::io::Error::other(error))
    }
}

/// A result with this crate's error.
pub type Result<T> = std::result::Result<T, Error>;
