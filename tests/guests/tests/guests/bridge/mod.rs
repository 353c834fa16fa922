// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Guests that keep Linux's driver, and share services through a bridge.

mod calls;
mod differential;
mod outages;
mod policy;
mod shares;
mod windows;

use std::time::{Duration, Instant};

use testbed::{Arch, Bed, Driver, GuestSpec, KernelChoice};

use crate::fixture::{Vm, aidl_spec, is_long_run};

/// The drivers of the clients' VM and of the services'. Here those are a, and b with two peers.
pub type Drivers = [Driver; 2];

pub const DIRECT: Drivers = [Driver::Ours; 2];
const CLIENT_BRIDGED: Drivers = [Driver::Bridged, Driver::Ours];
const SERVICE_BRIDGED: Drivers = [Driver::Ours, Driver::Bridged];
const BOTH_BRIDGED: Drivers = [Driver::Bridged; 2];

const BRIDGE: &str = "$(pidof virtio-binder-bridge)";

/// Makes a test of a function for each place of the bridges.
macro_rules! for_each_place {
    ($($test:ident),*) => {$(
        mod $test {
            #[test]
            fn client_bridged() {
                super::$test($crate::bridge::CLIENT_BRIDGED);
            }

            #[test]
            fn service_bridged() {
                super::$test($crate::bridge::SERVICE_BRIDGED);
            }

            #[test]
            fn both_bridged() {
                super::$test($crate::bridge::BOTH_BRIDGED);
            }
        }
    )*};
}
use for_each_place;

/// Two bridges, and in a long run also each alone.
pub fn places() -> impl Iterator<Item = Drivers> {
    [BOTH_BRIDGED, CLIENT_BRIDGED, SERVICE_BRIDGED].into_iter().take(if is_long_run() {
        3
    } else {
        1
    })
}

/// `more` has further keys for both VMs.
fn bed(more: &str) -> Bed {
    bed_on(KernelChoice::inherited().arch, more)
}

fn bed_on(arch: Arch, more: &str) -> Bed {
    Bed::new(&KernelChoice::inherited().stock().on(arch), &["a", "b"], &config(more)).unwrap()
}

fn config(more: &str) -> String {
    let vm = |name| format!("[[vm]]\nname = '{name}'\nown_manager = ['binder']\n{more}\n");
    let share = |name| format!("[[share]]\nservice = '{name}'\nfrom = 'b'\nto = ['a']\n");
    [vm("a"), vm("b"), share("b"), share("c")].concat()
}

fn start_manager(vm: &mut Vm) {
    vm.sh("export ANDROID_API=37; chmod 666 /dev/binder");
    vm.bg("RUST_LOG=info rsb_hub --insecure-allow-all").sees("serving on");
}

/// `c` is the last that b has started.
fn boot_as(bed: &Bed, drivers: Drivers, edit: impl Fn(GuestSpec) -> GuestSpec) -> [Vm; 2] {
    let spec = |name, driver| edit(GuestSpec { driver, ..aidl_spec(name) });
    let guests = bed.boot_all(&[spec("a", drivers[0]), spec("b", drivers[1])]).unwrap();
    let mut vms: [Vm; 2] =
        guests.into_iter().map(Vm::of).collect::<Vec<_>>().try_into().ok().unwrap();
    vms.iter_mut().for_each(start_manager);
    ["b", "c"].iter().for_each(|name| vms[1].serve(&format!("bt peer {name} 3")));
    vms
}

fn boot(bed: &Bed, drivers: Drivers) -> [Vm; 2] {
    boot_as(bed, drivers, |spec| spec)
}

#[track_caller]
fn complains(vm: &Vm, text: &str) {
    let found = vm.console().wait_for(text, 0, Instant::now() + Duration::from_secs(60));
    assert!(found.is_ok(), "{:#?}", complaints(vm));
}

/// What a bridge has logged so far.
fn complaints(vm: &Vm) -> Vec<String> {
    vm.console().lines().into_iter().filter(|line| line.contains("virtio-binder-bridge")).collect()
}
