// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What all parts of the player agree on: how many take part, and how numbers are written.

use anyhow::{Context, Result};

pub const PROCESSES: usize = 4;
pub const THREADS: usize = 3;

/// A decimal or hexadecimal number. A negative one wraps.
pub fn number<T: TryFrom<u64>>(text: &str) -> Result<T> {
    let value = match (text.strip_prefix("0x"), text.strip_prefix('-')) {
        (Some(digits), _) => u64::from_str_radix(digits, 16),
        (_, Some(digits)) => digits.parse().map(u64::wrapping_neg),
        _ => text.parse(),
    };
    value
        .ok()
        .and_then(|value| T::try_from(value).ok())
        .with_context(|| format!("{text:?} is not a fitting number"))
}
