// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A vhost-user back end that carries Android's binder between virtual machines. This is a library
//! only so that it can be fuzzed, and has no interface for other programs.
//!
//! Each VM has a worker thread, and data flows one way through it: `requests`, `session`, the
//! core in `hub`, its effects, and the `port` of whichever VM each concerns.

#![deny(unsafe_code)]

mod attach;
mod cli;
mod config;
mod control;
mod device;
mod fuse;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod hub;
mod latecomers;
mod mapping;
mod message;
mod payload;
mod port;
mod private_devices;
mod programs;
mod relay;
mod report;
mod requests;
mod roster;
mod sandbox;
mod scheduling;
mod server;
mod session;
mod share;
mod shortage;
mod socket;
mod systemd;
mod throttle;
mod visibility;
mod vm;
mod vring;
mod write_read;

#[doc(hidden)]
pub use cli::main;
