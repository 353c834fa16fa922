// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Writable memory through bridges.

use testbed::{Bed, GuestSpec, KernelChoice, windows_for};

use super::{boot_as, config, places};
use crate::fixture::share_shows;
use crate::windows::queues::carries;

#[test]
fn queues_in_a_memfd_and_in_ashmem_carry_a_million_messages() {
    for drivers in places() {
        let config = config("") + &windows_for(&["a", "b"]);
        let bed = Bed::new(&KernelChoice::debian("5.10"), &["a", "b"], &config).unwrap();
        let equip = |spec| GuestSpec { windows: true, modules: vec!["ashmem_linux"], ..spec };
        let [mut a, _b] = boot_as(&bed, drivers, equip);
        share_shows(&bed, "share b from b to a: live");
        ["memfd", "ashmem"].iter().for_each(|kind| carries(&mut a, "send", kind, 1_000_000));
        share_shows(&bed, "in 0 regions");
    }
}
