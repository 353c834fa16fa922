// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The host's end of the trace that QEMU's plugin writes.

use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use stopwatch::trace::{self, Block};
use tempfile::NamedTempFile;
use testbed::{GuestSpec, programs};

pub struct Recorder(NamedTempFile);

impl Recorder {
    pub fn new() -> Result<Self> {
        Ok(Self(NamedTempFile::with_prefix("trace-")?))
    }

    /// Has a guest recorded under this index.
    pub fn attach(&self, spec: &mut GuestSpec, index: usize) -> Result<()> {
        let plugin = programs::qemu_plugin()?;
        let option =
            format!("{},trace={},guest={index}", plugin.display(), self.0.path().display());
        spec.emulated = true;
        spec.vmm_arguments.extend(["-plugin".into(), option]);
        Ok(())
    }

    fn set(&self, word: usize, value: u64) -> Result<()> {
        Ok(self.0.as_file().write_all_at(&value.to_ne_bytes(), 8 * word as u64)?)
    }

    pub fn start(&self) -> Result<()> {
        self.set(trace::LENGTH, 0).and_then(|()| self.set(trace::SWITCH, 1))
    }

    /// How many blocks have run since the start.
    pub fn length(&self) -> Result<usize> {
        let mut word = [0; 8];
        self.0.as_file().read_exact_at(&mut word, 8 * trace::LENGTH as u64)?;
        Ok(usize::from_ne_bytes(word))
    }

    pub fn stop(&self) -> Result<Vec<Block>> {
        self.set(trace::SWITCH, 0)?;
        let length = self.length()?;
        ensure!(
            length <= trace::WORDS - trace::BLOCKS,
            "the guests ran more code than a trace holds"
        );
        let mut bytes = vec![0; 8 * length];
        self.0.as_file().read_exact_at(&mut bytes, 8 * trace::BLOCKS as u64)?;
        let blocks = bytes.as_chunks().0.iter().map(|&word| Block::from_bytes(word));
        blocks.collect::<Option<_>>().context("the trace is malformed")
    }
}
