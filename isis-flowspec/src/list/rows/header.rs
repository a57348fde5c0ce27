//! A row that names the columns, and the rows below it.

use super::cells::{self, SEPARATORS};
use crate::list::address::{self, Block, Entry};
use crate::list::names::{self, Role};
use crate::list::stance::Stance;

const MOST_COLUMNS: usize = 1000;

pub struct Header<'a> {
    pub line: &'a str,
    /// `None` where blanks part the columns.
    separator: Option<u8>,
    names: Vec<&'a str>,
    roles: Vec<Role>,
    /// Its columns of addresses are called `allowed_ip` or the like.
    allows: bool,
    /// It stands in a comment, so it may be no header at all.
    pub is_comment: bool,
}

/// What a header makes of a row.
pub enum Reading<'a> {
    Entries(Vec<(Entry, &'a str)>),
    Unclear(&'static str),
    /// The cell that should hold the address, and does not.
    Missing(&'a str),
}

impl<'a> Header<'a> {
    /// The line cut at each separator that it has, the most frequent first, and then at blanks.
    fn cuts(line: &'a str, is_comment: bool) -> impl Iterator<Item = Self> {
        let mut widths =
            SEPARATORS.map(|separator| (cells::split(line, &[separator]).len(), separator));
        widths.sort_by_key(|(width, _)| std::cmp::Reverse(*width));
        let separators = widths.into_iter().filter(|(width, _)| *width > 1);
        let separators = separators
            .map(|(_, separator)| Some(separator))
            .chain([None]);
        separators.map(move |separator| {
            let mut header = Self {
                line,
                separator,
                names: Vec::new(),
                roles: Vec::new(),
                allows: false,
                is_comment,
            };
            header.names = header.cells(line);
            header
        })
    }

    /// `None` unless the line has a column called `name`, which then holds the addresses.
    pub fn named(line: &'a str, name: &str, is_comment: bool) -> Option<Self> {
        // `Src IP` is `src_ip`.
        let words = names::words(name);
        let is_called =
            |cell: &str| cell == name || (!words.is_empty() && names::words(cell) == words);
        Self::cuts(line, is_comment).find_map(|mut header| {
            let at = header.names.iter().position(|cell| is_called(cell))?;
            let own = names::role(header.names[at]);
            // The column may need another to make an entry.
            let kept = |name: &&str| match (own, names::role(name)) {
                (Role::Entry, role @ Role::Length) | (Role::First, role @ Role::Last) => role,
                _ => Role::Other,
            };
            header.roles = header.names.iter().map(kept).collect();
            let is_range = header.roles.contains(&Role::Last);
            header.roles[at] = if is_range { Role::First } else { Role::Entry };
            Some(header)
        })
    }

    /// For rows like `row`, if that has an address in the column `first`, or was meant to. The line
    /// above it may name the other columns.
    pub fn numbered(
        row: &'a str,
        above: &'a str,
        first: usize,
        last: Option<usize>,
    ) -> Option<Self> {
        // A drawn table's edge opens no column.
        let edge = usize::from(row.starts_with(['|', '\u{2502}']));
        let holds = |header: &Self, test: &dyn Fn(&str) -> bool| {
            header
                .names
                .get(first + edge)
                .is_some_and(|cell| test(cell))
        };
        let is_damaged = |cell: &str| !cell.contains(' ') && address::looks_damaged(cell);
        let mut header = (Self::cuts(row, false)
            .find(|header| holds(header, &|cell| all_entries(cell).is_some())))
        .or_else(|| Self::cuts(row, false).find(|header| holds(header, &is_damaged)))?;
        let (width, names) = (header.names.len(), header.cells(above));
        header.names = if names.len() == width {
            names
        } else {
            Vec::new()
        };
        header.line = above;
        header.roles = vec![Role::Other; first.max(last.unwrap_or(0)) + edge + 1];
        header.roles[first + edge] = last.map_or(Role::Entry, |_| Role::First);
        last.into_iter()
            .for_each(|last| header.roles[last + edge] = Role::Last);
        Some(header)
    }

    /// `None` unless the line names a column of addresses, and another.
    pub fn read(line: &'a str, is_comment: bool) -> Option<Self> {
        let mut header = Self::cuts(line, is_comment)
            .next()
            .filter(|header| header.names.len() <= MOST_COLUMNS)?;
        let separator = header.separator;
        header.roles = header.names.iter().map(|name| names::role(name)).collect();
        let mut columns =
            (header.names.iter().zip(&header.roles)).filter(|(_, role)| **role != Role::Other);
        header.allows = columns.all(|(name, _)| names::is_allow_list(name));
        let has = |role| header.roles.contains(&role);
        let is_range = has(Role::First) && has(Role::Last);
        // Words with blanks between them are more often a title.
        let is_sure = match separator {
            Some(_) => has(Role::Entry) || has(Role::SomeAddress),
            None => has(Role::Length) && has(Role::Entry),
        };
        (is_range || is_sure).then_some(header)
    }

    pub fn cells<'r>(&self, row: &'r str) -> Vec<&'r str> {
        match self.separator {
            Some(separator) => cells::split(row, &[separator]),
            None => row.split_whitespace().map(cells::bare).collect(),
        }
    }

    /// Whether a row of these cells belongs under it.
    pub fn fits(&self, cells: &[&str]) -> bool {
        match self.is_comment {
            true => cells.len() == self.roles.len(),
            false => cells.len() > 1 || self.roles.len() == 1,
        }
    }

    /// Whether a line that starts with `;` is a row with an empty first cell, and no comment.
    pub fn claims(&self, line: &str) -> bool {
        let cells = self.cells(line);
        !self.is_comment
            && line.starts_with(';')
            && cells.len() == self.roles.len()
            && cells::entries(&cells)
                .iter()
                .any(|(at, _)| self.roles[*at] != Role::Other)
    }

    pub fn stance(&self, cells: &[&str]) -> Stance {
        let names = self.names.iter().copied().chain(std::iter::repeat(""));
        match self.allows {
            true => Stance::Allows,
            false => Stance::of_all(names.zip(cells.iter().copied())),
        }
    }

    pub fn reading<'r>(&self, cells: &[&'r str]) -> Reading<'r> {
        let named = |wanted: Role| {
            let columns = self.roles.iter().zip(cells);
            columns
                .filter(move |(role, _)| **role == wanted)
                .map(|(_, cell)| *cell)
        };
        if let (Some(first), Some(last)) = (named(Role::First).next(), named(Role::Last).next()) {
            match (address::address(first), address::address(last)) {
                (Some(start), Some(end)) => return one(Block::range(start, end), first),
                (Some(_), None) if last.is_empty() => {
                    return address::parse(first)
                        .map_or(Reading::Missing(first), |e| one(e, first));
                }
                (Some(_), None) => return Reading::Missing(last),
                (None, Some(_)) => return Reading::Missing(first),
                // They may be the times at which an entry starts and ends.
                (None, None) => {}
            }
        }
        for role in [Role::Entry, Role::SomeAddress] {
            let mut holding = named(role).filter_map(|cell| Some((cell, all_entries(cell)?)));
            let Some((cell, entries)) = holding.next() else {
                match named(role).find(|cell| address::looks_damaged(cell)) {
                    Some(cell) => return Reading::Missing(cell),
                    None => continue,
                }
            };
            let is_mask = |cell: &str| cell.starts_with("255.");
            if holding.any(|(other, _)| other != cell && !is_mask(other)) {
                return Reading::Unclear("several columns hold one");
            }
            // A column called `prefix` or `subnet` may hold just the length.
            let is_length = |cell: &&str| {
                is_mask(cell) || address::number::<u8>(cell.trim_start_matches('/')).is_some()
            };
            let length = (named(Role::Length).find(|cell| !cell.is_empty())).or_else(|| {
                named(Role::Entry)
                    .filter(|other| *other != cell)
                    .find(is_length)
            });
            return match address::address(cell).zip(length) {
                Some((network, length)) => one(address::with_length(network, length), cell),
                None => Reading::Entries(entries),
            };
        }
        let mut expected = named(Role::Entry)
            .chain(named(Role::SomeAddress))
            .chain(named(Role::First));
        Reading::Missing(expected.next().unwrap_or(&cells[0][..0]))
    }
}

fn one(entry: Entry, place: &str) -> Reading<'_> {
    Reading::Entries(vec![(entry, place)])
}

/// The entries of a cell that holds one or several, and nothing else but a comment.
fn all_entries(cell: &str) -> Option<Vec<(Entry, &str)>> {
    if let Some(entry) = address::parse(cell) {
        return Some(vec![(entry, cell)]);
    }
    let words = cells::words(cells::without_comment(cell)).into_iter();
    let entries: Option<Vec<_>> = words
        .map(|word| Some((address::parse(word)?, word)))
        .collect();
    entries.filter(|entries| !entries.is_empty())
}
