//! Lists of lines: plain ones, and tables with or without a header.

mod cells;
mod chosen;
mod header;
mod headless;
mod log;
mod published;
mod titles;

use cells::SEPARATORS;
use chosen::Column;
use header::{Header, Reading};
use published::Row;
use titles::{Titles, is_total};

use super::address::{self, Entry};
use super::found::{Found, Omission};
use super::stance::Stance;
use super::{MOST_TITLES, is_comment, is_complaint, is_markup, lines};

/// A longer line is not cut into cells, and may hold only addresses.
const LONGEST_ROW: usize = 128 << 10;
/// Lines that a quoted cell may run over.
const MOST_CELL_LINES: usize = 50;
/// Fewer lines than this with an address amid words are a message, and not a list.
const FEWEST_SENTENCES: usize = 3;

pub fn is_peer_guardian(row: &str) -> bool {
    published::peer_guardian(row).is_some()
}

pub fn is_sentence(line: &str) -> bool {
    log::Line::read(line).is_some()
}

pub fn is_header(line: &str) -> bool {
    Header::read(line, false).is_some()
}

pub fn read<'a>(text: &'a str, field: Option<&str>, found: &mut Found<'a>) {
    let mut reader = Reader {
        found,
        header: None,
        rows: 0,
        chosen: field.map(Column::new),
        titles: Titles::default(),
        comments: 0,
        bans: None,
        ranges: Tally::default(),
        doubtful_ranges: Tally::default(),
        column: None,
        sentences: Tally::default(),
        lengths: Tally::default(),
        crowded: Tally::default(),
        entries_per_row: EntriesPerRow::default(),
    };
    let mut rest = text;
    while !rest.is_empty() && reader.found.reaches(rest) {
        let line;
        (line, rest) = rest.split_at(reader.line_end(rest));
        reader.line(line.trim_matches([' ', '\n']));
    }
    reader.finish(text);
}

/// How many rows are of some kind, and the first of them.
#[derive(Default)]
struct Tally<'a> {
    count: usize,
    first: Option<&'a str>,
}

impl<'a> Tally<'a> {
    fn add(&mut self, place: &'a str) {
        self.count += 1;
        self.first.get_or_insert(place);
    }
}

/// The fewest and the most entries on rows that have nothing else.
#[derive(Default)]
struct EntriesPerRow {
    fewest: Option<usize>,
    most: usize,
}

struct Reader<'a, 'f> {
    found: &'f mut Found<'a>,
    header: Option<Header<'a>>,
    /// Those that had an entry.
    rows: usize,
    /// The column that the user has named.
    chosen: Option<Column<'f>>,
    titles: Titles<'a>,
    comments: usize,
    /// Is there from the first line of a log on.
    bans: Option<log::Bans<'a>>,
    /// Rows without a header whose two addresses are a range, and those where they only may be.
    ranges: Tally<'a>,
    doubtful_ranges: Tally<'a>,
    /// Which field held the address in the last row without a header.
    column: Option<usize>,
    /// Rows whose address follows words.
    sentences: Tally<'a>,
    /// Rows whose address is followed by what could be its prefix length.
    lengths: Tally<'a>,
    /// Rows of several entries and nothing else.
    crowded: Tally<'a>,
    entries_per_row: EntriesPerRow,
}

impl<'a> Reader<'a, '_> {
    /// Under a header, a quoted cell may have line breaks.
    fn line_end(&self, rest: &str) -> usize {
        let mut ends = rest
            .split_inclusive('\n')
            .scan((0, 0), |(end, quotes), line| {
                (*end, *quotes) = (*end + line.len(), *quotes + line.matches('"').count());
                Some((*end, *quotes))
            });
        let (end, quotes) = ends.next().unwrap_or((rest.len(), 0));
        let is_edge = |byte: Option<&u8>| {
            byte.is_none_or(|byte| SEPARATORS.contains(byte) || byte.is_ascii_whitespace())
        };
        let has_header = self
            .header
            .as_ref()
            .is_some_and(|header| !header.is_comment);
        if quotes % 2 == 0 || !has_header || is_comment(rest) {
            return end;
        }
        let closed = ends
            .take(MOST_CELL_LINES)
            .find(|(_, quotes)| quotes % 2 == 0);
        let bytes = rest.as_bytes();
        let opens_cell =
            (0..end).any(|at| bytes[at] == b'"' && is_edge(at.checked_sub(1).map(|at| &bytes[at])));
        closed
            .filter(|&(last, _)| {
                opens_cell && (end..last).any(|at| bytes[at] == b'"' && is_edge(bytes.get(at + 1)))
            })
            .map_or(end, |(last, _)| last)
    }

    /// `line` keeps its tabs, since they may stand for empty cells.
    fn line(&mut self, line: &'a str) {
        let row = line.trim();
        // The fast path, which nearly every line of nearly every list takes.
        if let Some(entry) =
            address::parse(row).filter(|_| self.chosen.is_none() && !row.contains([' ', ',']))
        {
            self.alone(1);
            return self.take(entry, row, Stance::Silent);
        }
        let is_rule = |c: char| {
            c.is_whitespace()
                || "-=+_*|:,;\"'[]{}".contains(c)
                || ('\u{2500}'..='\u{257f}').contains(&c)
        };
        if row.chars().all(is_rule) {
            return;
        }
        match published::jail_status(row) {
            Some(Some(banned)) => {
                self.found.may_be_empty();
                return self.addresses(banned);
            }
            Some(None) => return self.found.other_text(row),
            None => {}
        }
        let is_long = line.len() > LONGEST_ROW;
        if is_comment(row)
            && (is_long
                || !self
                    .header
                    .as_ref()
                    .is_some_and(|header| header.claims(row)))
        {
            return self.comment(row);
        }
        if is_markup(row) {
            return self
                .found
                .not_a_list(row, "this is a web page or other markup, not a list");
        }
        if is_long {
            return self.long(row);
        }
        if let Some(decision) = published::crowdsec(row) {
            self.found.may_be_empty();
            return self.published(decision);
        }
        if let Some(column) = self.chosen {
            return self.in_column(column, line);
        }
        if self.under_header(line) {
            return;
        }
        if let Some(known) = published::read(row) {
            return self.published(known);
        }
        match log::Line::read(row) {
            Some(logged) => self.logged(logged, row),
            None => self.by_itself(line),
        }
    }

    fn published(&mut self, row: Row<'a>) {
        match row {
            Row::Entry(entry, place) => self.take(entry, place, Stance::Silent),
            Row::Exception(entry, place) => self.take(entry, place, Stance::Allows),
            Row::LeftOut(why, place) => {
                self.rows += 1;
                self.found.omit(why, place);
            }
            Row::Frame => {}
        }
    }

    fn logged(&mut self, line: log::Line<'a>, row: &'a str) {
        if line.subject.is_none() {
            self.found.other_text(row);
        } else {
            self.rows += 1;
            self.sentences.add(row);
            self.sentences.count += if line.is_known { FEWEST_SENTENCES } else { 0 };
        }
        self.bans.get_or_insert_default().follow(line, self.found);
    }

    fn long(&mut self, row: &'a str) {
        let is_table = self.chosen.is_some()
            || self
                .header
                .as_ref()
                .is_some_and(|header| !header.is_comment);
        for word in cells::each_word(cells::without_comment(row)) {
            let Some(entry) = address::parse(word).filter(|_| !is_table) else {
                let why = format!(
                    "a line of over {} KiB may hold only addresses, so this is not a list",
                    LONGEST_ROW >> 10
                );
                return self.found.not_a_list(word, &why);
            };
            self.take(entry, word, Stance::Silent);
            if !self.found.reaches(word) {
                return;
            }
        }
    }

    /// Takes each word as an entry.
    fn addresses(&mut self, row: &'a str) {
        for word in cells::each_word(row) {
            match address::parse(word) {
                Some(entry) => self.take(entry, word, Stance::Silent),
                None if address::is_host_name(word) => self.found.omit(Omission::NoAddress, word),
                None => self.found.damaged(word),
            }
            if !self.found.reaches(word) {
                return;
            }
        }
    }

    /// The header that the line is, if it is one.
    fn header_in(&self, line: &'a str, is_comment: bool) -> Option<Header<'a>> {
        match self.chosen {
            None => Header::read(line, is_comment),
            Some(Column::Named(name)) => Header::named(line, name, is_comment),
            Some(Column::Numbered(..)) => None,
        }
    }

    /// abuse.ch and others name their columns in a comment, and a column may be called `#`.
    fn comment(&mut self, row: &'a str) {
        self.comments += 1;
        if self.rows == 0
            && self.comments <= MOST_TITLES
            && row.len() <= LONGEST_ROW
            && self.header.as_ref().is_none_or(|header| header.is_comment)
        {
            let header = self.header_in(row.trim_start_matches(['#', ';', '/', ' ']), true);
            let numbered = self.header_in(row, true).filter(|_| {
                row.as_bytes()
                    .get(1)
                    .is_some_and(|b| SEPARATORS[1..].contains(b))
            });
            self.header = numbered.or(header).or(self.header.take());
        }
    }

    fn take(&mut self, entry: Entry, place: &'a str, stance: Stance) {
        self.rows += 1;
        (self.found).judged(stance.max(self.titles.stance), entry, place);
    }

    fn alone(&mut self, count: usize) {
        self.entries_per_row.most = self.entries_per_row.most.max(count);
        self.entries_per_row.fewest = Some(self.entries_per_row.fewest.unwrap_or(count).min(count));
    }

    /// Says whether the header has dealt with the row.
    fn under_header(&mut self, line: &'a str) -> bool {
        let Some(header) = &self.header else {
            return false;
        };
        let cells = header.cells(line);
        if !header.fits(&cells) {
            return false;
        }
        match header.reading(&cells) {
            Reading::Entries(entries) => {
                let stance = header.stance(&cells);
                (entries.into_iter()).for_each(|(entry, place)| self.take(entry, place, stance));
            }
            Reading::Unclear(why) => self.found.unclear(line, why),
            Reading::Missing(_) if header.is_comment => return false,
            Reading::Missing(_) if line == header.line || is_total(&cells) => {}
            Reading::Missing(cell) if address::is_host_name(cell) => {
                self.found.omit(Omission::NoAddress, line)
            }
            Reading::Missing(cell)
                if cell.contains(|c: char| c.is_ascii_digit()) && !is_header(line) =>
            {
                self.found.damaged(cell);
            }
            // A row of units, or the header of another table.
            Reading::Missing(_)
                if cells::entries(&cells).is_empty() && (self.rows == 0 || is_header(line)) =>
            {
                self.no_address(line);
            }
            Reading::Missing("") => self.found.omit(Omission::NoAddress, line),
            Reading::Missing(cell) => self.found.damaged(cell),
        }
        true
    }

    /// Makes the checks that need the whole file.
    fn finish(mut self, text: &'a str) {
        if let Some(bans) = self.bans.take() {
            bans.finish(self.sentences.first.unwrap_or(text), self.found);
        }
        // Some publishers send their error message as a comment.
        let opening: Vec<_> = lines(text).take(FEWEST_SENTENCES + 1).collect();
        let is_short = self.rows == 0 && opening.len() <= FEWEST_SENTENCES;
        if let Some(line) = opening
            .iter()
            .find(|line| is_complaint(line))
            .filter(|_| is_short)
        {
            return self
                .found
                .not_a_list(line, "this is an error message, not a list");
        }
        if let Some(title) = self.titles.complaint.filter(|_| {
            self.found.count() < FEWEST_SENTENCES
                && self.titles.count <= titles::USUAL_TITLES
                && self.sentences.count < FEWEST_SENTENCES
        }) {
            return self
                .found
                .not_a_list(title, "this is an error message, not a list");
        }
        if let Some(row) = self
            .sentences
            .first
            .filter(|_| self.sentences.count < FEWEST_SENTENCES)
        {
            self.found.not_a_list(
                row,
                "this is a sentence with an address in it, not an entry of a list",
            );
        }
        if let Some(row) = self
            .lengths
            .first
            .filter(|_| self.lengths.count == self.rows)
        {
            self.found.unclear(
                row,
                "the number after it may be a prefix length, or a count",
            );
        }
        if let (Some(Column::Named(name)), None, 1..) = (self.chosen, &self.header, self.rows) {
            return self.no_column(opening[0], name);
        }
        if self.titles.count > titles::USUAL_TITLES && self.rows > 0 {
            let message = format!(
                "the first {} lines of text have no address, so they are skipped",
                self.titles.count
            );
            self.found.warn(self.titles.first, message);
        }
        if let Some(row) = self
            .doubtful_ranges
            .first
            .filter(|_| self.doubtful_ranges.count > self.ranges.count)
        {
            self.found
                .unclear(row, "the line has two, which may be the ends of a range");
        }
        // `fail2ban-client get JAIL banip` prints one line, with blanks between the addresses.
        if let (Some(row), 2, 0) = (self.crowded.first, self.rows, self.titles.count)
            && !row.contains(SEPARATORS.map(char::from))
        {
            let message = "these are taken as two addresses; for a range, put `-` between them";
            return self.found.warn(row, message.into());
        }
        // Addresses may just follow each other. Two on a line, or as many on every line, are columns.
        let EntriesPerRow { fewest, most } = self.entries_per_row;
        let is_table =
            most == 2 || (self.crowded.count > 1 && fewest == Some(most)) || self.titles.count > 0;
        if let Some(row) = self.crowded.first.filter(|_| is_table) {
            self.found.unclear(row, "the line has several");
        }
    }
}
