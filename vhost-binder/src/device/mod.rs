// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The vhost-user device of one connection, and its answers to a VMM's messages.
//!
//! It has a worker thread, and data flows one way through that: `requests`, the session, the core,
//! its effects, and the port of whichever VM each concerns.

mod fuse;
mod reboot;
mod reload;
mod requests;
mod snapshot;
mod worker;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use nix::sys::timerfd::TimerFd;
use parking_lot::Mutex;
use vhost::vhost_user::message::{VhostTransferStateDirection, VhostTransferStatePhase};
use vhost::vhost_user::{VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use vhost_user_backend::{VhostUserBackend, VringT};
use virtio_binder_protocol::CARRIER_TAG;
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;
use virtio_queue::QueueT;
use vm_memory::GuestAddressSpace;
use vmm_sys_util::epoll::EventSet;
use vmm_sys_util::event::{
    EventConsumer, EventFlag, EventNotifier, new_event_consumer_and_notifier,
};

use crate::dispatcher::Dispatcher;
use crate::memory::{DirtyLog, Logging, Memory, Watch, size_of_memory};
use crate::pacing::{Crowding, Poller, Throttle, Ticker, gate, new_timer};
use crate::port::{Port, PortState, Vring};
use crate::session::Session;
use crate::vm::Vm;
pub use reload::SavedDevice;
use snapshot::SnapshotTransfer;

/// The length of the tag in virtio-fs's configuration space. The number of request queues follows.
const TAG_SIZE: usize = 36;

/// The event of [`Device::ticker`]. The library has the numbers below it.
pub const TIMER: u16 = 3;
/// That of [`Device::alarm`].
pub const ALARM: u16 = 4;

#[derive(Default)]
struct Worker {
    session: Option<Session>,
    /// The rings were stopped, which is a pause or a reset. Their restart will tell which.
    stopped: bool,
    /// The rings have run on this connection.
    started: bool,
    disconnected: bool,
    /// A request has come since the rings started.
    heard: bool,
    /// The wake-ups until then.
    empty_kicks: u32,
    request: Vec<u8>,
    /// What the daemon had written through the rings when they stopped, until they start.
    ring_ranges: Vec<Range<u64>>,
}

impl Worker {
    fn stop(&mut self) {
        (self.stopped, self.heard, self.empty_kicks) = (true, false, 0);
        if let Some(session) = &self.session {
            session.port.set_state(PortState::Paused);
        }
    }
}

pub struct Device {
    dispatcher: Arc<Dispatcher>,
    vm: Arc<Vm>,
    memory: Memory,
    /// Held for one request at a time, so that the VMM's messages take effect between requests.
    worker: Mutex<Worker>,
    /// The worker's alone.
    pacing: Mutex<(Poller, Throttle, Crowding)>,
    exit: Mutex<Option<(EventConsumer, EventNotifier)>>,
    /// The library shows the rings only to the worker, which notes them at its first event.
    rings: OnceLock<[Vring; 2]>,
    /// These two are for the thread of the VMM's messages alone.
    logging: Mutex<Logging>,
    transfer: Mutex<Option<SnapshotTransfer>>,
    /// For the worker to watch.
    pub ticker: Arc<Ticker>,
    /// Likewise. It rings when an app's rest ends.
    pub alarm: TimerFd,
    /// Last, so that it outlives the session.
    pub memory_watch: Watch,
}

impl Device {
    pub fn new(dispatcher: Arc<Dispatcher>, vm: Arc<Vm>, memory: Memory) -> io::Result<Self> {
        let exit = Mutex::new(Some(new_event_consumer_and_notifier(
            EventFlag::NONBLOCK | EventFlag::CLOEXEC,
        )?));
        let poller = Poller::new(dispatcher.config.poll);
        let pacing = Mutex::new((poller, Throttle::default(), Crowding::default()));
        Ok(Self {
            memory_watch: Watch::new(vm.lost_memory.clone(), memory.clone()),
            dispatcher,
            vm,
            memory,
            worker: Mutex::default(),
            pacing,
            exit,
            rings: OnceLock::new(),
            logging: Mutex::default(),
            transfer: Mutex::default(),
            ticker: Arc::new(Ticker::new()?),
            alarm: new_timer()?,
        })
    }

    /// Ends the VM's processes, and serves no more requests.
    pub fn disconnect(&self) {
        *self.worker.lock() = Worker { disconnected: true, ..Worker::default() };
    }

    fn new_session(&self, events: &Vring) -> Session {
        let port = Port::new(
            Arc::clone(&self.vm),
            self.memory.clone(),
            events.clone(),
            Arc::clone(&self.ticker),
        );
        Session::new(Arc::clone(&self.dispatcher), port)
    }
}

impl VhostUserBackend for Device {
    type Bitmap = DirtyLog;
    type Vring = Vring;

    fn num_queues(&self) -> usize {
        2
    }

    fn max_queue_size(&self) -> usize {
        32768
    }

    fn features(&self) -> u64 {
        (1 << VIRTIO_F_VERSION_1)
            | (1 << VIRTIO_RING_F_EVENT_IDX)
            | VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits()
            | VhostUserVirtioFeatures::LOG_ALL.bits()
    }

    fn acked_features(&self, features: u64) {
        let mut logging = self.logging.lock();
        logging.is_on = features & VhostUserVirtioFeatures::LOG_ALL.bits() != 0;
        logging.update(&self.memory.memory());
    }

    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        VhostUserProtocolFeatures::MQ
            | VhostUserProtocolFeatures::CONFIG
            | VhostUserProtocolFeatures::REPLY_ACK
            | VhostUserProtocolFeatures::RESET_DEVICE
            | VhostUserProtocolFeatures::CONFIGURE_MEM_SLOTS
            | VhostUserProtocolFeatures::LOG_SHMFD
            | VhostUserProtocolFeatures::DEVICE_STATE
    }

    /// That of the virtio-fs carrier. Any range reads, because a failure makes some VMMs panic.
    fn get_config(&self, offset: u32, size: u32) -> Vec<u8> {
        let tag = CARRIER_TAG.bytes().chain(std::iter::repeat(0)).take(TAG_SIZE);
        let space = tag.chain(1u32.to_le_bytes()).skip(offset as usize);
        space.chain(std::iter::repeat(0)).take(size as usize).collect()
    }

    // Each queue knows this of itself.
    fn set_event_idx(&self, _enabled: bool) {}

    // The library has already swapped the table inside `self.memory`.
    fn update_memory(&self, _memory: Memory) -> io::Result<()> {
        self.memory_watch.note_table();
        self.logging.lock().update(&self.memory.memory());
        let allowance = self.vm.policy.budgets.allowance(size_of_memory(&self.memory.memory()));
        self.dispatcher.lock().core.bound_memory(self.vm.id, allowance.core);
        self.require_restored_memory(&self.worker.lock())
    }

    fn set_device_state_fd(
        &self,
        direction: VhostTransferStateDirection,
        _phase: VhostTransferStatePhase,
        _pipe: File,
    ) -> io::Result<Option<File>> {
        self.begin_transfer(direction).map(Some)
    }

    fn check_device_state(&self) -> io::Result<()> {
        self.end_transfer()
    }

    fn reset_device(&self) {
        let _pass = gate::pass();
        self.reset();
    }

    fn stop_vring(&self, _index: u32) -> io::Result<()> {
        let _pass = gate::pass();
        let mut worker = self.worker.lock();
        let was_running = worker.started && !worker.stopped;
        worker.stop();
        if was_running {
            self.note_stop(&mut worker);
        }
        Ok(())
    }

    fn exit_event(&self, _thread: usize) -> Option<(EventConsumer, EventNotifier)> {
        self.exit.lock().take()
    }

    // An error from here would end the worker for good, so none is returned.
    fn handle_event(
        &self,
        event: u16,
        _set: EventSet,
        rings: &[Vring],
        _thread: usize,
    ) -> io::Result<()> {
        if let [events, requests] = rings {
            self.rings.get_or_init(|| [events.clone(), requests.clone()]);
            let pass = &mut gate::pass();
            let runs = self.resume(events, requests);
            match event {
                TIMER => self.tick(requests),
                // This fails if it has been set again since it rang.
                ALARM => _ = self.alarm.wait(),
                _ => self.vm.activity.kicks.count_if(true),
            }
            let served = if runs { Ok(()) } else { self.serve_firmware(events, requests) };
            if let Err(error) = served.and_then(|()| self.serve_all(requests, pass))
                && !self.vm.lost_memory.is_set()
            {
                let address = requests.get_ref().get_queue().avail_ring();
                self.vm.warn(format_args!(
                    "the request queue at {address:#x} is broken: {error}; check that the VM's memory is shared"
                ));
            }
        }
        Ok(())
    }
}
