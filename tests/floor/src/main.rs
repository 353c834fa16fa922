// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The host's half of the benchmark's floor. It passes small messages between two guests with the
//! same requests, events and polling as the daemon, and does nothing else.
//!
//! Each guest has two devices, and each of those has one service with one thread. Handle 0 leads to
//! the second guest's service, and handle 1 to the first's.

#[expect(dead_code, reason = "the floor is not measured on a crowded host")]
#[path = "../../../vhost-binder/src/dispatcher/scheduling.rs"]
mod scheduling;

#[path = "../../../vhost-binder/src/guest/mutex.rs"]
mod mutex;

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use vhost::vhost_user::{Listener, VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use vhost_user_backend::{VhostUserBackend, VhostUserDaemon, VringMutex, VringT};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;
use virtio_queue::QueueT;
use vm_memory::{Bytes, GuestAddressSpace, GuestMemoryAtomic, GuestMemoryMmap};
use vmm_sys_util::epoll::EventSet;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use mutex::WorkerMutex;
use scheduling::{Kind, Load, Poller};

type Memory = GuestMemoryAtomic<GuestMemoryMmap>;

/// By their numbers in a message. As an event, the last says that a transaction has been sent.
const KINDS: [Kind; 5] = [Kind::Call, Kind::Reply, Kind::Oneway, Kind::Read, Kind::Other];

/// A request or an event. `module/floor.c` has the same.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Message {
    waiter: u64,
    kind: u32,
    device: u32,
    handle: u32,
    code: u32,
    size: u32,
    /// In an event: the call comes from the other guest, so its reply gets no answer.
    is_foreign: u32,
    data: [u8; 224],
}

/// A guest's number, and its name for a thread that waits.
type Waiter = (usize, u64);

#[derive(Default)]
struct Service {
    idle: Option<Waiter>,
    /// Each with the number of its sender's guest.
    calls: VecDeque<(usize, Message)>,
    caller: Waiter,
}

struct Host {
    /// By guest and by device.
    services: WorkerMutex<[[Service; 2]; 2]>,
    guests: [(Memory, OnceLock<VringMutex>); 2],
    load: Load,
}

impl Host {
    fn send(&self, (guest, waiter): Waiter, message: &Message) -> Result<()> {
        let (memory, ring) = &self.guests[guest];
        let (memory, mut ring) = (memory.memory(), ring.get().context("no ring")?.get_mut());
        let queue = ring.get_queue_mut();
        let mut chain = queue.pop_descriptor_chain(&*memory).context("no buffer")?;
        let size = 32 + message.size;
        let bytes = Message { waiter, ..*message };
        let address = chain.next().context("no descriptor")?.addr();
        memory.write_slice(&bytes.as_bytes()[..size as usize], address)?;
        queue.add_used(&*memory, chain.head_index(), size)?;
        if queue.needs_notification(&*memory)? {
            ring.signal_used_queue()?;
        }
        Ok(())
    }

    fn serve(&self, guest: usize, request: &Message) -> Result<Kind> {
        let (kind, sender) = (KINDS[request.kind as usize], (guest, request.waiter));
        let is_call = matches!(kind, Kind::Call | Kind::Oneway);
        let server = if is_call { usize::from(request.handle == 0) } else { guest };
        let mut services = self.services.lock();
        let service = &mut services[server][request.device as usize];
        let is_answered =
            kind == Kind::Oneway || (kind == Kind::Reply && service.caller.0 == guest);
        let mut event = None;
        match kind {
            Kind::Call | Kind::Oneway => service.calls.push_back((guest, *request)),
            Kind::Reply => event = Some((service.caller, *request)),
            Kind::Read => service.idle = Some(sender),
            Kind::Other => {}
        }
        if let Some(thread) = service.idle
            && let Some((from, call)) = service.calls.pop_front()
        {
            (service.idle, service.caller) = (None, (from, call.waiter));
            event = Some((thread, Message { is_foreign: (from != server).into(), ..call }));
        }
        drop(services);
        event.map_or(Ok(()), |(receiver, message)| self.send(receiver, &message))?;
        if is_answered {
            self.send(sender, &Message { kind: 4, ..Message::new_zeroed() })?;
        }
        Ok(kind)
    }
}

struct Device {
    host: Arc<Host>,
    guest: usize,
    poller: WorkerMutex<Poller>,
}

impl Device {
    fn serve_all(&self, ring: &VringMutex) -> Result<()> {
        let (memory, poller) = (self.host.guests[self.guest].0.memory(), &mut *self.poller.lock());
        let (mut ring, mut request) = (ring.get_mut(), Message::new_zeroed());
        let queue = ring.get_queue_mut();
        loop {
            if let Some(mut chain) = queue.pop_descriptor_chain(&*memory) {
                let buffer = chain.next().context("no descriptor")?;
                let bytes = &mut request.as_mut_bytes()[..buffer.len() as usize];
                memory.read_slice(bytes, buffer.addr())?;
                queue.add_used(&*memory, chain.head_index(), 0)?;
                poller.served(self.host.serve(self.guest, &request)?, Instant::now());
            } else if !poller.should_look_again(Instant::now(), || self.host.load.has_spare_core())
                && !queue.enable_notification(&*memory)?
            {
                return Ok(());
            }
        }
    }
}

impl VhostUserBackend for Device {
    type Bitmap = ();
    type Vring = VringMutex;

    fn num_queues(&self) -> usize {
        2
    }

    fn max_queue_size(&self) -> usize {
        1024
    }

    fn features(&self) -> u64 {
        let protocol = VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits();
        (1 << VIRTIO_F_VERSION_1) | (1 << VIRTIO_RING_F_EVENT_IDX) | protocol
    }

    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        VhostUserProtocolFeatures::MQ | VhostUserProtocolFeatures::REPLY_ACK
    }

    fn set_event_idx(&self, _enabled: bool) {}

    fn update_memory(&self, _memory: Memory) -> io::Result<()> {
        Ok(())
    }

    fn handle_event(&self, _: u16, _: EventSet, rings: &[VringMutex], _: usize) -> io::Result<()> {
        self.host.guests[self.guest].1.get_or_init(|| rings[0].clone());
        self.serve_all(&rings[1]).map_err(io::Error::other)
    }
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [poll_us, first, second] = &arguments[..] else {
        bail!("usage: floor POLL_MICROSECONDS SOCKET SOCKET")
    };
    scheduling::prefer_short_slices();
    let guests = [(); 2].map(|()| (Memory::new(GuestMemoryMmap::new()), OnceLock::new()));
    let host = Arc::new(Host { services: WorkerMutex::default(), guests, load: Load::open() });
    let listeners = [Listener::new(first, true)?, Listener::new(second, true)?];
    println!("listening");
    let mut daemons = Vec::new();
    for (guest, mut listener) in listeners.into_iter().enumerate() {
        let poller = WorkerMutex::new(Poller::new(Duration::from_micros(poll_us.parse()?)));
        let device = Arc::new(Device { host: Arc::clone(&host), guest, poller });
        let daemon = VhostUserDaemon::new("floor".into(), device, host.guests[guest].0.clone());
        let started = daemon.and_then(|mut daemon| daemon.start(&mut listener).map(|()| daemon));
        daemons.push(started.map_err(|error| anyhow!("{error}"))?);
    }
    daemons[0].wait().map_err(|error| anyhow!("{error}"))
}
