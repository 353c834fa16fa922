// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What only a boundary between VMs brings about, and so Linux cannot judge.

use binder_abi::{
    Command, Errno, ExtendedError, FdObject, FlatObject, HandleCookie, Ioctl, PtrCookie, Return,
};
use binder_core::{Effect, Files, Resource, VmConfig, VmId};
use zerocopy::IntoBytes;

use crate::world::{Actor, Memory, World, header};

fn object(ptr: u64) -> FlatObject {
    FlatObject::local(
        PtrCookie { ptr, cookie: 0 },
        true,
        0x7f | FlatObject::ACCEPTS_FDS | FlatObject::TXN_SECURITY_CTX,
    )
}

/// A manager with pid 1, and its VM.
fn with_manager() -> (World, VmId, Actor) {
    let mut world = World::new();
    let vm = world.vm();
    let manager = world.open(vm, 1);
    world.ioctl(manager, Ioctl::SetContextManagerExt(object(0))).unwrap();
    (world, vm, manager)
}

#[test]
fn a_caller_from_another_vm_is_nobody_even_with_the_managers_own_pid() {
    let (mut world, home, manager) = with_manager();
    let foreign = world.vm();
    for (vm, pid, expected) in
        [(foreign, 1, (0, 65534, &b"foreign\0"[..])), (home, 2, (2, 0, b"home\0"))]
    {
        let caller = world.open(vm, pid);
        world.call(caller, 0, false, &Memory::default());
        let [Return::TransactionSecCtx(call)] =
            world.read((manager.0, 10 + pid.cast_unsigned()))[..]
        else {
            panic!()
        };
        let context = &world.bytes(manager.0, call.secctx)[..expected.2.len()];
        assert_eq!((call.data.sender_pid, call.data.sender_euid, context), expected);
    }
}

#[test]
fn a_priority_from_another_vm_is_capped_at_normal() {
    let (mut world, home, manager) = with_manager();
    let foreign = world.vm();
    for (vm, tid, expected) in [(foreign, 1, None), (home, 2, Some(-5))] {
        let caller = world.open(vm, 2);
        world.call(caller, 0, false, &Memory::default());
        world.read((manager.0, tid));
        let thread = world.core.thread(manager.0, tid).unwrap();
        assert_eq!(world.core.nice_change(thread), expected);
    }
}

#[test]
fn the_manager_stays_in_the_vm_that_first_had_it() {
    let (mut world, home, _) = with_manager();
    world.core.reset_vm(home);
    let foreign = world.vm();
    let (usurper, successor) = (world.open(foreign, 1), world.open(home, 1));
    assert_eq!(world.ioctl(usurper, Ioctl::SetContextManager(0)), Err(Errno::EPERM));
    assert!(world.ioctl(successor, Ioctl::SetContextManager(0)).is_ok());
}

#[test]
fn a_file_for_another_vm_fails_that_call_alone_and_is_released() {
    let (mut world, _, manager) = with_manager();
    let foreign = world.vm();
    let caller = world.open(foreign, 2);
    let file = FdObject { kind: FdObject::TYPE, ..FdObject::default() };
    world.sender.files = Files { token: 9, count: 1, error: None };
    world.call(caller, 0, false, &Memory { data: file.as_bytes().into(), offsets: vec![0] });
    assert_eq!(world.read(caller), [Return::FailedReply]);
    let Ok(Ioctl::GetExtendedError(error)) =
        world.ioctl(caller, Ioctl::GetExtendedError(ExtendedError::default()))
    else {
        panic!()
    };
    assert_eq!(error.param, Errno::EOPNOTSUPP.negated());
    assert!(
        matches!(world.effects[..], [Effect::ReleaseFiles(9), Effect::Failed(2, why)] if why.is_due_to_vm_boundary())
    );

    world.sender.files = Files::default();
    world.call(caller, 0, false, &Memory::default());
    assert!(world.read(manager)[0].transaction().is_some());
}

#[test]
fn a_target_that_dies_during_the_copy_gives_a_dead_reply() {
    let (mut world, home, _) = with_manager();
    let foreign = world.vm();
    let caller = world.open(foreign, 2);
    let memory = Memory::of(&[object(1)]);
    world
        .write_with(caller, Command::Transaction(header(0, 1, false, &memory)), &memory, |core| {
            core.reset_vm(home)
        })
        .unwrap();
    assert_eq!(world.read(caller), [Return::DeadReply]);
    world.core.reset_vm(foreign);
    assert!(world.core.is_empty());
}

#[test]
fn each_budget_stops_the_vm_that_spends_it() {
    type Spend = fn(&mut World, Actor, u32);
    let oneway: Spend = |world, actor, _| world.call(actor, 0, true, &Memory::default());
    let cases: [(Resource, Spend); 6] = [
        (Resource::Threads, |world, actor, nth| {
            _ = world.ioctl((actor.0, nth), Ioctl::Version(0));
        }),
        (Resource::Nodes, |world, actor, nth| {
            world.call(actor, 0, true, &Memory::of(&[object(nth.into())]))
        }),
        (Resource::Buffers, oneway),
        (Resource::Completions, oneway),
        (Resource::Calls, |world, actor, nth| {
            world.call((actor.0, nth), 0, false, &Memory::default())
        }),
        (Resource::Watches, |world, actor, _| {
            let watch = HandleCookie::default();
            for command in [
                Command::Acquire(watch.handle),
                Command::RequestDeathNotification(watch),
                Command::ClearDeathNotification(watch),
            ] {
                let _ = world.write(actor, command);
            }
        }),
    ];
    for (resource, spend) in &cases {
        let (mut world, _, manager) = with_manager();
        let vm = world.core.add_vm(VmConfig::new("foreign").limit(*resource, 3));
        let actor = world.open(vm, 2);
        for nth in 0..4 {
            assert_eq!(world.effects, [], "{resource:?}");
            spend(&mut world, actor, nth);
            world.finished(manager);
        }
        assert_eq!(world.effects[0], Effect::OverBudget(*resource));
    }
}

#[test]
fn handles_from_a_removed_vm_can_still_be_watched_and_released() {
    let (mut world, home, manager) = with_manager();
    let foreign = world.vm();
    let sender = world.open(foreign, 2);
    world.call(sender, 0, true, &Memory::of(&[object(1), object(2)]));
    let watch = |handle| {
        Command::RequestDeathNotification(HandleCookie {
            handle: binder_abi::Handle(handle),
            cookie: 0,
        })
    };
    world.write(manager, watch(1)).unwrap();
    world.core.remove_vm(foreign);
    world.write(manager, watch(2)).unwrap();
    world.core.reset_vm(home);
    assert!(world.core.is_empty());
}
