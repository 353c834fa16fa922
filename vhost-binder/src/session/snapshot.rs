// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A session's part of a snapshot. All of one is read and checked before any of it takes effect.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use binder_core::{ContextId, Resource, RestoredVm, SavedProcess, Snapshot};
use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;
use virtio_binder_protocol::{EVENT_SIZE, Event, OP_LOG, OP_WRITE_READ, Request};

use super::parking::Parked;
use super::write_read::CAPACITY;
use super::{FEATURES, Session, is_page_size};
use crate::codec::printable;
use crate::descriptors::RelaySnapshot;
use crate::dispatcher::Shared;
use crate::framing::Unreadable;
use crate::port::{CONGESTED, Mapping, PortState, SavedMapping};
use crate::snapshot_file::{Input, Output, Unrestorable, require};
use crate::vm::Vm;

/// No configuration gives a VM nearly so many.
const MOST_DEVICES: usize = 4096;

#[derive(Serialize, Deserialize)]
struct Head {
    greeted: bool,
    suspended: Option<u64>,
    asleep: bool,
    features: u64,
    /// The budget that the driver has been told of.
    request_bytes: u32,
    _unused: u32,
}

#[derive(Serialize, Deserialize)]
struct ParkedRequest<'a> {
    /// The relay's number, or for a held request its op.
    id: u32,
    tag: u64,
    process: u32,
    thread: u32,
    #[serde(borrow)]
    body: &'a Bytes,
    written: u32,
    interrupted: bool,
}

impl<'a> ParkedRequest<'a> {
    fn of(id: u32, parked: &'a Parked) -> Self {
        let Request { tag, process, thread, .. } = parked.request;
        let Parked { written, interrupted, .. } = *parked;
        Self { id, tag, process, thread, body: Bytes::new(&parked.body), written, interrupted }
    }

    fn load(&self, op: u32, session: &Session) -> Parked {
        let Self { tag, process, thread, body, written, interrupted, .. } = *self;
        let request = Request { tag, op, process, thread, reserved: 0 };
        let program = session.port.programs.lock().describe_process(process).into();
        let user = session.user_of(request, body);
        Parked { interrupted, ..Parked::new(request, body, written, user, program) }
    }
}

/// What there is only once the driver has said `HELLO`.
struct DriverSnapshot<'a> {
    /// With those of `private_devices` behind them, these are the core's contexts.
    devices: Vec<(&'a str, ContextId)>,
    /// The instance number of each, and the uid that it counts against.
    private_devices: Vec<(u32, u32)>,
    core: Snapshot<'a>,
    /// For each of the core's processes.
    mappings: Vec<Option<SavedMapping>>,
    parked: Vec<ParkedRequest<'a>>,
    held: Vec<ParkedRequest<'a>>,
    relay: RelaySnapshot<'a>,
}

pub struct SessionSnapshot<'a> {
    head: Head,
    /// Those that the guest has not been given yet.
    events: Vec<&'a [u8]>,
    attachment: Option<DriverSnapshot<'a>>,
}

impl<'a> SessionSnapshot<'a> {
    pub fn read(from: &mut Input<'a>, vm: &Vm, version: u32) -> Result<Self, Unrestorable> {
        let (head, budgets): (Head, _) = (from.take()?, &vm.policy.budgets);
        // Features get their bits in order, so a gap below the highest is one that is retired.
        require(head.features >> FEATURES.ilog2() <= 1, "its driver has unknown features")?;
        if head.greeted && head.request_bytes > budgets.request_bytes {
            return Err(Unrestorable::RequestBytes(head.request_bytes));
        }
        // Each can cause two while the guest takes none.
        let causes = [Resource::Processes, Resource::Threads, Resource::Buffers];
        let causes = causes.into_iter().map(|resource| budgets.limit(resource));
        let most = causes.fold(CONGESTED, usize::saturating_add).saturating_mul(2);
        let events: Vec<&[u8]> = from.list(most, Unreadable::TooLarge.into())?;
        let sizes = size_of::<Event>()..=EVENT_SIZE as usize;
        require(events.iter().all(|it| sizes.contains(&it.len())), "an event has a wrong size")?;
        let attachment =
            head.greeted.then(|| DriverSnapshot::read(from, vm, version)).transpose()?;
        Ok(Self { head, events, attachment })
    }
}

impl<'a> DriverSnapshot<'a> {
    fn read(from: &mut Input<'a>, vm: &Vm, version: u32) -> Result<Self, Unrestorable> {
        let budgets = &vm.policy.budgets;
        let device = |name: &'a str| {
            let missing =
                || Unrestorable::Device(printable(&name.as_bytes()[..name.len().min(255)]));
            vm.context(name.as_bytes()).map(|context| (name, context)).ok_or_else(missing)
        };
        let names = from.list(MOST_DEVICES, Unrestorable::Invalid("it has too many devices"))?;
        let devices = names.into_iter().map(device).collect::<Result<Vec<_>, _>>()?;
        let private_devices: Vec<(u32, u32)> = from
            .list(budgets.private_devices as usize, Unrestorable::OverBudget("private_devices"))?;
        require(
            are_distinct(devices.iter().map(|(name, _)| name))
                && are_distinct(private_devices.iter().map(|(instance, _)| instance)),
            "it has a device twice",
        )?;

        let contexts = devices.len() + private_devices.len();
        let core = Snapshot::check(from.take()?, &vm.policy.core(), contexts)?;
        for (name, _) in core.bridged_contexts().iter().filter_map(|&index| devices.get(index)) {
            if vm.devices.iter().any(|device| device.name == *name && !device.is_private) {
                return Err(Unrestorable::Bridge((*name).into()));
            }
        }
        let ids = core.processes().iter().map(|process| process.identity.id);
        require(are_distinct(ids.chain([0])), "two processes have one id")?;
        let mappings = core.processes().iter().map(|process| read_mapping(from, process));
        let mappings = mappings.collect::<Result<_, _>>()?;

        let (room, spent) =
            (budgets.descriptor_bytes as usize, || Unrestorable::OverBudget("descriptor_bytes"));
        let mut read_requests = || from.list(room / Parked::cost_of(&[]), spent());
        let parked: Vec<ParkedRequest<'a>> = read_requests()?;
        let held = if version >= 2 { read_requests()? } else { Vec::new() };
        let ops = [OP_WRITE_READ, OP_LOG];
        require(held.iter().all(|it| ops.contains(&it.id)), "a held request has a wrong op")?;
        if parked.iter().chain(&held).map(|it| Parked::cost_of(it.body)).sum::<usize>() > room {
            return Err(spent());
        }
        let relay = RelaySnapshot::read(from, vm)?;
        Ok(Self { devices, private_devices, core, mappings, parked, held, relay })
    }
}

fn are_distinct<T: Ord>(items: impl IntoIterator<Item = T>) -> bool {
    let mut seen = BTreeSet::new();
    items.into_iter().all(|item| seen.insert(item))
}

fn read_mapping(
    from: &mut Input<'_>,
    process: &SavedProcess,
) -> Result<Option<SavedMapping>, Unrestorable> {
    let Some(size) = process.mapping_size else { return Ok(None) };
    let page_size: u32 = from.take()?;
    require(is_page_size(page_size) && size.is_multiple_of(page_size), "a page size is wrong")?;
    let (count, outside) = ((size / page_size) as usize, "a page lies outside its mapping");
    let pages: Vec<(usize, u64)> = from.list(count, Unrestorable::Invalid(outside))?;
    require(pages.iter().all(|&(index, _)| index < count), outside)?;
    Ok(Some(SavedMapping { size, page_size, pages }))
}

impl Session {
    /// Where the guest has buffers and messages that it may yet read. The gate must be closed.
    pub fn written_ranges(&self, of_rings: &[Range<u64>]) -> Vec<Range<u64>> {
        let mut ranges = self.dispatcher.relay.unread(self.port.vm.id);
        // A guest that sleeps has freed its rings.
        ranges.extend(of_rings.iter().filter(|_| self.suspended.is_none()).cloned());
        for &(process, _) in self.processes.values() {
            let shared = self.dispatcher.lock();
            let (buffers, mapping) =
                (shared.core.buffer_ranges(process), shared.mappings.get(process).cloned());
            drop(shared);
            let Some(mapping) = mapping else { continue };
            ranges.extend(buffers.iter().flat_map(|buffer| mapping.locate(buffer)));
        }
        ranges
    }

    /// The gate must be closed.
    pub fn write_snapshot(&self, to: &mut Output) {
        let (vm, budgets) = (&self.port.vm, &self.port.vm.policy.budgets);
        to.put(&Head {
            greeted: self.greeted,
            suspended: self.suspended,
            asleep: self.asleep,
            features: self.features,
            request_bytes: budgets.request_bytes,
            _unused: 0,
        });
        to.put(&[self.port.save().backlog, self.dispatcher.relay.held(vm.id)].concat());
        if !self.greeted {
            return;
        }
        let shared = self.dispatcher.lock();
        let private = || shared.private_devices.get(vm.id).into_iter().flat_map(|all| all.iter());
        to.put(&vm.devices.iter().map(|device| &device.name).collect::<Vec<_>>());
        to.put(&private().map(|(instance, _, user)| (instance, user.uid())).collect::<Vec<_>>());
        let contexts = vm.devices.iter().map(|device| device.context);
        let contexts: Vec<_> = contexts.chain(private().map(|(_, context, _)| context)).collect();
        let saved = shared.core.save_vm(vm.id, &contexts);
        let mappings = saved.processes.iter().filter_map(|&id| shared.mappings.get(id).cloned());
        let mappings: Vec<Arc<Mapping>> = mappings.collect();
        drop(shared);
        to.put(&Bytes::new(&saved.bytes));
        for SavedMapping { page_size, pages, .. } in mappings.iter().map(|mapping| mapping.save()) {
            to.put(&(page_size, pages));
        }
        let parked = self.parking.parked.iter().map(|(&id, it)| ParkedRequest::of(id, it));
        to.put(&parked.collect::<Vec<_>>());
        let held = self.app_turns.held().map(|it| ParkedRequest::of(it.request.op, it));
        to.put(&held.collect::<Vec<_>>());
        self.dispatcher.relay.write_snapshot(vm.id, to);
    }

    /// Makes a new session the one in a snapshot, and paused. This does not touch the guest.
    pub fn load_snapshot(
        &mut self,
        SessionSnapshot { head, events, attachment }: SessionSnapshot<'_>,
    ) {
        (self.suspended, self.asleep) = (head.suspended, head.asleep);
        self.port.set_state(PortState::Paused);
        events.into_iter().for_each(|event| self.port.send(&[event]));
        let Some(mut saved) = attachment else { return };
        self.attach(head.features);
        self.dispatcher.relay.load_snapshot(&self.port.vm, &saved.relay);
        let restored = self.load_core(&mut saved);

        for (&process, SavedProcess { identity, .. }) in
            restored.processes.iter().zip(saved.core.processes())
        {
            let user = self.dispatcher.lock().core.user(self.port.vm.id, identity.uid);
            self.processes.insert(identity.id, (process, user));
            self.port.programs.lock().open(identity.id, identity.pid, Arc::clone(&identity.name));
        }
        saved.parked.iter().for_each(|it| self.park(it.id, it.load(OP_WRITE_READ, self)));
        saved.held.iter().for_each(|it| self.hold(it.load(it.id, self)));
        for (device, _) in restored.lost_contexts.iter().filter_map(|&it| saved.devices.get(it)) {
            self.port.vm.warn(format_args!(
                "it was saved as the manager of {device}, but that context now has another manager \
                 or is kept for another VM or uid; all else is restored, but handle 0 no longer \
                 leads to its own manager; own_manager gives a VM a context to itself"
            ));
        }
    }

    fn load_core(&mut self, saved: &mut DriverSnapshot<'_>) -> RestoredVm {
        let (vm, now, mut shared) =
            (self.port.vm.id, self.dispatcher.now(), self.dispatcher.lock());
        let Shared { core, private_devices, mappings, .. } = &mut *shared;
        let mut contexts: Vec<ContextId> = saved.devices.iter().map(|device| device.1).collect();
        for &(instance, uid) in &saved.private_devices {
            let user = core.user(vm, uid);
            contexts.extend(private_devices.get_mut(vm).map(|all| all.add(core, instance, user)));
        }
        let restored = core.restore_vm(vm, &saved.core, &contexts, CAPACITY, now);
        for (&process, mapping) in restored.processes.iter().zip(saved.mappings.drain(..)) {
            if let Some(mapping) = mapping {
                mappings
                    .insert(process, Arc::new(Mapping::restore(Arc::clone(&self.port), mapping)));
            }
        }
        self.effect_sender.settle(shared);
        restored
    }
}
