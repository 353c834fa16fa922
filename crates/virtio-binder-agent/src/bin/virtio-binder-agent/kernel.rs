// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The guest module's device for the agent.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

use virtio_binder_agent::{Driver, Sharer};
use virtio_binder_protocol::{self as wire, AgentFacts, AgentFiles, AgentSeek, AgentWatch};
use zerocopy::FromBytes;

pub const PATH: &str = "/dev/virtio-binder-agent";

pub struct Kernel {
    file: File,
    /// What has been read since the last write. The daemon learns only from a write that it may
    /// fill that part of the inbox again.
    unreported: AtomicUsize,
    /// What the module was last told.
    state: AtomicU32,
    pub sharer: Option<Arc<dyn Sharer>>,
}

impl Kernel {
    pub fn open() -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(PATH)?;
        Ok(Self { file, unreported: AtomicUsize::new(0), state: AtomicU32::new(0), sharer: None })
    }

    /// Runs an ioctl whose argument is a number.
    fn control(&self, code: u32, argument: usize) -> io::Result<u32> {
        // SAFETY: the module writes through no argument but those of the next two, which answer
        // for them.
        let result = unsafe { libc::ioctl(self.file.as_raw_fd(), code as _, argument) };
        u32::try_from(result).map_err(|_| io::Error::last_os_error())
    }

    /// The module reads and writes as many bytes as the code says, which must be the structure's.
    fn control_with<T: FromBytes>(&self, code: u32, argument: &mut T) -> io::Result<u32> {
        assert_eq!((code >> 16) as usize & 0x3fff, size_of::<T>());
        self.control(code, std::ptr::from_mut(argument).expose_provenance())
    }

    /// The module reads the argument, and reads or writes no more of `fds` than there is.
    fn exchange(&self, code: u32, token: u32, fds: &mut [RawFd]) -> io::Result<u32> {
        let count = u32::try_from(fds.len()).map_err(io::Error::other)?;
        let fds = fds.as_mut_ptr().expose_provenance() as u64;
        self.control_with(code, &mut AgentFiles { fds, count, token })
    }
}

fn number(file: BorrowedFd<'_>) -> u32 {
    file.as_raw_fd().cast_unsigned()
}

impl Driver for Kernel {
    fn readiness(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    fn attach(&self, events: BorrowedFd<'_>) -> io::Result<()> {
        self.state.store(wire::AGENT_UNLINKED, Ordering::Relaxed);
        let attach = || self.control(wire::AGENT_IOCTL_ATTACH, number(events) as usize).map(drop);
        // A restart of the daemon fails what was waiting for it, just as a missing device does.
        attach().or_else(|error| match error.kind() {
            io::ErrorKind::ConnectionRefused => attach(),
            _ => Err(error),
        })
    }

    fn read(&self, into: &mut [u8]) -> io::Result<usize> {
        let length = (&self.file).read(into)?;
        self.unreported.fetch_add(length, Ordering::Relaxed);
        Ok(length)
    }

    fn write(&self, messages: &[u8]) -> io::Result<()> {
        let is_due = self.unreported.load(Ordering::Relaxed) >= wire::AGENT_INBOX_SIZE as usize / 2;
        if !messages.is_empty() || is_due {
            self.unreported.store(0, Ordering::Relaxed);
            // The module takes all or nothing.
            let _all = (&self.file).write(messages)?;
        }
        Ok(())
    }

    fn take(&self, token: u32, count: u32) -> io::Result<Vec<OwnedFd>> {
        let mut fds = vec![-1; count.min(wire::agent::MAX_DESCRIPTORS) as usize];
        let result = self.exchange(wire::AGENT_IOCTL_TAKE, token, &mut fds);
        // SAFETY: each number that the module has filled in is a new descriptor, even if it failed.
        let own = |fd: RawFd| (fd >= 0).then(|| unsafe { OwnedFd::from_raw_fd(fd) });
        result.and(Ok(fds.into_iter().filter_map(own).collect()))
    }

    fn lend(&self, token: u32, files: &[BorrowedFd<'_>]) -> io::Result<()> {
        let mut fds: Vec<RawFd> = files.iter().map(AsRawFd::as_raw_fd).collect();
        self.exchange(wire::AGENT_IOCTL_LEND, token, &mut fds).map(drop)
    }

    fn discard(&self, token: u32) {
        // The module closes the files that are not taken, and reports that as an error.
        let _ = self.take(token, 0);
    }

    fn is_writable(&self, address: usize) -> io::Result<bool> {
        self.control(wire::AGENT_IOCTL_IS_WRITABLE, address).map(|answer| answer != 0)
    }

    fn set_state(&self, state: u32) {
        if self.state.swap(state, Ordering::Relaxed) != state {
            // This cannot fail, like the others here whose results are dropped.
            let _ = self.control(wire::AGENT_IOCTL_STATE, state as usize);
        }
    }

    fn watch(&self, file: BorrowedFd<'_>, watch: AgentWatch) -> io::Result<()> {
        let watch = &mut AgentWatch { fd: number(file), ..watch };
        self.control_with(wire::AGENT_IOCTL_WATCH, watch).map(drop)
    }

    fn surprises(&self) -> Vec<u32> {
        let mut links = vec![0; 16];
        loop {
            let count = self.exchange(wire::AGENT_IOCTL_SURPRISES, 0, &mut links).unwrap_or(0);
            if let Some(all) = links.get(..count as usize) {
                return all.iter().map(|link| link.cast_unsigned()).collect();
            }
            links.resize(2 * count as usize, 0);
        }
    }

    fn inspect(&self, file: BorrowedFd<'_>) -> AgentFacts {
        let mut facts = AgentFacts { fd: number(file), ..AgentFacts::default() };
        let _ = self.control_with(wire::AGENT_IOCTL_INSPECT, &mut facts);
        facts
    }

    fn seems_closed(&self, stand_in: BorrowedFd<'_>) -> bool {
        self.inspect(stand_in).facts & wire::FACT_LAST != 0
    }

    fn seek(&self, file: BorrowedFd<'_>, from: Option<u64>, to: u64) -> io::Result<u64> {
        let from = from.unwrap_or(u64::MAX);
        let mut seek = AgentSeek { from, to, fd: number(file), reserved: 0 };
        self.control_with(wire::AGENT_IOCTL_SEEK, &mut seek).map(|_| seek.from)
    }

    fn is_killed(&self, thread: u32) -> bool {
        self.control(wire::AGENT_IOCTL_IS_KILLED, thread as usize).is_ok_and(|it| it != 0)
    }

    fn reset(&self, socket: BorrowedFd<'_>, of_peer: bool) -> io::Result<()> {
        let code = if of_peer { wire::AGENT_IOCTL_RESET_PEER } else { wire::AGENT_IOCTL_RESET };
        self.control(code, number(socket) as usize).map(drop)
    }

    fn guard(&self, file: BorrowedFd<'_>, shares: bool) {
        let code = if shares { wire::AGENT_IOCTL_GUARD_SHARED } else { wire::AGENT_IOCTL_GUARD };
        let _ = self.control(code, number(file) as usize);
    }

    fn sharer(&self) -> Option<Arc<dyn Sharer>> {
        self.sharer.clone()
    }

    fn stay_awake(&self, is_awake: bool) {
        let _ = self.control(wire::AGENT_IOCTL_STAY_AWAKE, is_awake.into());
    }
}
