// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The subcommands of the control socket.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use binder_abi::{Command, Ioctl, Return, TransactionData, TransactionFlags};
use serde_json::{Value, json};
use testbed::Daemon;
use virtio_binder_client::{Connection, Payload, Process, Wait};

use crate::fixture::*;

const NASTY: &str = "x\"];\n\x1b[2J\\&\u{202e}";

fn named(vm: &Connection, name: &str) -> Process {
    let process = vm.open_named_process("binder", 100, MAPPING, name).unwrap();
    process.thread(1).exchange(&[Command::EnterLooper], &Payload::default(), Wait::No).unwrap();
    process
}

fn request(interface: &str) -> Payload {
    Payload::bytes(&[0; 12]).with_str(interface)
}

/// Two services with one looper each, and a handle to each other.
fn pair(daemon: &Daemon, names: [&str; 2]) -> [Process; 2] {
    let [first, second] =
        [named(&attach(daemon, "a"), names[0]), named(&attach(daemon, "b"), names[1])];
    first.thread(1).ioctl(Ioctl::SetContextManager(0)).unwrap();
    attempt(&second, 1, call(ONEWAY), &Payload::default().with_object(object(1)));
    let buffer = first.read()[0].transaction().unwrap().buffer;
    let keep = [Command::Acquire(binder_abi::Handle(1)), Command::FreeBuffer(buffer)];
    first.thread(1).exchange(&keep, &Payload::default(), Wait::No).unwrap();
    [first, second]
}

#[test]
fn a_busy_pool_and_nested_calls_are_no_deadlock() {
    let daemon = daemon();
    assert_eq!(daemon.ask(&["stacks"]).unwrap(), "no calls are in flight\n");
    let [radio, maps] = pair(&daemon, ["radio", "maps"]);
    attempt(&maps, 2, call(SYNC), &request("demo.IRadio"));
    radio.read();
    attempt(&radio, 2, call_to(1, SYNC), &request("demo.IMaps"));
    maps.read();
    // A client that is no part of it, and has to wait.
    let bystander = named(&attach(&daemon, "c"), "clock");
    attempt(&bystander, 1, call(SYNC), &Payload::default());
    let report = json(&daemon, "stacks");
    assert_eq!(
        (&report["deadlocks"], &report["used_up_pools"][0]["awaited_by"]),
        (&json!([]), &json!([3]))
    );

    // Nested calls reach the threads that wait, and so are no deadlock.
    attempt(&radio, 1, call_to(1, SYNC), &request("demo.IMaps"));
    attempt(&maps, 1, call(SYNC), &request("demo.IRadio"));
    assert_eq!(json(&daemon, "stacks")["deadlocks"], json!([]));
}

#[test]
fn two_wedged_chains_are_named_as_a_cycle() {
    let daemon = daemon();
    let [radio, maps] = pair(&daemon, ["radio", "maps"]);
    let bystander = named(&attach(&daemon, "c"), "clock");
    attempt(&radio, 1, call_to(1, SYNC), &request("demo.IMaps"));
    attempt(&maps, 1, call(SYNC), &request("demo.IRadio"));
    attempt(&bystander, 1, call(SYNC), &Payload::default());
    let report = json(&daemon, "stacks");
    assert_eq!(
        (&report["deadlocks"], &report["chains"][2]["stuck"]),
        (&json!([[1, 2]]), &json!(true))
    );
    assert_eq!(report["chains"][0]["calls"][0]["interface"], "demo.IMaps");
    let text = daemon.ask(&["stacks"]).unwrap();
    assert!(text.contains("DEADLOCK: chain 1 -> chain 2 -> chain 1\n  chain 1 needs a thread of b/maps[100], which chain 2 holds"), "{text}");
}

#[test]
fn status_graph_and_metrics_show_the_state_and_a_guests_name_stays_text() {
    let daemon = daemon();
    let [first, second] = pair(&daemon, [NASTY, "second"]);
    let mut tracer = daemon.trace(&[]).unwrap();
    attempt(&second, 1, call(SYNC), &request("a\"b"));
    first.read();
    assert!(tracer.terminate().unwrap());

    let status = json(&daemon, "status");
    let escaped = r#"x"];\n\u{1b}[2J\&\u{202e}"#;
    assert_eq!(
        status["contexts"][0],
        json!({"device": "binder", "vms": ["a", "b", "c"], "bridged": false, "manager": {"vm": "a", "process": escaped, "pid": 100, "tid": null}})
    );
    let vm = &status["vms"][1];
    assert_eq!(
        [
            &vm["state"],
            &vm["traffic"]["calls"],
            &vm["budgets"]["calls"]["used"],
            &status["vms"][2]["state"]
        ],
        [&json!("attached"), &json!(1), &json!(1), &json!("listening")]
    );
    for text in [
        daemon.ask(&["status"]).unwrap(),
        daemon.ask(&["stacks"]).unwrap(),
        tracer.stdout.lines().join("\n"),
    ] {
        assert!(text.contains(escaped) && !text.contains(['\x1b', '\u{202e}']), "{text}");
    }
    let graph = daemon.ask(&["graph"]).unwrap();
    assert!(
        graph.contains(r#"p0 [label="x\"];\\n\\u{1b}[2J\\&amp;\\u{202e}\npid 100\nservice manager", peripheries=2];"#) && graph.contains(r#"p1 [label="second\npid 100"];"#)
            && graph.contains("p0 -> p1 [label=\"1\"]"),
        "{graph}"
    );
    assert_eq!(json(&daemon, "graph")["managers"], json!([0]));
    let metrics = daemon.ask(&["metrics"]).unwrap();
    assert!(metrics.contains("# TYPE vhost_binder_calls_total counter\nvhost_binder_calls_total{vm=\"a\"} 0\nvhost_binder_calls_total{vm=\"b\"} 1\n"), "{metrics}");
    assert_eq!(json(&daemon, "metrics")["metrics"][0]["samples"][1]["value"], 1);
}

#[test]
fn a_trace_has_calls_and_the_reasons_for_failures_and_can_be_filtered() {
    let daemon = daemon();
    let [first, second] = pair(&daemon, ["first", "second"]);
    let (third, file) = (named(&attach(&daemon, "c"), "third"), daemon.file("trace.json"));
    let mut tracers = [
        &["--json"][..],
        &["--vm", "c"],
        &["--process", "second"],
        &["--perfetto", file.to_str().unwrap()],
    ]
    .map(|arguments| daemon.trace(arguments).unwrap());
    round_trip(&second, &first, b"hello");
    assert_eq!(attempt(&third, 1, call_to(5, SYNC), &Payload::default()), [Return::FailedReply]);
    assert!(tracers.iter_mut().all(|tracer| tracer.terminate().unwrap()));

    let [all, of_c, of_second, _] = tracers.map(|tracer| tracer.stdout.lines());
    let kinds: Vec<Value> = all
        .iter()
        .map(|line| serde_json::from_str::<Value>(line).unwrap()["kind"].clone())
        .collect();
    assert_eq!(kinds, ["call", "received", "reply", "received", "failed"]);
    assert!(
        of_c.len() == 1
            && of_c[0].ends_with("BR_FAILED_REPLY: the sender has no such strong handle (EINVAL)"),
        "{of_c:?}"
    );
    assert!(
        of_second.len() == 2 && of_second[0].contains("b/second[100] thread 1 -> a/first[100]"),
        "{of_second:?}"
    );

    let perfetto: Value = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
    let events =
        perfetto["traceEvents"].as_array().unwrap().iter().filter(|event| event["ph"] != "M");
    let shape: Vec<String> =
        events.map(|event| format!("{}{}", event["ph"].as_str().unwrap(), event["pid"])).collect();
    assert_eq!(shape, ["B1", "s1", "B3", "f3", "s3", "E3", "f1", "E1", "i5"]);
}

#[test]
fn a_trace_shows_a_replys_status_or_exception_and_none_of_its_data() {
    let daemon = daemon();
    let [server, client] = pair(&daemon, ["server", "client"]);
    let mut tracer = daemon.trace(&[]).unwrap();
    let (named, nameless) = (request("demo.IRadio"), Payload::default());
    let cases = [
        (&named, SYNC, -3, ", exception -3 (EX_ILLEGAL_ARGUMENT)"),
        (&nameless, TransactionFlags::STATUS_CODE, -74, ", status -74"),
        (&named, SYNC, 0, ""),
        (&named, SYNC, -1234, ""),
        (&nameless, SYNC, -3, ""),
    ];
    for (payload, flags, word, _) in cases {
        attempt(&client, 1, call(SYNC), payload);
        server.read();
        let reply = Command::Reply(TransactionData { flags, ..TransactionData::default() });
        attempt(&server, 1, reply, &Payload::default().with_i32(word));
        client.read();
    }
    assert!(tracer.terminate().unwrap());
    let lines = tracer.stdout.lines();
    let ends = lines.iter().filter(|line| line.contains(" reply "));
    let ends: Vec<_> = ends.map(|line| line.split_once(" bytes").unwrap().1).collect();
    assert_eq!(ends, cases.map(|case| case.3));
}

#[test]
fn a_reader_that_never_reads_loses_events_and_holds_up_no_guest() {
    let daemon = daemon();
    let [first, second] = pair(&daemon, ["first", "second"]);
    let mut stalled = UnixStream::connect(daemon.file("control")).unwrap();
    stalled.write_all(b"{\"request\":\"trace\",\"filter\":{}}\n").unwrap();
    let mut lines = std::io::BufRead::lines(std::io::BufReader::new(&stalled));
    lines.next().unwrap().unwrap();
    (0..5000).for_each(|_| round_trip(&second, &first, b""));
    assert!(lines.any(|line| line.unwrap().contains("\"lost\"")));
}

#[test]
fn a_vm_is_added_with_its_policy_and_removed_with_its_processes() {
    let daemon = daemon_with("[[vm]]\nname = 'd'\nbudgets.threads = 7");
    let (a, socket) = (attach(&daemon, "a"), daemon.socket("d"));
    let client = process(&a);
    for _ in 0..2 {
        daemon.ask(&["vm", "add", "d", "--socket", "d.sock"]).unwrap();
        let modes = [&socket, &daemon.file("control")]
            .map(|path| path.metadata().unwrap().permissions().mode() & 0o777);
        assert_eq!(
            (modes, &json(&daemon, "status")["vms"][3]["budgets"]["threads"]["limit"]),
            ([0o600; 2], &json!(7))
        );
        let refusal =
            daemon.ask(&["vm", "add", "d", "--socket", "other.sock"]).unwrap_err().to_string();
        assert!(
            refusal.contains("there is a VM named d already")
                && !daemon.file("other.sock").exists()
        );

        let server = manager(&attach(&daemon, "d"));
        round_trip(&client, &server, b"added");
        client.call_manager(b"unanswered");
        daemon.ask(&["vm", "remove", "d"]).unwrap();
        assert_eq!((client.read().pop(), socket.exists()), (Some(Return::DeadReply), false));
    }
    daemon.ask(&["vm", "remove", "c"]).unwrap();
    assert!(
        daemon
            .ask(&["vm", "remove", "c"])
            .unwrap_err()
            .to_string()
            .contains("there is no VM named c")
    );
    // The manager was pinned to a VM that is no more.
    manager(&a);
}
