// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Fuzz targets. Each takes any bytes, and panics only if it has found a fault.

mod agent;
mod bridge;
mod decoders;
mod device;
mod input;
mod machine;
mod snapshot;
#[allow(dead_code, reason = "the core's own tests use the rest")]
#[path = "../../../crates/binder-core/tests/core/world.rs"]
mod world;

/// A target's name and its function.
pub type Target = (&'static str, fn(&[u8]));

/// Every target.
pub const TARGETS: [Target; 6] = [
    ("decoders", decoders::run),
    ("core", |bytes| _ = machine::run(bytes)),
    ("device", |bytes| _ = device::run(bytes)),
    ("snapshot", |bytes| _ = snapshot::run(bytes)),
    ("agent", agent::run),
    ("bridge", |bytes| _ = bridge::run(bytes)),
];

#[cfg(test)]
mod tests {
    #[test]
    fn the_seeds_get_as_far_as_a_reply() {
        for (name, run) in [
            ("core/call-and-reply", super::machine::run as fn(&[u8]) -> u64),
            ("core/nested-call-and-death", super::machine::run),
            ("device/call-between-vms", super::device::run),
            ("device/call-with-objects", super::device::run),
            ("snapshot/call-with-objects", super::snapshot::run),
        ] {
            let case = std::fs::read(format!("{}/cases/{name}", env!("CARGO_MANIFEST_DIR")));
            assert!(run(&case.unwrap()) > 0, "{name}");
        }
    }

    #[test]
    fn the_bridges_seed_has_a_handle_a_descriptor_and_an_array_of_two() {
        assert_eq!(super::bridge::run(include_bytes!("../cases/bridge/each-kind-of-object")), 4);
    }

    #[test]
    fn each_target_survives_its_kept_cases_and_seeded_noise() {
        let mut random = fastrand::Rng::with_seed(1);
        for (name, run) in super::TARGETS {
            let cases =
                std::fs::read_dir(format!("{}/cases/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
            assert!(
                cases.map(|case| run(&std::fs::read(case.unwrap().path()).unwrap())).count() > 0
            );
            for length in 0..1000 {
                run(&std::iter::repeat_with(|| random.u8(..)).take(length).collect::<Vec<_>>());
            }
        }
    }
}
