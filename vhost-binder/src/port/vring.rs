// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The library's vring, with the VMMs' races and quirks dealt with.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::{Arc, MutexGuard};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use vhost_user_backend::{VringMutex, VringStateGuard, VringStateMutGuard, VringT};
use virtio_binder_protocol::EVENT_SIZE;
use virtio_queue::desc::split::Descriptor;
use virtio_queue::{Error, Queue, QueueT};
use vm_memory::{Bytes, GuestAddress, GuestAddressSpace};

use crate::memory::{GuestMemoryMmap, Imprint, Memory};
use crate::pacing::gate;

/// The most descriptors in an event buffer.
pub const LONGEST_CHAIN: usize = 16;

pub type VringState = vhost_user_backend::VringState<Memory>;

#[derive(Clone)]
pub struct Vring {
    inner: VringMutex<Memory>,
    /// Whether it runs. Held for reading during work on the guest's memory that the ring's own lock
    /// does not cover, and taken before that lock.
    runs: Arc<RwLock<bool>>,
    memory: Memory,
    /// That of a snapshot which has been loaded. Only the event ring has one.
    pub imprint: Arc<Mutex<Option<Imprint>>>,
}

impl Vring {
    /// Returns `None` unless the ring runs. A VMM that stops or disables it gets no answer until
    /// the guard is dropped, since it may save the guest's memory as soon as it has one.
    pub fn hold_running(&self) -> Option<RwLockReadGuard<'_, bool>> {
        Some(self.runs.read()).filter(|runs| **runs)
    }

    fn change(&self, change: impl FnOnce(&mut VringState)) {
        let (mut runs, mut state) = (self.runs.write(), self.get_mut());
        change(&mut state);
        *runs = is_running(&state);
    }
}

pub fn is_running(state: &VringState) -> bool {
    state.is_enabled() && state.get_queue().ready()
}

/// The used ring, and what has been written to the buffers in it. The guest may have yet to read any
/// of that.
pub fn written_ranges(queue: &Queue, memory: &GuestMemoryMmap) -> Vec<Range<u64>> {
    let (used, size) = (queue.used_ring(), u64::from(queue.size()));
    let descriptor = |index: u64| {
        let address = queue.desc_table().checked_add(16 * index).filter(|_| index < size)?;
        memory.read_obj::<Descriptor>(GuestAddress(address)).ok()
    };
    let mut ranges = Vec::from_iter(used.checked_add(6 + 8 * size).map(|end| used..end));
    for entry in (0..size).filter_map(|index| used.checked_add(4 + 8 * index)) {
        let [head, length] = memory.read_obj::<[u32; 2]>(GuestAddress(entry)).unwrap_or_default();
        let next = |it: &Descriptor| descriptor(it.next().into()).filter(|_| it.has_next());
        let chain = std::iter::successors(descriptor(head.into()), next).take(LONGEST_CHAIN);
        let mut left = length.min(EVENT_SIZE);
        for buffer in chain.filter(Descriptor::is_write_only) {
            let (start, length) = (buffer.addr().0, left.min(buffer.len()));
            ranges.push(start..start.saturating_add(length.into()));
            left -= length;
        }
    }
    ranges.retain(|range| !range.is_empty());
    ranges
}

impl<'a> VringStateGuard<'a, Memory> for Vring {
    type G = MutexGuard<'a, VringState>;
}

impl<'a> VringStateMutGuard<'a, Memory> for Vring {
    type G = MutexGuard<'a, VringState>;
}

macro_rules! delegate {
    ($(fn $name:ident(&self $(, $argument:ident: $type:ty)*) $(-> $result:ty)?;)*) => {
        $(fn $name(&self $(, $argument: $type)*) $(-> $result)? { self.inner.$name($($argument),*) })*
    };
}

impl VringT<Memory> for Vring {
    fn new(memory: Memory, max_queue_size: u16) -> Result<Self, Error> {
        let inner = VringMutex::new(memory.clone(), max_queue_size)?;
        Ok(Self { inner, runs: Arc::default(), memory, imprint: Arc::default() })
    }

    /// The library asks for this when a VMM places the ring, which it does before the guest runs.
    fn queue_used_idx(&self) -> Result<u16, Error> {
        let goes_on = self.inner.queue_used_idx()? != 0;
        if let Some(imprint) = self.imprint.lock().take_if(|_| goes_on) {
            imprint.put_back(&self.memory.memory());
        }
        self.inner.queue_used_idx()
    }

    /// QEMU places a running ring again when it starts or stops logging. The index that the library
    /// has read for that is out of date if a buffer has been used since.
    fn set_queue_next_used(&self, index: u16) {
        let mut state = self.get_mut();
        if !is_running(&state) {
            state.get_queue_mut().set_next_used(index);
        }
    }

    fn set_enabled(&self, enabled: bool) {
        self.change(|state| state.set_enabled(enabled));
    }

    /// A ring starts at its used index, which is exact because buffers are used at once and in
    /// order. A VMM can only guess. cloud-hypervisor gives the available index, which would skip
    /// what a driver has offered before `DRIVER_OK` or while the daemon was away.
    fn set_queue_ready(&self, ready: bool) {
        self.change(|state| {
            let queue = state.get_queue_mut();
            if ready {
                queue.set_next_avail(queue.next_used());
            }
            queue.set_ready(ready);
        });
    }

    /// QEMU replaces the call descriptor after it has enabled the ring, and does not wait for us
    /// to see that. An interrupt sent to the old one is lost, so the new one gets one too.
    fn set_call(&self, file: Option<File>) {
        self.inner.set_call(file);
        let state = self.inner.get_ref();
        if state.get_queue().ready() {
            let _ = state.signal_used_queue();
        }
    }

    /// Events may be waiting when a ring starts, and not every VMM kicks it then.
    fn set_kick(&self, file: Option<File>) {
        // This fails only if a kick is pending, or if this is no eventfd.
        let _ = file.as_ref().map(|file| rustix::io::write(file, &1u64.to_ne_bytes()));
        self.inner.set_kick(file);
    }

    /// The kick descriptor may be replaced between the wake-up and this read, and an error from
    /// here would end the worker for good.
    fn read_kick(&self) -> io::Result<bool> {
        // Two processes have this descriptor during a reload, and only one may take its kicks.
        let _pass = gate::pass();
        self.inner.read_kick().or(Ok(true))
    }

    delegate! {
        fn get_ref(&self) -> MutexGuard<'_, VringState>;
        fn get_mut(&self) -> MutexGuard<'_, VringState>;
        fn add_used(&self, index: u16, length: u32) -> Result<(), Error>;
        fn signal_used_queue(&self) -> io::Result<()>;
        fn enable_notification(&self) -> Result<bool, Error>;
        fn disable_notification(&self) -> Result<(), Error>;
        fn needs_notification(&self) -> Result<bool, Error>;
        fn set_queue_info(&self, table: u64, avail: u64, used: u64) -> Result<(), Error>;
        fn queue_next_avail(&self) -> u16;
        fn set_queue_next_avail(&self, base: u16);
        fn set_queue_size(&self, size: u16);
        fn set_queue_event_idx(&self, enabled: bool);
        fn set_err(&self, file: Option<File>);
    }
}
