// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The device of the guest's second module, `guest-window`. Its `window.h` has the same numbers.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::num::NonZeroU32;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::atomic::AtomicU32;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags};
use rustix::thread::futex;
use virtio_binder_agent::{Mapping, Sharer, Tenant, Window};
use virtio_binder_protocol::window::Region;
use zerocopy::{FromBytes, FromZeros, IntoBytes};

pub const PATH: &str = "/dev/virtio-binder-window";
const MEMORY_BLOCKS: &str = "/sys/devices/system/memory";

const WINDOW: u32 = 0xc038_62e0;
const IDENTIFY: u32 = 0xc038_62e1;
const SHARE: u32 = 0xc038_62e2;
const OPEN: u32 = 0xc038_62e3;
const LEAVE: u32 = 0xc038_62e4;

const ABSENT: u32 = 0;
const UNUSED: u32 = 3;
const LEAVING: u32 = 4;
const PROOF: u32 = 0x600d_f00d;

#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
struct Info {
    offset: u64,
    size: u64,
    wakes: u64,
    identity: u64,
    address: u64,
    window: u32,
    state: u32,
    fd: u32,
    copies: u32,
}

impl Info {
    fn of(region: &Region) -> Self {
        let Region { offset, size, window, .. } = *region;
        Self { offset, size, wakes: region.wakes()[0], window, ..Self::default() }
    }

    fn region(&self) -> Region {
        let first = Region { offset: self.offset, size: self.size, window: self.window, side: 0 };
        Region { side: (first.wakes()[0] != self.wakes).into(), ..first }
    }
}

pub struct Windows {
    file: File,
    windows: Vec<Window>,
    /// Of each region, by its window and its offset. The module counts on there being just one.
    mappings: Mutex<BTreeMap<(u32, u64), Mapping>>,
}

fn wake(word: &AtomicU32, bitset: u32) {
    // A wake can fail only for a page that is not there, on which nobody waits.
    let all = i32::MAX.cast_unsigned();
    NonZeroU32::new(bitset).map(|it| futex::wake_bitset(word, futex::Flags::empty(), all, it));
}

impl Windows {
    /// Gives `None` if the module is not loaded. This needs root.
    pub fn open() -> io::Result<Option<Self>> {
        let file = match File::options().read(true).write(true).open(PATH) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        wake(&AtomicU32::new(0), PROOF);
        let mut this = Self { file, windows: Vec::new(), mappings: Mutex::default() };
        for window in 0.. {
            let mut info = Info { window, ..Info::default() };
            match this.control(WINDOW, &mut info).map_err(|it| Errno::from_io_error(&it).ok_or(it))
            {
                Err(Ok(Errno::NXIO)) => break,
                Err(Ok(Errno::OPNOTSUPP)) => {
                    return Err(io::Error::other("its probe sees no futex wake on this kernel"));
                }
                Err(error) => return Err(error.map_or_else(|it| it, Into::into)),
                Ok(_) if info.state == ABSENT => bring_online(&info)?,
                Ok(_) => {}
            }
            let offset = u64::from(window) * rustix::param::page_size() as u64;
            this.windows.push(Window::map(this.file.as_fd(), offset, info.size)?);
        }
        for Tenant { region, .. } in this.regions()?.iter().filter(|it| !it.is_leaving) {
            // Its program may have taken the right to read it away.
            if let Err(error) = this.open(region).and_then(|file| this.map(region, file.as_fd())) {
                crate::log(&format!("shared memory is cut off, as it cannot be mapped: {error}"));
                this.leave(region);
            }
        }
        Ok(Some(this))
    }

    fn control(&self, code: u32, info: &mut Info) -> io::Result<i32> {
        // SAFETY: the module reads and writes only the structure, whose size is in each code.
        match unsafe { libc::ioctl(self.file.as_raw_fd(), code as _, std::ptr::from_mut(info)) } {
            ..0 => Err(io::Error::last_os_error()),
            result => Ok(result),
        }
    }

    fn mappings(&self) -> MutexGuard<'_, BTreeMap<(u32, u64), Mapping>> {
        self.mappings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns the address.
    fn map(&self, region: &Region, file: BorrowedFd<'_>) -> io::Result<u64> {
        let mapping = Mapping::new(file, region.size, ProtFlags::READ, MapFlags::SHARED)?;
        let address = mapping.address() as u64;
        self.mappings().insert((region.window, region.offset), mapping);
        Ok(address)
    }
}

/// A module cannot do this. It keeps the pages from Linux's allocator.
fn bring_online(window: &Info) -> io::Result<()> {
    let size = std::fs::read_to_string(format!("{MEMORY_BLOCKS}/block_size_bytes"))?;
    let size = u64::from_str_radix(size.trim_end(), 16).map_err(io::Error::other)?;
    for block in window.address / size..(window.address + window.size) / size {
        let state = format!("{MEMORY_BLOCKS}/memory{block}/state");
        // This fails if udev has just done it.
        let written = std::fs::write(&state, "online_kernel");
        if !std::fs::read_to_string(&state).is_ok_and(|state| state.trim_end() == "online") {
            written.map_err(|error| io::Error::other(format!("{state}: {error}")))?;
        }
    }
    Ok(())
}

impl Sharer for Windows {
    fn windows(&self) -> &[Window] {
        &self.windows
    }

    fn readiness(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    fn news(&self) -> u64 {
        let mut news = 0;
        (&self.file).read(u64::as_mut_bytes(&mut news)).map_or(0, |_| news)
    }

    fn regions(&self) -> io::Result<Vec<Tenant>> {
        let mut all = vec![Info::new_zeroed(); self.mappings().len() + 16];
        let count = loop {
            let count = (&self.file).read(all.as_mut_bytes())? / size_of::<Info>();
            if count < all.len() {
                break count;
            }
            all.resize(2 * count, Info::new_zeroed());
        };
        let tenant = |info: &Info| Tenant {
            region: info.region(),
            identity: info.identity,
            is_unused: info.state == UNUSED,
            is_leaving: info.state == LEAVING,
        };
        Ok(all[..count].iter().map(tenant).collect())
    }

    fn identify(&self, file: BorrowedFd<'_>) -> io::Result<(u64, bool)> {
        let mapping = Mapping::new(file, 1, ProtFlags::READ, MapFlags::PRIVATE)?;
        let mut info = Info { address: mapping.address() as u64, ..Info::default() };
        self.control(IDENTIFY, &mut info).map_err(|error| match error.kind() {
            ErrorKind::NotFound => io::Error::new(ErrorKind::Unsupported, "it is not a real memfd"),
            _ => error,
        })?;
        Ok((info.identity, info.state != ABSENT))
    }

    fn share(&self, region: &Region, file: BorrowedFd<'_>, copies: bool) -> io::Result<()> {
        let (address, fd) = (self.map(region, file)?, file.as_raw_fd().cast_unsigned());
        let mut info = Info { address, fd, copies: copies.into(), ..Info::of(region) };
        self.control(SHARE, &mut info).map(drop).map_err(|error| {
            io::Error::other(match Errno::from_io_error(&error) {
                Some(Errno::BUSY | Errno::EXIST) => {
                    "one of its pages cannot move, because a pipe, a device or a write holds it"
                }
                Some(Errno::TOOBIG) => "it is in huge pages, which cannot move",
                Some(Errno::STALE) => "its size has changed on the way",
                Some(Errno::TIMEDOUT) => "its pages have taken too long to move",
                Some(Errno::NOMEM) => "this VM has too little memory for it",
                _ => return error,
            })
        })
    }

    fn open(&self, region: &Region) -> io::Result<OwnedFd> {
        let fd = self.control(OPEN, &mut Info::of(region))?;
        // SAFETY: the module has returned a new descriptor.
        Ok(unsafe { OwnedFd::from_raw_fd(fd) })
    }

    fn wake(&self, region: &Region, offset: u64, bitset: u32) {
        let mappings = self.mappings();
        let mapping = mappings.get(&(region.window, region.offset));
        mapping.and_then(|it| it.futex(offset)).inspect(|word| wake(word, bitset));
    }

    fn leave(&self, region: &Region) {
        // This fails if its pages never began to move.
        let _ = self.control(LEAVE, &mut Info::of(region));
        self.mappings().remove(&(region.window, region.offset));
    }
}
