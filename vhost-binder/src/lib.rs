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
//! | `serving` | the serving process: its start, its orders and its part in a reload |
//! | `control` | the control socket |
//! | `report` | what the subcommands show |
//! | `share` | services that are copied between service managers |
//! | `registry` | the VMs and their devices |
//! | `device` | one VM's vhost-user device: its VMM's messages, its worker, reboots and snapshots |
//! | `session` | one driver's requests |
//! | `dispatcher` | the core that all VMs share, and the delivery of its effects |
//! | `descriptors` | file descriptors on their way to another VM |
//! | `windows` | writable memory that two VMs share |
//! | `links` | the links between the guests' agents, and their inboxes |
//! | `port` | the way into one guest: its rings, its events and its receive buffers |
//! | `memory` | one guest's memory |
//! | `vm` | a configured VM and its part of the log |
//! | `pacing` | when a worker polls or rests, apps' turns, and the gate |
//! | `codec` | the bodies of requests, and the protocol's numbers |
//! | `snapshot_file` | the file in which a VMM keeps one VM's binder |
//! | `framing` | the versions and checksums of a snapshot and of a saved state |
//! | `supervision` | the messages between the two processes |
//! | `config` | the configuration |
//! | `socket` | listening sockets and their files |
//! | `stderr` | where the log goes |

#![deny(unsafe_code)]

mod cli;
mod codec;
mod config;
mod control;
mod descriptors;
mod device;
mod dispatcher;
mod framing;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod links;
mod memory;
mod pacing;
mod port;
mod registry;
mod report;
mod serving;
mod session;
mod share;
mod snapshot_file;
mod socket;
mod stderr;
mod supervision;
mod supervisor;
mod vm;
mod windows;

#[doc(hidden)]
pub use cli::main;
#[doc(hidden)]
pub use serving::heap::Heap;
