// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the agent needs of its VM's binder driver.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;

use virtio_binder_protocol::{AgentFacts, AgentWatch};

use crate::Sharer;

/// A guest's module, or what takes its place in a host program.
pub trait Driver: Send + Sync + 'static {
    /// A descriptor that is readable while [`Self::read`] has something to return.
    fn readiness(&self) -> BorrowedFd<'_>;

    /// Tells the daemon that there is an agent, which has no links. `events` is readable whenever
    /// a program has done something to a stream that the agent has yet to see.
    fn attach(&self, events: BorrowedFd<'_>) -> io::Result<()>;

    /// Reads from the stream of messages, and does not wait. Like [`Self::write`], it fails with
    /// `ConnectionReset` if the agent has to attach again. Any other error ends the agent.
    fn read(&self, into: &mut [u8]) -> io::Result<usize>;

    /// Sends whole messages. It is also called with none, once an event has been dealt with.
    fn write(&self, messages: &[u8]) -> io::Result<()>;

    /// Takes over the `count` files of a transaction that is being sent.
    fn take(&self, token: u32, count: u32) -> io::Result<Vec<OwnedFd>>;

    /// Supplies the files of a transaction that is being received. With none, it fails.
    fn lend(&self, token: u32, files: &[BorrowedFd<'_>]) -> io::Result<()>;

    /// Undoes [`Self::lend`], unless the files have been delivered.
    fn discard(&self, token: u32);

    /// Says when a transaction has to wait for the agent, as one of the `AGENT_` states.
    fn set_state(&self, state: u32);

    /// Replaces what the driver looks for in a file. A mask of 0 must come before the close.
    fn watch(&self, file: BorrowedFd<'_>, watch: AgentWatch) -> io::Result<()>;

    /// The links of the watched files that may no longer be as expected.
    fn surprises(&self) -> Vec<u32>;

    /// What the driver can tell of a file. This never waits.
    fn inspect(&self, file: BorrowedFd<'_>) -> AgentFacts;

    /// Whether no program seems to have this stand-in any more. Unlike `FACT_LAST`, it may err.
    fn seems_closed(&self, stand_in: BorrowedFd<'_>) -> bool;

    /// Sets a regular file's position, but with `from` only if it is that. Returns what it was.
    /// This must not wait for a program that is moving it, and fails instead.
    fn seek(&self, file: BorrowedFd<'_>, from: Option<u64>, to: u64) -> io::Result<u64>;

    /// Whether a thread, which FUSE has named, has been killed.
    fn is_killed(&self, thread: u32) -> bool;

    /// Gives a UNIX socket, or else its peer, the error `ECONNRESET`. Only a kernel can.
    fn reset(&self, _socket: BorrowedFd<'_>, _of_peer: bool) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Whether any process can write, through a mapping, to the file that this process has mapped
    /// at `address`. Only a kernel can tell.
    fn is_writable(&self, _address: usize) -> io::Result<bool> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Keeps `splice` from caching a FUSE file, and lets it be mapped shared and read-only if
    /// `shares` says so. Only a kernel can.
    fn guard(&self, _file: BorrowedFd<'_>, _shares: bool) {}

    /// Says whether the calling thread, and those that it starts, go on while the system freezes
    /// its programs in order to sleep. A program in a FUSE request freezes only once it is answered.
    fn stay_awake(&self, _is_awake: bool) {}

    /// Without one, memory that can still change does not pass.
    fn sharer(&self) -> Option<Arc<dyn Sharer>> {
        None
    }
}
