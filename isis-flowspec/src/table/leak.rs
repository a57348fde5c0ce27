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
                let is_there =
                    |(from, _): &(Learned, _)| from.level == into && from.path == Path::Direct;
                let best = rivals.iter().find(|(from, candidate)| {
                    from.level == level && candidate.leak && self.may_leak(from)
                });
                let is_needed = |(from, candidate): &&(Learned, _)| {
                    let (originator, is_there) = (from.originator, rivals.iter().any(is_there));
                    if self.withdrawals.has_original(filter, into, originator) {
                        false
                    } else if has_copy(into, originator) {
                        // An old copy stays until the original has had the time to reach everyone.
                        !is_there || self.topology.presence.is_newcomer((into, originator))
                    } else {
                        !is_there && !self.is_announced_in(into, originator, filter, candidate)
                    }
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

    /// Whether `originator` announces this rule in `level` by itself, or did until it was lost and
    /// held there. If that level lacks the rule, it has then been withdrawn, or is on its way.
    fn is_announced_in(
        &self,
        level: Level,
        originator: SystemId,
        filter: &Filter,
        candidate: &Candidate,
    ) -> bool {
        let presence = &self.topology.presence;
        let is_from_before =
            |claim: &Claim| claim.candidate == *candidate && claim.came_from_both_levels;
        presence.routing.levels[level].connects(originator)
            || presence.routing_for((level, originator)).is_some()
                && self.claims(filter).any(is_from_before)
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
