// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One guest. It has a port for the kernel's console, and another on which it runs commands.

mod firmware;
mod initramfs;
pub(crate) mod job;
mod launch;
mod libraries;
pub(crate) mod machines;
pub(crate) mod spec;

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{OptionalActions, tcgetattr, tcsetattr};
use tempfile::TempDir;

use crate::host::child::{Child, Transcript};
use crate::vmm::migration::{self, Past, Saved, SlowMigration};
use crate::vmm::monitor;
use crate::vmm::monitor::Qmp;
use crate::{Daemon, GuestSpec, Kernel, Order, Vmm, host};
use job::{Assembler, Job, Output, STATUS_MARK};

/// A guest, which is killed when this is dropped. If that is due to a panic, what it printed is
/// shown.
pub struct Guest {
    name: String,
    vmm: Vmm,
    sanitized: bool,
    child: Child,
    input: File,
    /// Has the VMM's control socket.
    directory: TempDir,
    deadline: Instant,
    /// The number of the last job.
    jobs: u32,
    /// The job in the foreground, until its status has been collected.
    running: Option<Job>,
    initramfs: Arc<File>,
}

impl Guest {
    /// With a past, QEMU waits to be sent the guest.
    pub(crate) fn boot(
        spec: &GuestSpec,
        kernel: &Kernel,
        daemon: Option<&Daemon>,
        past: Option<&Past>,
    ) -> Result<Self> {
        let initramfs = match past {
            Some(past) => Arc::clone(&past.initramfs),
            None => Arc::new(spec.initramfs(kernel)?),
        };
        let (stream, mut assembler) = (spec.stream.clone(), Assembler::default());
        let filter = move |line: String| {
            let Some(prefix) = &stream else { return assembler.add(&line) };
            let (text, status) = line.split_at(line.find(STATUS_MARK).unwrap_or(line.len()));
            if status.is_empty() || !text.is_empty() {
                // A closed pipe must not stop the reading, or the guest would stall.
                let _ = writeln!(std::io::stdout(), "{prefix}{text}");
            }
            if status.is_empty() { None } else { assembler.add(status) }
        };
        let (directory, (input, terminal)) = (TempDir::with_prefix("vmm-")?, terminal()?);
        let initrd =
            PathBuf::from(format!("/proc/{}/fd/{}", std::process::id(), initramfs.as_raw_fd()));
        let mut command = spec.vmm.command(
            spec,
            daemon,
            kernel,
            [&initrd, &directory.path().join("control")],
            past,
        )?;
        let child = Child::spawn(command.stdin(terminal), filter)?;
        let deadline = host::deadline(spec.timeout);
        let mut guest = Self {
            name: spec.name.clone(),
            vmm: spec.vmm,
            sanitized: kernel.sanitized,
            child,
            input,
            directory,
            deadline,
            jobs: past.map_or(job::FIRST, |past| past.jobs),
            running: None,
            initramfs,
        };
        if past.is_none() {
            guest.running = Some(Job { first: 0, ..guest.job(job::FIRST, &spec.command) });
        }
        Ok(guest)
    }

    pub(crate) fn control(&self) -> PathBuf {
        self.directory.path().join("control")
    }

    pub(crate) fn past(&self, file: Option<PathBuf>) -> Past {
        Past { jobs: self.jobs, initramfs: Arc::clone(&self.initramfs), file }
    }

    /// Saves it to a file, and leaves it paused. No command may be running in the foreground.
    pub fn save(&self) -> Result<Saved> {
        let saved = self.place_to_save()?;
        migration::save(self.vmm, &self.control(), saved.path()).map(|()| saved)
    }

    /// Returns once it runs again. No command may be running in the foreground.
    pub fn begin_background_save(&self) -> Result<migration::BackgroundSave> {
        migration::BackgroundSave::begin(&self.control(), self.place_to_save()?)
    }

    fn place_to_save(&self) -> Result<Saved> {
        let directory = TempDir::with_prefix("saved-")?;
        Ok(Saved { past: self.past(Some(directory.path().join("guest"))), _directory: directory })
    }

    /// Returns once QEMU is copying its memory.
    pub fn begin_slow_migration(&self) -> Result<SlowMigration> {
        SlowMigration::begin(&self.control())
    }

    /// A job from before this guest was restored or migrated, with what it has printed since.
    pub fn inherit(&self, job: &Job) -> Job {
        Job { first: 0, ..self.job(job.number, &job.description) }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What runs it.
    pub fn vmm(&self) -> Vmm {
        self.vmm
    }

    fn job(&self, number: u32, command: &str) -> Job {
        Job {
            number,
            description: format!("{command:?} in guest {}", self.name),
            transcript: self.child.stdout.clone(),
            first: self.child.stdout.len(),
            deadline: self.deadline,
        }
    }

    /// Sends a line of shell as the next job, once the job before it has succeeded.
    fn send(&mut self, line: &str) -> Result<Job> {
        if self.running.is_some() {
            self.finish()?;
        }
        self.jobs += 1;
        let job = self.job(self.jobs, line);
        writeln!(self.input, "{} {line}", self.jobs)?;
        Ok(self.running.insert(job).clone())
    }

    /// Waits for the end of the command in the foreground.
    pub fn wait(&mut self) -> Result<Output> {
        self.running.take().context("no command is running")?.wait()
    }

    /// Starts one line of shell in the foreground, once the command before it has succeeded.
    pub fn start(&mut self, command: &str) -> Result<Job> {
        job::ensure_one_job(command)?;
        self.send(command)
    }

    /// Starts one command in the background.
    pub fn spawn(&mut self, command: &str) -> Result<Job> {
        job::ensure_one_job(command)?;
        let job = self.send(&format!("{command} & job{}=$!", self.jobs + 1))?;
        self.finish().map(|_| job)
    }

    /// Kills a job in the background, and waits until it has gone.
    pub fn stop(&mut self, job: &Job) -> Result<()> {
        self.run(&format!("kill -9 {0}; wait {0}; true", job.pid())).map(drop)
    }

    /// Like [`Self::wait`], but fails unless the command succeeded.
    pub fn finish(&mut self) -> Result<Vec<String>> {
        let Output { status, lines } = self.wait()?;
        let end = lines[lines.len().saturating_sub(8)..].join("\n");
        ensure!(status == 0, "a command in guest {} ended with status {status}\n{end}", self.name);
        Ok(lines)
    }

    /// Runs one line of shell, which has to succeed, and returns its output.
    pub fn run(&mut self, command: &str) -> Result<Vec<String>> {
        self.start(command)?;
        self.finish()
    }

    /// Whether its time is up.
    pub fn has_timed_out(&self) -> bool {
        Instant::now() >= self.deadline
    }

    /// The messages of its kernel and of its VMM.
    pub fn console(&self) -> &Transcript {
        &self.child.stderr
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
        monitor::order(self.vmm, &self.control(), order)
    }

    /// Runs one of QEMU's QMP commands, whose arguments are a JSON object.
    pub fn qmp(&self, name: &str, arguments: &str) -> Result<serde_json::Value> {
        Qmp::connect(&self.control())?.execute(name, &serde_json::from_str(arguments)?)
    }

    /// Notes that it is about to boot again, so that its first command will run once more.
    pub fn expect_boot(&mut self) {
        self.running = Some(self.job(job::FIRST, "its boot"));
    }

    /// Whether it runs the kernel with KASAN, lockdep and kmemleak.
    pub fn is_sanitized(&self) -> bool {
        self.sanitized
    }

    /// Whether it is alive, and has finished all its commands as far as they were waited for.
    pub fn is_idle(&mut self) -> bool {
        self.running.is_none() && matches!(self.child.process.try_wait(), Ok(None))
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
