//! The addresses of a statement, and whether each is a source or a destination.

use super::dialect::are_daemons;
use super::scope::Meaning;
use super::verdict::{self, BLOCKING, Verdict};
use super::words::Statement;
use crate::list::address::{self, Block, Entry};
use crate::list::names::{self, is_any};
use crate::list::{joined, short};

pub const SOURCE: [&str; 10] = [
    "-s",
    "--source",
    "--src",
    "--src-range",
    "saddr",
    "from",
    "src-address",
    "source",
    "src",
    "source-address",
];
pub const DESTINATION: [&str; 11] = [
    "-d",
    "--destination",
    "--dst",
    "--dst-range",
    "daddr",
    "to",
    "dst-address",
    "destination",
    "dst",
    "destination-address",
    "->",
];
/// The address after one of these is where traffic is sent, and not what is matched.
const GATEWAY: [&str; 8] = [
    "via",
    "gw",
    "gateway",
    "next-hop",
    "--to",
    "--to-source",
    "--to-destination",
    "to-addresses",
];
/// After a verdict and one of these come the source and then the destination.
const PROTOCOLS: [&str; 8] = ["ip", "ipv4", "ipv6", "tcp", "udp", "icmp", "all", "0"];

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Unsaid,
    Source,
    Destination,
}

pub struct Operand<'a> {
    pub entry: Entry,
    pub place: &'a str,
    pub side: Side,
    pub is_negated: bool,
    /// Its own, in a map of nft's.
    pub verdict: Option<Verdict<'a>>,
}

/// The addresses among `words`, which are of `statement`. An error is a damaged one.
pub fn operands<'a>(
    statement: &Statement<'a>,
    meaning: &Meaning<'a>,
    mut words: impl Iterator<Item = &'a str>,
) -> impl Iterator<Item = Result<Operand<'a>, &'a str>> {
    let (text, target, is_host_access) = (statement.text, meaning.target, meaning.is_host_access);
    // In Snort's rules an arrow parts the source from the destination.
    let has_marks = statement
        .words
        .iter()
        .any(|word| ["->", "from"].contains(word));
    let (mut side, mut is_positional, mut is_excepted, mut negates) =
        (Side::Unsaid, false, false, false);
    // The word before, the present one and three more. Those past either end are empty.
    let mut window = [""; 5];
    let mut count = 4;
    std::iter::from_fn(move || {
        loop {
            for _ in 0..std::mem::replace(&mut count, 1) {
                window.rotate_left(1);
                window[4] = words.next().unwrap_or_default();
            }
            let [before, word, ..] = window;
            if word.is_empty() {
                return None;
            }
            let Some((entry, length)) = entry(text, before, &window[1..], is_host_access) else {
                if address::looks_damaged(word)
                    && !address::is_host_name(word)
                    && !word.starts_with([':', '$'])
                {
                    return Some(Err(word));
                } else if is_any(word, &SOURCE) {
                    side = Side::Source;
                } else if is_any(word, &DESTINATION) && !before.is_empty() && word != "-D" {
                    side = Side::Destination;
                } else if target.is_some_and(|target| std::ptr::eq(target, before))
                    || (is_any(word, &PROTOCOLS)
                        && (is_any(before, &BLOCKING) || names::allows(before)))
                {
                    (side, is_positional) = (Side::Source, !has_marks);
                } else if is_positional && is_any(word, &["any", "any4", "any6", "anywhere"]) {
                    side = Side::Destination;
                }
                is_excepted |= word.eq_ignore_ascii_case("except");
                // iptables has `! -s ADDRESS`, and nft `saddr != ADDRESS`.
                negates = word == "!"
                    || (negates && (is_any(word, &SOURCE) || is_any(word, &DESTINATION)));
                continue;
            };
            count = length;
            let operand = Operand {
                entry,
                place: joined(text, word, window[length]),
                side,
                is_negated: is_excepted || negates || word.starts_with('!'),
                verdict: match window {
                    _ if is_host_access => None,
                    [_, _, ":", "jump" | "goto", chain] => Some(verdict::of_target(chain, &[])),
                    [_, _, ":", "drop", _] => Some(Verdict::Block),
                    [_, _, ":", "accept", _] => Some(Verdict::Allow),
                    [_, _, ":", ..] | [":", ..] => Some(Verdict::Other),
                    _ => None,
                },
            };
            if is_positional {
                side = Side::Destination;
            }
            if !is_any(before, &GATEWAY) {
                return Some(Ok(operand));
            }
        }
    })
}

/// The entry that `words` start with, and how many of them it takes.
fn entry(text: &str, before: &str, words: &[&str], is_host_access: bool) -> Option<(Entry, usize)> {
    // BIRD's `192.0.2.0/24+` takes in longer prefixes, as any entry does.
    let mut word = words[0].trim_start_matches('!').trim_end_matches('+');
    if is_host_access {
        let daemon = word.split_once(':').filter(|(name, _)| are_daemons(name));
        word = daemon
            .map_or(word, |(_, client)| client)
            .trim_end_matches(':');
        if let Some(entry) = short(word)
            .strip_suffix('.')
            .and_then(address::leading_octets)
        {
            return Some((entry, 1));
        }
    }
    let alone = address::parse(word)?;
    let Some(first) = address::address(word).filter(|_| !before.eq_ignore_ascii_case("host"))
    else {
        return Some((alone, 1));
    };
    let is_next =
        |word: &&str| !word.is_empty() && !joined(text, words[0], word).contains([',', '\n']);
    let longer = match words[1..] {
        ["-", last, ..] => address::address(last).map(|last| (Block::range(first, last), 3)),
        [last, ..] if before == "range" => {
            address::address(last).map(|last| (Block::range(first, last), 2))
        }
        ["wildcard", "bits", mask, ..] => address::with_mask(first, mask).map(|entry| (entry, 4)),
        ["mask" | "netmask", mask, ..] => address::with_mask(first, mask).map(|entry| (entry, 3)),
        [mask, ..] if is_next(&mask) => match address::with_mask(first, mask) {
            None if mask.starts_with("0.") || mask.starts_with("255.") => {
                let fault = format!("the mask {mask} makes no prefix");
                address::address(mask).map(|_| (Err(fault), 2))
            }
            entry => entry.map(|entry| (entry, 2)),
        },
        _ => None,
    };
    longer.or(Some((alone, 1)))
}
