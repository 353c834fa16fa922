// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Mistakes in the configuration file, and its encodings.

use testbed::host::{command, repository};

use crate::fixture::{PROGRAM, checked, outcome};

fn check(bytes: impl AsRef<[u8]>) -> Result<String, String> {
    let (status, out, err) = checked(bytes, &[]);
    if status == 0 {
        // The examples name groups that this host may lack.
        assert!(err.lines().all(|line| line.contains("this host has no group")), "{err}");
        return Ok(out);
    }
    assert_eq!((status, err.lines().count()), (2, 1), "{err}");
    Err(err)
}

fn resource(name: &str) -> String {
    std::fs::read_to_string(repository().join("resources").join(name)).unwrap()
}

#[test]
fn the_files_that_are_shipped_are_valid() {
    for name in ["share.toml", "vhost-binder.toml"] {
        check(resource(name)).unwrap();
    }
    let meaning = check(resource("example.toml")).unwrap();
    assert!(
        meaning.contains(
            "  binder: shared with [games], managed by infotainment\n  hwbinder: its own manager"
        ),
        "{meaning}"
    );
}

#[test]
fn a_mistake_names_the_file_the_line_and_the_key() {
    let start = "[[vm]]\nname = 'a'\n[[vm]]\nname = 'b'\n";
    let share = "own_manager = ['binder']\n[[share]]\nservice = 's'\nfrom = 'a'\n";
    let hidl = share.replace("'s'", "'a@1.0::IA/a'");
    let cases = [
        (
            "sockt = 'x'",
            "5: sockt: there is no such key here (did you mean socket?); the keys are name, ",
        ),
        (
            "best_nice = 'high'",
            "5: best_nice: it must be a small whole number, and not the text \"high\"",
        ),
        (
            "may_call = 'a'",
            "5: may_call: it must be a list in square brackets, and not the text \"a\"",
        ),
        ("socket = 5", "5: socket: it must be text in quotes, and not 5"),
        (
            "android_api = -1",
            "5: android_api: it must be a whole number from 0 to 4294967295, and not -1",
        ),
        (
            "uid_map = { from = 1, to = 2 }",
            "5: uid_map: it must be a list in square brackets, and not a table",
        ),
        ("uid_map = [5]", "5: uid_map: it must be a table, as in { key = value }, and not 5"),
        ("poll_us = 0", "5: poll_us: this key belongs at the top of the file"),
        ("[context]\ndevice = 'x'", "5: [context]: write [[context]], with two pairs of brackets"),
        ("[vm]\nname = 'c'", "5: [vm]: write [[vm]], with two pairs of brackets"),
        ("[vm.games]", "5: [vm.games]: write [[vm]], and below it name = \"games\""),
        ("[[broker]]\nuid = 5", "5: [[broker]]: write [broker], with one pair"),
        ("[[budgets]]", "5: [[budgets]]: write [budgets], with one pair"),
        ("budgets.staged_bytes = 'lots'", "5: budgets.staged_bytes: \"lots\" is no size"),
        (
            "budgets.request_bytes = '1 GiB'",
            "5: budgets.request_bytes: it must be from 8 KiB to 64 MiB",
        ),
        ("budgets.threads = '4 MiB'", "5: budgets.threads: it must be a number"),
        (
            "socket = 'x'\n[[vm]]\nname = 'c'\nsocket = './y/../x'",
            "8: socket: VM b has that socket too",
        ),
        ("best_nice = -21", "5: best_nice: it must be from -20 to 19"),
        ("best_nice = ", "5: best_nice: "),
        ("name = 'c'", "5: name: duplicate key"),
        ("may_call = [\n  'a', # x = y\n  'z',\n]", "7: may_call: no [[vm]] is named \"z\""),
        ("uid_map = [{ from = 5, to = 0 }]", "5: to: no caller from another VM may appear as root"),
        (
            "uid_map = [{ from = 5, to = 4294967290, count = 9 }]",
            "5: count: it must be from 1 to 5",
        ),
        (
            "uid_map = [{ from = 5, to = 9, count = 2 }, { from = 6, to = 20 }]",
            "5: from: this range overlaps",
        ),
        ("security_context = 'a b'", "5: security_context: it must have"),
        ("android_api = 28", "5: android_api: it must be from 29 to 37"),
        ("budgets.thread = 5", "5: thread: the budgets are processes, threads"),
        ("[budgets]\nmapping_percent = 101", "6: mapping_percent: it must be from 1 to 100"),
        ("[[vm]]\nname = 'a'", "6: name: two VMs are named a"),
        ("[[vm]]\nsocket = 'x'", "5: [[vm]]: the key name is missing"),
        ("socket = 'x'\n[[vm]]\nname = 'c'\nsocket = 'x'", "8: socket: VM b has that socket too"),
        (
            "[[context]]\ndevice = 'binder'\nvms = ['a']\nmanager = 'b'",
            "8: manager: that VM is not in this context",
        ),
        (
            "[[context]]\ndevice = 'x'\nvms = ['a']\n[[context]]\ndevice = 'x'\nvms = ['a']",
            "10: vms: a is already in a context on x",
        ),
        ("[[context]]\ndevice = 'Binder'", "6: device: write binder in lower case"),
        ("[[context]]\ndevice = '../x'", "6: device: it must have"),
        (
            "[[share]]\nservice = 's'\nfrom = 'a'\nto = ['b']",
            "8: to: a and b have the same manager",
        ),
        (&format!("may_call = []\n{share}to = ['b']"), "10: to: b could not call it"),
        (&format!("{share}to = ['b', 'b']"), "9: to: the manager of b already gets"),
        (
            &format!("{share}to = ['b']\ndevice = 'hwbinder'"),
            "7: service: on hwbinder, write it like",
        ),
        (&format!("{hidl}to = ['b']"), "7: service: a HIDL service needs device"),
        (
            &format!("{hidl}to = ['b']\ndevice = 'hwbinder'\nas = 'a@1.1::IA/b'"),
            "11: as: only the instance",
        ),
        ("best_rt_priority = 100", "5: best_rt_priority: it must be from 0 to 99"),
    ];
    for (text, expected) in cases {
        for line_end in ["\n", "\r\n"] {
            let error = check(format!("{start}{text}\n").replace('\n', line_end)).unwrap_err();
            assert!(
                error.starts_with(&format!("vhost-binder: x.toml:{expected}")),
                "{text}: {error}"
            );
        }
    }
}

#[test]
fn a_byte_order_mark_crlf_and_utf16_change_nothing_and_another_encoding_is_named() {
    let text = resource("example.toml");
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    for bytes in
        [marked.clone().into(), utf16(&marked, u16::to_le_bytes), utf16(&marked, u16::to_be_bytes)]
    {
        assert_eq!(check(bytes).unwrap(), check(&text).unwrap());
    }
    assert!(check(b"\n# caf\xe9\n").unwrap_err().contains("x.toml:2: the encoding is not UTF-8"));
    assert!(check(utf16(&text, u16::to_le_bytes)).unwrap_err().contains("looks like UTF-16"));
}

#[test]
fn one_pair_of_brackets_for_a_vm_is_explained() {
    let error = check("[vm]\nname = 'a'\n").unwrap_err();
    assert!(error.contains("x.toml:1: [vm]: write [[vm]], with two pairs of brackets"), "{error}");
}

#[test]
fn a_check_shows_who_may_call_whom_as_whom_and_within_which_budgets() {
    let meaning = check(resource("example.toml")).unwrap();
    for expected in [
        "  may call [infotainment]\n  no file descriptor passes to it or from it\n",
        "  may be called by [cluster, infotainment]\n",
        "  may call [cluster, games], and any VM that is added\n",
        "the context u:r:infotainment:s0 and lend nice 0 at best\n    uid 1000 shows as 5001000\n",
        "    uids 10000 to 19999 show as 5010000 to 5019999\n    every other uid shows as 65534\n",
        "the context u:r:vm_cluster:s0 and lend nice -10 at best\n",
        "  the group games may open its socket\n",
        "  budgets of its own: processes 512, mapping_percent 25\n",
        "a VM that the file does not list is refused\n",
        "  threads 65536\n",
        "  staged_bytes 64 MiB\n",
    ] {
        assert!(meaning.contains(expected), "{expected}\n{meaning}");
    }
}

#[test]
fn the_first_releases_example_means_what_it_did() {
    let path = repository().join("tests/releases/5ba513f/example.toml");
    let additions = |line: &&str| {
        !line.contains("may open its socket")
            && !line.contains("does not list")
            && !line.contains("no file descriptor")
            && !line.contains("is valid")
    };
    let [old, new] = [std::fs::read_to_string(path).unwrap(), resource("example.toml")]
        .map(|text| check(text).unwrap());
    // Only today's example sets these.
    let new = new.replace(", and have it started", "");
    let new = new.replace("    a real-time caller lends priority 3 at best\n", "");
    let new = new.replace(
        "window of 256 MiB between cluster and infotainment, which trusts [cluster] to keep read-only memory read-only\n",
        "",
    );
    assert_eq!(
        old.lines().filter(additions).collect::<Vec<_>>(),
        new.lines().filter(additions).collect::<Vec<_>>()
    );
}

#[test]
fn a_size_may_have_a_unit() {
    for size in ["2097152", "'2 MiB'", "'2MiB'", "'2M'", "'2 mb'", "'2048 KiB'", "'2097152'"] {
        let meaning = check(format!("budgets.request_bytes = {size}")).unwrap();
        assert!(meaning.contains("  request_bytes 2 MiB\n"), "{size}: {meaning}");
    }
    assert!(check("budgets.staged_bytes = '1.5 GiB'").unwrap().contains("staged_bytes 1536 MiB"));
}

#[test]
fn a_huge_or_endless_file_is_refused_within_a_memory_cap() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(100_000_000).unwrap();
    for path in [file.path(), "/dev/zero".as_ref()] {
        let capped = "ulimit -v 65536; exec \"$0\" --check --config \"$1\"";
        let (status, _, err) = outcome(command("sh").args(["-c", capped, PROGRAM]).arg(path));
        assert!(status == 2 && err.contains("a configuration can have at most 4 MiB"), "{err}");
    }
    check("#".repeat(4 << 20)).unwrap();
}

#[test]
fn a_socket_is_recognised_through_a_link_and_in_a_flag() {
    let directory = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(".", directory.path().join("link")).unwrap();
    let [plain, linked] = ["x", "link/x"].map(|name| directory.path().join(name));
    for (flag, expected) in [
        ("--vm=name=b,socket=", "two VMs have the socket"),
        ("--control=", "is also the socket of VM a"),
    ] {
        let (status, _, err) = checked(
            format!("[[vm]]\nname = 'a'\nsocket = {plain:?}"),
            &[&format!("{flag}{}", linked.display())],
        );
        assert!(status == 2 && err.contains(expected), "{err}");
    }
}

#[test]
fn a_file_of_tiny_tables_is_refused_within_a_memory_cap() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for item in ["{a=1},", "1,", "[],"] {
        std::fs::write(&file, format!("x=[{}]", item.repeat(4_000_000 / item.len()))).unwrap();
        let capped = "ulimit -v 65536; exec \"$0\" --check --config \"$1\"";
        let (status, _, err) =
            outcome(command("sh").args(["-c", capped, PROGRAM]).arg(file.path()));
        assert!(status == 2 && err.contains("too many tables and values"), "{item} {err}");
    }
}

#[test]
fn forty_thousand_shares_are_checked_in_seconds() {
    let share = |nth| format!("[[share]]\nservice = 's{nth}'\nfrom = 'a'\nto = ['b']\n");
    let vms = "vm = [{ name = 'a', own_manager = ['binder'] }, { name = 'b' }]\n".to_string();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, vms + &(0..40_000).map(share).collect::<String>()).unwrap();
    let capped = "ulimit -t 20; exec \"$0\" --check --config \"$1\"";
    let (status, out, err) = outcome(command("sh").args(["-c", capped, PROGRAM]).arg(file.path()));
    assert_eq!((status, out.matches("\nshare ").count()), (0, 40_000), "{err}");
}

#[test]
fn thirty_thousand_windows_are_checked_in_seconds() {
    let vms = (0..2000).map(|nth| format!("[[vm]]\nname = 'v{nth}'\n"));
    let pairs = (0..2000).flat_map(|one| (1..=15).map(move |step| (one, (one + step) % 2000)));
    // The last one is a mistake, which spares the test a list of whom each VM may call.
    let windows = pairs
        .chain([(1, 0)])
        .map(|(one, other)| format!("[[window]]\nvms = ['v{one}', 'v{other}']\n"));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, vms.chain(windows).collect::<String>()).unwrap();
    let capped = "ulimit -t 20; exec \"$0\" --check --config \"$1\"";
    let (_, _, err) = outcome(command("sh").args(["-c", capped, PROGRAM]).arg(file.path()));
    assert!(err.contains("v1 and v0 already have a window"), "{err}");
}

#[test]
fn a_character_that_a_word_processor_has_put_in_is_named() {
    for (text, cause) in [
        ("poll_us\u{a0}= 0", "a no-break space (U+00A0)"),
        ("poll_us =\u{a0}0", "a no-break space (U+00A0)"),
        ("\u{a0}\u{a0}poll_us = 0", "a no-break space (U+00A0)"),
        ("poll_us = 0\u{200b}", "an invisible character (U+200B)"),
        ("control = \u{201c}x\u{201d}", "a curly quote (U+201C)"),
    ] {
        let error = check(format!("# \u{a0}\u{201c}\n{text}")).unwrap_err();
        assert!(error.contains("x.toml:2: ") && error.contains(cause), "{error}");
    }
    check("control = 'caf\u{e9}\u{a0}'").unwrap();
}
