// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Seeded property tests: random calls, replies and deaths, and random nonsense.

use std::collections::HashSet;
use std::time::Duration;

use binder_abi::*;
use binder_core::{Core, Files, Log, LogCursor, ProcessId, SnapshotError, VmId};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use zerocopy::IntoBytes;

use crate::world::{Actor, Memory, World, header};

pub const PROCESSES: usize = 4;
pub const THREADS: usize = 3;
/// One more thread in each process serves, at the end, the calls that the others are too busy for.
const ALL_THREADS: usize = THREADS + 1;

pub fn runner() -> TestRunner {
    let cases = if std::env::var_os("TESTBED_LONG").is_some() { 50_000 } else { 1000 };
    TestRunner::new(Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })
}

#[derive(Clone, Debug)]
pub enum Action {
    /// The VM, if it is another one, dies during the copy.
    Call {
        handle: u32,
        oneway: bool,
        objects: Vec<(bool, u32)>,
        meanwhile: Option<usize>,
    },
    Reply {
        objects: Vec<(bool, u32)>,
        meanwhile: Option<usize>,
    },
    Read,
    Block,
    Free,
    Watch(u32),
    Release(u32),
    ExitThread,
    CloseProcess,
    ResetVm,
}

pub fn action() -> impl Strategy<Value = Action> {
    let objects = || prop::collection::vec((prop::bool::weighted(0.8), 1..3u32), 0..3);
    let meanwhile = || prop::option::weighted(0.01, 0..2usize);
    prop_oneof![
        60 => (0..3u32, prop::bool::weighted(0.2), objects(), meanwhile())
            .prop_map(|(handle, oneway, objects, meanwhile)| Action::Call { handle, oneway, objects, meanwhile }),
        15 => (objects(), meanwhile()).prop_map(|(objects, meanwhile)| Action::Reply { objects, meanwhile }),
        40 => Just(Action::Read),
        20 => Just(Action::Block),
        8 => Just(Action::Free),
        3 => (0..3u32).prop_map(Action::Watch),
        1 => (0..3u32).prop_map(Action::Release),
        2 => Just(Action::ExitThread),
        1 => Just(Action::CloseProcess),
        1 => Just(Action::ResetVm),
    ]
}

/// A call's number, which travels as its code and as its reply's.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Frame {
    Sent(u32),
    Received(u32),
}

#[derive(Default)]
struct Thread {
    stack: Vec<Frame>,
    blocked: bool,
}

#[derive(Default)]
struct Process {
    id: ProcessId,
    threads: [Thread; ALL_THREADS],
    buffers: Vec<u64>,
}

/// Programs that keep to the protocol, and what each of them expects.
#[derive(Default)]
pub struct Model {
    pub world: World,
    pub vms: [VmId; 2],
    processes: [Process; PROCESSES],
    /// For each call, the first of its chain.
    chains: Vec<u32>,
    delivered: HashSet<u32>,
    replies: usize,
    pub dead_replies: usize,
    deepest: usize,
    /// An altered snapshot has been restored, so any process may be the manager.
    pub is_altered: bool,
}

impl Model {
    pub fn new() -> Self {
        Self::with_vms(|world| [world.vm(), world.vm()])
    }

    pub fn with_vms(vms: impl FnOnce(&mut World) -> [VmId; 2]) -> Self {
        let mut world = World::new();
        world.has_users = true;
        let mut model = Self { vms: vms(&mut world), world, ..Self::default() };
        (0..PROCESSES).for_each(|process| model.open(process));
        model
    }

    /// A process that the snapshot lacks is opened anew.
    pub fn restore(&mut self, vm: usize, bytes: &[u8]) -> Result<(), SnapshotError> {
        let (vms, restored) = (self.vms, self.world.restore(self.vms[vm], bytes)?);
        for process in (0..PROCESSES).filter(|process| vms[process % 2] == vms[vm]) {
            self.processes[process].id = match restored.iter().find(|it| it.0 == pid(process)) {
                Some(&(_, id)) => id,
                None => self.world.open(vms[vm], pid(process)).0,
            };
        }
        Ok(())
    }

    pub fn reset(&mut self, vm: usize) {
        self.world.core.reset_vm(self.vms[vm]);
        self.reopen_vm(vm);
    }

    fn open(&mut self, process: usize) {
        self.open_with(process, Ioctl::SetContextManager(0));
    }

    fn open_with(&mut self, process: usize, become_manager: Ioctl) {
        let actor = self.world.open(self.vms[process % 2], pid(process));
        self.processes[process] = Process { id: actor.0, ..Process::default() };
        if process == 0 {
            let result = self.world.ioctl(actor, become_manager);
            assert!(result.is_ok() || self.is_altered, "{result:?}");
        }
    }

    fn reopen_vm(&mut self, vm: usize) {
        (vm..PROCESSES).step_by(2).for_each(|process| self.open(process));
    }

    fn actor(&self, process: usize, thread: usize) -> Actor {
        (self.processes[process].id, thread.try_into().unwrap())
    }

    /// Checks the returns against the thread's stack, and acts on them as a library would.
    fn take(&mut self, process: usize, thread: usize, returns: &[Return], mut sent_oneway: bool) {
        let actor = self.actor(process, thread);
        for value in returns {
            let stack = &mut self.processes[process].threads[thread].stack;
            let mut answer = None;
            match *value {
                Return::Transaction(data) => {
                    assert!(self.delivered.insert(data.code), "call {} came twice", data.code);
                    match stack.last() {
                        Some(Frame::Sent(own)) => {
                            assert_eq!(self.chains[*own as usize], self.chains[data.code as usize])
                        }
                        top => assert_eq!(top, None, "a busy thread was given a call"),
                    }
                    stack.extend(
                        (!data.flags.contains(TransactionFlags::ONE_WAY))
                            .then_some(Frame::Received(data.code)),
                    );
                    self.deepest = self.deepest.max(stack.len());
                }
                Return::Reply(data) => {
                    assert_eq!(stack.pop(), Some(Frame::Sent(data.code)));
                    self.replies += 1;
                }
                Return::TransactionComplete | Return::DeadReply | Return::FailedReply
                    if sent_oneway =>
                {
                    sent_oneway = false
                }
                Return::DeadReply | Return::FailedReply => {
                    assert!(
                        matches!(stack.pop(), Some(Frame::Sent(_))),
                        "an outcome came for no call"
                    );
                    self.dead_replies += usize::from(*value == Return::DeadReply);
                }
                Return::Increfs(object) => answer = Some(Command::IncrefsDone(object)),
                Return::Acquire(object) => answer = Some(Command::AcquireDone(object)),
                Return::DeadBinder(cookie) => answer = Some(Command::DeadBinderDone(cookie)),
                _ => {}
            }
            let objects =
                value.transaction().map_or(Vec::new(), |data| self.world.objects(actor.0, data));
            self.processes[process].buffers.extend(value.transaction().map(|data| data.buffer));
            for command in
                objects.iter().filter_map(FlatObject::handle).map(Command::Acquire).chain(answer)
            {
                self.world.write(actor, command).unwrap();
            }
        }
    }

    pub fn collect_blocked_reads(&mut self) {
        for (process, thread) in all_threads() {
            if self.processes[process].threads[thread].blocked
                && let Some(result) = self.world.finished(self.actor(process, thread))
            {
                self.processes[process].threads[thread].blocked = false;
                self.take(process, thread, &result.unwrap_or_default(), false);
            }
        }
    }

    /// Returns whether there was anything.
    fn read(&mut self, process: usize, thread: usize, sent_oneway: bool) -> bool {
        let returns = self.world.read(self.actor(process, thread));
        self.take(process, thread, &returns, sent_oneway);
        !returns.is_empty()
    }

    fn send(
        &mut self,
        process: usize,
        thread: usize,
        command: impl FnOnce(&Memory) -> Command,
        objects: &[(bool, u32)],
        meanwhile: Option<usize>,
    ) {
        let object = |&(own, id): &(bool, u32)| match own {
            true => FlatObject::local(PtrCookie { ptr: id.into(), cookie: 0 }, true, 0),
            false => FlatObject::remote(Handle(id), true, 0),
        };
        let memory = Memory::of(&objects.iter().map(object).collect::<Vec<_>>());
        let command = command(&memory);
        let (vms, mut died) = (self.vms, None);
        let kill = |core: &mut binder_core::Core| {
            died = meanwhile.filter(|&vm| vm != process % 2).inspect(|&vm| core.reset_vm(vms[vm]));
        };
        self.world.write_with(self.actor(process, thread), command, &memory, kill).unwrap();
        died.into_iter().for_each(|vm| self.reopen_vm(vm));
        self.read(process, thread, matches!(command, Command::Transaction(data) if data.flags.contains(TransactionFlags::ONE_WAY)));
    }

    pub fn act(&mut self, process: usize, thread: usize, action: &Action) {
        let actor = self.actor(process, thread);
        if self.processes[process].threads[thread].blocked {
            self.world.core.interrupt(actor.0, actor.1);
            self.collect_blocked_reads();
        }
        let state = &mut self.processes[process].threads[thread];
        match (action, state.stack.last().copied()) {
            (
                &Action::Call { handle, oneway, ref objects, meanwhile },
                top @ (None | Some(Frame::Received(_))),
            ) => {
                let call = self.chains.len().try_into().unwrap();
                self.chains.push(if let Some(Frame::Received(outer)) = top {
                    self.chains[outer as usize]
                } else {
                    call
                });
                state.stack.extend((!oneway).then_some(Frame::Sent(call)));
                self.send(
                    process,
                    thread,
                    |memory| Command::Transaction(header(handle, call, oneway, memory)),
                    objects,
                    meanwhile,
                );
            }
            (Action::Reply { objects, meanwhile }, Some(Frame::Received(call))) => {
                state.stack.pop();
                self.send(
                    process,
                    thread,
                    |memory| Command::Reply(header(0, call, false, memory)),
                    objects,
                    *meanwhile,
                );
            }
            (Action::Block, _) => {
                state.blocked = true;
                self.world.start_read(actor, false, 256).unwrap();
            }
            (Action::Free, _) => {
                for buffer in std::mem::take(&mut self.processes[process].buffers) {
                    self.world.write(actor, Command::FreeBuffer(buffer)).unwrap();
                }
            }
            (&Action::Watch(handle), _) => {
                let watch = HandleCookie { handle: Handle(handle), cookie: handle.into() };
                self.world.write(actor, Command::RequestDeathNotification(watch)).unwrap();
            }
            (&Action::Release(handle), _) => {
                self.world.write(actor, Command::Release(Handle(handle))).unwrap()
            }
            (Action::ExitThread, _) => {
                state.stack.clear();
                self.world.ioctl(actor, Ioctl::ThreadExit(0)).unwrap();
            }
            (Action::CloseProcess, _) => {
                self.world.core.close(actor.0);
                self.open(process);
            }
            (Action::ResetVm, _) => self.reset(process % 2),
            _ => drop(self.read(process, thread, false)),
        }
        self.collect_blocked_reads();
    }

    /// Has every thread read and reply until nothing moves. No call may be left open then.
    pub fn finish(&mut self) {
        let reply = Action::Reply { objects: Vec::new(), meanwhile: None };
        let mut quiet_rounds = 0;
        while quiet_rounds < 2 {
            quiet_rounds += 1;
            for (process, thread) in all_threads() {
                self.act(process, thread, &Action::Free);
                let serves = matches!(
                    self.processes[process].threads[thread].stack.last(),
                    Some(Frame::Received(_))
                );
                if serves {
                    self.act(process, thread, &reply);
                }
                if serves || self.read(process, thread, false) {
                    quiet_rounds = 0;
                }
            }
        }
        for (process, thread) in all_threads() {
            assert_eq!(self.processes[process].threads[thread].stack, []);
        }
    }
}

fn pid(process: usize) -> i32 {
    process.try_into().unwrap()
}

fn all_threads() -> impl Iterator<Item = (usize, usize)> {
    (0..PROCESSES).flat_map(|process| (0..ALL_THREADS).map(move |thread| (process, thread)))
}

#[test]
fn every_call_has_exactly_one_outcome_and_nothing_is_left() {
    let reached = std::cell::Cell::new((0, 0, 0));
    let steps = prop::collection::vec((0..PROCESSES, 0..THREADS, action()), 0..400);
    let outcome = runner().run(&steps, |steps| {
        let mut model = Model::new();
        steps.iter().for_each(|(process, thread, action)| model.act(*process, *thread, action));
        model.finish();
        model.processes.iter().for_each(|process| model.world.core.close(process.id));
        prop_assert!(model.world.core.is_empty());
        let (replies, dead_replies, deepest) = reached.get();
        reached.set((
            replies + model.replies,
            dead_replies + model.dead_replies,
            model.deepest.max(deepest),
        ));
        Ok(())
    });
    outcome.unwrap();
    let (replies, dead_replies, deepest) = reached.get();
    assert!(
        replies > 1000 && dead_replies > 1000 && deepest >= 4,
        "the cases are too shallow: {:?}",
        reached.get()
    );
}

/// Mostly numbers that mean something, and now and then any.
fn word() -> impl Strategy<Value = u64> {
    prop_oneof![20 => 0..3u64, 6 => (0..12u64).prop_map(|n| 8 * n), 1 => any::<u64>(), 1 => (0..9u64).prop_map(u64::wrapping_neg)]
}

fn any_object() -> impl Strategy<Value = Vec<u8>> {
    let kinds = [
        FlatObject::BINDER,
        FlatObject::WEAK_BINDER,
        FlatObject::HANDLE,
        FlatObject::WEAK_HANDLE,
        FdObject::TYPE,
        BufferObject::TYPE,
        BufferObject::TYPE,
        FdArrayObject::TYPE,
    ];
    (
        prop::sample::select(kinds.to_vec()),
        prop::sample::select(vec![0u32, 1, 0x1100]),
        [word(), word(), word(), word()],
    )
        .prop_map(|(kind, flags, words)| {
            [kind.as_bytes(), flags.as_bytes(), words.as_bytes()].concat()
        })
}

fn any_command() -> impl Strategy<Value = (Command, Memory)> {
    let small =
        (3..25u32, word(), word()).prop_filter_map("no such command", |(number, first, second)| {
            // The last are a bridge's.
            let number = if number < 22 { number } else { 128 + number % 2 };
            let decode = |size: u32| {
                let code = (u32::from(size > 0) << 30) | (size << 16) | 0x6300 | number;
                Command::decode(&[code.as_bytes(), first.as_bytes(), second.as_bytes()].concat())
                    .ok()
                    .map(|(command, _)| command)
            };
            Some(([0, 4, 8, 12, 16].into_iter().find_map(decode)?, Memory::default()))
        });
    let objects = prop::collection::vec(any_object(), 0..4);
    let transaction = (
        any::<bool>(),
        0..3u32,
        0..0x80u32,
        objects,
        prop::option::weighted(0.1, (0..4usize, word())),
    );
    let transaction = transaction.prop_map(|(is_reply, handle, flags, objects, lie)| {
        let offsets = (0..objects.len() as u64).map(|index| 8 + 40 * index).collect();
        let mut memory = Memory { data: [vec![0; 8], objects.concat()].concat(), offsets };
        let data = TransactionData {
            flags: TransactionFlags::from_bits_retain(flags),
            ..header(handle, 0, false, &memory)
        };
        let mut sent = TransactionDataSg { data, buffers_size: 256 };
        if let Some((field, value)) = lie {
            let sizes =
                [&mut sent.data.data_size, &mut sent.data.offsets_size, &mut sent.buffers_size];
            sizes
                .into_iter()
                .chain(&mut memory.offsets)
                .skip(field)
                .take(1)
                .for_each(|field| *field = value);
        }
        (if is_reply { Command::ReplySg(sent) } else { Command::TransactionSg(sent) }, memory)
    });
    prop_oneof![small, transaction]
}

/// A process, a thread, what else it does, and its command.
pub type Nonsense = (usize, usize, u32, (Command, Memory));

pub fn nonsense() -> impl Strategy<Value = Nonsense> {
    (0..PROCESSES, 0..THREADS, 0..60u32, any_command())
}

fn write_logs(core: &Core, vms: &[VmId]) {
    for &vm in vms {
        for log in [Log::State, Log::Stats, Log::FailedTransactions] {
            let (mut cursor, mut text) =
                (LogCursor::new(log, vm, Duration::ZERO, 0), String::new());
            while core.write_log(&mut cursor, &mut text).unwrap() {}
            assert!(text.is_empty() || text.ends_with('\n'), "{text}");
        }
    }
}

pub fn talk_nonsense(
    model: &mut Model,
    &(process, thread, choice, (command, ref memory)): &Nonsense,
) {
    let (actor, world) = (model.actor(process, thread), &mut model.world);
    world.sender.files = Files { token: 1, count: usize::from(choice % 8 == 0), error: None };
    // Another VM can ask for its logs while a payload is being copied.
    let vms = if choice % 10 == 5 { &model.vms[..] } else { &[] };
    let _ = world.write_with(actor, command, memory, |core| write_logs(core, vms));
    write_logs(&world.core, vms);
    let id = world.core.thread(actor.0, actor.1);
    match choice {
        0 => _ = world.ioctl(actor, Ioctl::ThreadExit(0)),
        1 => drop(world.core.begin_freeze(actor.0)),
        2 => drop(world.core.finish_freeze(actor.0)),
        3..6 => world.core.thaw(actor.0),
        6 => world.core.flush(actor.0),
        7..12 => world.core.interrupt(actor.0, actor.1),
        12 => {
            world.core.close(actor.0);
            model.open(process);
        }
        13 if process == 0 => {
            world.core.close(actor.0);
            model.open_with(process, Ioctl::BecomeBridge(0));
        }
        13..20 => {}
        _ => {
            let _ = world.start_read(actor, choice > 24, if choice % 7 == 0 { 70 } else { 256 });
            match (choice % 9, world.core.thread(actor.0, actor.1).and(id)) {
                (0, Ok(id)) => drop(world.core.reject(id)),
                (1 | 2, Ok(id)) => drop(world.core.accept(id, &[5])),
                (3, Ok(id)) => drop(world.core.accept(id, &[])),
                _ => {}
            }
        }
    }
    model.world.finished(actor);
}

#[test]
fn no_sequence_of_nonsense_panics_or_leaks() {
    let steps = prop::collection::vec(nonsense(), 0..150);
    let outcome = runner().run(&steps, |steps| {
        let mut model = Model::new();
        if steps.len() % 2 == 0 {
            model.world.core.close(model.actor(0, 0).0);
            model.open_with(0, Ioctl::BecomeBridge(0));
        }
        steps.iter().for_each(|step| talk_nonsense(&mut model, step));
        model.vms.into_iter().for_each(|vm| model.world.core.reset_vm(vm));
        prop_assert!(model.world.core.is_empty());
        Ok(())
    });
    outcome.unwrap();
}

/// Plays the steps twice. The second time, the core is saved and restored before the marked ones.
fn restoring_changes_no_effect<Step: std::fmt::Debug>(
    step: impl Strategy<Value = Step>,
    play: impl Fn(&mut Model, &Step),
) {
    let effects = std::cell::Cell::new(0);
    let steps = prop::collection::vec((prop::bool::weighted(0.05), step), 0..200);
    let outcome = runner().run(&steps, |steps| {
        let [plain, restored] = [false, true].map(|restores| {
            let mut model = Model::new();
            model.world.history = Some(Vec::new());
            for (is_marked, step) in &steps {
                model.world.settle();
                if restores && *is_marked {
                    let saved = postcard::to_stdvec(&model.world.core).unwrap();
                    model.world.core = postcard::from_bytes(&saved).unwrap();
                }
                play(&mut model, step);
            }
            model.vms.into_iter().for_each(|vm| model.world.core.reset_vm(vm));
            model.world.settle();
            assert!(model.world.core.is_empty());
            model.world.history.unwrap()
        });
        effects.set(effects.get() + plain.len());
        prop_assert_eq!(plain, restored);
        Ok(())
    });
    outcome.unwrap();
    assert!(effects.get() > 20_000, "the cases are too shallow: {}", effects.get());
}

#[test]
fn a_core_that_is_saved_and_restored_at_random_steps_gives_the_same_effects() {
    restoring_changes_no_effect((0..PROCESSES, 0..THREADS, action()), |model, step| {
        model.act(step.0, step.1, &step.2)
    });
}

#[test]
fn a_core_that_is_saved_and_restored_amid_nonsense_gives_the_same_effects() {
    restoring_changes_no_effect(nonsense(), talk_nonsense);
}
