// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Writable memory that a host program shares with another VM.
//!
//! No module here can move a memfd's pages or see futex calls, so the program reaches the bytes
//! only through [`SharedMemory`]. Two kinds of file stand for them. The agent gets a *stub*: a memfd
//! with the name, the size and the seals, whose bytes are never used. The program gets a [ticket].

mod pages;
mod ticket;
mod windows;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::fs::{self, MemfdFlags, OFlags, SealFlags};
use vm_memory::{AtomicInteger, VolatileMemory, VolatileSlice};

use crate::{Error, Result};
use pages::Pages;
pub use windows::Windows;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Gives the stub if the file is a ticket, and otherwise the file.
pub fn for_agent(file: OwnedFd) -> io::Result<OwnedFd> {
    ticket::redeem(file.as_fd()).map_or(Ok(file), |memory| memory.0.stub.try_clone())
}

/// Memory that this program and one other VM can both write to, like a mapping of a memfd.
///
/// It passes only between two VMs that have a window. It is shared until either VM has no more use
/// for it or dies, and then the other keeps its bytes. Clones are the same memory.
///
/// ```
/// use virtio_binder_client::SharedMemory;
///
/// let memory = SharedMemory::new("queue", 4096)?;
/// memory.write(8, b"hello")?;
/// // This is what goes into a message, and what comes out of one.
/// let received = SharedMemory::from_fd(memory.to_fd()?)?;
///
/// received.store_u32(0, 1)?;
/// received.wake(0, SharedMemory::ANY)?;
/// while memory.load_u32(0)? == 0 {
///     memory.wait(0, 0, SharedMemory::ANY, None)?;
/// }
/// # Ok::<(), virtio_binder_client::Error>(())
/// ```
///
/// An access fails if it is not within the memory, or is a write to memory that came read-only. An
/// atomic one is sequentially consistent, and its offset has to be a multiple of its size.
#[derive(Clone)]
pub struct SharedMemory(Arc<Access>);

/// Keeps pages in use.
struct Access {
    pages: Arc<Pages>,
    /// It is open as the memory is to be sent on.
    stub: OwnedFd,
    is_writable: bool,
}

impl Drop for Access {
    fn drop(&mut self) {
        self.pages.remove_user();
    }
}

macro_rules! atomics {
    ($value:ty, $atomic:ty, $load:ident, $store:ident, $update:ident) => {
        /// Reads a word atomically.
        pub fn $load(&self, offset: usize) -> Result<$value> {
            self.atomic(offset, |word: &$atomic| word.load(SeqCst))
        }

        /// Writes a word atomically.
        pub fn $store(&self, offset: usize, value: $value) -> Result<()> {
            self.writable()?.atomic(offset, |word: &$atomic| word.store(value, SeqCst))
        }

        /// Replaces a word atomically with what `change` makes of it, and returns what it was.
        /// `change` runs again if the word has changed meanwhile.
        pub fn $update(
            &self,
            offset: usize,
            mut change: impl FnMut($value) -> $value,
        ) -> Result<$value> {
            let mut old = self.writable()?.$load(offset)?;
            loop {
                let new = change(old);
                let swap = |word: &$atomic| word.compare_exchange(old, new, SeqCst, SeqCst);
                match self.atomic(offset, swap)? {
                    Ok(old) => return Ok(old),
                    Err(found) => old = found,
                }
            }
        }
    };
}

impl SharedMemory {
    /// The bitset that matches every other, as a plain `FUTEX_WAIT` or `FUTEX_WAKE` has.
    pub const ANY: u32 = u32::MAX;

    /// Makes memory that holds zeros. A guest gets it as a memfd of this name, whose size is sealed.
    pub fn new(name: &str, size: usize) -> Result<Self> {
        if size == 0 {
            return Err(Error::Unsupported("shared memory cannot be empty"));
        }
        let make = || {
            let stub = fs::memfd_create(name, MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
            fs::ftruncate(&stub, size as u64)?;
            fs::fcntl_add_seals(&stub, SealFlags::GROW | SealFlags::SHRINK)?;
            Self::open(Pages::new(stub.as_fd())?, stub)
        };
        Ok(make()?)
    }

    fn open(pages: Arc<Pages>, stub: OwnedFd) -> io::Result<Self> {
        let is_writable = fs::fcntl_getfl(&stub)? & OFlags::RWMODE != OFlags::RDONLY
            && !fs::fcntl_get_seals(&stub)?.contains(SealFlags::FUTURE_WRITE);
        pages.add_user();
        Ok(Self(Arc::new(Access { pages, stub, is_writable })))
    }

    /// The memory behind a descriptor that this process has received or has from [`Self::to_fd`].
    ///
    /// This fails for any other file. Memory that nobody can change arrives as an ordinary memfd.
    pub fn from_fd(file: impl AsFd) -> Result<Self> {
        ticket::redeem(file.as_fd())
            .ok_or(Error::Unsupported("the descriptor is not for this process's shared memory"))
    }

    /// A descriptor to put into a [`Message`](crate::Message). Like one that has been received, it
    /// keeps the memory in use, and cannot be mapped, read or written.
    pub fn to_fd(&self) -> Result<OwnedFd> {
        Ok(ticket::issue(self.clone())?)
    }

    /// Its length in bytes.
    pub fn size(&self) -> usize {
        self.0.pages.size
    }

    /// Whether it was made here, or came with the right to write.
    pub fn is_writable(&self) -> bool {
        self.0.is_writable
    }

    /// Makes it read-only for whoever receives it from now on, as `F_SEAL_FUTURE_WRITE` does. The
    /// window has to list the receiver's VM as `trusted`.
    pub fn protect(&self) -> Result<()> {
        let stub = &self.writable()?.0.stub;
        Ok(fs::fcntl_add_seals(stub, SealFlags::FUTURE_WRITE).map_err(io::Error::from)?)
    }

    fn writable(&self) -> Result<&Self> {
        self.0.is_writable.then_some(self).ok_or(Error::Unsupported("the memory is read-only"))
    }

    fn part<T>(&self, at: usize, size: usize, act: impl FnOnce(VolatileSlice) -> T) -> Result<T> {
        let done = self.0.pages.with(|bytes| bytes.subslice(at, size).ok().map(act));
        done.ok_or(Error::Unsupported("the access goes past the end of the memory"))
    }

    fn atomic<A: AtomicInteger, T>(&self, offset: usize, act: impl FnOnce(&A) -> T) -> Result<T> {
        let done = self.part(offset, size_of::<A>(), |it| it.get_atomic_ref(0).ok().map(act))?;
        done.ok_or(Error::Unsupported("the word's offset is not a multiple of its size"))
    }

    /// Reads bytes.
    pub fn read(&self, offset: usize, into: &mut [u8]) -> Result<()> {
        self.part(offset, into.len(), |part| _ = part.copy_to(into))
    }

    /// Writes bytes.
    pub fn write(&self, offset: usize, bytes: &[u8]) -> Result<()> {
        self.writable()?.part(offset, bytes.len(), |part| part.copy_from(bytes))
    }

    atomics!(u32, AtomicU32, load_u32, store_u32, update_u32);
    atomics!(u64, AtomicU64, load_u64, store_u64, update_u64);

    /// Unless a 32-bit word differs from `expected`, waits for a wake whose bitset shares a bit with
    /// this one, as `FUTEX_WAIT_BITSET` does. Returns false if the time has run out.
    ///
    /// It can also return for no reason, so look at the word again.
    pub fn wait(
        &self,
        offset: usize,
        expected: u32,
        bitset: u32,
        timeout: Option<Duration>,
    ) -> Result<bool> {
        if bitset == 0 {
            return Err(Error::Unsupported("no wake could match an empty bitset"));
        }
        let is_unchanged = || Ok(self.load_u32(offset)? == expected);
        self.0.pages.wait((offset as u64, bitset), timeout, is_unchanged)
    }

    /// Wakes all that wait on a 32-bit word with one of these bits, here and in the other VM.
    pub fn wake(&self, offset: usize, bitset: u32) -> Result<()> {
        self.load_u32(offset)?;
        self.0.pages.wake_here(offset as u64, bitset);
        self.0.pages.wake_there(offset as u64, bitset);
        Ok(())
    }
}
