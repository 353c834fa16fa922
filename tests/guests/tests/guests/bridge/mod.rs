// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Guests that keep Linux's driver, and share services through a bridge.

mod calls;
mod differential;
mod outages;
mod policy;
mod shares;

use std::time::{Duration, Instant};

use testbed::{Bed, Driver, GuestSpec, KernelChoice};

use crate::fixture::{Vm, aidl_spec};

/// The drivers of the clients' VM and of the services'. Here those are a, and b with two peers.
pub type Drivers = [Driver; 2];

pub const CLIENT_BRIDGED: Drivers = [Driver::Bridged, Driver::Ours];
pub const SERVICE_BRIDGED: Drivers = [Driver::Ours, Driver::Bridged];
pub const BOTH_BRIDGED: Drivers = [Driver::Bridged; 2];

const BRIDGE: &str = "$(pidof virtio-binder-bridge)";

/// Makes a test of a function for each place of the bridges, and perhaps one with no bridge.
macro_rules! for_each_place {
    (with_none $($test:ident),*) => {$(
        mod $test {
            #[test]
            fn direct() {
                super::$test([testbed::Driver::Ours; 2]);
            }

            $crate::bridge::for_each_place!(@bridged $test);
        }
    )*};
    ($($test:ident),*) => {$(
        mod $test {
            $crate::bridge::for_each_place!(@bridged $test);
        }
    )*};
    (@bridged $test:ident) => {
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
    };
}
pub(crate) use for_each_place;

/// `more` has further keys for both VMs.
fn bed(more: &str) -> Bed {
    let vm = |name| format!("[[vm]]\nname = '{name}'\nown_manager = ['binder']\n{more}\n");
    let share = |name| format!("[[share]]\nservice = '{name}'\nfrom = 'b'\nto = ['a']\n");
    let config = [vm("a"), vm("b"), share("b"), share("c")].concat();
    Bed::new(&KernelChoice::inherited().stock(), &["a", "b"], &config).unwrap()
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
