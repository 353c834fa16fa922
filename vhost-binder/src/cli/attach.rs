// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The arguments with which each VMM attaches.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use itertools::Itertools;
use virtio_binder_protocol::{CARRIER_TAG, DEVICE_ID};

use super::windows::FIRST_DESCRIPTOR;
use crate::config::size;
use crate::socket::LONGEST_PATH;

/// A guest's memory in MiB, unless the user gives it.
const DEFAULT_MEMORY: u32 = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum VmmKind {
    Qemu,
    CloudHypervisor,
    Crosvm,
    Libvirt,
}

#[derive(Debug, clap::Args)]
pub struct Options {
    /// The VMM, or libvirt for the XML of a QEMU domain
    #[arg(long)]
    vmm: VmmKind,
    /// The guest's memory, such as 512M or 2G. Leave the VMM's own memory option out [default: 1G]
    #[arg(long, value_name = "SIZE", value_parser = parse_memory)]
    memory: Option<u32>,
    /// Appear as a virtio-fs device also where the VMM could use binder's own device id
    #[arg(long)]
    carrier: bool,
    /// Quote a path that needs it. The line is then for pasting or for eval, and not for $(...)
    #[arg(long)]
    quote: bool,
}

pub struct Attachment {
    pub text: String,
    /// What the user should know about it.
    pub notes: Vec<String>,
}

/// In MiB, which is also what a bare number means.
fn parse_memory(text: &str) -> Result<u32, String> {
    let whole =
        |bytes: u64| u32::try_from(bytes >> 20).ok().filter(|_| bytes.is_multiple_of(1 << 20));
    let mib = text.parse().ok().or_else(|| size::parse(text).and_then(whole));
    mib.filter(|&mib| mib > 0)
        .ok_or_else(|| "expected a size in whole MiB, such as 512M or 2G".into())
}

impl Options {
    /// The paths are absolute. `windows` are the sockets of the VM's windows.
    pub fn attachment(&self, socket: &Path, windows: &[PathBuf]) -> Result<Attachment> {
        let mut notes = Vec::new();
        let path = self.reach(socket)?;
        let windows = windows.iter().map(|it| self.reach(it)).collect::<Result<Vec<_>, _>>()?;
        if windows.iter().chain([&path]).any(|path| Path::new(path).is_relative()) {
            notes.push("the socket's path is relative, so start the VMM in this directory".into());
        }
        if self.memory.is_none() && self.vmm != VmmKind::Libvirt {
            notes.push(format!(
                "this gives the guest {DEFAULT_MEMORY} MiB; choose another size with --memory here, \
                 and not with the VMM's own option"
            ));
        }
        if !windows.is_empty() {
            notes.extend(self.notes_on_windows(path));
        }
        Ok(Attachment { text: self.text(path, &windows), notes })
    }

    fn notes_on_windows(&self, socket: &str) -> Vec<String> {
        let start = format!(
            "the windows are descriptors, so start the VMM as: vhost-binder with-windows --socket {} -- VMM ARGUMENTS",
            quote(socket)
        );
        match self.vmm {
            VmmKind::Qemu | VmmKind::Libvirt => vec![
                "QEMU refuses to save or migrate a VM that has a window, since a restore would overwrite the other VM's memory".into(),
            ],
            VmmKind::CloudHypervisor => vec![
                start,
                "the second PCI segment puts the windows where Linux can use them; if you need a --platform of your own, add its keys to this one".into(),
            ],
            VmmKind::Crosvm => vec![start],
        }
    }

    /// An absolute path as text, or else the way there from this directory.
    fn reach<'a>(&self, path: &'a Path) -> Result<&'a str> {
        self.spell(path).or_else(|error| {
            // libvirt starts its VMM in another directory.
            let here = std::env::current_dir().ok().filter(|_| self.vmm != VmmKind::Libvirt);
            here.and_then(|here| self.spell(path.strip_prefix(here).ok()?).ok()).ok_or(error)
        })
    }

    /// A path as text, if it will reach the VMM whole.
    fn spell<'a>(&self, path: &'a Path) -> Result<&'a str> {
        let whole = path.to_string_lossy();
        let reserved =
            if matches!(self.vmm, VmmKind::Qemu | VmmKind::Libvirt) { "" } else { ",[]\"'=" };
        let is_unfit = |letter: char| letter.is_control() || reserved.contains(letter);
        let is_safe = self.quote || self.vmm == VmmKind::Libvirt || whole.chars().all(is_plain);
        match path.to_str().filter(|text| !text.contains(is_unfit)) {
            None => bail!(
                "this VMM's options cannot hold the path {whole:?}; move the socket to a path of letters, digits and '/._-'"
            ),
            Some(text) if text.len() > LONGEST_PATH => bail!(
                "{whole} is longer than the {LONGEST_PATH} bytes that a VMM can connect to; move the socket to a shorter path, such as one in /run"
            ),
            Some(text) if is_safe => Ok(text),
            Some(_) => bail!(
                "a shell's $(...) would break the path {whole:?}; move the socket, or add --quote and paste the line"
            ),
        }
    }

    /// Only cloud-hypervisor can do without the carrier.
    fn text(&self, socket: &str, windows: &[&str]) -> String {
        let mib = self.memory.unwrap_or(DEFAULT_MEMORY);
        // With room to plug memory in, cloud-hypervisor's first segment starts, and so ends, at a
        // multiple of 128 MiB. Otherwise it starts wherever any RAM above 4 GiB ends.
        let room = if windows.is_empty() { "" } else { ",hotplug_size=128M" };
        let mut options = match self.vmm {
            // QEMU takes the size from the back end, and refuses an -m that differs. With an -m of
            // ours it would drop the user's in silence.
            VmmKind::Qemu => vec![
                ("-object", format!("memory-backend-memfd,id=ram,size={mib}M,share=on")),
                ("-machine", "memory-backend=ram".into()),
                ("-chardev", format!("socket,id=binder,path={}", socket.replace(',', ",,"))),
                (
                    "-device",
                    format!("vhost-user-fs-pci,chardev=binder,tag={CARRIER_TAG},queue-size=256"),
                ),
            ],
            VmmKind::CloudHypervisor => vec![
                ("--memory", format!("size={mib}M,shared=on{room}")),
                if self.carrier {
                    (
                        "--fs",
                        format!("tag={CARRIER_TAG},socket={socket},num_queues=1,queue_size=256"),
                    )
                } else {
                    (
                        "--generic-vhost-user",
                        format!("device_type={DEVICE_ID},socket={socket},queue_sizes=[256,256]"),
                    )
                },
            ],
            // Its memory is always shared.
            VmmKind::Crosvm => vec![
                ("--mem", mib.to_string()),
                ("--vhost-user", format!("type=fs,socket={socket},max-queue-size=256")),
            ],
            VmmKind::Libvirt => return domain_xml(socket, windows, self.memory),
        };
        // It puts pmem at the top of the first segment. With only one, that is neither a multiple of
        // 128 MiB nor within Linux's direct map. With these, it is at most 8 TiB above the RAM.
        if self.vmm == VmmKind::CloudHypervisor && !windows.is_empty() {
            options.push(("--platform", "num_pci_segments=2".into()));
            options.push(("--pci-segment", "pci_segment=1,mmio64_aperture_weight=7".into()));
        }
        for (index, socket) in (0..).zip(windows) {
            options.extend(self.window(index, socket));
        }
        options.iter().map(|(flag, value)| format!("{flag} {}", quote(value))).join(" ")
    }

    fn window(&self, index: i32, socket: &str) -> Vec<(&'static str, String)> {
        let file = format!("/proc/self/fd/{}", FIRST_DESCRIPTOR + index);
        match self.vmm {
            VmmKind::Qemu | VmmKind::Libvirt => vec![
                ("-chardev", format!("socket,id=window{index},path={}", socket.replace(',', ",,"))),
                ("-device", format!("ivshmem-doorbell,chardev=window{index}")),
            ],
            VmmKind::CloudHypervisor => vec![("--pmem", format!("file={file}"))],
            VmmKind::Crosvm => vec![("--pmem", format!("path={file}"))],
        }
    }
}

fn domain_xml(socket: &str, windows: &[&str], mib: Option<u32>) -> String {
    let escape =
        |path: &str| path.replace('&', "&amp;").replace('<', "&lt;").replace('\'', "&apos;");
    let shmem = |(index, socket): (usize, &&str)| {
        format!(
            "
<shmem name='window{index}' role='peer'>
  <model type='ivshmem-doorbell'/>
  <server path='{}'/>
</shmem>",
            escape(socket)
        )
    };
    let (socket, windows) =
        (escape(socket), windows.iter().enumerate().map(shmem).collect::<String>());
    let memory = mib.map_or(String::new(), |mib| format!("<memory unit='MiB'>{mib}</memory>\n"));
    format!(
        "<!-- Put this in <domain>, in place of any element of the same name. -->
{memory}<memoryBacking>
  <source type='memfd'/>
  <access mode='shared'/>
</memoryBacking>
<!-- Put this in <devices>. -->
<filesystem type='mount'>
  <driver type='virtiofs' queue='256'/>
  <source socket='{socket}'/>
  <target dir='{CARRIER_TAG}'/>
</filesystem>{windows}"
    )
}

/// Whether a shell leaves this alone, both in a pasted line and in the result of `$(...)`.
fn is_plain(letter: char) -> bool {
    letter.is_ascii_alphanumeric() || !letter.is_ascii() || "-_=,./:+@%".contains(letter)
}

/// Brackets stay bare, so that the line also works through `$(...)`. A POSIX shell leaves a
/// pattern that matches no file as it is.
fn quote(word: &str) -> String {
    if word.chars().all(|letter| is_plain(letter) || "[]".contains(letter)) {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
