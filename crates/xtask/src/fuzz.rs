// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `cargo xtask fuzz`: the targets in `tests/fuzz`, under libFuzzer.

use anyhow::Result;
use testbed::host::{self, command};
use testbed::programs::cargo;

const TARGETS: [&str; 6] = ["decoders", "core", "device", "snapshot", "agent", "bridge"];
const TRIPLE: &str = "x86_64-unknown-linux-gnu";
/// The coverage that cargo-fuzz asks for. It needs no nightly compiler.
const FLAGS: &str = "-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=4 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares -Cdebug-assertions";

#[derive(clap::Args)]
pub struct FuzzArguments {
    /// The targets [default: all]
    #[arg(value_parser = TARGETS)]
    targets: Vec<String>,
    /// How long to run each
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
}

pub fn run(arguments: &FuzzArguments) -> Result<()> {
    testbed::install(&[("g++", Some("c++"))])?;
    let root = host::target().join("fuzz");
    // Naming the triple keeps the flags away from build scripts.
    let build = [
        "--release",
        "--locked",
        "--package=fuzz-targets",
        "--features=libfuzzer",
        "--target",
        TRIPLE,
    ];
    host::run(cargo("build").args(build).arg("--target-dir").arg(&root).env("RUSTFLAGS", FLAGS))?;
    for target in TARGETS.into_iter().filter(|&target| {
        arguments.targets.is_empty() || arguments.targets.iter().any(|name| name == target)
    }) {
        let corpus = root.join(target);
        std::fs::create_dir_all(&corpus)?;
        let mut fuzzer = command(root.join(TRIPLE).join("release/fuzz"));
        fuzzer
            .env("FUZZ_TARGET", target)
            .arg(&corpus)
            .arg(host::repository().join("tests/fuzz/cases").join(target));
        fuzzer.args([
            &format!("-max_total_time={}", arguments.seconds),
            "-timeout=20",
            "-max_len=4096",
            "-len_control=20",
        ]);
        host::step(&format!("fuzzing {target}"), || {
            host::run(fuzzer.arg(format!("-artifact_prefix={}-", corpus.display())))
        })?;
    }
    Ok(())
}
