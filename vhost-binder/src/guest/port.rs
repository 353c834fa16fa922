// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The one way into a guest's memory for what other VMs send it.
//!
//! A port belongs to one session of one boot. Once it is closed it writes nothing, so whatever
//! was on its way to the previous boot is lost with it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use binder_core::records::since;
use parking_lot::{Mutex, MutexGuard, RwLock};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use vhost_user_backend::VringT;
use virtio_binder_protocol::{EVENT_NOP, Event};
use virtio_queue::{Queue, QueueT};
use vm_memory::{Address, Bytes, GuestAddressSpace, GuestMemoryBackend};
use zerocopy::IntoBytes;

use crate::config::Allowance;
use crate::guest::imprint::Imprint;
use crate::guest::mutex::WorkerMutex;
use crate::guest::programs::Programs;
use crate::guest::ticker::Ticker;
use crate::guest::vm::Vm;
use crate::guest::vring::{self, Memory, Vring, VringState};
use crate::guest::{GuestMemoryMmap, size_of_memory};

/// Past this many waiting events, the VM's requests wait too. What others can add is bounded by
/// its blocked threads.
pub const CONGESTED: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Running,
    Paused,
    Closed,
}

#[derive(Debug, thiserror::Error)]
enum EventError {
    #[error(transparent)]
    Queue(#[from] virtio_queue::Error),
    #[error(transparent)]
    Memory(#[from] vm_memory::GuestMemoryError),
    #[error("a buffer is too small or not writable")]
    BadBuffer,
}

pub struct Port {
    pub vm: Arc<Vm>,
    /// No other lock is taken while this is held.
    pub programs: Mutex<Programs>,
    pub ticker: Arc<Ticker>,
    memory: Memory,
    ring: Vring,
    /// Held for reading during each write to the guest, so that a change waits for those.
    state: RwLock<State>,
    /// Events that the guest has no buffers for yet. Taken after `state` and before the ring.
    backlog: WorkerMutex<VecDeque<Box<[u8]>>>,
    /// Something is to be written once the guest runs. This spares most wake-ups the relay's lock.
    write_pending: AtomicBool,
    /// Deliveries have to go through the relay, since the guest's agent is behind.
    is_held: AtomicBool,
}

#[derive(Serialize, Deserialize)]
pub struct SavedPort {
    programs: Programs,
    state: State,
    pub backlog: Vec<ByteBuf>,
    #[serde(deserialize_with = "since::<4, _, _>")]
    imprint: Option<Imprint>,
}

impl Port {
    pub fn new(vm: Arc<Vm>, memory: Memory, ring: Vring, ticker: Arc<Ticker>) -> Self {
        Self {
            vm,
            programs: Mutex::default(),
            ticker,
            memory,
            ring,
            state: RwLock::new(State::Running),
            backlog: WorkerMutex::default(),
            write_pending: AtomicBool::new(false),
            is_held: AtomicBool::new(false),
        }
    }

    /// A port on the same ring, for the next session.
    pub fn successor(&self) -> Self {
        Self::new(
            Arc::clone(&self.vm),
            self.memory.clone(),
            self.ring.clone(),
            Arc::clone(&self.ticker),
        )
    }

    pub fn save(&self) -> SavedPort {
        let (programs, state) = (self.programs.lock().clone(), *self.state.read());
        let backlog = self.backlog.lock().iter().map(|event| ByteBuf::from(&**event)).collect();
        SavedPort { programs, state, backlog, imprint: self.imprint().clone() }
    }

    pub fn restore(&self, SavedPort { programs, state, backlog, imprint }: SavedPort) {
        *self.programs.lock() = programs;
        self.set_state(state);
        *self.imprint() = imprint;
        *self.backlog.lock() = backlog.into_iter().map(ByteBuf::into_boxed_slice).collect();
        self.write_pending.store(true, Ordering::SeqCst);
    }

    pub fn set_state(&self, state: State) {
        *self.state.write() = state;
        self.imprint().take_if(|_| state != State::Paused);
    }

    /// That of the snapshot from which this session has been loaded, while it has not run yet.
    pub fn imprint(&self) -> MutexGuard<'_, Option<Imprint>> {
        self.ring.imprint.lock()
    }

    /// Runs `write` on the guest's memory, unless the guest is stopped.
    pub fn while_running<T>(&self, write: impl FnOnce(&GuestMemoryMmap) -> T) -> Option<T> {
        let state = self.state.read();
        let _running = self.ring.hold_running()?;
        (*state == State::Running).then(|| write(&self.memory.memory()))
    }

    /// Like [`Self::while_running`], but a stopped guest is noted for [`Self::take_missed_write`].
    pub fn now_or_later<T>(&self, write: impl FnOnce(&GuestMemoryMmap) -> T) -> Option<T> {
        // First, so that a resume cannot come between the attempt and the note.
        self.write_pending.store(true, Ordering::SeqCst);
        self.while_running(write).inspect(|_| self.write_pending.store(false, Ordering::SeqCst))
    }

    pub fn take_missed_write(&self) -> bool {
        self.write_pending.load(Ordering::SeqCst)
            && self.write_pending.swap(false, Ordering::SeqCst)
    }

    pub fn set_held(&self, is_held: bool) {
        self.is_held.store(is_held, Ordering::Release);
    }

    pub fn is_held(&self) -> bool {
        self.is_held.load(Ordering::Acquire)
    }

    /// How much of its guest's memory the VMM has passed.
    pub fn memory_size(&self) -> u64 {
        size_of_memory(&self.memory.memory())
    }

    pub fn allowance(&self) -> Allowance {
        self.vm.policy.budgets.allowance(self.memory_size())
    }

    pub fn is_congested(&self) -> bool {
        self.backlog.lock().len() >= CONGESTED
    }

    /// Sends the event that these parts make up, now or when the guest can take it.
    pub fn send(&self, parts: &[&[u8]]) {
        self.deliver(Some(parts));
    }

    /// Sends the events that are waiting.
    pub fn flush(&self) {
        self.deliver(None);
    }

    fn deliver(&self, event: Option<&[&[u8]]>) {
        let state = self.state.read();
        // An event could announce bytes that went nowhere.
        if *state == State::Closed || self.vm.lost_memory.is_set() {
            return;
        }
        let mut backlog = self.backlog.lock();
        let mut ring = self.ring.get_mut();
        let mut unsent = event;
        if *state == State::Running
            && vring::is_running(&ring)
            && let Err(error) =
                drain(&mut ring, &self.memory.memory(), &self.vm, &mut backlog, &mut unsent)
        {
            self.vm.warn(format_args!("the event queue is broken: {error}"));
        }
        backlog.extend(unsent.map(|parts| parts.concat().into()));
        if backlog.is_empty() {
            backlog.shrink_to(CONGESTED);
        }
    }
}

/// Writes the backlog and then `event`, as far as there are buffers, and takes out what it wrote.
fn drain(
    ring: &mut VringState,
    memory: &GuestMemoryMmap,
    vm: &Vm,
    backlog: &mut VecDeque<Box<[u8]>>,
    event: &mut Option<&[&[u8]]>,
) -> Result<(), EventError> {
    let before = ring.get_queue().next_used();
    let mut kicks_wanted = false;
    loop {
        let written = match (backlog.front(), *event) {
            (Some(oldest), _) => put(ring, memory, &[oldest])?.then(|| drop(backlog.pop_front())),
            (None, Some(parts)) => put(ring, memory, parts)?.then(|| *event = None),
            (None, None) => break,
        };
        // Kicks for new buffers matter only while events wait. Look once more after asking.
        match written {
            Some(()) => kicks_wanted = false,
            None if kicks_wanted => break,
            None => kicks_wanted = ask_for_buffers(ring.get_queue_mut(), memory).map(|()| true)?,
        }
    }
    if !kicks_wanted {
        ring.get_queue_mut().disable_notification(memory)?;
    }
    if ring.get_queue().next_used() == before {
        return Ok(());
    }
    if ring.get_queue().next_avail() == 0 {
        put(ring, memory, &[Event { kind: EVENT_NOP, ..Event::default() }.as_bytes()])?;
    }
    Ok(vring::notify(ring, memory, vm)?)
}

/// How many buffers have to be free beyond the one that an event takes. A ring that restarts at
/// index 0 is taken for a new boot, so the event that leads there is followed by another.
fn spare_buffers(queue: &Queue) -> u16 {
    u16::from(queue.next_avail() == u16::MAX && queue.size() > 1)
}

/// Asks for a kick when there are enough buffers for the next event.
fn ask_for_buffers(queue: &mut Queue, memory: &GuestMemoryMmap) -> Result<(), EventError> {
    let next = queue.next_avail();
    queue.set_next_avail(next.wrapping_add(spare_buffers(queue)));
    let asked = queue.enable_notification(memory);
    queue.set_next_avail(next);
    Ok(asked.map(drop)?)
}

/// Writes one event into the next buffer, if there is one.
fn put(
    ring: &mut VringState,
    memory: &GuestMemoryMmap,
    parts: &[&[u8]],
) -> Result<bool, EventError> {
    let queue = ring.get_queue_mut();
    if spare_buffers(queue) > 0
        && matches!(queue.avail_idx(memory, Ordering::Acquire)?.0, 0 | u16::MAX)
    {
        return Ok(false);
    }
    let Some(chain) = vring::pop(queue, memory)? else { return Ok(false) };
    let head = chain.head_index();
    // This runs on other VMs' threads, so a long chain of empty buffers must not hold it up.
    let mut buffers = chain
        .take(vring::LONGEST_CHAIN)
        .filter(|descriptor| descriptor.is_write_only())
        .map(|descriptor| (descriptor.addr(), descriptor.len()));
    let (mut address, mut room) = buffers.next().ok_or(EventError::BadBuffer)?;
    let mut total = 0;
    for mut part in parts.iter().copied() {
        while !part.is_empty() {
            if room == 0 {
                (address, room) = buffers.next().ok_or(EventError::BadBuffer)?;
            }
            let length = u32::try_from(part.len()).map_or(room, |length| length.min(room));
            let (now, later) = part.split_at(length as usize);
            // The general way, for a buffer in two regions, is much slower.
            match memory.get_slice(address, now.len()) {
                Ok(to) => to.copy_from(now),
                Err(_) => memory.write_slice(now, address)?,
            }
            address = address.checked_add(length.into()).ok_or(EventError::BadBuffer)?;
            (part, room, total) = (later, room - length, total + length);
        }
    }
    queue.add_used(memory, head, total)?;
    Ok(true)
}
