//! Every rule that a node knows, and which of them are in force.
//!
//! Rules, LSPs, routes and the time go in. Out come the rules in force, a verdict on each of the
//! others, and, through an [`Announcer`], what the node's own LSPs must carry.

mod announce;
mod candidate;
mod changes;
mod crowding;
mod leak;
mod lsps;
mod presence;
mod recall;
mod room;
mod validate;
mod withdrawals;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry as MapEntry;
use std::time::{Duration, Instant};

pub use announce::Announcer;
pub use candidate::{Candidate, Invalid, Learned, Path, Refusal, Source, Verdict};
pub use changes::Changes;
use crowding::Changed;
use isis_proto::{Levels, Routing, SystemId};
use lsps::Lsps;
pub use lsps::MOST_LEARNED;
pub use presence::SETTLING;
pub use recall::{LONGEST_CHECK, Recovery};
use rustc_hash::FxHashSet;
use validate::{Claim, Topology, Validity};
pub use withdrawals::WITHDRAWAL_MEMORY;
use withdrawals::Withdrawals;

use crate::compile::shields::is_shield;
use crate::tlv::{CodePoints, Codes};
use crate::{Filter, Rule};

/// What this node accepts. It never affects what is flooded or leaked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    /// The first originators whose rules are accepted; empty for any.
    pub originators: Vec<SystemId>,
    /// Accept another system's rule only if strict validation applies to it.
    pub require_strict: bool,
    /// The most rules in force. The node's own rules get their places first, each together with
    /// the rules that let some of its packets through.
    pub max_rules: usize,
    /// How long a system's rules stay in force after it becomes unreachable.
    pub unreachable_hold: Duration,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            originators: Vec::new(),
            require_strict: false,
            max_rules: 250_000,
            unreachable_hold: Duration::ZERO,
        }
    }
}

impl Policy {
    fn refusal(&self, filter: &Filter, candidate: &Candidate) -> Option<Refusal> {
        let originator = candidate.source.learned()?.originator;
        if !self.originators.is_empty() && !self.originators.contains(&originator) {
            return Some(Refusal::Originators);
        }
        // Without a destination the S bit is never checked, so it would be a way around the policy.
        let checked = || candidate.strict && filter.destination().is_some();
        (self.require_strict && !checked()).then_some(Refusal::RequireStrict)
    }
}

/// The candidates for one filter.
#[derive(Debug, Default)]
struct Slot {
    /// Best first, and never empty.
    candidates: Vec<Claim>,
    /// The own rule could not be announced.
    no_room: bool,
}

/// All the candidates for each filter, from every source, with the routes that validate them.
#[derive(Debug)]
pub struct Table {
    levels: Levels,
    codes: Codes,
    policy: Policy,
    /// Whether a level-1-2 node copies rules between its levels.
    leaking: bool,
    /// After a restart: the systems whose rules the last run leaked up, and may have been holding.
    was_in_area: FxHashSet<SystemId>,
    topology: Topology,
    slots: BTreeMap<Filter, Slot>,
    lsps: Lsps,
    withdrawals: Withdrawals,
    /// How many filters have a candidate of this node's own.
    own_filters: usize,
    /// Filters whose announcement or leaked copies may be out of date.
    unannounced: Vec<Filter>,
    changes: Changed,
    /// There were more filters than `max-rules` when the changes were last taken.
    was_crowded: bool,
}

impl Table {
    /// An empty table for the system `own`, which runs `levels`. Leaking is on.
    pub fn new(own: SystemId, levels: Levels, codes: CodePoints, policy: Policy) -> Self {
        Self::with_codes(own, levels, codes.into(), policy)
    }

    /// As [`new`](Self::new), with the code points of the extensions given too.
    pub fn with_codes(own: SystemId, levels: Levels, codes: Codes, policy: Policy) -> Self {
        Self {
            levels,
            codes,
            policy,
            leaking: true,
            was_in_area: FxHashSet::default(),
            topology: Topology::new(own),
            slots: BTreeMap::new(),
            lsps: Lsps::default(),
            withdrawals: Withdrawals::default(),
            own_filters: 0,
            unannounced: Vec::new(),
            changes: Changed::default(),
            was_crowded: false,
        }
    }

    /// The policy that is being applied.
    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    /// Replaces the policy. If it differs, every rule is judged again.
    pub fn set_policy(&mut self, policy: Policy) {
        if self.policy != policy {
            self.changes.mark_everything();
        }
        self.policy = policy;
    }

    /// Turns leaking off, or on again. The rules of both levels are in force here either way.
    pub fn set_leaking(&mut self, leaking: bool) {
        if std::mem::replace(&mut self.leaking, leaking) != leaking {
            self.validate_all();
        }
    }

    /// Sets how long the network may take to agree on a change; at first, no time. A lost system
    /// is held at least that long, so that a link that moves takes no rule away. One that returns
    /// after its hold waits that long, so that its withdrawals arrive before its old rules apply.
    pub fn set_settling(&mut self, settling: Duration) {
        self.topology.presence.settling = settling;
    }

    /// How long a lost system's rules stay.
    fn hold(&self) -> Duration {
        (self.policy.unreachable_hold).max(self.topology.presence.settling)
    }

    /// Whether there is a rule for `filter` that may yet come into force: its system is unreachable,
    /// or another has withdrawn it.
    pub fn has_unreachable(&self, filter: &Filter) -> bool {
        self.claims(filter).any(Claim::is_in_doubt)
    }

    fn claims(&self, filter: &Filter) -> impl Iterator<Item = &Claim> {
        self.slots
            .get(filter)
            .into_iter()
            .flat_map(|slot| &slot.candidates)
    }

    /// How many filters have a rule, in force or not.
    pub fn filters(&self) -> usize {
        self.slots.len()
    }

    /// How many filters this node has a rule of its own for.
    pub fn own_filters(&self) -> usize {
        self.own_filters
    }

    /// Sets the rule that one of this node's own sources has for a filter.
    pub fn set_own(&mut self, source: Source, rule: &Rule) {
        self.edit(
            &rule.filter,
            |old| old.candidate.source == source,
            Some(Claim::new(Candidate::new(source, rule), false)),
        );
    }

    /// Removes the rule that one of this node's own sources has for `filter`, if it has one.
    pub fn remove_own(&mut self, source: Source, filter: &Filter) {
        self.edit(filter, |old| old.candidate.source == source, None);
    }

    fn edit(&mut self, filter: &Filter, remove: impl Fn(&Claim) -> bool, add: Option<Claim>) {
        let mut entry = match self.slots.entry(filter.clone()) {
            MapEntry::Occupied(entry) => entry,
            MapEntry::Vacant(_) if add.is_none() => return,
            MapEntry::Vacant(entry) => entry.insert_entry(Slot::default()),
        };
        let candidates = &mut entry.get_mut().candidates;
        let has_own = |list: &[Claim]| {
            usize::from(
                list.first()
                    .is_some_and(|best| best.candidate.source.is_own()),
            )
        };
        let reaches_lsps = |Claim { candidate, .. }: &Claim| {
            candidate.source.is_announced() || (candidate.leak && self.levels == Levels::Both)
        };
        if candidates.iter().chain(&add).any(reaches_lsps) {
            self.unannounced.push(filter.clone());
        }

        self.own_filters -= has_own(candidates);
        candidates.retain(|claim| !remove(claim));
        if let Some(mut new) = add {
            new.validity = self.topology.validate(filter, &new);
            let levels = &self.topology.presence.routing.levels;
            new.came_from_both_levels = (new.candidate.source.learned())
                .is_some_and(|from| levels[from.level.other()].connects(from.originator));
            for twin in candidates.iter_mut() {
                if twin.candidate.is_twin_of(&new.candidate) {
                    (twin.came_from_both_levels, new.came_from_both_levels) = (true, true);
                }
            }
            // Nearly every filter has one candidate, and a vector would make room for four.
            candidates.reserve_exact(1);
            candidates.insert(
                candidates.partition_point(|other| other.candidate < new.candidate),
                new,
            );
        }
        self.own_filters += has_own(candidates);
        if candidates.is_empty() {
            entry.remove();
        }
        self.changes.mark(filter);
    }

    /// Validates every rule against a new result of SPF.
    pub fn set_routing(&mut self, routing: Routing, now: Instant) {
        let presence = &mut self.topology.presence;
        presence.set_routing(routing, now, |member| self.lsps.has_any_of(member));
        presence.handle_timeout(self.policy.unreachable_hold, now);
        self.validate_all();
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn next_timeout(&self) -> Option<Instant> {
        let hold = self
            .topology
            .presence
            .next_timeout(self.policy.unreachable_hold);
        let others = [self.lsps.next_timeout(), self.withdrawals.next_timeout()];
        others.into_iter().flatten().chain(hold).min()
    }

    /// Lets go of the originators whose `unreachable-hold` has ended.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.end_moves(now);
        self.end_withdrawals(now);
        if self
            .topology
            .presence
            .handle_timeout(self.policy.unreachable_hold, now)
        {
            self.validate_all();
        }
    }

    fn validate_all(&mut self) {
        for (filter, slot) in &mut self.slots {
            let mut may_leak = false;
            for claim in &mut slot.candidates {
                let validity = self.topology.validate(filter, claim);
                if std::mem::replace(&mut claim.validity, validity) != validity {
                    self.changes.mark(filter);
                }
                may_leak |= claim.candidate.leak && !claim.candidate.source.is_own();
            }
            // Leaking depends on who is in the area, as well as on validity.
            if may_leak && self.levels == Levels::Both {
                self.unannounced.push(filter.clone());
            }
        }
    }

    /// Whether the rules in force may have changed since the last call.
    pub fn take_changed(&mut self) -> bool {
        self.take_changes() != Changes::Nothing
    }

    /// What may have changed among the rules in force since the last call. For each filter that it
    /// names, [`winner_of`](Self::winner_of) is the rule in force.
    pub fn take_changes(&mut self) -> Changes {
        // Beyond `max-rules`, a change to one filter can push any other rule in or out.
        let is_crowded = self.slots.len() > self.policy.max_rules;
        let was_crowded = std::mem::replace(&mut self.was_crowded, is_crowded);
        match std::mem::take(&mut self.changes.untaken) {
            Changes::Filters(_) if is_crowded || was_crowded => Changes::Everything,
            changes => changes,
        }
    }

    /// The best valid candidate for `filter`, whether or not `max-rules` leaves it a place.
    pub fn winner_of(&self, filter: &Filter) -> Option<&Candidate> {
        self.winner(filter, self.slots.get(filter)?)
    }

    /// In order of precedence.
    pub fn in_force(&self) -> impl Iterator<Item = (&Filter, &Candidate)> {
        self.outcomes().filter_map(|outcome| {
            outcome
                .winner
                .filter(|_| outcome.has_place)
                .map(|winner| (outcome.filter, winner))
        })
    }

    /// Every candidate in order of precedence, less the further copies of a winning rule that
    /// two levels or two leakers make.
    pub fn verdicts(&self) -> impl Iterator<Item = (&Filter, &Candidate, Verdict)> {
        self.outcomes().flat_map(move |outcome| {
            let candidates = outcome.slot.candidates.iter();
            candidates.filter_map(move |claim| {
                Some((
                    outcome.filter,
                    &claim.candidate,
                    self.verdict(outcome, claim)?,
                ))
            })
        })
    }

    fn verdict(&self, outcome: Outcome<'_>, claim: &Claim) -> Option<Verdict> {
        let (filter, candidate) = (outcome.filter, &claim.candidate);
        Some(
            match (
                outcome.winner,
                self.refusal(filter, outcome.slot, candidate),
            ) {
                (Some(winner), _) if winner == candidate && outcome.has_place => Verdict::InForce,
                (Some(winner), _) if winner == candidate => Verdict::Refused(Refusal::MaxRules),
                (Some(winner), _) if self.is_copy(candidate, winner) => return None,
                _ if claim.validity == Validity::Late => {
                    Verdict::Superseded(Source::Isis(self.withdrawn_from(filter, candidate)?))
                }
                _ if claim.validity != Validity::Valid => self.topology.explain(filter, claim),
                (_, Some(refusal)) => Verdict::Refused(refusal),
                (winner, None) => Verdict::Superseded(winner?.source),
            },
        )
    }

    /// The first originator of rules from `source`.
    pub fn originator(&self, source: Source) -> SystemId {
        source
            .learned()
            .map_or(self.topology.own, |learned| learned.originator)
    }

    fn is_copy(&self, candidate: &Candidate, winner: &Candidate) -> bool {
        !candidate.source.is_own()
            && self.originator(candidate.source) == self.originator(winner.source)
            && Candidate {
                source: winner.source,
                ..*candidate
            } == *winner
    }

    fn refusal(&self, filter: &Filter, slot: &Slot, candidate: &Candidate) -> Option<Refusal> {
        // A shield stays in force here, or the rules that it shields would have to go.
        if slot.no_room && candidate.source.is_announced() && !is_shield(&candidate.actions) {
            return Some(Refusal::NoRoom);
        }
        self.policy.refusal(filter, candidate)
    }

    /// A refused candidate does not compete, or any system could block a permitted one's rule.
    fn winner<'a>(&self, filter: &Filter, slot: &'a Slot) -> Option<&'a Candidate> {
        let mut valid = slot
            .candidates
            .iter()
            .filter(|claim| claim.validity == Validity::Valid);
        valid.find_map(|Claim { candidate, .. }| {
            self.refusal(filter, slot, candidate)
                .is_none()
                .then_some(candidate)
        })
    }

    fn outcomes(&self) -> impl Iterator<Item = Outcome<'_>> {
        let mut places = self.places().iter().copied();
        self.slots.iter().map(move |(filter, slot)| {
            let winner = self.winner(filter, slot);
            Outcome {
                filter,
                slot,
                winner,
                has_place: winner.is_some() && places.next().unwrap_or(true),
            }
        })
    }
}

#[derive(Clone, Copy)]
struct Outcome<'a> {
    filter: &'a Filter,
    slot: &'a Slot,
    winner: Option<&'a Candidate>,
    /// The winner is within `max-rules`.
    has_place: bool,
}
