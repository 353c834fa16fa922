// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What a guest's module reads from its kernel for the agent, as far as `/proc` shows it.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::sync::mpsc::sync_channel;
use std::time::Duration;

use rustix::fs::{AtFlags, CWD, SeekFrom, StatxFlags, statx};
use virtio_binder_protocol::{AgentFacts, UNKNOWN_PACKETS};

/// A seek that takes longer is waiting for a program's read or write.
const LONGEST_SEEK: Duration = Duration::from_millis(200);
const SIGKILL_BIT: u64 = 1 << 8;

fn field(path: &str, name: &str, radix: u32) -> Option<u64> {
    let text = fs::read_to_string(path).ok()?;
    u64::from_str_radix(text.lines().find_map(|line| line.strip_prefix(name))?.trim(), radix).ok()
}

pub fn inspect(file: BorrowedFd<'_>) -> AgentFacts {
    let position = field(&format!("/proc/self/fdinfo/{}", file.as_raw_fd()), "pos:", 10);
    AgentFacts {
        position: position.unwrap_or(0),
        packets: UNKNOWN_PACKETS,
        ..AgentFacts::default()
    }
}

pub fn is_killed(thread: u32) -> bool {
    field(&format!("/proc/{thread}/status"), "SigPnd:", 16).is_some_and(|it| it & SIGKILL_BIT != 0)
}

/// The inode behind a descriptor's link, and the link's mode, which tells a pipe's ends apart.
fn identify(link: &Path) -> Option<(u32, u32, u64, u16)> {
    let status = |flags: AtFlags| statx(CWD, link, flags, StatxFlags::INO | StatxFlags::MODE).ok();
    let (target, own) = (status(AtFlags::STATX_DONT_SYNC)?, status(AtFlags::SYMLINK_NOFOLLOW)?);
    Some((target.stx_dev_major, target.stx_dev_minor, target.stx_ino, own.stx_mode))
}

fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// Whether a process that this one may look into has another descriptor like this.
pub fn is_open_elsewhere(file: BorrowedFd<'_>) -> bool {
    let ours = Path::new("/proc").join(fs::read_link("/proc/self").unwrap_or_default());
    let own = ours.join(format!("fd/{}", file.as_raw_fd()));
    let wanted = identify(&own);
    let is_process =
        |path: &PathBuf| path.to_string_lossy().ends_with(|it: char| it.is_ascii_digit());
    // As a rule it is in this process. The last look finds one that was moving during the first.
    let all = [ours.clone()]
        .into_iter()
        .chain(entries("/proc".as_ref()).filter(is_process))
        .chain([ours]);
    all.flat_map(|process| entries(&process.join("fd")))
        .any(|it| it != own && identify(&it) == wanted)
}

/// `lseek` waits for a read or a write of the same open file, so another thread runs it.
pub fn seek(file: BorrowedFd<'_>, from: Option<u64>, to: u64) -> io::Result<u64> {
    let (file, (report, reports)) = (file.try_clone_to_owned()?, sync_channel(0));
    std::thread::Builder::new().name("binder-seek".into()).spawn(move || {
        let found = rustix::fs::seek(&file, SeekFrom::Current(0));
        // This fails if the agent has given up.
        if report.send(found).is_ok() {
            let is_expected = found.is_ok_and(|found| from.is_none_or(|from| from == found));
            let moved =
                if is_expected { rustix::fs::seek(&file, SeekFrom::Start(to)) } else { found };
            drop(file);
            let _ = report.send(moved);
        }
    })?;
    let next = || Ok(reports.recv_timeout(LONGEST_SEEK).or(Err(ErrorKind::WouldBlock))??);
    next().and_then(|found| next().map(|_| found))
}
