// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The kernel's own modules that guests load.

use std::fs::File;
use std::path::Path;

use anyhow::Result;

use crate::host::{self, command};

/// The modules that reach our device, in the order of loading. A kernel may have each built in.
pub(super) const VIRTIO_MODULES: [&str; 8] = [
    "virtio_ring",
    "virtio",
    "virtio_pci_legacy_dev",
    "virtio_pci_modern_dev",
    "virtio_pci",
    "virtio_console",
    "fuse",
    "virtiofs",
];

/// What an outer guest needs for the host's files and for KVM, likewise.
pub(crate) const OUTER_MODULES: [&str; 9] =
    ["netfs", "fscache", "9pnet", "9pnet_virtio", "9p", "irqbypass", "kvm", "ccp", "kvm-amd"];

/// The modules that some guests need.
const OTHER_MODULES: [&str; 7] = [
    "ashmem_linux",
    "binder_linux",
    "brd",
    "virtio_blk",
    "vsock",
    "vmw_vsock_virtio_transport_common",
    "vmw_vsock_virtio_transport",
];

/// What a guest needs to mount ext4 from a virtio-pmem device, in the order of loading.
pub const PMEM_MODULES: [&str; 10] = [
    "libnvdimm",
    "nd_btt",
    "nd_pmem",
    "nd_virtio",
    "virtio_pmem",
    "crc16",
    "crc32c_generic",
    "mbcache",
    "jbd2",
    "ext4",
];

pub(super) fn wanted() -> Vec<&'static str> {
    [&VIRTIO_MODULES[..], &OUTER_MODULES, &OTHER_MODULES, &PMEM_MODULES].concat()
}

/// Puts those that are wanted into one directory, uncompressed.
pub(super) fn collect(from: &Path, to: &Path) -> Result<()> {
    for file in host::walk(from)? {
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        if let Some((stem, suffix)) =
            name.split_once(".ko").filter(|(stem, _)| wanted().contains(stem))
        {
            let tool: &[&str] = match suffix {
                "" => &["cat"],
                ".xz" => &["xz", "-dc"],
                ".zst" => &["zstd", "-dc"],
                ".gz" => &["gzip", "-dc"],
                _ => continue,
            };
            let output = File::create(to.join(format!("{stem}.ko")))?;
            host::run(command(tool[0]).args(&tool[1..]).arg(&file).stdout(output))?;
        }
    }
    Ok(())
}
