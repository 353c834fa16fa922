// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Each budget stops the VM that spends it, and no other.

use binder_abi::{Command, Errno, HandleCookie, Ioctl, Return, TransactionData};
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use testbed::Daemon;
use virtio_binder_client::{Connection, Error, Payload, Process, Result, Wait};
use virtio_binder_protocol as wire;
use zerocopy::IntoBytes;

use crate::fixture::*;

const LIMIT: u32 = 1000;

/// The cap is on the daemon's own memory, of which its threads' stacks take a third.
fn capped(config: &str) -> Daemon {
    let (daemon, cap) = (daemon_with(config), Some(96 << 20));
    prlimit(
        Pid::from_raw(daemon.pid().cast_signed()),
        Resource::Data,
        Rlimit { current: cap, maximum: cap },
    )
    .unwrap();
    daemon
}

/// A VM with a process, and a manager of its own that reads only if it is told to.
struct Spender {
    actor: Process,
    sink: Process,
    vm: Connection,
}

impl Spender {
    /// Whether the transaction is taken. This reads nothing unless it was not.
    fn send(&self, tid: u32, command: Command, payload: &Payload) -> Result<()> {
        let thread = self.actor.thread(tid);
        thread.exchange(&[command], payload, Wait::No)?;
        match thread.ioctl(Ioctl::GetExtendedError(Default::default()))? {
            Ioctl::GetExtendedError(error) if error.param == 0 => Ok(()),
            Ioctl::GetExtendedError(error) => {
                Err(Errno(u16::try_from(-error.param).unwrap()).into())
            }
            other => panic!("{other:?}"),
        }
    }

    fn raw(&self, op: u32, process: u32, body: &[u8]) -> Result<()> {
        self.vm.transport().request(op, process, 1, body)?.ok().map(drop)
    }
}

/// `spend` succeeds `count` times, and from then on fails with `errno`.
fn reaches(
    budget: &str,
    limit: u32,
    count: u32,
    errno: Errno,
    spend: impl Fn(&Spender, u32) -> Result<()>,
) {
    let daemon = capped(&format!("[[vm]]\nname = 'c'\nbudgets.{budget} = {limit}"));
    let [a, b, c] = ["a", "b", "c"].map(|vm| attach(&daemon, vm));
    let actor = c.open_process("hwbinder", 7, MAPPING).unwrap();
    actor.thread(1).ioctl(Ioctl::Version(0)).unwrap();
    let spender = Spender { sink: manager_on(&c, "hwbinder"), actor, vm: c };
    (0..count).for_each(|nth| {
        spend(&spender, nth).unwrap_or_else(|error| panic!("{budget} {nth}: {error}"))
    });
    let refusal = spend(&spender, count);
    assert!(matches!(refusal, Err(Error::Refused(got)) if got == errno), "{budget}: {refusal:?}");
    assert!(daemon.wait_for(&format!("budget for {budget}")).unwrap().contains("VM c"));
    round_trip(&process(&b), &manager(&a), b"undisturbed");

    // A new session starts with nothing spent.
    let _again = Connection::over(spender.vm.transport().clone()).unwrap();
    let used = &json(&daemon, "status")["vms"][2]["budgets"][budget]["used"];
    assert!(used.is_null() || *used == 0, "{budget}: {used}");
}

#[test]
fn processes() {
    let open =
        [wire::Open { name_size: 6, ..Default::default() }.as_bytes(), b"binder", &[0; 4]].concat();
    reaches("processes", LIMIT, LIMIT - 2, Errno::ENOMEM, |vm, nth| {
        vm.raw(wire::OP_OPEN, 10 + nth, &open)
    });
}

#[test]
fn private_devices() {
    reaches("private_devices", LIMIT, LIMIT, Errno::ENOSPC, |vm, nth| {
        vm.raw(
            wire::OP_OPEN,
            10 + nth,
            &[wire::Open { instance: 1 + nth, ..Default::default() }.as_bytes(), &[0; 4]].concat(),
        )
    });
}

#[test]
fn request_bytes() {
    reaches("request_bytes", 8192, 2, Errno::EMSGSIZE, |vm, nth| {
        vm.raw(wire::OP_FLUSH, vm.actor.id(), &vec![0; 8167 + nth as usize])
    });
}

#[test]
fn threads() {
    reaches("threads", LIMIT, LIMIT - 2, Errno::ENOMEM, |vm, nth| {
        vm.actor.thread(2 + nth).ioctl(Ioctl::Version(0)).map(drop)
    });
}

#[test]
fn nodes_and_handles() {
    // The manager is a node too.
    for (budget, count) in [("nodes", LIMIT - 1), ("handles", LIMIT)] {
        reaches(budget, LIMIT, count, Errno::ENOMEM, |vm, nth| {
            vm.send(1, call(ONEWAY), &Payload::default().with_object(object(nth.into())))
        });
    }
}

#[test]
fn watches() {
    let watch = HandleCookie::default();
    let commands = [
        Command::Acquire(watch.handle),
        Command::RequestDeathNotification(watch),
        Command::ClearDeathNotification(watch),
    ];
    reaches("watches", LIMIT, LIMIT, Errno::ENOMEM, |vm, _| {
        vm.actor.thread(1).exchange(&commands, &Payload::default(), Wait::No).map(drop)
    });
}

#[test]
fn queued_work() {
    for (budget, flags) in [("buffers", ONEWAY), ("completions", ONEWAY), ("calls", SYNC)] {
        reaches(budget, LIMIT, LIMIT, Errno::ENOMEM, |vm, nth| {
            vm.send(1 + nth, call(flags), &Payload::default())
        });
    }
}

#[test]
fn staged_bytes() {
    reaches("staged_bytes", 500_000, 5, Errno::ENOMEM, |vm, nth| {
        vm.send(1 + nth, call(SYNC), &Payload::bytes(&[0; 100_000]))
    });
}

#[test]
fn stack_depth() {
    // The two call each other back, deeper and deeper.
    reaches("stack_depth", LIMIT, LIMIT / 2, Errno::ENOMEM, |vm, _| {
        vm.send(1, call(SYNC), &Payload::default().with_object(object(1)))?;
        vm.sink.read();
        attempt(&vm.sink, 1, call_to(1, SYNC), &Payload::default());
        vm.actor.read();
        Ok(())
    });
}

#[test]
fn a_caller_that_frees_no_replies_spends_nothing_that_the_service_needs_for_others() {
    let daemon = capped("[[vm]]\nname = 'a'\nbudgets.buffers = 10");
    let [a, b, c] = ["a", "b", "c"].map(|vm| attach(&daemon, vm));
    let (server, hoarder) = (manager(&a), process(&c));
    let mut outcomes = Vec::new();
    for _ in 0..12 {
        hoarder.call_manager(b"");
        server.receive();
        attempt(&server, 1, Command::Reply(TransactionData::default()), &Payload::default());
        outcomes.push(hoarder.read().pop().unwrap().name());
    }
    assert_eq!(outcomes[9..], ["BR_REPLY", "BR_FAILED_REPLY", "BR_FAILED_REPLY"]);
    round_trip(&process(&b), &server, b"undisturbed");
}

#[test]
fn one_foreign_vm_cannot_fill_a_services_buffer() {
    let floods = [(SYNC, 4096, 192), (ONEWAY, 4096, 96), (SYNC, MAPPING as usize, 1)];
    for (flags, size, count) in floods {
        let daemon = capped("");
        let [a, b, c] = ["a", "b", "c"].map(|vm| attach(&daemon, vm));
        let (_server, client, flooder) = (manager(&a), process(&b), process(&c));
        let is_taken = |process: &Process, tid: u32, size: usize| {
            !attempt(process, tid, call(flags), &Payload::bytes(&vec![0; size]))
                .contains(&Return::FailedReply)
        };
        assert_eq!((1..).take_while(|&tid| is_taken(&flooder, tid, size)).count(), count);
        daemon
            .wait_for(
                "VM c: a transaction from pid 100 failed with BR_FAILED_REPLY: its VM's share",
            )
            .unwrap();
        assert!(is_taken(&client, 1, 100_000));
        if count == 1 {
            assert_eq!(
                flooder.read().pop(),
                Some(Return::FailedReply),
                "the call that filled it gives way"
            );
        }
    }
}

/// Has a process send new objects to a manager until that fails, and returns how many it has sent.
fn send_objects_until_refused(sender: &Process, most: u64) -> u64 {
    const AT_ONCE: u64 = 50;
    let is_taken = |batch: &u64| {
        let objects = (0..AT_ONCE).map(|nth| object(1 + batch * AT_ONCE + nth));
        let payload = objects.fold(Payload::default(), Payload::with_object);
        let thread = sender.thread(1);
        thread.exchange(&[call(ONEWAY)], &payload, Wait::No).unwrap();
        let error = thread.ioctl(Ioctl::GetExtendedError(Default::default())).unwrap();
        matches!(error, Ioctl::GetExtendedError(error) if error.param == 0)
    };
    (0..most / AT_ONCE).take_while(is_taken).count() as u64 * AT_ONCE
}

/// One that reads nothing, and has room for many calls.
fn sink(vm: &Connection, device: &str) -> Process {
    let sink = vm.open_process(device, 7, 4 << 20).unwrap();
    sink.thread(1).ioctl(Ioctl::SetContextManager(0)).map(|_| sink).unwrap()
}

fn resident_kib(daemon: &Daemon) -> u64 {
    proc_status(daemon, "RssAnon").parse().unwrap()
}

#[test]
fn a_vm_costs_only_a_part_of_its_memory_over_all_peers_and_no_peer_takes_all_of_that() {
    let daemon = daemon();
    let a = Connection::over(transport(&daemon, "a", |options| options.memory = 64 << 20)).unwrap();
    let (before, peers) = (resident_kib(&daemon), ["b", "c"].map(|vm| attach(&daemon, vm)));
    let devices = [(&peers[0], "binder"), (&peers[1], "hwbinder"), (&a, "vndbinder")];
    let ends = devices.map(|(vm, device)| (process_on(&a, device), sink(vm, device)));
    let counts = ends.each_ref().map(|(sender, _)| send_objects_until_refused(sender, 100_000));
    daemon.wait_for("VM a: a request failed because its budget for memory_percent").unwrap();
    assert!(counts.iter().all(|&count| count > 2500), "{counts:?}");
    let grown = resident_kib(&daemon) - before;
    assert!(grown < 16 << 10, "{grown} KiB for {counts:?}");
    // What is spent on objects does not stop calls that have none.
    assert!(
        !attempt(&ends[0].0, 2, call(SYNC), &Payload::default()).contains(&Return::FailedReply)
    );
}

#[test]
fn copies_of_one_object_count_as_staged_bytes() {
    reaches("staged_bytes", 500_000, 7, Errno::ENOMEM, |vm, nth| {
        let copies = std::iter::repeat_n(object(1), 1200);
        vm.send(1 + nth, call(SYNC), &copies.fold(Payload::default(), Payload::with_object))
    });
}

#[test]
fn the_memory_of_a_burst_goes_back_although_a_later_object_lives_on() {
    let daemon = daemon();
    let a = Connection::over(transport(&daemon, "a", |options| options.memory = 2 << 30)).unwrap();
    let (before, lasting) = (resident_kib(&daemon), [sink(&a, "binder"), process(&a)]);
    let burst = ["hwbinder", "vndbinder"].map(|it| (process_on(&a, it), sink(&a, it)));
    burst.iter().for_each(|it| assert_eq!(send_objects_until_refused(&it.0, 50_000), 50_000));
    assert_eq!(send_objects_until_refused(&lasting[1], 50), 50);
    assert!(resident_kib(&daemon) > before + (20 << 10));
    drop(burst);
    lasting[1].thread(1).ioctl(Ioctl::Version(0)).unwrap();
    for _ in 0..2 {
        let grown = resident_kib(&daemon).saturating_sub(before);
        assert!(grown < 3 << 10, "{grown} KiB");
        reload(&daemon);
    }
}
