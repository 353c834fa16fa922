// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The system calls and constants that `rustix` or `libc` lack on Android.

use std::ffi::{CStr, CString};
use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use libc::c_long;
use rustix::fs::AtFlags;
use rustix::io::{Errno, Result};

pub const STATX_DONT_SYNC: AtFlags = AtFlags::from_bits_retain(0x4000);
pub const CLOSE_RANGE_UNSHARE: u32 = 2;
pub const EHWPOISON: i32 = 133;
pub const RWF_NOWAIT: c_long = 0x08;
pub const RWF_APPEND: c_long = 0x10;
/// Stands for the file's own position.
pub const NO_OFFSET: u64 = u64::MAX;

const FSOPEN_CLOEXEC: c_long = 1;
const FSMOUNT_CLOEXEC: c_long = 1;
const FSCONFIG_SET_FLAG: c_long = 0;
const FSCONFIG_SET_STRING: c_long = 1;
const FSCONFIG_CMD_CREATE: c_long = 6;
const MOUNT_ATTR_NOSUID: c_long = 2;
const MOUNT_ATTR_NODEV: c_long = 4;

fn checked(result: c_long) -> Result<usize> {
    let last_error = || Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO);
    usize::try_from(result).map_err(|_| last_error())
}

fn number(file: &impl AsRawFd) -> c_long {
    file.as_raw_fd().into()
}

/// `pwritev2`, with any of the `RWF_` flags.
pub fn write_at(file: BorrowedFd<'_>, bytes: &[u8], offset: u64, flags: c_long) -> Result<usize> {
    let (file, slice, count) = (number(&file), IoSlice::new(bytes), 1usize);
    // The offset goes in two words, and a 64-bit kernel ignores the second.
    #[expect(clippy::cast_possible_truncation)]
    let [low, high] = [offset, offset >> 32].map(|word| word as usize);
    // SAFETY: an `IoSlice` is an `iovec`, and the kernel only reads it and its bytes.
    checked(unsafe { libc::syscall(libc::SYS_pwritev2, file, &slice, count, low, high, flags) })
}

/// Mounts a file system in no directory, with `nosuid` and `nodev`, and returns its root. An option
/// without a value is a flag.
pub fn mount_detached(kind: &CStr, options: &[(&CStr, Option<String>)]) -> io::Result<OwnedFd> {
    let own = |result: c_long| {
        let fd = checked(result)?.try_into().map_err(io::Error::other)?;
        // SAFETY: both of the calls whose results come here return a new descriptor.
        io::Result::Ok(unsafe { OwnedFd::from_raw_fd(fd) })
    };
    // SAFETY: the kernel only reads the string.
    let system = own(unsafe { libc::syscall(libc::SYS_fsopen, kind.as_ptr(), FSOPEN_CLOEXEC) })?;
    let configure = |command: c_long, texts: [Option<&CStr>; 2]| {
        let [key, value] = texts.map(|text| text.map_or(std::ptr::null(), CStr::as_ptr));
        // SAFETY: each pointer is null or to a string, which the kernel only reads.
        checked(unsafe {
            libc::syscall(libc::SYS_fsconfig, number(&system), command, key, value, 0usize)
        })
    };
    for (key, value) in options {
        let value = value.as_deref().map(CString::new).transpose()?;
        let command = if value.is_some() { FSCONFIG_SET_STRING } else { FSCONFIG_SET_FLAG };
        configure(command, [Some(key), value.as_deref()])?;
    }
    configure(FSCONFIG_CMD_CREATE, [None, None])?;
    let attributes = MOUNT_ATTR_NOSUID | MOUNT_ATTR_NODEV;
    // SAFETY: this takes no pointer.
    own(unsafe { libc::syscall(libc::SYS_fsmount, number(&system), FSMOUNT_CLOEXEC, attributes) })
}
