// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The file's encoding, and where in it a mistake is.

use std::ops::Range;

use toml::Spanned;

/// Returns the text with plain line ends, or else a line and what is wrong there.
pub fn decode(bytes: &[u8]) -> Result<String, (usize, String)> {
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    let refuse = |position: usize, why: &str| {
        let problem = format!("the encoding is not UTF-8 ({why}); save the file as UTF-8");
        Err((line_of(&text[..position]), problem))
    };
    if let Some(position) = text.find('\0') {
        return refuse(
            position,
            "a zero byte looks like UTF-16 with no byte-order mark, or UTF-32",
        );
    }
    if let Some(position) = text.find(char::REPLACEMENT_CHARACTER).filter(|_| is_malformed) {
        return refuse(position, "a byte here is of another one");
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n"))
}

fn line_of(before: &str) -> usize {
    before.split('\n').count()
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
    pub fn at<T>(value: &Spanned<T>, problem: impl ToString) -> Self {
        Self { span: value.span(), problem: problem.to_string() }
    }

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
        (line_of(before), key + &self.problem.replace('\n', " "))
    }
}
