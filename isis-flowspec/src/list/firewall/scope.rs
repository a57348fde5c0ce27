//! The set and the chain that each statement belongs to.

use super::dialect::{is_host_access, opener};
use super::verdict::{self, NAMING, Verdict};
use super::words::Statement;
use crate::list::address;
use crate::list::names::is_any;

/// RouterOS declares and sets its variables with these.
pub const VARIABLES: [&str; 3] = [":local", ":global", ":set"];
const FAMILIES: [&str; 5] = ["ip", "ip6", "inet", "netdev", "bridge"];
const ANYWHERE: [&str; 3] = ["anywhere", "0.0.0.0/0", "::/0"];
/// A rule of nft's that starts with one of these has no condition.
const UNCONDITIONAL: [&str; 8] = [
    "counter", "log", "drop", "reject", "accept", "return", "jump", "goto",
];

/// What earlier statements have declared.
#[derive(Default)]
pub struct Scope<'a> {
    /// The set that is being filled.
    pub set: &'a str,
    /// The chain whose rules follow.
    chain: Option<&'a str>,
    /// They follow as the rows of `iptables -L`.
    is_listing: bool,
}

#[derive(Default)]
pub struct Meaning<'a> {
    /// `None` for a statement that is not known.
    pub verdict: Option<Verdict<'a>>,
    /// The chain that it declares, or is a rule of.
    pub chain: Option<&'a str>,
    /// Its verdict is for every packet in that chain.
    pub is_unconditional: bool,
    /// It is a line of `hosts.deny`.
    pub is_host_access: bool,
    /// In a row of `iptables -L`, the word after which come the source and the destination.
    pub target: Option<&'a str>,
}

impl<'a> Scope<'a> {
    /// `statement` has a word.
    pub fn read(&mut self, statement: &Statement<'a>) -> Meaning<'a> {
        let words = &statement.words[..];
        let set = set_name(statement);
        self.set = set.unwrap_or(self.set);
        let declared = match words {
            ["chain" | "Chain", name, ..] => {
                (self.chain, self.is_listing) = (Some(*name), words[0] == "Chain");
                Some(*name)
            }
            // `:NAME - [0:0]`
            [name, "-", ..] => name.strip_prefix(':'),
            _ => verdict::after(words, &["--new-chain"]).or_else(|| {
                words
                    .windows(2)
                    .find(|pair| pair[0] == "-N")
                    .map(|pair| pair[1])
            }),
        };
        if declared.is_some() && !words.iter().any(|word| address::parse(word).is_some()) {
            return Meaning {
                chain: declared,
                ..Meaning::default()
            };
        }
        if ["set", "map", "table", "define"].contains(&words[0]) {
            self.chain = None;
        }
        if self.is_listing
            && let Some(row) = self.listed(words)
        {
            return row;
        }
        let is_host_access = is_host_access(statement.first_line());
        let in_nft_chain = self.chain.is_some() && !self.is_listing;
        let said = opener(words).or(in_nft_chain.then_some(words));
        let (chain, is_unconditional) = match said.and_then(named_chain) {
            Some((chain, is_unconditional)) => (Some(chain), is_unconditional),
            None => (self.chain, UNCONDITIONAL.contains(&words[0])),
        };
        Meaning {
            verdict: verdict::of(words, said, is_host_access),
            chain,
            is_unconditional,
            is_host_access,
            target: None,
        }
    }

    /// `[COUNTERS] TARGET PROTOCOL -- [INTERFACES] SOURCE DESTINATION [MATCHES]`
    fn listed(&self, words: &[&'a str]) -> Option<Meaning<'a>> {
        let at = words
            .iter()
            .position(|word| !word.starts_with(|c: char| c.is_ascii_digit()))?;
        let [target, protocol, rest @ ..] = &words[at..] else {
            return None;
        };
        if !words.contains(&"--") && !words.iter().any(|word| ANYWHERE.contains(word)) {
            return None;
        }
        let ends = rest
            .windows(2)
            .position(|pair| pair.iter().all(|word| ANYWHERE.contains(word)));
        let is_bare = |at: usize| matches!(rest.get(at + 2), None | Some(&"reject-with"));
        Some(Meaning {
            verdict: Some(verdict::of_target(target, rest)),
            chain: self.chain,
            is_unconditional: ["all", "0"].contains(protocol) && ends.is_some_and(is_bare),
            is_host_access: false,
            target: Some(target),
        })
    }
}

/// The chain that a rule itself names, and whether the rule is without conditions.
fn named_chain<'a>(words: &[&'a str]) -> Option<(&'a str, bool)> {
    let at = words
        .iter()
        .position(|word| ["-A", "-I", "--append", "rule", "chain"].contains(word))?;
    match &words[at..] {
        ["rule", family, _, chain, first, ..] if FAMILIES.contains(family) => {
            Some((chain, UNCONDITIONAL.contains(first)))
        }
        ["rule", ..] => None,
        ["chain", family, _, chain, ..] if FAMILIES.contains(family) => Some((chain, false)),
        // RouterOS has its keys in any order.
        ["chain", chain, ..] => {
            let others = words[..at].iter().chain(&words[at + 2..]);
            let is_plain = |word: &&str| {
                word.starts_with('/')
                    || word.starts_with("icmp-")
                    || is_any(
                        word,
                        &[
                            "firewall",
                            "filter",
                            "raw",
                            "add",
                            "action",
                            "drop",
                            "reject",
                            "reject-with",
                            "comment",
                            "log",
                            "log-prefix",
                            "yes",
                        ],
                    )
            };
            Some((chain, others.clone().all(is_plain)))
        }
        [_, chain, rest @ ..] => {
            let mut rest = rest
                .iter()
                .filter(|word| !["-m", "comment", "--comment"].contains(word));
            Some((
                chain,
                rest.next()
                    .is_some_and(|word| verdict::JUMPS.contains(word)),
            ))
        }
        _ => None,
    }
}

/// The set that the statement declares or changes.
fn set_name<'a>(statement: &Statement<'a>) -> Option<&'a str> {
    let words = opener(&statement.words).unwrap_or(&statement.words);
    match words {
        [keyword, name, ..] if VARIABLES.contains(keyword) => return Some(name),
        // An array that stands in the loop itself has no name.
        [":foreach", ..] => return Some(statement.text),
        ["add", "set", _, _, name, ..] | [_, "add", "set", _, _, name, ..]
            if words.contains(&"type") =>
        {
            return Some(name);
        }
        _ => {}
    }
    let is_entry = |word: &str| address::parse(word).is_some();
    let first_entry = words.iter().position(|word| is_entry(word));
    let named = words
        .windows(2)
        .rev()
        .find(|pair| is_any(pair[0], &NAMING) && !is_entry(pair[1]));
    match (named, first_entry) {
        (Some(pair), _) if !words.contains(&"element") => Some(pair[1].trim_matches(['<', '>'])),
        // `add NAME ADDRESS`, and nft's `add element FAMILY TABLE NAME { ADDRESS }`.
        (_, Some(at @ 2..))
            if words[..at]
                .iter()
                .any(|word| is_any(word, &["add", "-a", "del", "delete"]))
                && !words[at - 1].starts_with('-') =>
        {
            Some(words[at - 1])
        }
        _ => None,
    }
}
