//! Lists in the configuration of a firewall, a router or a server.
//!
//! The dialects share enough for one reader. A statement has a verdict or fills a set, and its
//! addresses are sources or destinations. Only what it blocks becomes an entry. A first pass finds
//! what the chains do and how the sets are used.

mod dialect;
mod operands;
mod scope;
mod uses;
mod verdict;
mod words;

pub use dialect::starts;
use operands::{Operand, Side, operands};
use scope::Scope;
pub use uses::{Standing, Survey, Uses};
use verdict::Verdict;
use words::Statement;

use super::address::Entry;
use super::found::{Found, Omission};
use super::names::is_any;
use super::stance::Stance;
use super::{is_markup, short};

/// A statement with one of these blocks only some of an address's traffic.
const PORTS: [&str; 8] = [
    "--dport", "--dports", "--sport", "dport", "sport", "dst-port", "port", "eq",
];

struct Reader<'a, 'f> {
    found: &'f mut Found<'a>,
    uses: Uses<'a>,
    scope: Scope<'a>,
    /// The set that last had a member, and what becomes of its members.
    standing: Option<(&'a str, Standing)>,
    /// The first set that gave entries, for IPv4 and for IPv6.
    first_sets: [Option<&'a str>; 2],
    has_warned_of_sets: bool,
    has_warned_of_ports: bool,
    /// Destinations count only in a file that blocks no source, so they have a pass of their own.
    pass: Side,
    has_sources: bool,
    has_destinations: bool,
    /// A prefix list's `permit` lines are its members, unless it has `deny` lines too.
    first_permitted: Option<&'a str>,
    has_denied_prefix: bool,
}

pub fn read<'a>(text: &'a str, found: &mut Found<'a>) {
    let (mut survey, mut rest) = (Survey::default(), text);
    while !rest.is_empty() {
        let statement = Statement::take(&mut rest);
        let line = statement.first_line();
        if is_markup(line) {
            return found.not_a_list(line, "this is a web page or other markup, not a list");
        }
        survey.statement(&statement);
        if survey.is_full() {
            let message = format!(
                "the file has more than {} chains and uses of sets, which is the limit",
                uses::MOST_NAMES
            );
            return found.give_up(line, message, "keep only the part that blocks");
        }
    }
    let mut reader = Reader {
        found,
        uses: survey.finish(),
        scope: Scope::default(),
        standing: None,
        first_sets: [None; 2],
        has_warned_of_sets: false,
        has_warned_of_ports: false,
        pass: Side::Source,
        has_sources: false,
        has_destinations: false,
        first_permitted: None,
        has_denied_prefix: false,
    };
    reader.statements(text);
    if let Some(place) = reader.first_permitted.filter(|_| reader.has_denied_prefix) {
        let message =
            "it is unclear whether this prefix list blocks what it permits, or what it denies";
        (reader.found).error(place, message.into(), Some("keep one kind of line"));
    }
    if reader.has_destinations && reader.found.settle() {
        (reader.pass, reader.has_sources) = (Side::Destination, reader.found.count() > 0);
        reader.statements(text);
    }
}

impl<'a> Reader<'a, '_> {
    fn statements(&mut self, mut rest: &'a str) {
        self.scope = Scope::default();
        while !rest.is_empty() && self.found.reaches(rest) {
            let statement = Statement::take(&mut rest);
            if !statement.words.is_empty() {
                self.statement(&statement);
            }
        }
    }

    fn statement(&mut self, statement: &Statement<'a>) {
        let (line, words) = (statement.first_line(), &statement.words[..]);
        let meaning = self.scope.read(statement);
        let verdict = meaning.verdict.map(|verdict| self.uses.resolve(verdict));
        // Listings write "any" as 0.0.0.0/0.
        let is_any_address = |operand: &Operand<'_>| {
            verdict != Some(Verdict::Member)
                && operand
                    .entry
                    .as_ref()
                    .is_ok_and(|block| block.is_everything())
        };
        if verdict == Some(Verdict::Block) && self.pass == Side::Source {
            let named = operands(statement, &meaning, words.iter().copied()).flatten();
            let named = Vec::from_iter(named.filter(|operand| !is_any_address(operand)));
            let has = |side| {
                named
                    .iter()
                    .any(|operand| operand.side == side && !operand.is_negated)
            };
            if has(Side::Source) && has(Side::Destination) {
                let message =
                    "it is unclear what to block: the line has both a source and a destination";
                return self.found.error(
                    line,
                    message.into(),
                    Some("keep only the lines that block all traffic of an address"),
                );
            }
            if !named.is_empty()
                && words.iter().any(|word| is_any(word, &PORTS))
                && !std::mem::replace(&mut self.has_warned_of_ports, true)
            {
                let message = "this line blocks only some ports, but only its address is taken";
                self.found.warn(line, message.into());
            }
        }
        let is_undone = verdict::is_undone(words);
        let is_prefix_list = words
            .iter()
            .any(|word| is_any(word, &["prefix-list", "seq"]))
            && !words.contains(&"access-list");
        for operand in operands(statement, &meaning, statement.all_words()) {
            match (operand, verdict) {
                (Err(word), _) => self.found.damaged(word),
                (Ok(_), None) => {
                    let message = "it is unclear whether this line blocks its address";
                    let help =
                        "keep only the lines that block, or make this one a comment with `#`";
                    return self.found.error(line, message.into(), Some(help));
                }
                (Ok(operand), Some(verdict)) => {
                    self.has_denied_prefix |=
                        is_prefix_list && verdict == Verdict::Block && !is_undone;
                    if is_any_address(&operand) {
                        continue;
                    }
                    let verdict = match operand
                        .verdict
                        .map_or(verdict, |own| self.uses.resolve(own))
                    {
                        Verdict::Allow if is_prefix_list => {
                            self.first_permitted = self
                                .first_permitted
                                .or(Some(operand.place).filter(|_| !is_undone));
                            Verdict::Member
                        }
                        verdict => verdict,
                    };
                    self.operand(operand, verdict, is_undone);
                }
            }
            if !self.found.reaches(line) {
                return;
            }
        }
    }

    fn operand(&mut self, operand: Operand<'a>, verdict: Verdict<'a>, is_undone: bool) {
        let Operand {
            entry,
            place,
            side,
            is_negated,
            ..
        } = operand;
        let standing = match (verdict, side) {
            (Verdict::Member, _) => self.standing_of_set(),
            (Verdict::Block, Side::Destination) => Standing::Destination,
            (Verdict::Block, _) => Standing::Source,
            (Verdict::Allow, Side::Source | Side::Unsaid) => Standing::Allowed,
            _ => Standing::Unused,
        };
        let is_destination = standing == Standing::Destination && !is_negated && entry.is_ok();
        self.has_destinations |= is_destination;
        if is_destination != (self.pass == Side::Destination) {
            return;
        }
        match standing {
            Standing::Unused if verdict == Verdict::Member => {
                self.found.omit(Omission::UnusedSet, place)
            }
            Standing::Allowed if !is_negated && !is_undone => self.found.exception(entry, place),
            Standing::Unused | Standing::Allowed => self.found.omit(Omission::NotBlocked, place),
            _ if is_negated => self.found.exception(entry, place),
            Standing::Destination if self.has_sources => {
                if !entry.is_ok_and(|block| self.found.holds(block)) {
                    self.found.omit(Omission::Destination, place);
                }
            }
            _ if is_undone => self.found.judged(Stance::Lifts, entry, place),
            _ if verdict == Verdict::Member => self.member(entry, place),
            _ => self.found.entry(entry, place),
        }
    }

    fn standing_of_set(&mut self) -> Standing {
        let set = self.scope.set;
        let known = self
            .standing
            .filter(|(last, _)| std::ptr::eq(*last, set) || *last == set);
        let standing = known.map_or_else(|| self.uses.standing(set), |(_, standing)| standing);
        self.standing = Some((set, standing));
        standing
    }

    fn member(&mut self, entry: Entry, place: &'a str) {
        if let Ok(block) = entry {
            let set = short(self.scope.set);
            let first = *self.first_sets[usize::from(block.first.is_ipv6())].get_or_insert(set);
            if first != set && !std::mem::replace(&mut self.has_warned_of_sets, true) {
                let message = format!(
                    "the file has several sets, such as `{first}` and `{set}`, and both are taken"
                );
                self.found.warn(place, message);
            }
        }
        self.found.entry(entry, place);
    }
}
