// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The command line's choice of a VMM, a processor and a driver for each guest.

use std::str::FromStr;

use anyhow::{Result, anyhow, ensure};
use clap::ValueEnum;

use crate::{Arch, Driver, GuestSpec, KernelChoice, Vmm};

/// A value for one guest, or for all that have none of their own.
#[derive(Clone, Debug)]
struct Assignment<T> {
    guest: Option<String>,
    value: T,
}

impl<T: ValueEnum + ToString> FromStr for Assignment<T> {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (guest, value) =
            text.split_once('=').map_or((None, text), |(guest, value)| (Some(guest.into()), value));
        let unknown = |_| {
            let names: Vec<String> = T::value_variants().iter().map(T::to_string).collect();
            anyhow!("the choices are {}", names.join(", "))
        };
        Ok(Self { guest, value: <T as ValueEnum>::from_str(value, false).map_err(unknown)? })
    }
}

/// What a flag gives to each guest, if it names no other.
fn assign<T: Copy + Default>(
    flag: &str,
    assignments: &[Assignment<T>],
    guests: &[&str],
) -> Result<Vec<T>> {
    for guest in assignments.iter().filter_map(|assignment| assignment.guest.as_deref()) {
        ensure!(
            guests.contains(&guest),
            "{flag} names {guest}, but the guests are {}",
            guests.join(", ")
        );
    }
    let last_for = |guest: Option<&str>| {
        let last = assignments.iter().rfind(|assignment| assignment.guest.as_deref() == guest);
        last.map(|assignment| assignment.value)
    };
    Ok(guests
        .iter()
        .map(|guest| last_for(Some(guest)).or_else(|| last_for(None)).unwrap_or_default())
        .collect())
}

/// Which VMM runs which guest, and on which processor.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Machines {
    /// qemu, cloud-hypervisor, cloud-hypervisor-fs (with the carrier) or crosvm, for all guests or
    /// for one. Their programs come from PATH, or from CLOUD_HYPERVISOR and CROSVM [default: qemu]
    #[arg(long, value_name = "[GUEST=]VMM", value_delimiter = ',')]
    vmm: Vec<Assignment<Vmm>>,
    /// x86-64, arm64 or arm64-16k (with pages of 16 KiB), for all guests or for one. Only QEMU
    /// emulates arm64 [default: x86-64]
    #[arg(long, value_name = "[GUEST=]ARCH", value_delimiter = ',')]
    arch: Vec<Assignment<Arch>>,
    /// Give this guest Linux's own binder driver, ours beside it, and a bridge between them
    #[arg(long, value_name = "GUEST", value_delimiter = ',')]
    pub bridged: Vec<String>,
}

impl Machines {
    /// A spec for each of these guests, if they can all be booted so.
    pub fn specs(&self, guests: &[&str], kernel: &KernelChoice) -> Result<Vec<GuestSpec>> {
        let vmms = assign("--vmm", &self.vmm, guests)?;
        let arches = assign("--arch", &self.arch, guests)?;
        let bridged = |guest: &String| Assignment { guest: Some(guest.clone()), value: true };
        assign("--bridged", &self.bridged.iter().map(bridged).collect::<Vec<_>>(), guests)?;
        ensure!(
            kernel.kernel.is_none() || arches.windows(2).all(|pair| pair[0] == pair[1]),
            "with --kernel, all guests need the same --arch"
        );
        let spec = |((name, vmm), arch): ((&&str, Vmm), Arch)| {
            ensure!(arch.is_native() || vmm == Vmm::Qemu, "{vmm} cannot emulate {arch} for {name}");
            let is_bridged = self.bridged.iter().any(|bridged| bridged == name);
            let driver = if is_bridged { Driver::Bridged } else { Driver::Ours };
            let spec = GuestSpec { vmm, arch: Some(arch), driver, ..GuestSpec::new(name) };
            vmm.program(arch).map(|_| spec)
        };
        guests.iter().zip(vmms).zip(arches).map(spec).collect()
    }
}
