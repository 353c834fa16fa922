// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A mistake in the policy opens no door in silence.

use testbed::Daemon;

use crate::fixture::*;

const GAMES: &str = "[[vm]]\nname = 'games'\nmay_call = []\n[[vm]]\nname = 'radio'\n";
const UNLISTED: &str = "no [[vm]] is named \"Games\" (the nearest is \"games\")";

#[test]
fn an_unlisted_vm_that_the_file_admits_earns_a_warning_however_it_is_added() {
    let config = format!("refuse_unlisted_vms = false\n{GAMES}");
    let daemon = Daemon::configured(PROGRAM.as_ref(), &["Games", "radio"], &[], &config).unwrap();
    assert!(daemon.wait_for(UNLISTED).unwrap().contains("WARN"));
    let (status, _, err) = outcome(daemon.command().args(["vm", "add", "radoi", "--socket=x"]));
    assert!(status == 0 && err.contains("(the nearest is \"radio\")"), "{err}");
    daemon.wait_for("VM radoi: no [[vm]] is named").unwrap();
    assert_eq!(daemon.log().lines().iter().filter(|line| line.contains("WARN")).count(), 2);
    assert!(checked(config, &["--vm=name=Games,socket=x"]).2.contains(UNLISTED));
    assert_eq!(checked("poll_us = 0", &["--vm=name=Games,socket=x"]).2, "");
}

#[test]
fn an_unlisted_vm_is_refused_by_default_however_it_is_added() {
    let config = format!("# refuse_unlisted_vms is not set\n{GAMES}");
    for flag in ["--vm=name=Games,socket=x", "--socket-path=x"] {
        let (status, _, err) = checked(&config, &[flag]);
        assert!(status == 2 && err.contains("or set refuse_unlisted_vms = false"), "{err}");
    }
    let daemon = Daemon::configured(PROGRAM.as_ref(), &["radio"], &[], &config).unwrap();
    let (status, _, err) = outcome(daemon.command().args(["vm", "add", "Games", "--socket=x"]));
    assert!(status == 1 && err.contains(UNLISTED) && !daemon.file("x").exists(), "{err}");
    daemon.ask(&["vm", "add", "games", "--socket=x"]).unwrap();
}

#[test]
fn what_is_surely_unmeant_is_reported_and_still_starts() {
    let cases = [
        (
            "own_manager = ['bindr']",
            "5: own_manager: this makes a new device /dev/bindr, and does nothing for /dev/binder",
        ),
        ("[[context]]\ndevice = 'vndbnider'", "6: device: this makes a new device /dev/vndbnider"),
        (
            "own_manager = ['vehicel']\n[[context]]\ndevice = 'vehicle'",
            "5: own_manager: this makes a new device /dev/vehicel",
        ),
        (
            "may_call = []\n[[context]]\ndevice = 'binder'\nmanager = 'a'",
            "4: name: b may not call a, which runs its service manager on binder",
        ),
        (
            "may_call = []\n[[vm]]\nname = 'c'\nmay_call = ['a']",
            "4: name: b shares binder, but no VM that all its users may call",
        ),
    ];
    for (text, expected) in cases {
        let config = format!("[[vm]]\nname = 'a'\n[[vm]]\nname = 'b'\n{text}\n");
        let (status, out, err) = checked(&config, &[]);
        assert!(err.starts_with(&format!("vhost-binder: warning: x.toml:{expected}")), "{err}");
        assert!(status == 0 && out.ends_with("but see the warnings\n"), "{out}");
        Daemon::configured(PROGRAM.as_ref(), &["a"], &[], &(config + "# refuse_unlisted_vms"))
            .unwrap()
            .wait_for(expected)
            .unwrap();
    }
}

#[test]
fn a_path_that_nothing_will_expand_and_an_unknown_group_are_reported() {
    for path in ["~/a.sock", "$HOME/a.sock", "/run/user/${UID}/a.sock", "%t/a.sock"] {
        let in_file = checked(format!("[[vm]]\nname = 'a'\nsocket = '{path}'"), &[]).2;
        assert!(
            in_file.contains("x.toml:3: socket: ") && in_file.contains("is not expanded"),
            "{in_file}"
        );
        assert!(
            checked("", &[&format!("--vm=name=a,socket={path}")]).2.contains("is not expanded")
        );
    }
    assert!(checked("socket_group = 'no-such-group'", &[]).2.contains("no group no-such-group"));
}

#[test]
fn what_may_well_be_meant_earns_no_warning() {
    for text in [
        "own_manager = ['binder1', 'binder_2', 'car', 'hwbinder']",
        "may_call = []",
        "socket = 'a~/b$'",
    ] {
        assert_eq!(checked(format!("[[vm]]\nname = 'a'\n[[vm]]\nname = 'b'\n{text}"), &[]).2, "");
    }
}

#[test]
fn no_two_vms_get_one_security_context_by_default() {
    let meaning = checked("vm = [{ name = 'a-b' }, { name = 'a_b' }, { name = 'c-d' }]", &[]).1;
    assert!(["vm_a-b:", "vm_a_b:", "vm_c_d:"].iter().all(|it| meaning.contains(it)), "{meaning}");
    let (status, _, err) = checked("", &["--vm=name=a-b,socket=x", "--vm=name=a_b,socket=y"]);
    assert!(status == 2 && err.contains("could not tell VM a_b from a-b"), "{err}");
    let daemon = daemon();
    daemon.ask(&["vm", "add", "x_y", "--socket=x"]).unwrap();
    let (status, _, err) = outcome(daemon.command().args(["vm", "add", "x-y", "--socket=y"]));
    assert!(status == 1 && err.contains("could not tell VM x-y from x_y"), "{err}");
}

#[test]
fn a_group_that_may_open_two_sockets_is_reported() {
    let vms = "vm = [{ name = 'a' }, { name = 'b' }]";
    let warning = checked(format!("socket_group = 0\n{vms}"), &[]).2;
    assert!(warning.contains("may open the sockets of both a and b"), "{warning}");
}
