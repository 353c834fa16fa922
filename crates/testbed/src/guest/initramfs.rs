// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A guest's root file system.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use cpio::newc;

use super::libraries;
use crate::Arch;

const DIRECTORY: u32 = 0o040_755;
const PROGRAM: u32 = 0o100_755;
const LINK: u32 = 0o120_777;

pub(crate) struct Initramfs {
    arch: Arch,
    /// The mode and the contents of each path. A directory sorts before what is in it.
    entries: BTreeMap<PathBuf, (u32, Vec<u8>)>,
}

impl Initramfs {
    pub fn new(arch: Arch) -> Self {
        Self { arch, entries: BTreeMap::new() }
    }

    fn insert(&mut self, path: &Path, mode: u32, contents: Vec<u8>) {
        let path = path.strip_prefix("/").unwrap_or(path);
        for parent in path.ancestors().skip(1).filter(|parent| *parent != Path::new("")) {
            self.entries.entry(parent.into()).or_insert((DIRECTORY, Vec::new()));
        }
        if path != Path::new("") {
            self.entries.insert(path.into(), (mode, contents));
        }
    }

    pub fn add_script(&mut self, path: &str, text: &str) {
        self.insert(Path::new(path), PROGRAM, text.into());
    }

    /// Adds a file or a whole directory, with the host's shared libraries that its programs need.
    pub fn add(&mut self, path: &Path, source: &Path) -> Result<()> {
        let root =
            source.canonicalize().with_context(|| format!("cannot find {}", source.display()))?;
        self.add_within(path, &root, &root)
    }

    fn add_within(&mut self, path: &Path, source: &Path, root: &Path) -> Result<()> {
        let metadata = source.symlink_metadata()?;
        if metadata.is_dir() {
            self.insert(path, metadata.mode(), Vec::new());
            for entry in fs::read_dir(source)? {
                let entry = entry?;
                self.add_within(&path.join(entry.file_name()), &entry.path(), root)?;
            }
        } else if metadata.is_symlink() {
            self.insert(path, LINK, fs::read_link(source)?.into_os_string().into_vec());
        } else if metadata.is_file() {
            let contents =
                fs::read(source).with_context(|| format!("cannot read {}", source.display()))?;
            if contents.starts_with(b"\x7fELF")
                && source.extension().is_none_or(|extension| extension != "ko")
            {
                self.add_libraries(source, root)?;
            }
            self.insert(path, metadata.mode(), contents);
        }
        Ok(())
    }

    fn add_libraries(&mut self, program: &Path, root: &Path) -> Result<()> {
        for (path, source) in libraries::needed_by(program, self.arch)? {
            if !source.starts_with(root) && !self.entries.contains_key(path.strip_prefix("/")?) {
                self.insert(&path, PROGRAM, fs::read(source)?);
            }
        }
        Ok(())
    }

    /// Writes the archive to a file that has no name, and so cannot be left behind.
    pub fn write(&self) -> Result<File> {
        let mut archive = BufWriter::new(tempfile::tempfile()?);
        for (inode, (path, (mode, contents))) in (1..).zip(&self.entries) {
            let name = path.to_str().with_context(|| format!("{} is not UTF-8", path.display()))?;
            let size =
                u32::try_from(contents.len()).with_context(|| format!("{name} is too large"))?;
            let mut entry =
                newc::Builder::new(name).ino(inode).mode(*mode).write(&mut archive, size);
            entry.write_all(contents)?;
            entry.finish()?;
        }
        Ok(newc::trailer(archive)?.into_inner()?)
    }
}
