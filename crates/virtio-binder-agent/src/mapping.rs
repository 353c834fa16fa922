// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A mapping of a file that others may write to.

use std::ffi::c_void;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU32, AtomicU64};

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

/// It is unmapped when it is dropped.
pub struct Mapping {
    base: *mut c_void,
    size: usize,
}

// SAFETY: it belongs to no thread, and safe code reaches its bytes only as atomics.
unsafe impl Send for Mapping {}
// SAFETY: likewise.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Maps a file from its start.
    pub fn new(
        file: BorrowedFd<'_>,
        size: u64,
        access: ProtFlags,
        how: MapFlags,
    ) -> io::Result<Self> {
        Self::at(file, 0, size, access, how)
    }

    pub(crate) fn at(
        file: BorrowedFd<'_>,
        offset: u64,
        size: u64,
        access: ProtFlags,
        how: MapFlags,
    ) -> io::Result<Self> {
        let size = usize::try_from(size).map_err(io::Error::other)?;
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let base = unsafe { mmap(std::ptr::null_mut(), size, access, how, file, offset) }?;
        Ok(Self { base, size })
    }

    /// Where it is in this process.
    pub fn address(&self) -> usize {
        self.base.addr()
    }

    pub(crate) fn start(&self) -> *mut u8 {
        self.base.cast()
    }

    pub(crate) fn size(&self) -> usize {
        self.size
    }

    pub(crate) fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned and lives as long as this, and any bytes are valid.
        unsafe { std::slice::from_raw_parts(self.base.cast(), self.size / 8) }
    }

    /// The futex word at an offset that is a multiple of 4. Its last bytes may be past the end.
    pub fn futex(&self, offset: u64) -> Option<&AtomicU32> {
        // SAFETY: as above. A mapping is whole pages, so it has all of its last word.
        let words = unsafe { std::slice::from_raw_parts(self.base.cast(), self.size.div_ceil(4)) };
        words.get(usize::try_from(offset / 4).ok()?)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is our mapping, and no reference into it exists.
        let _ = unsafe { munmap(self.base, self.size) };
    }
}
