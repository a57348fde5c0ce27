//! Block lists, as they are published, exported or saved.
//!
//! A list is JSON, a firewall's configuration, or rows of text. Each has a reader, and all share
//! `address` for the ways to write one entry. Where a reader would have to guess, it reports an
//! error: a misread list drops traffic that nobody meant to drop.
//!
//! No reader holds more than a bounded part of the text's words or cells, however long a line is.

mod address;
mod firewall;
mod found;
mod json;
mod names;
mod padding;
mod rows;
mod stance;

use found::Found;
use ipnet::IpNet;

use crate::text::{Diagnostic, Span};

/// Lines of other text that may stand above the first address.
const MOST_TITLES: usize = 200_000;
const FIELD_HELP: &str = "name the one to take with `--field`, or with `field` in [[list]]";

/// What a list holds. Its entries are to be used only if no diagnostic is an error.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct List {
    /// Sorted, and each once. A range has become its fewest prefixes.
    pub entries: Vec<IpNet>,
    /// Places are offsets into the text.
    pub diagnostics: Vec<Diagnostic>,
}

/// Reads a list. Text from outside goes through [`Source`](crate::text::Source) first.
///
/// `progress` is told now and then how many bytes have been read.
pub fn parse(text: &str, progress: &dyn Fn(usize)) -> List {
    parse_field(text, None, progress)
}

/// Internal: as [`parse`], where `field` names the column or the JSON field of the addresses.
#[doc(hidden)]
pub fn parse_field(text: &str, field: Option<&str>, progress: &dyn Fn(usize)) -> List {
    let mut found = Found::new(text, progress);
    if let Some((at, why)) = padding::find(text) {
        found.not_a_list(short(&text[text.floor_char_boundary(at)..]), why);
        return found.finish();
    }
    let first = lines(text).find(|line| !is_comment(line));
    let rest = first.map_or("", |first| &text[found.span(first).start..]);
    if let Some(first) = first.filter(|first| is_markup(first)) {
        found.not_a_list(first, "this is a web page or other markup, not a list");
    } else if json::starts(rest) {
        json::read(rest, field, &mut found);
    } else if field.is_none() && firewall::starts(rest) {
        firewall::read(rest, &mut found);
    } else {
        rows::read(text, field, &mut found);
    }
    found.finish()
}

/// As much of the start of `text` as is worth a look, or a place in a message.
fn short(text: &str) -> &str {
    &text[..text.floor_char_boundary(400)]
}

/// Whether a server might say this when it refuses a download.
fn is_complaint(text: &str) -> bool {
    const WORDS: [&str; 13] = [
        "error",
        "forbidden",
        "access denied",
        "not found",
        "too many",
        "rate limit",
        "exceeded",
        "unauthorized",
        "unavailable",
        "try again",
        "sorry",
        "your ip",
        "invalid api",
    ];
    let text = short(text).to_lowercase();
    WORDS.iter().any(|words| text.contains(words)) && !text.contains("no error")
}

/// The lines that are not blank, trimmed.
fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.lines().map(str::trim).filter(|line| !line.is_empty())
}

fn is_comment(line: &str) -> bool {
    match line.as_bytes() {
        // To pf, `!192.0.2.1` is an exception.
        [b'!', ..] => address::parse(line[1..].trim()).is_none(),
        [b'#' | b';', ..] | [b'/', b'/', ..] | [b'`', b'`', b'`', ..] => true,
        _ => line.starts_with("/*") && line.ends_with("*/"),
    }
}

/// Whether the line is HTML or XML. Apache's sections look like tags too, and do not count.
fn is_markup(line: &str) -> bool {
    const APACHE: [&str; 6] = [
        "require",
        "limit",
        "directory",
        "location",
        "files",
        "ifmodule",
    ];
    line.strip_prefix('<').is_some_and(|tag| {
        let tag = tag.trim_start_matches('/');
        let opens = |name: &&str| {
            tag.get(..name.len())
                .is_some_and(|s| s.eq_ignore_ascii_case(name))
        };
        !APACHE.iter().any(opens)
    })
}

/// Where `part`, which is a slice of `whole`, lies in it.
fn span_in(whole: &str, part: &str) -> Span {
    let start = (part.as_ptr() as usize).wrapping_sub(whole.as_ptr() as usize);
    let start = start.min(whole.len());
    start..(start + part.len()).min(whole.len())
}

/// The slice of `whole` from the start of `first` to the end of `last`.
fn joined<'a>(whole: &'a str, first: &str, last: &str) -> &'a str {
    let span = span_in(whole, first).start..span_in(whole, last).end;
    whole.get(span).unwrap_or(whole)
}
