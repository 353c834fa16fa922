// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Guests of cloud-hypervisor and crosvm. A test whose VMM is not installed is reported as ignored.

use anyhow::{Result, ensure};
use libtest_mimic::{Arguments, Trial};
use testbed::{
    Arch, Bed, Guest, GuestSpec, Job, KernelChoice, Order, PMEM_MODULES, Vmm, outer, programs,
    windows_for,
};

const FOREIGNER: &str = "uid 65534 pid 0";

/// It gets the two guests, and the peer in the second.
type Story = fn(&mut Bed, &mut [Guest; 2], &Job) -> Result<()>;

fn answers(guest: &mut Guest, peer: &str) -> Result<()> {
    let lines = guest.run(&format!("bt check who {peer}"))?;
    ensure!(lines.iter().any(|line| line == FOREIGNER), "{lines:?}");
    Ok(())
}

fn calls_and_pauses(_bed: &mut Bed, guests: &mut [Guest; 2], peer: &Job) -> Result<()> {
    let [a, b] = guests;
    answers(b, "a")?;
    a.run("bt check payloads b")?;
    let traffic = a.spawn("bt check traffic b /stop")?;
    for guest in [&*a, &*b].repeat(3) {
        guest.order(Order::Pause).and_then(|()| guest.order(Order::Resume))?;
        traffic.expect_next("replies from b")?;
    }
    a.run("touch /stop")?;
    traffic.expect("dead 0 lives 1")?;
    b.stop(peer)?;
    b.run("rmmod virtio_binder && insmod /modules/virtio_binder.ko")?;
    answers(b, "a")
}

fn descriptors(_bed: &mut Bed, [a, b]: &mut [Guest; 2], _peer: &Job) -> Result<()> {
    a.run("mkdir /dev/pts; mount -t devpts devpts /dev/pts")?;
    b.spawn("bt files actor b")?;
    ["a", "c"].iter().try_for_each(|name| a.spawn(&format!("bt files actor {name}")).map(drop))?;
    let play = |story: &&str| a.run(&format!("bt files apart /stories/{story}")).map(drop);
    ["pipes", "sockets", "files", "memory"].iter().try_for_each(play)
}

fn reboot_and_restart(bed: &mut Bed, guests: &mut [Guest; 2], peer: &Job) -> Result<()> {
    let [a, b] = guests;
    let client = a.spawn("bt check hang b a 1")?;
    peer.expect("b hangs")?;
    b.expect_boot();
    b.order(Order::Reset)?;
    client.expect("ended in BR_DEAD_REPLY")?;
    answers(b, "a")?;

    bed.daemon.restart()?;
    a.run("wait")?;
    a.spawn("bt manager")?;
    a.spawn("bt peer a 1")?;
    answers(b, "a")?;
    // Both agents attach again by themselves.
    b.run("until bt check file a | grep -q sent; do :; done").map(drop)
}

fn reloads_and_a_crash(bed: &mut Bed, guests: &mut [Guest; 2], peer: &Job) -> Result<()> {
    let [a, b] = guests;
    let traffic = a.spawn("bt check steady b a /stop")?;
    let reload = || bed.daemon.ask(&["reload"]).map(drop);
    for _ in 0..10 {
        traffic.expect_next("round").and_then(|_| reload())?;
    }
    for guest in [&*a, &*b] {
        guest
            .order(Order::Pause)
            .and_then(|()| reload())
            .and_then(|()| guest.order(Order::Resume))?;
        traffic.expect_next("round")?;
    }
    a.run("touch /stop")?;
    traffic.expect("all were right")?;
    ensure!(!traffic.lines().iter().any(|line| line.contains("death")), "a death notice came");

    bed.daemon.crash()?;
    peer.expect("a looper failed: BINDER_WRITE_READ: Connection refused")?;
    a.run("wait")?;
    a.spawn("bt manager")?;
    a.spawn("bt peer a 1")?;
    answers(b, "a")
}

fn abandonment(bed: &mut Bed, guests: &mut [Guest; 2], peer: &Job) -> Result<()> {
    bed.daemon.kill();
    let b = &mut guests[1];
    b.run("! bt edge probe")?;
    peer.expect("a looper failed: BINDER_WRITE_READ: Connection refused")?;
    b.run("dmesg | grep 'the VMM has given the device up'").map(drop)
}

/// VM a has the manager and a nested call in flight. It is saved and goes on, and is then restored
/// twice under a new daemon. The second clone finds its context taken.
fn snapshot(bed: &mut Bed, [a, b]: &mut [Guest; 2], _peer: &Job) -> Result<()> {
    let last = a.spawn("bt peer last 1")?;
    let client = a.spawn("bt check linger last a 4")?;
    last.expect("the last hop waits")?;
    let saved = a.save()?;
    a.order(Order::Resume)?;
    answers(b, "a")?;
    a.kill();
    b.kill();
    bed.daemon.restart()?;
    for (name, guest) in [("a", &mut *a), ("b", &mut *b)] {
        // cloud-hypervisor has the socket's path in its snapshot.
        let config = saved.path().join("config.json");
        if let Ok(text) = std::fs::read_to_string(&config) {
            std::fs::write(&config, text.replace("a.sock", &format!("{name}.sock")))?;
        }
        *guest = bed.restore(&spec(name, guest.vmm()), &saved)?;
        bed.daemon.wait_for(&format!("VM {name}: restored"))?;
        guest.run("touch /tmp/go")?;
        let client = guest.inherit(&client);
        client.expect("then uid 0")?;
        ensure!(!client.lines().iter().any(|line| line.contains("BR_")), "{:?}", client.lines());
    }
    bed.daemon.wait_for("VM b: it was saved as the manager of binder")?;
    answers(b, "a")
}

fn migration(bed: &mut Bed, [a, b]: &mut [Guest; 2], _peer: &Job) -> Result<()> {
    // Its filter for the migrating thread lacks newfstatat, which Debian 12's C library uses.
    let spec = GuestSpec { vmm_arguments: vec!["--seccomp=log".into()], ..spec("a", a.vmm()) };
    a.kill();
    *a = bed.boot(&spec)?;
    a.spawn("bt manager")?;
    a.spawn("bt peer a 2")?;
    let traffic = a.spawn("bt check heavy a /stop >/log 2>&1")?;
    a.run("until grep -q round /log; do :; done")?;
    // It can do this only once, since a VM that it has restored forgets the dirty log's feature.
    *a = bed.migrate(&spec, a)?;
    answers(b, "a")?;
    a.run(&format!("touch /stop; wait {} || ! tail /log", traffic.pid())).map(drop)
}

fn restore_on_demand(bed: &mut Bed, [a, _]: &mut [Guest; 2], _peer: &Job) -> Result<()> {
    let (saved, restore_options) = (a.save()?, ",memory_restore_mode=ondemand");
    a.kill();
    *a = bed.restore(&GuestSpec { restore_options, ..spec("a", a.vmm()) }, &saved)?;
    bed.daemon.wait_for("restore all memory first, and not on demand").map(drop)
}

fn carries(guest: &mut Guest, peer: &str) -> Result<()> {
    let lines = guest.run(&format!("bt queue send {peer} memfd 10000"))?;
    ensure!(lines == ["10000 messages arrived intact"], "{lines:?}");
    Ok(())
}

/// Its saves are refused while it has a queue open. It is called before it makes a call itself.
fn outlast_refused_saves(bed: &Bed, guest: &mut Guest, peer: &mut Guest) -> Result<()> {
    let (name, other) = (guest.name().to_owned(), peer.name().to_owned());
    let queue = guest.spawn(&format!("bt queue outlast {other} memfd 10000"))?;
    queue.expect("half way")?;
    for _ in 0..2 {
        ensure!(guest.save().is_err(), "VM {name} was saved");
        guest.order(Order::Resume)?;
        answers(peer, &name)?;
    }
    bed.daemon.wait_for(&format!("be saved, because it shares writable memory with VM {other}"))?;
    guest.run(&format!("touch /tmp/go; wait {}", queue.pid()))?;
    carries(guest, &other)
}

fn writable_memory(bed: &mut Bed, [a, b]: &mut [Guest; 2], peer: &Job) -> Result<()> {
    outlast_refused_saves(bed, a, b)?;
    peer.expect("10000 messages arrived intact")?;
    outlast_refused_saves(bed, b, a)?;
    for guest in [&mut *a, &mut *b] {
        bed.daemon.ask_until(&["status"], " in 0 regions\n")?;
        let saved = guest.save()?;
        guest.kill();
        *guest = bed.restore(&spec_with_window(guest.name(), guest.vmm()), &saved)?;
        bed.daemon.wait_for(&format!("VM {}: restored", guest.name()))?;
        guest.run("! ls /dev/pmem*")?;
    }
    carries(b, "a")?;
    b.spawn("rm /tmp/go; bt queue outlast a memfd 10000")?.expect("half way")?;
    ensure!(b.save().is_err(), "VM b was saved");
    b.order(Order::Resume)?;
    b.expect_boot();
    b.order(Order::Reset)?;
    carries(b, "a")
}

/// Linux's driver takes the window for a disk before our module loads.
fn spec_with_window(name: &str, vmm: Vmm) -> GuestSpec {
    GuestSpec { windows: true, modules: PMEM_MODULES.into(), ..spec(name, vmm) }
}

fn spec(name: &str, vmm: Vmm) -> GuestSpec {
    let files = vec![("/stories".into(), testbed::host::repository().join("tests/guests/stories"))];
    GuestSpec { vmm, files, ..GuestSpec::new(name) }.with(programs::bt)
}

fn play(name: &str, vmms: [Vmm; 2], story: Story, has_window: bool) -> Result<()> {
    let spec = if has_window { spec_with_window } else { spec };
    let (kernel, specs) = (KernelChoice::inherited(), [spec("a", vmms[0]), spec("b", vmms[1])]);
    if let Some(status) = outer::rerun(&specs, &kernel, ["--exact", name].map(String::from))? {
        ensure!(status == 0, "it failed in the outer guest");
        return Ok(());
    }
    let window = format!("vm = [{{ name = 'a' }}, {{ name = 'b' }}]\n{}", windows_for(&["a", "b"]));
    let mut bed = Bed::new(&kernel, &["a", "b"], if has_window { &window } else { "" })?;
    let mut guests = [bed.boot(&specs[0])?, bed.boot(&specs[1])?];
    let mut tell = || {
        guests[0].spawn("bt manager")?;
        guests[0].spawn("bt peer a 2")?;
        let peer = guests[1].spawn("bt peer b 2")?;
        answers(&mut guests[0], "b")?;
        story(&mut bed, &mut guests, &peer)
    };
    let result = tell();
    let complaint = guests.iter().find_map(Guest::kernel_complaint);
    if result.is_err() || complaint.is_some() {
        guests.iter().for_each(|guest| eprintln!("{}", guest.report()));
        eprintln!("---- the daemon's log\n{}", bed.daemon.log().lines().join("\n"));
    }
    ensure!(complaint.is_none(), "{complaint:?}");
    result
}

fn main() -> std::process::ExitCode {
    let tests: [(&str, [Vmm; 2], Story); 9] = [
        ("cloud_hypervisor_migrates_live", [Vmm::CloudHypervisor; 2], migration),
        ("cloud_hypervisor_saves_and_restores", [Vmm::CloudHypervisor; 2], snapshot),
        (
            "cloud_hypervisors_restore_on_demand_is_refused",
            [Vmm::CloudHypervisor; 2],
            restore_on_demand,
        ),
        ("crosvm_saves_and_restores", [Vmm::Crosvm; 2], snapshot),
        (
            "cloud_hypervisor_and_crosvm_outlive_reloads_and_a_crash",
            [Vmm::CloudHypervisor, Vmm::Crosvm],
            reloads_and_a_crash,
        ),
        (
            "descriptors_pass_between_cloud_hypervisor_and_crosvm",
            [Vmm::CloudHypervisor, Vmm::Crosvm],
            descriptors,
        ),
        (
            "cloud_hypervisor_and_crosvm_call_each_other_across_pauses",
            [Vmm::CloudHypervisor, Vmm::Crosvm],
            calls_and_pauses,
        ),
        (
            "cloud_hypervisor_outlives_a_reboot_and_a_restart_of_the_daemon",
            [Vmm::CloudHypervisorFs, Vmm::CloudHypervisor],
            reboot_and_restart,
        ),
        (
            "calls_fail_once_cloud_hypervisor_gives_the_daemon_up",
            [Vmm::CloudHypervisor; 2],
            abandonment,
        ),
    ];
    let with_window: (&str, [Vmm; 2], Story) = (
        "cloud_hypervisor_and_crosvm_share_writable_memory",
        [Vmm::Crosvm, Vmm::CloudHypervisor],
        writable_memory,
    );
    let tests = tests.into_iter().map(|test| (test, false)).chain([(with_window, true)]);
    let trials = tests.map(|((name, vmms, story), has_window)| {
        let absent = vmms.iter().find_map(|vmm| vmm.program(Arch::X86_64).err());
        absent.iter().for_each(|why| eprintln!("skipping {name}: {why}"));
        Trial::test(name, move || {
            Ok(play(name, vmms, story, has_window).map_err(|error| format!("{error:#}"))?)
        })
        .with_ignored_flag(absent.is_some())
    });
    libtest_mimic::run(&Arguments::from_args(), trials.collect()).exit_code()
}
