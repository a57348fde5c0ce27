//! Tries a large command on its client's thread, so that the engine waits for no verifier.

use anyhow::Result;
use isis_flowspec::{Filter, Rule, RuleId};
use rustc_hash::FxHashSet;

use super::steps::TooCostly;
use super::{Enforced, Enforcer};
use crate::dataplane::{Change, Spare, Trial};

pub struct Rehearsal {
    trial: Trial,
    /// The rules that the command replaces, in order of precedence.
    replaced: Vec<Filter>,
    learned: Vec<RuleId>,
    max_steps: u32,
}

impl Enforcer {
    /// `None` without a dataplane.
    pub fn rehearsal(&self, is_replaced: impl Fn(&Filter) -> bool) -> Option<Rehearsal> {
        let trial = self.dataplane.as_ref()?.trial();
        let filters = self.rules().map(|rule| &rule.filter);
        Some(Rehearsal {
            trial,
            replaced: filters.filter(|it| is_replaced(it)).cloned().collect(),
            learned: (self.current.iter().filter_map(Enforced::learned_id)).collect(),
            max_steps: self.limit.max_steps,
        })
    }
}

impl Rehearsal {
    /// Returns the classifier that `rules` need, if that is not the running one.
    ///
    /// # Errors
    /// If this node's own rules would pass `max-steps`, or the kernel refuses the classifier.
    pub fn run(self, rules: &[Rule]) -> Result<Option<Spare>> {
        let mut trial = self.trial;
        trial.change(self.replaced.into_iter().map(Change::Remove))?;
        trial.change(rules.iter().cloned().map(Change::Put))?;
        let mut compiled = trial.compile()?;
        if compiled.worst_steps > self.max_steps {
            let learned = FxHashSet::from_iter(self.learned);
            let is_new =
                |filter: &&Filter| rules.binary_search_by(|it| it.filter.cmp(filter)).is_ok();
            let filters = trial.rules().iter().map(|rule| &rule.filter);
            let others = filters.filter(|filter| learned.contains(&filter.id()) && !is_new(filter));
            trial.change(Vec::from_iter(others.cloned().map(Change::Remove)))?;
            compiled = trial.compile()?;
            TooCostly::check(compiled.worst_steps, self.max_steps)?;
        }
        trial.spare(&compiled, false)
    }
}
