// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Builds the programs that run on the host and in guests.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result};

use crate::{Arch, Archive, Release, debian, host};

/// A cargo command in the repository.
pub fn cargo(subcommand: &str) -> Command {
    let mut cargo = host::command(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    // What cargo told this program about itself would make build scripts look out of date.
    for (name, _) in std::env::vars_os() {
        if ["CARGO_PKG_", "CARGO_MANIFEST_"]
            .iter()
            .any(|prefix| name.to_string_lossy().starts_with(prefix))
        {
            cargo.env_remove(name);
        }
    }
    cargo.current_dir(host::repository()).arg(subcommand);
    cargo
}

/// Builds a program for a guest's processor.
pub type Recipe = fn(Arch) -> Result<PathBuf>;

/// A program of one of the workspace's packages, optimised and up to date.
pub fn program(package: &str, name: &str) -> Result<PathBuf> {
    program_for(Arch::X86_64, package, name)
}

/// Like [`program`], for any processor.
pub fn program_for(arch: Arch, package: &str, name: &str) -> Result<PathBuf> {
    build(arch, [package, name], ["build", "release"], &[])
}

/// The program of most tests.
pub fn bt(arch: Arch) -> Result<PathBuf> {
    program_for(arch, "guest-programs", "bt")
}

/// The demo's AIDL client and service.
pub fn demo(arch: Arch) -> Result<PathBuf> {
    program_for(arch, "binder-demo", "binder-demo")
}

/// The plugin with which QEMU records the code that a guest runs.
pub fn qemu_plugin() -> Result<PathBuf> {
    program("qemu-plugin", "libqemu_plugin.so")
}

/// The guests' agent, which is linked statically so that it runs in any of them.
pub fn agent(arch: Arch) -> Result<PathBuf> {
    guest_service(arch, "virtio-binder-agent")
}

/// The guests' bridge, which is linked likewise.
pub fn bridge(arch: Arch) -> Result<PathBuf> {
    guest_service(arch, "virtio-binder-bridge")
}

fn guest_service(arch: Arch, name: &str) -> Result<PathBuf> {
    let options = ["--bin", name, "--", "-Ctarget-feature=+crt-static"];
    build(arch, [name, name], ["rustc", "agent"], &options)
}

const ARM64: &str = "aarch64-unknown-linux-gnu";

/// Sets a cargo command to build for a processor, and installs what that takes.
fn aim(cargo: &mut Command, arch: Arch) -> Result<()> {
    if arch.is_native() {
        return Ok(());
    }
    arch.install_compiler()?;
    let _lock = host::lock_cache("rustup")?;
    let run = |program: &str, arguments: &[&str]| {
        host::capture(host::command(program).args(arguments).current_dir(host::repository()))
    };
    let library = run("rustc", &["--print=target-libdir", "--target", ARM64])?;
    if !Path::new(library.trim_end()).exists() {
        host::step(&format!("installing Rust's library for {ARM64}"), || {
            run("rustup", &["target", "add", ARM64])
        })?;
    }
    let linker = format!("target.{ARM64}.linker='{}-gcc'", arch.triplet());
    cargo.args(["--target", ARM64, "--config", &linker]);
    Ok(())
}

fn build(
    arch: Arch,
    [package, name]: [&str; 2],
    [subcommand, profile]: [&str; 2],
    options: &[&str],
) -> Result<PathBuf> {
    static BUILT: Mutex<BTreeSet<(bool, String)>> = Mutex::new(BTreeSet::new());
    // The lock is not held during a build, which would hold up tests whose programs are there.
    let built = || BUILT.lock().unwrap_or_else(PoisonError::into_inner);
    let key = (arch.is_native(), package.into());
    let directory = if arch.is_native() { host::target() } else { host::target().join(ARM64) };
    let program = directory.join(profile).join(name);
    if !built().contains(&key) && !host::is_inside_outer_guest() {
        let mut cargo = cargo(subcommand);
        aim(cargo.args(["--profile", profile, "--locked", "--package", package]), arch)?;
        host::run(cargo.args(program.exists().then_some("--quiet")).args(options))?;
        built().insert(key);
    }
    Ok(program)
}

/// The daemon: the one that `VHOST_BINDER` names, or else the workspace's.
pub fn daemon() -> Result<PathBuf> {
    match std::env::var_os("VHOST_BINDER") {
        Some(path) => Ok(std::path::absolute(path)?),
        None => program("vhost-binder", "vhost-binder"),
    }
}

/// The daemon as it was at a commit.
pub fn daemon_at(revision: &str) -> Result<PathBuf> {
    let source = host::checkout(revision)?;
    let mut build = cargo("build");
    build.args(["--release", "--locked", "--quiet", "--package", "vhost-binder"]);
    host::step(&format!("building the daemon of {revision}"), || {
        host::run(build.args(["--target-dir", "target"]).current_dir(&source))
    })?;
    Ok(source.join("target/release/vhost-binder"))
}

/// rsbinder's service manager.
pub fn rsb_hub(arch: Arch) -> Result<PathBuf> {
    published(arch, ["rsbinder-tools", "0.12.0", "rsb_hub"], false)
}

/// A program from the crates registry.
pub fn published(
    arch: Arch,
    [package, version, name]: [&str; 3],
    optimised: bool,
) -> Result<PathBuf> {
    let entry = format!("{name}-{version}-{}", arch.debian());
    let root = host::cached(&entry, &format!("building {name} {version}"), |root| {
        let mut install = cargo("install");
        aim(install.args([package, "--version", version, "--bin", name, "--locked"]), arch)?;
        install.args((!optimised).then_some("--debug")).env("CARGO_PROFILE_DEV_DEBUG", "0");
        host::run(install.arg("--root").arg(root).arg("--target-dir").arg(host::target()))
    })?;
    Ok(root.join("bin").join(name))
}

pub(crate) fn busybox(arch: Arch) -> Result<PathBuf> {
    if !debian::is_supported() && arch.is_native() {
        return host::which("busybox").context("install busybox");
    }
    let root =
        host::cached(&format!("busybox-{}", arch.debian()), "downloading busybox", |root| {
            Archive::of(Release::Bookworm, arch)?.unpack(&["busybox-static"], root)
        })?;
    Ok(root.join("bin/busybox"))
}
