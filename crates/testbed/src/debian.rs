// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Debian's packages: tools are installed, and whatever is for a guest is only unpacked.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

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
    if crate::outer::is_inside() {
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

/// The first dependency of a package whose name starts with `prefix`.
pub(crate) fn dependency(package: &str, prefix: &str) -> Result<String> {
    with_fresh_lists(|| {
        let list = capture(command("apt-cache").env("LC_ALL", "C").args(["depends", package]))?;
        let mut names = list.lines().filter_map(|line| line.trim().strip_prefix("Depends: "));
        let name = names.find(|name| name.starts_with(prefix));
        name.map(String::from).with_context(|| format!("{package} depends on no {prefix}*"))
    })
}

/// Downloads packages and unpacks them into `root`, without installing them.
pub fn unpack(packages: &[&str], root: &Path) -> Result<()> {
    let _lock = host::lock_cache("apt")?;
    let downloads = tempfile::tempdir_in(root)?;
    with_fresh_lists(|| {
        capture(command("apt-get").arg("download").args(packages).current_dir(&downloads))
    })?;
    for archive in host::walk(downloads.path())? {
        capture(command("dpkg-deb").arg("--extract").arg(archive).arg(root))?;
    }
    Ok(())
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

/// Downloads the upstream source of a package and unpacks it into `root`. The host's own package
/// lists need not cover sources, and are left alone.
pub fn unpack_source(package: &str, root: &Path) -> Result<()> {
    ensure!(is_bookworm(), "the source of {package} is fetched only on Debian 12");
    let _lock = host::lock_cache("apt")?;
    let mirror = mirror()?;
    let state = tempfile::tempdir_in(root)?;
    let keyring = "/usr/share/keyrings/debian-archive-keyring.gpg";
    fs::write(
        state.path().join("sources.list"),
        format!("deb-src [signed-by={keyring}] {mirror} bookworm main\n"),
    )?;
    fs::create_dir_all(state.path().join("lists/partial"))?;
    let apt_get = |arguments: &[&str]| {
        let places = [
            ("Etc::sourcelist", "sources.list"),
            ("Etc::sourceparts", "lists/partial"),
            ("State::lists", "lists"),
            ("Cache", ""),
        ];
        let options = places.map(|(name, path)| {
            format!("--option=Dir::{name}={}", state.path().join(path).display())
        });
        capture(command("apt-get").args(options).args(arguments).current_dir(&state))
    };
    apt_get(&["update"])?;

    let list = apt_get(&["source", "--print-uris", package])?;
    let line = list
        .lines()
        .find(|line| line.contains(".orig.tar"))
        .context("there is no upstream archive")?;
    let [uri, name, _size, hash] = line.split(' ').collect::<Vec<_>>()[..] else {
        bail!("apt-get printed {line:?}")
    };
    let archive = state.path().join(name);
    capture(
        command("/usr/lib/apt/apt-helper")
            .args(["download-file", uri.trim_matches('\'')])
            .arg(&archive)
            .arg(hash),
    )?;
    capture(command("tar").arg("-xf").arg(archive).current_dir(root)).map(drop)
}
