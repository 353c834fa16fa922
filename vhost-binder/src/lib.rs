// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A vhost-user back end that carries Android's binder between virtual machines. This is a library
//! only so that it can be fuzzed, and has no interface for other programs.
//!
//! The modules are layers, listed here from the top. Each uses only those below it.
//!
//! | module | job |
//! | --- | --- |
//! | `cli` | the command line and the subcommands |
//! | `supervisor` | the process that holds the sockets, and replaces the serving process |
//! | `server` | the serving process: its start, its orders and its saved state |
//! | `control` | the control socket |
//! | `report` | what the subcommands show |
//! | `share` | services that are copied between service managers |
//! | `registry` | the VMs and their devices |
//! | `device` | one VM's vhost-user device and its driver's session |
//! | `dispatcher` | the core that all VMs share, and the delivery of its effects |
//! | `relay` | the links between the guests' agents |
//! | `guest` | one guest's memory and event queue |
//! | `snapshot` | the file in which a VMM keeps one VM's binder |
//! | `framing` | the versions and checksums of a snapshot and of a saved state |
//! | `channel` | the messages between the two processes |
//! | `config` | the configuration |
//! | `socket` | listening sockets and their files |
//! | `stderr` | where the log goes |

#![deny(unsafe_code)]

mod channel;
mod cli;
mod config;
mod control;
mod device;
mod dispatcher;
mod framing;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod guest;
mod registry;
mod relay;
mod report;
mod server;
mod share;
mod snapshot;
mod socket;
mod stderr;
mod supervisor;

#[doc(hidden)]
pub use cli::main;
#[doc(hidden)]
pub use server::heap::Heap;
