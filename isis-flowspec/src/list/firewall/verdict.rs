//! What a statement does with its addresses.

use super::dialect::opener;
use super::scope::VARIABLES;
use crate::list::address;
use crate::list::names::{self, is_any};

pub const BLOCKING: [&str; 12] = [
    "deny",
    "drop",
    "reject",
    "block",
    "blackhole",
    "discard",
    "null0",
    "unreachable",
    "prohibit",
    "alert",
    "shun",
    "tarpit",
];
pub const JUMPS: [&str; 7] = [
    "-j",
    "--jump",
    "-g",
    "--goto",
    "jump-target",
    "jump",
    "goto",
];
/// A rule with one of these is for only so many packets of an address, or for those above a rate.
const RATES: [&str; 8] = [
    "limit",
    "limit:",
    "hashlimit",
    "connlimit",
    "connection-limit",
    "statistic",
    "--rcheck",
    "--update",
];
/// A statement with one of these fills a set, and needs no verdict.
const FILLING: [&str; 14] = [
    "elements",
    "element",
    "define",
    "table",
    "prefix-list",
    "address-list",
    "list",
    "address-set",
    "network-object",
    "network-group",
    "address-group",
    "ip-netmask",
    "acl",
    "--add-entry",
];
/// The word after one of these names the set that is being filled.
pub const NAMING: [&str; 10] = [
    "address-group",
    "network-group",
    "set",
    "define",
    "table",
    "list",
    "prefix-list",
    "acl",
    "network",
    "name:",
];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict<'a> {
    Block,
    Allow,
    /// It sends the packets to this chain.
    Jump(&'a str),
    /// It puts the addresses into a set.
    Member,
    /// It logs, marks, translates or routes.
    Other,
}

/// The word after the first of `keys` that is there.
pub fn after<'a>(words: &[&'a str], keys: &[&str]) -> Option<&'a str> {
    let follower = |key: &&str| {
        words
            .windows(2)
            .find(|pair| pair[0].eq_ignore_ascii_case(key))
    };
    keys.iter().find_map(follower).map(|pair| pair[1])
}

/// Whether the statement takes away a rule or a member.
pub fn is_undone(words: &[&str]) -> bool {
    let words = opener(words).unwrap_or(words);
    let is_verb =
        |word: &str| is_any(word, &["del", "delete", "remove", "--delete"]) || word == "-D";
    is_any(words[0], &["no"]) || words.iter().take(6).any(|word| is_verb(word))
}

/// What a rule of iptables does, or a jump of nft's.
pub fn of_target<'a>(target: &'a str, words: &[&str]) -> Verdict<'a> {
    match () {
        () if is_any(target, &["accept", "return"]) => Verdict::Allow,
        () if words.iter().any(|word| is_any(word, &RATES)) => Verdict::Other,
        () if ["DROP", "REJECT"].contains(&target) => Verdict::Block,
        () => Verdict::Jump(target),
    }
}

/// `statement` is `words` from the keyword on. `None` for a statement that is not known. One that
/// [is undone](is_undone) has the verdict of what it takes away.
pub fn of<'a>(
    words: &[&'a str],
    statement: Option<&[&'a str]>,
    is_host_access: bool,
) -> Option<Verdict<'a>> {
    let has = |known: &[&str]| words.iter().any(|word| is_any(word, known));
    if is_host_access {
        return Some(if has(&["allow", ":allow"]) {
            Verdict::Allow
        } else {
            Verdict::Block
        });
    }
    // A line of a set, as in the output of `ipset list`.
    if address::parse(words[0].trim_start_matches('!')).is_some() {
        return Some(if has(&["nomatch"]) {
            Verdict::Allow
        } else {
            Verdict::Member
        });
    }
    let statement = statement?;
    if statement[0] == ":foreach" || VARIABLES.contains(&statement[0]) {
        return Some(Verdict::Member);
    }
    if after(words, &["disabled"]) == Some("yes") {
        return Some(Verdict::Other);
    }
    if let Some(target) = after(words, &JUMPS) {
        return Some(of_target(target, words));
    }
    let is_ipset = is_any(statement[0].rsplit('/').next()?, &["ipset"])
        || matches!(statement, [add, _, entry, ..] if is_any(add, &["add", "-a", "del"]) && address::parse(entry).is_some() && !is_any(statement[1], &["address"]));
    // A set may have any name, even `allow` or `drop`.
    let said = if is_ipset { &[][..] } else { statement };
    let first_verdict = said.iter().enumerate().find_map(|(at, word)| match () {
        () if at > 0 && is_any(said[at - 1], &NAMING) => None,
        // Snort, whose rules have an arrow, limits only its alerts.
        () if is_any(word, &BLOCKING) && has(&RATES) && !has(&["->"]) => Some(Verdict::Other),
        () if is_any(word, &BLOCKING) => Some(Verdict::Block),
        () if names::allows(word) || is_any(word, &["return"]) => Some(Verdict::Allow),
        () => None,
    });
    Some(match () {
        () if has(&["nomatch"]) => Verdict::Allow,
        () if is_any(statement[0], &["require"]) => match has(&["not"]) {
            true => Verdict::Block,
            false => Verdict::Allow,
        },
        () if let Some(verdict) = first_verdict => verdict,
        // A rule may fill a list with the addresses of packets, and a route may go into a table.
        () if !is_ipset
            && (has(&["chain"]) || matches!(statement, ["ip", "route" | "rule", ..])) =>
        {
            Verdict::Other
        }
        () if is_ipset || has(&FILLING) || is_any(statement[0], &["host", "subnet", "range"]) => {
            Verdict::Member
        }
        () if is_any(statement[0], &["set"]) && has(&["subnet"]) => Verdict::Member,
        () => Verdict::Other,
    })
}
