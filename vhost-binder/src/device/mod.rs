// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The vhost-user device of one connection, and what each thing that a VMM does means for binder.
//!
//! It has a worker thread, and data flows one way through that: `requests`, `session`, the core, its
//! effects, and the port of whichever VM each concerns.

mod crowding;
mod fuse;
mod requests;
mod saved;
mod session;
mod snapshot;
mod throttle;
mod write_read;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use nix::sys::timerfd::{Expiration, TimerFd};
use parking_lot::Mutex;
use vhost::vhost_user::message::{VhostTransferStateDirection, VhostTransferStatePhase};
use vhost::vhost_user::{VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use vhost_user_backend::{VhostUserBackend, VringT};
use virtio_binder_protocol::{CARRIER_TAG, EVENT_RESTARTED};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;
use virtio_queue::QueueT;
use vm_memory::GuestAddressSpace;
use vmm_sys_util::epoll::EventSet;
use vmm_sys_util::event::{
    EventConsumer, EventFlag, EventNotifier, new_event_consumer_and_notifier,
};

use crate::device::crowding::Crowding;
use crate::device::session::Session;
use crate::device::snapshot::Transfer;
use crate::device::throttle::Throttle;
use crate::dispatcher::Dispatcher;
use crate::dispatcher::scheduling::{Kind, Poller};
use crate::guest::dirty_log::{DirtyLog, Logging};
use crate::guest::gate::{self, Pass};
use crate::guest::loss::Watch;
use crate::guest::message;
use crate::guest::port::{Port, State};
use crate::guest::ring::RingError;
use crate::guest::size_of_memory;
use crate::guest::ticker::{Ticker, new_timer, set_timer};
use crate::guest::visibility;
use crate::guest::vm::Vm;
use crate::guest::vring::{self, Memory, Vring};
pub use saved::SavedDevice;

/// The length of the tag in virtio-fs's configuration space. The number of request queues follows.
const TAG_SIZE: usize = 36;

/// The event of [`Device::ticker`]. The library has the numbers below it.
pub const TIMER: u16 = 3;
/// That of [`Device::alarm`].
pub const ALARM: u16 = 4;

/// A worker that has requests does not wait for events, and so looks at its timer this often.
const TIMER_LOOKS: Duration = Duration::from_millis(10);

/// More wake-ups than a VMM's start of the rings accounts for.
const MANY_KICKS: u32 = 12;

/// What a look at the request queue has led to.
enum Look {
    Served(Kind),
    /// The worker is to look again.
    Polling,
    /// A kick has been asked for. An app's request is held until this time, if any is.
    Empty(Option<Instant>),
    /// Requests have to wait.
    Blocked,
}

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
            session.port.set_state(State::Paused);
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
    transfer: Mutex<Option<Transfer>>,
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

    fn reset(&self) {
        let mut worker = self.worker.lock();
        worker.stop();
        worker.session.take_if(|session| !session.survives_restart(true));
    }

    /// Brings the session in line with the rings, and sends the events that are waiting.
    /// Returns false unless both rings run.
    fn resume(&self, events: &Vring, requests: &Vring) -> bool {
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
            message::notify(&session.port, EVENT_RESTARTED, 0);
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
    fn serve_firmware(&self, events: &Vring, requests: &Vring) -> Result<(), RingError> {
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

    fn serve_one(
        &self,
        ring: &Vring,
        now: Duration,
        polls: impl FnOnce() -> bool,
    ) -> Result<Look, RingError> {
        let mut worker = self.worker.lock();
        let Worker { session: Some(session), stopped: false, heard, request, .. } = &mut *worker
        else {
            return Ok(Look::Blocked);
        };
        let Some(_running) = ring.hold_running().filter(|_| !session.is_congested()) else {
            return Ok(Look::Blocked);
        };
        let memory = self.memory.memory();
        let others_wait = || requests::any_wait(ring, &memory);
        session.now = now;
        if session.give_turn(others_wait, &memory) {
            return Ok(Look::Served(session.take_kind()));
        }
        let mut is_polling = false;
        let taken = requests::take(ring, &memory, request, &self.vm, || {
            is_polling = polls();
            is_polling
        })?;
        match taken {
            _ if self.vm.lost_memory.is_set() => Ok(Look::Blocked),
            None if is_polling => Ok(Look::Polling),
            None => Ok(Look::Empty(session.next_turn())),
            Some(taken) => {
                *heard = true;
                session.serve(request, taken, others_wait, &memory);
                Ok(Look::Served(session.take_kind()))
            }
        }
    }

    /// Takes the rests that a costly request has earned.
    fn rest(&self, now: Duration, cost: Duration, throttle: &mut Throttle, pass: &mut Pass) {
        if let Some(session) = &mut self.worker.lock().session {
            session.rest(|| throttle.app_rest(now, cost));
        }
        Pass::unlocked(pass, || std::thread::sleep(throttle.worker_rest(now, cost)));
    }

    fn wake_at(&self, time: Instant) {
        let left = time.saturating_duration_since(Instant::now()) + Duration::from_nanos(1);
        set_timer(&self.alarm, Expiration::OneShot(left.into()));
    }

    fn tick(&self, ring: &Vring) {
        let is_due = self.ticker.timer.wait().is_ok();
        if let Worker { session: Some(session), stopped: false, .. } = &mut *self.worker.lock()
            && let (true, Some(_running)) = (is_due, ring.hold_running())
        {
            session.now = self.dispatcher.now();
            session.tick(&self.memory.memory());
        }
    }

    fn serve_all(&self, ring: &Vring, pass: &mut Pass) -> Result<(), RingError> {
        let (poller, throttle, crowding) = &mut *self.pacing.lock();
        let load = &self.dispatcher.load;
        let mut now = self.dispatcher.now();
        let mut last_tick = now;
        loop {
            Pass::bump(pass);
            let (start, cpu_time) = (now, throttle.start());
            let polls = || poller.should_look_again(start, || load.has_spare_core());
            let kind = match self.serve_one(ring, start, polls)? {
                Look::Served(kind) => Some(kind),
                Look::Polling => None,
                Look::Empty(next_turn) => {
                    next_turn.into_iter().for_each(|time| self.wake_at(time));
                    return Ok(());
                }
                // What ends the wait is an event of its own: a restart, or buffers for events.
                Look::Blocked => return requests::await_one(ring, &self.memory.memory()),
            };
            now = self.dispatcher.now();
            let cost = throttle.cost(cpu_time, now - start);
            let Some(kind) = kind else { continue };
            if let Some(cost) = cost {
                self.rest(now, cost, throttle, pass);
                now = self.dispatcher.now();
            }
            poller.served(kind, now);
            if let Some(time) = crowding.check(now, || load.waiting_tasks())
                && let Some(session) = &self.worker.lock().session
            {
                session.report_crowding(time);
            }
            if now - last_tick >= TIMER_LOOKS {
                last_tick = now;
                self.tick(ring);
            }
        }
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
