// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One driver's time on the device, from its `HELLO` to its end, and the way of each request to
//! what serves it.

mod agent;
mod held;
mod logs;
mod parking;
mod processes;
mod reload;
mod snapshot;
mod write_read;

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use binder_abi::Errno;
use binder_core::{Core, ProcessId, User};
use log::Level;
use virtio_binder_protocol::{self as wire, Request};
use zerocopy::IntoBytes;

use crate::codec::{Body, MALFORMED};
use crate::dispatcher::{Dispatcher, EffectSender, Endpoint, PrivateDevices};
use crate::memory::{GuestMemoryMmap, visibility};
use crate::pacing::{AppTurns, RequestKind};
use crate::port::{Port, PortState, events};
use parking::{Parked, Parking};
pub use reload::SavedSession;
pub use snapshot::SessionSnapshot;
use write_read::Scratch;

const FEATURES: u64 = wire::Hello::CURRENT.features | wire::FEATURE_CROWDED as u64;

/// How a request has come off the queue.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Taken {
    Whole,
    /// Its chain is broken, or leads outside the guest's memory. Its start may be there.
    Partial,
    /// Only its start is there.
    TooLarge,
    /// It was for virtio-fs, and has been refused.
    Fuse,
    /// Its first buffer, at this address, is missing or reads as zeros.
    Blank(u64),
}

/// The body of a successful answer.
type Answer = Result<Vec<u8>, Errno>;

pub struct Session {
    dispatcher: Arc<Dispatcher>,
    pub port: Arc<Port>,
    greeted: bool,
    /// The guest has said, with this cookie, that it will reset the device in order to sleep.
    suspended: Option<u64>,
    /// It has done so, and has made no request since.
    asleep: bool,
    /// By the driver's id.
    processes: BTreeMap<u32, (ProcessId, User)>,
    /// For whom the last request was made.
    last_user: User,
    /// When the worker began to serve it.
    pub now: Duration,
    effect_sender: EffectSender,
    scratch: Scratch,
    features: u64,
    parking: Parking,
    app_turns: AppTurns<Parked>,
    /// Hides the core's ids in the logs.
    log_secret: u64,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.end();
    }
}

impl Session {
    pub fn new(dispatcher: Arc<Dispatcher>, port: Port) -> Self {
        Self {
            effect_sender: EffectSender::new(&dispatcher),
            dispatcher,
            port: Arc::new(port),
            greeted: false,
            suspended: None,
            asleep: false,
            processes: BTreeMap::new(),
            last_user: User::default(),
            now: Duration::ZERO,
            scratch: Scratch::default(),
            features: 0,
            parking: Parking::default(),
            app_turns: AppTurns::default(),
            log_secret: RandomState::new().hash_one(()),
        }
    }

    /// Decides what becomes of the session when stopped rings start again.
    pub fn survives_restart(&mut self, was_reset: bool) -> bool {
        self.asleep |= was_reset && self.suspended.is_some();
        if !was_reset && !self.asleep {
            self.port.set_state(PortState::Running);
        }
        !was_reset || self.asleep
    }

    /// Sends what has waited for the guest to run again, or to offer buffers.
    pub fn flush(&self) {
        self.port.flush();
        if self.port.take_missed_write() {
            self.dispatcher.relay.change(|it| it.links.touch(self.port.vm.id));
        }
    }

    pub fn is_greeted(&self) -> bool {
        self.greeted
    }

    /// Whether requests have to wait until the guest has taken more events.
    pub fn is_congested(&self) -> bool {
        // A sleeping guest is sent no events, so its `RESUME` must not wait behind them.
        self.port.is_congested() && !self.asleep
    }

    fn has(&self, feature: u32) -> bool {
        self.features & u64::from(feature) != 0
    }

    /// What the request did that has just been served.
    pub fn take_kind(&mut self) -> RequestKind {
        self.scratch.finish()
    }

    /// Asks the driver not to poll.
    pub fn report_crowding(&self, time: Duration) {
        if self.greeted && self.has(wire::FEATURE_CROWDED) {
            events::notify_for(&self.port, wire::EVENT_CROWDED, 0, time);
        }
    }

    /// Serves a request. It gets exactly one answer, unless it has no tag or has asked for none.
    /// `others_wait` tells whether more are on the queue.
    pub fn serve(
        &mut self,
        bytes: &[u8],
        taken: Taken,
        others_wait: impl FnOnce() -> bool,
        memory: &GuestMemoryMmap,
    ) {
        let (mut body, vm) = (Body(bytes), &self.port.vm);
        match taken {
            Taken::Fuse => {
                return vm.warn(format_args!(
                    "it tried to mount the device as virtio-fs; load virtio_binder there instead"
                ));
            }
            Taken::Blank(address) => {
                return visibility::report(vm, memory, address, "so a request is lost");
            }
            Taken::Whole | Taken::Partial | Taken::TooLarge => {}
        }
        let Ok(request) = body.take::<Request>() else {
            return vm
                .warn(format_args!("a request has no header; is this virtio_binder's device?"));
        };
        // After a reset, only `RESUME` shows that this is still the same boot. A guest that wakes
        // from hibernation has the cookie of an earlier sleep.
        let was_asleep = std::mem::take(&mut self.asleep);
        let is_stranger = match request.op {
            wire::OP_RESUME => self.suspended != Body(body.0).take().ok(),
            _ => was_asleep,
        };
        if is_stranger {
            self.restart();
        }
        // Only a saved session can have such a driver.
        if self.greeted && request.op != wire::OP_HELLO && self.require_base(self.features).is_err()
        {
            self.restart();
            events::notify(&self.port, wire::EVENT_RESTARTED, 0);
        }
        self.last_user = self.user_of(request, body.0);
        let is_held = match taken {
            Taken::Partial => Err(MALFORMED),
            Taken::TooLarge => {
                self.port.vm.warn(format_args!(
                    "a request failed because it is larger than its budget for request_bytes"
                ));
                Err(Errno::EMSGSIZE)
            }
            _ => self.hold_if_need_be(request, body.0, others_wait),
        };
        match is_held {
            Ok(true) => {}
            Ok(false) => self.dispatch(request, body.0, memory),
            Err(errno) => self.answer(request, body.0, Err(errno)),
        }
    }

    fn user_of(&self, request: Request, body: &[u8]) -> User {
        if request.op == wire::OP_LOG
            && self.greeted
            && let Ok(wire::Log { uid, .. }) = Body(body).take()
        {
            return self.dispatcher.lock().core.user(self.port.vm.id, uid);
        }
        self.processes.get(&request.process).map_or_else(User::default, |known| known.1)
    }

    fn dispatch(&mut self, request: Request, bytes: &[u8], memory: &GuestMemoryMmap) {
        let mut body = Body(bytes);
        let answer = match request.op {
            wire::OP_HELLO => self.hello(body),
            _ if !self.greeted => Err(Errno::ENOTCONN),
            wire::OP_WRITE_READ => match self.write_read(request, bytes, memory) {
                Ok(()) => return,
                Err(errno) => Err(errno),
            },
            wire::OP_BYE => {
                self.restart();
                Ok(Vec::new())
            }
            wire::OP_SUSPEND | wire::OP_RESUME => body.take().map(|cookie| {
                self.suspended = (request.op == wire::OP_SUSPEND).then_some(cookie);
                self.port.imprint().take().into_iter().for_each(|it| it.put_back(memory));
                self.port.set_state(PortState::Running);
                self.flush();
                Vec::new()
            }),
            wire::OP_PROBE => body
                .take()
                .map(|probe| visibility::probe(&self.port.vm, memory, probe).as_bytes().into()),
            wire::OP_AGENT_ATTACH | wire::OP_AGENT_DETACH | wire::OP_AGENT_SEND => {
                self.serve_agent(request.op, body, memory).map(|()| Vec::new())
            }
            wire::OP_LOG => self.log(body, memory),
            wire::OP_OPEN => self.open(request.process, body),
            wire::OP_FORGET if request.process != 0 && self.is_held(request) => Err(Errno::EAGAIN),
            wire::OP_FORGET => self.forget(body),
            _ => self.serve_process(&request, body, memory),
        };
        self.answer(request, bytes, answer);
    }

    fn answer(&self, request: Request, body: &[u8], answer: Answer) {
        if request.op == wire::OP_WRITE_READ {
            write_read::release_files(&self.port, Body(body));
        }
        if answer == Err(MALFORMED) {
            self.port.vm.warn(format_args!("a request with op {} is malformed", request.op));
        }
        let error = answer.as_ref().err().copied();
        events::answer(&self.port, request.tag, error, &answer.unwrap_or_default(), &[]);
    }

    fn process(&self, request: &Request) -> Result<ProcessId, Errno> {
        self.processes.get(&request.process).map(|known| known.0).ok_or(Errno::ECONNREFUSED)
    }

    fn with_core<T>(&mut self, act: impl FnOnce(&mut Core) -> T) -> T {
        let mut shared = self.dispatcher.lock();
        let result = act(&mut shared.core);
        self.effect_sender.settle(shared);
        result
    }

    /// Kills the VM's processes. Nothing more reaches the guest through the present port.
    fn end(&mut self) {
        self.port.set_state(PortState::Closed);
        if !std::mem::take(&mut self.greeted) {
            return;
        }
        (self.parking, self.app_turns) = Default::default();
        self.dispatcher.relay.change(|it| it.leave(self.port.vm.id));
        let mut shared = self.dispatcher.lock();
        shared.endpoints.remove(self.port.vm.id);
        shared.core.reset_vm(self.port.vm.id);
        for (process, _) in std::mem::take(&mut self.processes).into_values() {
            shared.mappings.remove(process);
        }
        if let Some(devices) = shared.private_devices.remove(self.port.vm.id) {
            devices.forget_all(&mut shared.core);
        }
        self.effect_sender.settle(shared);
        self.port.vm.log(Level::Info, format_args!("driver detached"));
    }

    fn restart(&mut self) {
        self.end();
        self.suspended = None;
        self.port = Arc::new(self.port.successor());
    }

    /// Makes the VM known to the relay and to the dispatcher, with no processes yet.
    fn attach(&mut self, features: u64) {
        (self.greeted, self.features) = (true, features);
        let has_fences = self.has(wire::FEATURE_FENCES);
        self.dispatcher.relay.change(|it| it.join(Arc::clone(&self.port), has_fences));
        let (vm, mut shared) = (self.port.vm.id, self.dispatcher.lock());
        shared.endpoints.insert(vm, Endpoint::Guest(Arc::clone(&self.port)));
        shared.private_devices.insert(vm, PrivateDevices::default());
    }

    fn require_base(&self, features: u64) -> Result<(), Errno> {
        if u64::from(wire::FEATURE_BASE) & !features == 0 {
            return Ok(());
        }
        self.port.vm.warn(format_args!(
            "its driver is too old for this daemon, and is refused; install this release's \
             virtio_binder there, or build its host program with this release's virtio-binder-client"
        ));
        Err(Errno::EPROTONOSUPPORT)
    }

    fn hello(&mut self, mut body: Body<'_>) -> Answer {
        let hello: wire::Hello = body.take()?;
        if hello.version < wire::VERSION {
            self.port.vm.warn(format_args!(
                "the driver speaks version {} and this daemon {}; install the matching virtio_binder",
                hello.version,
                wire::VERSION
            ));
            return Err(Errno::EPROTONOSUPPORT);
        }
        self.require_base(hello.features)?;
        self.restart();
        self.attach(hello.features & FEATURES);
        self.port.vm.log(Level::Info, format_args!("driver attached"));
        let fixed = wire::HelloAnswer {
            features: self.features,
            version: wire::VERSION,
            max_request: self.port.vm.policy.budgets.request_bytes,
        };
        let names = self.port.vm.devices.iter().flat_map(|device| device.name.bytes().chain([0]));
        Ok(fixed.as_bytes().iter().copied().chain(names).collect())
    }
}

fn is_page_size(size: u32) -> bool {
    size.is_power_of_two() && size >= 4096
}

fn value(value: u32) -> Vec<u8> {
    wire::Value { value }.as_bytes().into()
}
