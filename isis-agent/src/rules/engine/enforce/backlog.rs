//! Changes that wait for slow work on another thread, while the others go past them.
//!
//! Searching for the rules that `max-steps` must refuse is slow, and so is verifying a classifier
//! for a larger graph. A *review* does both. It is the only place where a rule is refused.

use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::time::Instant;

use anyhow::{Result, anyhow};
use isis_flowspec::compile::shields::{self, is_shield};
use isis_flowspec::table::Changes;
use isis_flowspec::{Actions, Filter, RuleId};
use isis_proto::SystemId;
use rustc_hash::{FxHashMap, FxHashSet};

use super::steps::{self, Judgement, RETRY};
use super::{Difference, Enforced, Enforcer, find};
use crate::dataplane::Outcome;

/// One author's new rules are tried at once if they are at most this many.
pub const MANY: usize = 1024;
/// The same for an author who has costly ones waiting. These few may also use the last steps, which
/// are kept free for them.
const FEW: usize = 16;
/// The rules in force can change during a review, so its answer can fall short.
const MOST_ROUNDS: u32 = 4;

/// Whose changes wait together, so that one's costly rules hold up no other's.
type Author = (Option<SystemId>, bool);

#[derive(Default)]
pub(super) struct Backlog {
    /// For the next review, in order of precedence.
    queued: Vec<Difference>,
    review: Option<Review>,
    /// A review is needed even if nothing is queued.
    is_due: bool,
    authors: FxHashSet<Author>,
    /// How many reviews in a row have fallen short.
    rounds: u32,
    finished: u64,
}

struct Review {
    /// In order of precedence.
    differences: Vec<Difference>,
    /// The refused rules take part too.
    retries: bool,
    answer: Receiver<Result<Judgement>>,
}

impl Backlog {
    fn parts(&self) -> impl Iterator<Item = &Vec<Difference>> {
        let reviewed = self.review.iter().map(|review| &review.differences);
        reviewed.chain([&self.queued])
    }

    pub fn len(&self) -> usize {
        self.parts().map(Vec::len).sum()
    }

    pub fn contains(&self, filter: &Filter) -> bool {
        self.parts().any(|part| find(part, filter).is_some())
    }

    pub fn is_idle(&self) -> bool {
        self.review.is_none() && self.queued.is_empty() && !self.is_due
    }

    pub fn needs_review(&self) -> bool {
        self.review.is_none() && !self.is_idle()
    }

    /// The count of [finished](Self::has_finished) reviews at which all that waits now is decided.
    pub fn horizon(&self) -> u64 {
        self.finished + 2
    }

    pub fn has_finished(&self, horizon: u64) -> bool {
        self.is_idle() || self.finished >= horizon
    }

    pub fn ask_for_review(&mut self) {
        self.is_due = true;
    }

    /// Ignores the answer of the review that is under way, and asks for another.
    pub fn start_over(&mut self) {
        if let Some(review) = self.review.take() {
            self.queue(review.differences);
        }
        self.is_due = true;
    }

    fn queue(&mut self, mut differences: Vec<Difference>) {
        if !differences.is_empty() {
            differences.append(&mut self.queued);
            differences.sort_by(|a, b| a.filter().cmp(b.filter()));
            self.queued = differences;
        }
    }

    /// Takes those that wait already out of `latest`, and forgets those that it outdates. `latest`
    /// has the differences of the sorted filters `touched`, or of all.
    pub fn keep_fresh(&mut self, latest: &mut Vec<Difference>, touched: Option<&[Filter]>) {
        let reviewed = self.review.iter_mut().map(|review| &mut review.differences);
        for part in reviewed.chain([&mut self.queued]) {
            let is_outdated = |old: &Difference| {
                touched.is_none_or(|touched| touched.binary_search(old.filter()).is_ok())
                    && !find(latest, old.filter()).is_some_and(|new| new.is_same(old))
            };
            let has_outdated = |filter| find(part, filter).is_some_and(is_outdated);
            if touched.is_none_or(|touched| touched.iter().any(has_outdated)) {
                part.retain(|old| !is_outdated(old));
            }
        }
        if self.len() != 0 {
            latest.retain(|new| !self.contains(new.filter()));
        }
    }
}

impl Enforcer {
    fn author(&self, difference: &Difference) -> Author {
        let rule = difference.wanted().or_else(|| self.old(difference));
        rule.map_or((None, false), |rule| (rule.origin, rule.is_given_here))
    }

    fn old(&self, difference: &Difference) -> Option<&Enforced> {
        self.current.get(difference.filter())
    }

    fn queue(&mut self, differences: Vec<Difference>) {
        let authors = Vec::from_iter(differences.iter().map(|one| self.author(one)));
        self.backlog.authors.extend(authors);
        self.backlog.queue(differences);
    }

    /// Puts in force those of `differences` that need no review, and queues the others.
    pub(super) fn install_quickly(&mut self, differences: &mut Vec<Difference>) -> Result<()> {
        let Some(steps) = self.dataplane.as_ref().map(|dataplane| dataplane.steps()) else {
            return Ok(());
        };
        let mut counts = FxHashMap::<Author, usize>::default();
        for new in differences.iter().filter_map(Difference::wanted) {
            // A rule that only has another origin, as after a failover, costs nothing.
            if !new.is_given_here && self.get(&new.rule.filter) != Some(&new.rule) {
                *counts.entry((new.origin, false)).or_default() += 1;
            }
        }
        for most in [MANY, FEW] {
            let is_slow = |author: &Author, count: &mut usize| {
                *count > most || *count > FEW && self.backlog.authors.contains(author)
            };
            let slow = FxHashMap::from_iter(counts.extract_if(is_slow));
            if !slow.is_empty() {
                let slow = differences.extract_if(.., |one| slow.contains_key(&self.author(one)));
                let slow = slow.collect();
                self.queue(slow);
            }
            self.hold_back_exposed(differences, true);
            self.hold_back_shields(differences);

            let are_few = counts.values().all(|count| *count <= FEW);
            let max_steps = self.limit.max_steps;
            let roomy = steps::with_margin(max_steps, 1).max(steps).min(max_steps);
            if self.install(differences, if are_few { max_steps } else { roomy })? == Outcome::Made
            {
                return Ok(());
            }
            if are_few {
                break;
            }
        }
        self.queue(std::mem::take(differences));
        self.backlog.is_due = true;
        Ok(())
    }

    /// Queues the new rules that would drop packets which a waiting rule lets through, or with
    /// `minds_refused` a refused one.
    fn hold_back_exposed(&mut self, differences: &mut Vec<Difference>, minds_refused: bool) {
        let waiting = self
            .backlog
            .parts()
            .flatten()
            .filter_map(Difference::wanted);
        let missing = waiting.chain(self.limit.refused().filter(|_| minds_refused));
        let new = differences.iter().filter_map(Difference::wanted);
        let exposed = exposed_by(missing, new);
        if !exposed.is_empty() {
            let held =
                differences.extract_if(.., |one| exposed.binary_search(one.filter()).is_ok());
            let held = held.collect();
            self.queue(held);
        }
    }

    /// Queues the removal of shields, if the removal of a rule that they shield packets from waits.
    fn hold_back_shields(&mut self, differences: &mut Vec<Difference>) {
        let shields = |rule: Option<&Enforced>| rule.is_some_and(|it| is_shield(&it.rule.actions));
        let ends_shield = |one: &Difference| shields(self.old(one)) && !shields(one.wanted());
        if self.backlog.len() == 0 || !differences.iter().any(ends_shield) {
            return;
        }
        let going = differences.iter().filter(|one| ends_shield(one));
        let staying = self.backlog.parts().flatten();
        let [going, staying] = [going.collect::<Vec<_>>(), staying.collect()]
            .map(|all| all.into_iter().filter_map(|one| self.old(one)));
        if !exposed_by(going, staying).is_empty() {
            let held = differences.extract_if(.., |one| ends_shield(one)).collect();
            self.queue(held);
        }
    }

    /// Starts a review, if one is needed and none is under way. `wake` is called at its end.
    pub fn start_review(&mut self, wake: impl FnOnce() + Send + 'static) {
        let backlog = &mut self.backlog;
        let Some(dataplane) = self.dataplane.as_ref().filter(|_| backlog.needs_review()) else {
            return;
        };
        let differences = std::mem::take(&mut backlog.queued);
        let retries = std::mem::take(&mut backlog.is_due)
            || (self.limit.refused()).any(|refused| is_shield(&refused.rule.actions));
        let retried = self.limit.refused().filter(|_| retries);
        let mut changes = Vec::from_iter(differences.iter().map(Difference::change));
        changes.extend(retried.clone().map(Enforced::change));
        let new = differences
            .iter()
            .filter_map(Difference::wanted)
            .chain(retried);
        let all = self.current.iter().chain(new);
        let learned: Vec<RuleId> = all.filter_map(Enforced::learned_id).collect();

        let (trial, max_steps, rounds) = (dataplane.trial(), self.limit.max_steps, backlog.rounds);
        let may_shrink = differences.is_empty();
        let (reply, answer) = mpsc::channel();
        let failure = reply.clone();
        let review = move || {
            let judgement = steps::judge(trial, changes, &learned, max_steps, rounds, may_shrink);
            let _ = reply.send(judgement);
            wake();
        };
        let thread = std::thread::Builder::new().name("review".into());
        if let Err(error) = thread.spawn(review) {
            let _ = failure.send(Err(anyhow!("cannot start a thread: {error}")));
        }
        backlog.review = Some(Review {
            differences,
            retries,
            answer,
        });
    }

    /// Puts in force what a finished review allows, and returns that. With `waits`, it waits for a
    /// review that is under way.
    pub(super) fn finish_review(&mut self, waits: bool) -> Option<Result<Vec<Difference>>> {
        let answer = &self.backlog.review.as_ref()?.answer;
        let judgement = match answer.try_recv() {
            Err(TryRecvError::Empty) if !waits => return None,
            Err(_) => answer.recv().map_err(anyhow::Error::from).flatten(),
            Ok(judgement) => judgement,
        };
        let review = self.backlog.review.take()?;
        let rounds = std::mem::take(&mut self.backlog.rounds) + 1;
        let outcome = judgement.and_then(|judgement| self.carry_out(review, judgement, rounds));
        self.backlog.authors = (self.backlog.queued.iter().map(|one| self.author(one))).collect();
        self.backlog.finished += u64::from(self.backlog.rounds == 0);
        Some(outcome)
    }

    fn carry_out(
        &mut self,
        review: Review,
        judgement: Judgement,
        rounds: u32,
    ) -> Result<Vec<Difference>> {
        let mut differences = review.differences;
        if review.retries {
            differences.extend(self.limit.refused().cloned().map(Difference::Put));
            differences.sort_by(|a, b| a.filter().cmp(b.filter()));
        }
        let mut refusals = self.refuse(&mut differences, &judgement);
        refusals.retain(|refused| !self.backlog.contains(refused.filter()));
        let queued_before = self.backlog.queued.len();
        self.hold_back_exposed(&mut differences, false);
        self.keep_spare(judgement.spare);
        match self.install(&differences, self.limit.max_steps) {
            Ok(Outcome::Made) => {
                self.limit.record(refusals, review.retries);
                Ok(differences)
            }
            outcome => {
                // The table still has the changes, and the refusals stay as they were.
                if self.backlog.queued.len() != queued_before {
                    let is_refused = |one: &Difference| self.limit.has_refused(one.filter());
                    self.backlog.queued.retain(|one| !is_refused(one));
                }
                if outcome? == Outcome::NeedsTrial && rounds == MOST_ROUNDS {
                    return Err(anyhow!("{}", judgement.too_costly));
                }
                (self.backlog.rounds, self.backlog.is_due) = (rounds, true);
                self.changes = Changes::Everything;
                Ok(Vec::new())
            }
        }
    }

    /// Has a review look, in a while, whether refused rules fit now, or a smaller map would do.
    pub(super) fn plan_review(&mut self, has_made_room: bool) {
        let is_oversized = self.dataplane.as_ref().is_some_and(|it| it.is_oversized());
        if is_oversized || has_made_room && self.limit.refused().next().is_some() {
            (self.limit.retry).get_or_insert_with(|| Instant::now() + RETRY);
        }
    }
}

/// The sorted filters of those of `rules` that need a shield among `missing`.
fn exposed_by<'a>(
    missing: impl Iterator<Item = &'a Enforced>,
    rules: impl Iterator<Item = &'a Enforced>,
) -> Vec<Filter> {
    let shields = missing.filter(|one| is_shield(&one.rule.actions));
    let mut all = Vec::from_iter(shields.map(|one| (&one.rule, true)));
    if all.is_empty() {
        return Vec::new();
    }
    all.extend(rules.map(|one| (&one.rule, false)));
    all.sort_by_key(|(rule, _)| &rule.filter);
    let members: Vec<(&Filter, &Actions)> =
        (all.iter().map(|(rule, _)| (&rule.filter, &rule.actions))).collect();
    let exposed = shields::exposed(&members, |place| all[place].1).into_iter();
    exposed.map(|[place, _]| members[place].0.clone()).collect()
}
