// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One driver's time on the device, and every request of its but `WRITE_READ`.

mod agent;
mod app_turns;
mod logs;
mod parking;
mod saved;
mod snapshot;

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use binder_abi::{Errno, Ioctl};
use binder_core::{ContextId, Core, Identity, ProcessId, User};
use log::Level;
use virtio_binder_protocol::{self as wire, Request};
use zerocopy::IntoBytes;

use crate::device::requests::Taken;
use crate::device::write_read::{self, Scratch};
use crate::dispatcher::private_devices::PrivateDevices;
use crate::dispatcher::scheduling::Kind;
use crate::dispatcher::{Dispatcher, EffectSender, Endpoint, Shared};
use crate::guest::mapping::Mapping;
use crate::guest::message::{self, Body, MALFORMED, flag};
use crate::guest::port::{Port, State};
use crate::guest::visibility;
use crate::guest::vm::BinderDevice;
use crate::guest::{GuestMemoryMmap, printable};
use app_turns::AppTurns;
use parking::Parking;
pub use saved::SavedSession;
pub use snapshot::SessionSnapshot;

const FEATURES: u64 = wire::Hello::CURRENT.features | wire::FEATURE_CROWDED as u64;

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
    app_turns: AppTurns,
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
            self.port.set_state(State::Running);
        }
        !was_reset || self.asleep
    }

    /// Sends what has waited for the guest to run again, or to offer buffers.
    pub fn flush(&self) {
        self.port.flush();
        if self.port.take_missed_write() {
            self.dispatcher.relay.resume(self.port.vm.id);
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
    pub fn take_kind(&mut self) -> Kind {
        self.scratch.finish()
    }

    /// Asks the driver not to poll.
    pub fn report_crowding(&self, time: Duration) {
        if self.greeted && self.has(wire::FEATURE_CROWDED) {
            message::notify_for(&self.port, wire::EVENT_CROWDED, 0, time);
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
            message::notify(&self.port, wire::EVENT_RESTARTED, 0);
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
                self.port.set_state(State::Running);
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
        message::answer(&self.port, request.tag, error, &answer.unwrap_or_default(), &[]);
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

    fn serve_process(
        &mut self,
        request: &Request,
        mut body: Body<'_>,
        memory: &GuestMemoryMmap,
    ) -> Answer {
        let (process, tid) = (self.process(request), request.thread);
        match request.op {
            wire::OP_CLOSE => self.close(request.process, process?, memory),
            wire::OP_MAP => self.map(process?, body.take()?)?,
            wire::OP_UNMAP => self.with_core(|core| process.map(|process| core.unmap(process)))?,
            wire::OP_FLUSH => self.with_core(|core| process.map(|process| core.flush(process)))?,
            wire::OP_INTERRUPT => process.map(|_| self.interrupt(request.process, tid))?,
            wire::OP_ACCEPT => self.accept(process?, tid, body, memory)?,
            wire::OP_REJECT => {
                self.with_core(|core| core.thread(process?, tid).and_then(|id| core.reject(id)))?
            }
            wire::OP_POLL => {
                let readable =
                    self.with_core(|core| core.thread(process?, tid).map(|id| core.poll(id)))?;
                return Ok(value(readable.into()));
            }
            wire::OP_IOCTL => return self.ioctl(process?, tid, body),
            wire::OP_RECLAIM => return self.reclaim(process?),
            wire::OP_FREEZE => return self.freeze(process?, body.take()?),
            _ => return Err(Errno::EOPNOTSUPP),
        }
        Ok(Vec::new())
    }

    /// Kills the VM's processes. Nothing more reaches the guest through the present port.
    fn end(&mut self) {
        self.port.set_state(State::Closed);
        if !std::mem::take(&mut self.greeted) {
            return;
        }
        (self.parking, self.app_turns) = Default::default();
        self.dispatcher.relay.leave(self.port.vm.id);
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
        self.dispatcher.relay.join(Arc::clone(&self.port), self.has(wire::FEATURE_FENCES));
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

    fn open(&mut self, id: u32, mut body: Body<'_>) -> Answer {
        let open: wire::Open = body.take()?;
        if id == 0
            || open.name_size.max(open.program_size) > wire::MAX_NAME
            || open.context_size > wire::MAX_CONTEXT
        {
            return Err(MALFORMED);
        }
        let (name, security_context) =
            (body.bytes(open.name_size)?, body.bytes(open.context_size)?);
        let program: Arc<str> = printable(body.bytes(open.program_size)?).into();
        if self.processes.contains_key(&id) {
            return Err(Errno::EEXIST);
        }
        let uid = body.take()?;
        let user = self.dispatcher.lock().core.user(self.port.vm.id, uid);
        let context = self.context(open.instance, name, user)?;
        let mut identity = Identity::new(id, open.pid);
        (identity.nice, identity.name, identity.uid) = (open.nice, Arc::clone(&program), uid);
        identity.device = printable(name).into();
        identity.security_context =
            message::errno(open.context_error).map_or_else(|| Ok(security_context.into()), Err);
        let vm = self.port.vm.id;
        let process = self.with_core(|core| core.open(vm, context, identity))?;
        self.processes.insert(id, (process, user));
        self.port.programs.lock().open(id, open.pid, program);
        Ok(Vec::new())
    }

    fn context(&self, instance: u32, name: &[u8], user: User) -> Result<ContextId, Errno> {
        let vm = &self.port.vm;
        if instance == 0 {
            return vm.context(name).ok_or(Errno::ENODEV);
        }
        let opened =
            self.with_private_devices(|devices, core| devices.open(core, vm, instance, user))?;
        opened.inspect_err(|why| vm.refuse(why)).or(Err(Errno::ENOSPC))
    }

    fn forget(&self, mut body: Body<'_>) -> Answer {
        let instance = body.take()?;
        self.with_private_devices(|devices, core| devices.forget(core, instance))
            .map(|()| Vec::new())
    }

    fn with_private_devices<T>(
        &self,
        act: impl FnOnce(&mut PrivateDevices, &mut Core) -> T,
    ) -> Result<T, Errno> {
        let Shared { core, private_devices, .. } = &mut *self.dispatcher.lock();
        Ok(act(private_devices.get_mut(self.port.vm.id).ok_or(Errno::ENOTCONN)?, core))
    }

    fn close(&mut self, id: u32, process: ProcessId, memory: &GuestMemoryMmap) {
        self.processes.remove(&id);
        self.abandon_parked(id);
        self.abandon_held(id);
        self.port.programs.lock().close(id);
        let mut shared = self.dispatcher.lock();
        let (mapping, secrets) = (shared.mappings.remove(process), shared.core.secrets(process));
        shared.core.close(process);
        self.effect_sender.settle(shared);
        // The guest frees the pages once it has the answer, and a copy may still be under way.
        if let Some(mapping) = mapping {
            let mut pages = mapping.lock();
            secrets.iter().for_each(|range| pages.wipe(memory, range));
            pages.give_back(|_| true);
        }
    }

    fn map(&mut self, process: ProcessId, map: wire::Map) -> Result<(), Errno> {
        let wire::Map { base, size, page_size } = map;
        if !is_page_size(page_size) || !size.is_multiple_of(page_size) {
            return Err(Errno::EINVAL);
        }
        let mut shared = self.dispatcher.lock();
        shared.core.map(process, base, size)?;
        shared
            .mappings
            .insert(process, Arc::new(Mapping::new(Arc::clone(&self.port), size, page_size)));
        Ok(())
    }

    fn mapping(&self, process: ProcessId) -> Result<Arc<Mapping>, Errno> {
        self.dispatcher.lock().mappings.get(process).cloned().ok_or(Errno::ENOENT)
    }

    fn accept(
        &mut self,
        process: ProcessId,
        tid: u32,
        mut body: Body<'_>,
        memory: &GuestMemoryMmap,
    ) -> Result<(), Errno> {
        let counts: wire::Accept = body.take()?;
        let (addresses, fds): (Vec<u64>, _) =
            (body.take_all(counts.page_count)?, body.take_all(counts.fd_count)?);
        let thread = self.with_core(|core| core.thread(process, tid))?;
        let range = self.dispatcher.lock().core.delivered_range(thread)?;
        let mapping = self.mapping(process)?;
        let mut pages = mapping.lock();
        pages.supply(memory, &range, &addresses)?;
        let pages = parking_lot::RwLockWriteGuard::downgrade(pages);

        let mut shared = self.dispatcher.lock();
        let accepted = shared.core.accept(thread, &fds)?;
        // Before the token's release, which would otherwise withdraw the stand-ins.
        self.effect_sender.settle_after(shared, || {
            if let Some(token @ wire::FIRST_AGENT_TOKEN..) = accepted.files {
                self.dispatcher.relay.accept(self.port.vm.id, token);
            }
        });
        if let Some(mut staged) = accepted.staged {
            pages.write(memory, range.start, staged.bytes())?;
        }
        accepted
            .fd_offsets
            .iter()
            .zip(&fds)
            .try_for_each(|(&offset, fd)| pages.write(memory, offset, fd.as_bytes()))
    }

    fn reclaim(&self, process: ProcessId) -> Answer {
        let mapping = self.mapping(process)?;
        // The pages are locked first, so a buffer allocated after this look finds them gone.
        let mut pages = mapping.lock();
        let shared = self.dispatcher.lock();
        Ok(pages.give_back(|range| shared.core.is_unused(process, range)))
    }

    fn ioctl(&mut self, process: ProcessId, tid: u32, mut body: Body<'_>) -> Answer {
        let wire::Ioctl { euid, veto } = body.take()?;
        let mut ioctl = Ioctl::decode(body.0).map(|(ioctl, _)| ioctl);
        if let Ok(Ioctl::BecomeBridge(level)) = &mut ioctl {
            self.admit_bridge(process)?;
            *level = self.port.vm.policy.android_api;
        }
        self.with_core(|core| {
            let thread = core.thread(process, tid)?;
            let Ok(ioctl) = ioctl else {
                core.end(thread);
                return Err(Errno::EINVAL);
            };
            Ok(core.ioctl(thread, ioctl, euid, message::errno(veto))?.argument().into())
        })
    }

    /// In a shared context, other VMs would reach every service of the bridge's VM.
    fn admit_bridge(&self, process: ProcessId) -> Result<(), Errno> {
        let (vm, context) = (&self.port.vm, self.dispatcher.lock().core.context_of(process));
        let device = vm.devices.iter().find(|device| device.context == context);
        let BinderDevice { name, is_private, .. } = device.ok_or(Errno::ENODEV)?;
        if !is_private {
            vm.log(
                Level::Info,
                format_args!("{name} is not bridged, because own_manager does not list it"),
            );
            return Err(Errno::EOPNOTSUPP);
        }
        Ok(())
    }

    fn freeze(&mut self, process: ProcessId, action: u32) -> Answer {
        self.with_core(|core| {
            match action {
                wire::FREEZE_THAW => core.thaw(process),
                wire::FREEZE_BEGIN => return Ok(value(core.begin_freeze(process).into())),
                wire::FREEZE_FINISH => core.finish_freeze(process)?,
                wire::FREEZE_ABORT => core.abort_freeze(process),
                wire::FREEZE_STATUS => {
                    let status = core.frozen_status(process);
                    return Ok(value(
                        flag(status.refused_call, wire::FROZEN_REFUSED_CALL)
                            | flag(status.busy, wire::FROZEN_BUSY)
                            | flag(status.got_oneway, wire::FROZEN_GOT_ONEWAY),
                    ));
                }
                _ => return Err(MALFORMED),
            }
            Ok(value(0))
        })
    }
}

fn is_page_size(size: u32) -> bool {
    size.is_power_of_two() && size >= 4096
}

fn value(value: u32) -> Vec<u8> {
    wire::Value { value }.as_bytes().into()
}
