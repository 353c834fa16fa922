// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Shared services, against managers that are slow, odd or hostile. Real ones are tested in guests.

use std::time::{Duration, Instant};

use binder_abi::{Command, FlatObject, Handle, TransactionData, TransactionFlags};
use binder_service_manager::Dialect;
use testbed::Daemon;
use virtio_binder_client::Payload;
use zerocopy::IntoBytes;

use crate::fake_manager::FakeManager;
use crate::fixture::*;

fn sharing(levels: [u32; 2]) -> Daemon {
    let vm = |name: &str, level: u32| {
        format!("[[vm]]\nname = '{name}'\nown_manager = ['binder']\nandroid_api = {level}\n")
    };
    daemon_with(
        &(vm("a", levels[0])
            + &vm("b", levels[1])
            + "[[share]]\nservice = 'here'\nfrom = 'a'\nto = ['b']\nas = 'there'"),
    )
}

fn source(daemon: &Daemon, level: u32) {
    let mut source = FakeManager::new(&attach(daemon, "a"), level);
    source.names.insert("here".into(), object(5));
    source.run();
}

#[track_caller]
fn shows(daemon: &Daemon, text: &str) {
    daemon.ask_until(&["status"], text).unwrap();
}

#[test]
fn a_share_crosses_api_levels_and_says_what_it_waits_for() {
    let daemon = sharing([31, 35]);
    shows(&daemon, "share here from a to b as there: waiting for a service manager in VM a");
    source(&daemon, 31);
    shows(&daemon, "waiting for a service manager in VM b");
    let mut target = FakeManager::new(&attach(&daemon, "b"), 35);
    shows(&daemon, "waiting for the service manager in VM b to answer");
    let codes = [(); 3].map(|()| {
        let asked = target.next().unwrap();
        target.answer(&asked).unwrap();
        (asked.header.code, asked.header.sender_euid)
    });
    assert_eq!(
        (codes, target.names["there"].handle()),
        ([(15, 1000), (2, 1000), (3, 1000)], Some(Handle(1)))
    );
    target.run();
    shows(&daemon, "there: live");
    daemon.ask(&["vm", "remove", "a"]).unwrap();
    shows(&daemon, "waiting for VM a to be added");
}

#[test]
fn a_share_that_waits_for_a_manager_tries_once_a_second() {
    let daemon = sharing([35, 35]);
    shows(&daemon, "waiting for a service manager in VM a");
    let tasks = std::fs::read_dir(format!("/proc/{}/task", daemon.pid())).unwrap();
    let mut files = tasks.map(|task| task.unwrap().path().join("status"));
    let read = |file: &std::path::Path| std::fs::read_to_string(file).unwrap_or_default();
    let share = files.find(|file| read(file).starts_with("Name:\tshare\n")).unwrap();
    let sleeps = || {
        let status = read(&share);
        let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
        count.unwrap().trim().parse::<u64>().unwrap()
    };
    let (start, before) = (Instant::now(), sleeps());
    // That nothing happens has no event.
    std::thread::sleep(Duration::from_secs(2));
    let count = sleeps() - before;
    assert!(count <= 5 * (1 + start.elapsed().as_secs()), "it slept {count} times");
}

#[test]
fn a_name_that_the_target_registers_at_the_last_moment_is_not_replaced() {
    let daemon = sharing([36, 36]);
    source(&daemon, 36);
    let b = attach(&daemon, "b");
    let (mut target, own) =
        (FakeManager::new(&b, 36), b.open_process("binder", 7, MAPPING).unwrap());
    let check = target.next().unwrap();
    let (code, add) = Dialect::new(36, "binder").unwrap().add("there", object(9).into());
    attempt(&own, 1, Command::Transaction(TransactionData { code, ..Default::default() }), &add);
    target.answer(&check).unwrap();
    target.run();
    shows(&daemon, "VM b has its own service there");
}

#[test]
fn a_managers_lies_register_nothing() {
    let daemon = sharing([36, 36]);
    let (source, target) =
        (FakeManager::new(&attach(&daemon, "a"), 36), FakeManager::new(&attach(&daemon, "b"), 36));
    let success = || Payload::default().with_i32(0);
    let lies = [
        (
            TransactionFlags::empty(),
            Payload::bytes(
                &[&[0; 4], FlatObject::remote(Handle(0), true, 0).as_bytes(), &[12, 0, 0, 0]]
                    .concat(),
            ),
            "is malformed",
        ),
        (TransactionFlags::STATUS_CODE, Payload::default().with_i32(-1), "status -1"),
        (
            TransactionFlags::CLEAR_BUF,
            success().with_object(FlatObject::local(Default::default(), false, 0)),
            "is malformed",
        ),
        (TransactionFlags::empty(), Payload::bytes(&vec![0xff; 2 << 20]), "the transaction failed"),
    ];
    for (flags, reply, complaint) in lies {
        source.reply(&source.next().unwrap(), flags, &reply).unwrap();
        shows(&daemon, complaint);
    }
    target.process.expect_nothing();
}

#[test]
fn each_of_androids_refusals_comes_with_its_cure() {
    let exception = |code: i32, text: &str| Payload::default().with_i32(code).with_str(text);
    let declare = "; declare there in the VINTF manifest of VM b";
    let allow = "; let [broker]'s security_context add there in the SELinux policy of VM b";
    let long = format!("\x1b{}", "x".repeat(1000));
    for (reply, expected) in [
        (
            exception(-3, "VINTF declaration error."),
            format!("-3, \"VINTF declaration error.\"{declare}"),
        ),
        (exception(-3, ""), format!("the answer is exception -3{declare}")),
        (exception(-3, "Invalid service name."), "name.\"; choose another name".into()),
        (exception(-1, "SELinux denied."), format!("-1, \"SELinux denied.\"{allow}\n")),
        (exception(-1, "App UIDs cannot add services."), "services.\"; give [broker] a uid".into()),
        (exception(-1, ""), format!("-1{allow}, and give [broker] a uid")),
        (exception(-5, &long), format!("-5, \"\\u{{1b}}{}\"; ", "x".repeat(199))),
    ] {
        let daemon = sharing([36, 36]);
        source(&daemon, 36);
        let mut target = FakeManager::new(&attach(&daemon, "b"), 36);
        target.answer(&target.next().unwrap()).unwrap();
        target.reply(&target.next().unwrap(), TransactionFlags::empty(), &reply).unwrap();
        let log = daemon.wait_for("to agree").unwrap() + "\n";
        assert!(log.contains(&expected), "{log}");
    }
}

#[test]
fn a_live_share_asks_again_only_when_its_own_name_is_registered() {
    let daemon = sharing([36, 36]);
    source(&daemon, 36);
    let b = attach(&daemon, "b");
    let (mut target, own) =
        (FakeManager::new(&b, 36), b.open_process("binder", 7, MAPPING).unwrap());
    let mut next_caller = || {
        let asked = target.next().unwrap();
        target.answer(&asked).unwrap();
        asked.header.sender_pid
    };
    let register = |tid: u32, name: &str| {
        let (code, add) = Dialect::new(36, "binder").unwrap().add(name, object(9).into());
        attempt(
            &own,
            tid,
            Command::Transaction(TransactionData { code, ..Default::default() }),
            &add,
        );
    };
    // The broker, like any caller from another VM, has pid 0.
    assert_eq!([next_caller(), next_caller()], [0, 0]);
    shows(&daemon, "there: live");
    for (tid, name) in (1..).zip(["other", "therefore", "not.there"]) {
        register(tid, name);
        assert_eq!(next_caller(), 7);
        // That nothing happens has no event.
        std::thread::sleep(Duration::from_millis(200));
    }
    register(9, "there");
    assert_eq!([next_caller(), next_caller()], [7, 0]);
    shows(&daemon, "VM b has its own service there");
}
