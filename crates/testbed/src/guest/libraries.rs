// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The host's shared libraries that a guest's program needs.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::Arch;
use crate::host::{capture, command};

/// Where each goes in the guest, and where it is on the host. A static program needs none, and a
/// library that the host lacks is left out, since it may come with the program.
pub(crate) fn needed_by(program: &Path, arch: Arch) -> Result<BTreeMap<PathBuf, PathBuf>> {
    if arch.is_native() {
        let list = capture(command("ldd").arg(program).env_remove("LD_LIBRARY_PATH"));
        let list = list.unwrap_or_default();
        let paths =
            list.split_whitespace().filter(|word| word.starts_with('/') && !word.ends_with(':'));
        return Ok(paths.map(|path| (path.into(), path.into())).collect());
    }
    // The cross compiler's libraries are all in one directory, with the loader.
    let directory = Path::new("/usr").join(arch.triplet()).join("lib");
    let (mut found, mut unread) = (BTreeMap::new(), vec![program.to_owned()]);
    while let Some(file) = unread.pop() {
        let section = capture(command("readelf").env("LC_ALL", "C").arg("--dynamic").arg(file))?;
        let names = section.lines().filter_map(|line| line.split_once("Shared library: ["));
        for name in names.map(|(_, name)| name.trim_end_matches(']')) {
            let source = directory.join(name);
            if source.exists()
                && found.insert(Path::new("/lib").join(name), source.clone()).is_none()
            {
                unread.push(source);
            }
        }
    }
    Ok(found)
}
