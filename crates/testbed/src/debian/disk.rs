// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Stock Debian 12 systems, and disks that hold them. Building one takes root.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Result, ensure};
use tempfile::TempDir;

use crate::debian;
use crate::host::{self, capture, command};

/// Where the EFI system partition begins and ends, and the size of the root file system, in MiB.
const ESP: std::ops::Range<u64> = 1..129;
const ROOT_SIZE: u64 = 3072;

/// A system with systemd and Debian's default kernel, as a tree that may be changed.
pub struct System(TempDir);

impl System {
    /// One that also has these packages.
    pub fn with(packages: &[&str]) -> Result<Self> {
        ensure!(rustix::process::geteuid().is_root(), "only root can build a Debian disk");
        debian::install(&[
            ("mmdebstrap", Some("mmdebstrap")),
            ("e2fsprogs", Some("mke2fs")),
            ("fdisk", Some("sfdisk")),
            ("mtools", Some("mformat")),
        ])?;
        let packages = [&["systemd-sysv", "udev", "dbus", "linux-image-amd64", "zstd"], packages]
            .concat()
            .join(",");
        let name = format!("debian-{}", host::fingerprint(&packages));
        let stock =
            host::cached(&name, &format!("installing Debian 12 with {packages}"), |root| {
                let mut bootstrap = command("mmdebstrap");
                bootstrap.args(["--variant=apt", &format!("--include={packages}"), "bookworm"]);
                capture(bootstrap.arg(root.join("tree")).arg(debian::mirror("Debian")?)).map(drop)
            })?;
        let copy = tempfile::tempdir_in(host::target())?;
        capture(command("cp").arg("-aT").arg(stock.join("tree")).arg(copy.path()))?;
        Ok(Self(copy))
    }

    /// One of its files, as the host sees it.
    pub fn path(&self, path: &str) -> PathBuf {
        self.0.path().join(path)
    }

    /// Runs a line of shell within it.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut inside = command("unshare");
        inside
            .args(["--mount", "--pid", "--kill-child", "--mount-proc", "--root"])
            .arg(self.0.path());
        capture(inside.args(["/bin/sh", "-ec", line]).env_clear().env("PATH", "/usr/sbin:/usr/bin"))
    }

    /// Makes it run a script once it has booted, with the output on its first serial port.
    pub fn run_at_boot(&self, script: &Path) -> Result<()> {
        fs::copy(script, self.path("usr/local/bin/at-boot"))?;
        let unit = "[Unit]\nAfter=multi-user.target\n[Service]\nExecStart=/bin/sh /usr/local/bin/at-boot\n\
                    StandardOutput=append:/dev/ttyS0\n[Install]\nWantedBy=multi-user.target\n";
        fs::write(self.path("etc/systemd/system/at-boot.service"), unit)?;
        self.run("systemctl enable at-boot; systemctl mask serial-getty@ttyS0").map(drop)
    }

    /// Writes a disk that is one file system, for a kernel that the VMM loads.
    pub fn write_file_system(&self, disk: &Path) -> Result<()> {
        self.write_root(disk, 0)
    }

    /// Writes a disk that UEFI firmware boots. The system needs the package systemd-boot-efi.
    pub fn write_bootable(&self, disk: &Path, options: &str) -> Result<()> {
        File::create(disk)?.set_len((ESP.end + ROOT_SIZE + 1) << 20)?;
        let (table, size) = (self.path("tmp/table"), ESP.end - ESP.start);
        fs::write(
            &table,
            format!("label: gpt\n{}M,{size}M,U\n{}M,{ROOT_SIZE}M,L\n", ESP.start, ESP.end),
        )?;
        capture(command("sfdisk").arg(disk).stdin(Stdio::from(File::open(table)?)))?;
        self.run(&format!(
            "mkdir -p /tmp/esp/EFI/BOOT /tmp/esp/loader/entries; cd /tmp/esp; cp /vmlinuz /initrd.img .
             cp /usr/lib/systemd/boot/efi/systemd-bootx64.efi EFI/BOOT/BOOTX64.EFI
             printf 'linux /vmlinuz\\ninitrd /initrd.img\\noptions root=LABEL=root rw {options}\\n' >loader/entries/debian.conf"
        ))?;
        let partition = format!("-i{}@@{}M", disk.display(), ESP.start);
        capture(command("mformat").args([&partition, "-F", "-T", &(size << 11).to_string()]))?;
        let files = ["EFI", "loader", "vmlinuz", "initrd.img"];
        capture(
            command("mcopy")
                .args([&partition, "-s"])
                .args(files)
                .arg("::")
                .current_dir(self.path("tmp/esp")),
        )?;
        self.run("rm -r /tmp/esp /tmp/table")?;
        self.write_root(disk, ESP.end << 20)
    }

    fn write_root(&self, disk: &Path, offset: u64) -> Result<()> {
        let mut make = command("mke2fs");
        make.args(["-Fq", "-t", "ext4", "-L", "root", "-E", &format!("offset={offset}"), "-d"]);
        capture(make.arg(self.0.path()).arg(disk).arg(format!("{ROOT_SIZE}M"))).map(drop)
    }
}
