//! What a configuration does with its chains and its sets, which it may say anywhere.

use std::collections::{BTreeMap, BTreeSet};

use super::operands::{DESTINATION, SOURCE};
use super::scope::{Meaning, Scope, VARIABLES};
use super::verdict::{self, NAMING, Verdict};
use super::words::Statement;
use crate::list::address;
use crate::list::names::{self, is_any};

/// Of chains, variables and uses of sets together.
pub const MOST_NAMES: usize = 200_000;
/// How far a jump to a chain, or a set within a set, is followed.
const DEEPEST: usize = 8;
/// The word after one of these is a set that a rule matches.
const MATCHING: [&str; 7] = [
    "--match-set",
    "match-set",
    "--set",
    "src-address-list",
    "dst-address-list",
    "object-group",
    "ipset",
];

/// What becomes of the members of a set.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Source,
    /// They are blocked, but only as destinations.
    Destination,
    Allowed,
    Unused,
}

/// A rule's use of a set.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Match<'a> {
    set: &'a str,
    verdict: Verdict<'a>,
    is_destination: bool,
}

#[derive(Default)]
struct Chain<'a> {
    /// Whether it drops every packet, once a rule has settled that.
    blocks: Option<bool>,
    /// The last chain that it sends every packet to before that.
    next: Option<&'a str>,
}

/// Takes note of each statement, before any is read for its addresses.
#[derive(Default)]
pub struct Survey<'a> {
    scope: Scope<'a>,
    matches: BTreeSet<Match<'a>>,
    /// Each variable or set, with another that takes its values.
    flows: BTreeSet<(&'a str, &'a str)>,
    /// For the variable of each loop, the array that it last ran over.
    loops: BTreeMap<&'a str, &'a str>,
    uses: Uses<'a>,
}

#[derive(Default)]
pub struct Uses<'a> {
    chains: BTreeMap<&'a str, Chain<'a>>,
    sets: BTreeSet<(&'a str, Standing)>,
    /// RouterOS's, each with its first word, which may be the name of a list.
    variables: BTreeMap<&'a str, &'a str>,
    /// The file is a whole rule set, and not just sets.
    has_rules: bool,
}

impl<'a> Survey<'a> {
    pub fn is_full(&self) -> bool {
        let Uses {
            chains, variables, ..
        } = &self.uses;
        self.matches.len() + self.flows.len() + self.loops.len() + chains.len() + variables.len()
            > MOST_NAMES
    }

    pub fn statement(&mut self, statement: &Statement<'a>) {
        let words = &statement.words[..];
        if words.is_empty() || self.is_full() {
            return;
        }
        let meaning = self.scope.read(statement);
        match meaning.verdict {
            _ if verdict::is_undone(words)
                || (words.contains(&"find")
                    && !words.contains(&"add")
                    && words[0] != ":foreach") => {}
            // A set is often filled under another name, and then put in place.
            _ if let [.., "swap" | "rename" | "-W", filled, used] = words => {
                self.flows
                    .insert((filled.trim_start_matches('$'), used.trim_start_matches('$')));
            }
            Some(Verdict::Member) => self.members(words),
            _ => self.rule(words, &meaning),
        }
    }

    /// Takes note of a rule in the output of `nft -j`, as if it were written in words.
    pub fn json_rule(&mut self, text: &'a str) {
        const KEPT: [&str; 12] = [
            "match", "saddr", "daddr", "limit", "counter", "log", "drop", "reject", "accept",
            "return", "jump", "goto",
        ];
        let (mut words, mut before) = (Vec::new(), "");
        for word in text.split('"').skip(1).step_by(2).take(1000) {
            match before {
                "chain" => self.statement(&Statement {
                    text: "",
                    words: vec![before, word],
                }),
                "prefix" | "comment" => {}
                "target" => words.push(word),
                _ if word == "!=" => words.push("!"),
                _ if word.starts_with('@') || KEPT.contains(&word) => words.push(word),
                _ => {}
            }
            before = word;
        }
        self.statement(&Statement { text: "", words });
    }

    fn members(&mut self, words: &[&'a str]) {
        let set = self.scope.set;
        if words[0] == ":foreach" || VARIABLES.contains(&words[0]) {
            self.uses.variables.insert(set, words.get(2).unwrap_or(&""));
        }
        for pair in words.windows(2).filter(|pair| !is_any(pair[0], &NAMING)) {
            self.flows
                .extend(self.variable(pair[1]).map(|variable| (variable, set)));
        }
        if let [":foreach", rest @ ..] = words {
            // The loop passes the keys and values on, and one name may serve several loops.
            let array = verdict::after(words, &["in"]).and_then(|word| self.variable(word));
            let names = rest.iter().take(2).take_while(|word| **word != "in");
            (self.loops).extend(names.map(|name| (*name, array.unwrap_or(set))));
        }
    }

    fn variable(&self, word: &'a str) -> Option<&'a str> {
        let name = word.strip_prefix('$')?.split("->").next()?;
        Some(self.loops.get(name).unwrap_or(&name))
    }

    fn rule(&mut self, words: &[&'a str], meaning: &Meaning<'a>) {
        let verdict = meaning.verdict.unwrap_or(Verdict::Other);
        let is_squid = words[0] == "http_access";
        let verdict = match words {
            ["http_access", "deny", ..] => Verdict::Block,
            _ => verdict,
        };
        let (mut is_destination, mut has_match) = (false, false);
        for (at, &word) in words.iter().enumerate().skip(1) {
            let before = words[at - 1];
            is_destination = (is_destination && !is_any(before, &SOURCE))
                || is_any(before, &DESTINATION)
                || before.starts_with("dst-")
                || (before == "any" && word == "object-group");
            is_destination &= !before.starts_with("src-");
            let name = word.trim_start_matches('!');
            let set = match name.as_bytes() {
                // `add @NAME` fills a set with the addresses of packets.
                [b'@', ..] if !["add", "update"].contains(&before) => &name[1..],
                [b'<', .., b'>'] => &name[1..name.len() - 1],
                _ if let Some(variable) = self.variable(name) => variable,
                _ if (at > 1 || is_squid) && MATCHING.contains(&before) => name,
                _ if is_squid && at > 1 => name,
                _ => continue,
            };
            // A script's own statements may print a variable, or count its members.
            if words[0].starts_with(':') && verdict == Verdict::Other {
                continue;
            }
            let is_negated = name != word || words[at.saturating_sub(2)..at].contains(&"!");
            has_match = true;
            self.matches.insert(Match {
                set,
                verdict: if is_negated { Verdict::Other } else { verdict },
                is_destination: match before.ends_with("set") {
                    true => words
                        .get(at + 1)
                        .is_some_and(|flags| flags.starts_with("dst")),
                    false => is_destination,
                },
            });
        }
        self.uses.has_rules |= verdict != Verdict::Other
            && (has_match || meaning.chain.is_some() || ["pass", "block"].contains(&words[0]));

        let Some(chain) = meaning
            .chain
            .map(|name| self.uses.chains.entry(name).or_default())
        else {
            return;
        };
        let is_narrow = |word: &&str| {
            address::parse(word)
                .is_some_and(|entry| entry.is_ok_and(|block| !block.is_everything()))
        };
        match verdict {
            _ if chain.blocks.is_some() => {}
            // That is an exception of its own, and says nothing of other addresses.
            Verdict::Allow if has_match || words.iter().any(is_narrow) => {}
            Verdict::Allow => chain.blocks = Some(false),
            Verdict::Block if meaning.is_unconditional => chain.blocks = Some(true),
            Verdict::Jump(next) if meaning.is_unconditional && next != "LOG" => {
                chain.next = Some(next)
            }
            _ => {}
        }
    }

    pub fn finish(self) -> Uses<'a> {
        let mut uses = self.uses;
        for found in self.matches {
            let standing = match (uses.resolve(found.verdict), found.is_destination) {
                (Verdict::Block, false) => Standing::Source,
                (Verdict::Block, true) => Standing::Destination,
                (Verdict::Allow, false) => Standing::Allowed,
                _ => Standing::Unused,
            };
            uses.sets.insert((found.set, standing));
        }
        let passed_on = BTreeSet::from_iter(self.flows.iter().map(|(variable, _)| *variable));
        for _ in 0..DEEPEST {
            for &(variable, set) in &self.flows {
                let mut standings = Vec::from_iter(uses.standings(set));
                if standings.is_empty() && !passed_on.contains(set) {
                    standings.push(uses.standing(set));
                }
                uses.sets
                    .extend(standings.into_iter().map(|standing| (variable, standing)));
            }
        }
        uses
    }
}

impl<'a> Uses<'a> {
    /// Turns a jump into what its chain does. Only if the file lacks the chain does the name count.
    pub fn resolve(&self, verdict: Verdict<'a>) -> Verdict<'a> {
        let Verdict::Jump(mut name) = verdict else {
            return verdict;
        };
        for _ in 0..DEEPEST {
            match self.chains.get(name) {
                None if names::is_block_list(name) => return Verdict::Block,
                Some(Chain {
                    blocks: Some(true), ..
                }) => return Verdict::Block,
                Some(Chain {
                    next: Some(next), ..
                }) => name = next,
                _ => break,
            }
        }
        Verdict::Other
    }

    fn standings(&self, set: &'a str) -> impl Iterator<Item = Standing> {
        let all = self
            .sets
            .range((set, Standing::Source)..=(set, Standing::Unused));
        all.map(|(_, standing)| *standing)
    }

    /// By what the rules do with the set, or else by its name.
    pub fn standing(&self, set: &'a str) -> Standing {
        let name = match set.strip_prefix('$') {
            Some(variable) if self.standings(variable).next().is_some() => variable,
            Some(variable) => self.variables.get(variable).unwrap_or(&variable),
            None => set,
        };
        let is_allowed = self
            .standings(name)
            .any(|standing| standing == Standing::Allowed);
        match self.standings(name).next() {
            // Only some of their traffic is blocked.
            Some(Standing::Source | Standing::Destination)
                if is_allowed && !names::is_block_list(name) =>
            {
                Standing::Unused
            }
            Some(standing) => standing,
            None if self.variables.contains_key(set) => Standing::Unused,
            None if names::is_allow_list(name) => Standing::Allowed,
            None if self.has_rules && !name.is_empty() && !names::is_block_list(name) => {
                Standing::Unused
            }
            None => Standing::Source,
        }
    }
}
