// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The paths of sockets as people write them.

use std::path::{Component, Path, PathBuf};

/// One spelling for every path that leads to the same file, as far as its directories exist.
pub fn canonical(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
    let mut resolved = PathBuf::new();
    for part in path.components() {
        resolved = resolved.canonicalize().unwrap_or(resolved);
        if part == Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(part);
        }
    }
    resolved
}

/// Complains of what a shell or systemd would have expanded, but the daemon does not.
pub fn unexpanded(path: &Path) -> Option<String> {
    let text = path.to_string_lossy();
    let mut parts = text.split('/').enumerate();
    let (_, part) = parts.find(|(index, part)| {
        part.starts_with('$') || (*index == 0 && part.starts_with(['~', '%']))
    })?;
    Some(format!("{part:?} is not expanded, and is taken as a plain name; write the whole path"))
}
