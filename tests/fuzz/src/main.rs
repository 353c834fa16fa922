// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Runs the target that `FUZZ_TARGET` names under libFuzzer. `cargo xtask fuzz` builds and starts it.

#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    fuzz_targets::TARGETS
        .iter()
        .find(|(known, _)| *known == name)
        .expect("FUZZ_TARGET names a target")
        .1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));
