// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The guests' kernel, and our module built for it.

pub(crate) mod checkpatch;
mod choice;
mod modules;
mod packages;
mod sanitized;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

pub use choice::{KernelChoice, SERIES};
pub(crate) use modules::OUTER_MODULES;
pub use modules::PMEM_MODULES;

use crate::host::{self, capture, command, fingerprint};
use crate::{Arch, debian};

/// The arguments for `make` that build the module for Android's stock kernels, with no warning.
pub const GKI_BUILD: &[&str] = &["GKI=1", "KCFLAGS=-Werror"];

const DRIVER: &str = "guest-driver";
const OURS: &str = "virtio_binder.ko";
const WINDOW: &str = "virtio_binder_window.ko";

/// A kernel that is ready to boot.
pub struct Kernel {
    pub(crate) image: PathBuf,
    pub(crate) arch: Arch,
    pub(crate) sanitized: bool,
    headers: PathBuf,
    /// Holds those of its modules that guests load, uncompressed.
    modules: PathBuf,
}

impl Kernel {
    /// Downloads the kernel if need be.
    pub fn obtain(choice: &KernelChoice) -> Result<Self> {
        debian::install(&[
            ("binutils", Some("strip")),
            ("make", Some("make")),
            ("xz-utils", Some("xz")),
            ("zstd", Some("zstd")),
        ])?;
        let arch = choice.arch;
        arch.install_compiler()?;
        if let (Some(image), Some(headers)) = (&choice.kernel, &choice.headers) {
            let resolve = |path: &Path| {
                path.canonicalize().with_context(|| format!("cannot find {}", path.display()))
            };
            let (image, headers) = (resolve(image)?, resolve(headers)?);
            let name = format!(
                "modules-{}",
                fingerprint(&(
                    &image,
                    image.metadata()?.modified()?,
                    &choice.modules,
                    modules::wanted()
                ))
            );
            let modules = host::cached(&name, "collecting the kernel's modules", |to| {
                choice.modules.as_deref().map_or(Ok(()), |from| modules::collect(from, to))
            })?;
            return Ok(Self { image, arch, sanitized: false, headers, modules });
        }
        ensure!(
            debian::is_supported(),
            "this is neither Debian 12 nor 13, so name a kernel with --kernel and --headers"
        );
        if choice.sanitized {
            let (tree, image) = sanitized::build(arch)?;
            return Ok(Self { arch, sanitized: true, image, headers: tree.clone(), modules: tree });
        }
        let series = choice.series();
        packages::install_tools(series, arch)?;
        let what = format!("downloading and unpacking Debian's Linux {series} for {arch}");
        let root = host::cached(
            &format!("linux-{series}-{arch}-{}", fingerprint(&modules::wanted())),
            &what,
            |root| packages::unpack(series, arch, root),
        )?;
        Ok(Self {
            arch,
            sanitized: false,
            image: root.join("vmlinux"),
            headers: root.join("headers").canonicalize()?,
            modules: root,
        })
    }

    /// The kernel's own modules that are needed to reach our device, in the order of loading.
    pub(crate) fn virtio_modules(&self) -> impl Iterator<Item = PathBuf> {
        modules::VIRTIO_MODULES.iter().filter_map(|name| self.module(name))
    }

    pub(crate) fn module(&self, name: &str) -> Option<PathBuf> {
        Some(self.modules.join(format!("{name}.ko"))).filter(|file| file.exists())
    }

    /// Builds `virtio_binder.ko` with these arguments for `make`, unless that has been done for the
    /// present source.
    pub fn our_module(&self, arguments: &[&str]) -> Result<PathBuf> {
        self.build_module(OURS, &driver_sources()?, arguments)
    }

    /// Likewise, `virtio_binder_window.ko`.
    pub fn window_module(&self) -> Result<PathBuf> {
        self.build_module(WINDOW, &window_sources()?, &[])
    }

    /// Builds the module as one of `tests/releases` had it, or else as a commit had it.
    pub(crate) fn released_module(&self, release: &str) -> Result<PathBuf> {
        let archive =
            host::repository().join(format!("tests/releases/{release}/guest-driver.tar.gz"));
        if !archive.exists() {
            return self.build_module(
                OURS,
                &sources_in(&host::checkout(release)?.join(DRIVER))?,
                &[],
            );
        }
        let directory = tempfile::tempdir()?;
        capture(command("tar").arg("-xf").arg(archive).current_dir(&directory))?;
        self.build_module(OURS, &sources_in(&directory.path().join(DRIVER))?, &[])
    }

    fn build_module(
        &self,
        file: &str,
        sources: &[(PathBuf, Vec<u8>)],
        arguments: &[&str],
    ) -> Result<PathBuf> {
        self.cached_module(file, sources, arguments, |to| self.make(sources, to, arguments))
    }

    /// The module, stripped. Unless it is in the cache, `build` has to put it into a directory.
    fn cached_module(
        &self,
        file: &str,
        sources: &[(PathBuf, Vec<u8>)],
        arguments: &[&str],
        build: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<PathBuf> {
        let name = format!("module-{}", fingerprint(&(sources, arguments, &self.headers)));
        let built = host::cached(&name, &format!("building {file}"), |directory| {
            build(directory)?;
            let mut strip = command(format!("{}strip", self.tool_prefix()));
            capture(strip.args(["--strip-debug", file]).current_dir(directory)).map(drop)
        })?;
        Ok(built.join(file))
    }

    /// Builds our modules with `W=1`, and fails on any warning. It also runs sparse, except with
    /// Debian's headers for Linux 7, which lack a script that the kernel needs for that.
    pub fn lint_our_module(&self) -> Result<()> {
        debian::install(&[("sparse", Some("sparse"))])?;
        let arguments = ["KCFLAGS=-Werror", "C=1", "CF=-Wsparse-error"];
        for (file, sources) in [(OURS, driver_sources()?), (WINDOW, window_sources()?)] {
            let linted = tempfile::tempdir()?;
            self.make(&sources, linted.path(), &arguments)?;
            // Those arguments change no code, so guests need no build of their own.
            let copy = |to: &Path| Ok(fs::copy(linted.path().join(file), to.join(file)).map(drop)?);
            self.cached_module(file, &sources, &[], copy)?;
        }
        Ok(())
    }

    /// The symbols that a module for it imports.
    pub fn imports_of(&self, module: &Path) -> Result<Vec<String>> {
        let mut list = command(format!("{}nm", self.tool_prefix()));
        list.args(["--undefined-only", "--just-symbols"]).arg(module);
        Ok(capture(&mut list)?.lines().map(String::from).collect())
    }

    fn tool_prefix(&self) -> String {
        if self.arch.is_native() { String::new() } else { format!("{}-", self.arch.triplet()) }
    }

    fn make(
        &self,
        sources: &[(PathBuf, Vec<u8>)],
        directory: &Path,
        arguments: &[&str],
    ) -> Result<()> {
        for (name, text) in sources {
            fs::write(directory.join(name), text)?;
        }
        let jobs = std::thread::available_parallelism()?;
        let mut make = command("make");
        // GCC orders the code a little differently with `W=1`, and the linter's must be the same.
        make.args(["W=1", &format!("-j{jobs}")])
            .arg("-C")
            .arg(&self.headers)
            .arg(format!("M={}", directory.display()));
        if !self.arch.is_native() {
            make.args(["ARCH=arm64", &format!("CROSS_COMPILE={}", self.tool_prefix())]);
        }
        // The jobserver that cargo may announce is not passed on to us.
        capture(make.env_remove("MAKEFLAGS").args(arguments).arg("modules")).map(drop)
    }
}

/// The name and the text of each file from which our module is built.
pub fn driver_sources() -> Result<Vec<(PathBuf, Vec<u8>)>> {
    sources_in(&host::repository().join(DRIVER))
}

pub(crate) fn window_sources() -> Result<Vec<(PathBuf, Vec<u8>)>> {
    sources_in(&host::repository().join("guest-window"))
}

fn sources_in(directory: &Path) -> Result<Vec<(PathBuf, Vec<u8>)>> {
    let mut sources = Vec::new();
    for file in host::walk(directory)? {
        let name = file.strip_prefix(directory)?;
        let text = name.to_string_lossy();
        if text == "Kbuild"
            || text == "compat.mk"
            || text.ends_with(".h")
            || (text.ends_with(".c") && !text.ends_with(".mod.c"))
        {
            sources.push((name.into(), fs::read(&file)?));
        }
    }
    Ok(sources)
}
