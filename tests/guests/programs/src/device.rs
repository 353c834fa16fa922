// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! An open binder device and its mapping.

use std::ffi::c_void;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use binder_abi::{Ioctl, WriteRead};
use rustix::fs::{Mode, OFlags, fcntl_setfl};
use rustix::io::{Errno, Result};
use rustix::mm::{MapFlags, ProtFlags};

/// What libbinder maps if pages have 16 KiB. It is a whole number of pages in every guest.
pub const USUAL_MAPPING: usize = (1 << 20) - 2 * (16 << 10);

pub struct Device {
    fd: OwnedFd,
    /// The address and the length of the mapping. The length is 0 while there is none.
    mapping: (usize, usize),
}

impl AsFd for Device {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.unmap();
    }
}

pub fn address<T>(values: &[T]) -> u64 {
    values.as_ptr().expose_provenance() as u64
}

impl Device {
    /// Opens a device, and maps `size` bytes unless that is 0.
    pub fn open(path: &str, size: usize) -> Result<Self> {
        let fd = rustix::fs::open(path, OFlags::RDWR | OFlags::CLOEXEC, Mode::empty())?;
        let mut device = Self { fd, mapping: (0, 0) };
        if size > 0 {
            device.map(size, ProtFlags::READ)?;
        }
        Ok(device)
    }

    pub fn map(&mut self, size: usize, protection: ProtFlags) -> Result<()> {
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let base = unsafe {
            rustix::mm::mmap(std::ptr::null_mut(), size, protection, flags, &self.fd, 0)
        }?;
        self.mapping = (base.expose_provenance(), size);
        Ok(())
    }

    pub fn unmap(&mut self) {
        let (base, size) = (self.base(), std::mem::take(&mut self.mapping.1));
        if size > 0 {
            // SAFETY: this is our mapping, and `&mut self` shows that nothing borrows it.
            let _ = unsafe { rustix::mm::munmap(base, size) };
        }
    }

    pub fn base(&self) -> *mut c_void {
        std::ptr::with_exposed_provenance_mut(self.mapping.0)
    }

    pub fn set_nonblocking(&self, nonblocking: bool) -> Result<()> {
        fcntl_setfl(&self.fd, if nonblocking { OFlags::NONBLOCK } else { OFlags::empty() })
    }

    /// Part of a buffer that has been delivered, if it is within the mapping.
    pub fn bytes(&self, address: u64, length: u64) -> Option<&[u8]> {
        let (address, length) = (usize::try_from(address).ok()?, usize::try_from(length).ok()?);
        let (base, size) = self.mapping;
        (address >= base && address.checked_add(length)? <= base + size).then(|| {
            // SAFETY: the range is mapped while `self` is borrowed, and a driver leaves a
            // delivered buffer alone until it is freed.
            unsafe {
                std::slice::from_raw_parts(std::ptr::with_exposed_provenance(address), length)
            }
        })
    }

    /// # Safety
    ///
    /// Whatever the driver writes through `argument` must be ours to overwrite, or else unmapped.
    pub unsafe fn raw_ioctl(&self, code: u32, argument: *mut c_void) -> Result<()> {
        // SAFETY: the caller answers for the argument.
        match unsafe { libc::ioctl(self.fd.as_raw_fd(), code.into(), argument) } {
            0 => Ok(()),
            _ => Err(Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)),
        }
    }

    /// Runs any ioctl but `BINDER_WRITE_READ`, and returns it with its result.
    pub fn ioctl(&self, ioctl: Ioctl) -> Result<Ioctl> {
        assert!(!matches!(ioctl, Ioctl::WriteRead(_)));
        let mut bytes = Vec::new();
        ioctl.encode(&mut bytes);
        // SAFETY: the argument has the size that its code gives, and holds no pointer to follow.
        unsafe { self.raw_ioctl(ioctl.code(), bytes[4..].as_mut_ptr().cast()) }?;
        Ok(Ioctl::decode(&bytes).or(Err(Errno::INVAL))?.0)
    }

    /// Runs `BINDER_WRITE_READ`, into `read` or else into unmapped memory. The read buffer's
    /// address in `counts` is set here, and its size is cut to fit.
    pub fn write_read(&self, counts: &mut WriteRead, read: Option<&mut [u8]>) -> Result<()> {
        counts.read_buffer = 8;
        if let Some(read) = read {
            counts.read_size = counts.read_size.min(read.len() as u64);
            counts.read_buffer = read.as_mut_ptr().expose_provenance() as u64;
        }
        // SAFETY: the driver writes to `counts` and to `read`, which are borrowed exclusively.
        unsafe {
            self.raw_ioctl(Ioctl::WriteRead(*counts).code(), std::ptr::from_mut(counts).cast())
        }
    }
}
