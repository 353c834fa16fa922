// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Host programs share writable memory, with the code that guests run.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, channel};
use std::thread::scope;
use std::time::Duration;

use rustix::fs::SealFlags;
use rustix::mm::{MapFlags, ProtFlags};
use testbed::Daemon;
use virtio_binder_client::{Error, Peer, SharedMemory};
use virtio_binder_protocol::window::{GRANULE, footprint};
use virtio_binder_protocol::window_socket::{fetch, window_path};
use vm_memory::{FileOffset, MmapRegion};

use crate::descriptors::sealed;
use crate::fake_manager::FakeManager;
use crate::fixture::*;
use crate::snapshots::paused;

pub const ANY: u32 = SharedMemory::ANY;
const PATIENCE: Option<Duration> = Some(Duration::from_secs(60));
const B_AND_C: &str = "{ vms = ['b', 'c'] }";

pub fn config(windows: &str) -> String {
    let vms = ["a", "b", "c", "d", "e"].map(|vm| format!("{{ name = '{vm}' }}")).join(", ");
    format!("vm = [{vms}]\nwindow = [{windows}]\n")
}

/// The service manager is in VM a.
pub fn start(config: &str) -> Daemon {
    let daemon = Daemon::configured(PROGRAM.as_ref(), &["a", "b", "c", "d", "e"], &[], config);
    let daemon = daemon.unwrap();
    FakeManager::new(&attach(&daemon, "a"), 36).run();
    daemon
}

/// It has a service with its VM's name, which keeps as many descriptors as a call's code says.
pub struct Program {
    peer: Peer,
    vm: &'static str,
    arrived: Mutex<Receiver<OwnedFd>>,
}

impl Program {
    pub fn new(daemon: &Daemon, vm: &'static str) -> Self {
        let peer = Peer::attach(&daemon.socket(vm), "binder", 36).unwrap();
        let (keep, arrived) = channel();
        let service = peer.serve("test.IMemory", move |call| {
            (0..call.code).for_each(|_| keep.send(call.arguments.fd().unwrap()).unwrap());
            Ok(call.reply())
        });
        peer.register(vm, &service).unwrap();
        Self { peer, vm, arrived: Mutex::new(arrived) }
    }

    fn call(&self, to: &Self, code: u32, files: Vec<OwnedFd>) -> Result<(), Error> {
        let request = self.peer.request("test.IMemory");
        let request = files.into_iter().fold(request, |request, file| request.with_fd(file));
        self.peer.look_up(to.vm)?.unwrap().call(code, &request).map(drop)
    }

    fn next(&self) -> OwnedFd {
        self.arrived.lock().unwrap().recv().unwrap()
    }

    /// What the other has got for it.
    pub fn pass(&self, to: &Self, memory: &SharedMemory) -> Result<SharedMemory, Error> {
        self.call(to, 1, vec![memory.to_fd()?])?;
        SharedMemory::from_fd(to.next())
    }

    pub fn share(&self, to: &Self) -> [SharedMemory; 2] {
        let ours = memory(4096);
        [ours.clone(), self.pass(to, &ours).unwrap()]
    }

    #[track_caller]
    fn is_refused(&self, to: &Self, memory: &SharedMemory, daemon: &Daemon, cause: &str) {
        assert!(matches!(self.pass(to, memory), Err(Error::Undelivered)));
        daemon.wait_for(cause).unwrap();
    }
}

fn pair() -> (Daemon, Program, Program) {
    let daemon = start(&config(B_AND_C));
    let [b, c] = ["b", "c"].map(|vm| Program::new(&daemon, vm));
    (daemon, b, c)
}

pub fn memory(size: usize) -> SharedMemory {
    SharedMemory::new("test", size).unwrap()
}

pub fn bytes(memory: &SharedMemory) -> Vec<u8> {
    let mut bytes = vec![0; memory.size()];
    memory.read(0, &mut bytes).map(|()| bytes).unwrap()
}

pub fn window_file(daemon: &Daemon, vm: &str, peer: &str) -> File {
    fetch(&window_path(&daemon.socket(vm), peer)).unwrap()
}

/// How many bytes of the first few regions are not zero.
pub fn traces(window: &File) -> usize {
    let mut bytes = vec![0; 256 << 10];
    window.read_exact_at(&mut bytes, GRANULE).unwrap();
    bytes.iter().filter(|&&byte| byte != 0).count()
}

fn regions(daemon: &Daemon) -> u64 {
    json(daemon, "status")["windows"][0]["regions"].as_u64().unwrap()
}

#[track_caller]
fn wait_until_empty(daemon: &Daemon) {
    daemon.ask_until(&["status"], "window of b and c: 0 bytes of 128 MiB in 0 regions\n").unwrap();
    let window = &json(daemon, "status")["windows"][0];
    assert_eq!([&window["used"], &window["regions"]], [0, 0]);
}

#[track_caller]
pub fn wait_for_value(memory: &SharedMemory, offset: usize, wanted: u32) {
    loop {
        match memory.load_u32(offset).unwrap() {
            found if found == wanted => return,
            found => assert!(memory.wait(offset, found, ANY, PATIENCE).unwrap(), "no wake came"),
        }
    }
}

fn set_and_wake(memory: &SharedMemory, offset: usize, value: u32) {
    memory.store_u32(offset, value).and_then(|()| memory.wake(offset, ANY)).unwrap();
}

/// Each waits for its turn, so this ends only if they are one memory and no wake is lost.
pub fn ping_pong(sides: &[SharedMemory; 2], rounds: u32) {
    sides[0].store_u32(0, 0).unwrap();
    scope(|scope| {
        for (side, memory) in (0..).zip(sides) {
            scope.spawn(move || {
                for turn in (side..2 * rounds).step_by(2) {
                    wait_for_value(memory, 0, turn);
                    set_and_wake(memory, 0, turn + 1);
                }
            });
        }
    });
    assert_eq!(sides[0].load_u32(0).unwrap(), 2 * rounds);
}

#[test]
fn both_vms_have_one_copy_and_its_atomics_lose_no_update() {
    let (daemon, b, c) = pair();
    let ours = memory(70_001);
    ours.write(69_995, b"before").unwrap();
    let theirs = b.pass(&c, &ours).unwrap();
    assert!(bytes(&theirs).ends_with(b"\0before") && theirs.size() == 70_001);
    theirs.write(101, b"after").unwrap();
    let mut in_window = vec![0; 70_001];
    window_file(&daemon, "b", "c").read_exact_at(&mut in_window, GRANULE).unwrap();
    assert!(&in_window[101..106] == b"after" && in_window == bytes(&ours));

    scope(|scope| {
        for side in [&ours, &theirs, &ours, &theirs] {
            scope.spawn(|| {
                for _ in 0..20_000 {
                    side.update_u32(4, |count| count + 1).unwrap();
                    side.update_u64(8, |count| count + (1 << 31)).unwrap();
                }
            });
        }
    });
    assert_eq!((ours.load_u32(4).unwrap(), theirs.load_u64(8).unwrap()), (80_000, 80_000 << 31));
    assert_eq!(json(&daemon, "status")["windows"][0]["used"], footprint(70_001));
    assert!(daemon.ask(&["status"]).unwrap().contains("b and c: 96 KiB of 128 MiB in 1 region\n"));
}

#[test]
fn an_access_has_to_be_aligned_and_within_the_memory() {
    let memory = memory(14);
    assert!(memory.write(12, b"ab").is_ok() && memory.load_u32(8).is_ok());
    assert!(memory.write(13, b"ab").is_err() && memory.read(usize::MAX, &mut [0; 2]).is_err());
    assert!(memory.load_u32(2).is_err() && memory.store_u32(12, 0).is_err());
    assert!(memory.load_u64(4).is_err() && memory.update_u64(8, |it| it).is_err());
    assert!(memory.wake(12, ANY).is_err() && memory.wait(0, 0, 0, None).is_err());
    assert!(SharedMemory::new("empty", 0).is_err());
}

#[test]
fn no_wake_is_lost_between_vms_also_through_reloads() {
    let (daemon, b, c) = pair();
    let shared = [b.share(&c), c.share(&b)];
    scope(|scope| shared.iter().for_each(|sides| _ = scope.spawn(|| ping_pong(sides, 1000))));
    let work =
        || (0..10).for_each(|_| [&shared[0], &c.share(&b)].iter().for_each(|it| ping_pong(it, 30)));
    daemon.while_reloading(3, work).unwrap();
    drop(shared);
    wait_until_empty(&daemon);
}

#[test]
fn a_wake_reaches_only_its_word_and_its_bits() {
    let (_daemon, b, c) = pair();
    let ([ours, theirs], moment) = (b.share(&c), Some(Duration::from_millis(200)));
    assert!(theirs.wait(0, 1, ANY, PATIENCE).unwrap());
    scope(|scope| {
        let others = [(0, 2), (4, 1)].map(|(offset, bits)| {
            let theirs = &theirs;
            scope.spawn(move || theirs.wait(offset, 0, bits, moment).unwrap())
        });
        let meant = scope.spawn(|| theirs.wait(0, 0, 3, PATIENCE).unwrap());
        // Nothing tells when they have begun to wait.
        while !meant.is_finished() || !others.iter().all(|it| it.is_finished()) {
            ours.wake(0, 1).unwrap();
            std::thread::yield_now();
        }
        assert!(meant.join().unwrap());
        assert_eq!(others.map(|it| it.join().unwrap()), [false, false]);
    });
}

#[test]
fn no_write_and_no_waiter_is_lost_while_memory_moves_in_and_out() {
    let (daemon, b, c) = pair();
    let (ours, is_done) = (memory(1 << 20), AtomicBool::new(false));
    let count = || {
        let going = std::iter::repeat(()).take_while(|()| !is_done.load(SeqCst));
        going.map(|()| ours.update_u64(8, |count| count + 1).unwrap()).fold(0, |sum, _| sum + 1)
    };
    scope(|scope| {
        let counter = scope.spawn(count);
        let early = scope.spawn(|| wait_for_value(&ours, 4, 1));
        let late = scope.spawn(|| wait_for_value(&ours, 4, 2));
        scope.spawn(|| {
            while !is_done.load(SeqCst) {
                ping_pong(&[ours.clone(), ours.clone()], 100);
            }
        });
        let moves = scope.spawn(|| {
            set_and_wake(&b.pass(&c, &ours).unwrap(), 4, 1);
            early.join().unwrap();
            (0..100).for_each(|_| drop(b.pass(&c, &ours).unwrap()));
            wait_until_empty(&daemon);
            set_and_wake(&ours, 4, 2);
            late.join().unwrap();
        });
        let moved = moves.join();
        is_done.store(true, SeqCst);
        assert!(moved.is_ok());
        let counted: u64 = counter.join().unwrap();
        assert_eq!(ours.load_u64(8).unwrap(), counted);
    });
}

#[test]
fn memory_stays_the_same_however_often_and_whichever_way_it_is_sent() {
    let (daemon, b, c) = pair();
    let ours = memory(4096);
    let mut all = scope(|scope| {
        [(); 2].map(|()| scope.spawn(|| b.pass(&c, &ours))).map(|it| it.join().unwrap().unwrap())
    })
    .to_vec();
    all.extend([b.pass(&c, &ours).unwrap(), c.pass(&b, &all[0]).unwrap()]);
    b.call(&c, 2, vec![ours.to_fd().unwrap(), ours.to_fd().unwrap()]).unwrap();
    all.extend([c.next(), c.next()].map(|file| SharedMemory::from_fd(file).unwrap()));
    all.iter().for_each(|it| ping_pong(&[ours.clone(), it.clone()], 3));
    assert_eq!(regions(&daemon), 1);

    let fresh = memory(1);
    b.call(&c, 2, vec![fresh.to_fd().unwrap(), fresh.to_fd().unwrap()]).unwrap();
    let twins = [c.next(), c.next()].map(|file| SharedMemory::from_fd(file).unwrap());
    twins[0].write(0, b"x").unwrap();
    assert_eq!([&fresh, &twins[1]].map(bytes), [b"x"; 2]);
    assert_eq!(regions(&daemon), 2);
}

#[test]
fn a_side_that_drops_memory_leaves_the_other_its_bytes_and_the_window_none() {
    let (daemon, b, c) = pair();
    for dropper in 0..2 {
        let mut sides = b.share(&c).to_vec();
        assert!(sides.iter().all(|side| bytes(side) == [0; 4096]));
        sides.remove(dropper).write(0, &[7; 4096]).unwrap();
        wait_until_empty(&daemon);
        assert_eq!(traces(&window_file(&daemon, "b", "c")), 0);
        let next = c.share(&b);
        assert_eq!(bytes(&next[1]), [0; 4096]);
        next[1].write(0, &[9; 4096]).unwrap();
        assert_eq!(bytes(&sides[0]), [7; 4096]);
        drop(next);
        wait_until_empty(&daemon);
    }
}

#[test]
fn a_side_that_loses_binder_but_not_the_window_keeps_its_bytes_there_until_it_is_back() {
    let (daemon, b, c) = pair();
    let ([ours, theirs], window) = (b.share(&c), window_file(&daemon, "c", "b"));
    scope(|scope| {
        scope.spawn(|| wait_for_value(&ours, 0, 5));
        assert_eq!(regions(&daemon), 1);
        // It dies before it can wake anybody.
        theirs.store_u32(0, 5).unwrap();
        drop(c);
    });
    daemon.ask_until(&["status"], "VM c: listening").unwrap();
    daemon.reload_with(&config(B_AND_C)).unwrap();
    daemon.ask_until(&["status"], "in 1 region; c has not taken it up").unwrap();
    assert_eq!(traces(&window), 1);
    let c = Program::new(&daemon, "c");
    wait_until_empty(&daemon);
    assert_eq!(traces(&window), 0);
    ping_pong(&b.share(&c), 3);
    assert_eq!([&ours, &theirs].map(|it| it.load_u32(0).unwrap()), [5, 5]);
    ping_pong(&[c.pass(&b, &theirs).unwrap(), theirs], 3);
    assert_eq!(ours.load_u32(0).unwrap(), 5);
}

#[test]
fn the_peer_clears_what_a_vm_has_left_behind_once_its_vmm_has_gone() {
    let (daemon, b, c) = pair();
    let [ours, theirs] = b.share(&c);
    theirs.write(0, &[7; 4096]).unwrap();
    drop((c, theirs));
    daemon.ask_until(&["status"], "in 0 regions; c has not taken it up").unwrap();
    assert_eq!((traces(&window_file(&daemon, "c", "b")), bytes(&ours)), (0, vec![7; 4096]));
}

#[test]
fn a_windows_bytes_do_not_outlast_both_of_its_vmms() {
    let daemon = start(&config(B_AND_C));
    let [of_b, of_c] = [["b", "c"], ["c", "b"]].map(|[vm, peer]| window_file(&daemon, vm, peer));
    of_b.write_all_at(b"secret", GRANULE).unwrap();
    let mapping = MmapRegion::<()>::from_file(FileOffset::new(of_c, 0), 4096).unwrap();
    drop(of_b);
    daemon.crash().unwrap();
    assert_eq!(traces(&window_file(&daemon, "b", "c")), 6);
    drop(mapping);
    // Another test's child may hold a descriptor for a moment.
    let patience = std::time::Instant::now() + Duration::from_secs(60);
    while traces(&window_file(&daemon, "b", "c")) != 0 {
        assert!(std::time::Instant::now() < patience);
    }
}

#[test]
fn a_descriptor_keeps_its_region_and_cannot_be_used_as_a_file() {
    let (daemon, b, c) = pair();
    let ours = memory(4096);
    b.call(&c, 0, vec![ours.to_fd().unwrap()]).unwrap();
    wait_until_empty(&daemon);

    b.call(&c, 1, vec![ours.to_fd().unwrap()]).unwrap();
    let kept = c.next();
    assert!(rustix::io::read(&kept, &mut [0]).is_err() && rustix::io::write(&kept, &[0]).is_err());
    for how in [MapFlags::SHARED, MapFlags::PRIVATE] {
        let file = Some(FileOffset::new(kept.try_clone().unwrap().into(), 0));
        let [access, how] = [ProtFlags::READ.bits(), how.bits()].map(u32::cast_signed);
        assert!(MmapRegion::<()>::build(file, 4096, access, how).is_err());
    }
    // This region comes and goes after the call's own descriptor has been closed.
    drop(b.share(&c));
    daemon.ask_until(&["status"], "in 1 region\n").unwrap();
    ping_pong(&[ours.clone(), SharedMemory::from_fd(&kept).unwrap()], 3);
    c.call(&b, 1, vec![kept.try_clone().unwrap()]).unwrap();
    ping_pong(&[ours.clone(), SharedMemory::from_fd(b.next()).unwrap()], 4);
    drop(c);
    assert_eq!(SharedMemory::from_fd(kept).unwrap().load_u32(0).unwrap(), 8);
}

#[test]
fn an_ordinary_memfd_passes_only_as_a_copy() {
    let (daemon, b, c) = pair();
    assert!(b.call(&c, 1, vec![sealed(b"writable", SealFlags::empty()).into()]).is_err());
    daemon.wait_for("a host program can share only what SharedMemory has made").unwrap();
    b.call(&c, 1, vec![sealed(b"fixed", SealFlags::WRITE).into()]).unwrap();
    let copy = File::from(c.next());
    assert!(SharedMemory::from_fd(copy.as_fd()).is_err());
    assert_eq!(std::io::read_to_string(copy).unwrap(), "fixed");
}

#[test]
fn memory_needs_a_window_that_both_vms_have_taken_up() {
    let daemon = start(&config(B_AND_C));
    let ([b, c, d], ours) = (["b", "c", "d"].map(|vm| Program::new(&daemon, vm)), memory(1));
    b.is_refused(&d, &ours, &daemon, "the configuration gives VMs b and d no window");
    d.is_refused(&b, &ours, &daemon, "since this VM has no window");
    daemon.reload_with(&config("{ vms = ['b', 'c'] }, { vms = ['b', 'd'] }")).unwrap();
    drop(b);
    daemon.ask_until(&["status"], "VM b: listening").unwrap();
    let b = Program::new(&daemon, "b");
    b.is_refused(&d, &ours, &daemon, "VM d has not taken up its window");
    ping_pong(&b.share(&c), 3);
}

#[test]
fn memory_goes_to_a_third_vm_only_once_the_second_has_dropped_it() {
    let daemon = start(&config("{ vms = ['b', 'c'] }, { vms = ['b', 'd'] }, { vms = ['c', 'd'] }"));
    let [b, c, d] = ["b", "c", "d"].map(|vm| Program::new(&daemon, vm));
    let [ours, theirs] = b.share(&c);
    b.is_refused(&d, &ours, &daemon, "it is shared with VM c already");
    c.is_refused(&d, &theirs, &daemon, "it is shared with VM b already");
    d.is_refused(&c, &ours, &daemon, "another peer shares it already");
    drop(theirs);
    wait_until_empty(&daemon);
    ping_pong(&[b.pass(&d, &ours).unwrap(), ours], 3);
}

#[test]
fn a_full_window_refuses_a_whole_message_until_it_has_room() {
    let (daemon, b, c) = pair();
    let [first, second] = [(); 2].map(|()| memory(64 << 20));
    assert!(b.call(&c, 2, vec![first.to_fd().unwrap(), second.to_fd().unwrap()]).is_err());
    daemon.wait_for("the window has no room for its 64 MiB").unwrap();
    assert!(b.call(&c, 2, (0..65).map(|_| memory(1).to_fd().unwrap()).collect()).is_err());
    daemon.wait_for("can take at most 64 such descriptors").unwrap();
    assert_eq!(regions(&daemon), 0);
    let theirs = b.pass(&c, &first).unwrap();
    assert!(b.pass(&c, &second).is_err());
    drop((first, theirs));
    wait_until_empty(&daemon);
    ping_pong(&[b.pass(&c, &second).unwrap(), second], 3);
}

#[test]
fn read_only_memory_goes_only_to_a_trusted_vm_and_stays_read_only() {
    let (daemon, b, c) = pair();
    let [ours, other] = [memory(8), memory(8)];
    ours.protect().and_then(|()| other.protect()).unwrap();
    b.is_refused(&c, &ours, &daemon, "VM c is to get it read-only");
    daemon.reload_with(&config("{ vms = ['b', 'c'], trusted = ['c'] }")).unwrap();
    let theirs = b.pass(&c, &ours).unwrap();
    for it in [&theirs, &c.pass(&b, &theirs).unwrap()] {
        assert!(!it.is_writable() && it.write(0, b"x").is_err() && it.store_u32(0, 1).is_err());
        assert!(it.store_u64(0, 1).is_err() && it.update_u32(0, |_| 1).is_err());
    }
    c.is_refused(
        &b,
        &SharedMemory::new("back", 1).inspect(|it| it.protect().unwrap()).unwrap(),
        &daemon,
        "VM b is to get it read-only",
    );

    daemon.reload_with(&config(B_AND_C)).unwrap();
    assert!(matches!(b.pass(&c, &other), Err(Error::Undelivered)));
    scope(|scope| {
        scope.spawn(|| wait_for_value(&theirs, 0, 3));
        set_and_wake(&ours, 0, 3);
    });
}

#[test]
fn a_crash_leaves_host_programs_their_bytes_and_frees_their_region() {
    let (daemon, b, c) = pair();
    let sides = b.share(&c);
    sides[0].write(0, &[7; 4096]).unwrap();
    daemon.crash().unwrap();
    assert!(b.peer.look_up("c").is_err() && c.peer.look_up("b").is_err());
    for vm in ["a", "b", "c"] {
        daemon.ask_until(&["status"], &format!("VM {vm}: listening")).unwrap();
    }
    FakeManager::new(&attach(&daemon, "a"), 36).run();
    let [b, c] = ["b", "c"].map(|vm| Program::new(&daemon, vm));
    wait_until_empty(&daemon);
    ping_pong(&b.share(&c), 3);
    assert!(sides.iter().all(|side| bytes(side) == [7; 4096]));
}

#[test]
fn a_vm_can_be_saved_only_while_it_shares_nothing_and_shares_again_after_a_load() {
    let (daemon, b, c) = pair();
    let (sides, vmm) = (b.share(&c), b.peer.transport());
    assert!(paused(vmm, || vmm.save()).is_err());
    daemon.wait_for("it shares writable memory with VM c").unwrap();
    ping_pong(&sides, 3);
    drop(sides);
    wait_until_empty(&daemon);
    paused(vmm, || vmm.load(&vmm.save().unwrap()).unwrap());
    wait_until_empty(&daemon);
    ping_pong(&b.share(&c), 50);
}
