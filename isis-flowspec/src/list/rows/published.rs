//! Rows of well-known formats that mean more than their fields show.

use std::net::{IpAddr, Ipv4Addr};

use super::cells::{self, SEPARATORS};
use crate::list::address::{self, Block, Entry};
use crate::list::found::Omission;
use crate::list::names;
use crate::list::short;
use crate::list::stance::Stance;

/// eMule's filter blocks the ranges whose level is at most this.
const HIGHEST_BLOCKED_LEVEL: u8 = 127;

pub enum Row<'a> {
    Entry(Entry, &'a str),
    Exception(Entry, &'a str),
    LeftOut(Omission, &'a str),
    /// A line that belongs to the format and holds no entry.
    Frame,
}

pub fn read(row: &str) -> Option<Row<'_>> {
    (peer_guardian(row).or_else(|| emule(row)))
        .or_else(|| tor(row))
        .or_else(|| delegation(row))
}

/// `Any name, with any marks:192.0.2.0-192.0.2.255`
pub fn peer_guardian(row: &str) -> Option<Row<'_>> {
    let (name, range) = row.rsplit_once(':')?;
    let range = range.trim();
    let (first, last) = range.split_once('-')?;
    let is_comment = name.contains(['#', ';'])
        && !cells::entries(&cells::words(cells::without_comment(name))).is_empty();
    let is_range = first.contains('.') && last.contains('.') && !is_comment;
    Some(Row::Entry(
        address::parse(range).filter(|_| is_range)?,
        range,
    ))
}

/// `192.000.002.000 - 192.000.002.255 , 000 , Name`, or with a comma between the two ends.
fn emule(row: &str) -> Option<Row<'_>> {
    let mut parts = row.splitn(4, ',').map(str::trim);
    let (first, second) = (parts.next()?, parts.next()?);
    let (entry, level) = match first.contains('-') {
        true => (address::parse(first)?, second),
        false if row.contains(" , ") => {
            let ends = (address::address(first)?, address::address(second)?);
            (Block::range(ends.0, ends.1), parts.next()?)
        }
        false => return None,
    };
    match address::number::<u8>(level).filter(|_| level.len() == 3)? {
        ..=HIGHEST_BLOCKED_LEVEL => Some(Row::Entry(entry, first)),
        _ => Some(Row::Exception(entry, first)),
    }
}

/// A row of `cscli decisions list`, raw or drawn: `1,crowdsec,Ip:192.0.2.1,REASON,ban,...`
pub fn crowdsec(row: &str) -> Option<Row<'_>> {
    if row == "No active decisions" || row.ends_with(" duplicated entries skipped") {
        return Some(Row::Frame);
    }
    if !["p:", "P:", "ange:", "ban", "captcha"]
        .iter()
        .any(|mark| row.contains(mark))
    {
        return None;
    }
    let mut cells = cells::split(row, &SEPARATORS);
    if cells.len() == 1 && row.contains(" Ip:") {
        cells = cells::words(row);
    }
    let cells = &cells[usize::from(cells.first()?.is_empty())..];
    let (at, scope, value) = cells.iter().enumerate().find_map(|(at, cell)| {
        let (scope, value) = cell.split_once(':')?;
        scope
            .bytes()
            .all(|byte| byte.is_ascii_alphabetic())
            .then_some((at, scope, value))
    })?;
    let has = |words: &[&str]| cells.iter().any(|cell| names::is_any(cell, words));
    let is_whole = at > 0 && cells.len() > at + 2 && address::number::<u64>(cells[0]).is_some();
    if !cells::entries(cells).is_empty() {
        return None;
    }
    if !names::is_any(scope, &["ip", "range"]) {
        let is_decision =
            is_whole && at == 2 && has(&["ban", "captcha"]) && !cells[at].contains("::");
        return is_decision.then_some(Row::LeftOut(Omission::NoAddress, cells[at]));
    }
    let entry = address::parse(value)?;
    let has_expired = |cell: &&str| {
        cell.starts_with('-')
            && cell.ends_with('s')
            && cell[1..].starts_with(|c: char| c.is_ascii_digit())
    };
    // Any type but `ban` lets traffic through, and `true` is in the column `simulated`.
    let is_other =
        is_whole || Stance::of_all(cells.iter().map(|cell| ("", *cell))) > Stance::Blocks;
    Some(
        match (is_other && !has(&["ban"])) || has(&["true"]) || cells.iter().any(has_expired) {
            true => Row::LeftOut(Omission::NotBlocked, value),
            false => Row::Entry(entry, value),
        },
    )
}

/// A line of `fail2ban-client status`, with the addresses that it gives as banned, if it is that line.
pub fn jail_status(row: &str) -> Option<Option<&str>> {
    let text = row.trim_start_matches(['|', '`', '-', ' ', '\t']);
    let is_branch = row.starts_with(['|', '`']) && row[..row.len() - text.len()].ends_with("- ");
    let label = short(text).split(':').next()?;
    if label == "Banned IP list" || (is_branch && label == "IP list") {
        return Some(Some(text[label.len()..].trim_start_matches(':')));
    }
    let is_words = label.starts_with(char::is_alphabetic)
        && label.chars().all(|c| c.is_alphabetic() || c == ' ');
    let is_frame = is_branch && is_words && address::parse(text).is_none();
    (is_frame || label == "Status for the jail").then_some(None)
}

/// Tor's `exit-addresses`.
fn tor(row: &str) -> Option<Row<'_>> {
    const FRAME: [&str; 5] = ["ExitNode", "Published", "LastStatus", "Downloaded", "@type"];
    let (keyword, rest) = row.split_once([' ', '\t'])?;
    let value = rest.split_whitespace().next()?;
    if keyword.eq_ignore_ascii_case("ExitAddress") {
        return Some(Row::Entry(address::parse(value)?, value));
    }
    (names::is_any(keyword, &FRAME) && !rest.contains(',') && address::parse(value).is_none())
        .then_some(Row::Frame)
}

/// A registry's statistics: `ripencc|NL|ipv4|192.0.2.0|256|20260101|allocated`. The number counts
/// addresses for IPv4, and is a prefix length for IPv6.
fn delegation(row: &str) -> Option<Row<'_>> {
    const REGISTRIES: [&str; 7] = [
        "afrinic", "apnic", "arin", "lacnic", "ripencc", "iana", "nro",
    ];
    let mut parts = row.split('|');
    let [registry, country, kind, start, size] =
        std::array::from_fn(|_| parts.next().unwrap_or_default());
    if names::is_any(country, &REGISTRIES) && !size.is_empty() {
        return Some(Row::Frame);
    }
    if !names::is_any(registry, &REGISTRIES) {
        return None;
    }
    if kind == "asn" || start == "*" {
        return Some(Row::Frame);
    }
    let status = parts.nth(1).unwrap_or_default().trim();
    if names::is_any(status, &["available", "reserved", "ianapool", "ietf"]) {
        return Some(Row::LeftOut(Omission::NotDelegated, start));
    }
    let entry = match address::address(start)? {
        network @ IpAddr::V6(_) => address::with_length(network, size),
        IpAddr::V4(first) => (address::number::<u32>(size))
            .and_then(|count| first.to_bits().checked_add(count.checked_sub(1)?))
            .ok_or_else(|| format!("`{size}` is not a count of addresses"))
            .and_then(|last| Block::range(first.into(), Ipv4Addr::from(last).into())),
    };
    Some(Row::Entry(entry, start))
}
