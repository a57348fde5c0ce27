//! Which rules a level-1-2 node copies between its levels (draft-you-isis-flowspec-extensions-02
//! section 4, the L bit).
//!
//! Only original rules are copied into level 2, and a copy in level 1 is never copied again. Every
//! copy is therefore at most two steps from an original, and is withdrawn when the original is.

use isis_proto::{Level, Levels, SystemId};

use super::validate::Claim;
use super::{Candidate, Learned, Path, Table};
use crate::Filter;
use crate::tlv::LeakedFrom;

impl Table {
    pub(super) fn is_leaker(&self) -> bool {
        self.leaking && self.levels == Levels::Both
    }

    /// The copies to make of rules with `filter`: at most one for each first originator and
    /// direction, since the policy of a node beyond may accept one originator and not another.
    /// `has_copy` says whether this node already announces a copy of an originator's rule in a level.
    pub(super) fn leaks(
        &self,
        filter: &Filter,
        has_copy: impl Fn(Level, SystemId) -> bool,
    ) -> Vec<(Level, Candidate, LeakedFrom)> {
        let Some(slot) = self.slots.get(filter).filter(|_| self.is_leaker()) else {
            return Vec::new();
        };
        let valid: Vec<(Learned, Candidate)> = (slot.candidates.iter())
            .filter_map(|claim| Some((claim.valid_place()?, claim.candidate)))
            .collect();

        let mut leaks = Vec::new();
        for rivals in valid.chunk_by(|(a, _), (b, _)| a.originator == b.originator) {
            for level in Level::BOTH {
                let into = level.other();
                let best = rivals.iter().find(|(from, candidate)| {
                    from.level == level && candidate.leak && self.may_leak(from)
                });
                let is_needed = |(from, candidate): &&(Learned, _)| {
                    let has_copy = has_copy(into, from.originator);
                    self.needs_copy(into, from.originator, filter, candidate, has_copy)
                };
                if let Some(&(from, candidate)) = best.filter(is_needed) {
                    let mark = LeakedFrom {
                        down: into == Level::L1,
                        originator: from.originator,
                    };
                    leaks.push((into, candidate, mark));
                }
            }
        }
        leaks
    }

    /// Whether `level` needs this node's copy of a rule that is valid in the other level.
    fn needs_copy(
        &self,
        level: Level,
        originator: SystemId,
        filter: &Filter,
        candidate: &Candidate,
        has_copy: bool,
    ) -> bool {
        let (presence, member) = (&self.topology.presence, (level, originator));
        if self.withdrawals.has_original(filter, level, originator) {
            return false;
        }
        let is_there = self.has_valid_original(filter, level, originator);
        if has_copy {
            // An old copy stays until the original has had the time to reach everyone.
            return !is_there || presence.is_newcomer(member);
        }
        // Where the originator announces the rule itself, or did until it was lost and held, a level
        // that lacks the rule has seen its withdrawal, or is about to get it.
        let is_from_before =
            |claim: &Claim| claim.candidate == *candidate && claim.came_from_both_levels;
        let is_announced = presence.routing.levels[level].connects(originator)
            || presence.routing_for(member).is_some() && self.claims(filter).any(is_from_before);
        !is_there && !is_announced
    }

    /// Whether `originator` itself has a valid rule for `filter` in `level`.
    pub(super) fn has_valid_original(
        &self,
        filter: &Filter,
        level: Level,
        originator: SystemId,
    ) -> bool {
        let mut places = self.claims(filter).filter_map(Claim::valid_place);
        places.any(|place| place.is_original(level, originator))
    }

    fn may_leak(&self, from: &Learned) -> bool {
        match (from.path, from.level) {
            (Path::Direct, _) => true,
            // Another leaker's copy of a rule of our own area is not brought back, or the rule
            // would return for a moment after each withdrawal.
            (Path::LeakedUp, Level::L2) => {
                let presence = &self.topology.presence;
                presence.routing_for((Level::L1, from.originator)).is_none()
                    && !self.was_in_area.contains(&from.originator)
            }
            (Path::LeakedUp, Level::L1) | (Path::LeakedDown, _) => false,
        }
    }
}
