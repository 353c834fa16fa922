// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A small kernel with KASAN, lockdep and kmemleak, built from Debian's source.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

use crate::debian::archive;
use crate::host::{self, capture, command};
use crate::{Arch, debian};

const COMMON: &str = include_str!("../../../../resources/sanitized/common.config");
const X86_64: &str = include_str!("../../../../resources/sanitized/x86-64.config");
const ARM64: &str = include_str!("../../../../resources/sanitized/arm64.config");

/// The build tree, and the image in it.
pub(crate) fn build(arch: Arch) -> Result<(PathBuf, PathBuf)> {
    let (own, target, image) = match arch {
        // With KASAN, 6.12 dies at the entry point for an unpacked vmlinux.
        Arch::X86_64 => (X86_64, "bzImage", "arch/x86/boot/bzImage"),
        Arch::Arm64 => (ARM64, "Image", "arch/arm64/boot/Image"),
        Arch::Arm64With16K => bail!("the sanitized kernel has pages of 4 KiB, so use --arch arm64"),
    };
    debian::install(&[
        ("flex", Some("flex")),
        ("bison", Some("bison")),
        ("bc", Some("bc")),
        ("libelf-dev", None),
    ])?;
    let source = host::cached("linux-source", "downloading Linux's source", |root| {
        archive::unpack(&["linux-source-6.12"], root)?;
        capture(command("tar").args(["-xf", "usr/src/linux-source-6.12.tar.xz"]).current_dir(root))
            .map(drop)
    })?;
    let options = [COMMON, own].concat();
    let name = format!("sanitized-{arch}-{}", host::fingerprint(&options));
    let what = format!("building a kernel for {arch} with KASAN, lockdep and kmemleak");
    let tree = host::cached(&name, &what, |tree| {
        compile(&source.join("linux-source-6.12"), tree, arch, &options, target)
    })?;
    let image = tree.join(image);
    Ok((tree, image))
}

fn compile(source: &Path, tree: &Path, arch: Arch, options: &str, target: &str) -> Result<()> {
    let jobs = std::thread::available_parallelism()?;
    let make = |targets: &[&str]| {
        let mut make = command("make");
        make.arg(format!("-j{jobs}")).arg("-C").arg(source).arg(format!("O={}", tree.display()));
        if !arch.is_native() {
            make.args(["ARCH=arm64", &format!("CROSS_COMPILE={}-", arch.triplet())]);
        }
        capture(make.env_remove("MAKEFLAGS").args(targets))
    };
    make(&["tinyconfig"])?;
    let config = tree.join(".config");
    fs::write(&config, fs::read_to_string(&config)? + options)?;
    make(&["olddefconfig"])?;
    let chosen = fs::read_to_string(&config)?;
    for option in options.lines().filter(|line| line.ends_with("=y")) {
        ensure!(chosen.lines().any(|line| line == option), "the kernel does not allow {option}");
    }
    make(&[target, "modules"]).map(drop)
}
