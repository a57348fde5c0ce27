//! Which rules must go together, so that leaving some out never drops a packet that all of them pass.
//!
//! A rule *shields* its packets from later rules if it lets them through and ends the search. When
//! it is left out, the later rules that would drop, limit or divert those packets are *exposed*.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::clause::Clause;
use crate::{Actions, Filter, Prefix};

/// With more candidates than this by destination, those by source are tried instead.
const FEW: usize = 32;
/// Pairs of rules that may be compared: this many, and some for each rule. After that, any two whose
/// destinations or sources overlap count as overlapping, which only makes more rules go together.
const COMPARISONS: usize = 1 << 20;
const COMPARISONS_A_RULE: usize = 16;

/// A rule's filter and actions.
pub type Member<'a> = (&'a Filter, &'a Actions);

/// Whether later rules get fewer packets, or act on them less, for a rule with these actions.
pub fn is_shield(actions: &Actions) -> bool {
    // Only the first redirect or copy counts, so a copy keeps a packet from a later redirect.
    let copies = actions.redirect.is_some_and(|redirect| redirect.copy);
    !actions.discards() && (!actions.continues || copies)
}

/// Whether a rule with these actions can keep a packet from the host.
pub fn restricts(actions: &Actions) -> bool {
    actions.byte_rate.is_some()
        || actions.packet_rate.is_some()
        || actions.redirect.is_some_and(|redirect| !redirect.copy)
}

/// Whether one packet can satisfy the components of both filters, prefixes aside.
pub fn share_fields(one: &Filter, other: &Filter) -> bool {
    overlap(&Clause::overlapping(one), &Clause::overlapping(other))
}

fn overlap(ours: &[Clause], theirs: &[Clause]) -> bool {
    (ours.iter()).any(|ours| theirs.iter().any(|theirs| ours.overlaps(theirs)))
}

/// The further rules that must go if those that `is_out` accepts do. Each is an index into `rules`,
/// which are in order of precedence, and comes with that of a shield that it lacks.
pub fn exposed(rules: &[Member<'_>], is_out: impl Fn(usize) -> bool) -> Vec<[usize; 2]> {
    let (mut missing, mut exposed) = (Missing::new(rules), Vec::new());
    for place in 0..rules.len() {
        if !is_out(place) {
            let Some(&shield) = missing.shields_of(place, 1).first() else {
                continue;
            };
            exposed.push([place, shield]);
        }
        missing.insert(place);
    }
    exposed
}

/// Which of `rules` get one of `room` places. Those that `is_first` accepts come first, each with
/// the shields that it needs, and then the others in order.
pub(crate) fn admit(
    rules: &[Member<'_>],
    mut room: usize,
    is_first: impl Fn(usize) -> bool,
) -> Vec<bool> {
    let (mut missing, mut has_place) = (Missing::new(rules), vec![false; rules.len()]);
    let mut may_bring_shields = true;
    for place in 0..rules.len() {
        missing.insert(place);
        if !is_first(place) || room == 0 {
            continue;
        }
        // Finding that there are too many is slow, so it is done once.
        let most = if may_bring_shields { room } else { 1 };
        let (mut party, mut done) = (vec![place], 0);
        missing.remove(place);
        while done < party.len() && party.len() <= most {
            let shields = missing.shields_of(party[done], most + 1 - party.len());
            shields.iter().for_each(|&shield| missing.remove(shield));
            party.extend(shields);
            done += 1;
        }
        if party.len() > most {
            may_bring_shields = false;
            party.into_iter().for_each(|member| missing.insert(member));
        } else {
            room -= party.len();
            party
                .into_iter()
                .for_each(|member| has_place[member] = true);
        }
    }
    // Shields come before what they shield, so this can stop anywhere.
    let others = has_place.iter_mut().filter(|has_place| !**has_place);
    others.take(room).for_each(|has_place| *has_place = true);
    has_place
}

/// The shields that are left out.
struct Missing<'a> {
    rules: &'a [Member<'a>],
    by_place: BTreeSet<usize>,
    /// By the bits and length of the source. One with an offset, or none, counts as the widest.
    by_source: BTreeSet<(u128, u8, usize)>,
    source_lengths: BTreeSet<u8>,
    /// Of the shields that have been compared.
    clauses: FxHashMap<usize, Vec<Clause>>,
    comparisons_left: usize,
}

impl<'a> Missing<'a> {
    fn new(rules: &'a [Member<'a>]) -> Self {
        Self {
            rules,
            by_place: BTreeSet::new(),
            by_source: BTreeSet::new(),
            source_lengths: BTreeSet::new(),
            clauses: FxHashMap::default(),
            comparisons_left: COMPARISONS + COMPARISONS_A_RULE * rules.len(),
        }
    }

    fn source_key(&self, place: usize) -> (u128, u8, usize) {
        let source = plain(self.rules[place].0.source());
        source.map_or((0, 0, place), |from| (from.bits(), from.length(), place))
    }

    /// Does nothing for a rule that is no shield.
    fn insert(&mut self, place: usize) {
        if is_shield(self.rules[place].1) {
            let key = self.source_key(place);
            self.by_place.insert(place);
            self.by_source.insert(key);
            self.source_lengths.insert(key.1);
        }
    }

    fn remove(&mut self, place: usize) {
        if self.by_place.remove(&place) {
            self.by_source.remove(&self.source_key(place));
            self.clauses.remove(&place);
        }
    }

    /// Up to `most` of them that shield some packet from the rule at `place`.
    fn shields_of(&mut self, place: usize, most: usize) -> Vec<usize> {
        let (filter, actions) = self.rules[place];
        if self.by_place.is_empty() || !restricts(actions) {
            return Vec::new();
        }
        // The order of rules puts those inside a destination right before it.
        let prefixes = [filter.destination(), filter.source()];
        let first = self.rules[..place].partition_point(|(other, _)| {
            other.family() != filter.family()
                || plain(prefixes[0]).is_some_and(|to| !share(Some(to), other.destination()))
        });
        let near = self.by_place.range(first..place).copied();
        let candidates: Box<dyn Iterator<Item = usize>> = match plain(prefixes[1]) {
            Some(source) if near.clone().nth(FEW).is_some() => {
                let (bits, last) = (source.bits(), source.bits() | !source.mask());
                let by_source = &self.by_source;
                let shorter = self.source_lengths.range(..source.length());
                let around = shorter.flat_map(move |&length| {
                    let bits = bits & !(u128::MAX >> length);
                    by_source.range((bits, length, first)..(bits, length, place))
                });
                let inside = (bits, source.length(), 0)..=(last, u8::MAX, usize::MAX);
                Box::new(around.chain(by_source.range(inside)).map(|key| key.2))
            }
            _ => Box::new(near),
        };
        let ours = std::cell::LazyCell::new(|| Clause::overlapping(filter));
        let mut found = Vec::new();
        for other in candidates {
            let theirs = self.rules[other].0;
            let is_spent = self.comparisons_left == 0;
            self.comparisons_left -= usize::from(!is_spent);
            let mut overlaps = || {
                share(prefixes[0], theirs.destination()) && share(prefixes[1], theirs.source()) && {
                    let clauses = self.clauses.entry(other);
                    let clauses = clauses.or_insert_with(|| Clause::overlapping(theirs));
                    overlap(&ours, clauses)
                }
            };
            if is_spent || (first..place).contains(&other) && overlaps() {
                found.push(other);
                if found.len() == most {
                    break;
                }
            }
        }
        found
    }
}

fn plain(prefix: Option<Prefix>) -> Option<Prefix> {
    prefix.filter(|prefix| prefix.offset() == 0)
}

/// Whether some address satisfies both.
fn share(one: Option<Prefix>, other: Option<Prefix>) -> bool {
    one.zip(other)
        .is_none_or(|(one, other)| one.overlaps(&other))
}
