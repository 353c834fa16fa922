// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What a bridge gets beyond Linux's interface.

use binder_abi::bridge::Alias;
use binder_abi::{
    Command, Errno, FlatObject, Handle, HandleCookie, Ioctl, PtrCookie, Return, TransactionData,
};
use binder_core::{Resource, VmId};

use crate::world::{Actor, MAPPING, Memory, World, header};

fn objects(pointers: &[u64]) -> Memory {
    let object = |&ptr: &u64| FlatObject::local(PtrCookie { ptr, cookie: 0 }, true, 0);
    Memory::of(&pointers.iter().map(object).collect::<Vec<_>>())
}

fn bytes(length: u32) -> Memory {
    Memory { data: vec![0; length as usize], offsets: Vec::new() }
}

/// A bridge in one VM, and another VM.
fn with_bridge() -> (World, Actor, [VmId; 2]) {
    let mut world = World::new();
    world.has_users = true;
    let vms = [world.vm(), world.vm()];
    let bridge = world.open(vms[0], 1);
    world.ioctl(bridge, Ioctl::BecomeBridge(0)).unwrap();
    (world, bridge, vms)
}

/// Takes a oneway call, keeps its handles and frees it.
fn receive(world: &mut World, actor: Actor) -> (TransactionData, Vec<FlatObject>) {
    let call = *world.read(actor).iter().find_map(Return::transaction).unwrap();
    let objects = world.objects(actor.0, &call);
    let commands = objects.iter().filter_map(FlatObject::handle).map(Command::Acquire);
    commands
        .chain([Command::FreeBuffer(call.buffer)])
        .for_each(|it| world.write(actor, it).unwrap());
    (call, objects)
}

fn cause(world: &mut World, actor: Actor) -> i32 {
    world.read(actor);
    match world.ioctl(actor, Ioctl::GetExtendedError(Default::default())) {
        Ok(Ioctl::GetExtendedError(error)) => -error.param,
        other => panic!("{other:?}"),
    }
}

#[test]
fn aliases_tell_processes_and_apps_apart() {
    let (mut world, bridge, [_, other]) = with_bridge();
    // Two of the system's, and two of one app.
    let seen = [4, 5, 6, 10].map(|pid| {
        let sender = world.open(other, pid);
        world.call(sender, 0, true, &objects(&[1, 2]));
        let (call, objects) = receive(&mut world, bridge);
        assert_eq!(objects[0].cookie, objects[1].cookie);
        [call.cookie, objects[0].cookie].map(Alias::from)
    });
    assert!(seen.as_flattened().iter().all(|alias| alias.vm == seen[0][0].vm && !alias.flag));
    let apps = seen.map(|[sender, _]| sender.id);
    assert!(apps[..2] == [0, 0] && apps[2] != 0 && apps[2] == apps[3], "{apps:?}");
    assert_eq!(std::collections::BTreeSet::from(seen.map(|[_, owner]| owner.id)).len(), 4);
}

#[test]
fn an_ordinary_manager_gets_none_of_it_whatever_its_flags() {
    let mut world = World::new();
    let vm = world.vm();
    let [manager, client] = [1, 2].map(|pid| world.open(vm, pid));
    let object = FlatObject::local(PtrCookie { ptr: 0, cookie: 5 }, true, 1 << 30);
    world.ioctl(manager, Ioctl::SetContextManagerExt(object)).unwrap();
    world.call(client, 0, true, &objects(&[1]));
    let (call, objects) = receive(&mut world, manager);
    assert_eq!((call.cookie, objects[0].cookie), (5, 0));
    for command in [Command::Disown(1), Command::Revise] {
        assert_eq!([manager, client].map(|it| world.write(it, command)), [Err(Errno::EINVAL); 2]);
    }
}

/// The bridge gets handle 1 to an object of a new process in the other VM.
fn with_peer() -> (World, Actor, Actor, VmId) {
    let (mut world, bridge, [home, other]) = with_bridge();
    let peer = world.open(other, 4);
    world.call(peer, 0, true, &objects(&[1]));
    world.read(peer);
    receive(&mut world, bridge);
    (world, bridge, peer, home)
}

#[test]
fn a_disowned_object_dies_alone_and_is_released() {
    let (mut world, bridge, peer, _) = with_peer();
    world.call(bridge, 1, true, &objects(&[7, 8]));
    world.read(bridge);
    receive(&mut world, peer);
    for handle in [1, 2] {
        let watch = HandleCookie { handle: Handle(handle), cookie: handle.into() };
        world.write(peer, Command::RequestDeathNotification(watch)).unwrap();
    }
    let object = PtrCookie { ptr: 7, cookie: 0 };
    for command in [Command::IncrefsDone(object), Command::AcquireDone(object), Command::Disown(7)]
    {
        world.write(bridge, command).unwrap();
    }
    assert_eq!(world.read(bridge), [Return::Release(object), Return::Decrefs(object)]);
    assert_eq!([world.read(peer), world.read(peer)].concat(), [Return::DeadBinder(1)]);
    for (handle, outcome) in [(1, Return::DeadReply), (2, Return::TransactionComplete)] {
        world.call(peer, handle, true, &Memory::default());
        assert_eq!(world.read(peer), [outcome]);
    }
    assert_eq!(world.write(bridge, Command::Disown(0)), Err(Errno::EINVAL));
}

#[test]
fn the_app_that_a_bridge_names_pays_and_is_not_shown() {
    let (mut world, bridge, peer, home) = with_peer();
    let call = TransactionData { sender_euid: 10_007, ..header(1, 1, true, &Memory::default()) };
    world.write(bridge, Command::Transaction(call)).unwrap();
    let payers = world.core.usage_by_user(home, Resource::Buffers);
    assert_eq!(payers.iter().map(|it| it.0.uid()).collect::<Vec<_>>(), [10_007]);
    assert_eq!(receive(&mut world, peer).0.sender_euid, 65534);
}

#[test]
fn a_oneway_call_that_linux_would_accept_passes_in_the_end_and_a_longer_one_is_refused() {
    let (mut world, bridge, peer, _) = with_peer();
    let send = |world: &mut World, actor, handle, length| {
        world.call(actor, handle, true, &bytes(length));
        cause(world, actor)
    };
    assert_eq!(send(&mut world, bridge, 1, 8), 0);
    assert_eq!([0, 8].map(|more| send(&mut world, bridge, 1, MAPPING / 2 + more)), [28, 90]);
    receive(&mut world, peer);
    assert_eq!(send(&mut world, bridge, 1, MAPPING / 2), 0);
    receive(&mut world, peer);
    assert_eq!([0, 8].map(|more| send(&mut world, peer, 0, MAPPING / 4 + more)), [0, 90]);
}
