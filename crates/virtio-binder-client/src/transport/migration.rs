// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What a VMM does to save, restore and migrate its VM.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};

use vhost::vhost_user::VhostUserFrontend;
use vhost::vhost_user::message::{VhostTransferStateDirection, VhostTransferStatePhase};
use vhost::{VhostBackend, VhostUserDirtyLogRegion};

use super::{Transport, set_features};
use crate::{Error, Result};

impl Transport {
    /// Takes a snapshot of the VM's binder. The rings must be [stopped](Self::stop).
    pub fn save(&self) -> Result<Vec<u8>> {
        let ((reader, writer), mut snapshot) = (std::io::pipe()?, Vec::new());
        let ends = [reader.into(), writer.into()];
        self.save_through(ends, |mut file| file.read_to_end(&mut snapshot).map(drop))?;
        Ok(snapshot)
    }

    /// Like [`Self::save`], but offers the daemon the second of these ends of a channel. `read` gets
    /// the file that has the snapshot.
    pub fn save_through(
        &self,
        ends: [OwnedFd; 2],
        read: impl FnOnce(File) -> std::io::Result<()>,
    ) -> Result<()> {
        self.transfer(VhostTransferStateDirection::SAVE, ends, read)
    }

    /// Replaces the VM's binder with a snapshot. The rings must be [stopped](Self::stop). If the
    /// daemon refuses it, the daemon's log says why.
    pub fn load(&self, snapshot: &[u8]) -> Result<()> {
        let (reader, writer) = std::io::pipe()?;
        let ends = [writer.into(), reader.into()];
        self.transfer(VhostTransferStateDirection::LOAD, ends, |mut file| file.write_all(snapshot))
    }

    fn transfer(
        &self,
        direction: VhostTransferStateDirection,
        [ours, theirs]: [OwnedFd; 2],
        copy: impl FnOnce(File) -> std::io::Result<()>,
    ) -> Result<()> {
        let phase = VhostTransferStatePhase::STOPPED;
        let other = self.frontend.set_device_state_fd(direction, phase, theirs);
        copy(other.map_err(Error::other)?.unwrap_or(ours.into()))?;
        self.frontend.check_device_state().map_err(Error::other)
    }

    /// Has the daemon set a bit in this file for each page of the shared memory that it writes
    /// from now on, or with `None` stop that. The lowest bit of the first byte is for address 0.
    pub fn log_writes(&self, log: Option<&File>) -> Result<()> {
        if let Some(log) = log {
            let (mmap_size, mmap_handle) = (log.metadata()?.len(), log.as_raw_fd());
            let region = VhostUserDirtyLogRegion { mmap_size, mmap_offset: 0, mmap_handle };
            self.frontend.set_log_base(0, Some(region)).map_err(Error::other)?;
        }
        set_features(&self.frontend, &self.options, log.is_some()).map_err(Error::other)
    }
}
