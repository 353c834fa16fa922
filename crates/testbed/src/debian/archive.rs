// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Packages of any of Debian's releases and architectures. They are unpacked and never installed,
//! and their lists are kept apart from the host's.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use crate::host::{self, capture, command};
use crate::{Arch, debian};

/// A release of Debian.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Release {
    /// Debian 11.
    Bullseye,
    /// Debian 12, with its security updates.
    Bookworm,
    /// Debian 13, with its backports.
    Trixie,
}

/// The packages of one release for one architecture.
pub struct Archive {
    state: PathBuf,
    arch: Arch,
}

impl Archive {
    /// Downloads its lists, unless that has been done before.
    pub fn of(release: Release, arch: Arch) -> Result<Self> {
        Self::open("deb", release, arch)
    }

    fn open(kind: &str, release: Release, arch: Arch) -> Result<Self> {
        ensure!(debian::is_supported(), "Debian's archives are reached only from Debian 12 or 13");
        let name = format!("{kind}-{release:?}-{}", arch.debian()).to_lowercase();
        let fill = |state: &Path| {
            let keyring = "/usr/share/keyrings/debian-archive-keyring.gpg";
            let line = |(mirror, suite): (String, &str)| {
                format!("{kind} [signed-by={keyring}] {mirror} {suite} main\n")
            };
            let lines: String = suites(release)?.into_iter().map(line).collect();
            fs::write(state.join("sources.list"), lines)?;
            fs::write(state.join("status"), "")?;
            fs::create_dir_all(state.join("lists/partial"))?;
            Self { state: state.into(), arch }.update()
        };
        let state = host::cached(&name, &format!("downloading the package lists {name}"), fill)?;
        Ok(Self { state, arch })
    }

    fn apt(&self, program: &str) -> Command {
        let places = [
            ("Etc::sourcelist", "sources.list"),
            ("Etc::sourceparts", "lists/partial"),
            ("State::lists", "lists"),
            ("State::status", "status"),
            ("Cache", ""),
            ("Cache::pkgcache", "pkgcache.bin"),
        ];
        let settings = [
            ("APT::Architecture", self.arch.debian()),
            ("APT::Architectures", self.arch.debian()),
            ("Acquire::Languages", "none"),
            ("Debug::NoLocking", "true"),
        ];
        let mut apt = command(program);
        apt.args(places.map(|(name, path)| {
            format!("--option=Dir::{name}={}", self.state.join(path).display())
        }));
        apt.args(settings.map(|(name, value)| format!("--option={name}={value}")));
        apt.env("LC_ALL", "C");
        apt
    }

    fn update(&self) -> Result<()> {
        capture(self.apt("apt-get").args(["update", "--error-on=any"])).map(drop)
    }

    /// The lists may be stale, so a first failure is answered by updating them.
    fn attempt<T>(&self, attempt: impl Fn() -> Result<T>) -> Result<T> {
        let _lock = host::lock_cache("archives")?;
        attempt().or_else(|_| self.update().and_then(|()| attempt()))
    }

    /// The names of its packages that begin so. The lists are updated first.
    pub(crate) fn names(&self, prefix: &str) -> Result<Vec<String>> {
        let _lock = host::lock_cache("archives")?;
        self.update()?;
        let names = capture(self.apt("apt-cache").args(["pkgnames", prefix]))?;
        Ok(names.lines().map(String::from).collect())
    }

    /// The first dependency of a package whose name starts with `prefix`.
    pub(crate) fn dependency(&self, package: &str, prefix: &str) -> Result<String> {
        self.attempt(|| {
            let list = capture(self.apt("apt-cache").args(["depends", package]))?;
            let mut names = list.lines().filter_map(|line| line.trim().strip_prefix("Depends: "));
            let name = names.find(|name| name.starts_with(prefix));
            name.map(String::from).with_context(|| format!("{package} depends on no {prefix}*"))
        })
    }

    /// Unpacks packages into `root`.
    pub fn unpack(&self, packages: &[impl AsRef<str>], root: &Path) -> Result<()> {
        self.extract(&["download"], packages, root)
    }

    /// Unpacks packages, and all that they depend on, into `root`.
    pub fn unpack_with_dependencies(&self, packages: &[&str], root: &Path) -> Result<()> {
        let verb = ["install", "--download-only", "--no-install-recommends", "--yes"];
        self.extract(&verb, packages, root)?;
        // A link must lead to the file in `root`, and not to the host's.
        for link in host::walk(root)? {
            if let Ok(inside) = link.read_link().unwrap_or_default().strip_prefix("/") {
                fs::remove_file(&link)?;
                std::os::unix::fs::symlink(root.join(inside), link)?;
            }
        }
        Ok(())
    }

    fn extract(&self, verb: &[&str], packages: &[impl AsRef<str>], root: &Path) -> Result<()> {
        let downloads = tempfile::tempdir_in(root)?;
        self.attempt(|| {
            let mut apt = self.apt("apt-get");
            apt.arg(format!("--option=Dir::Cache::archives={}", downloads.path().display()));
            capture(apt.args(verb).args(packages.iter().map(AsRef::as_ref)).current_dir(&downloads))
        })?;
        for file in host::walk(downloads.path())? {
            if file.extension().is_some_and(|extension| extension == "deb") {
                capture(command("dpkg-deb").arg("--extract").arg(file).arg(root))?;
            }
        }
        Ok(())
    }
}

fn suites(release: Release) -> Result<Vec<(String, &'static str)>> {
    let mirror = debian::mirror("Debian")?;
    Ok(match release {
        Release::Bullseye => vec![(mirror, "bullseye")],
        Release::Bookworm => {
            let beside = format!("{}-security", mirror.trim_end_matches('/'));
            let security = debian::mirror("Debian-Security").unwrap_or(beside);
            vec![(mirror, "bookworm"), (security, "bookworm-security")]
        }
        Release::Trixie => vec![(mirror.clone(), "trixie"), (mirror, "trixie-backports")],
    })
}

/// Makes the programs in `root` use the C library there, which may be newer than the host's.
pub(crate) fn relink(root: &Path) -> Result<()> {
    debian::install(&[("patchelf", Some("patchelf"))])?;
    let libraries = root.join("usr/lib").join(Arch::X86_64.triplet());
    for file in host::walk(root)? {
        let metadata = file.symlink_metadata()?;
        let is_program = metadata.is_file()
            && metadata.permissions().mode() & 0o100 != 0
            && !file.starts_with(&libraries)
            && capture(command("patchelf").arg("--print-interpreter").arg(&file)).is_ok();
        if is_program {
            let mut patch = command("patchelf");
            patch.arg("--set-interpreter").arg(libraries.join("ld-linux-x86-64.so.2"));
            capture(patch.args(["--force-rpath", "--set-rpath"]).arg(&libraries).arg(file))?;
        }
    }
    Ok(())
}

/// Unpacks Debian 12's packages for the host's architecture into `root`.
pub(crate) fn unpack(packages: &[&str], root: &Path) -> Result<()> {
    Archive::of(Release::Bookworm, Arch::X86_64)?.unpack(packages, root)
}

/// Downloads the upstream source of one of Debian 12's packages, and unpacks it into `root`.
pub fn unpack_source(package: &str, root: &Path) -> Result<()> {
    let sources = Archive::open("deb-src", Release::Bookworm, Arch::X86_64)?;
    let downloads = tempfile::tempdir_in(root)?;
    let archive = sources.attempt(|| {
        let list = capture(sources.apt("apt-get").args(["source", "--print-uris", package]))?;
        let line = list.lines().find(|line| line.contains(".orig.tar"));
        let line = line.context("there is no upstream archive")?;
        let [uri, name, _size, hash] = line.split(' ').collect::<Vec<_>>()[..] else {
            bail!("apt-get printed {line:?}")
        };
        let (archive, mut get) = (downloads.path().join(name), command("/usr/lib/apt/apt-helper"));
        get.args(["download-file", uri.trim_matches('\'')]).arg(&archive).arg(hash);
        capture(&mut get).map(|_| archive)
    })?;
    capture(command("tar").arg("-xf").arg(archive).current_dir(root)).map(drop)
}
