//! Keeps the dataplane in step with the table, and bridges a restart with the rules that the
//! run before left in force.

mod backlog;
mod rehearsal;
mod steps;

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use isis_flowspec::compile::Policy;
use isis_flowspec::table::{Candidate, Changes, Source, Table};
use isis_flowspec::{Filter, Rule, RuleId};
use isis_proto::SystemId;
use tracing::info;

use self::backlog::Backlog;
pub(super) use self::backlog::MANY;
pub(super) use self::rehearsal::Rehearsal;
use self::steps::StepLimit;
use super::log::{Event, RuleLog};
use crate::dataplane::{self, Change, Dataplane, Outcome, Spare};
use crate::rules::snapshot::RuleCounters;

/// After a failed install, which a shortage of memory can cause.
const RETRY: Duration = Duration::from_secs(5);

/// A rule, and its first originator where that is known. Its filter alone orders it.
#[derive(Clone)]
struct Enforced {
    rule: Rule,
    origin: Option<SystemId>,
    is_given_here: bool,
}

/// Whether this node's operator gave the rule, and not a peer.
fn is_given_here(winner: &Candidate) -> bool {
    winner.source <= Source::File
}

impl Enforced {
    fn of(filter: &Filter, winner: &Candidate, table: &Table) -> Self {
        Self {
            rule: winner.rule(filter),
            origin: Some(table.originator(winner.source)),
            is_given_here: is_given_here(winner),
        }
    }

    fn inherited(rule: &Rule) -> Self {
        Self {
            rule: rule.clone(),
            origin: None,
            is_given_here: false,
        }
    }

    fn is_same(&self, other: &Self) -> bool {
        (&self.rule, self.origin, self.is_given_here)
            == (&other.rule, other.origin, other.is_given_here)
    }

    fn learned_id(&self) -> Option<RuleId> {
        (!self.is_given_here).then(|| self.rule.id())
    }

    fn change(&self) -> Change {
        Change::Put(self.rule.clone())
    }
}

impl Borrow<Filter> for Enforced {
    fn borrow(&self) -> &Filter {
        &self.rule.filter
    }
}

impl Ord for Enforced {
    fn cmp(&self, other: &Self) -> Ordering {
        self.rule.filter.cmp(&other.rule.filter)
    }
}

impl PartialOrd for Enforced {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Enforced {
    fn eq(&self, other: &Self) -> bool {
        self.rule.filter == other.rule.filter
    }
}

impl Eq for Enforced {}

/// A filter whose rule is to change.
enum Difference {
    Put(Enforced),
    Remove(Filter),
}

impl Difference {
    fn filter(&self) -> &Filter {
        match self {
            Self::Put(new) => &new.rule.filter,
            Self::Remove(filter) => filter,
        }
    }

    fn wanted(&self) -> Option<&Enforced> {
        match self {
            Self::Put(new) => Some(new),
            Self::Remove(_) => None,
        }
    }

    /// Both are about one filter.
    fn is_same(&self, other: &Self) -> bool {
        match (self.wanted(), other.wanted()) {
            (Some(ours), Some(theirs)) => ours.is_same(theirs),
            (ours, theirs) => ours.is_none() && theirs.is_none(),
        }
    }

    fn change(&self) -> Change {
        match self {
            Self::Put(new) => new.change(),
            Self::Remove(filter) => Change::Remove(filter.clone()),
        }
    }
}

/// `differences` are in order of precedence.
fn find<'a>(differences: &'a [Difference], filter: &Filter) -> Option<&'a Difference> {
    let place = differences.binary_search_by(|difference| difference.filter().cmp(filter));
    place.ok().map(|place| &differences[place])
}

#[derive(Default)]
pub(super) struct Enforcer {
    pub dataplane: Option<Dataplane>,
    pub policy: Policy,
    current: BTreeSet<Enforced>,
    /// The filters whose rule in force may differ from the wanted one, besides the changes that the
    /// table has not yet reported.
    changes: Changes,
    /// Rules of the run before, which stay until they are heard of again or the hold ends.
    inherited: BTreeMap<Filter, Rule>,
    hold_end: Option<Instant>,
    /// Why the last install failed, and when to try again.
    failure: Option<(String, Instant)>,
    limit: StepLimit,
    backlog: Backlog,
}

impl Enforcer {
    pub fn open(config: &dataplane::Config) -> anyhow::Result<Self> {
        let dataplane = Dataplane::open(config)?;
        let rules = dataplane.inherited();
        if !rules.is_empty() {
            info!(rules = rules.len(), hold = ?config.restart_hold, "keeping the rules of the last run");
        }
        Ok(Self {
            dataplane: Some(dataplane),
            policy: config.policy(),
            current: rules.iter().map(Enforced::inherited).collect(),
            changes: Changes::Everything,
            inherited: rules
                .into_iter()
                .map(|rule| (rule.filter.clone(), rule))
                .collect(),
            hold_end: Instant::now().checked_add(config.restart_hold),
            failure: None,
            limit: StepLimit::new(config.max_steps),
            backlog: Backlog::default(),
        })
    }

    pub fn reconfigure(&mut self, config: Option<&dataplane::Config>) -> anyhow::Result<()> {
        if let (Some(dataplane), Some(config)) = (&mut self.dataplane, config) {
            dataplane.reconfigure(config)?;
            if self.policy != config.policy() || self.limit.max_steps != config.max_steps {
                self.limit.max_steps = config.max_steps;
                self.backlog.start_over();
            }
            self.policy = config.policy();
        }
        Ok(())
    }

    /// In force now, in order of precedence.
    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.current.iter().map(|enforced| &enforced.rule)
    }

    pub fn get(&self, filter: &Filter) -> Option<&Rule> {
        self.current.get(filter).map(|enforced| &enforced.rule)
    }

    /// Takes those that are in force out of `filters`.
    pub fn keep_missing(&self, filters: &mut Vec<Filter>) {
        filters.retain(|filter| !self.current.contains(filter));
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.as_ref().map(|(why, _)| why.as_str())
    }

    /// How many changes wait for a review.
    pub fn waiting(&self) -> usize {
        self.backlog.len()
    }

    pub fn is_waiting(&self, filter: &Filter) -> bool {
        self.backlog.contains(filter)
    }

    /// Whether [`start_review`](Self::start_review) has something to do.
    pub fn needs_review(&self) -> bool {
        self.backlog.needs_review()
    }

    /// Returns a test of whether all that waits now has been decided.
    pub fn horizon(&self) -> impl Fn(&Self) -> bool + Send + use<> {
        let horizon = self.backlog.horizon();
        move |enforcer| enforcer.backlog.has_finished(horizon)
    }

    pub fn keep_spare(&mut self, spare: Option<Spare>) {
        if let (Some(dataplane), Some(spare)) = (&mut self.dataplane, spare) {
            dataplane.keep_spare(spare);
        }
    }

    /// How many rules only `restart-hold` keeps.
    pub fn inherited(&self) -> usize {
        self.inherited.len()
    }

    /// The rule is known to be withdrawn, so `restart-hold` must not keep it.
    pub fn disinherit(&mut self, filter: &Filter) {
        if self.inherited.remove(filter).is_some() {
            self.changes.mark(filter);
        }
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        let retry = self.failure.as_ref().map(|(_, retry)| *retry);
        [self.hold_end, retry, self.limit.retry]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn handle_timeout(&mut self, now: Instant, in_step: bool) {
        if let Some((_, retry)) = self.failure.as_mut().filter(|(_, retry)| now >= *retry) {
            *retry = now + RETRY;
            self.changes = Changes::Everything;
        }
        if self.limit.retry.take_if(|retry| now >= *retry).is_some() {
            self.backlog.ask_for_review();
        }
        if self
            .hold_end
            .take_if(|end| in_step || now >= *end)
            .is_some()
            && !self.inherited.is_empty()
        {
            info!(in_step, "the restart hold is over");
            self.inherited.clear();
            self.changes = Changes::Everything;
        }
    }

    /// Installs what `table` has in force, if that has changed. What needs a review waits.
    pub fn follow(&mut self, table: &mut Table, log: &mut RuleLog, counters: &mut RuleCounters) {
        self.changes.merge(table.take_changes());
        let refused_before = self.limit.refused_count();
        let (mut differences, touched) = match std::mem::take(&mut self.changes) {
            Changes::Nothing => return,
            Changes::Filters(mut filters) if self.failure.is_none() => {
                filters.sort_unstable();
                filters.dedup();
                (self.differences_in(&filters, table), Some(filters))
            }
            _ => (self.all_differences(table), None),
        };
        self.backlog
            .keep_fresh(&mut differences, touched.as_deref());
        let outcome = self.install_quickly(&mut differences);
        let makes_room = self.limit.refused_count() < refused_before
            || (differences.iter()).any(|one| self.current.contains(one.filter()));
        self.note(outcome.map(|()| differences), log, counters);
        self.plan_review(makes_room);
    }

    /// Installs what a review has allowed, if one has finished. With `waits`, it waits for that.
    pub fn follow_review(&mut self, waits: bool, log: &mut RuleLog, counters: &mut RuleCounters) {
        if let Some(outcome) = self.finish_review(waits) {
            self.note(outcome, log, counters);
            self.plan_review(false);
        }
    }

    fn install(&mut self, differences: &[Difference], max_steps: u32) -> anyhow::Result<Outcome> {
        let Some(dataplane) = &mut self.dataplane else {
            return Ok(Outcome::Made);
        };
        let is_new = |difference: &&Difference| {
            let old = self.current.get(difference.filter());
            old.map(|old| &old.rule) != difference.wanted().map(|new| &new.rule)
        };
        let changes = differences.iter().filter(is_new).map(Difference::change);
        dataplane.change(changes.collect(), max_steps)
    }

    /// Records the differences that were put in force, or why none was.
    fn note(
        &mut self,
        outcome: anyhow::Result<Vec<Difference>>,
        log: &mut RuleLog,
        counters: &mut RuleCounters,
    ) {
        let differences = match outcome {
            Ok(differences) => differences,
            Err(error) => {
                log.warn(format_args!(
                    "cannot install the rules, so the old ones stay: {error:#}"
                ));
                counters.failed_installs += 1;
                self.failure = Some((format!("{error:#}"), Instant::now() + RETRY));
                return;
            }
        };
        if self.backlog.is_idle() {
            self.failure = None;
        }
        let mut report = |event, enforced: &Enforced| {
            match event {
                Event::Arrived => counters.arrived += 1,
                Event::Changed => counters.changed += 1,
                Event::Departed => counters.departed += 1,
            }
            log.rule(event, &enforced.rule, enforced.origin);
        };
        // Many rules are added at once, which is quicker and leaves the tree full.
        let (is_many, mut arrived) = (differences.len() > self.current.len(), Vec::new());
        for difference in differences {
            let old = self.current.take(difference.filter());
            let Difference::Put(new) = difference else {
                old.inspect(|old| report(Event::Departed, old));
                continue;
            };
            match old {
                None => report(Event::Arrived, &new),
                Some(old) if old.rule.actions != new.rule.actions => report(Event::Changed, &new),
                Some(_) => {}
            }
            match is_many {
                true => arrived.push(new),
                false => drop(self.current.insert(new)),
            }
        }
        self.current.append(&mut arrived.into_iter().collect());
    }

    /// The same as [`all_differences`](Self::all_differences), where only `filters` can differ.
    fn differences_in(&mut self, filters: &[Filter], table: &Table) -> Vec<Difference> {
        let difference = |filter: &Filter| {
            let wanted = match table.winner_of(filter) {
                Some(winner) => {
                    self.inherited.remove(filter);
                    Some(Enforced::of(filter, winner, table))
                }
                None => self.inherited.get(filter).map(Enforced::inherited),
            };
            let wanted = self.limit.allow(filter, wanted);
            difference(self.current.get(filter), wanted)
        };
        filters.iter().filter_map(difference).collect()
    }

    /// In order of precedence.
    fn all_differences(&mut self, table: &Table) -> Vec<Difference> {
        // From here on the table decides for the filters that it has, so that a withdrawal takes
        // effect.
        if !self.inherited.is_empty() {
            table
                .in_force()
                .for_each(|(filter, _)| drop(self.inherited.remove(filter)));
        }
        let mut still_refused = rustc_hash::FxHashSet::default();
        let (mut current, mut differences) = (self.current.iter().peekable(), Vec::new());
        let mut want = |new: Enforced| {
            while let Some(old) = current.next_if(|old| **old != new && **old < new) {
                differences.extend(difference(Some(old), None));
            }
            let (old, filter) = (current.next_if(|old| **old == new), new.rule.filter.clone());
            let allowed = self.limit.allow(&filter, Some(new));
            still_refused.extend(allowed.is_none().then_some(filter));
            differences.extend(difference(old, allowed));
        };
        let mut inherited = self.inherited.values().peekable();
        for (filter, winner) in table.in_force() {
            while let Some(rule) = inherited.next_if(|rule| rule.filter < *filter) {
                want(Enforced::inherited(rule));
            }
            want(Enforced::of(filter, winner, table));
        }
        inherited.map(Enforced::inherited).for_each(want);
        differences.extend(current.filter_map(|old| difference(Some(old), None)));
        self.limit.retain(|filter| still_refused.contains(filter));
        differences.shrink_to_fit();
        differences
    }
}

fn difference(old: Option<&Enforced>, new: Option<Enforced>) -> Option<Difference> {
    match (old, new) {
        (Some(old), Some(new)) if old.is_same(&new) => None,
        (_, Some(new)) => Some(Difference::Put(new)),
        (old, None) => old.map(|old| Difference::Remove(old.rule.filter.clone())),
    }
}
