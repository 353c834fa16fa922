// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Tells a reboot from a pause. A VMM stops the rings in the same way for both, so a guest's peers
//! learn of a hard reset only once the rings start again.
//!
//! Rings that start where they stopped end a pause. Rings that start at index 0, a `RESET_DEVICE`
//! and firmware's request mean a new boot, which ends the session unless its driver has announced
//! a suspend. Rings that have been used before a new connection, and whose session nobody has,
//! mean that the daemon has crashed or been restarted.

use vhost_user_backend::VringT;
use virtio_binder_protocol::EVENT_RESTARTED;
use virtio_queue::QueueT;
use vm_memory::GuestAddressSpace;

use super::{Device, Worker, requests};
use crate::memory::visibility;
use crate::port::{RingError, Vring, events, vring};
use crate::session::Session;

/// More wake-ups than a VMM's start of the rings accounts for.
const MANY_KICKS: u32 = 12;

impl Device {
    pub(super) fn reset(&self) {
        let mut worker = self.worker.lock();
        worker.stop();
        worker.session.take_if(|session| !session.survives_restart(true));
    }

    /// Brings the session in line with the rings, and sends the events that are waiting.
    /// Returns false unless both rings run.
    pub(super) fn resume(&self, events: &Vring, requests: &Vring) -> bool {
        let mut worker = self.worker.lock();
        if worker.disconnected
            || ![events, requests].iter().all(|ring| vring::is_running(&ring.get_ref()))
        {
            return false;
        }
        let was_stopped = std::mem::take(&mut worker.stopped);
        if was_stopped {
            worker.ring_ranges = Vec::new();
            let was_reset = events.queue_next_avail() == 0;
            worker.session.take_if(|session| !session.survives_restart(was_reset));
        }
        self.watch_for_unseen_rings(&mut worker, requests);
        let inherited =
            !std::mem::replace(&mut worker.started, true) && events.queue_next_avail() != 0;
        let session = worker.session.get_or_insert_with(|| self.new_session(events));
        if inherited {
            self.vm.log(
                log::Level::Info,
                format_args!(
                    "its driver had a session before this connection, and is told to start anew"
                ),
            );
            events::notify(&session.port, EVENT_RESTARTED, 0);
        }
        if inherited || was_stopped {
            // The guest may still await the interrupt for an event that the last daemon wrote, or
            // that was written just before a snapshot. This fails only if one is pending.
            let _ = events.signal_used_queue();
        }
        session.flush();
        true
    }

    /// Notices rings that the daemon cannot see. They look empty, although their driver kicks.
    fn watch_for_unseen_rings(&self, worker: &mut Worker, requests: &Vring) {
        if worker.heard || worker.session.as_ref().is_some_and(Session::is_greeted) {
            return;
        }
        let memory = self.memory.memory();
        let is_empty = !requests::any_wait(requests, &memory);
        let address = requests.get_ref().get_queue().avail_ring();
        worker.empty_kicks = if is_empty { worker.empty_kicks.saturating_add(1) } else { 0 };
        if worker.empty_kicks == MANY_KICKS
            || (worker.empty_kicks == 1 && visibility::is_blank(&memory, address))
        {
            visibility::report(&self.vm, &memory, address, "so its driver cannot attach");
        }
    }

    /// Answers firmware, which starts only the request queue. Its presence means a new boot.
    pub(super) fn serve_firmware(&self, events: &Vring, requests: &Vring) -> Result<(), RingError> {
        if !events.get_ref().get_queue().ready()
            && requests::refuse_fuse(requests, &self.memory.memory(), &self.vm)?
        {
            self.vm.log(
                log::Level::Info,
                format_args!("its firmware has tried the device as virtio-fs, and was turned away"),
            );
            self.reset();
        }
        Ok(())
    }
}
