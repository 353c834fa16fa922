// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The wire format of the virtio binder device. `docs/development/protocol.md` has the rules.
//!
//! [`c_header`] renders the requests and events for the guest driver. The driver only carries the
//! messages in [`agent`] and [`window`], whose meaning is on their definitions.

#![forbid(unsafe_code)]

#[cfg(target_endian = "big")]
compile_error!("the wire format is little-endian, and these types use native integers");

pub mod agent;
mod header;
pub mod window;
#[cfg(feature = "host")]
pub mod window_socket;
mod wire;

pub use header::c_header;
pub use wire::*;

/// The tag that marks a virtio-fs device as this device's carrier.
pub const CARRIER_TAG: &str = "vhost-binder";
