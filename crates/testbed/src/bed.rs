// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A daemon and a kernel, from which guests are booted.

use std::path::Path;

use anyhow::{Context, Result};

use crate::vmm::migration::{self, Past, Saved};
use crate::{Daemon, Driver, Guest, GuestSpec, KernelChoice, Vmm, programs};

/// A daemon and a kernel.
pub struct Bed {
    /// The daemon that the guests attach to.
    pub daemon: Daemon,
    choice: KernelChoice,
}

impl Bed {
    /// Starts a daemon for these VMs with this configuration.
    pub fn new(choice: &KernelChoice, vms: &[&str], config: &str) -> Result<Self> {
        Self::with_daemon(choice, &programs::daemon()?, vms, config)
    }

    /// Like [`Self::new`], with this program as the daemon.
    pub fn with_daemon(
        choice: &KernelChoice,
        program: &Path,
        vms: &[&str],
        config: &str,
    ) -> Result<Self> {
        let daemon = Daemon::configured(program, vms, &[], config)?;
        Ok(Self { daemon, choice: choice.clone() })
    }

    /// Starts guests, once all that they need is there, so that none spends its time waiting.
    pub fn boot_all(&self, specs: &[GuestSpec]) -> Result<Vec<Guest>> {
        specs.iter().skip(1).try_for_each(|spec| spec.prepare(&self.choice))?;
        specs.iter().map(|spec| self.boot(spec)).collect()
    }

    /// Starts a guest, and returns without waiting for it. What it needs is obtained first.
    pub fn boot(&self, spec: &GuestSpec) -> Result<Guest> {
        self.start(spec, None)
    }

    fn start(&self, spec: &GuestSpec, past: Option<&Past>) -> Result<Guest> {
        let daemon = (!matches!(spec.driver, Driver::Linux | Driver::None)).then_some(&self.daemon);
        Guest::boot(spec, &spec.kernel(&self.choice)?, daemon, past)
    }

    /// Continues a saved guest as one of this daemon's. Only the name in its spec may have changed.
    /// QEMU has finished when this returns, and the other VMMs have only begun.
    pub fn restore(&self, spec: &GuestSpec, saved: &Saved) -> Result<Guest> {
        let guest = self.start(spec, Some(&saved.past))?;
        if spec.vmm == Vmm::Qemu {
            let uri = format!("file:{}", saved.path().display());
            migration::receive(&guest.control(), &uri, || Ok(()))
                .with_context(|| guest.report())?;
        }
        Ok(guest)
    }

    /// Migrates a guest live. With QEMU it becomes one of this daemon's, and the old one stays,
    /// paused. cloud-hypervisor connects to the socket that it had.
    pub fn migrate(&self, spec: &GuestSpec, old: &Guest) -> Result<Guest> {
        let guest = self.start(spec, Some(&old.past(None)))?;
        let migrated = migration::migrate(spec.vmm, [&old.control(), &guest.control()]);
        migrated.with_context(|| guest.report())?;
        Ok(guest)
    }
}
