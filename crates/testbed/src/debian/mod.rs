// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The host's own tools, which are installed from its packages.

pub(crate) mod archive;
pub mod disk;

use std::fs;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

use crate::host::{self, capture, command};

/// Whether this is one of the releases whose package names are used here.
pub(crate) fn is_supported() -> bool {
    let release = fs::read_to_string("/etc/os-release").unwrap_or_default();
    let has = |wanted: &str| release.lines().any(|line| line == wanted);
    has("ID=debian") && (has("VERSION_ID=\"12\"") || has("VERSION_ID=\"13\""))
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
            is_supported() && !status.is_ok_and(|status| status.starts_with("installed"))
        }
    };
    let missing: Vec<_> = tools.iter().filter(is_missing).collect();
    let packages: Vec<&str> = missing.iter().map(|(package, _)| *package).collect();
    if packages.is_empty() {
        return Ok(());
    }
    if !is_supported() {
        let programs: Vec<&str> = missing.iter().filter_map(|(_, program)| *program).collect();
        bail!("install {} (in Debian's packages {})", programs.join(", "), packages.join(", "));
    }
    host::step(&format!("installing {}", packages.join(", ")), || {
        with_fresh_lists(|| apt_get_as_root(&[&["install"], &packages[..]].concat()))
    })
}

/// Where the host's apt gets the archive with this label from.
pub(crate) fn mirror(label: &str) -> Result<String> {
    let _lock = host::lock_cache("apt")?;
    with_fresh_lists(|| {
        let label = format!("Label: {label}");
        let query = ["indextargets", "--format", "$(REPO_URI)", "Origin: Debian", &label];
        let mirrors = capture(command("apt-get").args(query))?;
        mirrors.lines().next().map(String::from).context("apt knows no mirror")
    })
}
