// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The one way into a guest's memory for what other VMs send it.
//!
//! A port belongs to one session of one boot. Once it is closed it writes nothing, so whatever
//! was on its way to the previous boot is lost with it.

pub mod events;
mod mapping;
mod programs;
mod ring;
pub mod vring;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use binder_core::records::since;
use parking_lot::{Mutex, MutexGuard, RwLock};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use vhost_user_backend::VringT;
use virtio_binder_protocol::{EVENT_NOP, Event};
use vm_memory::GuestAddressSpace;
use zerocopy::IntoBytes;

use crate::codec;
use crate::config::Allowance;
use crate::memory::{GuestMemoryMmap, Imprint, Memory, size_of_memory, slice_of};
use crate::pacing::{Ticker, WorkerMutex};
use crate::vm::Vm;
pub use mapping::{Mapping, SavedMapping};
pub use programs::Programs;
pub use ring::{Ring, RingError};
pub use vring::Vring;
use vring::VringState;

/// Past this many waiting events, the VM's requests wait too. What others can add is bounded by
/// its blocked threads.
pub const CONGESTED: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PortState {
    Running,
    Paused,
    Closed,
}

pub struct Port {
    pub vm: Arc<Vm>,
    /// No other lock is taken while this is held.
    pub programs: Mutex<Programs>,
    pub ticker: Arc<Ticker>,
    memory: Memory,
    ring: Vring,
    /// Held for reading during each write to the guest, so that a change waits for those.
    state: RwLock<PortState>,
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
    state: PortState,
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
            state: RwLock::new(PortState::Running),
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

    pub fn set_state(&self, state: PortState) {
        *self.state.write() = state;
        self.imprint().take_if(|_| state != PortState::Paused);
    }

    /// That of the snapshot from which this session has been loaded, while it has not run yet.
    pub fn imprint(&self) -> MutexGuard<'_, Option<Imprint>> {
        self.ring.imprint.lock()
    }

    /// Runs `write` on the guest's memory, unless the guest is stopped.
    pub fn while_running<T>(&self, write: impl FnOnce(&GuestMemoryMmap) -> T) -> Option<T> {
        let state = self.state.read();
        let _running = self.ring.hold_running()?;
        (*state == PortState::Running).then(|| write(&self.memory.memory()))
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
        if !self.backlog.lock().is_empty() {
            self.deliver(None);
        }
    }

    fn deliver(&self, event: Option<&[&[u8]]>) {
        let state = self.state.read();
        // An event could announce bytes that went nowhere.
        if *state == PortState::Closed || self.vm.lost_memory.is_set() {
            return;
        }
        let mut backlog = self.backlog.lock();
        let mut ring = self.ring.get_mut();
        let mut unsent = event;
        if *state == PortState::Running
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
) -> Result<(), RingError> {
    let ring = &mut Ring::new(ring, memory)?;
    while let Some(oldest) = backlog.front()
        && put(ring, memory, &[oldest])?
    {
        backlog.pop_front();
    }
    if let (true, Some(parts)) = (backlog.is_empty(), *event)
        && put(ring, memory, parts)?
    {
        *event = None;
    }
    ring.notify(vm)
}

/// Writes one event into the next buffer. If there is none, it asks for a kick and returns false.
fn put(ring: &mut Ring<'_>, memory: &GuestMemoryMmap, parts: &[&[u8]]) -> Result<bool, RingError> {
    // A ring that restarts at index 0 is taken for a new boot, so it must not rest there.
    let wraps = ring.position() == u16::MAX && ring.size() > 1;
    let needed = 1 + u16::from(wraps);
    if ring.offered()? < needed.into() && !ring.await_buffers(needed)? {
        return Ok(false);
    }
    let head = ring.head()?;
    let (mut parts, mut rest, mut total) = (parts.iter(), &[][..], 0);
    let size: usize = parts.clone().map(|part| part.len()).sum();
    // This runs on other VMs' threads, so a long chain of empty buffers must not hold it up.
    for buffer in ring.chain(head).take(vring::LONGEST_CHAIN).filter(|it| it.is_write_only()) {
        let length = (size - total).min(buffer.len() as usize);
        let mut to = slice_of(memory, buffer.addr(), length).ok_or(RingError::BadBuffer)?;
        while !to.is_empty() {
            if rest.is_empty() {
                rest = parts.next().ok_or(RingError::BadBuffer)?;
            }
            let now;
            (now, rest) = rest.split_at(rest.len().min(to.len()));
            to.copy_from(now);
            to = to.offset(now.len())?;
        }
        total += length;
        if total == size {
            break;
        }
    }
    if total < size {
        return Err(RingError::BadBuffer);
    }
    ring.give_back(head, codec::size(size))?;
    if wraps {
        put(ring, memory, &[Event { kind: EVENT_NOP, ..Event::default() }.as_bytes()])?;
    }
    Ok(true)
}
