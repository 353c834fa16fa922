// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A daemon and a kernel, from which guests are booted.

use anyhow::Result;

use crate::{Daemon, Driver, Guest, GuestSpec, Kernel, KernelChoice, debian, programs};

/// A daemon and a kernel.
pub struct Bed {
    /// The daemon that the guests attach to.
    pub daemon: Daemon,
    kernel: Kernel,
}

impl Bed {
    /// Obtains what is missing, and starts a daemon for these VMs with these further arguments.
    pub fn new(kernel: &KernelChoice, vms: &[&str], arguments: &[&str]) -> Result<Self> {
        debian::install(&[
            ("qemu-system-x86", Some("qemu-system-x86_64")),
            ("binutils", Some("strip")),
        ])?;
        let kernel = Kernel::obtain(kernel)?;
        let daemon =
            Daemon::start(&programs::program("vhost-binder", "vhost-binder")?, vms, arguments)?;
        Ok(Self { daemon, kernel })
    }

    /// Starts a guest, and returns without waiting for it.
    pub fn boot(&self, spec: &GuestSpec) -> Result<Guest> {
        let socket = (spec.driver == Driver::Ours).then(|| self.daemon.socket(&spec.name));
        Guest::boot(spec, &self.kernel, socket.as_deref())
    }
}
