//! Logs and sentences, which name many addresses and block few of them.

use std::collections::BTreeSet;

use super::cells::{self, SEPARATORS};
use crate::list::address::{self, Block, Entry};
use crate::list::found::{Found, Omission};
use crate::list::names::is_any;
use crate::list::stance::LIFTS;
use crate::text::MOST_RULES;

/// These say that the address right after them is blocked.
const BANS: [&str; 3] = ["ban", "reban", "block"];
/// These say so wherever they stand.
const BANNED: [&str; 6] = [
    "banned",
    "banning",
    "blocked",
    "blocking",
    "blacklisted",
    "blacklisting",
];
const DOUBTS: [&str; 11] = [
    "not", "no", "never", "would", "cannot", "unable", "error", "skipping", "ignore", "you", "your",
];
/// An address after one of these is part of a sentence.
const LEADS: [&str; 7] = ["from", "to", "for", "by", "on", "at", "is"];
/// With one of these before it, an address needs no time to be a line of a log.
const EVENTS: [&str; 4] = ["Ban", "Banned", "Found", "Ignore"];
const LEVELS: [&str; 7] = [
    "debug", "info", "notice", "warn", "warning", "error", "critical",
];

pub struct Line<'a> {
    /// The first address, with its place.
    pub subject: Option<(Entry, &'a str)>,
    /// Whether it bans that address, or lifts a ban; `None` if it does neither.
    bans: Option<bool>,
    /// One jail of fail2ban's lifts only its own ban.
    jail: &'a str,
    /// It is fail2ban's, and so no server's answer to a download.
    pub is_known: bool,
}

fn bare(word: &str) -> &str {
    cells::bare(word.trim_end_matches([',', ';', '.', '!']))
}

fn is_clock(word: &str) -> bool {
    let is_time = |part: &[u8]| {
        matches!(
            part,
            [
                b'0'..=b'9',
                b':',
                b'0'..=b'5',
                b'0'..=b'9',
                b':',
                b'0'..=b'5'
            ]
        )
    };
    word.as_bytes().windows(6).any(is_time) && address::parse(word).is_none()
}

impl<'a> Line<'a> {
    /// `None` for a row of fields.
    pub fn read(row: &'a str) -> Option<Self> {
        let row = cells::without_comment(row);
        let words = Vec::from_iter(row.split_whitespace());
        let entry = |word: &'a str| {
            let places = [bare(word), bare(word).trim_end_matches(':')];
            places
                .into_iter()
                .find_map(|place| Some((address::parse(place)?, place)))
        };
        let subject = (words.iter().enumerate()).find_map(|(at, word)| Some((at, entry(word)?)));
        let before = &words[..subject.as_ref().map_or(words.len(), |(at, _)| *at)];
        let last = before.last().map_or("", |word| bare(word));

        // A time, and then a program's name, a level or a sentence.
        let clock = before.iter().take(5).position(|word| is_clock(word));
        let said = clock.map_or(&[][..], |at| &before[at + 1..]);
        let is_tag = |word: &&str| word.ends_with(':') || is_any(bare(word), &LEVELS);
        let is_logged = said.iter().any(is_tag) || (subject.is_some() && said.len() >= 3);
        let is_sentence = (before.len() > 1 && LEADS.contains(&last))
            || is_any(last, &LIFTS)
            || EVENTS.contains(&last);
        let is_request = row.contains("] \"") && row.contains(" HTTP/");
        if !(is_logged || (subject.is_some() && (is_sentence || is_request)))
            || !cells::entries(&cells::split(row, &SEPARATORS)).is_empty()
        {
            return None;
        }

        let has = |known: &[&str]| {
            words
                .iter()
                .any(|word| is_any(bare(word).trim_end_matches(':'), known))
        };
        let is_only = || words.iter().filter(|word| entry(word).is_some()).count() == 1;
        let bans = match () {
            () if is_request || has(&DOUBTS) => None,
            () if is_any(last, &BANS) || is_any(last, &BANNED) => Some(true),
            () if has(&LIFTS) => Some(false),
            () => (has(&BANNED) && is_only()).then_some(true),
        };
        let is_known = row.contains("fail2ban") || ["Ban", "Unban"].contains(&last);
        let mut jails = before
            .iter()
            .rev()
            .filter(|word| is_known && word.starts_with('[') && word.ends_with(']'));
        Some(Self {
            subject: subject.map(|(_, subject)| subject),
            bans,
            jail: jails.next().unwrap_or(&""),
            is_known,
        })
    }
}

/// The bans that stand so far.
#[derive(Default)]
pub struct Bans<'a> {
    jails: Vec<&'a str>,
    standing: BTreeSet<(ipnet::IpNet, u8)>,
}

impl<'a> Bans<'a> {
    pub fn follow(&mut self, line: Line<'a>, found: &mut Found<'a>) {
        let (block, place, bans) = match (line.subject, line.bans) {
            (None, _) => return,
            (Some((_, place)), None) => return found.omit(Omission::NotBlocked, place),
            (Some((Err(fault), place)), _) => return found.error(place, fault, None),
            (Some((Ok(block), place)), Some(bans)) => (block, place, bans),
        };
        let known = self.jails.iter().position(|jail| *jail == line.jail);
        if known.is_none() && self.jails.len() < u8::MAX.into() {
            self.jails.push(line.jail);
        }
        let jail = known.unwrap_or(self.jails.len() - 1) as u8;
        let keys = block.prefixes().map(|net| (net, jail));
        if bans {
            self.standing.extend(keys);
        } else {
            keys.for_each(|key| _ = self.standing.remove(&key));
            found.omit(Omission::Lifted, place);
            found.may_be_empty();
        }
        if self.standing.len() > MOST_RULES {
            found.too_many(place, "bans");
        }
    }

    pub fn finish(self, place: &str, found: &mut Found<'a>) {
        for (net, _) in self.standing {
            found.entry(Block::range(net.network(), net.broadcast()), place);
        }
    }
}
