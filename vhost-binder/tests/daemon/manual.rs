// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The man page and the completions.

use testbed::host::{capture, command, repository};

use crate::fixture::PROGRAM;

#[test]
fn bash_completes_beyond_the_first_word() {
    let complete = |words: &str| {
        let script = format!(
            r#"eval "$("$0" completions bash)"; COMP_WORDS=(vhost-binder {words})
            COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
            _vhost__binder vhost-binder "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"; echo -n "${{COMPREPLY[@]}}""#
        );
        capture(command("bash").args(["-c", &script, PROGRAM])).unwrap()
    };
    let cases = ["att", "status --j", "attach-args --vmm lib", "vm re", "vm add a --socket-g"];
    assert_eq!(
        cases.map(complete),
        ["attach-args", "--json", "libvirt", "remove", "--socket-group"]
    );
}

#[test]
fn the_man_page_stands_alone_and_has_every_key() {
    let page = capture(command(PROGRAM).arg("man")).unwrap().replace("\\-", "-");
    assert!(!page.contains("(1)"), "{page}");
    let sections =
        ["CONFIGURATION", "FILES", "SIGNALS", "EXIT STATUS"].map(|name| format!(".SH {name}"));
    for expected in ["vhost-binder vm add", "--perfetto", "--carrier", "F_CONFIG"]
        .into_iter()
        .chain(sections.iter().map(String::as_str))
    {
        assert!(page.contains(expected), "{expected}");
    }
    let example = std::fs::read_to_string(repository().join("resources/example.toml")).unwrap();
    let keys = example.lines().filter_map(|line| Some(line.split_once(" = ")?.0));
    for key in keys.filter(|key| !key.starts_with('#') && !key.ends_with("_bytes")) {
        assert!(
            page.lines()
                .any(|line| line.starts_with(".B") && line.split(' ').any(|word| word == key)),
            "{key}"
        );
    }
}
