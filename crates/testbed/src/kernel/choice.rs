// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Which kernel to boot, as the command line says and as tests inherit it.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use clap::ValueEnum;

use crate::Arch;
use crate::host::SANITIZED;

/// Debian 12's two kernels, Debian 11's, which has ashmem, and the newest of Debian 13's backports.
pub const SERIES: [&str; 4] = ["6.12", "6.1", "5.10", "7"];

/// Which kernel to boot.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Kernel")]
pub struct KernelChoice {
    /// Which of Debian's kernels to download and boot. 7 is the newest 7.x [default: 6.12]
    #[arg(long, value_name = "SERIES", value_parser = SERIES, conflicts_with = "kernel")]
    pub linux: Option<String>,
    /// Build a kernel with KASAN, lockdep and kmemleak from Debian's source, and boot that
    #[arg(long, conflicts_with_all = ["linux", "kernel"])]
    pub sanitized: bool,
    /// Boot this kernel image instead
    #[arg(long, value_name = "IMAGE", requires = "headers")]
    pub kernel: Option<PathBuf>,
    /// Its headers or build tree, such as /lib/modules/VERSION/build
    #[arg(long, value_name = "DIR", requires = "kernel")]
    pub headers: Option<PathBuf>,
    /// Its modules, unless virtio over PCI is built in, such as /lib/modules/VERSION/kernel
    #[arg(long, value_name = "DIR", requires = "kernel")]
    pub modules: Option<PathBuf>,
    /// What it runs on.
    #[arg(skip)]
    pub arch: Arch,
}

const ARCH: &str = "TESTBED_ARCH";
const VARIABLES: [&str; 4] =
    ["TESTBED_LINUX", "TESTBED_KERNEL", "TESTBED_HEADERS", "TESTBED_MODULES"];

impl KernelChoice {
    /// One of Debian's, for x86-64.
    pub fn debian(series: &str) -> Self {
        Self { linux: Some(series.into()), ..Self::default() }
    }

    /// Hands the choice to a test program.
    pub fn export(&self, command: &mut Command) -> Result<()> {
        command.envs(self.linux.iter().map(|series| (VARIABLES[0], series)));
        command.env(ARCH, self.arch.to_string());
        command.envs(self.sanitized.then_some((SANITIZED, "1")));
        for (name, path) in VARIABLES[1..].iter().zip([&self.kernel, &self.headers, &self.modules])
        {
            command.envs(
                path.as_deref().map(std::path::absolute).transpose()?.map(|path| (name, path)),
            );
        }
        Ok(())
    }

    /// The series of Debian's kernel.
    pub fn series(&self) -> &str {
        self.linux.as_deref().unwrap_or(SERIES[0])
    }

    /// The same kernel for another processor.
    #[must_use]
    pub fn on(&self, arch: Arch) -> Self {
        Self { arch, ..self.clone() }
    }

    /// Debian's build of it, which has every feature that a test may need.
    #[must_use]
    pub fn stock(&self) -> Self {
        Self::debian(self.series()).on(self.arch)
    }

    /// The kernel whose binder driver is the reference. The sanitized one has none, and that of
    /// 5.10 has neither the freezer nor extended errors.
    #[must_use]
    pub fn for_reference(&self) -> Self {
        let linux = self.linux.as_deref().map(|it| if it == "5.10" { "6.1" } else { it }.into());
        Self { linux, sanitized: false, ..self.clone() }
    }

    /// The choice that was handed to this program.
    pub fn inherited() -> Self {
        let path = |index: usize| std::env::var_os(VARIABLES[index]).map(PathBuf::from);
        let arch = std::env::var(ARCH).ok().and_then(|name| Arch::from_str(&name, false).ok());
        Self {
            arch: arch.unwrap_or_default(),
            linux: std::env::var(VARIABLES[0]).ok(),
            sanitized: std::env::var_os(SANITIZED).is_some(),
            kernel: path(1),
            headers: path(2),
            modules: path(3),
        }
    }
}
