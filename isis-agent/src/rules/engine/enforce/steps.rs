//! `max-steps`: keeps out the rules that would make some packet too costly.

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use isis_ebpf::maps::Slot;
use isis_flowspec::compile::compile;
use isis_flowspec::compile::shields::{self, is_shield};
use isis_flowspec::table::{Candidate, Changes, Table};
use isis_flowspec::{Filter, Rule, RuleId};
use rustc_hash::{FxHashMap, FxHashSet};
use tracing::warn;

use super::{Difference, Enforced, Enforcer, find, is_given_here};
use crate::dataplane::{Change, Spare, Trial};
use crate::sys::supervision::fail_point;

/// Refused rules get another try this long after others have gone. Finding offenders is slow.
pub(super) const RETRY: Duration = Duration::from_secs(5);
/// What one more rule adds at most, unless it changes how its neighbors are compiled.
const STEPS_A_RULE: usize = 48;

#[derive(Clone, Copy)]
pub(super) struct TooCostly {
    steps: u32,
    allowed: u32,
}

impl TooCostly {
    /// Fails if rules that were given on this node take too many steps by themselves.
    pub fn check(steps: u32, allowed: u32) -> Result<()> {
        if steps > allowed {
            bail!(
                "with these rules {}; give them a destination or a source, merge or drop some, or \
                 raise `max-steps`",
                Self { steps, allowed }
            );
        }
        Ok(())
    }
}

impl fmt::Display for TooCostly {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { steps, allowed } = self;
        write!(
            f,
            "a packet could take {steps} steps, and `max-steps` is {allowed}"
        )
    }
}

pub(super) struct Refused {
    rule: Enforced,
    why: Why,
}

enum Why {
    Costly(TooCostly),
    /// It would drop packets that this refused rule lets through.
    Exposed(RuleId),
}

impl Refused {
    pub fn filter(&self) -> &Filter {
        &self.rule.rule.filter
    }
}

#[derive(Default)]
pub(super) struct StepLimit {
    pub max_steps: u32,
    /// What a reload that is under way will make it.
    coming: Option<u32>,
    refused: FxHashMap<Filter, Refused>,
    pub retry: Option<Instant>,
    /// When the log last spoke of them.
    warned: Option<Instant>,
}

impl StepLimit {
    pub fn new(max_steps: u32) -> Self {
        Self {
            max_steps,
            ..Self::default()
        }
    }

    pub fn refused(&self) -> impl Iterator<Item = &Enforced> + Clone {
        self.refused.values().map(|refused| &refused.rule)
    }

    pub fn refused_count(&self) -> usize {
        self.refused.len()
    }

    pub fn has_refused(&self, filter: &Filter) -> bool {
        self.refused.contains_key(filter)
    }

    /// Returns `wanted`, unless the same rule with the same actions was refused. One that was refused
    /// as a peer's gets another try as the operator's.
    pub fn allow(&mut self, filter: &Filter, wanted: Option<Enforced>) -> Option<Enforced> {
        let (Some(Refused { rule: old, .. }), Some(new)) = (self.refused.get_mut(filter), &wanted)
        else {
            self.refused.remove(filter);
            return wanted;
        };
        if old.rule.actions == new.rule.actions && old.is_given_here >= new.is_given_here {
            old.clone_from(new);
            return None;
        }
        self.refused.remove(filter);
        wanted
    }

    /// Forgets the refused rules whose filter nobody has any more.
    pub fn retain(&mut self, is_wanted: impl Fn(&Filter) -> bool) {
        self.refused.retain(|filter, _| is_wanted(filter));
    }

    /// Takes the `refusals` of a review. If that has `retried` the earlier ones, they are all.
    pub fn record(&mut self, refusals: Vec<Refused>, retried: bool) {
        let before = self.refused.len();
        if retried {
            self.refused = FxHashMap::default();
        }
        let by_filter = refusals.into_iter().map(|one| (one.filter().clone(), one));
        self.refused.extend(by_filter);
        let refused = self.refused.len();
        if refused > before && self.warned.is_none_or(|warned| warned.elapsed() >= RETRY) {
            self.warned = Some(Instant::now());
            warn!(
                refused,
                max_steps = self.max_steps,
                "refusing rules that would make packets too costly"
            );
        }
    }
}

/// Less so many eighths. A review leaves that room, so that the next harmless rule needs none.
pub(super) fn with_margin(max_steps: u32, eighths: u32) -> u32 {
    max_steps - max_steps / 8 * eighths
}

/// What a review has found.
pub(super) struct Judgement {
    /// In order of precedence.
    costly: Vec<Filter>,
    /// The cost with those.
    pub too_costly: TooCostly,
    pub spare: Option<Spare>,
}

/// The slow work of a review. Of the rules after `changes`, the `learned` ones are refused first.
pub(super) fn judge(
    mut trial: Trial,
    mut changes: Vec<Change>,
    learned: &[RuleId],
    allowed: u32,
    failed_rounds: u32,
    may_shrink: bool,
) -> Result<Judgement> {
    fail_point("review");
    changes.sort_by(|a, b| a.filter().cmp(b.filter()));
    trial.change(changes)?;
    let mut compiled = trial.compile();
    let steps = compiled.as_ref().map_or(u32::MAX, |it| it.worst_steps);
    let mut costly = Vec::new();
    if compiled.is_ok() && (steps > allowed || failed_rounds > 1) {
        let learned = FxHashSet::from_iter(learned);
        let is_spared = |filter: &Filter| !learned.contains(&filter.id());
        costly = trial.costliest(with_margin(allowed, failed_rounds + 1), is_spared);
        if failed_rounds == 0 && costly.iter().any(is_spared) {
            costly = trial.costliest(allowed, is_spared);
        }
        let rules = Vec::from_iter(trial.rules());
        let exposed = exposed(&rules, &costly).map(|[rule, _]| &rule.filter);
        let mut gone = Vec::from_iter(exposed.chain(&costly).cloned());
        gone.sort();
        trial.change(gone.into_iter().map(Change::Remove))?;
        compiled = trial.compile();
    }
    Ok(Judgement {
        spare: trial.spare(&compiled?, may_shrink)?,
        costly,
        too_costly: TooCostly { steps, allowed },
    })
}

/// The rules that must go with the `costly` ones, each with a shield that it would lack.
fn exposed<'a>(rules: &[&'a Rule], costly: &[Filter]) -> impl Iterator<Item = [&'a Rule; 2]> {
    let members = Vec::from_iter(rules.iter().map(|rule| (&rule.filter, &rule.actions)));
    let is_out = |place: usize| costly.binary_search(members[place].0).is_ok();
    let exposed = shields::exposed(&members, is_out).into_iter();
    exposed.map(|pair| pair.map(|place| rules[place]))
}

impl Enforcer {
    /// Changes `differences` so that they leave out the costly rules and all that those expose, and
    /// returns these. That is worked out here, since rules may have come during the review.
    pub(super) fn refuse(
        &self,
        differences: &mut Vec<Difference>,
        judgement: &Judgement,
    ) -> Vec<Refused> {
        let wanted = |filter: &Filter| match find(differences, filter) {
            Some(difference) => difference.wanted(),
            None => self.current.get(filter),
        };
        let refuse = |filter: &Filter, why| {
            let rule = wanted(filter)?.clone();
            Some(Refused { rule, why })
        };
        let costly = judgement.costly.iter();
        let costly = costly.filter_map(|filter| refuse(filter, Why::Costly(judgement.too_costly)));
        let mut refusals = Vec::from_iter(costly);
        if refusals.iter().any(|one| is_shield(&one.rule.rule.actions)) {
            let standing = self.rules();
            let standing = standing.filter(|rule| find(differences, &rule.filter).is_none());
            let new = differences.iter().filter_map(Difference::wanted);
            let mut rules = Vec::from_iter(standing.chain(new.map(|new| &new.rule)));
            rules.sort_by_key(|rule| &rule.filter);
            for [rule, shield] in exposed(&rules, &judgement.costly) {
                refusals.extend(refuse(&rule.filter, Why::Exposed(shield.id())));
            }
        }
        if !refusals.is_empty() {
            let out = FxHashSet::from_iter(refusals.iter().map(Refused::filter));
            differences.retain(|difference| !out.contains(difference.filter()));
            let standing = out.into_iter().filter(|filter| self.get(filter).is_some());
            differences.extend(standing.cloned().map(Difference::Remove));
            differences.sort_by(|a, b| a.filter().cmp(b.filter()));
        }
        refusals
    }

    /// Makes [`admit`](Self::admit) use another limit, until this is called with `None`.
    pub fn admit_within(&mut self, max_steps: Option<u32>) {
        self.limit.coming = max_steps;
    }

    /// Fails if the rules that were given on this node, as `table` has them now, would pass `max-steps`.
    pub fn admit(&mut self, table: &mut Table) -> Result<()> {
        self.changes.merge(table.take_changes());
        let Some(dataplane) = &self.dataplane else {
            return Ok(());
        };
        let max_steps = self.limit.coming.unwrap_or(self.limit.max_steps);
        let is_new = |filter: &Filter, winner: &Candidate| {
            is_given_here(winner)
                && self
                    .get(filter)
                    .is_none_or(|old| old.actions != winner.actions)
        };
        let is_touched = |filter: &Filter| match &self.changes {
            Changes::Filters(filters) => filters.contains(filter),
            _ => false,
        };
        let room = max_steps.saturating_sub(dataplane.steps()) as usize / STEPS_A_RULE;
        let new = match &self.changes {
            Changes::Nothing => 0,
            Changes::Filters(filters) => {
                let is_new = |filter: &&Filter| {
                    table
                        .winner_of(filter)
                        .is_some_and(|winner| is_new(filter, winner))
                };
                filters.iter().filter(is_new).take(room + 1).count()
            }
            Changes::Everything => {
                let untried = table
                    .in_force()
                    .filter(|(filter, _)| !self.limit.has_refused(filter));
                untried
                    .filter(|(filter, winner)| is_new(filter, winner))
                    .take(room + 1)
                    .count()
            }
        };
        if new <= room {
            return Ok(());
        }
        // Rules that are refused already must not stand in the way of the next command.
        let own = table.in_force().filter(|(filter, winner)| {
            is_given_here(winner) && (!self.limit.has_refused(filter) || is_touched(filter))
        });
        let own = Vec::from_iter(own.map(|(filter, winner)| winner.rule(filter)));
        let steps = compile(&own, (0..).map(Slot), &self.policy)?.worst_steps;
        TooCostly::check(steps, max_steps)
    }

    /// Why the dataplane keeps out the rule that the table has in force for `filter`.
    pub fn refusal(&self, filter: &Filter) -> Option<String> {
        Some(match self.limit.refused.get(filter)?.why {
            Why::Costly(too_costly) => format!("with it and others like it {too_costly}"),
            Why::Exposed(shield) => format!(
                "it could drop packets that rule {shield} lets through, and `max-steps` keeps that \
                 rule out"
            ),
        })
    }

    /// Says how many rules the dataplane keeps out, if any.
    pub fn warning(&self) -> Option<String> {
        let refused = self.limit.refused.values();
        let exposed = refused.filter(|one| matches!(one.why, Why::Exposed(_)));
        let (exposed, max_steps) = (exposed.count(), self.limit.max_steps);
        let costly = self.limit.refused.len() - exposed;
        let others = match exposed {
            0 => String::new(),
            _ => format!(", and {exposed} that could drop what those let through"),
        };
        (costly + exposed != 0).then(|| {
            format!(
                "`max-steps` is {max_steps}, and keeps {costly} costly rules out{others}; \
                 `show rules` lists them as refused"
            )
        })
    }
}
