// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One QEMU guest. Its first serial port is the kernel's console, and its second runs commands.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use virtio_binder_protocol::CARRIER_TAG;

use crate::child::{Child, Transcript};
use crate::initramfs::Initramfs;
use crate::{Accelerator, Kernel, host, programs};

/// What the guest's init prints before a command's status.
const STATUS_MARK: &str = "\x1e\x1estatus ";

/// Which driver provides `/dev/binder`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    /// `virtio_binder.ko`.
    Ours,
    /// Linux's own `binder_linux.ko`.
    Linux,
}

/// How to boot a guest.
#[derive(Clone, Debug)]
pub struct GuestSpec {
    /// Its name, in the daemon too.
    pub name: String,
    /// Its binder driver.
    pub driver: Driver,
    /// Parameters for our module.
    pub module_parameters: String,
    /// More of its kernel's modules to load, in order.
    pub modules: Vec<&'static str>,
    /// The virtio-fs tag of its binder device.
    pub tag: String,
    /// Its memory in MiB.
    pub memory: u32,
    /// Its vCPUs.
    pub cpus: u32,
    /// Files and directories to put in it: where, and from where.
    pub files: Vec<(PathBuf, PathBuf)>,
    /// What to run in `sh` once it is up. Its status is what [`Guest::wait`] returns first.
    pub command: String,
    /// Print its output behind its name, and keep none.
    pub stream: bool,
    /// How long it may live.
    pub timeout: Duration,
    /// Further arguments for QEMU.
    pub qemu_arguments: Vec<String>,
}

impl GuestSpec {
    /// A small guest with our driver.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            driver: Driver::Ours,
            module_parameters: String::new(),
            modules: Vec::new(),
            tag: CARRIER_TAG.into(),
            memory: 384,
            cpus: 1,
            files: Vec::new(),
            command: String::new(),
            stream: false,
            timeout: Duration::from_secs(180),
            qemu_arguments: Vec::new(),
        }
    }

    /// Puts a program in `/bin`.
    #[must_use]
    pub fn with_program(mut self, program: &Path) -> Self {
        self.files.push((
            Path::new("/bin").join(program.file_name().unwrap_or_default()),
            program.into(),
        ));
        self
    }

    fn initramfs(&self, kernel: &Kernel) -> Result<File> {
        let (driver, parameters) = match self.driver {
            Driver::Ours => (kernel.our_module()?, &*self.module_parameters),
            Driver::Linux => (
                kernel.module("binder_linux").context("this kernel has no binder_linux module")?,
                "devices=binder,hwbinder,vndbinder",
            ),
        };
        let mut root = Initramfs::default();
        let mut load = String::new();
        let modules = kernel
            .virtio_modules()
            .chain(self.modules.iter().filter_map(|name| kernel.module(name)));
        for (module, parameters) in modules.map(|module| (module, "")).chain([(driver, parameters)])
        {
            let path = Path::new("/modules").join(module.file_name().unwrap_or_default());
            load += &format!("insmod {} {parameters}\n", path.display());
            root.add(&path, &module)?;
        }
        root.add_script("/modules/load", &load);
        root.add_script("/init", include_str!("../../../resources/guest-init"));
        root.add_script("/command", &self.command);
        root.add(Path::new("/bin/busybox"), &programs::busybox()?)?;
        for (path, source) in &self.files {
            root.add(path, source)?;
        }
        root.write()
    }

    fn qemu(&self, kernel: &Kernel, initramfs: &File, socket: Option<&Path>) -> Command {
        let accelerator = Accelerator::get();
        let cpu = if accelerator == Accelerator::Kvm {
            "host"
        } else {
            "qemu64,+cx16,+popcnt,+ssse3,+sse4.1,+sse4.2"
        };
        // A busy host can make the kernel's timer check fail. The rest only saves time.
        let append = "console=ttyS0 loglevel=5 panic=-1 oops=panic security=selinux no_timer_check \
                      tsc=reliable cryptomgr.notests";
        let mut qemu = host::command("qemu-system-x86_64");
        qemu.args(["-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"])
            .args(["-accel", accelerator.name(), "-cpu", cpu, "-smp", &self.cpus.to_string()])
            .args([
                "-object",
                &format!("memory-backend-memfd,id=ram,share=on,size={}M", self.memory),
            ])
            .args(["-machine", "pc,memory-backend=ram", "-m", &self.memory.to_string()])
            .args([
                "-chardev",
                "file,id=console,path=/dev/stderr,append=on",
                "-serial",
                "chardev:console",
            ])
            .args(["-chardev", "stdio,id=shell,signal=off", "-serial", "chardev:shell"])
            .args([
                "-initrd",
                &format!("/proc/{}/fd/{}", std::process::id(), initramfs.as_raw_fd()),
            ])
            .args(["-append", append, "-kernel"])
            .arg(&kernel.image);
        if let Some(socket) = socket {
            let socket = socket.to_string_lossy().replace(',', ",,");
            let device = format!(
                "vhost-user-fs-pci,id=binder,chardev=binder,tag={},queue-size=256",
                self.tag
            );
            qemu.args(["-chardev", &format!("socket,id=binder,path={socket}"), "-device", &device]);
        }
        qemu.args(&self.qemu_arguments);
        qemu
    }
}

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
    qemu: Child,
    deadline: Instant,
    /// The first line that no [`Output`] has had.
    unread: usize,
    /// Commands whose status has not been collected.
    running: usize,
    _initramfs: File,
}

impl Guest {
    pub(crate) fn boot(spec: &GuestSpec, kernel: &Kernel, socket: Option<&Path>) -> Result<Self> {
        let initramfs = spec.initramfs(kernel)?;
        let (name, stream) = (spec.name.clone(), spec.stream);
        let filter = move |line: String| {
            if !stream {
                return Some(line);
            }
            let (text, status) = line.split_at(line.find(STATUS_MARK).unwrap_or(line.len()));
            if status.is_empty() || !text.is_empty() {
                // A closed pipe must not stop the reading, or the guest would stall.
                let _ = writeln!(std::io::stdout(), "{name}: {text}");
            }
            (!status.is_empty()).then(|| status.into())
        };
        let qemu = Child::spawn(&mut spec.qemu(kernel, &initramfs, socket), filter)?;
        let deadline = Instant::now() + spec.timeout;
        Ok(Self {
            name: spec.name.clone(),
            qemu,
            deadline,
            unread: 0,
            running: 1,
            _initramfs: initramfs,
        })
    }

    /// Waits for the end of the oldest command that has not been waited for.
    pub fn wait(&mut self) -> Result<Output> {
        let found = self.qemu.stdout.wait_for(STATUS_MARK, self.unread, self.deadline);
        let (index, last) =
            found.with_context(|| format!("guest {} did not finish its command", self.name))?;
        let (text, status) = last.split_once(STATUS_MARK).unwrap_or_default();
        let mut lines = self.qemu.stdout.range(self.unread..index);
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
        Ok(writeln!(
            self.qemu.process.stdin.as_mut().context("the guest has been killed")?,
            "{command}"
        )?)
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

    fn expect_from(&self, first: usize, text: &str) -> Result<String> {
        let found = self.qemu.stdout.wait_for(text, first, self.deadline);
        Ok(found.with_context(|| format!("guest {} did not print {text:?}", self.name))?.1)
    }

    /// Whether its time is up.
    pub fn has_timed_out(&self) -> bool {
        Instant::now() >= self.deadline
    }

    /// The messages of its kernel and of QEMU.
    pub fn console(&self) -> &Transcript {
        &self.qemu.stderr
    }

    /// What its commands have printed.
    pub fn output(&self) -> &Transcript {
        &self.qemu.stdout
    }

    /// The first warning or oops on its console.
    pub fn kernel_complaint(&self) -> Option<String> {
        let signs =
            ["WARNING: ", "BUG: ", "Oops", "Call Trace:", "Kernel panic", "blocked for more than"];
        self.console().lines().into_iter().find(|line| signs.iter().any(|sign| line.contains(sign)))
    }

    /// QEMU's process id.
    pub fn pid(&self) -> u32 {
        self.qemu.process.id()
    }

    /// Kills QEMU, as a power cut would.
    pub fn kill(&mut self) {
        self.qemu.kill();
    }

    /// Its console and its output, for a report of a failure.
    pub fn report(&self) -> String {
        let [console, output] = [self.console(), &self.qemu.stdout].map(|transcript| {
            let lines = transcript.lines();
            lines[lines.len().saturating_sub(100)..].join("\n").replace(STATUS_MARK, "status ")
        });
        format!("---- console of {0}\n{console}\n---- output of {0}\n{output}", self.name)
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("{}", self.report());
        }
    }
}
