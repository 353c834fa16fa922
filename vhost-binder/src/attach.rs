// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The arguments with which each VMM attaches.

use std::path::Path;

use virtio_binder_protocol::{CARRIER_TAG, DEVICE_ID};

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Vmm {
    Qemu,
    CloudHypervisor,
    Crosvm,
}

/// In MiB.
pub fn parse_size(text: &str) -> Result<u32, String> {
    let (digits, unit) = match text.strip_suffix(['G', 'g']) {
        Some(digits) => (digits, 1024),
        None => (text.strip_suffix(['M', 'm']).unwrap_or(text), 1),
    };
    let size = digits.parse::<u32>().ok().and_then(|size| size.checked_mul(unit));
    size.filter(|&size| size > 0).ok_or_else(|| "expected a size such as 512M or 2G".into())
}

/// One line for a shell. Only cloud-hypervisor can do without the carrier.
pub fn arguments(vmm: Vmm, socket: &Path, mib: u32, carrier: bool) -> Result<String, String> {
    let socket = socket.to_string_lossy();
    if !matches!(vmm, Vmm::Qemu) && socket.contains([',', '[', ']', '"', '\'', '=']) {
        return Err(format!("this VMM's options cannot hold the path {socket}; move the socket"));
    }
    let options = match vmm {
        Vmm::Qemu => vec![
            ("-m", format!("{mib}M")),
            ("-object", format!("memory-backend-memfd,id=ram,size={mib}M,share=on")),
            ("-machine", "memory-backend=ram".into()),
            ("-chardev", format!("socket,id=binder,path={}", socket.replace(',', ",,"))),
            (
                "-device",
                format!("vhost-user-fs-pci,chardev=binder,tag={CARRIER_TAG},queue-size=256"),
            ),
        ],
        Vmm::CloudHypervisor => vec![
            ("--memory", format!("size={mib}M,shared=on")),
            if carrier {
                ("--fs", format!("tag={CARRIER_TAG},socket={socket},num_queues=1,queue_size=256"))
            } else {
                (
                    "--generic-vhost-user",
                    format!("device_type={DEVICE_ID},socket={socket},queue_sizes=[256,256]"),
                )
            },
        ],
        // Its memory is always shared.
        Vmm::Crosvm => vec![
            ("--mem", mib.to_string()),
            ("--vhost-user", format!("type=fs,socket={socket},max-queue-size=256")),
        ],
    };
    Ok(options
        .iter()
        .map(|(flag, value)| format!("{flag} {}", quote(value)))
        .collect::<Vec<_>>()
        .join(" "))
}

/// Brackets stay bare, so that the line also works through `$(...)`. A POSIX shell leaves a
/// pattern that matches no file as it is.
fn quote(word: &str) -> String {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-_=,./:+@[]".contains(letter);
    if word.chars().all(is_plain) {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
