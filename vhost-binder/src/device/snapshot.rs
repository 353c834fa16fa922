// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! vhost-user's device state: how a VMM takes a snapshot of one VM's binder, and gives one back.
//!
//! The snapshot passes through a memfd of the daemon's in place of the VMM's pipe. So no thread
//! ever waits for a VMM to read or to write.

use std::fs::File;
use std::io;
use std::time::Instant;

use log::Level;
use rustix::fs::{MemfdFlags, memfd_create};
use vhost::vhost_user::message::VhostTransferStateDirection as Direction;
use vhost_user_backend::VringT;
use vm_memory::GuestAddressSpace;

use super::session::SessionSnapshot;
use super::{Device, Worker};
use crate::guest::{gate, vring, witnesses};
use crate::snapshot::{self, Input, Output, Refusal, require};

/// What the VMM's next `CHECK_DEVICE_STATE` is about.
pub enum Transfer {
    Saved,
    Loading(File),
}

impl Device {
    fn refuse(&self, what: &str, why: &dyn std::fmt::Display) -> io::Error {
        self.vm.warn(format_args!("{what}, because {why}"));
        io::Error::other(why.to_string())
    }

    fn require_stopped(&self) -> io::Result<()> {
        if self.events.get().is_some_and(|ring| vring::is_running(&ring.get_ref())) {
            return Err(io::Error::other("its VMM has not stopped the device"));
        }
        Ok(())
    }

    /// Returns the file that the VMM is to read or to write.
    pub(super) fn begin_transfer(&self, direction: Direction) -> io::Result<File> {
        let begin = || {
            self.require_stopped()?;
            let file = File::from(memfd_create("vhost-binder-snapshot", MemfdFlags::CLOEXEC)?);
            *self.transfer.lock() = Some(match direction {
                Direction::SAVE => self.take_snapshot(&file).map(|()| Transfer::Saved)?,
                Direction::LOAD => Transfer::Loading(file.try_clone()?),
            });
            Ok(file)
        };
        *self.transfer.lock() = None;
        let what = match direction {
            Direction::SAVE => "it cannot be saved",
            Direction::LOAD => "it cannot be restored",
        };
        begin().map_err(|error: io::Error| self.refuse(what, &error))
    }

    pub(super) fn end_transfer(&self) -> io::Result<()> {
        match self.transfer.lock().take() {
            Some(Transfer::Saved) => Ok(()),
            Some(Transfer::Loading(file)) => {
                let loaded = self.load_snapshot(&file);
                loaded.map_err(|why| self.refuse("its snapshot is refused", &why))
            }
            None => Err(self.refuse("its snapshot is lost", &"this process did not begin with it")),
        }
    }

    fn take_snapshot(&self, file: &File) -> io::Result<()> {
        let (start, logging, mut to) = (Instant::now(), self.logging.lock(), Output::default());
        if logging.has_gaps() {
            return Err(io::Error::other("its VMM's dirty log does not cover all of its memory"));
        }
        // A VMM that logs copies the memory before the guest runs again, and may skip free pages.
        to.put(&if logging.is_on { Vec::new() } else { witnesses::choose(&self.memory.memory()) });
        // Another VM's worker may be between a change to the core and the event that tells of it.
        let closed = gate::close(gate::LONGEST_REQUEST);
        let closed = closed.ok_or(io::Error::other("one of the daemon's threads is stuck"))?;
        let worker = self.worker.lock();
        to.put(&(worker.started, worker.session.is_some()));
        worker.session.iter().for_each(|session| session.write_snapshot(&mut to));
        drop((worker, closed));
        if self.vm.lost_memory.is_set() {
            return Err(io::Error::other("some of its memory is lost"));
        }
        to.write_to(file)?;
        self.vm.log(Level::Info, format_args!("saved in {:.1?}", start.elapsed()));
        Ok(())
    }

    fn load_snapshot(&self, file: &File) -> Result<(), Refusal> {
        let start = Instant::now();
        self.require_stopped()?;
        // The guest's memory is the snapshot's now. If that is refused and the VMM goes on all the
        // same, the driver is told to start anew.
        let pass = gate::pass();
        *self.worker.lock() = Worker::default();
        drop(pass);
        let body = snapshot::read_body(file, self.vm.policy.budgets.largest_snapshot())?;
        let from = &mut Input(&body);
        let witnesses = from.list(witnesses::MOST, Refusal::Invalid("it names too many pages"))?;
        let (started, has_session): (bool, bool) = from.take()?;
        let saved = has_session.then(|| SessionSnapshot::read(from, &self.vm)).transpose()?;
        require(from.0.is_empty(), "bytes follow its end")?;

        let _pass = gate::pass();
        let mut worker = self.worker.lock();
        (worker.started, worker.witnesses) = (started, witnesses);
        worker.session = saved.map(|saved| {
            let mut session = self.new_session(self.events.wait());
            session.load_snapshot(saved);
            session
        });
        worker.stop();
        self.vm.log(Level::Info, format_args!("restored in {:.1?}", start.elapsed()));
        Ok(())
    }

    /// For each table that a VMM passes between a restore and the start of the rings.
    pub(super) fn require_restored_memory(&self, worker: &Worker) -> io::Result<()> {
        let missing = witnesses::find_missing(&self.memory.memory(), &worker.witnesses);
        missing.map_or(Ok(()), |address| {
            let why = format!(
                "its memory at {address:#x} has not been filled, and the daemon would read and \
                 leave zeros there; have the VMM restore all memory first, and not on demand"
            );
            Err(self.refuse("it cannot be restored", &why))
        })
    }
}
