// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the guest's second module does: it has the windows, and knows whose pages are in them.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};

use rustix::event::{EventfdFlags, eventfd};
use virtio_binder_agent::{NEWS_OF_REGIONS, Sharer, Tenant, Window};
use virtio_binder_protocol::window::{MOST_WINDOWS, Region};
use virtio_binder_protocol::window_socket::{fetch, peers_beside, window_path};
use vm_memory::{FileOffset, MmapRegion, VolatileMemory, VolatileSlice};

use super::{Pages, SharedMemory, lock, ticket};

type Tenants = BTreeMap<(u32, u64), (Region, Arc<Pages>)>;

pub struct Windows {
    this: Weak<Self>,
    windows: Vec<Window>,
    /// The same memory, as bytes.
    mappings: Vec<MmapRegion>,
    /// By window and offset. No other lock is taken under this one.
    tenants: Mutex<Tenants>,
    is_closed: AtomicBool,
    news: AtomicU64,
    bell: OwnedFd,
}

impl Windows {
    /// Fetches those of the VM with this socket. It has none if the directory cannot be listed.
    pub fn beside(socket: &Path) -> io::Result<Option<Arc<Self>>> {
        let (mut windows, mut mappings) = (Vec::new(), Vec::new());
        for peer in peers_beside(socket).unwrap_or_default().iter().take(MOST_WINDOWS) {
            let path = window_path(socket, peer);
            let file = fetch(&path).map_err(|error| {
                let text = format!("cannot get a window from {}: {error}", path.display());
                io::Error::new(error.kind(), text)
            })?;
            let size = file.metadata()?.len();
            windows.push(Window::map(file.as_fd(), 0, size)?);
            let size = size.try_into().map_err(io::Error::other)?;
            let mapping = MmapRegion::from_file(FileOffset::new(file, 0), size);
            mappings.push(mapping.map_err(io::Error::other)?);
        }
        if windows.is_empty() {
            return Ok(None);
        }
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let (tenants, is_closed, news) = Default::default();
        Ok(Some(Arc::new_cyclic(|this| {
            let this = this.clone();
            Self { this, windows, mappings, tenants, is_closed, news, bell }
        })))
    }

    /// Moves all pages out for good. Once the connection has ended, their room can be used again.
    pub fn close(&self) {
        self.is_closed.store(true, SeqCst);
        self.windows.iter().for_each(Window::close);
        let tenants = lock(&self.tenants).clone();
        tenants.values().for_each(|(region, _)| self.leave(region));
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    pub(super) fn bytes(&self, region: &Region) -> Option<VolatileSlice<'_>> {
        let (offset, size) = (region.offset.try_into().ok()?, region.size.try_into().ok()?);
        self.mappings.get(region.window as usize)?.get_slice(offset, size).ok()
    }

    pub(super) fn post(&self, region: &Region, offset: u64, bitset: u32) {
        if self.windows[region.window as usize].post(region, offset, bitset) {
            self.report(1 << region.window);
        }
    }

    pub(super) fn report_regions(&self) {
        self.report(NEWS_OF_REGIONS);
    }

    fn report(&self, news: u64) {
        if self.news.fetch_or(news, SeqCst) == 0 {
            // This fails only if it has rung already.
            let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
        }
    }

    fn tenant(&self, region: &Region) -> Option<Arc<Pages>> {
        lock(&self.tenants).get(&(region.window, region.offset)).map(|it| Arc::clone(&it.1))
    }
}

impl Sharer for Windows {
    fn windows(&self) -> &[Window] {
        &self.windows
    }

    fn readiness(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }

    fn news(&self) -> u64 {
        // There is nothing to clear if it has not rung.
        let _ = rustix::io::read(&self.bell, &mut [0; 8]);
        self.news.swap(0, SeqCst)
    }

    fn regions(&self) -> io::Result<Vec<Tenant>> {
        let tenant = |(region, pages): &(Region, Arc<Pages>)| Tenant {
            region: *region,
            identity: pages.identity(),
            is_unused: pages.is_unused(),
            is_leaving: false,
        };
        Ok(lock(&self.tenants).values().map(tenant).collect())
    }

    fn identify(&self, file: BorrowedFd<'_>) -> io::Result<(u64, bool)> {
        let pages = Pages::of(file)?;
        match pages.windows() {
            Some(windows) if !std::ptr::eq(&*windows, self) => {
                Err(io::Error::new(ErrorKind::Unsupported, "another peer shares it already"))
            }
            windows => Ok((pages.identity(), windows.is_some())),
        }
    }

    fn share(&self, region: &Region, file: BorrowedFd<'_>, copies: bool) -> io::Result<()> {
        let pages = if copies { Pages::of(file) } else { Pages::new(file) }?;
        lock(&self.tenants).insert((region.window, region.offset), (*region, Arc::clone(&pages)));
        pages.enter(self.this.upgrade().ok_or(ErrorKind::NotConnected)?, region, copies)
    }

    fn open(&self, region: &Region) -> io::Result<OwnedFd> {
        self.tenant(region).ok_or(ErrorKind::NotConnected)?.stub.try_clone()
    }

    fn hand_out(&self, stub: OwnedFd) -> io::Result<OwnedFd> {
        let memory = SharedMemory::open(Pages::of(stub.as_fd())?, stub)?;
        // Pages that were unused at the close have left without their bytes.
        if self.is_closed() { Err(ErrorKind::NotConnected.into()) } else { ticket::issue(memory) }
    }

    fn has_ashmem(&self) -> bool {
        false
    }

    fn wake(&self, region: &Region, offset: u64, bitset: u32) {
        self.tenant(region).inspect(|pages| pages.wake_here(offset, bitset));
    }

    fn leave(&self, region: &Region) {
        self.tenant(region).inspect(|pages| pages.leave(self, region));
        let gone = lock(&self.tenants).remove(&(region.window, region.offset));
        drop(gone);
        self.report_regions();
    }
}
