// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Guests that have the test programs, and whose kernels must not complain.

use std::ops::{Deref, DerefMut};

use testbed::{Bed, Driver, Guest, GuestSpec, KernelChoice, host, programs};

pub fn is_long_run() -> bool {
    std::env::var_os("TESTBED_LONG").is_some()
}

pub fn bed() -> Bed {
    bed_with("")
}

pub fn bed_with(config: &str) -> Bed {
    Bed::new(&KernelChoice::inherited(), &["a", "b", "c"], config).unwrap()
}

pub fn spec(name: &str) -> GuestSpec {
    let mut spec =
        GuestSpec::new(name).with_program(&programs::program("guest-programs", "bt").unwrap());
    spec.files.push(("/scripts".into(), host::repository().join("tests/scripts")));
    spec
}

/// With rsbinder's manager and the demo's program too.
pub fn aidl_spec(name: &str) -> GuestSpec {
    spec(name)
        .with_program(&programs::program("binder-demo", "binder-demo").unwrap())
        .with_program(&programs::rsb_hub().unwrap())
}

pub fn reference() -> GuestSpec {
    GuestSpec { driver: Driver::Linux, ..spec("reference") }
}

pub struct Vm(Guest);

impl Vm {
    pub fn boot(bed: &Bed, spec: &GuestSpec) -> Self {
        Self(bed.boot(spec).unwrap())
    }

    #[track_caller]
    pub fn sh(&mut self, command: &str) -> Vec<String> {
        self.0.run(command).unwrap()
    }

    /// The last line that a command prints.
    #[track_caller]
    pub fn says(&mut self, command: &str) -> String {
        self.sh(command).pop().unwrap_or_default()
    }

    #[track_caller]
    pub fn sees(&self, text: &str) -> String {
        self.0.expect(text).unwrap()
    }
}

impl Deref for Vm {
    type Target = Guest;
    fn deref(&self) -> &Guest {
        &self.0
    }
}

impl DerefMut for Vm {
    fn deref_mut(&mut self) -> &mut Guest {
        &mut self.0
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        if KernelChoice::inherited().sanitized && !std::thread::panicking() && self.0.is_idle() {
            // kmemleak overlooks what is younger than 5 seconds, and reports on its second scan.
            let scan = "mkdir -p /debug; mount -t debugfs none /debug; k=/debug/kmemleak; sleep 5; \
                        test ! -e $k || { echo scan >$k && echo scan >$k && cat $k; }";
            let report = self.sh(scan);
            assert!(!report.iter().any(|line| line.contains("unreferenced object")), "{report:#?}");
        }
        self.0.kill();
        if !std::thread::panicking() {
            assert_eq!(self.0.kernel_complaint(), None);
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
    let mut vms = std::array::from_fn(|index| Vm::boot(bed, &spec(names[index])));
    vms[0].sh("bt manager &");
    vms[0].sees("manager ready");
    for (vm, name) in vms.iter_mut().zip(names).skip(1) {
        vm.sh(&format!("bt peer {name} {peer_options} &"));
        vm.sees("ready");
    }
    vms
}
