// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What an actor's operations are made of, and the words for their results.

use std::os::fd::OwnedFd;
use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::{self, Errno};

use crate::rpc::NoReply;

pub const PAGE: usize = 4096;

pub fn name_of(errno: Errno) -> String {
    let names = [
        (Errno::PIPE, "EPIPE"),
        (Errno::IO, "EIO"),
        (Errno::SPIPE, "ESPIPE"),
        (Errno::ACCESS, "EACCES"),
        (Errno::CONNRESET, "ECONNRESET"),
        (Errno::NOLCK, "ENOLCK"),
        (Errno::NOSYS, "ENOSYS"),
    ];
    let known = names.into_iter().find(|(known, _)| *known == errno);
    known.map_or_else(
        || binder_abi::Errno(errno.raw_os_error().try_into().unwrap_or(0)).to_string(),
        |(_, name)| name.into(),
    )
}

pub fn outcome(result: Result<String>) -> String {
    result.unwrap_or_else(|error| match error.downcast_ref::<rustix::io::Errno>() {
        Some(errno) => name_of(*errno),
        None if error.is::<NoReply>() => error.to_string(),
        None => format!("{error:#}"),
    })
}

/// Waits for one of the events, and names those that have come.
pub fn wait(file: &OwnedFd, events: &str, time: Duration) -> Result<String> {
    let mut watched =
        [PollFd::new(file, events.split(',').filter_map(PollFlags::from_name).collect())];
    poll(&mut watched, Some(&time.try_into()?))?;
    let names: Vec<&str> = watched[0].revents().iter_names().map(|(name, _)| name).collect();
    Ok(if names.is_empty() { "nothing".into() } else { names.join(",") })
}

pub fn write_whole(file: &OwnedFd, bytes: &[u8]) -> Result<()> {
    let length = io::write(file, bytes)?;
    ensure!(length == bytes.len(), "only {length} bytes went in");
    Ok(())
}
