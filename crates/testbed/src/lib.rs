// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Boots guests against the daemon.
//!
//! Everything that a guest needs is obtained or built on first use and kept in `target/testbed`.

mod accel;
mod arch;
mod archive;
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
mod libraries;
mod machines;
mod migration;
mod monitor;
pub mod outer;
pub mod programs;
mod spec;
mod tsc;
mod vmm;

pub use accel::Accelerator;
pub use arch::Arch;
pub use archive::{Archive, Release, unpack_source};
pub use bed::Bed;
pub use checkpatch::checkpatch;
pub use child::{Child, Transcript};
pub use daemon::{Daemon, lenient, windows_for};
pub use debian::install;
pub use guest::Guest;
pub use job::{Job, Output};
pub use kernel::{GKI_BUILD, Kernel, KernelChoice, PMEM_MODULES, SERIES, driver_sources};
pub use machines::Machines;
pub use migration::{BackgroundSave, Saved, SlowMigration};
pub use monitor::Order;
pub use spec::{Driver, GuestSpec};
pub use vmm::Vmm;
