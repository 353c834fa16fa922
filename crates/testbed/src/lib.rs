// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Boots guests against the daemon.
//!
//! Everything that a guest needs is obtained or built on first use and kept in `target/testbed`.

mod accel;
mod bed;
mod checkpatch;
mod child;
mod daemon;
mod debian;
pub mod disk;
mod firmware;
mod guest;
pub mod host;
mod initramfs;
mod job;
mod kernel;
mod launch;
mod monitor;
pub mod outer;
pub mod programs;
mod sanitized;
mod spec;
mod vmm;

pub use accel::Accelerator;
pub use bed::Bed;
pub use checkpatch::checkpatch;
pub use child::{Child, Transcript};
pub use daemon::Daemon;
pub use debian::{install, unpack, unpack_source};
pub use guest::Guest;
pub use job::{Job, Output};
pub use kernel::{Kernel, KernelChoice, PMEM_MODULES, SERIES, driver_sources};
pub use monitor::Order;
pub use spec::{Driver, GuestSpec};
pub use vmm::{Vmm, VmmChoice};
