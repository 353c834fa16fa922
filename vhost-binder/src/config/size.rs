// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Numbers of bytes as people write them.

/// Every unit is a power of 1,024, as it is for QEMU: `4M`, `4 MB` and `4 MiB` are the same.
pub fn parse(text: &str) -> Option<u64> {
    parse_size::Config::new().with_binary().parse_size(text.trim()).ok()
}

/// In the largest unit that divides it.
pub fn show(bytes: u64) -> String {
    let units = [(30, "GiB"), (20, "MiB"), (10, "KiB")];
    let unit = units.into_iter().find(|(shift, _)| bytes > 0 && bytes.trailing_zeros() >= *shift);
    let (shift, name) = unit.unwrap_or((0, "bytes"));
    format!("{} {name}", bytes >> shift)
}
