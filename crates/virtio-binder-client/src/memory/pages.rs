// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The bytes of one shared memory, which move into a window and out again, and its waiters.
//!
//! Each access holds a lock that a move excludes, so no write is lost. Waiters are listed here and
//! not under an address, so none is lost either.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, PoisonError, RwLock, RwLockReadGuard, Weak};
use std::time::Duration;

use virtio_binder_protocol::window::Region;
use vm_memory::{MmapRegion, VolatileMemory, VolatileSlice};

use super::{Windows, lock};
use crate::Result;

/// A stub's device and inode.
type Inode = (u64, u64);

static ALL: Mutex<BTreeMap<Inode, Weak<Pages>>> = Mutex::new(BTreeMap::new());

struct Place {
    /// It is untouched while there is a region, and is kept so that leaving cannot fail.
    private: MmapRegion,
    region: Option<(Arc<Windows>, Region)>,
}

#[derive(Default)]
struct Waiters {
    /// The offset and the bitset of each that has not been woken, by its number.
    asleep: BTreeMap<u64, (u64, u32)>,
    last: u64,
}

pub struct Pages {
    pub stub: OwnedFd,
    pub size: usize,
    inode: Inode,
    users: AtomicUsize,
    place: RwLock<Place>,
    /// Its lock is taken before that of the place.
    waiters: Mutex<Waiters>,
    woken: Condvar,
}

impl Drop for Pages {
    fn drop(&mut self) {
        lock(&ALL).remove(&self.inode);
    }
}

fn zeros(size: usize) -> io::Result<MmapRegion> {
    MmapRegion::new(size).map_err(io::Error::other)
}

impl Pages {
    pub fn new(stub: BorrowedFd<'_>) -> io::Result<Arc<Self>> {
        let status = rustix::fs::fstat(stub)?;
        let size = status.st_size.try_into().map_err(io::Error::other)?;
        let pages = Arc::new(Self {
            stub: stub.try_clone_to_owned()?,
            size,
            inode: (status.st_dev, status.st_ino),
            users: AtomicUsize::new(0),
            place: RwLock::new(Place { private: zeros(size)?, region: None }),
            waiters: Mutex::default(),
            woken: Condvar::new(),
        });
        lock(&ALL).insert(pages.inode, Arc::downgrade(&pages));
        Ok(pages)
    }

    pub fn of(stub: BorrowedFd<'_>) -> io::Result<Arc<Self>> {
        let status = rustix::fs::fstat(stub)?;
        let found = lock(&ALL).get(&(status.st_dev, status.st_ino)).and_then(Weak::upgrade);
        let why = "a host program can share only what SharedMemory has made";
        found.ok_or_else(|| io::Error::new(io::ErrorKind::Unsupported, why))
    }

    pub fn identity(&self) -> u64 {
        self.inode.1
    }

    fn place(&self) -> RwLockReadGuard<'_, Place> {
        self.place.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Those of the peer that shares it.
    pub fn windows(&self) -> Option<Arc<Windows>> {
        self.place().region.as_ref().map(|(windows, _)| Arc::clone(windows))
    }

    pub fn add_user(&self) {
        self.users.fetch_add(1, SeqCst);
    }

    pub fn remove_user(&self) {
        if self.users.fetch_sub(1, SeqCst) == 1 {
            self.windows().inspect(|windows| windows.report_regions());
        }
    }

    pub fn is_unused(&self) -> bool {
        self.users.load(SeqCst) == 0
    }

    pub fn with<T>(&self, act: impl FnOnce(VolatileSlice) -> Option<T>) -> Option<T> {
        let place = self.place();
        act(match &place.region {
            Some((windows, region)) => windows.bytes(region)?,
            None => place.private.as_volatile_slice(),
        })
    }

    pub fn enter(&self, windows: Arc<Windows>, region: &Region, copies: bool) -> io::Result<()> {
        let mut place = self.place.write().unwrap_or_else(PoisonError::into_inner);
        if place.region.is_some() {
            return Err(io::Error::other("it is in another region already"));
        }
        if windows.is_closed() {
            return Err(io::Error::other("its peer's connection has ended"));
        }
        let bytes = windows.bytes(region).filter(|bytes| bytes.len() == self.size);
        let bytes = bytes.ok_or_else(|| io::Error::other("its region has another size"))?;
        if copies {
            let old = std::mem::replace(&mut place.private, zeros(self.size)?);
            old.as_volatile_slice().copy_to_volatile_slice(bytes);
        }
        place.region = Some((windows, *region));
        Ok(())
    }

    /// This does nothing unless it is in that region.
    pub fn leave(&self, windows: &Windows, region: &Region) {
        let mut place = self.place.write().unwrap_or_else(PoisonError::into_inner);
        let left = place.region.take_if(|it| std::ptr::eq(&*it.0, windows) && it.1 == *region);
        if let Some(bytes) = windows.bytes(region).filter(|_| left.is_some() && !self.is_unused()) {
            bytes.copy_to_volatile_slice(place.private.as_volatile_slice());
            drop(place);
            // The copy can have a write whose wake will never come.
            lock(&self.waiters).asleep.clear();
            self.woken.notify_all();
        }
    }

    /// Returns false if the time has run out.
    pub fn wait(
        &self,
        waiter: (u64, u32),
        timeout: Option<Duration>,
        is_unchanged: impl FnOnce() -> Result<bool>,
    ) -> Result<bool> {
        let mut waiters = lock(&self.waiters);
        if !is_unchanged()? {
            return Ok(true);
        }
        waiters.last += 1;
        let (number, timeout) = (waiters.last, timeout.unwrap_or(Duration::MAX));
        waiters.asleep.insert(number, waiter);
        let is_asleep = |waiters: &mut Waiters| waiters.asleep.contains_key(&number);
        let waited = self.woken.wait_timeout_while(waiters, timeout, is_asleep);
        Ok(waited.unwrap_or_else(PoisonError::into_inner).0.asleep.remove(&number).is_none())
    }

    pub fn wake_here(&self, offset: u64, bitset: u32) {
        let asleep = &mut lock(&self.waiters).asleep;
        let before = asleep.len();
        asleep.retain(|_, waiter| waiter.0 != offset || waiter.1 & bitset == 0);
        if asleep.len() < before {
            self.woken.notify_all();
        }
    }

    pub fn wake_there(&self, offset: u64, bitset: u32) {
        if let Some((windows, region)) = &self.place().region {
            windows.post(region, offset, bitset);
        }
    }
}
