// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Mistakes in the configuration file, and its encodings.

use testbed::host::{command, repository};

use crate::fixture::PROGRAM;

fn check(bytes: impl AsRef<[u8]>) -> Result<String, String> {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("x.toml"), bytes).unwrap();
    let output = command(PROGRAM)
        .args(["--config", "x.toml", "--check"])
        .current_dir(&directory)
        .output()
        .unwrap();
    assert_eq!(std::fs::read_dir(&directory).unwrap().count(), 1, "a check made a file");
    let [out, err] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert_eq!(
        (output.status.code(), err.lines().count()),
        if err.is_empty() { (Some(0), 0) } else { (Some(2), 1) },
        "{err}"
    );
    if err.is_empty() { Ok(out) } else { Err(err) }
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
    let cases = [
        ("sockt = 'x'", "5: sockt: unknown field"),
        ("best_nice = 'high'", "5: best_nice: invalid type"),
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
        ("android_api = 28", "5: android_api: it must be from 29 to 36"),
        ("budgets.thread = 5", "5: thread: the budgets are processes, threads"),
        ("[budgets]\nmapping_percent = 101", "6: mapping_percent: it must be from 1 to 100"),
        ("[[vm]]\nname = 'a'", "6: name: two VMs are named a"),
        ("[[vm]]\nsocket = 'x'", "5: [[vm]]: missing field `name`"),
        ("socket = 'x'\n[[vm]]\nname = 'c'\nsocket = 'x'", "8: socket: another VM has that socket"),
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
        (&format!("{share}to = ['b']\ndevice = 'hwbinder'"), "10: device: HIDL's"),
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
