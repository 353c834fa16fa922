// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Our driver has the features of Linux 6.12 on every kernel. This keeps out of a trace those that
//! the running kernel's own driver lacks. `docs/compatibility.md` lists each of them.

use anyhow::{Context, Result};

/// The major and minor version of the running kernel.
pub struct Dialect(u32, u32);

impl Dialect {
    pub fn of_this_kernel() -> Result<Self> {
        let release = std::fs::read_to_string("/proc/sys/kernel/osrelease")?;
        let mut numbers = release.split(['.', '-', '+']).map_while(|number| number.parse().ok());
        let version = numbers.next().zip(numbers.next());
        version.map(|(major, minor)| Self(major, minor)).context("the kernel has no version")
    }

    fn is_before(&self, major: u32, minor: u32) -> bool {
        (self.0, self.1) < (major, minor)
    }

    /// The words of a step, without the commands that the kernel does not know.
    pub fn step(&self, words: &str) -> String {
        let is_known = |part: &&str| {
            let command = part.split_whitespace().next().unwrap_or_default();
            !(self.is_before(6, 12) && matches!(command, "fwatch" | "funwatch" | "frozen_done"))
        };
        let parts: Vec<&str> = words.split(';').filter(is_known).collect();
        if parts.is_empty() { "version".into() } else { parts.join(";") }
    }
}
