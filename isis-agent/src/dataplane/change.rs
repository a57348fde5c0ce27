//! Changes the rules in force, in one step for all interfaces.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::time::Instant;

use anyhow::{Context, Result};
use isis_ebpf::maps::Slot;
use isis_flowspec::compile::{Compiled, Edit, Policy, record};
use isis_flowspec::{Filter, Redirect, Rule};
use tracing::warn;

use super::manifest::Manifest;
use super::program::Buffers;
use super::trial::Spare;
use super::{Dataplane, Running, graphs, pins};
use crate::sys::supervision::fail_point;

/// A change that takes away this many rules also waits to give their memory back.
const MANY_SLOTS: usize = 256;

/// A change to one filter's rule.
#[derive(Clone, Debug)]
pub(crate) enum Change {
    Put(Rule),
    Remove(Filter),
}

impl Change {
    pub fn filter(&self) -> &Filter {
        match self {
            Self::Put(rule) => &rule.filter,
            Self::Remove(filter) => filter,
        }
    }

    fn rule(&self) -> Option<&Rule> {
        match self {
            Self::Put(rule) => Some(rule),
            Self::Remove(_) => None,
        }
    }
}

/// What became of a change that nothing was wrong with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Made,
    /// The old rules stay. The new ones take too many steps, or need a classifier with more room.
    NeedsTrial,
}

/// What a change may take.
#[derive(Clone, Copy)]
pub(super) enum Pace {
    /// Any time, for any number of steps.
    Patient,
    /// No time in the verifier.
    Quick { max_steps: u32 },
}

/// All that the rules are compiled and run with.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Settings {
    pub policy: Policy,
    /// The kind of the `next-program`, if there is one.
    pub next: Option<Buffers>,
}

impl Settings {
    pub fn buffers(&self) -> Buffers {
        self.next.unwrap_or(Buffers::Several)
    }
}

/// Changes, with a slot for each rule.
#[derive(Default)]
struct Plan {
    edits: Vec<Edit>,
    /// The slots that are new, and those that the change leaves without a rule. Both are sorted.
    fresh: Vec<Slot>,
    gone: Vec<Slot>,
    /// The old and the new slot of each rule whose actions change.
    moves: Vec<[Slot; 2]>,
    /// Whether a rule with a redirect comes or goes.
    has_redirects: bool,
}

impl Dataplane {
    /// Makes `changes`, which are sorted by their filters, and never waits for the verifier. On
    /// failure the old rules stay.
    pub(crate) fn change(&mut self, changes: Vec<Change>, max_steps: u32) -> Result<Outcome> {
        if changes.is_empty() && self.steps() <= max_steps && self.spare.is_none() {
            return Ok(Outcome::Made);
        }
        let outcome = self.replace(changes, self.settings.clone(), Pace::Quick { max_steps });
        if !matches!(outcome, Ok(Outcome::NeedsTrial)) {
            self.spare = None;
        }
        outcome
    }

    /// Has the next change use `spare` if that suits it better than the running classifier.
    pub(crate) fn keep_spare(&mut self, spare: Spare) {
        self.spare = Some(spare);
    }

    /// Whether a [trial](Self::trial) would find a classifier with a smaller map.
    pub(crate) fn is_oversized(&self) -> bool {
        self.is_oversized
    }

    pub(super) fn replace(
        &mut self,
        changes: Vec<Change>,
        settings: Settings,
        pace: Pace,
    ) -> Result<Outcome> {
        let started = Instant::now();
        self.pins.mend();
        self.grace.finish()?;
        self.slots.drain_further()?;
        let mut plan = Plan::default();
        let result = self.plan(changes, &mut plan).and_then(|()| {
            // That a new filter had no rule need not be remembered, and in a large load nearly all are new.
            let mut displaced = self.compiler.edit(&plan.edits)?;
            displaced.retain(|undo| matches!(undo, Edit::Put(..)));
            displaced.shrink_to_fit();
            let outcome = self.switch(&plan, &settings, pace);
            if !matches!(outcome, Ok(Outcome::Made)) {
                let remove = |edit: &Edit| Edit::Remove(edit.filter().clone());
                for undo in [plan.edits.iter().map(remove).collect(), displaced] {
                    // They are as well sorted as the edits were.
                    let _ = self.compiler.edit(&undo);
                }
            }
            outcome
        });
        // Whichever set is now in force, what only the other needed can go.
        let tidied = match &result {
            Ok(Outcome::Made) => self.tidy(&plan.gone, &plan.moves, plan.has_redirects),
            Ok(Outcome::NeedsTrial) => self.tidy(&[], &[], plan.has_redirects),
            Err(_) => self.tidy(&plan.fresh, &[], plan.has_redirects),
        };
        if let Err(error) = tidied {
            warn!(
                error = format!("{error:#}"),
                "cannot free what old rules used"
            );
        }
        if matches!(result, Ok(Outcome::Made)) {
            self.settings = settings;
            self.status.installs += 1;
            self.status.install_seconds = started.elapsed().as_secs_f64();
        }
        result
    }

    /// A rule whose actions stay keeps its slot. Any other gets a new one.
    fn plan(&mut self, mut changes: Vec<Change>, plan: &mut Plan) -> Result<()> {
        let is_first = self.running.is_none();
        plan.has_redirects = is_first
            || changes
                .iter()
                .filter_map(Change::rule)
                .any(|rule| redirect_of(rule).is_some());
        let mut stranded = Vec::new();
        if plan.has_redirects || self.has_stranded {
            let new = changes.iter().filter_map(Change::rule);
            let (targets, copies) = redirects(self.compiler.rules().iter().chain(new));
            self.watcher.lock().add_targets(&targets, copies)?;
        }
        if is_first || self.has_stranded {
            stranded = self.stranded()?;
            let is_changed = |rule: &Rule| {
                changes
                    .binary_search_by(|change| change.filter().cmp(&rule.filter))
                    .is_ok()
            };
            let again: Vec<_> = stranded
                .iter()
                .filter(|rule| !is_changed(rule))
                .cloned()
                .collect();
            changes.extend(again.into_iter().map(Change::Put));
            changes.sort_by(|a, b| a.filter().cmp(b.filter()));
        }

        let puts = changes.iter().filter_map(Change::rule).count();
        let mut free = self.slots.lowest_free(puts)?.into_iter();
        let mut fresh = Vec::with_capacity(puts);
        plan.edits.reserve_exact(changes.len());
        for change in changes {
            let before = self.compiler.get(change.filter());
            let kept = before.zip(change.rule()).filter(|((old, _), new)| {
                old.actions == new.actions && stranded.binary_search(old).is_err()
            });
            let kept = kept.map(|((_, slot), _)| slot);
            if let (Some((old, slot)), None) = (before, kept) {
                plan.gone.push(slot);
                plan.has_redirects |= redirect_of(old).is_some();
            }
            plan.edits.push(match (change, kept) {
                (Change::Remove(filter), _) => Edit::Remove(filter),
                (Change::Put(rule), Some(slot)) => Edit::Put(rule, slot),
                (Change::Put(rule), None) => {
                    let slot = free.next().context("no slot is free")?;
                    plan.moves.extend(before.map(|(_, old)| [old, slot]));
                    fresh.push(slot);
                    Edit::Put(rule, slot)
                }
            });
        }
        plan.gone.sort_unstable();
        plan.fresh = fresh;
        Ok(())
    }

    /// The rules whose redirect target was left out for lack of room, and would fit now.
    fn stranded(&mut self) -> Result<Vec<Rule>> {
        let (recorded, shared) = (self.slots.next_hops()?, self.watcher.lock());
        let mut stranded = Vec::new();
        self.has_stranded = false;
        for (rule, slot) in self.compiler.rules().iter().zip(self.compiler.slots()) {
            if let Some(key) =
                redirect_of(rule).map(|redirect| shared.next_hops.key(redirect.target))
            {
                self.has_stranded |= key == 0 || key != recorded[slot.0 as usize];
                stranded.extend((key != recorded[slot.0 as usize]).then(|| rule.clone()));
            }
        }
        Ok(stranded)
    }

    /// Puts the compiler's rules in force, or changes nothing that packets see.
    fn switch(&mut self, plan: &Plan, settings: &Settings, pace: Pace) -> Result<Outcome> {
        let started = Instant::now();
        let compiled = self.compiler.compile(&settings.policy)?;
        let compile_seconds = started.elapsed().as_secs_f64();
        if matches!(pace, Pace::Quick { max_steps } if compiled.worst_steps > max_steps) {
            return Ok(Outcome::NeedsTrial);
        }
        let running = self.running.as_ref();
        let size = running
            .filter(|_| settings.next == self.settings.next)
            .map_or(0, |running| running.graphs.size());
        let suits = |spare: &mut Spare| {
            spare.next == settings.next && graphs::suits(spare.running.graphs.size(), &compiled)
        };
        let successor = match pace {
            _ if graphs::suits(size, &compiled) => None,
            _ if let Some(spare) = self.spare.take_if(suits) => Some(spare),
            Pace::Quick { .. } if compiled.size() <= size => None,
            Pace::Quick { .. } => return Ok(Outcome::NeedsTrial),
            Pace::Patient => Some(Spare::load(
                &compiled,
                settings.next,
                &mut self.object,
                &self.pins,
            )?),
        };
        let successor = successor.map(|spare| spare.running);
        self.fill_slots(plan)?;
        fail_point("slots-filled");

        let draft = Manifest::draft(
            self.manifest.as_ref(),
            &self.compiler,
            &plan.gone,
            puts(plan),
            &self.pins,
        )?;
        fail_point("manifest-drafted");
        let is_new_map = successor.is_some();
        if let Err(error) = self.put_in_force(successor, &compiled, settings) {
            draft.discard(self.manifest.as_ref(), &self.pins);
            return Err(error.context("cannot switch to the new rules"));
        }
        fail_point("switched");
        self.is_oversized = !is_new_map && !graphs::suits(size, &compiled);
        let new_map = self.running.iter().filter(|_| is_new_map);
        let pinned = { new_map }
            .try_for_each(|running| self.pins.replace(pins::GRAPH, running.graphs.map()));
        let committed = draft.commit(&mut self.manifest, self.compiler.rules().len(), &self.pins);
        if let Err(error) = committed.and(pinned) {
            warn!(
                error = format!("{error:#}"),
                "the rules are in force, but their pins are not"
            );
        }
        self.status.table_bytes = compiled.bytes().len();
        self.status.worst_case_steps = compiled.worst_steps;
        self.status.compile_seconds = compile_seconds;
        Ok(Outcome::Made)
    }

    /// The one step that packets see: a jump to the `successor`, or else a new graph for the running program.
    fn put_in_force(
        &mut self,
        successor: Option<Running>,
        compiled: &Compiled,
        settings: &Settings,
    ) -> Result<()> {
        if let Some(mut successor) = successor {
            (successor.graphs).switch_to(compiled, self.compiler.rules().len())?;
            let jump = self.pins.array(settings.buffers().to_classifier())?;
            jump.set_program(Some(successor.program.as_fd()))?;
            self.running = Some(successor);
        } else if let Some(running) = &mut self.running {
            running
                .graphs
                .switch_to(compiled, self.compiler.rules().len())?;
        }
        Ok(())
    }

    fn fill_slots(&mut self, plan: &Plan) -> Result<()> {
        let mut fresh = plan.fresh.iter().peekable();
        let records = puts(plan).filter(|(_, slot)| fresh.next_if_eq(&slot).is_some());
        let records = records.map(|(rule, _)| {
            let key = redirect_of(rule)
                .map(|redirect| self.watcher.lock().next_hops.key(redirect.target));
            self.has_stranded |= key == Some(0);
            record(rule, key.unwrap_or(0))
        });
        self.slots.fill(&plan.fresh, records, &self.object)?;
        // Copy the counts now, in case of a crash. The last few packets are copied once no packet
        // can reach the old slots.
        self.slots.carry(&plan.moves)
    }

    /// Releases the `unused` slots, which the graph in force does not name. With `has_redirects`,
    /// also releases the targets that no rule has.
    pub(super) fn tidy(
        &mut self,
        unused: &[Slot],
        moves: &[[Slot; 2]],
        has_redirects: bool,
    ) -> Result<()> {
        // Until this run has switched once, the earlier run's graph may name any inherited slot.
        if self.running.is_none() {
            return Ok(());
        }
        if !unused.is_empty() {
            self.grace.wait()?;
            self.slots.carry(moves)?;
            self.slots.drain(unused)?;
        }
        self.grace.start();
        if has_redirects {
            let (targets, copies) = redirects(self.compiler.rules().iter());
            self.watcher.lock().keep_targets(&targets, copies);
        }
        self.unswept += unused.len();
        if self.unswept >= MANY_SLOTS {
            self.sweep()?;
        }
        Ok(())
    }

    /// Gives back the memory of the slots that were given up.
    pub(super) fn sweep(&mut self) -> Result<()> {
        self.grace.finish()?;
        for _ in 0..2 {
            self.slots.drain_further()?;
            if self.slots.is_draining() {
                self.grace.wait()?;
            }
        }
        self.unswept = 0;
        self.slots.remove_empty_segments()
    }
}

fn puts(plan: &Plan) -> impl Iterator<Item = (&Rule, Slot)> {
    plan.edits.iter().filter_map(|edit| match edit {
        Edit::Put(rule, slot) => Some((rule, *slot)),
        Edit::Remove(_) => None,
    })
}

/// The changes that turn `old` into `new`. Both are in order of precedence.
pub(super) fn between(old: &[Rule], new: &[Rule]) -> Vec<Change> {
    let (mut old, mut changes) = (old.iter().peekable(), Vec::new());
    let remove = |rule: &Rule| Change::Remove(rule.filter.clone());
    for rule in new {
        while let Some(gone) =
            old.next_if(|old| old.filter != rule.filter && old.filter < rule.filter)
        {
            changes.push(remove(gone));
        }
        if old.next_if(|old| old.filter == rule.filter) != Some(rule) {
            changes.push(Change::Put(rule.clone()));
        }
    }
    changes.extend(old.map(remove));
    changes
}

/// A discard leaves nothing to redirect.
fn redirect_of(rule: &Rule) -> Option<Redirect> {
    rule.actions.redirect.filter(|_| !rule.actions.discards())
}

/// The targets of `rules`, and whether any of them copies.
fn redirects<'a>(rules: impl Iterator<Item = &'a Rule>) -> (BTreeSet<IpAddr>, bool) {
    let (mut targets, mut copies) = (BTreeSet::new(), false);
    for redirect in rules.filter_map(redirect_of) {
        targets.insert(redirect.target.to_canonical());
        copies |= redirect.copy;
    }
    (targets, copies)
}
