// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What a reload hands over of one device. Its memory and its rings are not part of that, since the
//! supervisor repeats the VMM's messages about those.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use binder_core::records::since;
use serde::{Deserialize, Serialize};
use vhost_user_backend::VringT;

use super::Device;
use crate::dispatcher::Dispatcher;
use crate::memory::{GuestMemoryMmap, Memory};
use crate::port::Vring;
use crate::session::SavedSession;
use crate::vm::Vm;

#[derive(Serialize, Deserialize)]
pub struct SavedDevice {
    stopped: bool,
    started: bool,
    heard: bool,
    session: Option<SavedSession>,
    #[serde(deserialize_with = "since::<4, _, _>")]
    ring_ranges: Vec<Range<u64>>,
}

impl SavedDevice {
    pub fn has_driver(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.greeted)
    }
}

impl Device {
    pub fn save(&self) -> SavedDevice {
        let worker = self.worker.lock();
        let session = worker.session.as_ref().map(|session| session.save());
        SavedDevice {
            stopped: worker.stopped,
            started: worker.started,
            heard: worker.heard,
            session,
            ring_ranges: worker.ring_ranges.clone(),
        }
    }

    /// Gives the worker its first event, which a restored session depends on. This must come
    /// before any message of the VMM's, since a kick would hold the worker up at the gate.
    pub fn meet_worker(&self) {
        self.wake_at(Instant::now());
        self.rings.wait();
    }

    /// This does not touch the guest.
    pub fn restore(&self, saved: SavedDevice) {
        let mut worker = self.worker.lock();
        (worker.stopped, worker.started, worker.heard) =
            (saved.stopped, saved.started, saved.heard);
        worker.ring_ranges = saved.ring_ranges;
        worker.session = saved.session.map(|saved| {
            let mut session = self.new_session(&self.rings.wait()[0]);
            session.restore(saved);
            session
        });
    }

    /// A device with no memory, for a session whose VMM went during the reload. Dropping it ends
    /// that session.
    pub fn without_vmm(dispatcher: Arc<Dispatcher>, vm: Arc<Vm>) -> io::Result<Self> {
        let memory = Memory::new(GuestMemoryMmap::new());
        let ring = Vring::new(memory.clone(), 1).map_err(io::Error::other)?;
        let device = Self::new(dispatcher, vm, memory)?;
        device.rings.get_or_init(|| [ring.clone(), ring]);
        Ok(device)
    }
}
