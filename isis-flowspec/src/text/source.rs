//! Turns a file, however an editor saved it, into plain text.

use std::borrow::Cow;
use std::io::{self, Read};

use super::{Diagnostic, Parsed};

/// The most diagnostics that a report prints.
const MOST_REPORTED: usize = 1000;

/// DOS tools end a file with Ctrl-Z.
const END_OF_FILE: char = '\u{1a}';

/// Rule text and the name to call it in messages.
#[derive(Clone, Debug)]
pub struct Source {
    name: String,
    text: String,
}

impl Source {
    /// Decodes `bytes` as [`decode`] does, and undoes typographic changes as [`plain`] does.
    pub fn new(name: impl Into<String>, bytes: impl Into<Vec<u8>>) -> Self {
        let decoded = decode(bytes.into());
        let text = match plain(&decoded) {
            Cow::Borrowed(_) => decoded,
            Cow::Owned(text) => text,
        };
        Self {
            name: name.into(),
            text,
        }
    }

    /// Internal: as [`new`](Self::new), a piece at a time, so that only the text is ever held.
    /// `None` if either the bytes or the text are longer than `limit`.
    ///
    /// # Errors
    ///
    /// Fails if `from` does.
    #[doc(hidden)]
    pub fn read(name: String, mut from: impl Read, limit: usize) -> io::Result<Option<Self>> {
        const PIECE: usize = 64 << 10;
        let (mut text, mut bytes, mut encoding) = (String::new(), Vec::new(), None);
        let (mut total, mut after_return) = (0, false);
        loop {
            let count = from.by_ref().take(PIECE as u64).read_to_end(&mut bytes)?;
            let encoding = *encoding.get_or_insert_with(|| Encoding::of(&bytes));
            let rest = bytes.split_off(if count < PIECE {
                bytes.len()
            } else {
                encoding.whole(&bytes)
            });
            let mut piece = encoding.decode(std::mem::replace(&mut bytes, rest));
            if std::mem::replace(&mut after_return, piece.ends_with('\r'))
                && piece.starts_with('\n')
            {
                piece.remove(0);
            }
            let piece = with_line_feeds(piece);
            let piece = plain(&piece);
            total += count;
            if total.max(text.len() + piece.len()) > limit {
                return Ok(None);
            }
            if text.len() + piece.len() > text.capacity() {
                // Doubling could take twice the limit.
                text.reserve_exact(piece.len().max(text.len() / 4));
            }
            text.push_str(&piece);
            if count < PIECE {
                text.truncate(text.trim_end_matches(END_OF_FILE).len());
                return Ok(Some(Self { name, text }));
            }
        }
    }

    /// What messages call the text, usually its file's path.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The text that spans refer to.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Reads the rules in the text. No route target is known.
    pub fn parse(&self) -> Parsed {
        super::parse(&self.text)
    }

    /// Renders `diagnostics` for a terminal, each with its line and a caret.
    pub fn report(&self, diagnostics: &[Diagnostic]) -> String {
        report(&self.name, &self.text, diagnostics)
    }
}

/// Renders diagnostics in the order of their places in `text`.
pub fn report(name: &str, text: &str, diagnostics: &[Diagnostic]) -> String {
    let mut sorted: Vec<_> = diagnostics.iter().collect();
    // Errors go before warnings where some must be left out.
    sorted.sort_by_key(|diagnostic| (!diagnostic.is_error(), diagnostic.span.start));
    sorted.truncate(MOST_REPORTED);
    sorted.sort_by_key(|diagnostic| diagnostic.span.start);

    let (mut line, mut column, mut counted) = (1, 0, 0);
    let mut parts = Vec::new();
    for diagnostic in sorted {
        let start = text.floor_char_boundary(diagnostic.span.start);
        let passed = &text[counted..start];
        line += passed.matches('\n').count();
        column = match passed.rsplit_once('\n') {
            Some((_, last)) => last.chars().count(),
            None => column + passed.chars().count(),
        };
        counted = start;
        parts.push(diagnostic.render(name, text, line, column));
    }
    if diagnostics.len() > MOST_REPORTED {
        parts.push(format!(
            "... and {} more",
            diagnostics.len() - MOST_REPORTED
        ));
    }
    parts.join("\n")
}

/// Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and makes every line end
/// in LF. What does not decode becomes U+FFFD, which is harmless in a comment.
pub fn decode(bytes: Vec<u8>) -> String {
    let mut text = Encoding::of(&bytes).decode(bytes);
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    text.truncate(text.trim_end_matches(END_OF_FILE).len());
    with_line_feeds(text)
}

fn with_line_feeds(text: String) -> String {
    if text.contains('\r') {
        text.replace("\r\n", "\n").replace('\r', "\n")
    } else {
        text
    }
}

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16(fn([u8; 2]) -> u16),
    Utf32(fn([u8; 4]) -> u32),
}

impl Encoding {
    fn of(start: &[u8]) -> Self {
        match start {
            [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => Self::Utf32(u32::from_le_bytes),
            [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => Self::Utf32(u32::from_be_bytes),
            [0xff, 0xfe, ..] | [_, 0, ..] => Self::Utf16(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, _, ..] => Self::Utf16(u16::from_be_bytes),
            _ => Self::Utf8,
        }
    }

    /// How many of `bytes`, which are whole units, can be decoded without those that follow.
    fn whole(self, bytes: &[u8]) -> usize {
        let held = match (self, bytes.last_chunk()) {
            (Self::Utf8, _) => bytes
                .iter()
                .rev()
                .take(3)
                .position(|&byte| byte >= 0xc0)
                .map_or(0, |at| at + 1),
            (Self::Utf16(unit), Some(&last)) if (0xd800..0xdc00).contains(&unit(last)) => 2,
            _ => 0,
        };
        bytes.len() - held
    }

    fn decode(self, bytes: Vec<u8>) -> String {
        match self {
            Self::Utf8 => String::from_utf8(bytes)
                .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned()),
            Self::Utf16(unit) => decode_utf16(&bytes, unit),
            Self::Utf32(unit) => decode_utf32(&bytes, unit),
        }
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (units, rest) = bytes.as_chunks();
    let characters = char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok);
    collect_lossy(characters, rest)
}

fn decode_utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let (units, rest) = bytes.as_chunks();
    collect_lossy(units.iter().copied().map(unit).map(char::from_u32), rest)
}

fn collect_lossy(characters: impl Iterator<Item = Option<char>>, rest: &[u8]) -> String {
    characters
        .chain(rest.first().map(|_| None))
        .map(|character| character.unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect()
}

/// Undoes what word processors and web pages do to text: special spaces, curly quotes, dashes
/// and mathematical signs become what was typed.
pub fn plain(text: &str) -> Cow<'_, str> {
    if text.is_ascii() {
        return text.into();
    }
    let mut out = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => {}
            '\u{85}' | '\u{2028}' | '\u{2029}' => out.push('\n'),
            '\u{2018}'..='\u{201b}' => out.push('\''),
            '\u{201c}'..='\u{201f}' | '«' | '»' => out.push('"'),
            '\u{2010}'..='\u{2015}' | '\u{2212}' => out.push('-'),
            '≤' => out.push_str("<="),
            '≥' => out.push_str(">="),
            '≠' => out.push_str("!="),
            wide @ '\u{ff01}'..='\u{ff5e}' => out.push(char::from((wide as u32 - 0xfee0) as u8)),
            space if space.is_whitespace() && !space.is_ascii() => out.push(' '),
            other => out.push(other),
        }
    }
    out.into()
}
