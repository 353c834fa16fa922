// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A regular file's *place*: the position and the `O_APPEND` that all its descriptors share.

use std::io;
use std::os::fd::BorrowedFd;

use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
use virtio_binder_protocol::agent::Place;
use virtio_binder_protocol::{AgentWatch, FACT_MOVED};

use crate::context::{Care, Context};

pub fn of(file: BorrowedFd<'_>, context: &Context) -> Place {
    let appends = fcntl_getfl(file).is_ok_and(|flags| flags.contains(OFlags::APPEND));
    Place { position: context.driver.inspect(file).position, appends: appends.into() }
}

pub fn set_appends(file: BorrowedFd<'_>, appends: bool) -> rustix::io::Result<()> {
    let mut flags = fcntl_getfl(file)?;
    flags.set(OFlags::APPEND, appends);
    fcntl_setfl(file, flags)
}

/// Makes transactions wait for the agent once the file has left this place, or has a fact in `also`.
pub fn watch(
    file: BorrowedFd<'_>,
    (link, Place { position, appends }): (u32, Place),
    also: u32,
    context: &Context,
) -> io::Result<()> {
    let (mask, appends) = (FACT_MOVED | also, (appends != 0).into());
    context.driver.watch(file, AgentWatch { position, appends, link, mask, fd: 0 })
}

pub fn forget(file: BorrowedFd<'_>, link: u32, context: &mut Context) {
    // Ending a watch takes no memory, and so does not fail.
    let _ = context.driver.watch(file, AgentWatch::default());
    context.set_care(link, Care::None);
}
