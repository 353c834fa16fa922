// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A serving process, as its supervisor sees it.

use std::fs::File;
use std::io;
use std::net::Shutdown;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use nix::sys::signal::{SigHandler, Signal as NixSignal, signal};
use rustix::process::{Signal, set_parent_process_death_signal};

use super::watchlist::Interest;
use crate::supervision::frames::SharedFd;
use crate::supervision::{Channel, FLAG, Order, Report};

/// A program that is kept open, so that it can be run whatever becomes of its path.
pub struct Program(File);

impl Program {
    /// That of a process: a number, or `self`.
    pub fn of(process: impl std::fmt::Display) -> Option<Self> {
        File::open(format!("/proc/{process}/exe")).ok().map(Self)
    }

    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.0.as_raw_fd()).into()
    }
}

pub struct ServingProcess {
    child: Child,
    channel: Channel,
}

impl ServingProcess {
    /// Runs `program` with this process's own arguments.
    #[expect(unsafe_code, reason = "the standard library cannot set these for a child")]
    pub fn spawn(program: &Path) -> io::Result<Self> {
        let (own, theirs) = UnixStream::pair()?;
        own.set_nonblocking(true)?;
        let (mut command, mut arguments) = (Command::new(program), std::env::args_os());
        command.arg0(arguments.next().unwrap_or_default()).arg(FLAG).args(arguments);
        let prepare = || {
            // These are for the supervisor, even if they go to a whole group or to a name.
            for number in [NixSignal::SIGHUP, NixSignal::SIGINT] {
                // SAFETY: this installs no handler.
                unsafe { signal(number, SigHandler::SigIgn) }?;
            }
            Ok(set_parent_process_death_signal(Some(Signal::KILL))?)
        };
        // SAFETY: the closure only makes system calls, and neither allocates nor takes a lock.
        unsafe { command.pre_exec(prepare) };
        let child = command.stdin(OwnedFd::from(theirs)).spawn()?;
        Ok(Self { child, channel: Channel::new(own) })
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Its resident bytes, without the guests' memory and other files.
    pub fn memory(&self) -> Option<usize> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).ok()?;
        let kib = status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?;
        kib.trim_end_matches("kB").trim().parse::<usize>().ok()?.checked_mul(1024)
    }

    pub fn send(&mut self, order: &Order, file: Option<SharedFd>) {
        // If it has gone, its end follows its last reports.
        let _ = self.channel.send(order, file.into_iter().collect());
    }

    /// Whether it has been sent all of its orders.
    pub fn keeps_up(&self) -> bool {
        self.channel.0.is_flushed()
    }

    /// An error means that it is of no more use.
    pub fn receive(&mut self) -> io::Result<Option<(Report, Vec<OwnedFd>)>> {
        // As in `send`.
        let _ = self.channel.0.flush();
        self.channel.receive()
    }

    pub fn interest(&self) -> Option<Interest<'_>> {
        Interest::of(&self.channel.0, true)
    }

    /// Makes every report fail from now on. Those that it has sent can still be received.
    pub fn silence(&self) {
        // This cannot fail for a connected socket.
        let _ = self.channel.0.socket.shutdown(Shutdown::Read);
    }

    /// The caller has to reap it.
    pub fn kill(mut self) -> Child {
        // This fails only if it has been reaped.
        let _ = self.child.kill();
        self.child
    }

    /// Kills it, and says how it has ended. Its channel has closed or broken, so that takes no time.
    pub fn bury(self) -> String {
        self.kill().wait().map_or_else(|error| error.to_string(), |status| status.to_string())
    }
}
