//! Tables whose column of addresses the user has named.

use super::header::Header;
use super::{Reader, cells};
use crate::list::found::Omission;
use crate::list::{address, short};

#[derive(Clone, Copy)]
pub enum Column<'n> {
    Named(&'n str),
    /// Counted from zero. The second holds the end of a range.
    Numbered(usize, Option<usize>),
}

impl<'n> Column<'n> {
    pub fn new(field: &'n str) -> Self {
        let number = |text| usize::from(address::number::<u16>(text)?).checked_sub(1);
        let numbers = match field.split_once('-') {
            Some((first, last)) => number(first).zip(number(last).map(Some)),
            None => number(field).map(|first| (first, None)),
        };
        numbers.map_or(Self::Named(field), |(first, last)| {
            Self::Numbered(first, last)
        })
    }
}

impl<'a> Reader<'a, '_> {
    pub fn in_column(&mut self, column: Column<'_>, line: &'a str) {
        let has_entry = || !cells::entries(&cells::words(line)).is_empty();
        if self.rows == 0 {
            match column {
                Column::Named(_) if let Some(header) = self.header_in(line, false) => {
                    self.found.is_a_list();
                    return self.header = Some(header);
                }
                Column::Named(_) => {}
                Column::Numbered(first, last) => {
                    self.header = Header::numbered(line, self.titles.last, first, last);
                }
            }
        }
        if self.under_header(line) {
            return;
        }
        match (has_entry(), &self.header, column) {
            (false, ..) => self.no_address(line),
            (true, None, Column::Named(name)) => self.no_column(line, name),
            (true, None, _) => self.found.omit(Omission::NotInColumn, line),
            (true, ..) => self.found.error(
                line,
                "this row lacks the address in its column".into(),
                None,
            ),
        }
    }

    pub fn no_column(&mut self, place: &str, name: &str) {
        let message = format!(
            "no header above this line has a column called `{}`",
            short(name)
        );
        let help = "give `--field` a name from the header, or the column's number, counted from 1";
        self.found.give_up(place, message, help);
    }
}
