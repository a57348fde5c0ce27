//! The lines of the rule journal, format 1.
//!
//! Each is a CRC-32 in hexadecimal, a space, and the record that the CRC covers:
//!
//! ```text
//! isis-agent rules 1 COUNT          the first line; COUNT records were written with it
//! add announce|local EXPIRY RULE    EXPIRY is milliseconds since 1970, or `-`
//! del ID
//! begin COUNT                       the next COUNT records hold together or not at all
//! ```
//!
//! A change is written under a COUNT that is never reached, and is committed by writing the true one
//! over that. So every release leaves out a change that the agent did not live to finish.

use std::fmt::Write;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::{Edit, Stored};

pub(super) const FORMAT: u32 = 1;
/// The count of a change that is not committed.
pub(super) const OPEN: usize = u32::MAX as usize;
const CHECKSUM_DIGITS: usize = 8;

pub(super) enum Record {
    Header { format: u32, count: usize },
    Edit(Edit),
    Begin(usize),
}

pub(super) fn write_header(out: &mut String, count: usize) {
    write_line(out, format_args!("isis-agent rules {FORMAT} {count}"));
}

pub(super) fn write_put(out: &mut String, stored: &Stored) {
    let (scope, rule) = (
        if stored.local { "local" } else { "announce" },
        &stored.rule,
    );
    let since_1970 = |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap_or_default();
    match stored.expires.map(since_1970) {
        Some(time) => write_line(out, format_args!("add {scope} {} {rule}", time.as_millis())),
        None => write_line(out, format_args!("add {scope} - {rule}")),
    }
}

/// The line has the same length for every count.
pub(super) fn write_begin(out: &mut String, count: usize) {
    write_line(out, format_args!("begin {count:010}"));
}

pub(super) fn write_edit(out: &mut String, edit: &Edit) {
    match edit {
        Edit::Put(stored) => write_put(out, stored),
        Edit::Remove(id) => write_line(out, format_args!("del {id}")),
    }
}

fn write_line(out: &mut String, record: std::fmt::Arguments<'_>) {
    let start = out.len();
    // Writing to a string cannot fail.
    let _ = write!(out, "00000000 {record}");
    let checksum = crc32fast::hash(&out.as_bytes()[start + CHECKSUM_DIGITS + 1..]);
    out.replace_range(start..start + CHECKSUM_DIGITS, &format!("{checksum:08x}"));
    out.push('\n');
}

/// `line` includes its line feed. `None` if it is damaged or cut short.
pub(super) fn read(line: &[u8]) -> Option<Record> {
    let (checksum, record) = str::from_utf8(line)
        .ok()?
        .strip_suffix('\n')?
        .split_once(' ')?;
    if u32::from_str_radix(checksum, 16).ok()? != crc32fast::hash(record.as_bytes()) {
        return None;
    }
    let mut fields = record.splitn(4, ' ');
    Some(
        match std::array::from_fn(|_| fields.next().unwrap_or_default()) {
            ["isis-agent", "rules", format, count] => Record::Header {
                format: format.parse().ok()?,
                count: count.parse().unwrap_or(0),
            },
            ["add", scope @ ("announce" | "local"), expiry, rule] => {
                let expires = match expiry {
                    "-" => None,
                    _ => Some(UNIX_EPOCH + Duration::from_millis(expiry.parse().ok()?)),
                };
                Record::Edit(Edit::Put(Box::new(Stored {
                    rule: rule.parse().ok()?,
                    local: scope == "local",
                    expires,
                })))
            }
            ["del", id, "", ""] => Record::Edit(Edit::Remove(id.parse().ok()?)),
            ["begin", count, "", ""] => Record::Begin(count.parse().ok()?),
            _ => return None,
        },
    )
}
