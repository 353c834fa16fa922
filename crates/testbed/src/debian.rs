// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Debian's packages: tools are installed, and whatever is for a guest is only unpacked.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use crate::host::{self, capture, command};

/// Whether this is the release whose package names are used here.
pub(crate) fn is_bookworm() -> bool {
    let release = fs::read_to_string("/etc/os-release").unwrap_or_default();
    ["ID=debian", "VERSION_ID=\"12\""]
        .iter()
        .all(|wanted| release.lines().any(|line| line == *wanted))
}

fn apt_get_as_root(arguments: &[&str]) -> Result<()> {
    let mut apt = command("env");
    if !rustix::process::geteuid().is_root() {
        host::progress(&format!("running: sudo apt-get {}", arguments.join(" ")));
        apt = Command::new("sudo");
        apt.stdin(Stdio::inherit()).arg("env");
    }
    let options =
        ["--quiet", "--yes", "--no-install-recommends", "--option=DPkg::Lock::Timeout=300"];
    capture(apt.args(["DEBIAN_FRONTEND=noninteractive", "apt-get"]).args(options).args(arguments))
        .map(drop)
}

/// The package lists may be missing or stale, so a first failure is answered by updating them.
fn with_fresh_lists<T>(attempt: impl Fn() -> Result<T>) -> Result<T> {
    attempt().or_else(|_| {
        apt_get_as_root(&["update"])?;
        attempt()
    })
}

/// Makes sure of some tools, each given as a package and the program that shows it is there.
/// A library has no such program, and is looked for on Debian only.
pub fn install(tools: &[(&str, Option<&str>)]) -> Result<()> {
    if host::is_inside_outer_guest() {
        return Ok(());
    }
    let _lock = host::lock_cache("apt")?;
    let is_missing = |&&(package, program): &&(&str, Option<&str>)| match program {
        Some(program) => host::which(program).is_none(),
        None => {
            let status = capture(command("dpkg-query").args([
                "--show",
                "--showformat=${db:Status-Status}",
                package,
            ]));
            is_bookworm() && !status.is_ok_and(|status| status.starts_with("installed"))
        }
    };
    let missing: Vec<_> = tools.iter().filter(is_missing).collect();
    let packages: Vec<&str> = missing.iter().map(|(package, _)| *package).collect();
    if packages.is_empty() {
        return Ok(());
    }
    if !is_bookworm() {
        let programs: Vec<&str> = missing.iter().filter_map(|(_, program)| *program).collect();
        bail!("install {} (in Debian 12's packages {})", programs.join(", "), packages.join(", "));
    }
    host::step(&format!("installing {}", packages.join(", ")), || {
        with_fresh_lists(|| apt_get_as_root(&[&["install"], &packages[..]].concat()))
    })
}

/// Where packages come from: the host's own package lists, or lists that are kept apart from those.
pub(crate) struct Archive(Option<TempDir>);

impl Archive {
    pub const HOST: Self = Self(None);

    /// `kind` is `deb` or `deb-src`. The lists are in `scratch` while this lives.
    pub fn of(kind: &str, release: &str, scratch: &Path) -> Result<Self> {
        ensure!(is_bookworm(), "Debian's other archives are reached only from Debian 12");
        let _lock = host::lock_cache("apt")?;
        let (mirror, state) = (mirror()?, tempfile::tempdir_in(scratch)?);
        let keyring = "/usr/share/keyrings/debian-archive-keyring.gpg";
        let source = format!("{kind} [signed-by={keyring}] {mirror} {release} main\n");
        fs::write(state.path().join("sources.list"), source)?;
        fs::write(state.path().join("status"), "")?;
        fs::create_dir_all(state.path().join("lists/partial"))?;
        let archive = Self(Some(state));
        capture(archive.apt("apt-get").arg("update")).map(|_| archive)
    }

    fn apt(&self, program: &str) -> Command {
        let places = [
            ("Etc::sourcelist", "sources.list"),
            ("Etc::sourceparts", "lists/partial"),
            ("State::lists", "lists"),
            ("State::status", "status"),
            ("Cache", ""),
        ];
        let mut apt = command(program);
        if let Some(state) = &self.0 {
            apt.args(places.map(|(name, path)| {
                format!("--option=Dir::{name}={}", state.path().join(path).display())
            }));
        }
        apt.env("LC_ALL", "C");
        apt
    }

    fn attempt<T>(&self, attempt: impl Fn() -> Result<T>) -> Result<T> {
        if self.0.is_some() { attempt() } else { with_fresh_lists(attempt) }
    }

    /// The newest release of a series of Linux that can be had whole, and its image's package.
    pub fn kernel(&self, series: &str) -> Result<(String, String)> {
        self.attempt(|| {
            let packages = capture(self.apt("apt-cache").args(["pkgnames", "linux-"]))?;
            newest_kernel(series, &packages.lines().collect::<Vec<_>>())
                .with_context(|| format!("Debian has no Linux {series} with image and headers"))
        })
    }

    /// The first dependency of a package whose name starts with `prefix`.
    pub fn dependency(&self, package: &str, prefix: &str) -> Result<String> {
        self.attempt(|| {
            let list = capture(self.apt("apt-cache").args(["depends", package]))?;
            let mut names = list.lines().filter_map(|line| line.trim().strip_prefix("Depends: "));
            let name = names.find(|name| name.starts_with(prefix));
            name.map(String::from).with_context(|| format!("{package} depends on no {prefix}*"))
        })
    }

    pub fn unpack(&self, packages: &[&str], root: &Path) -> Result<()> {
        let _lock = host::lock_cache("apt")?;
        let downloads = tempfile::tempdir_in(root)?;
        self.attempt(|| {
            capture(self.apt("apt-get").arg("download").args(packages).current_dir(&downloads))
        })?;
        for archive in host::walk(downloads.path())? {
            capture(command("dpkg-deb").arg("--extract").arg(archive).arg(root))?;
        }
        Ok(())
    }
}

/// The meta-packages are no guide. They name the last signed image, and while a newer one waits to
/// be signed, the archive has only that one's headers.
fn newest_kernel(series: &str, packages: &[&str]) -> Option<(String, String)> {
    let complete = packages.iter().filter_map(|package| {
        let release = package.strip_prefix("linux-headers-")?;
        let version = release.strip_suffix("-amd64")?.strip_prefix(series)?.strip_prefix('.')?;
        // Other flavours end in a word, such as "cloud" or "rt".
        version.ends_with(|letter: char| letter.is_ascii_digit()).then_some(())?;
        let images = ["", "-unsigned"].map(|suffix| format!("linux-image-{release}{suffix}"));
        let image = images.into_iter().find(|image| packages.contains(&image.as_str()))?;
        let numbers = version.split(|letter: char| !letter.is_ascii_digit());
        let numbers: Vec<u32> = numbers.filter_map(|number| number.parse().ok()).collect();
        Some((numbers, (release.to_owned(), image)))
    });
    complete.max().map(|(_, kernel)| kernel)
}

/// Downloads packages and unpacks them into `root`, without installing them.
pub fn unpack(packages: &[&str], root: &Path) -> Result<()> {
    Archive::HOST.unpack(packages, root)
}

/// Where the host's apt gets Debian 12 from.
pub(crate) fn mirror() -> Result<String> {
    with_fresh_lists(|| {
        let query =
            ["indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Codename: bookworm"];
        let mirrors = capture(command("apt-get").args(query))?;
        mirrors.lines().next().map(String::from).context("apt knows no mirror")
    })
}

/// Downloads the upstream source of a package in a release of Debian, and unpacks it into `root`.
pub fn unpack_source(package: &str, release: &str, root: &Path) -> Result<()> {
    let (sources, downloads) =
        (Archive::of("deb-src", release, root)?, tempfile::tempdir_in(root)?);
    let list = capture(sources.apt("apt-get").args(["source", "--print-uris", package]))?;
    let line = list
        .lines()
        .find(|line| line.contains(".orig.tar"))
        .context("there is no upstream archive")?;
    let [uri, name, _size, hash] = line.split(' ').collect::<Vec<_>>()[..] else {
        bail!("apt-get printed {line:?}")
    };
    let archive = downloads.path().join(name);
    capture(
        command("/usr/lib/apt/apt-helper")
            .args(["download-file", uri.trim_matches('\'')])
            .arg(&archive)
            .arg(hash),
    )?;
    capture(command("tar").arg("-xf").arg(archive).current_dir(root)).map(drop)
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
        ];
        let image = |series| super::newest_kernel(series, &packages).map(|(_, image)| image);
        assert_eq!(image("6.1").unwrap(), "linux-image-6.1.0-10-amd64");
        assert_eq!(image("6.12").unwrap(), "linux-image-6.12.122+deb12-amd64-unsigned");
        assert_eq!(image("5.10"), None);
    }
}
