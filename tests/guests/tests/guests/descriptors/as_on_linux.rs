// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Programs that order their use of a descriptor through binder get Linux's results.

use std::time::Duration;

use testbed::{Bed, GuestSpec, KernelChoice, PMEM_MODULES, host};

use super::{NAMES, cast, wait_until_nothing_is_open, with_stories};
use crate::fixture::{Vm, bed, is_long_run, pc_bed, reference, spec};

const STORIES: &str = "pipes sockets files memory onward refusals";

/// One guest with Linux's driver and all the actors.
pub fn linux(bed: &Bed, spec: GuestSpec) -> Vm {
    let mut linux = Vm::boot(bed, &with_stories(spec));
    linux.serve("bt manager");
    NAMES.iter().for_each(|name| linux.serve(&format!("bt files actor {name}")));
    linux
}

#[track_caller]
pub fn play(vm: &mut Vm, mode: &str, stories: &str) {
    let all = format!("for s in {stories}; do bt files {mode} /stories/$s || echo failed; done");
    let failures = vm.sh(&all);
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn the_stories_are_true_of_linux() {
    play(&mut linux(&bed(), reference()), "together", STORIES);
}

pub fn stories_hold(bed: &Bed, spec: impl Fn(&str) -> GuestSpec) {
    let mut vms: [Vm; 3] = cast(bed, spec);
    play(&mut vms[0], "apart", STORIES);
    for reason in [
        "/tmp is a directory",
        "/dev/vndbinder is a device",
        "anon_inode:[eventfd] is an object that exists only in its own kernel",
        "is a socket that is not connected",
        "/memfd:memory is writable shared memory",
        "is memory that is still mapped for writing",
        "has been cut off: descriptors were sent through it",
    ] {
        let line = bed.daemon.wait_for(reason).unwrap();
        assert!(line.contains("VM a: ") && line.contains(" bt (pid "), "{line}");
    }
    vms.iter_mut().for_each(Vm::stop_service);
    wait_until_nothing_is_open(bed);
}

#[test]
fn the_stories_hold_across_three_vms() {
    stories_hold(&bed(), spec);
}

#[test]
fn the_stories_hold_on_linux_5_10() {
    stories_hold(&Bed::new(&KernelChoice::debian("5.10"), &NAMES, "").unwrap(), spec);
}

#[test]
fn direct_io_works_on_a_passed_file() {
    testbed::install(&[("e2fsprogs", None)]).unwrap();
    let bed = pc_bed();
    let with_disk = |spec: GuestSpec| {
        let image = bed.daemon.file(&format!("{}.disk", spec.name));
        host::capture(host::command("/sbin/mke2fs").arg("-qtext4").arg(&image).arg("16M")).unwrap();
        let drive = format!("file={},format=raw,if=virtio", image.display());
        let modules = [&PMEM_MODULES[..], &["virtio_blk"]].concat();
        GuestSpec { modules, vmm_arguments: vec!["-drive".into(), drive], ..spec }
    };
    let check = |vm: &mut Vm, mode| {
        vm.sh("mkdir /disk; until test -b /dev/vda; do :; done; mount -t ext4 /dev/vda /disk");
        play(vm, mode, "disk");
    };
    check(&mut linux(&bed, with_disk(reference())), "together");
    let [mut a, _b] = cast(&bed, |name| with_disk(spec(name)));
    check(&mut a, "apart");
}

/// `TESTBED_SEED` plays only that seed, or a range such as `5-9`.
#[test]
fn random_operations_and_dumps_give_linuxs_results() {
    let (bed, count) = (bed(), if is_long_run() { 300u32 } else { 10 });
    let seeds = std::env::var("TESTBED_SEED").map_or(1..=count, |seed| {
        let (first, last) = seed.split_once('-').unwrap_or((&seed, &seed));
        first.parse().unwrap()..=last.parse().unwrap()
    });
    let timeout = Duration::from_secs(300 + 10 * seeds.clone().count() as u64);
    let patient = |spec| GuestSpec { timeout, ..spec };
    let mut linux = linux(&bed, patient(reference()));
    let [mut a, _b] = cast(&bed, |name| patient(spec(name)));
    let mut failures = Vec::new();
    for seed in seeds {
        let [expected, got] =
            [&mut linux, &mut a].map(|vm| vm.sh(&format!("bt files random b {seed}")));
        let same = expected.iter().zip(&got).take_while(|(one, other)| one == other).count();
        if let Some(line) = expected.get(same) {
            // A descriptor's name starts with that of its object, such as `o3d`.
            let name = line.split(' ').nth(2).unwrap_or_default();
            let object = name.split_inclusive('d').next().filter(|it| it.starts_with('o'));
            let story = expected[..same].iter().filter(|it| it.contains(object.unwrap_or("")));
            let story = story.cloned().collect::<Vec<_>>().join("\n");
            let ours = got.get(same);
            failures.push(format!("seed {seed}, after\n{story}\nLinux: {line}\nours: {ours:?}"));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
    a_client_that_stops_reading_at_the_reply_gets_the_whole_output(&mut linux);
    a_client_that_stops_reading_at_the_reply_gets_the_whole_output(&mut a);
}

fn a_client_that_stops_reading_at_the_reply_gets_the_whole_output(vm: &mut Vm) {
    assert_eq!(vm.says("bt files dump b 1000"), "1000 of 1000 were whole");
}
