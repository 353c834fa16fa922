// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Agents whose messages about windows the tests choose. VMs d and e have them, and b and c are honest.

use std::os::unix::fs::FileExt;
use std::sync::mpsc::{Receiver, channel};

use binder_abi::{Errno, Handle, Return};
use rustix::mm::ProtFlags;
use testbed::Daemon;
use virtio_binder_client::{Peer, SharedMemory};
use virtio_binder_protocol::agent::{self, Descriptor, Header};
use virtio_binder_protocol::window::{
    self, GRANULE, Holding, Key, RINGS, Region, SMALLEST, footprint,
};
use virtio_binder_protocol::{FEATURE_BASE, FEATURE_FENCES};
use zerocopy::{FromBytes, IntoBytes};

use crate::agents::Rogue;
use crate::fixture::*;
use crate::windows::*;

const WINDOWS: &str = "{ vms = ['b', 'c'] }, { vms = ['d', 'e'], trusted = ['e'] }";
const SHARED: Descriptor = {
    let mut shared: Descriptor = zerocopy::transmute!([0u8; size_of::<Descriptor>()]);
    (shared.kind, shared.size, shared.link) = (agent::KIND_MEMFD, 4096, 1);
    shared.flags = agent::FLAG_READ | agent::FLAG_WRITE | agent::FLAG_SHARED;
    shared
};

fn key(daemon: &Daemon, vm: &str, peer: &str) -> Key {
    let mut key = Key::default();
    window_file(daemon, vm, peer).read_exact_at(&mut key, 16).map(|()| key).unwrap()
}

fn message(kind: u32, body: &[u8]) -> Vec<u8> {
    Header::new(kind, 0, body.len()).with_body(body)
}

fn announcement(key: Key, holdings: &[Holding]) -> Vec<u8> {
    message(window::ANNOUNCE, &[&key, holdings.as_bytes()].concat())
}

fn holding(offset: u64, size: u64) -> Holding {
    Holding { offset, size, identity: offset, orders: 0 }
}

/// It has announced its window, with these regions.
fn agent(daemon: &Daemon, [vm, peer]: [&str; 2], holdings: &[Holding]) -> Rogue {
    let rogue = Rogue::agent(daemon, vm, FEATURE_BASE | FEATURE_FENCES);
    assert_eq!(rogue.send_raw(&announcement(key(daemon, vm, peer), holdings)), None);
    rogue
}

fn agents(daemon: &Daemon, holdings: &[Holding]) -> [Rogue; 2] {
    [["d", "e"], ["e", "d"]].map(|vms| agent(daemon, vms, holdings))
}

/// Waits until it is told to clear a region, and says that it has.
fn clear(rogue: &mut Rogue) -> u64 {
    let body = rogue.receive(window::CLEAR).1;
    rogue.send(window::CLEARED, 0, &body);
    Holding::read_from_bytes(&body).unwrap().offset
}

/// Those in the windows of b and c, and of d and e.
fn regions(daemon: &Daemon) -> [u64; 2] {
    let status = json(daemon, "status");
    [0, 1].map(|index| status["windows"][index]["regions"].as_u64().unwrap())
}

/// A rogue in VM d, its honest peer in VM e, and a pair that has nothing to do with them.
struct Scene {
    daemon: Daemon,
    rogue: Rogue,
    victim: Peer,
    /// The victim's service, as the rogue knows it.
    service: Handle,
    arrived: Receiver<SharedMemory>,
    others: [Program; 2],
    theirs: [SharedMemory; 2],
}

impl Scene {
    fn new(uid: u32) -> Self {
        let daemon = start(&config(WINDOWS));
        let others = ["b", "c"].map(|vm| Program::new(&daemon, vm));
        let theirs = others[0].share(&others[1]);
        let mut rogue = agent(&daemon, ["d", "e"], &[]).manage(uid);
        rogue.call_flags = ONEWAY;
        let victim = Peer::attach(&daemon.socket("e"), "vndbinder", 36).unwrap();
        let (keep, arrived) = channel();
        let service = victim.serve("x", move |call| {
            keep.send(SharedMemory::from_fd(call.arguments.fd()?)?).unwrap();
            Ok(call.reply())
        });
        victim.manager().send(1, &victim.request("x").with_binder(&service)).unwrap();
        let service = rogue.take_handle();
        Self { daemon, rogue, victim, service, arrived, others, theirs }
    }

    /// The victim sends memory to the rogue.
    fn lend(&mut self, memory: &SharedMemory) -> Region {
        let request = self.victim.request("x").with_fd(memory.to_fd().unwrap());
        self.victim.manager().send(1, &request).unwrap();
        Descriptor::decode_all(&self.rogue.receive(agent::OFFER).1).unwrap()[0].region
    }

    /// The rogue calls the victim with this descriptor. Returns whether the daemon lets it.
    fn offer(&mut self, described: Descriptor) -> bool {
        let tag = self.rogue.submit(self.service, 0, self.victim.request("x").raw());
        let request = self.rogue.receive(agent::TAKE).0;
        self.rogue.send(agent::DESCRIBE, request, described.as_bytes());
        self.rogue.send(agent::SEND, request, &[]);
        !self.rogue.returns(tag).contains(&Return::FailedReply)
    }

    fn others_go_on(&self) {
        assert_eq!(regions(&self.daemon)[0], 1);
        ping_pong(&self.theirs, 20);
        ping_pong(&self.others[1].share(&self.others[0]), 20);
        assert_eq!(json(&self.daemon, "status")["crashes"], 0);
    }
}

#[test]
fn a_false_announcement_is_refused_or_ends_only_the_regions_of_its_own_window() {
    let (mut scene, ours) = (Scene::new(0), memory(4096));
    ours.write(0, &[7; 4096]).unwrap();
    let (region, own) = (scene.lend(&ours), key(&scene.daemon, "d", "e"));
    let Scene { rogue, daemon, .. } = &mut scene;
    let last = u64::MAX - (GRANULE - 1);
    for (offset, size) in [
        (0, 1),
        (GRANULE + 8, 1),
        (GRANULE, 0),
        (GRANULE, u64::MAX),
        (GRANULE, SMALLEST),
        (last, 1),
    ] {
        let refusal = rogue.send_raw(&announcement(own, &[holding(offset, size)]));
        assert_eq!(refusal, Some(Errno::EBADMSG), "{offset} {size}");
    }
    for cut in [&own[..15], &[&own[..], &[1; 31]].concat()] {
        assert_eq!(rogue.send_raw(&message(window::ANNOUNCE, cut)), Some(Errno::EBADMSG));
    }
    assert_eq!(regions(daemon), [1, 1]);

    for foreign in [key(daemon, "b", "c"), [9; 16]] {
        assert_eq!(rogue.send_raw(&announcement(foreign, &[holding(GRANULE, 4096)])), None);
        assert_eq!(rogue.receive(window::LEAVE).1, holding(GRANULE, 4096).as_bytes());
        rogue.send(window::BROKEN, 0, holding(GRANULE, 4096).as_bytes());
    }
    daemon.wait_for("VM d: one of its windows is not this daemon's").unwrap();
    assert_eq!(regions(daemon), [1, 1]);

    let overlapping = [(region.offset, 100 << 20), (region.offset, 1), (2 * GRANULE, 100 << 20)];
    let overlapping = overlapping.map(|(offset, size)| holding(offset, size));
    assert_eq!(rogue.send_raw(&announcement(own, &overlapping).repeat(3)), None);
    assert_eq!(rogue.send_raw(&announcement(own, &[])), None);
    (0..2).for_each(|_| _ = clear(rogue));
    daemon.ask_until(&["status"], "window of d and e: 0 bytes of 128 MiB in 0 regions\n").unwrap();
    assert_eq!(bytes(&ours), [7; 4096]);
    scene.others_go_on();
}

#[test]
fn an_agent_cannot_speak_for_a_region_that_it_does_not_hold_or_free_one_that_is_live() {
    let (mut scene, ours) = (Scene::new(0), memory(4096));
    let kinds = [window::LEFT, window::CLEARED, window::UNUSED, window::HOLDS, window::BROKEN];
    // The other pair's region has the first of these offsets, and was ordered once.
    for offset in [GRANULE, 0, u64::MAX] {
        let body = Holding { orders: 1, ..holding(offset, u64::MAX) };
        (0..3)
            .for_each(|id| kinds.iter().for_each(|&it| scene.rogue.send(it, id, body.as_bytes())));
    }
    let live = holding(scene.lend(&ours).offset, 4096);
    for kind in
        [window::LEFT, window::CLEARED, window::CLEAR, window::LEAVE, window::PLACE, u32::MAX]
    {
        assert_eq!(scene.rogue.send_raw(&message(kind, live.as_bytes())), Some(Errno::EBADMSG));
    }
    // This has not counted its order.
    scene.rogue.send(window::UNUSED, 0, live.as_bytes());
    assert_eq!(scene.lend(&ours).offset, live.offset);
    assert_eq!(regions(&scene.daemon), [1, 1]);
    scene.others_go_on();
}

#[test]
fn memory_of_an_impossible_size_is_refused() {
    let mut scene = Scene::new(0);
    for size in [0, SMALLEST, u64::MAX - GRANULE, u64::MAX] {
        assert!(!scene.offer(Descriptor { size, ..SHARED }), "{size}");
    }
    assert_eq!(regions(&scene.daemon), [1, 0]);
    assert!(scene.offer(SHARED));
    assert_eq!(bytes(&scene.arrived.recv().unwrap()), [0; 4096]);
    scene.others_go_on();
}

#[test]
fn an_app_gets_only_its_part_of_a_window_and_that_at_the_end() {
    let mut scene = Scene::new(10_000);
    assert!(!scene.offer(Descriptor { size: 32 << 20, ..SHARED }));
    let cause = "uid 10000 has too little left of its part of the window for its 32 MiB";
    scene.daemon.wait_for(cause).unwrap();
    assert!(scene.offer(SHARED));
    let region = Region::read_from_bytes(&scene.rogue.receive(window::PLACE).1).unwrap();
    assert_eq!(region.extent().end, SMALLEST);
}

#[test]
fn apps_can_neither_use_up_nor_split_up_the_systems_room() {
    let mut scene = Scene::new(10_000);
    scene.daemon.reload_with(&(config(WINDOWS) + "budgets.app_percent = 100")).unwrap();
    let (mut kept, mut identity) = (Vec::new(), 0);
    for size in [10 << 20, 1 << 20, 100 << 10, 1] {
        loop {
            identity += 1;
            if !scene.offer(Descriptor { size, identity, ..SHARED }) {
                break;
            }
            kept.push(scene.arrived.recv().unwrap());
            let region = Region::read_from_bytes(&scene.rogue.receive(window::PLACE).1).unwrap();
            assert!(region.offset >= SMALLEST / 4, "{region:?}");
        }
    }
    assert!(kept.iter().map(SharedMemory::size).sum::<usize>() > 85 << 20);
}

#[test]
fn ashmem_arrives_in_a_host_program_with_its_protection() {
    for may_write in [true, false] {
        let mut scene = Scene::new(0);
        let allowed = if may_write { ProtFlags::READ | ProtFlags::WRITE } else { ProtFlags::READ };
        let protection = allowed.bits();
        assert!(scene.offer(Descriptor { kind: agent::KIND_ASHMEM, protection, ..SHARED }));
        let memory = scene.arrived.recv().unwrap();
        window_file(&scene.daemon, "d", "e").write_all_at(b"ash", GRANULE).unwrap();
        assert!(bytes(&memory).starts_with(b"ash") && memory.is_writable() == may_write);
        assert_eq!(scene.lend(&memory).offset, GRANULE);
    }
}

#[test]
fn a_bitmap_of_all_ones_only_wakes_the_waiters_of_its_region() {
    let (mut scene, ours) = (Scene::new(0), memory(64 << 10));
    let (region, file) = (scene.lend(&ours), window_file(&scene.daemon, "d", "e"));
    let wakes = region.offset + region.size;
    let ones = vec![0xff; usize::try_from(footprint(region.size) - region.size).unwrap()];
    std::thread::scope(|scope| {
        scope.spawn(|| wait_for_value(&ours, (64 << 10) - 4, 1));
        assert_eq!(regions(&scene.daemon), [1, 1]);
        file.write_all_at(1u32.as_bytes(), wakes - 4).unwrap();
        file.write_all_at(&ones, wakes).unwrap();
        assert_eq!(scene.rogue.send_raw(&message(window::RING, &[]).repeat(2000)), None);
    });
    scene.others_go_on();
    // The victim's agent still answers, and its program keeps the bytes.
    scene.rogue.send(window::BROKEN, 0, holding(region.offset, region.size).as_bytes());
    scene.rogue.send(window::LEFT, 0, holding(region.offset, region.size).as_bytes());
    clear(&mut scene.rogue);
    scene.daemon.ask_until(&["status"], "window of d and e: 0 bytes").unwrap();
    // The rogue has only said that it has cleared it.
    assert_eq!(traces(&file), 0);
    assert_eq!(ours.load_u32((64 << 10) - 4).unwrap(), 1);
}

#[test]
fn a_flood_of_rings_passes_only_as_fast_as_they_are_taken() {
    let daemon = start(&config(WINDOWS));
    let ([rogue, mut victim], flood) =
        (agents(&daemon, &[]), message(window::RING, &[]).repeat(2000));
    for _ in 0..3 {
        (0..20).for_each(|_| assert_eq!(rogue.send_raw(&flood), None));
        assert_eq!(victim.take_rings(), RINGS as usize);
        victim.send(window::RINGS_TAKEN, 0, &[]);
    }
    // All that were held back have become one.
    assert_eq!(victim.take_rings(), 1);
}

#[test]
fn rings_that_nobody_reads_cannot_fill_the_host_and_the_last_is_not_lost() {
    let daemon = start(&(config(WINDOWS) + "budgets.descriptor_bytes = '512 KiB'"));
    let ([ringer, mut idler], rings) =
        (agents(&daemon, &[]), message(window::RING, &[]).repeat(RINGS as usize));
    for _ in 0..3000 {
        assert_eq!(ringer.send_raw(&rings), None);
        idler.send(window::RINGS_TAKEN, 0, &[]);
    }
    assert!((1 << 20..2 << 20).contains(&(idler.take_rings() * size_of::<Header>())));
    // An honest agent would not say this now, so no ring may have waited for it.
    idler.send(window::RINGS_TAKEN, 0, &[]);
    assert_eq!(idler.take_rings(), 0);
}

#[test]
fn announcements_do_not_add_up_while_the_other_vm_has_made_none() {
    let daemon = start(&config(WINDOWS));
    let _running = window_file(&daemon, "e", "d");
    let (rogue, key) = (agent(&daemon, ["d", "e"], &[]), key(&daemon, "d", "e"));
    let holdings: Vec<Holding> = (1..=6000).map(|index| holding(index * GRANULE, 1)).collect();
    for part in holdings.chunks(1000) {
        assert_eq!(rogue.send_raw(&announcement(key, part)), None);
    }
    assert_eq!(regions(&daemon), [0, 1000]);
}

#[test]
fn regions_that_an_agent_makes_up_and_never_clears_are_limited() {
    let daemon = start(&config("{ vms = ['b', 'c'] }, { vms = ['d', 'e'], size = '256 MiB' }"));
    let ([rogue, _peer], key) = (agents(&daemon, &[]), key(&daemon, "d", "e"));
    let holdings: Vec<Holding> = (1..=10_000).map(|index| holding(index * GRANULE, 1)).collect();
    for part in holdings.chunks(1000) {
        assert_eq!(rogue.send_raw(&announcement(key, part)), None);
    }
    assert_eq!(regions(&daemon), [0, 2 * window::MOST_REGIONS as u64]);
}

#[test]
fn one_request_can_hold_only_so_many_announcements() {
    let daemon = start(&config(WINDOWS));
    let (rogue, again) =
        (agent(&daemon, ["d", "e"], &[]), announcement(key(&daemon, "d", "e"), &[]));
    assert_eq!(rogue.send_raw(&again.repeat(1000)), Some(Errno::ENOMEM));
    assert_eq!(rogue.send_raw(&again.repeat(window::MOST_WINDOWS)), None);
}

#[test]
fn after_a_crash_a_region_goes_on_if_both_agents_announce_it() {
    let daemon = start(&config(WINDOWS));
    let [both, one] = [holding(GRANULE, 4096), holding(10 * GRANULE, 4096)];
    let _windows = [window_file(&daemon, "d", "e"), window_file(&daemon, "e", "d")];
    let before = agents(&daemon, &[both, one]);
    daemon.crash().unwrap();
    drop(before);
    for vm in ["d", "e"] {
        daemon.ask_until(&["status"], &format!("VM {vm}: listening")).unwrap();
    }
    assert_eq!(regions(&daemon), [0, 0]);
    let (mut d, mut e) =
        (agent(&daemon, ["d", "e"], &[both, one]), agent(&daemon, ["e", "d"], &[both]));
    let leave = d.receive(window::LEAVE).1;
    assert_eq!(Holding::read_from_bytes(&leave).unwrap().offset, one.offset);
    d.send(window::LEFT, 0, &leave);
    assert_eq!([&mut d, &mut e].map(clear), [one.offset; 2]);
    d.send(window::RING, 0, &[]);
    assert_eq!((e.take_rings(), regions(&daemon)), (1, [0, 1]));
    // It has not ended, or else this would free it.
    assert_eq!(e.send_raw(&message(window::LEFT, both.as_bytes())), Some(Errno::EBADMSG));
}

#[test]
fn what_a_vm_has_left_behind_is_cleared_although_the_process_that_saw_it_go_has_crashed() {
    let (daemon, region) = (start(&config(WINDOWS)), holding(GRANULE, 4096));
    let windows = [window_file(&daemon, "d", "e"), window_file(&daemon, "e", "d")];
    let ([d, e], [_running, ended]) = (agents(&daemon, &[region]), windows);
    drop((e, ended));
    daemon.ask_until(&["status"], "VM e: listening").unwrap();
    daemon.crash().unwrap();
    drop(d);
    daemon.ask_until(&["status"], "VM d: listening").unwrap();
    reload(&daemon);
    let mut d = agent(&daemon, ["d", "e"], &[region]);
    [window::BROKEN, window::LEFT].iter().for_each(|&it| d.send(it, 0, region.as_bytes()));
    assert_eq!((clear(&mut d), regions(&daemon)), (GRANULE, [0, 0]));
}

#[test]
fn nothing_is_cleared_until_both_have_left_whether_the_daemon_is_reloaded_or_crashes() {
    let (daemon, region) = (start(&config(WINDOWS)), holding(GRANULE, 4096));
    let _windows = [window_file(&daemon, "d", "e"), window_file(&daemon, "e", "d")];
    let leave = |rogue: &Rogue| {
        [window::BROKEN, window::LEFT].iter().for_each(|&it| rogue.send(it, 0, region.as_bytes()))
    };
    // The daemon takes this answer only once it has asked for it.
    let is_not_asked = |rogue: &Rogue| {
        let answer = message(window::CLEARED, region.as_bytes());
        assert_eq!(rogue.send_raw(&answer), Some(Errno::EBADMSG));
    };
    let before = agents(&daemon, &[region]);
    leave(&before[0]);
    daemon.reload_with(&config(WINDOWS)).unwrap();
    before.iter().for_each(is_not_asked);

    daemon.crash().unwrap();
    drop(before);
    for vm in ["d", "e"] {
        daemon.ask_until(&["status"], &format!("VM {vm}: listening")).unwrap();
    }
    let mut d = agent(&daemon, ["d", "e"], &[region]);
    leave(&d);
    is_not_asked(&d);
    let mut e = agent(&daemon, ["e", "d"], &[region]);
    is_not_asked(&d);
    leave(&e);
    assert_eq!(clear(&mut d), GRANULE);

    // The room is not free while the other may still be writing zeros to it.
    daemon.reload_with(&config(WINDOWS)).unwrap();
    assert_eq!(regions(&daemon), [0, 1]);
    clear(&mut e);
    assert_eq!(regions(&daemon), [0, 0]);
}
