// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What happens to a VM, under numbered and checked traffic.

use std::fs::File;
use std::path::PathBuf;

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::process::Signal;
use testbed::{Child, GuestSpec, Order, host};

use crate::fixture::{Program, Vm, bed, is_long_run, signal, spec, system, system_of};

/// Stops the traffic, and returns how many calls were answered, how many got a dead reply, and how
/// many lives of the peer they met.
fn tally(vm: &mut Vm, traffic: &Program) -> [u32; 3] {
    vm.sh("touch /stop");
    let counts: Vec<u32> =
        traffic.sees("traffic ended").split(' ').filter_map(|word| word.parse().ok()).collect();
    counts.try_into().unwrap()
}

#[test]
fn a_hundred_pauses_lose_and_double_no_call_in_either_direction() {
    let bed = bed();
    let [mut a, mut b] = system(&bed, "2");
    a.bg("bt peer a 2");
    let (to_b, to_a) = (a.bg("bt check traffic b /stop"), b.bg("bt check traffic a /stop"));
    for _ in 0..100 {
        b.order(Order::Pause).and_then(|()| b.order(Order::Resume)).unwrap();
        to_b.0.expect_next("replies from b").unwrap();
    }
    for [replied, dead, lives] in [tally(&mut a, &to_b), tally(&mut b, &to_a)] {
        assert!(replied > 100 && (dead, lives) == (0, 1), "{replied} {dead} {lives}");
    }
}

fn memory_of(vm: &Vm) -> PathBuf {
    let mut files = host::walk(format!("/proc/{}/fd", vm.pid()).as_ref()).unwrap().into_iter();
    files
        .find(|file| {
            file.read_link()
                .is_ok_and(|target| target.to_string_lossy().contains("memory-backend-memfd"))
        })
        .unwrap()
}

#[test]
fn each_call_has_one_outcome_across_reboots_and_nothing_is_written_after_a_reset() {
    let reboots = if is_long_run() { 20 } else { 3 };
    let bed = bed();
    let [mut a, mut b] = system_of(&bed, "2", |name| GuestSpec {
        reboots: true,
        timeout: std::time::Duration::from_secs(120 + 60 * u64::from(reboots)),
        ..spec(name)
    });
    let (path, has) = (memory_of(&b), |path: &PathBuf, text: &str| {
        host::capture(host::command("grep").args(["-qaF", text]).arg(path)).is_ok()
    });
    let memory = File::options().write(true).open(&path).unwrap();
    let traffic = a.bg("bt check traffic b /stop");
    for life in 1..=reboots {
        traffic.sees(&format!("life {life} of b answers"));
        a.sh(&format!("bt check marker b for-life-{life}-early"));
        // The firmware asks for a reset of its own, which loads the kernel. That is over by the second pause.
        [Order::Reset, Order::Pause, Order::Pause]
            .into_iter()
            .try_for_each(|order| b.order(order))
            .unwrap();
        // The canary is that the guest's memory has no pages at all, above the firmware's.
        let size = memory.metadata().unwrap().len();
        fallocate(&memory, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 1 << 20, size)
            .unwrap();
        // QEMU 10 tells the daemon of the reset. With 7.2, the guest looks paused, and the call waits.
        let outcome = a.says(&format!("bt check marker b for-life-{life}-late; true"));
        assert!(["", "Error: BR_DEAD_REPLY"].contains(&&*outcome), "{outcome}");
        assert_eq!(seek(&memory, SeekFrom::Data(1 << 20)), Err(rustix::io::Errno::NXIO));

        b.expect_boot();
        b.order(Order::Reset).and_then(|()| b.order(Order::Resume)).unwrap();
        b.serve("bt peer b 2");
        traffic.sees(&format!("life {} of b answers", life + 1));
        assert!(!has(&path, &format!("for-life-{life}-")));
    }
    // The search does find what has been delivered.
    a.sh("bt check marker b for-the-last-life");
    assert!(has(&memory_of(&a), "for-the-last-life"));
    let [_, dead, lives] = tally(&mut a, &traffic);
    assert!(dead >= reboots && lives == reboots + 1, "{dead} {lives}");
}

/// QEMU does not connect again, so here the supervisor keeps the connections while nothing serves.
/// cloud-hypervisor's tests have a whole restart.
#[test]
fn a_guest_outlives_a_time_without_a_daemon() {
    let bed = bed();
    let [mut a, mut b] = system(&bed, "2");
    let victim = a.bg("bt peer victim 1");
    a.sh("bt check who victim");
    a.bg("bt check hang b victim 1");
    b.service().sees("b hangs");

    let (supervisor, server) = (bed.daemon.supervisor_pid(), bed.daemon.pid());
    signal(supervisor, Signal::STOP);
    signal(server, Signal::KILL);
    a.stop(&victim.0).unwrap();
    a.sh("timeout 1 bt edge probe; test $? -gt 128");
    let probe = a.bg("bt edge probe");
    signal(supervisor, Signal::CONT);
    // A poll, a blocked read and a call in flight all end.
    b.service().sees("a looper failed: BINDER_WRITE_READ: Connection refused");
    probe.sees("BR_DEAD_REPLY");
    a.sh("wait");
    b.sh("wait");
    b.bg("bt manager");
    b.bg("bt peer b 1");
    assert_eq!(a.says("bt check who b"), "uid 65534 pid 0");
}

/// QEMU has had none of its own since 8.0.
fn virtiofsd() -> &'static str {
    testbed::install(&[("qemu-system-x86", Some("qemu-system-x86_64"))]).unwrap();
    let places = ["/usr/lib/qemu/virtiofsd", "/usr/libexec/virtiofsd"];
    places.into_iter().find(|place| std::fs::exists(place).unwrap()).unwrap_or_else(|| {
        testbed::install(&[("virtiofsd", None)]).unwrap();
        places[1]
    })
}

#[test]
fn a_real_virtio_fs_share_works_beside_the_carrier() {
    let (bed, directory) = (bed(), tempfile::tempdir().unwrap());
    let (socket, shared) = (directory.path().join("fs.sock"), directory.path().join("shared"));
    std::fs::create_dir(&shared).unwrap();
    // It wants to be root, and in a namespace of its own that is enough.
    let mut start = host::command("env");
    start.args(if rustix::process::geteuid().is_root() {
        &[][..]
    } else {
        &["unshare", "--map-root-user"]
    });
    let options = format!("source={},sandbox=chroot", shared.display());
    start.args([virtiofsd(), "--fd=0", "-o", &options]);
    let listener = std::os::unix::net::UnixListener::bind(&socket).unwrap();
    let _virtiofsd = Child::spawn(start.stdin(std::os::fd::OwnedFd::from(listener)), Some).unwrap();

    let share = [
        "-chardev".into(),
        format!("socket,id=fs,path={}", socket.display()),
        "-device".into(),
        "vhost-user-fs-pci,chardev=fs,tag=files".into(),
    ];
    let [mut a, _b] = system_of(&bed, "1", |name| GuestSpec {
        vmm_arguments: if name == "a" { share.to_vec() } else { vec![] },
        ..spec(name)
    });
    a.sh("mkdir /mnt && mount -t virtiofs files /mnt && bt check who b | tail -n 1 >/mnt/answer");
    a.stop_service();
    a.sh("rmmod virtio_binder && insmod /modules/virtio_binder.ko && bt edge probe >>/mnt/answer && umount /mnt");
    assert_eq!(
        std::fs::read_to_string(shared.join("answer")).unwrap(),
        "uid 65534 pid 0\nBR_DEAD_REPLY\n"
    );
}
