// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The requests about one binder process, from `OPEN` to `CLOSE`, other than `WRITE_READ`.

use std::sync::Arc;

use binder_abi::{Errno, Ioctl};
use binder_core::{ContextId, Core, Identity, ProcessId, User};
use log::Level;
use virtio_binder_protocol::{self as wire, Request};
use zerocopy::IntoBytes;

use super::{Answer, Session, is_page_size, value};
use crate::codec::{self, Body, MALFORMED, flag, printable};
use crate::dispatcher::{PrivateDevices, Shared};
use crate::memory::GuestMemoryMmap;
use crate::port::Mapping;
use crate::vm::BinderDevice;

impl Session {
    pub(super) fn serve_process(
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

    pub(super) fn open(&mut self, id: u32, mut body: Body<'_>) -> Answer {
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
            codec::errno(open.context_error).map_or_else(|| Ok(security_context.into()), Err);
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

    pub(super) fn forget(&self, mut body: Body<'_>) -> Answer {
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
                self.dispatcher.relay.change(|it| it.accept(self.port.vm.id, token));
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
            Ok(core.ioctl(thread, ioctl, euid, codec::errno(veto))?.argument().into())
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
