// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The VMMs, and the choice among them.

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, ensure};
use clap::ValueEnum;

use crate::host;

/// What runs a guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Vmm {
    /// QEMU.
    Qemu,
    /// cloud-hypervisor, with the device's own id.
    CloudHypervisor,
    /// cloud-hypervisor, with the virtio-fs carrier.
    CloudHypervisorFs,
    /// crosvm.
    Crosvm,
}

impl std::fmt::Display for Vmm {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.write_str(value.get_name()))
    }
}

impl Vmm {
    /// Its program, from a variable or else from `PATH`.
    pub fn program(self) -> Result<PathBuf> {
        let (name, variable) = match self {
            Self::Qemu => return Ok("qemu-system-x86_64".into()),
            Self::CloudHypervisor | Self::CloudHypervisorFs => {
                ("cloud-hypervisor", "CLOUD_HYPERVISOR")
            }
            Self::Crosvm => ("crosvm", "CROSVM"),
        };
        let found = std::env::var_os(variable)
            .map(PathBuf::from)
            .or_else(|| host::which(name))
            .filter(|path| path.is_file());
        Ok(std::path::absolute(found.with_context(|| {
            format!("there is no {name}; put it on PATH, or set {variable} to its path")
        })?)?)
    }
}

/// One value of `--vmm`.
#[derive(Clone, Debug)]
pub struct Assignment {
    guest: Option<String>,
    vmm: Vmm,
}

impl FromStr for Assignment {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (guest, vmm) =
            text.split_once('=').map_or((None, text), |(guest, vmm)| (Some(guest.into()), vmm));
        let unknown =
            |_| anyhow!("the VMMs are qemu, cloud-hypervisor, cloud-hypervisor-fs and crosvm");
        Ok(Self { guest, vmm: <Vmm as ValueEnum>::from_str(vmm, false).map_err(unknown)? })
    }
}

/// Which VMM runs which guest.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct VmmChoice {
    /// qemu, cloud-hypervisor, cloud-hypervisor-fs (with the carrier) or crosvm, for all guests or
    /// for one. Their programs come from PATH, or from CLOUD_HYPERVISOR and CROSVM [default: qemu]
    #[arg(long = "vmm", value_name = "[GUEST=]VMM", value_delimiter = ',')]
    assignments: Vec<Assignment>,
}

impl VmmChoice {
    /// The VMM of a guest.
    pub fn of(&self, guest: &str) -> Vmm {
        let last_for = |guest: Option<&str>| {
            self.assignments.iter().rfind(|assignment| assignment.guest.as_deref() == guest)
        };
        last_for(Some(guest))
            .or_else(|| last_for(None))
            .map_or(Vmm::Qemu, |assignment| assignment.vmm)
    }

    /// The VMMs of these guests, if no other guest is named and each program is there.
    pub fn check(&self, guests: &[&str]) -> Result<Vec<Vmm>> {
        for guest in self.assignments.iter().filter_map(|assignment| assignment.guest.as_deref()) {
            ensure!(
                guests.contains(&guest),
                "--vmm names {guest}, but the guests are {}",
                guests.join(", ")
            );
        }
        guests.iter().map(|guest| self.of(guest).program().map(|_| self.of(guest))).collect()
    }
}
