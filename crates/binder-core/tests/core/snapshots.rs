// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One VM is saved and restored: alone, among others, and from bytes that have been altered.

use std::cell::Cell;
use std::time::Duration;

use binder_abi::{Command, FlatObject, Handle, HandleCookie, Ioctl, PtrCookie, Return};
use binder_core::{Effect, Resource, Snapshot, SnapshotError, VmConfig, VmId};
use proptest::prelude::*;

use crate::random::{Model, PROCESSES, THREADS, action, nonsense, runner, talk_nonsense};
use crate::world::{Actor, Memory, World, header};

fn assert_leaves_nothing(mut model: Model) {
    model.vms.into_iter().for_each(|vm| model.world.core.reset_vm(vm));
    assert!(model.world.core.is_empty());
}

#[test]
fn a_vm_that_is_alone_cannot_tell_that_it_has_been_restored() {
    let effects = Cell::new(0);
    let steps = prop::collection::vec((prop::bool::weighted(0.1), nonsense()), 0..200);
    let outcome = runner().run(&steps, |steps| {
        let [plain, restored] = [false, true].map(|restores| {
            let mut model = Model::with_vms(|world| [world.vm(); 2]);
            model.world.history = Some(Vec::new());
            for (is_marked, step) in &steps {
                let saved = model.world.save(model.vms[0]);
                if restores && *is_marked {
                    model.restore(0, &saved).unwrap();
                }
                talk_nonsense(&mut model, step);
            }
            let mut history = model.world.history.take().unwrap();
            for (_, effect, _) in &mut history {
                if let Effect::Read(read) = effect {
                    read.delivery.iter_mut().for_each(|it| it.receiver = Default::default());
                }
            }
            assert_leaves_nothing(model);
            history
        });
        effects.set(effects.get() + plain.len());
        prop_assert_eq!(plain, restored);
        Ok(())
    });
    outcome.unwrap();
    assert!(effects.get() > 20_000, "the cases are too shallow: {}", effects.get());
}

#[test]
fn every_call_of_a_restored_vm_has_exactly_one_outcome() {
    let dead_replies = Cell::new(0);
    let step = (0..PROCESSES, 0..THREADS, action(), prop::bool::weighted(0.02));
    let outcome = runner().run(&prop::collection::vec(step, 0..400), |steps| {
        let mut model = Model::new();
        for (process, thread, action, is_marked) in &steps {
            model.act(*process, *thread, action);
            if *is_marked {
                let (vm, before) = (process % 2, model.dead_replies);
                let saved = model.world.save(model.vms[vm]);
                model.restore(vm, &saved).unwrap();
                model.reset(1 - vm);
                model.collect_blocked_reads();
                dead_replies.set(dead_replies.get() + model.dead_replies - before);
            }
        }
        model.finish();
        assert_leaves_nothing(model);
        Ok(())
    });
    outcome.unwrap();
    assert!(dead_replies.get() > 200, "the cases are too shallow: {}", dead_replies.get());
}

#[test]
fn whatever_is_saved_restores_and_what_is_altered_is_refused_or_harmless() {
    let outcomes = Cell::new([0; 2]);
    let changes = prop::collection::vec((any::<prop::sample::Index>(), 0..4u8), 20);
    let steps = || prop::collection::vec(nonsense(), 0..100);
    let story = prop::collection::vec((0..PROCESSES, 0..THREADS, action()), 0..100);
    let outcome = runner().run(&(story, steps(), changes, steps(), 0..2usize), |case| {
        let ((story, before, changes, after, vm), mut model) = (case, Model::new());
        story.iter().for_each(|(process, thread, action)| model.act(*process, *thread, action));
        before.iter().for_each(|step| talk_nonsense(&mut model, step));
        let mut saved = model.world.save(model.vms[vm]);
        model.restore(vm, &saved).unwrap();
        model.is_altered = true;
        // Each change that is accepted stays, so that they add up.
        for (index, value) in changes {
            let (index, mut counts) = (index.index(saved.len()), outcomes.get());
            let old = std::mem::replace(&mut saved[index], value);
            let is_accepted = old != value && model.restore(vm, &saved).is_ok();
            saved[index] = if is_accepted { value } else { old };
            counts[usize::from(is_accepted)] += usize::from(old != value);
            outcomes.set(counts);
        }
        after.iter().for_each(|step| talk_nonsense(&mut model, step));
        assert_leaves_nothing(model);
        Ok(())
    });
    outcome.unwrap();
    assert!(outcomes.get().iter().all(|&count| count > 2000), "{:?}", outcomes.get());
}

const OBJECT: PtrCookie = PtrCookie { ptr: 0x5ec7e7, cookie: 0xc00c1e };

/// A manager in one VM, which holds and watches an object of a client in another and is serving
/// that client's call.
fn entangled() -> (World, [VmId; 2], [Actor; 2]) {
    let mut world = World::new();
    let vms = [world.vm(), world.vm()];
    let [manager, client] = [world.open(vms[0], 1), world.open(vms[1], 0x1234567)];
    world.ioctl(manager, Ioctl::SetContextManager(0)).unwrap();
    world.call(client, 0, false, &Memory::of(&[FlatObject::local(OBJECT, true, 0)]));
    world.read(client);
    world.read(manager);
    let watch = Command::RequestDeathNotification(HandleCookie { handle: Handle(1), cookie: 7 });
    let commands = [Command::IncrefsDone(OBJECT), Command::AcquireDone(OBJECT)];
    commands.into_iter().for_each(|command| world.write(client, command).unwrap());
    world.write(manager, watch).unwrap();
    (world, vms, [manager, client])
}

#[test]
fn to_a_restored_vm_the_others_have_died() {
    let (mut world, vms, _) = entangled();
    let saved = vms.map(|vm| world.save(vm));
    let client = (world.restore(vms[1], &saved[1]).unwrap()[0].1, 0);
    assert_eq!(world.read(client), [Return::DeadReply]);
    assert_eq!(world.read(client), [Return::Release(OBJECT), Return::Decrefs(OBJECT)]);

    let manager = (world.restore(vms[0], &saved[0]).unwrap()[0].1, 0);
    assert_eq!(world.read((manager.0, 1)), [Return::DeadBinder(7)]);
    world.write(manager, Command::Reply(header(0, 0, false, &Memory::default()))).unwrap();
    assert_eq!(world.read(manager), [Return::TransactionComplete]);
    assert_eq!(world.read(client), []);
    world.call(manager, 1, false, &Memory::default());
    assert_eq!(world.read(manager), [Return::DeadReply]);

    world.call(client, 0, false, &Memory::default());
    assert!(matches!(world.read(manager)[..], [Return::Transaction(_)]));
}

#[test]
fn a_snapshot_has_neither_the_pids_nor_the_pointers_of_another_vm() {
    let (mut world, vms, _) = entangled();
    let marks = [
        postcard::to_stdvec(&0x1234567i32).unwrap(),
        postcard::to_stdvec(&OBJECT.ptr).unwrap(),
        postcard::to_stdvec(&OBJECT.cookie).unwrap(),
    ];
    let found = vms.map(|vm| world.save(vm)).map(|saved| {
        marks.each_ref().map(|mark| saved.windows(mark.len()).any(|window| window == mark))
    });
    assert_eq!(found, [[false; 3], [true; 3]]);
}

#[test]
fn a_snapshot_gets_no_context_that_is_taken_or_kept_for_another_vm() {
    let (mut world, vms, _) = entangled();
    let saved = world.save(vms[0]);
    let snapshot = Snapshot::check(&saved, &VmConfig::new("clone"), 1).unwrap();
    let clone = world.core.add_vm(VmConfig::new("clone"));
    let [kept, own] = ["vm", "clone"].map(|name| world.core.add_context(Some(name)));
    for (context, lost) in [(world.context, &[0][..]), (kept, &[0]), (own, &[])] {
        let restored = world.core.restore_vm(clone, &snapshot, &[context], 256, Duration::ZERO);
        assert_eq!(restored.lost_contexts, lost);
        let processes = world.core.processes();
        let process = processes.iter().find(|it| it.party.process == restored.processes[0]);
        assert_eq!(process.unwrap().is_manager, lost.is_empty());
    }
}

#[test]
fn a_snapshot_is_refused_beyond_each_budget() {
    let (mut world, vms, [manager, _]) = entangled();
    let mut secret = header(0, 0, true, &Memory::default());
    secret.flags |= binder_abi::TransactionFlags::CLEAR_BUF;
    let neighbour = world.open(vms[0], 2);
    world.write(neighbour, Command::Transaction(secret)).unwrap();
    world.call(manager, 1, false, &Memory::default());
    let saved = world.save(vms[0]);
    for resource in Resource::all().filter(|&resource| resource != Resource::MappingPercent) {
        let refusal = Snapshot::check(&saved, &VmConfig::new("vm").limit(resource, 0), 1).err();
        assert_eq!(refusal, Some(SnapshotError::OverBudget(resource)));
    }
    let check = |bytes: &[u8]| Snapshot::check(bytes, &VmConfig::new("vm"), 1).err();
    assert_eq!(check(&saved), None);
    assert_eq!(check(&[&[9], &saved[1..]].concat()), Some(SnapshotError::Newer(9)));
    assert!((0..saved.len()).all(|length| check(&saved[..length]).is_some()));
}

#[test]
fn watches_on_what_has_come_from_a_vm_that_is_gone_count_against_a_budget() {
    let (mut world, vms, _) = entangled();
    let saved = world.save(vms[0]);
    world.core.configure_vm(vms[0], VmConfig::new("vm").limit(Resource::Watches, 3));
    let manager = (world.restore(vms[0], &saved).unwrap()[0].1, 0);
    let watch = HandleCookie { handle: Handle(1), cookie: 7 };
    let again = |_: &u32| {
        world.write(manager, Command::ClearDeathNotification(watch)).unwrap();
        world.write(manager, Command::RequestDeathNotification(watch)).is_ok()
    };
    assert_eq!((0..10).take_while(again).count(), 3);
}
