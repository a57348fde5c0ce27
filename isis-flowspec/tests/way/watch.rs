//! The checks that are made all along.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use isis_flowspec::{Filter, Rule};

use crate::agent::Agent;

/// The longest that a leaker's withdrawal may hold off a rule that still stands.
const LONGEST_WAIT: Duration = Duration::from_secs(15);

/// When a withdrawn rule may come back into force.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Returns {
    #[default]
    Never,
    /// Once an agent that has restarted since the withdrawal has found an old version of it.
    AfterRestart,
    Freely,
}

/// What the checks know.
#[derive(Default)]
pub struct Watch {
    /// With its originator, and whether a BGP peer gave it.
    pub announced: BTreeMap<Filter, (Rule, usize, bool)>,
    pub withdrawn: BTreeMap<Filter, Instant>,
    /// What each agent enforces. That outlasts a restart, as the dataplane does.
    pub enforced: BTreeMap<usize, BTreeSet<Filter>>,
    /// What each agent has enforced and let go.
    departed: BTreeSet<(usize, Filter)>,
    /// See [`Returns::AfterRestart`].
    forgotten: BTreeSet<Filter>,
    /// The standing rules that each agent holds off, and since when.
    waiting: BTreeMap<usize, BTreeMap<Filter, Instant>>,
    /// A system is gone, and nobody holds its rules.
    pub rules_may_depart: bool,
    pub returns: Returns,
    /// The routers that are drained or restarting.
    pub in_maintenance: BTreeSet<usize>,
    pub routes_may_go: bool,
    pub context: String,
}

impl Watch {
    pub fn look(&mut self, index: usize, agent: &Agent, now: Instant) {
        let (enforced, context) = (self.enforced.entry(index).or_default(), &self.context);
        let mut in_force = agent.in_force();
        if self.returns == Returns::AfterRestart {
            let is_forgotten = |filter: &&Filter| {
                self.withdrawn
                    .get(filter)
                    .is_some_and(|&at| at <= agent.start)
            };
            (self.forgotten).extend(in_force.iter().filter(is_forgotten).cloned());
        }
        let recovery = &agent.recovery;
        let is_inherited = |filter: &&Filter| {
            let is_held =
                recovery.may_hold(&agent.table, now) && agent.table.has_unreachable(filter);
            recovery.in_step_since.is_none() || recovery.awaits_peers || is_held
        };
        in_force.extend(enforced.iter().filter(is_inherited).cloned());
        for gone in enforced.difference(&in_force) {
            let is_due = self.rules_may_depart || !self.announced.contains_key(gone);
            assert!(is_due, "{context}: {gone} departed from {index}");
            self.departed.insert((index, gone.clone()));
        }
        for new in in_force.difference(enforced) {
            let has_returned = self.departed.contains(&(index, new.clone()));
            let is_due = self.announced.contains_key(new)
                || self.returns == Returns::Freely
                || self.forgotten.contains(new);
            assert!(
                is_due || !has_returned,
                "{context}: {new} returned to {index}"
            );
        }
        *enforced = in_force;
    }

    pub fn look_for_waits(&mut self, index: usize, agent: &Agent, now: Instant) {
        let before = self.waiting.remove(&index).unwrap_or_default();
        for (filter, candidate, _) in agent.table.verdicts() {
            if agent.table.withdrawn_from(filter, candidate).is_some()
                && self.announced.contains_key(filter)
                && !self.enforced[&index].contains(filter)
            {
                let (since, context) = (*before.get(filter).unwrap_or(&now), &self.context);
                assert!(
                    now - since < LONGEST_WAIT,
                    "{context}: {filter} waits on {index}"
                );
                (self.waiting.entry(index).or_default()).insert(filter.clone(), since);
            }
        }
    }
}
