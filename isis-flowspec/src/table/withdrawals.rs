//! Who has lately withdrawn which rule.
//!
//! A rule can come by several ways: from each leaker, and in both levels. The slowest of them may
//! bring it after the fastest has taken it away, and nothing in a copy tells its age. A way that has
//! brought the withdrawal is past the old rule, so only such a way can bring the rule back at once.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;
use std::time::{Duration, Instant};

use isis_proto::{Level, Levels, SystemId};
use rustc_hash::FxHashMap;

use super::lsps::is_elsewhere;
use super::presence::Presence;
use super::validate::{Claim, Validity};
use super::{Candidate, Learned, Path, Table};
use crate::Filter;

/// How long a withdrawal holds off late copies of its rule. If every system that withdrew the rule
/// is lost meanwhile, it also holds off the rule's next announcement.
pub const WITHDRAWAL_MEMORY: Duration = Duration::from_secs(60);
/// The most withdrawals that are remembered, in all and for one filter. Later ones are not.
const MOST_WITHDRAWALS: usize = 100_000;
const MOST_FOR_A_FILTER: usize = 64;

#[derive(Debug, Default)]
pub(super) struct Withdrawals {
    /// Where each withdrawn rule lay, and until when that is remembered.
    places: FxHashMap<Filter, Vec<(Learned, Instant)>>,
    /// The same, in order of time. It keeps those that were forgotten early.
    ends: BTreeSet<(Instant, Filter, Learned)>,
}

impl Withdrawals {
    pub fn next_timeout(&self) -> Option<Instant> {
        self.ends.first().map(|&(end, ..)| end)
    }

    /// The places from which `originator`'s rule has been withdrawn.
    fn of(&self, filter: &Filter, originator: SystemId) -> impl Iterator<Item = Learned> {
        let places = self.places.get(filter).into_iter().flatten();
        (places.map(|&(place, _)| place)).filter(move |place| place.originator == originator)
    }

    /// The earliest withdrawal of the rule that lies at `from`.
    fn first(&self, filter: &Filter, from: Learned) -> Option<Learned> {
        self.of(filter, from.originator).next()
    }

    /// Whether `originator` itself has withdrawn its rule from `level`.
    pub fn has_original(&self, filter: &Filter, level: Level, originator: SystemId) -> bool {
        (self.of(filter, originator)).any(|place| place.is_original(level, originator))
    }

    /// Whether one counts against the rule at `from`. Leakers also withdraw the rules of an
    /// originator that is lost, and that says nothing against the original when it returns.
    fn hold_off(&self, filter: &Filter, from: Learned, presence: &Presence) -> bool {
        let was_lost = from.path == Path::Direct && presence.is_lost((from.level, from.originator));
        (self.of(filter, from.originator)).any(|place| place.path == Path::Direct || !was_lost)
    }

    /// Returns `false` if there is no room.
    fn add(&mut self, filter: &Filter, place: Learned, end: Instant) -> bool {
        let has_room = self.ends.len() < MOST_WITHDRAWALS
            && self.places.get(filter).map_or(0, Vec::len) < MOST_FOR_A_FILTER;
        if has_room {
            self.ends.insert((end, filter.clone(), place));
            let places = self.places.entry(filter.clone()).or_default();
            places.retain(|&(old, _)| old != place);
            places.push((place, end));
        }
        has_room
    }

    fn retain(&mut self, filter: &Filter, keep: impl Fn(&(Learned, Instant)) -> bool) {
        if let Entry::Occupied(mut places) = self.places.entry(filter.clone()) {
            places.get_mut().retain(keep);
            if places.get().is_empty() {
                places.remove();
            }
        }
    }
}

impl Table {
    /// Notes that an LSP no longer has `candidate`, which is still in the table.
    pub(super) fn note_withdrawal(&mut self, filter: &Filter, candidate: &Candidate, now: Instant) {
        let has_other_ways = candidate.leak || self.levels == Levels::Both;
        let Some(place) = candidate.source.learned().filter(|_| has_other_ways) else {
            return;
        };
        let memory = match place.path {
            Path::Direct => WITHDRAWAL_MEMORY,
            // Where rules are not held, leakers withdraw them whenever a link is lost.
            _ => WITHDRAWAL_MEMORY.min(self.hold()),
        };
        if !self.is_news(filter, candidate, place)
            || !self.withdrawals.add(filter, place, now + memory)
        {
            return;
        }

        // What is out of force now must not come into force later.
        let claims = self.slots.get_mut(filter).map(|slot| &mut slot.candidates);
        for claim in claims.into_iter().flatten() {
            if let (Validity::Unreachable, Some(from)) =
                (claim.validity, claim.candidate.source.learned())
            {
                claim.is_late |= (self.withdrawals).hold_off(filter, from, &self.topology.presence);
            }
        }
    }

    /// Whether the loss of `candidate` from `place` shows that this way is past the rule.
    fn is_news(&self, filter: &Filter, candidate: &Candidate, place: Learned) -> bool {
        let (level, originator) = (place.level, place.originator);
        let was_late = |claim: &Claim| claim.candidate == *candidate && claim.is_late;
        let has_moved = |claim: &Claim| is_elsewhere(&claim.candidate, candidate);
        // In a level where the originator speaks for itself, a copy may go for that reason alone.
        let is_overruled = place.path != Path::Direct
            && (self.has_valid_original(filter, level, originator)
                || self.withdrawals.has_original(filter, level, originator));
        !is_overruled && !(self.claims(filter)).any(|claim| was_late(claim) || has_moved(claim))
    }

    /// Whether a rule that has just come at `from` may be older than its withdrawal. If it shows
    /// instead that the rule is back, the withdrawal is forgotten.
    pub(super) fn comes_late(&mut self, filter: &Filter, from: Learned) -> bool {
        let is_same_way =
            |place: Learned| (place.level, place.lsp.system) == (from.level, from.lsp.system);
        if (self.withdrawals.of(filter, from.originator)).any(is_same_way) {
            (self.withdrawals).retain(filter, |(place, _)| place.originator != from.originator);
            self.admit_late(filter);
            return false;
        }
        // While the level still has the rule, one leaker may be taking over from another.
        let mut places = self.claims(filter).filter_map(Claim::valid_place);
        (self.withdrawals).hold_off(filter, from, &self.topology.presence)
            && !places.any(|other| (other.level, other.originator) == (from.level, from.originator))
    }

    /// The place whose withdrawal keeps `candidate` out of force, if one does.
    pub fn withdrawn_from(&self, filter: &Filter, candidate: &Candidate) -> Option<Learned> {
        let is_late =
            |claim: &Claim| claim.candidate == *candidate && claim.validity == Validity::Late;
        let place = self.withdrawals.first(filter, candidate.source.learned()?);
        place.filter(|_| self.claims(filter).any(is_late))
    }

    pub(super) fn end_withdrawals(&mut self, now: Instant) {
        while self
            .withdrawals
            .next_timeout()
            .is_some_and(|end| end <= now)
            && let Some((_, filter, _)) = self.withdrawals.ends.pop_first()
        {
            self.withdrawals.retain(&filter, |&(_, end)| end > now);
            self.admit_late(&filter);
            self.unannounced.push(filter);
        }
        if self.withdrawals.ends.is_empty() {
            // Gives the memory back.
            self.withdrawals = Withdrawals::default();
        }
    }

    /// Judges the late rules for `filter` afresh, if their withdrawals are forgotten.
    fn admit_late(&mut self, filter: &Filter) {
        let claims = self.slots.get_mut(filter).map(|slot| &mut slot.candidates);
        for claim in claims.into_iter().flatten().filter(|claim| claim.is_late) {
            let is_withdrawn = |from: Learned| self.withdrawals.first(filter, from).is_some();
            if !claim.candidate.source.learned().is_some_and(is_withdrawn) {
                claim.is_late = false;
                claim.validity = self.topology.validate(filter, claim);
                self.changes.mark(filter);
            }
        }
    }
}
