// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Linux's own check of style, on our modules.

use anyhow::Result;

use crate::debian::archive;
use crate::host::{self, capture, command};
use crate::kernel::window_sources;
use crate::{debian, driver_sources};

/// The kinds of report that are ignored, each in one file.
const EXCEPTIONS: [(&str, &str); 10] = [
    // The module is built outside the kernel's tree, for several versions.
    ("compat.h", "LINUX_VERSION_CODE"),
    // This takes `LINUX_VERSION_CODE` for the constant in each comparison.
    ("compat.h", "CONSTANT_COMPARISON"),
    // A macro that stands in for a function of another version has to take the same arguments.
    ("compat.h", "MACRO_ARG_UNUSED"),
    ("compat.h", "MACRO_ARG_REUSE"),
    ("security.c", "MACRO_ARG_REUSE"),
    ("security.h", "MACRO_ARG_UNUSED"),
    // Linux has named the function.
    ("memory.c", "CAMELCASE"),
    // It is the answer of the futex call to an operation that it does not have.
    ("probes.c", "ENOSYS"),
    // It includes Linux's header of the same name.
    ("security.h", "EMBEDDED_FILENAME"),
    // FUSE does not export its file operations, so the changed copy is made at run time.
    ("foreign.c", "CONST_STRUCT"),
];

/// Fails on anything else that `checkpatch.pl --strict` reports.
pub fn checkpatch() -> Result<()> {
    debian::install(&[("perl", Some("perl"))])?;
    let root = host::cached("checkpatch", "downloading checkpatch.pl", |root| {
        let package = tempfile::tempdir_in(root)?;
        archive::unpack(&["linux-source-6.12"], package.path())?;
        let wanted = ["checkpatch.pl", "spelling.txt", "const_structs.checkpatch"];
        let mut tar = command("tar");
        tar.arg("-xf").arg(package.path().join("usr/src/linux-source-6.12.tar.xz"));
        tar.arg("--strip-components=2")
            .args(wanted.map(|name| format!("linux-source-6.12/scripts/{name}")));
        capture(tar.current_dir(root)).map(drop)
    })?;
    let files = [("guest-driver", driver_sources()?), ("guest-window", window_sources()?)];
    for (directory, (name, _)) in
        files.iter().flat_map(|(at, all)| all.iter().map(move |it| (at, it)))
    {
        let mut check = command("perl");
        check.arg(root.join("checkpatch.pl")).current_dir(host::repository().join(directory));
        check.args(["--no-tree", "--strict", "--quiet", "--no-summary", "--terse", "--show-types"]);
        let ignored = EXCEPTIONS.iter().filter(|(file, _)| name.as_os_str() == *file);
        host::run(
            check.args(ignored.map(|(_, kind)| format!("--ignore={kind}"))).arg("--file").arg(name),
        )?;
    }
    Ok(())
}
