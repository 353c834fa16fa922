// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Plays the VMM and the bottom of the driver: shared memory, the two rings, requests and events.
//!
//! Nothing here keeps its user to the protocol, so it also serves to test the device.

mod migration;

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use binder_abi::Errno;
use rustix::fs::{MemfdFlags, memfd_create};
use vhost::vhost_user::message::{VhostUserConfigFlags, VhostUserHeaderFlag};
use vhost::vhost_user::{
    Frontend, VhostUserFrontend, VhostUserProtocolFeatures, VhostUserVirtioFeatures,
};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use virtio_binder_protocol::{
    EVENT_ANSWER, EVENT_NOP, EVENT_RESTARTED, EVENT_SIZE, Event, Request,
};
use virtio_bindings::virtio_ring::{
    VIRTIO_RING_F_EVENT_IDX, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE,
};
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, FileOffset, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};
use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};
use zerocopy::{FromBytes, IntoBytes};

use crate::memory::Windows;
use crate::ring::{RING_SPACE, Ring};
use crate::{Error, Result};

/// The size of the pages that [`Transport::allocate`] hands out.
pub const PAGE_SIZE: u32 = 4096;

/// The most descriptors that are used in each ring. Each has a buffer of its own.
const SLOTS: u16 = 256;
const REQUEST_SLOT: u32 = 64 << 10;
const EVENTS: u64 = 2 * RING_SPACE;
const REQUESTS: u64 = EVENTS + SLOTS as u64 * EVENT_SIZE as u64;
const PAGES: u64 = REQUESTS + SLOTS as u64 * REQUEST_SLOT as u64;

/// How to attach.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The number of entries in each ring: a power of two.
    pub queue_size: u16,
    /// Whether to use `VIRTIO_RING_F_EVENT_IDX`.
    pub event_idx: bool,
    /// The bytes of memory to share, of which the rings take 20 MiB. Only pages that are used cost
    /// anything. The daemon's budget `memory_percent` refers to this size.
    pub memory: u32,
    /// The longest that any wait may take.
    pub timeout: Option<Duration>,
    /// Whether `EVENT_RESTARTED` is a notice like any other. Otherwise it ends the connection,
    /// since the daemon has lost the session and will answer nothing that it was asked in it.
    pub hears_restarts: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            queue_size: 256,
            event_idx: true,
            memory: 2 << 30,
            timeout: None,
            hears_restarts: false,
        }
    }
}

/// The answer to a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    /// Its status.
    pub error: Option<Errno>,
    /// What follows the event's header.
    pub body: Vec<u8>,
}

impl Answer {
    /// The body, if the request succeeded.
    pub fn ok(self) -> Result<Vec<u8>> {
        self.error.map_or(Ok(self.body), |errno| Err(errno.into()))
    }
}

struct TransportState {
    events: Ring,
    requests: Ring,
    free_slots: Vec<u16>,
    last_tag: u64,
    answers: HashMap<u64, Answer>,
    notices: VecDeque<Event>,
    /// One waiter sleeps on the interrupt, and wakes the others.
    has_sleeper: bool,
    free_pages: Vec<u64>,
    next_page: u64,
}

/// One connection to the daemon. Dropping it is like killing a VMM.
pub struct Transport {
    memory: GuestMemoryMmap,
    frontend: Frontend,
    socket: UnixStream,
    interrupt: EventFd,
    wakers: Epoll,
    options: Options,
    state: Mutex<TransportState>,
    changed: Condvar,
    /// A disconnection empties them first, since whoever attaches next can use their room.
    pub(crate) windows: OnceLock<Arc<Windows>>,
}

impl Transport {
    /// Connects, shares memory and starts the rings.
    pub fn connect(path: &Path, options: &Options) -> Result<Self> {
        let file = File::from(
            memfd_create("virtio-binder-client", MemfdFlags::CLOEXEC).map_err(Error::other)?,
        );
        file.set_len(options.memory.into())?;
        let range = (GuestAddress(0), options.memory as usize, Some(FileOffset::new(file, 0)));
        let memory = GuestMemoryMmap::from_ranges_with_files([range]).map_err(Error::other)?;
        let (interrupt, wakers) = (EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?, Epoll::new()?);
        wakers.ctl(
            ControlOperation::Add,
            interrupt.as_raw_fd(),
            EpollEvent::new(EventSet::IN, 0),
        )?;
        let (socket, frontend) = dial(path, options, &wakers)?;
        let ring = |base: u64| Ring::new(&memory, base, options.queue_size, options.event_idx);
        let state = Mutex::new(TransportState {
            events: ring(0)?,
            requests: ring(RING_SPACE)?,
            free_slots: Vec::new(),
            last_tag: 0,
            answers: HashMap::new(),
            notices: VecDeque::new(),
            has_sleeper: false,
            free_pages: Vec::new(),
            next_page: PAGES,
        });
        let transport = Self {
            memory,
            frontend,
            socket,
            interrupt,
            wakers,
            options: options.clone(),
            state,
            changed: Condvar::new(),
            windows: OnceLock::new(),
        };
        transport.share_memory()?;
        transport.start_afresh()?;
        Ok(transport)
    }

    fn lock(&self) -> MutexGuard<'_, TransportState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Connects again with the memory and the rings as they are, as some VMMs do when the daemon
    /// has restarted. [`Self::start`] is to follow.
    pub fn reconnect(&mut self, path: &Path) -> Result<()> {
        self.wakers.ctl(
            ControlOperation::Delete,
            self.socket.as_raw_fd(),
            EpollEvent::default(),
        )?;
        (self.socket, self.frontend) = dial(path, &self.options, &self.wakers)?;
        self.options.hears_restarts = true;
        self.share_memory()
    }

    /// Sends the features again, as some VMMs do before each start.
    pub fn renegotiate(&self) -> Result<()> {
        set_features(&self.frontend, &self.options, false).map_err(Error::other)
    }

    /// Reads the configuration space.
    pub fn config(&self, offset: u32, size: u32) -> Result<Vec<u8>> {
        let answer = self.frontend.clone().get_config(
            offset,
            size,
            VhostUserConfigFlags::empty(),
            &vec![0; size as usize],
        );
        Ok(answer.map_err(Error::other)?.1)
    }

    /// Sends the memory table.
    pub fn share_memory(&self) -> Result<()> {
        let regions = self.memory.iter().map(VhostUserMemoryRegionInfo::from_guest_region);
        let regions: Vec<_> = regions.collect::<vhost::Result<_>>().map_err(Error::other)?;
        self.frontend.set_mem_table(&regions).map(drop).map_err(Error::other)
    }

    /// Stops both rings, as a VMM does for a pause or a reset. Returns where they stopped.
    pub fn stop(&self) -> Result<[u16; 2]> {
        let stop = |index: usize| {
            u16::try_from(self.frontend.get_vring_base(index).map_err(Error::other)?)
                .or(Err(Error::Malformed))
        };
        Ok([stop(0)?, stop(1)?])
    }

    /// Starts stopped rings at these indices.
    pub fn start(&self, bases: [u16; 2]) -> Result<()> {
        let origin = self.memory.get_host_address(GuestAddress(0)).map_err(Error::other)? as u64;
        let state = self.lock();
        let start = |index: usize, ring: &Ring| {
            let [desc_table_addr, avail_ring_addr, used_ring_addr] =
                ring.parts().map(|part| origin + part);
            let (queue_max_size, queue_size) = (ring.size, ring.size);
            let addresses = VringConfigData {
                queue_max_size,
                queue_size,
                desc_table_addr,
                used_ring_addr,
                avail_ring_addr,
                ..VringConfigData::default()
            };
            self.frontend.set_vring_num(index, ring.size)?;
            self.frontend.set_vring_addr(index, &addresses)?;
            self.frontend.set_vring_base(index, bases[index])?;
            self.frontend.set_vring_call(index, &self.interrupt)?;
            self.frontend.set_vring_kick(index, &ring.kick)
        };
        start(0, &state.events).and_then(|()| start(1, &state.requests)).map_err(Error::other)?;
        self.enable(true)
    }

    /// Empties stopped rings and starts them, as a new boot does.
    pub fn start_afresh(&self) -> Result<()> {
        let mut state = self.lock();
        state.events.reset().and_then(|()| state.requests.reset()).map_err(Error::other)?;
        state.free_slots = (0..SLOTS.min(state.requests.size)).rev().collect();
        for slot in 0..SLOTS.min(state.events.size) {
            let buffer =
                Descriptor::new(event_buffer(slot).0, EVENT_SIZE, flags(VRING_DESC_F_WRITE), 0);
            state
                .events
                .set_descriptor(slot, buffer)
                .and_then(|()| state.events.offer(slot))
                .map_err(Error::other)?;
        }
        drop(state);
        self.start([0, 0])
    }

    /// Enables or disables both rings, which is how some VMMs pause.
    pub fn enable(&self, enabled: bool) -> Result<()> {
        (0..2)
            .try_for_each(|index| self.frontend.clone().set_vring_enable(index, enabled))
            .map_err(Error::other)
    }

    /// Closes the socket with the rings running, as a killed VMM does.
    pub fn disconnect(&self) {
        self.windows.get().inspect(|windows| windows.close());
        // This fails only if the daemon has closed it first.
        let _ = self.socket.shutdown(Shutdown::Both);
    }

    /// Takes a page of the shared memory, and returns its guest physical address.
    pub fn allocate(&self) -> Result<u64> {
        let mut state = self.lock();
        if state.free_pages.is_empty()
            && state.next_page + u64::from(PAGE_SIZE) <= self.options.memory.into()
        {
            state.next_page += u64::from(PAGE_SIZE);
            return Ok(state.next_page - u64::from(PAGE_SIZE));
        }
        state.free_pages.pop().ok_or(Error::NoRoom)
    }

    /// Gives pages back.
    pub fn free(&self, pages: impl IntoIterator<Item = u64>) {
        self.lock().free_pages.extend(pages);
    }

    /// Reads the shared memory.
    pub fn read(&self, address: u64, into: &mut [u8]) -> Result<()> {
        self.memory.read_slice(into, GuestAddress(address)).map_err(Error::other)
    }

    /// Writes the shared memory.
    pub fn write(&self, address: u64, bytes: &[u8]) -> Result<()> {
        self.memory.write_slice(bytes, GuestAddress(address)).map_err(Error::other)
    }

    /// Sends a request and waits for its answer.
    pub fn request(&self, op: u32, process: u32, thread: u32, body: &[u8]) -> Result<Answer> {
        self.answer(self.submit(op, process, thread, body)?)
    }

    /// Sends a request, and returns its tag.
    pub fn submit(&self, op: u32, process: u32, thread: u32, body: &[u8]) -> Result<u64> {
        self.submit_as(op, process, thread, body, |_| {})
    }

    /// Like [`Self::submit`], but `alter` may first change the request's one descriptor.
    pub fn submit_as(
        &self,
        op: u32,
        process: u32,
        thread: u32,
        body: &[u8],
        alter: impl FnOnce(&mut Link),
    ) -> Result<u64> {
        let length = u32::try_from(size_of::<Request>() + body.len())
            .ok()
            .filter(|&length| length <= REQUEST_SLOT);
        let length = length.ok_or(Error::NoRoom)?;
        let slot = self.wait(true, |state| state.free_slots.pop())?;
        let mut state = self.lock();
        state.last_tag += 1;
        let header = Request { tag: state.last_tag, op, process, thread, reserved: 0 };
        let address = REQUESTS + u64::from(slot) * u64::from(REQUEST_SLOT);
        self.write(address, header.as_bytes())?;
        self.write(address + size_of::<Request>() as u64, body)?;

        let mut link = Link { index: slot, address, length, next: None };
        alter(&mut link);
        let chained = flags(link.next.map_or(0, |_| VRING_DESC_F_NEXT));
        let descriptor =
            Descriptor::new(link.address, link.length, chained, link.next.unwrap_or(0));
        let ring = &mut state.requests;
        ring.set_descriptor(slot, descriptor)
            .and_then(|()| ring.offer(slot))
            .map_err(Error::other)?;
        Ok(header.tag)
    }

    /// Waits for the answer to a request.
    pub fn answer(&self, tag: u64) -> Result<Answer> {
        self.wait(false, |state| state.answers.remove(&tag))
    }

    /// Waits for the next event that is no answer.
    pub fn notice(&self) -> Result<Event> {
        self.wait(false, |state| state.notices.pop_front())
    }

    fn wait<T>(
        &self,
        for_room: bool,
        mut found: impl FnMut(&mut TransportState) -> Option<T>,
    ) -> Result<T> {
        let deadline = self.options.timeout.map(|timeout| Instant::now() + timeout);
        let mut state = self.lock();
        loop {
            self.collect(&mut state, for_room)?;
            if let Some(found) = found(&mut state) {
                return Ok(found);
            }
            let left = deadline.map(|deadline| {
                deadline.checked_duration_since(Instant::now()).ok_or(Error::TimedOut)
            });
            let left = left.transpose()?.unwrap_or(Duration::from_secs(3600));
            if std::mem::replace(&mut state.has_sleeper, true) {
                state = self
                    .changed
                    .wait_timeout(state, left)
                    .unwrap_or_else(PoisonError::into_inner)
                    .0;
                continue;
            }
            drop(state);
            let mut ready = [EpollEvent::default(); 2];
            let count = self
                .wakers
                .wait(i32::try_from(left.as_millis()).unwrap_or(i32::MAX), &mut ready)
                .unwrap_or(0);
            // There is nothing to clear if something else ended the wait.
            let _ = self.interrupt.read();
            state = self.lock();
            state.has_sleeper = false;
            self.changed.notify_all();
            if ready[..count].iter().any(|event| event.data() == 1) {
                return Err(Error::Disconnected);
            }
        }
    }

    /// Empties both used rings, and leaves them set to interrupt.
    fn collect(&self, state: &mut TransportState, for_room: bool) -> Result<()> {
        loop {
            state.events.want_interrupt().map_err(Error::other)?;
            if for_room && state.free_slots.is_empty() {
                state.requests.want_interrupt().map_err(Error::other)?;
            }
            if let Some((slot, _)) = state.requests.take_used().map_err(Error::other)? {
                state.free_slots.push(slot);
            } else if let Some((slot, length)) = state.events.take_used().map_err(Error::other)? {
                let mut bytes = vec![0; length.min(EVENT_SIZE) as usize];
                self.read(event_buffer(slot).0, &mut bytes)?;
                state.events.offer(slot).map_err(Error::other)?;
                let (event, body) = Event::read_from_prefix(&bytes).or(Err(Error::Malformed))?;
                if event.kind == EVENT_ANSWER {
                    let errno = Errno(u16::try_from(event.status).or(Err(Error::Malformed))?);
                    state.answers.insert(
                        event.id,
                        Answer { error: (errno.0 != 0).then_some(errno), body: body.into() },
                    );
                } else if event.kind == EVENT_RESTARTED && !self.options.hears_restarts {
                    self.disconnect();
                } else if event.kind != EVENT_NOP {
                    state.notices.push_back(event);
                }
            } else {
                return Ok(());
            }
            self.changed.notify_all();
        }
    }
}

/// A descriptor that is about to be made available.
#[derive(Debug)]
#[non_exhaustive]
pub struct Link {
    /// Its own index.
    pub index: u16,
    /// The address of its buffer.
    pub address: u64,
    /// The length of its buffer.
    pub length: u32,
    /// The index of the descriptor that follows it.
    pub next: Option<u16>,
}

fn event_buffer(slot: u16) -> GuestAddress {
    GuestAddress(EVENTS + u64::from(slot) * u64::from(EVENT_SIZE))
}

fn flags(flags: u32) -> u16 {
    u16::try_from(flags).unwrap_or(0)
}

fn dial(path: &Path, options: &Options, wakers: &Epoll) -> Result<(UnixStream, Frontend)> {
    let socket = UnixStream::connect(path)?;
    let mut frontend = Frontend::from_stream(socket.try_clone()?, 2);
    negotiate(&mut frontend, options).map_err(Error::other)?;
    wakers.ctl(
        ControlOperation::Add,
        socket.as_raw_fd(),
        EpollEvent::new(EventSet::READ_HANG_UP, 1),
    )?;
    Ok((socket, frontend))
}

fn set_features(frontend: &Frontend, options: &Options, logs: bool) -> vhost::Result<()> {
    let unwanted = (u64::from(!options.event_idx) << VIRTIO_RING_F_EVENT_IDX)
        | (u64::from(!logs) * VhostUserVirtioFeatures::LOG_ALL.bits());
    frontend.set_features(frontend.get_features()? & !unwanted)
}

fn negotiate(frontend: &mut Frontend, options: &Options) -> vhost::Result<()> {
    frontend.set_owner()?;
    set_features(frontend, options, false)?;
    let wanted = VhostUserProtocolFeatures::REPLY_ACK
        | VhostUserProtocolFeatures::CONFIG
        | VhostUserProtocolFeatures::LOG_SHMFD
        | VhostUserProtocolFeatures::DEVICE_STATE;
    let offered = frontend.get_protocol_features()?;
    frontend.set_protocol_features(offered & wanted)?;
    frontend.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
    Ok(())
}
