// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! vhost-user's device state: how a VMM takes a snapshot of one VM's binder, and gives one back.
//!
//! The snapshot passes through a memfd of the daemon's in place of the VMM's pipe. So no thread
//! ever waits for a VMM to read or to write.

use std::fs::File;
use std::io;
use std::time::Instant;

use anyhow::{Context, Error, ensure};
use log::Level;
use rustix::fs::{MemfdFlags, memfd_create};
use vhost::vhost_user::message::VhostTransferStateDirection as Direction;
use vhost_user_backend::VringT;
use vm_memory::GuestAddressSpace;

use super::{Device, Worker};
use crate::memory::{Imprint, witnesses};
use crate::pacing::gate;
use crate::port::{Vring, vring};
use crate::session::SessionSnapshot;
use crate::snapshot_file::{self, Input, Output, Unrestorable, require};

/// What the VMM's next `CHECK_DEVICE_STATE` is about.
pub enum SnapshotTransfer {
    Saved,
    Loading(File),
}

impl Device {
    fn refuse(&self, what: &str, why: &dyn std::fmt::Display) -> io::Error {
        self.vm.warn(format_args!("{what}, because {why}"));
        io::Error::other(why.to_string())
    }

    fn require_stopped(&self) -> io::Result<()> {
        if self.rings.get().is_some_and(|[events, _]| vring::is_running(&events.get_ref())) {
            return Err(io::Error::other("its VMM has not stopped the device"));
        }
        Ok(())
    }

    /// Returns the file that the VMM is to read or to write.
    pub(super) fn begin_transfer(&self, direction: Direction) -> io::Result<File> {
        let begin = || -> anyhow::Result<File> {
            self.require_stopped()?;
            let file = File::from(memfd_create("vhost-binder-snapshot", MemfdFlags::CLOEXEC)?);
            *self.transfer.lock() = Some(match direction {
                Direction::SAVE => self.take_snapshot(&file).map(|()| SnapshotTransfer::Saved)?,
                Direction::LOAD => SnapshotTransfer::Loading(file.try_clone()?),
            });
            Ok(file)
        };
        *self.transfer.lock() = None;
        let what = match direction {
            Direction::SAVE => "it cannot be saved",
            Direction::LOAD => "it cannot be restored",
        };
        begin().map_err(|error| self.refuse(what, &error))
    }

    pub(super) fn end_transfer(&self) -> io::Result<()> {
        match self.transfer.lock().take() {
            Some(SnapshotTransfer::Saved) => Ok(()),
            Some(SnapshotTransfer::Loading(file)) => {
                let loaded = self.load_snapshot(&file);
                loaded.map_err(|why| self.refuse("its snapshot is refused", &why))
            }
            None => Err(self.refuse("its snapshot is lost", &"this process did not begin with it")),
        }
    }

    /// Notes what a snapshot needs of rings that a VMM has just begun to stop. A reload would
    /// forget where they are.
    pub(super) fn note_stop(&self, worker: &mut Worker) {
        let (memory, rings) = (self.memory.memory(), self.rings.wait());
        let of_ring = |ring: &Vring| vring::written_ranges(ring.get_ref().get_queue(), &memory);
        worker.ring_ranges = rings.iter().flat_map(of_ring).collect();
        // The VMM reads its log for the last time before it asks for the snapshot.
        if self.logging.lock().is_on {
            witnesses::choose(&memory);
        }
    }

    fn take_snapshot(&self, file: &File) -> anyhow::Result<()> {
        let (is_logged, has_gaps) = {
            let logging = self.logging.lock();
            (logging.is_on, logging.has_gaps())
        };
        ensure!(!has_gaps, "its VMM's dirty log does not cover all of its memory");
        let (mut state, most) = (Output::default(), self.vm.policy.budgets.largest_snapshot());
        let turn = self.vm.turns.wait();
        let start = Instant::now();
        // Another VM's worker may be between a change to the core and the event that tells of it.
        let closed = gate::close(gate::LONGEST_REQUEST);
        let closed = closed.context("one of the daemon's threads is stuck")?;
        let worker = self.worker.lock();
        self.dispatcher.relay.require_private_memory(&self.vm.name).map_err(Error::msg)?;
        state.put(&(worker.started, worker.session.is_some()));
        worker.session.iter().for_each(|session| session.write_snapshot(&mut state));
        // A VMM that logs has copied the memory before the guest runs again.
        let session = worker.session.as_ref();
        let ranges =
            session.filter(|_| !is_logged).map(|it| it.written_ranges(&worker.ring_ranges));
        let (ranges, inherited) =
            (ranges.unwrap_or_default(), session.and_then(|it| it.port.imprint().clone()));
        drop((worker, closed, turn));

        let imprint = inherited.or_else(|| Imprint::of(&self.memory.memory(), ranges, most / 2));
        let imprint = imprint.context("its programs hold too many buffers")?;
        ensure!(!self.vm.lost_memory.is_set(), "some of its memory is lost");
        let mut to = Output::default();
        to.put(&imprint.witnesses);
        to.0.append(&mut state.0);
        to.put(&imprint.pieces);
        ensure!(to.0.len() as u64 <= most, "its snapshot would be larger than its budgets allow");
        to.write_to(file)?;
        self.vm.log(Level::Info, format_args!("saved in {:.1?}", start.elapsed()));
        Ok(())
    }

    fn load_snapshot(&self, file: &File) -> Result<(), Unrestorable> {
        self.require_stopped()?;
        let _turn = self.vm.turns.wait();
        let start = Instant::now();
        // The guest's memory is the snapshot's now. If that is refused and the VMM goes on all the
        // same, the driver is told to start anew.
        let pass = gate::pass();
        *self.worker.lock() = Worker::default();
        drop(pass);
        let (version, body) =
            snapshot_file::read_body(file, self.vm.policy.budgets.largest_snapshot())?;
        let from = &mut Input(&body);
        let witnesses = Imprint::read_witnesses(from)?;
        let (started, has_session): (bool, bool) = from.take()?;
        let saved =
            has_session.then(|| SessionSnapshot::read(from, &self.vm, version)).transpose()?;
        let imprint = Imprint { witnesses, pieces: Imprint::read_pieces(from, version)? };
        require(from.0.is_empty(), "bytes follow its end")?;

        let _pass = gate::pass();
        let mut worker = self.worker.lock();
        worker.started = started;
        worker.session = saved.map(|saved| {
            let mut session = self.new_session(&self.rings.wait()[0]);
            session.load_snapshot(saved);
            *session.port.imprint() = session.is_greeted().then_some(imprint);
            session
        });
        worker.stop();
        self.vm.log(Level::Info, format_args!("restored in {:.1?}", start.elapsed()));
        Ok(())
    }

    /// For each table that a VMM passes between a restore and the start of the rings.
    pub(super) fn require_restored_memory(&self, worker: &Worker) -> io::Result<()> {
        let missing = worker.session.as_ref().and_then(|session| {
            witnesses::find_missing(
                &self.memory.memory(),
                &session.port.imprint().as_ref()?.witnesses,
            )
        });
        missing.map_or(Ok(()), |address| {
            let why = format!(
                "its memory at {address:#x} has not been filled, and the daemon would read and \
                 leave zeros there; have the VMM restore all memory first, and not on demand"
            );
            Err(self.refuse("it cannot be restored", &why))
        })
    }
}
