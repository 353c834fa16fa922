// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Boots a QEMU guest by UEFI. The firmware's shell finds a script on a disk, which starts the kernel.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::debian::archive;
use crate::host;

/// Fills `directory`, and gives it to QEMU as the disk.
pub(crate) fn add_arguments(
    qemu: &mut Command,
    [kernel, initramfs, directory]: [&Path; 3],
    append: &str,
) -> Result<()> {
    let ovmf = host::cached("ovmf", "downloading OVMF", |root| archive::unpack(&["ovmf"], root))?;
    fs::create_dir(directory)?;
    // Only the packed image is a UEFI program.
    fs::copy(kernel.with_file_name("vmlinuz"), directory.join("linux.efi"))?;
    fs::copy(initramfs, directory.join("initrd"))?;
    fs::write(
        directory.join("startup.nsh"),
        format!("fs0:\\linux.efi initrd=\\initrd {append}\r\n"),
    )?;
    qemu.arg("-bios").arg(ovmf.join("usr/share/ovmf/OVMF.fd"));
    qemu.args([
        "-drive",
        &format!("file=fat:{},format=raw,if=virtio,readonly=on", directory.display()),
    ]);
    Ok(())
}
