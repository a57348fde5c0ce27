//! Splits a row into cells or words, and finds the entries among them.

use crate::list::address::{self, Entry};
use crate::list::joined;

pub const SEPARATORS: [u8; 4] = [b'\t', b',', b';', b'|'];

/// Stands for `|` in a table that is drawn with lines.
const DRAWN_BAR: &str = "\u{2502}";

/// The cells of a row. A separator inside quotes is text.
pub fn split<'a>(row: &'a str, separators: &[u8]) -> Vec<&'a str> {
    let (mut cells, mut start, mut quoted) = (Vec::new(), 0, false);
    // Only a quote at the start of a cell opens a quoted cell. Otherwise an inch mark would quote
    // the rest of the row.
    let (mut is_blank, mut was_quoted) = (true, false);
    let separator_at = |at: usize, byte: u8| match byte.is_ascii() {
        true => separators.contains(&byte).then_some(1),
        false => (separators.contains(&b'|')
            && row.as_bytes()[at..].starts_with(DRAWN_BAR.as_bytes()))
        .then_some(DRAWN_BAR.len()),
    };
    for (at, byte) in row.bytes().enumerate() {
        if byte == b'"' && (is_blank || was_quoted) {
            (quoted, was_quoted) = (!quoted, true);
        } else if !quoted && let Some(width) = separator_at(at, byte) {
            cells.push(bare(&row[start..at]));
            (start, is_blank, was_quoted) = (at + width, true, false);
        }
        is_blank &= at < start || byte.is_ascii_whitespace();
    }
    cells.push(bare(&row[start..]));
    cells
}

/// Without blanks, quotes and brackets, and without the `=` that keeps a spreadsheet from
/// making a number of it.
pub fn bare(cell: &str) -> &str {
    let is_wrapping = |c: char| c.is_whitespace() || "\"'`{}()".contains(c);
    let cell = cell.trim();
    let cell = cell
        .strip_prefix("=\"")
        .unwrap_or(cell)
        .trim_matches(is_wrapping);
    // Brackets may belong to the address, as in `[2001:db8::1]:443`.
    match (cell.strip_prefix('['), cell.strip_suffix(']')) {
        (Some(rest), None) if !rest.contains(']') => rest.trim_matches(is_wrapping),
        (None, Some(rest)) if !rest.contains('[') => rest.trim_matches(is_wrapping),
        (Some(_), Some(_)) => cell[1..cell.len() - 1].trim_matches(is_wrapping),
        _ => cell,
    }
}

/// The words of a row, where an entry such as `192.0.2.1 - 192.0.2.9` counts as one.
pub fn words(row: &str) -> Vec<&str> {
    each_word(row).collect()
}

pub fn each_word(row: &str) -> impl Iterator<Item = &str> {
    let is_gap = |c: char| c.is_whitespace() || matches!(c, ',' | ';' | '|');
    let mut single = row.split(is_gap).map(bare).filter(|word| !word.is_empty());
    let (mut ahead, mut count) = ([None; 3], 3);
    std::iter::from_fn(move || {
        for _ in 0..count {
            ahead = [ahead[1], ahead[2], single.next()];
        }
        let whole = |count: usize| Some(joined(row, ahead[0]?, ahead[count - 1]?));
        let longest = [3, 2]
            .into_iter()
            .find(|&count| whole(count).and_then(address::parse).is_some());
        count = longest.unwrap_or(1);
        whole(count)
    })
}

/// The entries among `fields`, each with its place there.
pub fn entries(fields: &[&str]) -> Vec<(usize, Entry)> {
    let parsed = fields.iter().map(|field| address::parse(field)).enumerate();
    parsed
        .filter_map(|(at, entry)| Some((at, entry?)))
        .collect()
}

/// The row up to its comment. A `;` may part cells too, so it starts a comment only after a blank.
pub fn without_comment(row: &str) -> &str {
    let (mut quoted, mut after_blank) = (false, false);
    for (at, byte) in row.bytes().enumerate() {
        let is_comment = match byte {
            b'#' => true,
            b';' => after_blank,
            b'/' => after_blank && matches!(row.as_bytes().get(at + 1), Some(b'/' | b'*')),
            _ => false,
        };
        if is_comment && !quoted {
            return row[..at].trim_end();
        }
        quoted ^= byte == b'"';
        after_blank = byte.is_ascii_whitespace();
    }
    row
}
