// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Guests that have the test programs, and whose kernels must not complain.

use std::ops::{Deref, DerefMut};

use rustix::process::{Pid, Signal, kill_process};
use testbed::{Arch, Bed, Driver, Guest, GuestSpec, Job, KernelChoice, host, programs};

pub const FOREIGNER: &str = "uid 65534 pid 0";
/// The oldest module that the daemon serves.
pub const OLDEST_MODULE: &str = "11d51d1";

/// Makes either driver's logs appear in [`LOGS`].
pub const MOUNT_LOGS: &str = "mkdir /mnt; if [ -e /sys/module/binder_linux ]; \
    then mount -t debugfs none /mnt; ln -s /mnt/binder /logs; \
    else mount -t binder -o stats=global binder /mnt; ln -s /mnt/binder_logs /logs; fi";
pub const LOGS: &str = "/logs";

pub fn is_long_run() -> bool {
    std::env::var_os("TESTBED_LONG").is_some()
}

/// Signals a process of the host.
pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid.cast_signed()).unwrap(), signal).unwrap();
}

pub fn bed() -> Bed {
    bed_with("")
}

pub fn bed_with(config: &str) -> Bed {
    Bed::new(&KernelChoice::inherited(), &["a", "b", "c"], config).unwrap()
}

/// For what the sanitized kernel lacks.
pub fn stock_bed() -> Bed {
    Bed::new(&KernelChoice::inherited().stock(), &["a", "b"], "").unwrap()
}

/// For what only a PC has here: UEFI, DIMMs, pmem and QEMU 10. The sanitized kernel lacks those too.
pub fn pc_bed() -> Bed {
    pc_bed_with("")
}

pub fn pc_bed_with(config: &str) -> Bed {
    Bed::new(&KernelChoice::inherited().stock().on(Arch::X86_64), &["a", "b", "c"], config).unwrap()
}

/// With Debian's 6.12, whichever kernel the other tests boot.
pub fn bed_on_6_12(config: &str) -> Bed {
    Bed::new(&KernelChoice::debian("6.12"), &["a", "b", "c"], config).unwrap()
}

#[track_caller]
pub fn share_shows(bed: &Bed, state: &str) {
    bed.daemon.ask_until(&["status"], state).unwrap();
}

pub fn spec(name: &str) -> GuestSpec {
    let mut spec = GuestSpec::new(name).with(programs::bt);
    spec.files.push(("/scripts".into(), host::repository().join("tests/guests/scripts")));
    spec
}

/// With rsbinder's manager and the demo's program too.
pub fn aidl_spec(name: &str) -> GuestSpec {
    spec(name).with(programs::demo).with(programs::rsb_hub)
}

pub fn reference() -> GuestSpec {
    GuestSpec { driver: Driver::Linux, ..spec("reference") }
}

pub struct Vm {
    guest: Guest,
    /// The manager or the peer that [`system`] has started here.
    service: Option<Program>,
}

/// A program in a guest, and what it alone has printed.
#[derive(Clone)]
pub struct Program(pub Job);

impl Program {
    #[track_caller]
    pub fn sees(&self, text: &str) -> String {
        self.0.expect(text).unwrap()
    }
}

impl Vm {
    pub fn boot(bed: &Bed, spec: &GuestSpec) -> Self {
        Self::of(bed.boot(spec).unwrap())
    }

    pub fn of(guest: Guest) -> Self {
        Self { guest, service: None }
    }

    /// A program from before this VM was restored or migrated.
    pub fn follow(&self, program: &Program) -> Program {
        Program(self.guest.inherit(&program.0))
    }

    #[track_caller]
    pub fn sh(&mut self, command: &str) -> Vec<String> {
        self.guest.run(command).unwrap()
    }

    /// The last line that a command prints.
    #[track_caller]
    pub fn says(&mut self, command: &str) -> String {
        self.sh(command).pop().unwrap_or_default()
    }

    /// Starts a program in the background.
    #[track_caller]
    pub fn bg(&mut self, command: &str) -> Program {
        Program(self.guest.spawn(command).unwrap())
    }

    /// Starts the program that [`Self::service`] then stands for, and waits until it is ready.
    #[track_caller]
    pub fn serve(&mut self, command: &str) {
        let service = self.bg(command);
        service.sees("ready");
        self.service = Some(service);
    }

    #[track_caller]
    pub fn pid_of(&mut self, program: &Program) -> String {
        self.says(&format!("echo {}", program.0.pid()))
    }

    pub fn service(&self) -> &Program {
        self.service.as_ref().unwrap()
    }

    #[track_caller]
    pub fn stop_service(&mut self) {
        self.guest.stop(&self.service.take().unwrap().0).unwrap();
    }
}

impl Deref for Vm {
    type Target = Guest;
    fn deref(&self) -> &Guest {
        &self.guest
    }
}

impl DerefMut for Vm {
    fn deref_mut(&mut self) -> &mut Guest {
        &mut self.guest
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        if self.guest.is_sanitized() && !std::thread::panicking() && self.guest.is_idle() {
            // kmemleak overlooks what is younger than 5 seconds, and reports on its second scan.
            let scan = "mkdir -p /debug; mount -t debugfs none /debug; k=/debug/kmemleak; sleep 5; \
                        echo scan >$k && echo scan >$k && cat $k";
            let report = self.sh(scan);
            assert!(!report.iter().any(|line| line.contains("unreferenced object")), "{report:#?}");
        }
        self.guest.kill();
        if !std::thread::panicking() {
            assert_eq!(self.guest.kernel_complaint(), None);
        }
    }
}

/// Boots a guest for each name. The first has the manager, and each of the others a peer.
pub fn system<const N: usize>(bed: &Bed, peer_options: &str) -> [Vm; N] {
    system_of(bed, peer_options, spec)
}

pub fn system_of<const N: usize>(
    bed: &Bed,
    peer_options: &str,
    spec: impl Fn(&str) -> GuestSpec,
) -> [Vm; N] {
    let names = ["a", "b", "c"];
    let specs: [GuestSpec; N] = std::array::from_fn(|index| spec(names[index]));
    let mut guests = bed.boot_all(&specs).unwrap().into_iter();
    let mut vms = specs.map(|_| Vm::of(guests.next().unwrap()));
    vms[0].serve("bt manager");
    for (vm, name) in vms.iter_mut().zip(names).skip(1) {
        vm.serve(&format!("bt peer {name} {peer_options}"));
    }
    vms
}
