// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One guest. It has a port for the kernel's console, and another on which it runs commands.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{OptionalActions, tcgetattr, tcsetattr};
use tempfile::TempDir;

use crate::child::{Child, Transcript};
use crate::{Daemon, GuestSpec, Kernel, Order, Vmm, host};

/// What the guest's init prints before a command's status.
const STATUS_MARK: &str = "\x1e\x1estatus ";

/// What a command did.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Output {
    /// Its exit status.
    pub status: u8,
    /// What the guest printed while it ran.
    pub lines: Vec<String>,
}

/// A guest, which is killed when this is dropped. If that is due to a panic, what it printed is
/// shown.
pub struct Guest {
    name: String,
    vmm: Vmm,
    child: Child,
    input: File,
    /// Has the VMM's control socket.
    directory: TempDir,
    deadline: Instant,
    /// The first line that no [`Output`] has had.
    unread: usize,
    /// Commands whose status has not been collected.
    running: usize,
    _initramfs: File,
}

impl Guest {
    pub(crate) fn boot(spec: &GuestSpec, kernel: &Kernel, daemon: Option<&Daemon>) -> Result<Self> {
        let initramfs = spec.initramfs(kernel)?;
        let stream = spec.stream.clone();
        let filter = move |line: String| {
            let Some(prefix) = &stream else { return Some(line) };
            let (text, status) = line.split_at(line.find(STATUS_MARK).unwrap_or(line.len()));
            if status.is_empty() || !text.is_empty() {
                // A closed pipe must not stop the reading, or the guest would stall.
                let _ = writeln!(std::io::stdout(), "{prefix}{text}");
            }
            (!status.is_empty()).then(|| status.into())
        };
        let (directory, (input, terminal)) = (TempDir::with_prefix("vmm-")?, terminal()?);
        let initrd =
            PathBuf::from(format!("/proc/{}/fd/{}", std::process::id(), initramfs.as_raw_fd()));
        let mut command =
            spec.vmm.command(spec, daemon, kernel, [&initrd, &directory.path().join("control")])?;
        let child = Child::spawn(command.stdin(terminal), filter)?;
        let deadline = host::deadline(spec.timeout);
        Ok(Self {
            name: spec.name.clone(),
            vmm: spec.vmm,
            child,
            input,
            directory,
            deadline,
            unread: 0,
            running: 1,
            _initramfs: initramfs,
        })
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Waits for the end of the oldest command that has not been waited for.
    pub fn wait(&mut self) -> Result<Output> {
        let found = self.child.stdout.wait_for(STATUS_MARK, self.unread, self.deadline);
        let (index, last) =
            found.with_context(|| format!("guest {} did not finish its command", self.name))?;
        let (text, status) = last.split_once(STATUS_MARK).unwrap_or_default();
        let mut lines = self.child.stdout.range(self.unread..index);
        lines.extend((!text.is_empty()).then(|| text.into()));
        (self.unread, self.running) = (index + 1, self.running - 1);
        Ok(Output { status: status.parse()?, lines })
    }

    /// Starts one line of shell, once the commands before it have succeeded.
    pub fn start(&mut self, command: &str) -> Result<()> {
        while self.running > 0 {
            self.finish()?;
        }
        self.running += 1;
        Ok(writeln!(self.input, "{command}")?)
    }

    /// Like [`Self::wait`], but fails unless the command succeeded.
    pub fn finish(&mut self) -> Result<Vec<String>> {
        let Output { status, lines } = self.wait()?;
        ensure!(status == 0, "a command in guest {} ended with status {status}", self.name);
        Ok(lines)
    }

    /// Runs one line of shell, which has to succeed, and returns its output.
    pub fn run(&mut self, command: &str) -> Result<Vec<String>> {
        self.start(command)?;
        self.finish()
    }

    /// Waits until the guest has printed a line that contains `text`.
    pub fn expect(&self, text: &str) -> Result<String> {
        self.expect_from(0, text)
    }

    /// Like [`Self::expect`], but looks only at what no finished command has printed.
    pub fn expect_new(&self, text: &str) -> Result<String> {
        self.expect_from(self.unread, text)
    }

    /// Like [`Self::expect`], but looks only at what is printed from now on.
    pub fn expect_next(&self, text: &str) -> Result<String> {
        self.expect_from(self.child.stdout.len(), text)
    }

    fn expect_from(&self, first: usize, text: &str) -> Result<String> {
        let found = self.child.stdout.wait_for(text, first, self.deadline);
        Ok(found.with_context(|| format!("guest {} did not print {text:?}", self.name))?.1)
    }

    /// Whether its time is up.
    pub fn has_timed_out(&self) -> bool {
        Instant::now() >= self.deadline
    }

    /// The messages of its kernel and of its VMM.
    pub fn console(&self) -> &Transcript {
        &self.child.stderr
    }

    /// What its commands have printed.
    pub fn output(&self) -> &Transcript {
        &self.child.stdout
    }

    /// The first warning or oops on its console.
    pub fn kernel_complaint(&self) -> Option<String> {
        let signs =
            ["WARNING: ", "BUG: ", "Oops", "Call Trace:", "Kernel panic", "blocked for more than"];
        self.console().lines().into_iter().find(|line| signs.iter().any(|sign| line.contains(sign)))
    }

    /// Its VMM's process id.
    pub fn pid(&self) -> u32 {
        self.child.process.id()
    }

    /// Gives its VMM an order, and waits until that is carried out.
    pub fn order(&self, order: Order) -> Result<()> {
        self.vmm.order(&self.directory.path().join("control"), order)
    }

    /// Notes that it has been reset while no command ran, so that its first command runs again.
    pub fn expect_boot(&mut self) {
        self.running = 1;
    }

    /// Whether it is alive, and has finished all its commands as far as they were waited for.
    pub fn is_idle(&mut self) -> bool {
        self.running == 0 && matches!(self.child.process.try_wait(), Ok(None))
    }

    /// Kills its VMM, as a power cut would.
    pub fn kill(&mut self) {
        self.child.kill();
    }

    /// Its console and its output, for a report of a failure.
    pub fn report(&self) -> String {
        let [console, output] = [self.console(), &self.child.stdout].map(|transcript| {
            let lines = transcript.lines();
            lines[lines.len().saturating_sub(100)..].join("\n").replace(STATUS_MARK, "status ")
        });
        format!("---- console of {0}\n{console}\n---- output of {0}\n{output}", self.name)
    }
}

/// Both ends of a raw terminal. cloud-hypervisor takes input from nothing else.
fn terminal() -> Result<(File, File)> {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let ours = openpt(flags)?;
    unlockpt(&ours)?;
    let theirs = ioctl_tiocgptpeer(&ours, flags)?;
    let mut modes = tcgetattr(&theirs)?;
    modes.make_raw();
    tcsetattr(&theirs, OptionalActions::Now, &modes)?;
    Ok((ours.into(), theirs.into()))
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("{}", self.report());
        }
    }
}
