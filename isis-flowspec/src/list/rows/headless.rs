//! Rows that no header explains.

use std::net::IpAddr;

use super::Reader;
use super::cells::{self, SEPARATORS};
use crate::list::address::{self, Block, Entry};
use crate::list::joined;
use crate::list::stance::Stance;

impl<'a> Reader<'a, '_> {
    pub fn by_itself(&mut self, line: &'a str) {
        let row = cells::without_comment(line.trim());
        if let Some(excepted) = row.strip_prefix('!').map(str::trim)
            && let Some(entry) = address::parse(excepted)
        {
            return self.take(entry, excepted, Stance::Allows);
        }
        let mut fields = cells::split(row, &SEPARATORS);
        let mut entries = cells::entries(&fields);
        let is_cut_wrong = || {
            let words = cells::words(fields[0]);
            words.len() > 1 && address::parse(words[0]).is_some()
        };
        let in_words = entries.is_empty() || is_cut_wrong();
        if in_words {
            fields = cells::words(row);
            entries = cells::entries(&fields);
        }
        let Some(&(at, _)) = entries.first() else {
            return self.no_address(line);
        };
        // The address is damaged, and another field has one too.
        let rivals = fields[..at]
            .iter()
            .chain(self.column.and_then(|column| fields.get(column)));
        let mut rivals =
            rivals.filter(|field| address::parse(field).is_none() && !address::is_host_name(field));
        if let Some(damaged) = rivals.find(|field| {
            address::looks_damaged(field)
                && (self.column != Some(at) || self.rows == 0)
                && !field.contains(' ')
        }) {
            return self.found.damaged(damaged);
        }
        let next = fields.get(at + 1).copied().unwrap_or_default();
        let unnamed = |field: &&'a str| ("", field.trim_end_matches(':'));
        let stance = match in_words {
            true if next == "OK" => Stance::Allows,
            // RouterOS prints this flag after the number of an entry that is disabled.
            true if at > 2 && fields[1] == "X" => Stance::Spares,
            true => Stance::of_all(fields[..at].iter().chain([&next]).map(unnamed)),
            false => Stance::of_all(fields.iter().map(unnamed)),
        };
        if in_words
            && fields[..at]
                .iter()
                .any(|word| word.contains(char::is_alphabetic) && !address::is_date(word))
        {
            self.sentences.add(row);
        }
        self.column = Some(at);
        if entries.len() > 1 {
            return self.several(row, &fields, entries, stance);
        }
        let (_, entry) = entries.swap_remove(0);
        if let Some(address) = address::address(fields[at]) {
            if (address.is_unspecified() || address.is_loopback())
                && in_words
                && address::is_host_name(next)
            {
                return self.found.error(
                    row,
                    "this line of a hosts file blocks a name, not an address".into(),
                    None,
                );
            }
            // `192.0.2.1 - 192.0.2` or `192.0.2.0 /33`
            let after = fields
                .get(at + 2)
                .filter(|after| next == "-" && address::looks_damaged(after));
            if let Some(rest) = after.or(Some(&next).filter(|next| {
                in_words
                    && (next.starts_with('/') || address::looks_damaged(next))
                    && !address::is_host_name(next)
            })) {
                return self.found.damaged(joined(row, fields[at], rest));
            }
            if next.starts_with('/') && address::number::<u8>(&next[1..]).is_some() {
                return self.take(address::with_length(address, next), fields[at], stance);
            }
            if address::number::<u8>(next).is_some_and(|bits| {
                bits >= 8 && Block::prefix(address, bits).is_ok_and(|block| !block.is_host())
            }) {
                self.lengths.add(row);
            } else if matches!(next, "32" | "128") {
                self.lengths.count += 1;
            }
        }
        self.alone(1);
        self.take(entry, fields[at], stance);
    }

    fn several(
        &mut self,
        row: &'a str,
        fields: &[&'a str],
        entries: Vec<(usize, Entry)>,
        stance: Stance,
    ) {
        let is_alone = entries.len() == fields.iter().filter(|field| !field.is_empty()).count();
        if let [(at, _), (next, _)] = entries[..]
            && next == at + 1
        {
            match pair(&fields[at..]) {
                Some(Pair::Sure(entry)) => {
                    self.ranges.add(row);
                    return self.take(entry, fields[at], stance);
                }
                // Among lines of several addresses, two are just two.
                Some(Pair::Aligned(range)) if !is_alone || self.entries_per_row.most <= 2 => {
                    self.ranges.add(row);
                    return self.take(Ok(range), fields[at], stance);
                }
                Some(Pair::Near(range)) if !is_alone || self.ranges.count > 0 => {
                    self.doubtful_ranges.add(row);
                    return self.take(Ok(range), fields[at], stance);
                }
                _ => {}
            }
        }
        if entries.iter().all(|(_, entry)| *entry == entries[0].1) {
            return self.take(entries[0].1.clone(), fields[entries[0].0], stance);
        }
        if !is_alone {
            return self.found.unclear(row, "the line has several");
        }
        self.crowded.add(row);
        self.alone(entries.len());
        (entries.into_iter()).for_each(|(at, entry)| self.take(entry, fields[at], Stance::Silent));
    }
}

/// Two neighboring fields that may be one entry.
enum Pair {
    /// An address and its netmask, or the ends of a range that can hardly be anything else.
    Sure(Entry),
    /// They rise, lie close together, and start and end on round numbers, as two hosts seldom do.
    Aligned(Block),
    /// They only rise and lie close together, so the other rows must show that they are a range.
    Near(Block),
}

fn pair(fields: &[&str]) -> Option<Pair> {
    let (first, last) = (address::address(fields[0])?, address::address(fields[1])?);
    if fields[1].starts_with("255.") {
        return address::with_mask(first, fields[1]).map(Pair::Sure);
    }
    let range = Block::range(first, last)
        .ok()
        .filter(|range| !range.is_host())?;
    let (low, high, whole, near) = match (first, last) {
        (IpAddr::V4(first), IpAddr::V4(last)) => {
            (first.to_bits().into(), last.to_bits().into(), 8, 22)
        }
        (IpAddr::V6(first), IpAddr::V6(last)) => (first.to_bits(), last.to_bits(), 16, 104),
        _ => return None,
    };
    let aligned = u128::trailing_zeros(low).min(u128::trailing_ones(high));
    // DShield gives the length as well.
    let length = fields.get(2).and_then(|length| address::number(length));
    match () {
        () if aligned >= whole
            || length.is_some_and(|length| Block::prefix(first, length) == Ok(range)) =>
        {
            Some(Pair::Sure(Ok(range)))
        }
        () if (high - low) >> near != 0 => None,
        () if aligned >= 3 || (aligned == 2 && high - low == 3) => Some(Pair::Aligned(range)),
        () => Some(Pair::Near(range)),
    }
}
