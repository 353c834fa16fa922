// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Debian's kernels, unpacked with what builds a module for them.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};

use super::modules;
use crate::debian::archive::{self, Archive, Release};
use crate::host::{self, command};
use crate::{Arch, debian};

fn release_of(series: &str) -> Release {
    match series {
        "5.10" => Release::Bullseye,
        "6.1" | "6.12" => Release::Bookworm,
        _ => Release::Trixie,
    }
}

/// Installs what the kernel's build system needs of the host.
pub(super) fn install_tools(series: &str, arch: Arch) -> Result<()> {
    if release_of(series) == Release::Trixie {
        return Ok(());
    }
    let cross = ("gcc-12-aarch64-linux-gnu", Some("aarch64-linux-gnu-gcc-12"));
    let compiler = if arch.is_native() { ("gcc-12", Some("gcc-12")) } else { cross };
    debian::install(&[compiler, ("libelf-dev", None)])
}

/// Leaves `vmlinuz`, `vmlinux`, `headers` and the modules in `root`.
pub(super) fn unpack(series: &str, arch: Arch, root: &Path) -> Result<()> {
    let release = release_of(series);
    let (archive, native) = (Archive::of(release, arch)?, Archive::of(release, Arch::X86_64)?);
    let (version, image) = newest(series, arch.flavour(), &archive.names("linux-")?)
        .with_context(|| format!("Debian has no Linux {series} for {arch}"))?;
    let headers = format!("linux-headers-{version}");
    archive.unpack(&[&headers, &archive.dependency(&headers, "linux-headers-")?], root)?;
    native.unpack(&[archive.dependency(&headers, "linux-kbuild-")?], root)?;

    let directory = root.join("usr/src").join(&headers);
    let edit = |name: &str, old: &str, new: &str| {
        let file = directory.join(name);
        fs::write(&file, fs::read_to_string(&file)?.replace(old, new))
    };
    edit("Makefile", "/usr/src/", &format!("{}/usr/src/", root.display()))?;
    // Debian 11's headers ask for its own compiler, which later releases lack.
    edit(".kernelvariables", "gcc-10", "gcc-12")?;
    if release == Release::Trixie {
        // Its configuration needs a compiler that Debian 12 lacks.
        let compiler = format!("gcc-14-{}", arch.triplet().replace('_', "-"));
        native.unpack_with_dependencies(&[&compiler, "libelf1t64"], root)?;
        archive::relink(root)?;
        let name = "$(CROSS_COMPILE)gcc-14";
        edit(".kernelvariables", name, &format!("{}/usr/bin/{name}", root.display()))?;
    }
    // With this gone, the build does not ask for pahole.
    let _ = fs::remove_file(directory.join("vmlinux"));
    std::os::unix::fs::symlink(directory, root.join("headers"))?;

    let unpacked = tempfile::tempdir_in(root)?;
    archive.unpack(&image, unpacked.path())?;
    modules::collect(unpacked.path(), root)?;
    let is_image = |file: &Path| {
        !file.is_symlink()
            && file.file_name().is_some_and(|name| name.to_string_lossy().starts_with("vmlinuz"))
    };
    let packed = host::walk(unpacked.path())?.into_iter().find(|file| is_image(file));
    fs::rename(packed.context("the packages hold no vmlinuz")?, root.join("vmlinuz"))?;
    extract_vmlinux(arch, &root.join("vmlinuz"), &root.join("vmlinux"))
}

/// The newest version of a series that can be had whole, and the packages of its image and modules.
///
/// The meta-packages are no guide. They name the last signed image, and while a newer one waits to
/// be signed, the archive has only that one's headers.
fn newest(series: &str, flavour: &str, packages: &[String]) -> Option<(String, Vec<String>)> {
    let complete = packages.iter().filter_map(|package| {
        let version = package.strip_prefix("linux-headers-")?;
        let rest = version.strip_suffix(flavour)?.strip_suffix('-')?;
        let rest = rest.strip_prefix(series)?.strip_prefix('.')?;
        // Other flavours have a word there, such as "cloud" or "rt".
        rest.ends_with(|letter: char| letter.is_ascii_digit()).then_some(())?;
        let modules = format!("linux-modules-{version}");
        let image = [
            vec![format!("linux-binary-{version}"), modules.clone()],
            vec![format!("linux-binary-unsigned-{version}"), modules],
            vec![format!("linux-image-{version}")],
            vec![format!("linux-image-{version}-unsigned")],
        ];
        let image = image.into_iter().find(|all| all.iter().all(|name| packages.contains(name)))?;
        let numbers = rest.split(|letter: char| !letter.is_ascii_digit());
        let numbers: Vec<u32> = numbers.filter_map(|number| number.parse().ok()).collect();
        Some((numbers, (version.to_owned(), image)))
    });
    complete.max().map(|(_, kernel)| kernel)
}

/// Decompressing a kernel takes an emulated guest longer than booting it.
fn extract_vmlinux(arch: Arch, packed: &Path, vmlinux: &Path) -> Result<()> {
    let image = fs::read(packed)?;
    let word =
        |at: usize| image.get(at..)?.first_chunk().map(|bytes| u32::from_le_bytes(*bytes) as usize);
    // The offsets are those of Linux's Documentation/arch/x86/boot.rst.
    let of_bzimage = || {
        let start = (usize::from(*image.get(0x1f1)?) + 1) * 512 + word(0x248)?;
        // Its last four bytes give the uncompressed size.
        image.get(start..(start + word(0x24c)?).checked_sub(4)?)
    };
    let payload = match image.get(4..8) {
        // The header of CONFIG_EFI_ZBOOT.
        Some(b"zimg") => word(8).zip(word(12)).and_then(|(at, size)| image.get(at..at + size)),
        _ if arch.is_native() => of_bzimage(),
        _ => return Ok(fs::hard_link(packed, vmlinux)?),
    };
    let payload = payload.context("the kernel's image has an unknown format")?;
    let tool = match payload {
        [0xfd, b'7', b'z', ..] => "xz",
        [0x28, 0xb5, 0x2f, ..] => "zstd",
        [0x1f, 0x8b, ..] => "gzip",
        _ => bail!("the kernel is compressed with none of xz, zstd and gzip"),
    };
    let mut input = tempfile::tempfile()?;
    input.write_all(payload)?;
    input.seek(SeekFrom::Start(0))?;
    host::run(command(tool).arg("-dc").stdin(input).stdout(File::create(vmlinux)?))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_newest_kernel_with_both_an_image_and_headers_is_chosen() {
        let packages = [
            "linux-headers-6.1.0-9-amd64",
            "linux-image-6.1.0-9-amd64",
            "linux-headers-6.1.0-10-amd64",
            "linux-image-6.1.0-10-amd64",
            "linux-image-6.1.0-10-amd64-unsigned",
            "linux-headers-6.1.0-11-amd64",
            "linux-headers-6.12-amd64",
            "linux-image-6.12-amd64",
            "linux-image-6.12.121+deb12-amd64",
            "linux-headers-6.12.122+deb12-amd64",
            "linux-image-6.12.122+deb12-amd64-unsigned",
            "linux-headers-6.12.123+deb12-rt-amd64",
            "linux-image-6.12.123+deb12-rt-amd64",
            "linux-headers-7.3.4+deb13-amd64",
            "linux-image-7.3.4+deb13-amd64",
            "linux-binary-7.3.4+deb13-amd64",
            "linux-modules-7.3.4+deb13-amd64",
        ]
        .map(String::from);
        let image = |series| super::newest(series, "amd64", &packages).map(|(_, image)| image);
        assert_eq!(image("6.1").unwrap(), ["linux-image-6.1.0-10-amd64"]);
        assert_eq!(image("6.12").unwrap(), ["linux-image-6.12.122+deb12-amd64-unsigned"]);
        assert_eq!(
            image("7").unwrap(),
            ["linux-binary-7.3.4+deb13-amd64", "linux-modules-7.3.4+deb13-amd64"]
        );
        assert_eq!(image("5.10"), None);
    }
}
