//! Lines without an address: titles, headings, headers and totals.

use super::Reader;
use super::cells::{self, SEPARATORS};
use crate::list::names::{self, Role};
use crate::list::stance::Stance;
use crate::list::{MOST_TITLES, address, is_complaint};

/// So many lines of title are usual, and get no warning.
pub const USUAL_TITLES: usize = 30;

/// The lines above the first entry.
#[derive(Default)]
pub struct Titles<'a> {
    pub count: usize,
    pub first: &'a str,
    pub last: &'a str,
    /// The first that could be a server's.
    pub complaint: Option<&'a str>,
    /// What the last heading, which may also stand between entries, says of those below it.
    pub stance: Stance,
}

impl<'a> Reader<'a, '_> {
    pub fn no_address(&mut self, line: &'a str) {
        let row = line.trim();
        let words = cells::words(row);
        let has_letters = row.contains(|c: char| c.is_alphabetic() && !"eE".contains(c));
        let damaged = words.iter().find(|word| address::looks_damaged(word));
        if self.bans.is_some() && has_letters && damaged != words.first() {
            // A message in a log may run over several lines.
            self.found.other_text(row);
        } else if let Some(word) = damaged.filter(|word| {
            self.rows > 0
                || words[0] == **word
                || word.matches('.').count() > 2
                || !has_letters
                || row.contains(SEPARATORS.map(char::from))
        }) {
            match address::parse(word) {
                Some(_) => self
                    .found
                    .unclear(row, "one stands after what looks like a comment"),
                None => self.found.damaged(word),
            }
        } else if let Some(header) = self.header_in(line, false) {
            self.header = Some(header);
            self.found.is_a_list();
        } else if let Some(stance) =
            heading(row).filter(|_| self.chosen.is_none() && names::role(row) != Role::Entry)
        {
            self.titles.stance = stance;
            self.found.other_text(row);
        } else if is_total(&words) {
            self.found.other_text(row);
        } else if names::role(row) == Role::Entry {
            self.titles.stance = Stance::Silent;
            self.found.is_a_list();
        } else if self.rows > 0
            || (!has_letters && !address::is_date(row))
            || matches!(words[..], [word] if address::is_host_name(word))
        {
            self.found.damaged(row);
        } else if self.titles.count < MOST_TITLES {
            let titles = &mut self.titles;
            titles.first = if titles.count == 0 { row } else { titles.first };
            (titles.count, titles.last) = (titles.count + 1, line);
            titles.complaint = titles
                .complaint
                .or_else(|| is_complaint(row).then_some(row));
            self.found.other_text(row);
        } else {
            self.found.not_a_list(
                self.titles.first,
                "the file has text, but no address near its start",
            );
        }
    }
}

/// What a line such as `whitelist:` or `[blocked]` says of the entries below it.
fn heading(row: &str) -> Option<Stance> {
    let words = names::words(row);
    let is_name = match &words[..] {
        [_, last] => !row.contains(' ') || last == "list" || names::role(last) == Role::Entry,
        words => words.len() == 1,
    };
    if !(is_name || row.ends_with(':')) || row.contains('.') {
        return None;
    }
    match words.iter().any(|word| names::is_block_list(word)) {
        true => names::is_block_list(row).then_some(Stance::Silent),
        false => names::is_allow_list(row).then_some(Stance::Allows),
    }
}

/// The last row of a spreadsheet, or of a database's answer.
pub fn is_total(fields: &[&str]) -> bool {
    let mut words = fields
        .iter()
        .flat_map(|field| field.split([' ', ':']))
        .filter(|word| !word.is_empty());
    match (words.next(), words.next()) {
        (Some(first), _) if names::is_any(first, &["total", "totals", "sum", "count"]) => true,
        (Some(count), Some("row" | "rows")) => address::number::<u32>(count).is_some(),
        _ => false,
    }
}
