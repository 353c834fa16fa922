// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The host's end of the trace that QEMU's plugin writes.

use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use stopwatch::trace::{self, Block};
use tempfile::NamedTempFile;
use testbed::{Guest, GuestSpec, programs};

use crate::symbols::Symbols;

pub struct Recorder {
    file: NamedTempFile,
    /// Those of each guest.
    pub symbols: Vec<Symbols>,
}

impl Recorder {
    pub fn new() -> Result<Self> {
        Ok(Self { file: NamedTempFile::with_prefix("trace-")?, symbols: Vec::new() })
    }

    /// Has a guest recorded under this index.
    pub fn attach(&self, spec: &mut GuestSpec, index: usize) -> Result<()> {
        let plugin = programs::qemu_plugin()?;
        let option =
            format!("{},trace={},guest={index}", plugin.display(), self.file.path().display());
        spec.emulated = true;
        spec.vmm_arguments.extend(["-plugin".into(), option]);
        Ok(())
    }

    /// Asks the guests only once.
    pub fn learn_symbols(&mut self, guests: &mut [Guest], all: bool) -> Result<()> {
        for guest in &mut guests[self.symbols.len()..] {
            self.symbols.push(Symbols::of(guest, all)?);
        }
        Ok(())
    }

    fn set(&self, word: usize, value: u64) -> Result<()> {
        Ok(self.file.as_file().write_all_at(&value.to_ne_bytes(), 8 * word as u64)?)
    }

    pub fn start(&self) -> Result<()> {
        self.set(trace::LENGTH, 0).and_then(|()| self.set(trace::SWITCH, 1))
    }

    /// How many blocks have run since the start.
    pub fn length(&self) -> Result<usize> {
        let mut word = [0; 8];
        self.file.as_file().read_exact_at(&mut word, 8 * trace::LENGTH as u64)?;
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
        self.file.as_file().read_exact_at(&mut bytes, 8 * trace::BLOCKS as u64)?;
        let blocks = bytes.as_chunks().0.iter().map(|&word| Block::from_bytes(word));
        blocks.collect::<Option<_>>().context("the trace is malformed")
    }
}
