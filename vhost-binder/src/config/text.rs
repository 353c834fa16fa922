// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The file's encoding, and where in it a mistake is.

use std::ops::Range;

/// Returns the text with plain line ends, or else a line and what is wrong there.
pub fn decode(bytes: &[u8]) -> Result<String, (usize, String)> {
    let not_utf8 = |line: usize, why: &str| {
        (line, format!("the encoding is not UTF-8 ({why}); save the file as UTF-8"))
    };
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let units = rest.chunks(2).map(|pair| pair.try_into().map_or(0xd800, unit));
        char::decode_utf16(units)
            .collect::<Result<String, _>>()
            .map_err(|_| not_utf8(1, "it is broken UTF-16"))
    };
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err(not_utf8(1, "it is UTF-32")),
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        [0, ..] | [_, 0, ..] => {
            return Err(not_utf8(1, "it looks like UTF-16 or UTF-32 with no byte-order mark"));
        }
        _ => str::from_utf8(bytes)
            .map_err(|error| {
                not_utf8(line_of(&bytes[..error.valid_up_to()]), "a byte here is of another one")
            })?
            .into(),
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n"))
}

fn line_of(before: &[u8]) -> usize {
    before.split(|&byte| byte == b'\n').count()
}

/// The line that holds a position, without its indentation.
pub fn line_at(text: &str, position: usize) -> &str {
    let start = text.get(..position).and_then(|before| before.rfind('\n')).map_or(0, |end| end + 1);
    text[start..].lines().next().unwrap_or_default().trim_start()
}

/// What is wrong with a part of the text.
#[derive(Debug)]
pub struct Mistake {
    pub span: Range<usize>,
    pub problem: String,
}

impl Mistake {
    /// The line, and the problem behind the key or the table that it is in.
    pub fn locate(self, text: &str) -> (usize, String) {
        let (before, after) = text.split_at_checked(self.span.start).unwrap_or((text, ""));
        let is_key = |letter: char| letter.is_alphanumeric() || "_-.\"".contains(letter);
        let word = &after[..after.find(|letter| !is_key(letter)).unwrap_or(after.len())];
        let start = before.rfind('\n').map_or(0, |end| end + 1);
        let line = line_at(text, before.len());

        let key = if !word.is_empty()
            && after[word.len()..].trim_start_matches([' ', '\t']).starts_with('=')
        {
            Some(word)
        } else if line.starts_with('[') {
            line.split([' ', '#']).next()
        } else {
            // A value, which may be in an array that began some lines up.
            let code = before.lines().rev().filter_map(|line| line.split('#').next());
            let in_array = line.starts_with(['"', '\'', '{', ']']);
            let mut keys = code
                .take(if in_array { usize::MAX } else { usize::from(start < before.len()) })
                .filter_map(|line| line.rsplit_once('='));
            keys.next()
                .and_then(|(key, _)| key.trim_end().rsplit(|letter| !is_key(letter)).next())
                .or(line.split(' ').next())
        };
        let key = key
            .filter(|key| !key.is_empty() && !key.starts_with('#'))
            .map_or(String::new(), |key| format!("{}: ", key.escape_debug()));
        (line_of(before.as_bytes()), key + &self.problem.replace('\n', " "))
    }
}
