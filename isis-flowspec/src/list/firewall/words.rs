//! Splits a firewall's configuration into statements and words.

use super::dialect::is_opener;
use super::scope::VARIABLES;
use crate::list::names::is_any;
use crate::list::{address, is_comment, short};

/// The value after one of these is free text.
const FREE_TEXT: [&str; 8] = [
    "comment",
    "--comment",
    "msg:",
    "--log-prefix",
    "prefix",
    "log-prefix",
    "label",
    "name",
];
/// So is the rest of the line after one of these.
const REMARKS: [&str; 3] = ["remark", "description", "edit"];
/// How many words are kept from each end of a statement.
const ENDS: usize = 128;

/// A line, with those that a backslash or an open set of addresses joins to it.
pub struct Statement<'a> {
    pub text: &'a str,
    /// Of a long statement only the first and the last, since a set's members lie between them.
    pub words: Vec<&'a str>,
}

impl<'a> Statement<'a> {
    /// Takes the next one off `rest`.
    pub fn take(rest: &mut &'a str) -> Self {
        let (mut all, mut words) = (Words::new(rest), Vec::new());
        for word in &mut all {
            if words.len() == 3 * ENDS {
                words.drain(ENDS..2 * ENDS);
            }
            words.push(word);
        }
        let text;
        (text, *rest) = rest.split_at(all.at.min(rest.len()));
        Self { text, words }
    }

    pub fn first_line(&self) -> &'a str {
        self.text.lines().next().unwrap_or_default().trim()
    }

    pub fn all_words(&self) -> impl Iterator<Item = &'a str> {
        let is_whole = self.words.len() <= 2 * ENDS;
        let kept = self.words.iter().copied().filter(move |_| is_whole);
        kept.chain(
            (!is_whole)
                .then(|| Words::new(self.text))
                .into_iter()
                .flatten(),
        )
    }
}

fn is_gap(byte: u8) -> bool {
    byte.is_ascii_whitespace() || b",;{}()=\"'\\".contains(&byte)
}

/// The words of the statement that a text starts with.
#[derive(Default)]
struct Words<'a> {
    text: &'a str,
    at: usize,
    /// The last two words.
    last: [&'a str; 2],
    after_brace: bool,
    in_set: bool,
    in_parentheses: bool,
    is_free: bool,
}

impl<'a> Words<'a> {
    fn new(text: &'a str) -> Self {
        let mut words = Self {
            text,
            ..Self::default()
        };
        if is_comment(
            short(text.trim_start_matches([' ', '\t']))
                .lines()
                .next()
                .unwrap_or_default()
                .trim(),
        ) {
            words.skip_line();
        }
        words
    }

    fn skip_line(&mut self) {
        let end = self.text[self.at..].find('\n');
        self.at = end.map_or(self.text.len(), |end| self.at + end);
    }

    /// Whether the mark just passed parts two statements of one line.
    fn is_between_statements(&self, mark: u8) -> bool {
        let next = first_word(short(&self.text[self.at..]).trim_start_matches([' ', '\t']));
        let opens_body = mark == b'{' && (self.last[1] == "do" || self.last[0] == "chain");
        let opens_next = match mark {
            b';' => is_opener(next) || next.starts_with('/') || next.starts_with(':'),
            _ => ["set", "map", "chain"].contains(&next),
        };
        !self.in_set && !self.in_parentheses && (opens_body || opens_next)
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let bytes = self.text.as_bytes();
        while let Some(&byte) = bytes.get(self.at) {
            let rest = &self.text[self.at..];
            let is_mark = is_gap(byte)
                || b"#]".contains(&byte)
                || (byte == b'[' && !is_bracketed_address(rest));
            if !is_mark {
                let (word, start) = (first_word(rest), self.at);
                self.at += word.len();
                if is_any(word, &REMARKS) {
                    self.skip_line();
                } else if let Some(end) = (word == "/*")
                    .then(|| short(rest).lines().next()?.find("*/"))
                    .flatten()
                {
                    self.at = start + end + 2;
                    continue;
                }
                self.in_set |=
                    std::mem::take(&mut self.after_brace) && address::parse(word).is_some();
                // `comment=192.0.2.1`, but not the `prefix 192.0.2.0/24` of a prefix list.
                let is_value =
                    self.is_free && (bytes[start - 1] == b'=' || self.last[1] == "--comment");
                self.is_free =
                    !is_value && is_any(word, &FREE_TEXT) && !VARIABLES.contains(&self.last[1]);
                self.last = [self.last[1], word];
                match is_value {
                    true => continue,
                    false => return Some(word),
                }
            }
            self.at += 1;
            match byte {
                b'\n' if self.in_set => {}
                b'\n'
                    if self.after_brace
                        && address::parse(first_word(rest.trim_start())).is_some() =>
                {
                    self.in_set = true;
                }
                b'\n' => return None,
                b'\\' if bytes.get(self.at) == Some(&b'\n') => self.at += 1,
                b'#' => self.skip_line(),
                b'"' | b'\'' if std::mem::take(&mut self.is_free) => {
                    let inside = &bytes[self.at..];
                    let end = inside
                        .iter()
                        .position(|&next| next == byte || next == b'\n');
                    self.at +=
                        end.map_or(inside.len(), |end| end + usize::from(inside[end] == byte));
                }
                // The name of one of RouterOS's lists may have blanks.
                b'"' if self.last[1].ends_with("list")
                    && bytes[self.at - 2] == b'='
                    && let Some((name, _)) = short(&rest[1..]).split_once('"')
                    && name.contains(' ')
                    && !name.contains('\n') =>
                {
                    (self.at, self.last) = (self.at + name.len() + 1, Default::default());
                    return Some(name);
                }
                b'{' | b'[' => self.after_brace = true,
                b'}' | b']' => (self.after_brace, self.in_set) = (false, false),
                b'(' | b')' => self.in_parentheses = byte == b'(',
                _ => {}
            }
            if b";{}".contains(&byte) && self.is_between_statements(byte) {
                return None;
            }
        }
        None
    }
}

fn first_word(text: &str) -> &str {
    let mut depth = 0_usize;
    let ends = |byte: u8| {
        let closes_other = byte == b']' && depth == 0;
        depth = (depth + usize::from(byte == b'[')).saturating_sub(usize::from(byte == b']'));
        is_gap(byte) || byte == b'#' || closes_other
    };
    &text[..text.bytes().position(ends).unwrap_or(text.len())]
}

/// `[2001:db8::]/32`, as against a set in brackets.
fn is_bracketed_address(text: &str) -> bool {
    let inside = text
        .bytes()
        .skip(1)
        .take(64)
        .position(|byte| byte == b']' || is_gap(byte));
    inside.is_some_and(|end| {
        text.as_bytes()[end + 1] == b']' && address::address(&text[..end + 2]).is_some()
    })
}
