// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A descriptor of a binder device, and its mapping.

use std::ffi::c_void;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use binder_abi::{Ioctl, WriteRead};
use rustix::fs::{Mode, OFlags};
use rustix::mm::{MapFlags, ProtFlags};

use crate::log::fatal;

pub struct Device {
    fd: OwnedFd,
    base: usize,
    size: usize,
}

pub fn address(bytes: &[u8]) -> u64 {
    bytes.as_ptr().expose_provenance() as u64
}

impl Drop for Device {
    fn drop(&mut self) {
        let base = std::ptr::with_exposed_provenance_mut(self.base);
        // SAFETY: this is our mapping, and `&mut self` shows that nothing borrows it.
        let _ = unsafe { rustix::mm::munmap(base, self.size) };
    }
}

impl Device {
    pub fn open(path: &Path, size: usize) -> io::Result<Self> {
        let fd = rustix::fs::open(path, OFlags::RDWR | OFlags::CLOEXEC, Mode::empty())?;
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let base = unsafe {
            rustix::mm::mmap(std::ptr::null_mut(), size, ProtFlags::READ, flags, &fd, 0)
        }?;
        Ok(Self { fd, base: base.expose_provenance(), size })
    }

    pub fn set_nonblocking(&self) -> io::Result<()> {
        Ok(rustix::fs::fcntl_setfl(&self.fd, OFlags::NONBLOCK)?)
    }

    /// Makes every thread return from its present or next read, as closing any descriptor does.
    pub fn wake_all(&self) -> io::Result<()> {
        self.fd.try_clone().map(drop)
    }

    /// # Safety
    ///
    /// The range must be part of a buffer that has been delivered, and stay so while it is borrowed.
    pub unsafe fn bytes(&self, address: u64, length: u64) -> Option<&[u8]> {
        let (address, length) = (usize::try_from(address).ok()?, usize::try_from(length).ok()?);
        let is_inside =
            address >= self.base && address.checked_add(length)? <= self.base + self.size;
        let start = std::ptr::with_exposed_provenance(address);
        // SAFETY: it is mapped while `self` is borrowed, and a driver leaves such a buffer alone.
        is_inside.then(|| unsafe { std::slice::from_raw_parts(start, length) })
    }

    /// # Safety
    ///
    /// Whatever the driver writes through `argument` must be ours to overwrite.
    unsafe fn raw_ioctl(&self, code: u32, argument: *mut c_void) -> io::Result<()> {
        loop {
            #[allow(clippy::cast_possible_wrap, reason = "the type differs between C libraries")]
            // SAFETY: the caller answers for the argument.
            if unsafe { libc::ioctl(self.fd.as_raw_fd(), code as _, argument) } == 0 {
                return Ok(());
            }
            let error = io::Error::last_os_error();
            match error.raw_os_error() {
                Some(libc::EINTR) => {}
                Some(libc::ECONNREFUSED) => fatal(format_args!("the host's daemon is lost")),
                _ => return Err(error),
            }
        }
    }

    /// Runs any ioctl but `BINDER_WRITE_READ`, and returns it with its result.
    pub fn ioctl(&self, ioctl: Ioctl) -> io::Result<Ioctl> {
        assert!(!matches!(ioctl, Ioctl::WriteRead(_)));
        let mut bytes = Vec::new();
        ioctl.encode(&mut bytes);
        // SAFETY: the argument has the size that its code gives, and holds no pointer to follow.
        unsafe { self.raw_ioctl(ioctl.code(), bytes[4..].as_mut_ptr().cast()) }?;
        Ok(Ioctl::decode(&bytes).map_or(ioctl, |(result, _)| result))
    }

    /// Takes what was executed out of `commands`, and returns what was read.
    #[expect(clippy::cast_possible_truncation, reason = "each count is within its slice")]
    pub fn write_read<'a>(
        &self,
        commands: &mut Vec<u8>,
        room: &'a mut [u8],
    ) -> io::Result<&'a [u8]> {
        let mut counts = WriteRead {
            write_size: commands.len() as u64,
            write_buffer: address(commands),
            read_size: room.len() as u64,
            read_buffer: room.as_mut_ptr().expose_provenance() as u64,
            ..WriteRead::default()
        };
        let code = Ioctl::WriteRead(counts).code();
        // SAFETY: the driver writes to `counts` and to `room`, which are borrowed exclusively.
        let result = unsafe { self.raw_ioctl(code, (&raw mut counts).cast()) };
        commands.drain(..counts.write_consumed as usize);
        result.map(|()| &room[..counts.read_consumed as usize])
    }
}
