// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `cargo xtask run`, as a user meets it.

use std::time::{Duration, Instant};

use testbed::{Child, KernelChoice, host};

#[test]
fn run_prints_a_command_that_shows_its_guests() {
    let (scratch, mut run) =
        (tempfile::tempdir().unwrap(), host::command(env!("CARGO_BIN_EXE_xtask")));
    run.args(["run", "--guest", "radio=echo up; sleep 3600"]).env("TMPDIR", scratch.path());
    let KernelChoice { kernel, headers, modules, .. } = KernelChoice::inherited();
    for (flag, path) in [("--kernel", kernel), ("--headers", headers), ("--modules", modules)] {
        run.args(path.iter().flat_map(|path| [flag.as_ref(), path.as_os_str()]));
    }
    let run = Child::spawn(&mut run, Some).unwrap();
    let deadline = Instant::now() + Duration::from_secs(1800);
    let (_, hint) = run.stderr.wait_for("to look inside", 0, deadline).unwrap();
    run.stdout.wait_for("radio: up", 0, deadline).unwrap();

    let command = hint.split_once("runs: ").unwrap().1;
    let status = host::capture(host::command("sh").args(["-c", command])).unwrap();
    assert!(status.contains("radio") && status.contains("attached"), "{status}");
}
