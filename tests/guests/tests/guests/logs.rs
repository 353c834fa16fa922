// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! binderfs's `binder_logs`. The differential test compares what they say of processes with Linux's.

use testbed::GuestSpec;

use crate::fixture::{LOGS, MOUNT_LOGS, Vm, bed, reference, spec, system, system_of};

/// With `#` in place of each run of digits that follows one of these words.
fn without_numbers(line: &str, words: &[&str]) -> String {
    let mut last = "";
    let hide = |word| {
        let is_hidden = words.contains(&std::mem::replace(&mut last, word));
        if is_hidden { "#" } else { word }
    };
    line.split(' ').map(hide).collect::<Vec<_>>().join(" ")
}

#[test]
fn failed_transactions_are_logged_as_on_linux() {
    let bed = bed();
    let [ours, linux] = [spec("a"), reference()].map(|spec| {
        let mut vm = Vm::boot(&bed, &spec);
        vm.sh(MOUNT_LOGS);
        vm.sh("for i in $(seq 40); do bt edge probe; done >/dev/null");
        vm.serve("bt manager");
        let peer = vm.bg("bt peer b 1");
        peer.sees("ready");
        vm.sh("bt check payloads b");
        let lines = vm.sh(&format!("cat {LOGS}/failed_transaction_log"));
        assert!(
            lines.last().unwrap().contains(&format!(" to {}:0 ", vm.pid_of(&peer))),
            "{lines:?}"
        );
        // The ids, the pids and a line number in Linux's source differ.
        let steady = |line: &String| {
            let line = line.split_once(": ").unwrap().1.rsplit_once(" l=").unwrap().0;
            without_numbers(line, &["from", "to", "node"])
        };
        lines.iter().map(steady).collect::<Vec<_>>()
    });
    assert_eq!(ours.len(), 32);
    assert_eq!(ours, linux);
}

#[test]
fn a_guests_logs_show_its_dealings_with_other_vms_and_nothing_else_of_them() {
    let bed = bed();
    let [mut a, mut b, mut c] = system(&bed, "2");
    [&mut a, &mut b, &mut c].into_iter().for_each(|vm| drop(vm.sh(MOUNT_LOGS)));
    let all = format!("(cd {LOGS}; cat state stats transactions failed_transaction_log)");
    let before = c.sh(&all);
    assert_eq!(before.iter().filter(|line| line.starts_with("proc ")).count(), 2, "{before:#?}");

    let (server, callers) = (b.service().clone(), [(); 2].map(|()| a.bg("bt check held b")));
    server.sees("holding");
    let pid = b.pid_of(&server);
    b.sh(&format!("until [ $(grep -c incoming {LOGS}/proc/{pid}) = 2 ]; do :; done"));
    assert_eq!(b.says(&format!("echo $(ls {LOGS}/proc)")), pid);
    let lines = b.sh(&format!("cat {LOGS}/proc/{pid}"));
    let line = |lines: &[String], text: &str| {
        lines.iter().find(|line| line.contains(text)).expect(text).clone()
    };
    // The manager and both callers hold its object.
    assert!(line(&lines, "  node ").ends_with(" is 1 iw 1 tr 1 proc 0"), "{lines:#?}");
    assert!(line(&lines, "incoming").contains(&format!(" from 0:0 to {pid}:")), "{lines:#?}");
    let (lines, caller) = (a.sh(&format!("cat {LOGS}/transactions")), a.pid_of(&callers[1]));
    let expected = format!(" from {caller}:{caller} to 0:0 code e flags 10 pri 0 r1 elapsed ");
    assert!(line(&lines, &expected).starts_with("    outgoing transaction "));

    b.sh("touch /tmp/go");
    a.sh("bt check payloads b");
    let failed = a.says(&format!("cat {LOGS}/failed_transaction_log"));
    assert!(failed.contains(" to 0:0 context binder node "), "{failed}");
    assert_eq!(c.sh(&all), before);

    // What a reload hands over is all there.
    bed.daemon.ask(&["reload"]).unwrap();
    let ids = |line: &str| without_numbers(line.split_once(": ").unwrap().1, &["node"]);
    assert_eq!(ids(&a.says(&format!("cat {LOGS}/failed_transaction_log"))), ids(&failed));
}

#[test]
fn a_long_log_comes_whole_and_a_pid_has_a_file_while_it_has_a_device_open() {
    let bed = bed();
    // A thousand threads need this much in a sanitized kernel.
    let [mut a] = system_of(&bed, "", |name| GuestSpec { memory: 1024, ..spec(name) });
    a.sh(&format!("{MOUNT_LOGS}; bt edge add /mnt/binder-control own"));
    let own = a.bg("BINDER=/mnt/own bt manager");
    own.sees("ready");
    let file = format!("{LOGS}/proc/{}", own.0.pid());
    assert_eq!(a.says(&format!("grep context {file}")), "context own");
    a.sh(&format!("exec 5<{file}"));
    a.stop(&own.0).unwrap();
    assert_eq!(a.says("wc -c <&5; exec 5<&-"), "0");
    a.sh(&format!("test ! -e {file} && test ! -e {LOGS}/proc/0{}", a.service().0.pid()));

    (0..20).for_each(|nth| drop(a.bg(&format!("bt peer p{nth} 50")).sees("ready")));
    assert_eq!(a.says(&format!("grep -c ' l 12 ' {LOGS}/state")), "1000");
    assert_eq!(a.says(&format!("dd if={LOGS}/state bs=777 2>/dev/null | cmp - {LOGS}/state")), "");
    assert_eq!(a.says(&format!("ls {LOGS}/proc | sort -u | wc -l")), "21");
    a.sh("umount /mnt; mount -t binder binder /mnt; test ! -e /mnt/binder_logs");
}
