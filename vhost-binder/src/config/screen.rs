// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A look at the file's tokens, for what the parser would explain badly or pay dearly for.

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

use super::text::Mistake;

/// The parser needs some 64 bytes for a token, and as much as for so many tokens for a table.
const TABLE: usize = 32;
/// This is room for some 60,000 VMs or shares.
const MOST_TOKENS: usize = 4 << 20;

pub fn screen(text: &str) -> Result<(), Mistake> {
    let (mut cost, mut previous) = (0, TokenKind::Newline);
    for token in Source::new(text).lex() {
        let (kind, span) = (token.kind(), token.span().start()..token.span().end());
        cost += match kind {
            TokenKind::LeftCurlyBracket | TokenKind::Dot => TABLE,
            TokenKind::LeftSquareBracket if previous == TokenKind::Newline => TABLE,
            TokenKind::LeftSquareBracket => 4,
            TokenKind::Atom | TokenKind::BasicString | TokenKind::LiteralString => 2,
            _ => 1,
        };
        previous = if kind == TokenKind::Whitespace { previous } else { kind };
        if cost > MOST_TOKENS {
            let problem = "the file has too many tables and values; is this the right file?";
            return Err(Mistake { span, problem: problem.into() });
        }
        let word = text.get(span.clone()).filter(|_| kind == TokenKind::Atom);
        if let Some(letter) = word.and_then(|word| word.chars().find(|letter| !letter.is_ascii())) {
            return Err(Mistake { span, problem: describe(letter) });
        }
    }
    Ok(())
}

fn describe(letter: char) -> String {
    let (what, cure) = match letter {
        '\u{a0}' | '\u{202f}' => ("a no-break space", "type a plain space in its place"),
        _ if letter.is_whitespace() => ("an unusual space", "type a plain space in its place"),
        '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => {
            ("an invisible character", "delete it")
        }
        '\u{2018}'..='\u{201f}' => ("a curly quote", "type a straight one in its place"),
        _ => ("a character that is not ASCII", "it can stand only in quotes or in a comment"),
    };
    format!("this line has {what} (U+{:04X}); {cure}", u32::from(letter))
}
