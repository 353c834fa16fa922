// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Guest memory that the daemon cannot see.

use std::fs;

use testbed::{Bed, GuestSpec, PMEM_MODULES, host};

use crate::fixture::{Vm, bed, pc_bed, reference, spec, system_of};

const UNSEEN: &str =
    "VM a: its memory from 0x100000000 to 0x10fffffff is not shared with the daemon";

fn with_slots(spec: GuestSpec) -> GuestSpec {
    GuestSpec {
        vmm_arguments: vec!["-m".into(), format!("{}M,slots=2,maxmem=2G", spec.memory)],
        ..spec
    }
}

/// Gives a running guest 256 MiB in a file, and waits until it uses them in the given way.
fn plug(bed: &Bed, vm: &mut Vm, shared: bool, state: &str) {
    vm.sh(&format!("cd /sys/devices/system/memory; echo {state} >auto_online_blocks"));
    vm.sh("online() { cat memory*/online | grep -c 1; }; before=$(online)");
    let path = bed.daemon.file("dimm");
    let backend = format!(
        r#"{{"qom-type":"memory-backend-file","id":"more","size":268435456,"mem-path":{path:?},"share":{shared}}}"#
    );
    vm.qmp("object-add", &backend).unwrap();
    vm.qmp("device_add", r#"{"driver":"pc-dimm","memdev":"more"}"#).unwrap();
    vm.sh("until test $(online) = $((before + 2)); do :; done");
}

fn calls_survive_a_dimm(shared: bool, state: &str) -> Bed {
    let bed = pc_bed();
    let [mut a, mut b] = system_of(&bed, "1", |name| with_slots(spec(name)));
    a.sh("bt check payloads b");
    plug(&bed, &mut a, shared, state);
    a.bg("bt peer a 1");
    a.sh("bt check payloads b && bt check numbered b 500 && bt check ring b a 300");
    b.sh("bt check payloads a");
    bed
}

#[test]
fn the_right_bytes_arrive_from_a_private_dimm_that_is_movable() {
    calls_survive_a_dimm(false, "online_movable").daemon.wait_for(UNSEEN).unwrap();
}

#[test]
fn the_right_bytes_arrive_when_the_kernel_too_uses_a_private_dimm() {
    calls_survive_a_dimm(false, "online_kernel").daemon.wait_for(UNSEEN).unwrap();
}

#[test]
fn a_shared_dimm_is_used_with_no_warning() {
    let log = calls_survive_a_dimm(true, "online_movable").daemon.log().lines();
    assert!(log.iter().all(|line| !line.contains("memory")), "{log:#?}");
}

#[test]
fn calls_arrive_whole_from_a_numa_node_that_is_not_shared() {
    let bed = pc_bed();
    let nodes = "-m 640M -object memory-backend-memfd,id=own,size=256M,share=off \
        -numa node,memdev=ram,cpus=0 -numa node,memdev=own,cpus=1";
    let [mut a, mut b] = system_of(&bed, "1", |name| match name {
        "a" => GuestSpec {
            cpus: 2,
            attach_edits: vec![("-machine memory-backend=ram", "")],
            vmm_arguments: nodes.split_whitespace().map(String::from).collect(),
            ..spec(name)
        },
        _ => spec(name),
    });
    a.stop_service();
    a.sh("rmmod virtio_binder && taskset 2 busybox insmod /modules/virtio_binder.ko");
    a.serve("taskset 2 bt manager");
    b.serve("bt peer b 1");
    a.sh("taskset 2 bt check payloads b");
    a.bg("taskset 2 bt peer a 1");
    b.sh("bt check payloads a");
    bed.daemon.wait_for("so its driver has to copy").unwrap();
}

#[test]
fn a_mapped_file_on_a_read_only_dax_mount_is_delivered_as_on_linux() {
    testbed::install(&[("e2fsprogs", None)]).unwrap();
    let (bed, directory) = (pc_bed(), tempfile::tempdir().unwrap());
    let bytes: Vec<u8> = (0..30_000u32).flat_map(u32::to_le_bytes).collect();
    fs::write(directory.path().join("file"), bytes).unwrap();
    let image = bed.daemon.file("pmem");
    let mut make = host::command("/sbin/mke2fs");
    host::capture(make.args(["-qb4096", "-d"]).arg(directory.path()).arg(&image).arg("16M"))
        .unwrap();

    for (spec, shared) in [(spec("a"), "on"), (spec("b"), "off"), (reference(), "on")] {
        let mut spec = GuestSpec { modules: PMEM_MODULES.into(), ..with_slots(spec) };
        spec.vmm_arguments.extend([
            "-object".into(),
            format!(
                "memory-backend-file,id=pmem,size=16M,share={shared},mem-path={}",
                image.display()
            ),
            "-device".into(),
            "virtio-pmem-pci,memdev=pmem".into(),
        ]);
        let mut vm = Vm::boot(&bed, &spec);
        vm.sh("mkdir /mnt; until test -b /dev/pmem0; do :; done; mount -t ext4 -o ro,dax /dev/pmem0 /mnt");
        // Each guest has a device to itself.
        vm.sh(&format!("export BINDER=/dev/{}binder", if shared == "on" { "" } else { "hw" }));
        vm.serve("bt manager");
        vm.serve("bt peer echo 1");
        assert_eq!(vm.says("bt check mapped echo /mnt/file"), "all of the file came back whole");
    }
}

#[test]
fn a_vmm_without_shared_memory_is_told_the_cure() {
    // What a file held before is all that the daemon sees of it.
    let stale = tempfile::NamedTempFile::new().unwrap();
    fs::write(&stale, vec![1; 256 << 20]).unwrap();
    let file = format!("memory-backend-file,mem-path={}", stale.path().display()).leak();
    let unshared = [
        vec![("share=on", "share=off")],
        vec![("memory-backend-memfd", "memory-backend-ram"), (",share=on", "")],
        vec![("memory-backend-memfd", &*file), (",share=on", "")],
    ];
    for attach_edits in unshared {
        let bed = bed();
        let _guest = bed.boot(&GuestSpec { attach_edits, memory: 256, ..spec("a") }).unwrap();
        bed.daemon.wait_for("start it with shared memory").unwrap();
    }
}

#[test]
fn qemu_refuses_a_memory_size_that_attach_args_was_not_given() {
    let bed = bed();
    let mut guest = bed
        .boot(&GuestSpec { vmm_arguments: vec!["-m".into(), "2G".into()], ..spec("a") })
        .unwrap();
    assert!(guest.wait().is_err());
    guest.kill();
    assert!(guest.report().contains("does not match the size of the memory backend"));
}
