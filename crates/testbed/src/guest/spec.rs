// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! How to boot a guest, and the root file system that follows from that.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::initramfs::Initramfs;
use crate::programs::{self, Recipe};
use crate::{Accelerator, Arch, Archive, Kernel, KernelChoice, Release, Vmm, host};

/// Which driver provides `/dev/binder`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    /// `virtio_binder.ko`.
    Ours,
    /// Linux's own `binder_linux.ko`.
    Linux,
    /// Linux's, which a bridge joins to ours beside it.
    Bridged,
    /// There is none.
    None,
}

/// How to boot a guest.
#[derive(Clone, Debug)]
pub struct GuestSpec {
    /// Its name, in the daemon too.
    pub name: String,
    /// What runs it.
    pub vmm: Vmm,
    /// Its processor, if that is not the one of the bed's kernel.
    pub arch: Option<Arch>,
    /// Its binder driver.
    pub driver: Driver,
    /// The release or commit to take our module from, in place of the present source.
    pub release: Option<&'static str>,
    /// Whether QEMU starts UEFI firmware, which loads the kernel. That must be one of Debian's.
    pub uefi: bool,
    /// Whether its QEMU is version 10, which can save the device, and not the host's own.
    pub qemu_10: bool,
    /// Whether QEMU emulates it even where KVM works.
    pub emulated: bool,
    /// Whether its kernel is fully preemptible, as on Android. Debian's for arm64, and Debian
    /// 11's, cannot be.
    pub preemptible: bool,
    /// Arguments for the `make` that builds our module.
    pub module_build: &'static [&'static str],
    /// Parameters for our module.
    pub module_parameters: String,
    /// Whether it loads the second module, for the windows that the daemon's configuration gives it.
    pub windows: bool,
    /// More of its kernel's modules to load, in order.
    pub modules: Vec<&'static str>,
    /// Those to load after the binder driver.
    pub later_modules: Vec<&'static str>,
    /// Replacements to make in what `attach-args` prints for it.
    pub attach_edits: Vec<(&'static str, &'static str)>,
    /// Its memory in MiB.
    pub memory: u32,
    /// Its vCPUs.
    pub cpus: u32,
    /// Whether a reset boots it again. Otherwise that ends it, as a kernel panic then does.
    pub reboots: bool,
    /// Programs to build for its processor. A file goes to `/bin`, and a directory to `/`.
    pub programs: Vec<Recipe>,
    /// Files and directories to put in it: where, and from where.
    pub files: Vec<(PathBuf, PathBuf)>,
    /// What to run in `sh` once it is up. Its status is what [`Guest::wait`](crate::Guest::wait)
    /// returns first.
    pub command: String,
    /// Print its output behind this, and keep none.
    pub stream: Option<String>,
    /// How long it may live.
    pub timeout: Duration,
    /// More of cloud-hypervisor's `--restore`, with a comma before each option.
    pub restore_options: &'static str,
    /// Further arguments for its VMM.
    pub vmm_arguments: Vec<String>,
}

impl GuestSpec {
    /// A small QEMU guest with our driver.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            vmm: Vmm::Qemu,
            arch: None,
            driver: Driver::Ours,
            release: None,
            uefi: false,
            qemu_10: false,
            emulated: false,
            preemptible: std::env::var_os(host::FULL_PREEMPTION).is_some(),
            module_build: &[],
            module_parameters: String::new(),
            windows: false,
            modules: Vec::new(),
            later_modules: Vec::new(),
            attach_edits: Vec::new(),
            memory: 384,
            cpus: 1,
            reboots: false,
            programs: Vec::new(),
            files: Vec::new(),
            command: String::new(),
            stream: None,
            timeout: Duration::from_secs(if host::is_inside_outer_guest() { 600 } else { 300 }),
            restore_options: "",
            vmm_arguments: Vec::new(),
        }
    }

    /// Adds a program.
    #[must_use]
    pub fn with(mut self, program: Recipe) -> Self {
        self.programs.push(program);
        self
    }

    pub(crate) fn accelerator(&self) -> Accelerator {
        if self.emulated { Accelerator::Tcg } else { Accelerator::get() }
    }

    pub(crate) fn kernel(&self, choice: &KernelChoice) -> Result<Kernel> {
        let choice = choice.on(self.arch.unwrap_or(choice.arch));
        Kernel::obtain(&match self.driver {
            Driver::Linux => choice.for_reference(),
            Driver::Bridged => KernelChoice { sanitized: false, ..choice },
            _ => choice,
        })
    }

    /// Downloads and builds all that it needs.
    pub(crate) fn prepare(&self, choice: &KernelChoice) -> Result<()> {
        let kernel = self.kernel(choice)?;
        self.program(kernel.arch).and_then(|_| self.initramfs(&kernel)).map(drop)
    }

    /// Its VMM's program, and the arguments that this always needs.
    pub(crate) fn program(&self, arch: Arch) -> Result<Vec<PathBuf>> {
        if !self.qemu_10 {
            return Ok(vec![self.vmm.program(arch)?]);
        }
        ensure!(self.vmm == Vmm::Qemu && arch.is_native(), "QEMU 10 runs only x86-64 guests here");
        let root = host::cached("qemu-10", "downloading QEMU 10", |root| {
            Archive::of(Release::Trixie, arch)?.unpack_with_dependencies(&["qemu-system-x86"], root)
        })?;
        // It needs its own release's C library.
        let libraries = root.join("usr/lib").join(arch.triplet());
        let mut words = vec![libraries.join("ld-linux-x86-64.so.2"), "--library-path".into()];
        words.extend([libraries, root.join("usr/bin/qemu-system-x86_64")]);
        let firmware = ["qemu", "seabios"].map(|it| ["-L".into(), root.join("usr/share").join(it)]);
        Ok([words, firmware.concat()].concat())
    }

    pub(crate) fn initramfs(&self, kernel: &Kernel) -> Result<File> {
        let polling = if host::polling_is_off() { " poll_us=0" } else { "" };
        let ours = || {
            let module = self.release.map_or_else(
                || kernel.our_module(self.module_build),
                |name| kernel.released_module(name),
            );
            anyhow::Ok((module?, self.module_parameters.clone() + polling))
        };
        let linux = || {
            let module =
                kernel.module("binder_linux").context("this kernel has no binder_linux module");
            anyhow::Ok((module?, "devices=binder,hwbinder,vndbinder".to_owned()))
        };
        let driver = match self.driver {
            Driver::Ours => vec![ours()?],
            Driver::Linux => vec![linux()?],
            Driver::Bridged => vec![linux()?, ours()?],
            Driver::None => Vec::new(),
        };
        let (mut root, mut load) = (Initramfs::new(kernel.arch), String::new());
        let plain = |module: PathBuf| (module, String::new());
        let [before, after] = [&self.modules, &self.later_modules]
            .map(|names| names.iter().filter_map(|name| kernel.module(name)).map(plain));
        let modules = kernel.virtio_modules().map(plain).chain(before).chain(driver).chain(after);
        let modules =
            modules.chain(self.windows.then(|| kernel.window_module()).transpose()?.map(plain));
        for (module, parameters) in modules {
            let path = Path::new("/modules").join(module.file_name().unwrap_or_default());
            load += &format!("insmod {} {parameters}\n", path.display());
            root.add(&path, &module)?;
        }
        if self.driver != Driver::None {
            load += "test -c /dev/binder || test -c /dev/virtio-binder\n";
        }
        if self.driver == Driver::Bridged {
            root.add(Path::new("/bin/virtio-binder-bridge"), &programs::bridge(kernel.arch)?)?;
        }
        if matches!(self.driver, Driver::Ours | Driver::Bridged) {
            root.add(Path::new("/bin/virtio-binder-agent"), &programs::agent(kernel.arch)?)?;
        }
        root.add_script("/modules/load", &load);
        root.add_script("/init", include_str!("../../../../resources/guest-init"));
        root.add_script("/command", &self.command);
        root.add(Path::new("/bin/busybox"), &programs::busybox(kernel.arch)?)?;
        for recipe in &self.programs {
            let built = recipe(kernel.arch)?;
            let name = Path::new("/bin").join(built.file_name().unwrap_or_default());
            root.add(if built.is_dir() { Path::new("/") } else { &name }, &built)?;
        }
        for (path, source) in &self.files {
            root.add(path, source)?;
        }
        root.write()
    }
}
