// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Lets file descriptors pass between VMs. A guest runs this as `virtio-binder-agent`, and
//! `virtio-binder-client` runs it within a host program.
//!
//! When a transaction takes a descriptor to another VM, the agent keeps the *original* open, and
//! the other VM's agent gives the receiver a *stand-in*. The two then exchange messages through
//! the daemon, on a *link*. All that comes on a link is untrusted, and so are the programs that
//! send and receive the descriptors.
//!
//! Two rules make the pair act as one file:
//!
//! 1. A byte leaves the original only when the receiver has read it, or when nobody else can.
//! 2. A transaction is a *fence*. What one VM did to a passed file before it sent the transaction,
//!    the other sees when that arrives. The daemon has the agents *settle* in between.
//!
//! One thread runs an event loop, and never waits for a program or for another VM. Whatever can
//! block, such as an operation on a regular file, is done by a worker thread.

mod classify;
mod context;
mod driver;
mod event_loop;
mod fuse;
mod links;
mod mapping;
mod memory;
mod notices;
mod operation;
mod original;
mod place;
mod receiving;
mod sending;
mod shared;
mod stream;
mod syscalls;
mod workers;

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use context::Context;
pub use driver::Driver;
pub use mapping::Mapping;
use shared::Shared;
pub use shared::{NEWS_OF_REGIONS, Sharer, Tenant, Window};

/// An agent that has not started to serve.
pub struct Agent {
    context: Context,
    mount: Option<fuse::Mount>,
    shared: Option<Shared>,
}

impl Agent {
    /// Attaches to the daemon. Descriptors for this VM wait from now until [`Self::run`].
    pub fn attach(driver: Arc<dyn Driver>) -> io::Result<Self> {
        let mut shared = driver.sharer().map(Shared::new).transpose()?;
        let mut context = Context::new(driver)?;
        context.driver.attach(context.events.as_fd())?;
        if let Some(shared) = &mut shared {
            shared.announce(&mut context);
            context.outbox.flush();
        }
        Ok(Self { context, mount: None, shared })
    }

    /// Mounts the FUSE file system that stands in for regular files and terminals. Otherwise that
    /// is done when the first one arrives, and takes `CAP_SYS_ADMIN` or `fusermount3` then.
    pub fn mount(&mut self) -> io::Result<()> {
        self.mount = Some(fuse::Mount::new()?);
        Ok(())
    }

    /// Serves until the driver fails, and returns that error.
    pub fn run(self) -> io::Error {
        let Err(error) = event_loop::run(self.context, self.mount, self.shared);
        error
    }
}
