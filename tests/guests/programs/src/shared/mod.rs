// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Memory that programs share and write to.

mod churn;
pub mod queue;
mod stir;
pub mod words;
pub mod writers;

use std::ffi::c_void;
use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::AtomicU32;

use anyhow::{Context, Result};
use rustix::fs::{self, FileType, MemfdFlags, Mode, OFlags};
use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use rustix::thread::futex;

const ASHMEM_SET_SIZE: u32 = 0x4008_7703;
const ASHMEM_GET_SIZE: u32 = 0x7704;

/// Runs one of ashmem's ioctls, which at most read what their argument points to.
fn ashmem_control(file: &OwnedFd, code: u32, argument: usize) -> Result<usize> {
    // SAFETY: as above.
    let result = unsafe { libc::ioctl(file.as_raw_fd(), code.into(), argument) };
    usize::try_from(result).map_err(|_| last_error())
}

fn last_error() -> anyhow::Error {
    Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO).into()
}

/// The kind is `ashmem`, `huge` or `memfd`. Nothing has been written to it.
pub fn create(kind: &str, size: usize) -> Result<OwnedFd> {
    if kind == "ashmem" {
        let file = fs::open("/dev/ashmem", OFlags::RDWR, Mode::empty())?;
        return ashmem_control(&file, ASHMEM_SET_SIZE, size).map(|_| file);
    }
    let huge = if kind == "huge" { MemfdFlags::HUGETLB } else { MemfdFlags::empty() };
    let file = fs::memfd_create("memory", MemfdFlags::ALLOW_SEALING | huge)?;
    fs::ftruncate(&file, size as u64)?;
    Ok(file)
}

/// A shared mapping of a whole memfd or ashmem.
pub struct View {
    address: usize,
    size: usize,
}

impl View {
    pub fn new(file: &OwnedFd, access: ProtFlags) -> Result<Self> {
        let status = fs::fstat(file)?;
        let size = match FileType::from_raw_mode(status.st_mode) {
            FileType::CharacterDevice => ashmem_control(file, ASHMEM_GET_SIZE, 0)?,
            _ => status.st_size.try_into()?,
        };
        // SAFETY: the kernel chooses the address.
        let base = unsafe { mmap(std::ptr::null_mut(), size, access, MapFlags::SHARED, file, 0) }?;
        Ok(Self { address: base.expose_provenance(), size })
    }

    pub fn writable(file: &OwnedFd) -> Result<Self> {
        Self::new(file, ProtFlags::READ | ProtFlags::WRITE)
    }

    fn pointer(&self, offset: usize) -> *mut c_void {
        assert!(offset < self.size);
        std::ptr::with_exposed_provenance_mut(self.address + offset)
    }

    pub fn word(&self, offset: usize) -> &AtomicU32 {
        // SAFETY: this is an aligned word of the mapping, which lives as long as `self`.
        unsafe { AtomicU32::from_ptr(self.pointer(offset & !3).cast()) }
    }
}

impl Drop for View {
    fn drop(&mut self) {
        // SAFETY: no word of it is borrowed any more.
        let _ = unsafe { munmap(self.pointer(0), self.size) };
    }
}

/// There is no timeout, so a lost wake is a hang.
fn wait(word: &AtomicU32, expected: u32, bitset: u32) -> Result<()> {
    let bitset = NonZeroU32::new(bitset).context("the bitset is empty")?;
    match futex::wait_bitset(word, futex::Flags::empty(), expected, None, bitset) {
        Err(Errno::AGAIN | Errno::INTR) => Ok(()),
        other => Ok(other?),
    }
}

fn wake(word: &AtomicU32, bitset: u32) -> Result<()> {
    let bitset = NonZeroU32::new(bitset).context("the bitset is empty")?;
    Ok(futex::wake_bitset(word, futex::Flags::empty(), 1 << 30, bitset).map(drop)?)
}
