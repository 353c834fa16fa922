// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Boots QEMU guests against the daemon.
//!
//! Everything that a guest needs is obtained or built on first use and kept in `target/testbed`.

mod accel;
mod bed;

mod child;
mod daemon;
mod debian;
mod guest;
pub mod host;
mod initramfs;
mod kernel;
pub mod programs;

pub use accel::Accelerator;
pub use bed::Bed;
pub use child::Transcript;
pub use daemon::Daemon;
pub use debian::{install, unpack, unpack_source};
pub use guest::{Driver, Guest, GuestSpec, Output};
pub use kernel::{Kernel, KernelChoice};
