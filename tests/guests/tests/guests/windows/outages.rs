// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What becomes of shared memory when a party stops.

use std::os::unix::fs::FileExt;

use testbed::{Bed, GuestSpec, Order};
use virtio_binder_protocol::window::GRANULE;
use virtio_binder_protocol::window_socket::{fetch, window_path};

use super::{bed, console_says, has_regions, is_shared, share, spec};
use crate::descriptors::{arrange, cast, signal_agent, steps};
use crate::fixture::Vm;

/// Whether the room of the first few regions has only zeros.
fn is_clear(bed: &Bed) -> bool {
    let window = fetch(&window_path(&bed.daemon.socket("a"), "b")).unwrap();
    let mut bytes = vec![0; 1 << 20];
    window.read_exact_at(&mut bytes, GRANULE).unwrap();
    bytes.iter().all(|&byte| byte == 0)
}

#[test]
fn memory_stays_shared_and_wakes_wait_while_an_agent_or_a_vm_is_away() {
    let bed = bed();
    let [mut a, mut b] = cast(&bed, spec);
    share(&mut a);
    for victim in [0, 1] {
        arrange(&mut a, "b doze m 16 1");
        [&mut a, &mut b][victim].sh("stop_agent");
        assert_eq!(steps(&mut a, "a poke m 4 3, a futex m 16 WAKE, b word m 4"), "ok, ok, 3");
        [&mut a, &mut b][victim].sh("start_agent");
        assert_eq!(steps(&mut a, "b woken m"), "true");
        is_shared(&mut a);
    }
    arrange(&mut a, "b doze m 16 1");
    b.order(Order::Pause).unwrap();
    a.sh("yes 'a futex m 16 WAKE' | head -n 100 | bt files steps");
    b.order(Order::Resume).unwrap();
    assert_eq!(steps(&mut a, "b woken m"), "true");

    // The waker is gone by the time that its wake is relayed.
    arrange(&mut a, "a doze m 16 1");
    signal_agent(&mut b, "STOP");
    arrange(&mut a, "b poke m 4 4, b futex m 16 WAKE, b close m, b unview m");
    signal_agent(&mut b, "CONT");
    has_regions(&bed, "0 regions");
    assert_eq!(steps(&mut a, "a woken m, a word m 4"), "true, 4");
}

#[test]
fn a_queue_outlasts_a_crash_of_the_daemon() {
    let bed = bed();
    let [mut a, b] = crate::fixture::system_of(&bed, "1", spec);
    // Neither end of this one needs binder once it has begun.
    let queue = a.bg("bt queue outlast b memfd 1000000");
    queue.sees("passed");
    for _ in 0..3 {
        bed.daemon.crash().unwrap();
        has_regions(&bed, "1 region");
    }
    a.sh("touch /tmp/go");
    b.service().sees("1000000 messages arrived intact");
    has_regions(&bed, "0 regions");
    assert!(is_clear(&bed));
}

#[test]
fn a_vm_that_is_away_loses_no_bytes_and_they_are_cleared_even_after_a_crash() {
    let bed = bed();
    let [mut a, mut b] = cast(&bed, |name| GuestSpec { reboots: true, ..spec(name) });
    share(&mut a);
    b.sh("stop_agent");
    arrange(&mut a, "a close m, a unview m");
    // Its probes are taken away once it has left.
    a.sh("mkdir /k; mount -t debugfs none /k; while grep -q . /k/kprobes/list; do sleep 0.2; done");
    bed.daemon.ask(&["reload"]).unwrap();
    assert_eq!(steps(&mut a, "b word m 0"), "1");
    bed.daemon.crash().unwrap();
    has_regions(&bed, "1 region; b has not taken it up");
    assert!(!is_clear(&bed));
    b.expect_boot();
    b.order(Order::Reset).unwrap();
    has_regions(&bed, "0 regions");
    assert!(is_clear(&bed));
}

#[test]
fn when_a_vm_dies_the_other_keeps_its_data_and_the_next_starts_afresh() {
    let bed = bed();
    let [mut a, mut b] = cast(&bed, spec);
    share(&mut a);
    arrange(&mut a, "b poke m 4 2");
    b.kill();
    has_regions(&bed, "0 regions; b has not taken it up");
    assert!(is_clear(&bed));
    let mut b = Vm::boot(&bed, &spec("b"));
    b.serve("bt files actor b");
    has_regions(&bed, "0 regions");
    arrange(&mut a, "a n = blank memfd 262144, a send b n, b view n, b poke n 4 7");
    assert_eq!(steps(&mut a, "b total n, a word m 0, a word m 4"), "0, 1, 2");
    arrange(&mut a, "a send b m, b view m");
    is_shared(&mut a);

    // The serving process that has heard of this death crashes before anything is cleared.
    a.sh("stop_agent");
    b.kill();
    bed.daemon.ask_until(&["status"], "VM b: listening").unwrap();
    bed.daemon.crash().unwrap();
    assert!(!is_clear(&bed));
    a.sh("start_agent");
    has_regions(&bed, "0 regions; b has not taken it up");
    assert!(is_clear(&bed));
}

#[test]
fn a_vm_with_a_window_is_not_saved_and_does_not_hibernate() {
    let bed = super::bed_on(&testbed::KernelChoice::default(), &["a", "b"]);
    let [mut a, mut b] = cast(&bed, |name| GuestSpec { qemu_10: name == "b", ..spec(name) });
    share(&mut a);
    let error = format!("{:#}", b.save().err().unwrap());
    assert!(error.contains("ivshmem"), "{error}");
    b.sh("! echo disk >/sys/power/state");
    console_says(&b, "cannot hibernate");
    is_shared(&mut a);
}

#[test]
fn memory_stays_shared_through_a_suspend_and_a_guest_that_is_reset_gets_its_window_again() {
    let bed = bed();
    let [mut a, mut b] = cast(&bed, |name| GuestSpec { reboots: true, ..spec(name) });
    share(&mut a);
    b.sh("echo 0 >/sys/module/suspend/parameters/pm_test_delay; echo devices >/sys/power/pm_test");
    b.sh("echo freeze >/sys/power/state");
    is_shared(&mut a);
    b.expect_boot();
    b.order(Order::Reset).unwrap();
    b.serve("bt files actor b");
    has_regions(&bed, "0 regions");
    assert!(is_clear(&bed));
    assert_eq!(steps(&mut a, "a send b m, b view m, b word m 0"), "ok, ok, 1");
    is_shared(&mut a);
}
