// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The VMMs.

pub(crate) mod accel;
pub(crate) mod migration;
pub(crate) mod monitor;
pub(crate) mod tsc;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::{Arch, host};

/// What runs a guest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Vmm {
    /// QEMU.
    #[default]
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
    pub fn program(self, arch: Arch) -> Result<PathBuf> {
        let (name, variable) = match self {
            Self::Qemu => return arch.qemu().map(PathBuf::from),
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
