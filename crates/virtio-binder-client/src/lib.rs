// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The guest driver's twin in user space: a host process attaches to vhost-binder as a VM would,
//! over real vhost-user and real virtqueues.
//!
//! Give the daemon a VM for the program, and attach a [`Peer`] to its socket:
//!
//! ```no_run
//! use virtio_binder_client::Peer;
//!
//! let peer = Peer::attach("host.sock".as_ref(), "binder", 36)?;
//! let adder = peer.serve("example.IAdder", |call| {
//!     let sum = call.arguments.i32()?.wrapping_add(call.arguments.i32()?);
//!     Ok(call.reply().with_i32(sum))
//! });
//! peer.register("adder", &adder)?;
//!
//! if let Some(greeter) = peer.look_up("demo.service")? {
//!     let reply = greeter.call(1, &peer.request("demo.IGreeter").with_str("host"))?;
//!     println!("{}", reply.results()?.string()?);
//!     greeter.on_death(|| println!("it has died"))?;
//! }
//! # Ok::<(), virtio_binder_client::Error>(())
//! ```
//!
//! A [`Message`] can hold file descriptors. They pass as they do between guests, through an agent
//! that runs on threads of the peer's. To receive a regular file or a terminal, the program has to
//! be allowed to mount FUSE, for which it is enough that `fusermount3` is installed. Memory that
//! stays writable passes as a [`SharedMemory`].
//!
//! Below that, a [`Connection`] exchanges binder's own commands and returns, and [`transport`]
//! has the rings.

#![forbid(unsafe_code)]

mod files;
mod memory;
mod message;
mod peer;
mod process;
mod procfs;
mod ring;
mod runtime;
mod segments;
pub mod transport;

pub use binder_service_manager::{Error as ParcelError, Parcel as Payload};
pub use memory::SharedMemory;
pub use message::{Message, Values};
pub use peer::{Binder, Call, Peer};
pub use process::{Connection, PendingRead, Process, Thread, Wait};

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
    /// The object's process has died, or there is no service manager.
    #[error("the object is dead")]
    Dead,
    /// The transaction could not be delivered, or its target is frozen.
    #[error("the transaction failed; `vhost-binder trace` shows why")]
    Undelivered,
    /// A call or a reply does not hold what was expected.
    #[error(transparent)]
    Parcel(#[from] ParcelError),
    /// This cannot be done.
    #[error("{0}")]
    Unsupported(&'static str),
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
