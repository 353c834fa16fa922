// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Boots guests against the daemon.
//!
//! Everything that a guest needs is obtained or built on first use and kept in `target/testbed`.
//!
//! | folder | job |
//! | --- | --- |
//! | `host` | runs the host's processes, and keeps the cache |
//! | `debian` | installs tools, unpacks packages and builds whole systems |
//! | `kernel` | obtains a kernel, and builds and lints our modules for it |
//! | `vmm` | chooses a VMM and an accelerator, and controls a VMM that runs |
//! | `guest` | describes a guest, boots it and runs its commands |

mod arch;
mod bed;
mod daemon;
mod debian;
mod guest;
pub mod host;
mod kernel;
pub mod outer;
pub mod programs;
mod vmm;

pub use arch::Arch;
pub use bed::Bed;
pub use daemon::{Daemon, lenient, total, windows_for};
pub use debian::archive::{Archive, Release, unpack_source};
pub use debian::{disk, install};
pub use guest::Guest;
pub use guest::job::{Job, Output};
pub use guest::machines::Machines;
pub use guest::spec::{Driver, GuestSpec};
pub use host::child::{Child, Transcript};
pub use kernel::checkpatch::checkpatch;
pub use kernel::{GKI_BUILD, Kernel, KernelChoice, PMEM_MODULES, SERIES, driver_sources};
pub use vmm::Vmm;
pub use vmm::accel::Accelerator;
pub use vmm::migration::{BackgroundSave, Saved, SlowMigration};
pub use vmm::monitor::Order;
