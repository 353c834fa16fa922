// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! vhost-user's dirty log, from which a VMM that is copying a running guest's memory learns which
//! pages the daemon has written since.
//!
//! vm-memory calls [`Bitmap::mark_dirty`] after every write, so no code has to remember to. The
//! library's own bitmap takes a lock for that and counts references for each read, even when
//! nothing is logged. This one then only tests a flag.

use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use parking_lot::RwLock;
use vhost_user_backend::bitmap::{AtomicBitmapMmap, BitmapReplace, MemRegionBitmap, MmapLogReg};
use vm_memory::bitmap::{Bitmap, NewBitmap, RefSlice, WithBitmapSlice};
use vm_memory::{GuestMemoryBackend, GuestMemoryRegion};

use super::GuestMemoryMmap;

/// The log has one bit for so many bytes, whatever the size of the pages.
const PAGE: usize = 4096;

/// A log that is large enough for one region.
pub struct Bits {
    log: Arc<MmapLogReg>,
    /// The region's guest physical addresses.
    span: RangeInclusive<usize>,
}

impl MemRegionBitmap for Bits {
    fn new<R: GuestMemoryRegion>(region: &R, log: Arc<MmapLogReg>) -> io::Result<Self> {
        // Only the library knows the log's length.
        AtomicBitmapMmap::new(region, Arc::clone(&log))?;
        let [first, last] = [region.start_addr(), region.last_addr()]
            .map(|address| usize::try_from(address.0).map_err(io::Error::other));
        Ok(Self { log, span: first?..=last? })
    }
}

impl Bits {
    fn pages(&self, offset: usize, length: usize) -> RangeInclusive<usize> {
        let first = self.span.start().saturating_add(offset);
        first / PAGE..=first.saturating_add(length - 1).min(*self.span.end()) / PAGE
    }

    fn mark(&self, offset: usize, length: usize) {
        // The VMM copies a page as soon as it sees the bit.
        fence(Ordering::Release);
        for page in self.pages(offset, length) {
            self.log[page / 8].fetch_or(1 << (page % 8), Ordering::Relaxed);
        }
    }
}

struct RegionLog {
    is_watched: AtomicBool,
    /// A write was to be logged while there was no log. Then all of the region counts as written.
    has_missed: AtomicBool,
    /// Held for reading while a bit is set, since a VMM may read a log for the last time as soon
    /// as it has replaced it.
    bits: RwLock<Option<Bits>>,
}

/// The dirty log of one region of memory.
#[derive(Clone)]
pub struct DirtyLog(Arc<RegionLog>);

/// A new region is in use before [`Logging::update`] hears of it, so it is watched until then.
impl Default for DirtyLog {
    fn default() -> Self {
        let (is_watched, has_missed) = (true.into(), false.into());
        Self(Arc::new(RegionLog { is_watched, has_missed, bits: RwLock::default() }))
    }
}

impl DirtyLog {
    #[cold]
    fn note_write(&self, offset: usize, length: usize) {
        match &*self.0.bits.read() {
            _ if length == 0 => {}
            Some(bits) => bits.mark(offset, length),
            None if self.0.is_watched.swap(false, Ordering::Relaxed) => {
                self.0.has_missed.store(true, Ordering::Relaxed)
            }
            None => {}
        }
    }

    fn watch(&self, is_watched: bool) {
        let _no_write_is_noted = self.0.bits.write();
        self.0.is_watched.store(is_watched, Ordering::SeqCst);
        self.0.has_missed.fetch_and(is_watched, Ordering::Relaxed);
    }

    fn log(&self) -> Option<Arc<MmapLogReg>> {
        self.0.bits.read().as_ref().map(|bits| Arc::clone(&bits.log))
    }

    /// Whether one of this region's bits is at an address of the daemon's. A thread may ask this
    /// while it is setting one.
    pub fn is_at(&self, address: usize) -> bool {
        self.0.bits.read_recursive().as_ref().is_some_and(|Bits { log, span }| {
            let byte = |address: &usize| log[address / PAGE / 8].as_ptr().addr();
            (byte(span.start())..=byte(span.end())).contains(&address)
        })
    }
}

impl<'a> WithBitmapSlice<'a> for DirtyLog {
    type S = RefSlice<'a, Self>;
}

impl Bitmap for DirtyLog {
    #[inline(always)]
    fn mark_dirty(&self, offset: usize, length: usize) {
        if self.0.is_watched.load(Ordering::Relaxed) {
            self.note_write(offset, length);
        }
    }

    fn dirty_at(&self, offset: usize) -> bool {
        self.0.bits.read().as_ref().is_some_and(|bits| {
            let is_set = |page: usize| bits.log[page / 8].load(Ordering::Relaxed) >> (page % 8) & 1;
            bits.pages(offset, 1).any(|page| is_set(page) == 1)
        })
    }

    #[inline(always)]
    fn slice_at(&self, offset: usize) -> RefSlice<'_, Self> {
        RefSlice::new(self, offset)
    }
}

impl NewBitmap for DirtyLog {
    fn with_len(_length: usize) -> Self {
        Self::default()
    }
}

impl BitmapReplace for DirtyLog {
    type InnerBitmap = Bits;

    fn replace(&self, bits: Bits) {
        *self.0.bits.write() = Some(bits);
        if self.0.has_missed.swap(false, Ordering::Relaxed) {
            // A write that this does not catch has ended before the pages are marked.
            self.0.is_watched.store(true, Ordering::SeqCst);
            self.note_write(0, usize::MAX);
        }
    }
}

/// Whether one connection's writes are logged.
#[derive(Default)]
pub struct Logging {
    pub is_on: bool,
    /// Those of the last table. The library gives a log only to the regions that it has by then.
    regions: Vec<DirtyLog>,
}

impl Logging {
    /// For when [`Self::is_on`] or the table has changed.
    pub fn update(&mut self, memory: &GuestMemoryMmap) {
        let log = self.regions.iter().find_map(DirtyLog::log);
        self.regions.clear();
        for region in memory.iter() {
            let own: &DirtyLog = (**region).bitmap();
            own.watch(self.is_on);
            // A VMM whose log is too small sends another.
            if let Some(Ok(bits)) = log.clone().map(|log| Bits::new(region, log)) {
                own.replace(bits);
            }
            self.regions.push(own.clone());
        }
    }

    /// Whether the VMM counts on a log that the daemon does not have for all of the memory.
    pub fn has_gaps(&self) -> bool {
        self.is_on && self.regions.iter().any(|region| region.log().is_none())
    }
}
