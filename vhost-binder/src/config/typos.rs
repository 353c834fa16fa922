// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What a typo in the file may have been meant to be. The parser's complaints, which speak of
//! Rust's types, are put in the terms of the file.

/// The tables that may be repeated, and those that may not.
const REPEATED: [&str; 4] = ["vm", "context", "share", "window"];
const SINGLE: [&str; 2] = ["budgets", "broker"];
/// The keys that are valid only before the first table.
const TOP_LEVEL: [&str; 3] = ["poll_us", "control", "refuse_unlisted_vms"];

/// `line` is the one that the parser has stopped at.
pub fn reword(message: &str, line: &str) -> String {
    wrong_brackets(line)
        .or_else(|| wrong_key(message))
        .or_else(|| wrong_value(message))
        .unwrap_or_else(|| message.into())
}

fn wrong_brackets(line: &str) -> Option<String> {
    let header: String = line.split('#').next()?.split_whitespace().collect();
    let inner = header.strip_prefix('[')?.strip_suffix(']')?;
    let (path, is_double) = (inner.trim_matches(['[', ']']), inner.starts_with('['));
    match path.split_once('.') {
        None if REPEATED.contains(&path) && !is_double => {
            Some(format!("write [[{path}]], with two pairs of brackets, above each {path}"))
        }
        None if SINGLE.contains(&path) && is_double => {
            Some(format!("write [{path}], with one pair of brackets, and only once"))
        }
        Some(("vm", name)) if !["budgets", "uid_map"].contains(&name) => {
            Some(format!("write [[vm]], and below it name = {:?}", name.trim_matches(['"', '\''])))
        }
        _ => None,
    }
}

fn wrong_key(message: &str) -> Option<String> {
    if let Some(key) = message.strip_prefix("missing field ") {
        return Some(format!("the key {} is missing", key.trim_matches('`')));
    }
    let (key, known) = message.strip_prefix("unknown field `")?.rsplit_once("`, expected ")?;
    if TOP_LEVEL.contains(&key) {
        return Some("this key belongs at the top of the file, above every table".into());
    }
    let known: Vec<&str> = known.split('`').skip(1).step_by(2).collect();
    let guess = similar(key, known.iter().copied())
        .map_or(String::new(), |key| format!(" (did you mean {key}?)"));
    Some(format!("there is no such key here{guess}; the keys are {}", known.join(", ")))
}

fn wrong_value(message: &str) -> Option<String> {
    let rest = ["invalid type: ", "invalid value: ", "invalid length "]
        .iter()
        .find_map(|start| message.strip_prefix(start))?;
    let (found, expected) = rest.rsplit_once(", expected ")?;
    let expected = match expected {
        "a sequence" => "a list in square brackets",
        "a string" => "text in quotes",
        "a boolean" => "true or false",
        "u32" => "a whole number from 0 to 4294967295",
        "i32" => "a small whole number",
        table if table == "a map" || table.starts_with("struct ") => {
            "a table, as in { key = value }"
        }
        other => other,
    };
    let found = match found.split_once(' ') {
        Some(("string", text)) => format!("the text {text}"),
        Some((_, value)) => value.split('`').nth(1).unwrap_or(value).into(),
        None if found == "map" => "a table".into(),
        None => "a list".into(),
    };
    Some(format!("it must be {expected}, and not {found}"))
}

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
