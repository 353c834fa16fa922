// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Why something was not done.

use std::io;
use std::path::PathBuf;

use binder_abi::Errno;

/// Why a message was not passed on, or a device not joined.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The driver has answered `BR_DEAD_REPLY`.
    #[error("its target has died")]
    Dead,
    /// The driver has answered `BR_FAILED_REPLY` or `BR_FROZEN_REPLY`. Not all tell the cause.
    #[error("the driver refused it{}", .0.map_or(String::new(), |errno| format!(" ({errno})")))]
    Failed(Option<Errno>),
    /// It went through a front that has been closed.
    #[error("a process that took part has died")]
    Closed,
    /// Whoever it counts against has too many of these.
    #[error("its app or VM has used up its share of the bridge's {0}")]
    Spent(&'static str),
    /// Another device has to be opened first.
    #[error("no device is open for it")]
    NoSpare(crate::Side),
    /// That cannot be done for the moment.
    #[error("it has objects of a new process, and the service manager is not running")]
    NoManager,
    /// It cannot be passed on as it is.
    #[error("{0}")]
    Invalid(&'static str),
    /// The local service manager did not do what the bridge asked.
    #[error(
        "the service manager refuses to {0} ({1}); allow that in this VM's policy, \
         and check its android_api"
    )]
    Manager(String, String),
    /// A device cannot be used.
    #[error("cannot open {}: {}", .0.display(), .1)]
    Open(PathBuf, io::Error),
    /// A system call has failed.
    #[error("cannot {0}: {1}")]
    System(&'static str, io::Error),
}

impl Error {
    /// Whether it is the bridge's own doing, so that no driver's log shows it.
    pub(crate) fn is_news(&self) -> bool {
        !matches!(self, Self::Dead | Self::Failed(_) | Self::Closed)
    }
}
