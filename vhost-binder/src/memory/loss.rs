// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Guest memory that vanishes under the daemon.
//!
//! A touch of a mapped file raises `SIGBUS` if the file has shrunk, or if its file system or pool of
//! huge pages has no page left to give. The handler marks the VM, puts blank memory in the region's
//! place so that the touch can finish, and drops the VMM. Whoever reads a guest's memory has to look
//! at the mark afterwards, since it may have read those blanks. A dirty log that vanishes is dealt
//! with in the same way.

use std::ffi::c_void;
use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};
use vhost_user_backend::ShutdownHandle;
use vm_memory::{GuestAddressSpace, GuestMemoryBackend};

use super::dirty_log::DirtyLog;
use super::{GuestRegionMmap, Memory, Span, span_of};
use crate::vm::LossMark;

type MmapRegion = vm_memory::MmapRegion<DirtyLog>;

/// Every connection. No thread touches a guest's memory while it holds this.
static CONNECTIONS: Mutex<Vec<WatchedMemory>> = Mutex::new(Vec::new());

struct Region {
    mapping: Weak<MmapRegion>,
    span: Span,
}

impl Region {
    fn of(region: &GuestRegionMmap) -> Self {
        Self { mapping: Arc::downgrade(&region.get_mmap()), span: span_of(region) }
    }
}

struct WatchedMemory {
    watch: Weak<()>,
    mark: LossMark,
    memory: Memory,
    /// Those of earlier tables are here too, for as long as a copy still uses them.
    regions: Vec<Region>,
    vmm: Option<ShutdownHandle>,
    lost: Option<Span>,
}

impl WatchedMemory {
    fn note_table(&mut self) {
        self.regions.retain(|region| region.mapping.strong_count() > 0);
        for region in self.memory.memory().iter().map(Region::of) {
            if !self.regions.iter().any(|known| known.mapping.ptr_eq(&region.mapping)) {
                self.regions.push(region);
            }
        }
    }

    /// Returns whether the address is this connection's, and can now be touched.
    fn recover(&mut self, address: *mut c_void) -> bool {
        // A new table is in use before the device hears of it.
        self.note_table();
        let found = self.regions.iter().find_map(|region| {
            let mapping = region.mapping.upgrade()?;
            let offset = address.addr().checked_sub(mapping.as_ptr().addr());
            let is_log = mapping.bitmap().is_at(address.addr());
            let is_it = is_log || offset.is_some_and(|offset| offset < mapping.size());
            is_it.then_some((mapping, &region.span, is_log))
        });
        let Some((mapping, span, is_log)) = found else { return false };
        self.lost.get_or_insert_with(|| span.clone());
        self.mark.0.store(true, Ordering::SeqCst);
        self.vmm.as_ref().inspect(|vmm| vmm.shutdown());
        blank_out(&mapping, is_log.then_some(address)).is_ok()
    }
}

fn connections() -> MutexGuard<'static, Vec<WatchedMemory>> {
    CONNECTIONS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// While this lives, a fault in a connection's memory ends that connection and not the daemon.
pub struct Watch(Arc<()>);

impl Watch {
    /// Clears the mark.
    pub fn new(mark: LossMark, memory: Memory) -> Self {
        let identity = Arc::new(());
        mark.0.store(false, Ordering::SeqCst);
        let watch = Arc::downgrade(&identity);
        let regions = Vec::new();
        connections().push(WatchedMemory { watch, mark, memory, regions, vmm: None, lost: None });
        Self(identity)
    }

    fn owns(&self, connection: &WatchedMemory) -> bool {
        connection.watch.as_ptr() == Arc::as_ptr(&self.0)
    }

    fn with<T>(&self, action: impl FnOnce(&mut WatchedMemory) -> T) -> Option<T> {
        connections().iter_mut().find(|connection| self.owns(connection)).map(action)
    }

    /// For when the VMM has changed its table.
    pub fn note_table(&self) {
        self.with(WatchedMemory::note_table);
    }

    /// Gives the means to drop the VMM. If memory is lost already, that happens at once.
    pub fn set_vmm(&self, vmm: Option<ShutdownHandle>) {
        self.with(|connection| {
            vmm.as_ref().filter(|_| connection.lost.is_some()).inspect(|vmm| vmm.shutdown());
            connection.vmm = vmm;
        });
    }

    /// The guest physical addresses of the first region that was lost.
    pub fn lost(&self) -> Option<Span> {
        self.with(|connection| connection.lost.clone())?
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        // Unmapping a large guest takes long, so that happens after the lock is released.
        let _ended: Vec<_> =
            connections().extract_if(.., |connection| self.owns(connection)).collect();
    }
}

/// Replaces a region, or else the page of its dirty log that holds this address.
#[expect(unsafe_code, reason = "vm-memory cannot replace a mapping in place")]
fn blank_out(mapping: &MmapRegion, in_log: Option<*mut c_void>) -> rustix::io::Result<()> {
    let page = rustix::param::page_size();
    let (start, length) = match in_log {
        Some(address) => (address.map_addr(|address| address - address % page), page),
        None => (mapping.as_ptr().cast(), mapping.size()),
    };
    let replace = |length: usize| {
        let (access, flags) = (
            ProtFlags::READ | ProtFlags::WRITE,
            MapFlags::PRIVATE | MapFlags::FIXED | MapFlags::NORESERVE,
        );
        // SAFETY: The range is that which the kernel mapped for `mapping`, which is alive, or a page
        // of the log that the faulting thread is using. It stays readable and writable, and all
        // access to it is volatile or atomic, since another process may change it.
        unsafe { mmap_anonymous(start, length, access, flags) }.map(drop)
    };
    match (replace(length), mapping.file_offset().filter(|_| in_log.is_none())) {
        // The kernel has rounded a mapping of huge pages up to whole ones, and will not split one.
        (Err(rustix::io::Errno::INVAL), Some(file)) => {
            let page = usize::try_from(rustix::fs::fstat(file.file())?.st_blksize).ok();
            let length = page.and_then(|page| mapping.size().checked_next_multiple_of(page));
            replace(length.ok_or(rustix::io::Errno::INVAL)?)
        }
        (result, _) => result,
    }
}

/// It may lock and allocate, because it does so only for a fault of the running instruction. One in
/// a guest's memory never comes from within the allocator or from under [`CONNECTIONS`].
#[expect(unsafe_code, reason = "the kernel passes a raw pointer")]
extern "C" fn on_sigbus(_signal: libc::c_int, info: *mut libc::siginfo_t, _context: *mut c_void) {
    // SAFETY: With `SA_SIGINFO` the kernel passes a whole `siginfo_t`. Any bits are a valid address.
    let (code, address) = unsafe { ((*info).si_code, (*info).si_addr()) };
    let interrupted = nix::errno::Errno::last_raw();
    let is_fault = [libc::BUS_ADRERR, libc::BUS_OBJERR, libc::BUS_MCEERR_AR].contains(&code);
    if !(is_fault && connections().iter_mut().any(|connection| connection.recover(address))) {
        // This ends the process as the signal would have, and fails only for an unknown signal.
        let _ = signal_hook::low_level::emulate_default_handler(libc::SIGBUS);
    }
    nix::errno::Errno::set_raw(interrupted);
}

/// Installs the handler, for the whole process.
#[expect(unsafe_code, reason = "signal-hook cannot resume after a fault")]
pub fn handle_faults() -> io::Result<()> {
    // The first call asks the kernel, which the sandbox would not let the handler do.
    let _ = rustix::param::page_size();
    let action =
        SigAction::new(SigHandler::SigAction(on_sigbus), SaFlags::SA_SIGINFO, SigSet::empty());
    // SAFETY: `on_sigbus` says why it is sound where it runs. The old handler is not used.
    unsafe { sigaction(Signal::SIGBUS, &action) }.map(drop).map_err(io::Error::from)
}
