// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Memfds and ashmem. What can no longer change passes as a copy, and the rest is [shared](crate::shared).

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;

use rustix::fs::{self, MemfdFlags, Mode, OFlags, SealFlags, SeekFrom};
use rustix::mm::{MapFlags, ProtFlags};
use virtio_binder_protocol::agent::{self, Descriptor};

use crate::classify::{open_flags, path_of, unusable};
use crate::{Driver, Mapping};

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

const READ_AND_WRITE: OFlags = OFlags::RDWR.union(OFlags::CLOEXEC);
const HUGETLBFS: fs::FsWord = 0x9584_58f6;

const STILL_MAPPED: &str = "memory that is still mapped for writing; unmap it before sending it";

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

pub fn describe_ashmem(
    file: BorrowedFd<'_>,
    flags: u32,
    driver: &dyn Driver,
) -> Result<Descriptor, String> {
    let protection = control(file, GET_PROTECTION, 0).map_err(unusable)?;
    let may_write = protection & ProtFlags::WRITE.bits() != 0;
    let change = if may_write {
        Some("writable shared memory; make it read-only before sending it")
    } else {
        let mapping = Mapping::new(file, 1, ProtFlags::READ, MapFlags::SHARED).map_err(unusable)?;
        driver.is_writable(mapping.address()).map_err(unusable)?.then_some(STILL_MAPPED)
    };
    // Either of these maps it, which fixes its size.
    let passage = choose_passage(file, flags, (change, may_write), driver)?;
    let size = control(file, GET_SIZE, 0).map_err(unusable)?.into();
    let name = padded(&exchange_name(file, GET_NAME, &[]).map_err(unusable)?);
    Ok(Descriptor { kind: agent::KIND_ASHMEM, size, protection, name, ..passage })
}

pub fn describe_memfd(
    file: BorrowedFd<'_>,
    name: &str,
    flags: u32,
    driver: &dyn Driver,
) -> Result<Descriptor, String> {
    let seals = fs::fcntl_get_seals(file).map_err(unusable)?;
    let may_write = !seals.intersects(NO_WRITES);
    let passage = if seals.contains(SealFlags::WRITE) {
        Descriptor { flags, ..Descriptor::default() }
    } else if fs::fstatfs(file).is_ok_and(|system| system.f_type == HUGETLBFS) {
        return Err("writable memory in huge pages, which cannot move".into());
    } else if may_write {
        let change = "writable shared memory; seal it against writes before sending it";
        choose_passage(file, flags, (Some(change), true), driver)?
    } else {
        let mapping =
            Mapping::new(file, 1, ProtFlags::READ, MapFlags::PRIVATE).map_err(unusable)?;
        let unknown = "memory that may still be mapped for writing; give it F_SEAL_WRITE";
        let is_writable = driver.is_writable(mapping.address());
        let change = is_writable.map_or(Some(unknown), |it| it.then_some(STILL_MAPPED));
        choose_passage(file, flags, (change, false), driver)?
    };
    let size = fs::fstat(file).map_err(unusable)?.st_size.cast_unsigned();
    if size == 0 && passage.flags & agent::FLAG_SHARED != 0 {
        return Err("empty, and could not grow in two VMs; give it its size first".into());
    }
    let (kind, protection, name) = (agent::KIND_MEMFD, seals.bits(), padded(name.as_bytes()));
    Ok(Descriptor { kind, size, protection, name, ..passage })
}

/// Gives the flags and the identity with which memory is copied or shared. `change` says how this
/// VM can still change it, and `may_write` whether the receiver could.
fn choose_passage(
    file: BorrowedFd<'_>,
    flags: u32,
    (change, may_write): (Option<&str>, bool),
    driver: &dyn Driver,
) -> Result<Descriptor, String> {
    let no_module = || io::Error::new(io::ErrorKind::Unsupported, "this VM has no window");
    match (driver.sharer().ok_or_else(no_module).and_then(|it| it.identify(file)), change) {
        (Ok((identity, true)), _) | (Ok((identity, _)), Some(_)) => {
            let may_write = may_write && flags & agent::FLAG_WRITE != 0;
            let protected = if may_write { 0 } else { agent::FLAG_PROTECTED };
            let flags = flags | agent::FLAG_SHARED | protected;
            Ok(Descriptor { flags, identity, ..Descriptor::default() })
        }
        (Err(error), _) if error.kind() != io::ErrorKind::Unsupported => Err(unusable(error)),
        (Err(why), Some(change)) => Err(format!("{change}, since {why}")),
        (_, None) => Ok(Descriptor { flags, ..Descriptor::default() }),
    }
}

/// Empty memory of a descriptor's kind, name and size, at its position.
pub fn create(descriptor: &Descriptor) -> io::Result<OwnedFd> {
    let Descriptor { size, name, .. } = *descriptor;
    let name = name.split(|&byte| byte == 0).next().unwrap_or_default();
    let file = if descriptor.kind == agent::KIND_MEMFD {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let file = fs::memfd_create(CString::new(name)?, flags)?;
        fs::ftruncate(&file, size)?;
        file
    } else {
        // Ashmem cannot be opened again, and a copy has to be written first.
        let how = if descriptor.is_shared() { open_flags(descriptor) } else { READ_AND_WRITE };
        let file = fs::open(ashmem_node(), how, Mode::empty())
            .map_err(|error| io::Error::other(format!("{ASHMEM}: {error}")))?;
        exchange_name(file.as_fd(), SET_NAME, name)?;
        control(file.as_fd(), SET_SIZE, size)?;
        // It cannot seek until it has been mapped.
        Mapping::new(file.as_fd(), size, ProtFlags::READ, MapFlags::SHARED)?;
        file
    };
    move_to(file, descriptor)
}

fn move_to(file: OwnedFd, descriptor: &Descriptor) -> io::Result<OwnedFd> {
    if descriptor.position != 0 {
        fs::seek(&file, SeekFrom::Start(descriptor.position))?;
    }
    Ok(file)
}

/// A descriptor's protection as seals and as ashmem's, since a host program has a memfd for ashmem.
fn protections(offered: &Descriptor) -> (SealFlags, ProtFlags) {
    let mut seals = SealFlags::from_bits_retain(offered.protection);
    let mut allowed = ProtFlags::from_bits_retain(offered.protection);
    if offered.kind == agent::KIND_MEMFD {
        allowed = ProtFlags::READ | ProtFlags::EXEC;
        allowed.set(ProtFlags::WRITE, !seals.intersects(NO_WRITES));
    } else {
        seals = FIXED_SIZE;
        seals.set(SealFlags::FUTURE_WRITE, !allowed.contains(ProtFlags::WRITE));
    }
    (seals, allowed)
}

/// Gives shared memory the protection and the access with which it has been offered.
pub fn restrict(file: OwnedFd, offered: &Descriptor) -> io::Result<OwnedFd> {
    let has_access =
        fs::fcntl_getfl(&file)? & OFlags::RWMODE == open_flags(offered) & OFlags::RWMODE;
    let (wanted, allowed) = protections(offered);
    if let Ok(seals) = fs::fcntl_get_seals(&file) {
        let missing = (wanted & COPIED_SEALS) - SealFlags::WRITE - seals;
        if !missing.is_empty() {
            fs::fcntl_add_seals(&file, missing)?;
        }
        return if has_access { Ok(file) } else { reopen(&file, offered) };
    }
    if !has_access {
        return Err(io::Error::other("it is open in this VM with another access mode"));
    }
    let protection = control(file.as_fd(), GET_PROTECTION, 0)? & allowed.bits();
    // The agent has to be able to map it again.
    let protection = protection | ProtFlags::READ.bits();
    control(file.as_fd(), SET_PROTECTION, protection.into()).map(|_| file)
}

fn reopen(memfd: &OwnedFd, descriptor: &Descriptor) -> io::Result<OwnedFd> {
    move_to(fs::open(path_of(memfd.as_fd()), open_flags(descriptor), Mode::empty())?, descriptor)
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
        let (file, access) = (create(descriptor)?, ProtFlags::READ | ProtFlags::WRITE);
        let map = || Mapping::new(file.as_fd(), descriptor.size, access, MapFlags::SHARED);
        let mapping = (descriptor.kind == agent::KIND_ASHMEM).then(map).transpose()?;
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
                unsafe { mapping.start().add(offset).copy_from(bytes.as_ptr(), bytes.len()) };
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
                file = reopen(&file, &descriptor)?;
            }
        }
        Ok(file)
    }
}
