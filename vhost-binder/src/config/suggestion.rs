// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What a mistyped name may have been meant to be.

fn distance(one: &str, other: &str) -> usize {
    // A longer word is no slip of the fingers, and the comparison takes quadratic time.
    let plain = |word: &str| word.chars().take(64).collect::<String>().to_lowercase();
    strsim::osa_distance(&plain(one), &plain(other))
}

/// The known name that takes the fewest edits, whatever their case.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    known.into_iter().min_by_key(|other| distance(name, other))
}

/// The same, if it is near enough to be a slip.
pub fn similar<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    nearest(name, known).filter(|other| distance(name, other) <= other.len().div_ceil(4).min(2))
}
