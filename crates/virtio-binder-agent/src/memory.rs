// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Memory that can no longer change, which passes as a copy: a sealed memfd, or read-only ashmem.

use std::ffi::{CString, c_void};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;

use rustix::fs::{self, MemfdFlags, Mode, OFlags, SealFlags, SeekFrom};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use virtio_binder_protocol::agent::{self, Descriptor};

use crate::Driver;
use crate::classify::{open_flags, path_of, unusable};

/// Ashmem's ioctls, for a 64-bit process.
const SET_NAME: u32 = 0x4100_7701;
const GET_NAME: u32 = 0x8100_7702;
const SET_SIZE: u32 = 0x4008_7703;
const GET_SIZE: u32 = 0x7704;
const SET_PROTECTION: u32 = 0x4008_7705;
const GET_PROTECTION: u32 = 0x7706;
const NAME_SIZE: usize = 256;

const FIXED_SIZE: SealFlags = SealFlags::GROW.union(SealFlags::SHRINK);
const NO_WRITES: SealFlags = SealFlags::WRITE.union(SealFlags::FUTURE_WRITE);
/// Newer kernels have more, which older ones refuse.
const COPIED_SEALS: SealFlags = FIXED_SIZE.union(NO_WRITES).union(SealFlags::SEAL);

const STILL_MAPPED: &str = "memory that is still mapped for writing; unmap it before sending it";

/// A mapping of a whole file.
struct Mapping {
    base: *mut c_void,
    size: usize,
}

impl Mapping {
    fn new(file: BorrowedFd<'_>, size: u64, access: ProtFlags, how: MapFlags) -> io::Result<Self> {
        let size = usize::try_from(size).map_err(io::Error::other)?;
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        Ok(Self { base: unsafe { mmap(std::ptr::null_mut(), size, access, how, file, 0) }?, size })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is our mapping, and no reference into it exists.
        let _ = unsafe { munmap(self.base, self.size) };
    }
}

/// Runs one of the ioctls above that take a number or nothing, on a file that is ashmem.
fn control(ashmem: BorrowedFd<'_>, code: u32, argument: u64) -> io::Result<u32> {
    // SAFETY: these take no pointer.
    let result = unsafe { libc::ioctl(ashmem.as_raw_fd(), code as _, argument) };
    u32::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// Gets or sets the name of a file that is ashmem.
fn exchange_name(ashmem: BorrowedFd<'_>, code: u32, name: &[u8]) -> io::Result<[u8; NAME_SIZE]> {
    let mut buffer = padded(name);
    // SAFETY: both ioctls touch at most `NAME_SIZE` bytes.
    match unsafe { libc::ioctl(ashmem.as_raw_fd(), code as _, buffer.as_mut_ptr()) } {
        0.. => Ok(buffer),
        _ => Err(io::Error::last_os_error()),
    }
}

fn padded<const SIZE: usize>(text: &[u8]) -> [u8; SIZE] {
    std::array::from_fn(|index| text.get(index).copied().unwrap_or(0))
}

const ASHMEM: &str = "/dev/ashmem";

/// Android's init makes a second node for the same device, with the boot id in its name. Its
/// SELinux policy lets only old apps open the first.
fn ashmem_node() -> String {
    let boot_id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let second = format!("{ASHMEM}{}", boot_id.trim_end());
    if fs::stat(&second).is_ok() { second } else { ASHMEM.into() }
}

pub fn is_ashmem((major, minor): (u32, u32)) -> bool {
    fs::stat(ashmem_node()).is_ok_and(|node| node.st_rdev == fs::makedev(major, minor))
}

pub fn describe_ashmem(file: BorrowedFd<'_>, driver: &dyn Driver) -> Result<Descriptor, String> {
    let protection = control(file, GET_PROTECTION, 0).map_err(unusable)?;
    if protection & ProtFlags::WRITE.bits() != 0 {
        return Err("writable shared memory; make it read-only before sending it".into());
    }
    // A first mapping fixes the size, so this one comes before the look at that.
    let mapping = Mapping::new(file, 1, ProtFlags::READ, MapFlags::SHARED).map_err(unusable)?;
    if driver.is_writable(mapping.base.addr()).map_err(unusable)? {
        return Err(STILL_MAPPED.into());
    }
    let size = control(file, GET_SIZE, 0).map_err(unusable)?.into();
    let name = padded(&exchange_name(file, GET_NAME, &[]).map_err(unusable)?);
    Ok(Descriptor { kind: agent::KIND_ASHMEM, size, protection, name, ..Descriptor::default() })
}

pub fn describe_memfd(
    file: BorrowedFd<'_>,
    name: &str,
    driver: &dyn Driver,
) -> Result<Descriptor, String> {
    let seals = fs::fcntl_get_seals(file).map_err(unusable)?;
    if !seals.intersects(NO_WRITES) {
        return Err("writable shared memory; seal it against writes before sending it".into());
    }
    if !seals.contains(SealFlags::WRITE) {
        let mapping =
            Mapping::new(file, 1, ProtFlags::READ, MapFlags::PRIVATE).map_err(unusable)?;
        let unknown = "memory that may still be mapped for writing; give it F_SEAL_WRITE";
        if driver.is_writable(mapping.base.addr()).or(Err(unknown))? {
            return Err(STILL_MAPPED.into());
        }
    }
    let size = fs::fstat(file).map_err(unusable)?.st_size.cast_unsigned();
    let (kind, protection, name) = (agent::KIND_MEMFD, seals.bits(), padded(name.as_bytes()));
    Ok(Descriptor { kind, size, protection, name, ..Descriptor::default() })
}

/// A copy that is being filled.
pub struct Copy {
    descriptor: Descriptor,
    file: std::fs::File,
    /// Ashmem can be written in no other way.
    mapping: Option<Mapping>,
    filled: u64,
}

impl Copy {
    pub fn new(descriptor: &Descriptor) -> io::Result<Self> {
        let Descriptor { size, name, .. } = *descriptor;
        let name = name.split(|&byte| byte == 0).next().unwrap_or_default();
        let (file, mapping) = if descriptor.kind == agent::KIND_MEMFD {
            let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
            let file = fs::memfd_create(CString::new(name)?, flags)?;
            fs::ftruncate(&file, size)?;
            (file, None)
        } else {
            let file = fs::open(ashmem_node(), OFlags::RDWR | OFlags::CLOEXEC, Mode::empty())
                .map_err(|error| io::Error::other(format!("{ASHMEM}: {error}")))?;
            exchange_name(file.as_fd(), SET_NAME, name)?;
            control(file.as_fd(), SET_SIZE, size)?;
            let access = ProtFlags::READ | ProtFlags::WRITE;
            let mapping = Mapping::new(file.as_fd(), size, access, MapFlags::SHARED)?;
            (file, Some(mapping))
        };
        Ok(Self { descriptor: *descriptor, file: file.into(), mapping, filled: 0 })
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() as u64 > self.descriptor.size - self.filled {
            return Err(io::Error::other("more bytes came than it has"));
        }
        match &self.mapping {
            None => self.file.write_all_at(bytes, self.filled)?,
            Some(mapping) => {
                let offset = usize::try_from(self.filled).map_err(io::Error::other)?;
                // SAFETY: the range is within the writable mapping, by the check above, and
                // nobody else has the file yet.
                unsafe {
                    mapping.base.cast::<u8>().add(offset).copy_from(bytes.as_ptr(), bytes.len())
                };
            }
        }
        self.filled += bytes.len() as u64;
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        self.filled == self.descriptor.size
    }

    /// Gives it the original's protection, and never less than makes it immutable.
    pub fn finish(self) -> io::Result<OwnedFd> {
        let Self { descriptor, file, mapping, .. } = self;
        let mut file = OwnedFd::from(file);
        if mapping.is_some() {
            drop(mapping);
            let allowed = (ProtFlags::READ | ProtFlags::EXEC).bits();
            control(file.as_fd(), SET_PROTECTION, (descriptor.protection & allowed).into())?;
        } else {
            let mut seals = SealFlags::from_bits_retain(descriptor.protection) & COPIED_SEALS;
            seals.set(SealFlags::WRITE, seals & NO_WRITES != SealFlags::FUTURE_WRITE);
            fs::fcntl_add_seals(&file, seals | FIXED_SIZE)?;
            if descriptor.access() == agent::FLAG_READ {
                file = fs::open(path_of(file.as_fd()), open_flags(&descriptor), Mode::empty())?;
            }
        }
        if descriptor.position != 0 {
            fs::seek(&file, SeekFrom::Start(descriptor.position))?;
        }
        Ok(file)
    }
}
