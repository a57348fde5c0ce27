//! Keeps this node's LSPs in step with a [`Table`]: its own rules, and the copies that it leaks.

use std::collections::BTreeMap;

use isis_proto::{Item, ItemChange, ItemKey, Level, SystemId};
use rustc_hash::{FxHashMap, FxHashSet};

use super::recall::Stage;
use super::room::Waiting;
use super::{Candidate, Source, Table};
use crate::compile::shields::is_shield;
use crate::tlv::{self, LeakedFrom};
use crate::{Actions, Filter, Rule};

/// An item of this node's LSPs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Placed {
    pub level: Level,
    pub key: ItemKey,
    pub item: Item,
    pub kind: Kind,
    pub actions: Actions,
    /// The last run made it, and this one has not.
    pub is_recalled: bool,
}

/// Whose rule an item is. Its key shows that, so the next run can tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// From a command or a file.
    Own,
    /// From a BGP peer.
    Peers,
    /// Leaked, with its first originator.
    Copy(SystemId),
}

impl Kind {
    pub fn key(self, rule: &Rule) -> ItemKey {
        let salt = match self {
            Self::Own => 0,
            Self::Peers => 1,
            // The leading one keeps a copy's key apart from the others, whatever the originator.
            Self::Copy(originator) => {
                (originator.0.iter()).fold(1, |salt, &octet| salt << 8 | u64::from(octet))
            }
        };
        ItemKey(rule.id().0 ^ salt)
    }
}

/// Tracks what this node's LSPs carry, and turns the changes of a [`Table`] into changes of IS-IS
/// items.
#[derive(Debug, Default)]
pub struct Announcer {
    pub(super) placed: FxHashMap<Filter, Vec<Placed>>,
    pub(super) stage: Stage,
    /// Filters with an item that found no room.
    pub(super) waiting: BTreeMap<Filter, Waiting>,
    /// Items withdrawn since the waiting filters were last tried.
    pub(super) freed: usize,
    /// How many filters then waited for a shield.
    pub(super) exposed: usize,
}

/// What to do with a filter's items.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Offer {
    Place,
    /// Treats them as if they had found no room.
    Withhold,
}

impl Announcer {
    /// Announces the rules that the operator gave for `filters`, all or none. `change_items` is
    /// the IS-IS node's.
    ///
    /// # Errors
    ///
    /// Returns the error of `change_items`, which is usually that the LSPs are full. The announcer
    /// is then unchanged.
    pub fn commit<'a, E>(
        &mut self,
        table: &Table,
        filters: impl Iterator<Item = &'a Filter>,
        change_items: impl FnOnce(Vec<ItemChange>) -> Result<(), E>,
    ) -> Result<(), E> {
        let plan = self.plan_own(table, filters);
        if !plan.changes.is_empty() {
            change_items(plan.changes)?;
        }
        plan.outcomes
            .into_iter()
            .for_each(|(filter, placed)| self.record(filter, placed));
        Ok(())
    }

    /// Internal: as [`commit`](Self::commit), but if the LSPs are full, the rules of a file for which
    /// `is_listed` holds make way and wait. Returns whether any did.
    #[doc(hidden)]
    pub fn commit_before_lists<E>(
        &mut self,
        table: &mut Table,
        filters: &[Filter],
        is_listed: impl Fn(&Filter) -> bool,
        mut change_items: impl FnMut(Vec<ItemChange>) -> Result<(), E>,
    ) -> Result<bool, E> {
        let Err(full) = self.commit(table, filters.iter(), &mut change_items) else {
            return Ok(false);
        };
        let plan = self.plan_own(table, filters.iter());
        let entries = self.spare_entries(&plan.outcomes, |filter| {
            announced(table, filter).is_some_and(|own| own.source == Source::File)
                && is_listed(filter)
        });
        // Ever more make way, and the next offer gives back the room that was not needed.
        let mut count = 0;
        loop {
            if count == entries.len() {
                return Err(full);
            }
            count = entries.len().min((2 * count).max(plan.outcomes.len()));
            let leaving = entries[..count]
                .iter()
                .flat_map(|filter| self.placed(filter));
            let changes = leaving.map(Placed::withdrawal).chain(plan.changes.clone());
            if change_items(changes.collect()).is_ok() {
                break;
            }
        }
        for filter in entries.into_iter().take(count) {
            self.wait(&filter, [self.placed(&filter)[0].actions], false);
            set_no_room(table, &filter, true);
            self.record(filter, Vec::new());
        }
        plan.outcomes
            .into_iter()
            .for_each(|(filter, placed)| self.record(filter, placed));
        Ok(true)
    }

    fn plan_own<'a>(&self, table: &Table, filters: impl Iterator<Item = &'a Filter>) -> Plan {
        let mut plan = Plan::default();
        for filter in filters {
            let own = announced(table, filter);
            // Withdrawing a rule may make a peer's rule the winner. That rule is announced later,
            // so that it cannot make the withdrawal fail.
            if !own.is_some_and(|candidate| matches!(candidate.source, Source::Bgp(_))) {
                let mut wanted = own_items(table, filter, own).unwrap_or_default();
                wanted.extend(
                    self.placed(filter)
                        .iter()
                        .filter(|old| old.is_copy())
                        .cloned(),
                );
                plan.add(filter, self.placed(filter), wanted);
            }
        }
        plan
    }

    /// Announces and leaks whatever else has changed, as far as there is room. An own rule that
    /// finds none is refused in `table`, unless it lets packets through. Then the rules that would
    /// drop those packets wait with it. `offer_items` is the IS-IS node's, and may be called several
    /// times; only the outcome of all calls is fit to flood.
    pub fn offer(
        &mut self,
        table: &mut Table,
        mut offer_items: impl FnMut(Vec<ItemChange>) -> Vec<(Level, ItemKey)>,
    ) {
        let changed = std::mem::take(&mut table.unannounced);
        if !changed.is_empty() || self.freed != 0 {
            self.offer_filters(table, changed, Offer::Place, &mut offer_items);
            self.share_room(table, &mut offer_items);
        }
    }

    /// Internal: whether a rule or a leaked copy with `filter` waits for room.
    #[doc(hidden)]
    pub fn is_waiting(&self, filter: &Filter) -> bool {
        self.waiting.contains_key(filter)
    }

    /// How many filters have a rule or a leaked copy that the LSPs have no room for.
    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    pub(super) fn offer_filters(
        &mut self,
        table: &mut Table,
        mut filters: Vec<Filter>,
        offer: Offer,
        offer_items: &mut impl FnMut(Vec<ItemChange>) -> Vec<(Level, ItemKey)>,
    ) {
        filters.sort_unstable();
        filters.dedup();
        let mut plan = Plan::default();
        for filter in &filters {
            let candidate = announced(table, filter).copied();
            let own = own_items(table, filter, candidate.as_ref());
            let too_long = candidate.filter(|_| own.is_none());
            let is_withheld = offer == Offer::Withhold && candidate.is_some();
            set_no_room(table, filter, too_long.is_some() || is_withheld);
            let mut wanted = own.unwrap_or_default();
            let has_copy = |level, originator| {
                let mut placed = self.placed(filter).iter();
                placed.any(|old| (old.level, old.kind) == (level, Kind::Copy(originator)))
            };
            let leaks = table.leaks(filter, has_copy).into_iter();
            wanted.extend(leaks.filter_map(|(level, candidate, from)| {
                place_copy(table, level, &candidate.rule(filter), from)
            }));
            for old in self.placed(filter).iter().filter(|old| old.is_recalled) {
                if self.stage.keeps(table, filter, old, &wanted) {
                    wanted.push(old.clone());
                }
            }
            self.waiting.remove(filter);
            if let Some(own) = too_long.filter(|own| is_shield(&own.actions)) {
                self.wait(filter, [own.actions], true);
            }
            if offer == Offer::Withhold {
                self.wait(filter, wanted.drain(..).map(|item| item.actions), false);
            }
            plan.add(filter, self.placed(filter), wanted);
        }
        if plan.changes.is_empty() {
            return;
        }

        // Withdrawals go first, to make room.
        plan.changes.sort_by_key(|change| change.item.is_some());
        let left_out: FxHashSet<_> = offer_items(plan.changes).into_iter().collect();
        let is_left_out = |placed: &Placed| left_out.contains(&(placed.level, placed.key));
        let mut withdrawals = Vec::new();
        for (filter, mut placed) in plan.outcomes {
            if placed.iter().any(is_left_out) {
                // An own rule is in every level or in none, and no older version stays behind.
                let own_failed = placed
                    .iter()
                    .any(|item| !item.is_copy() && is_left_out(item));
                let failed =
                    |item: &mut Placed| is_left_out(item) || (own_failed && !item.is_copy());
                let failed = Vec::from_iter(placed.extract_if(.., failed));
                withdrawals.extend(failed.iter().map(Placed::withdrawal));
                set_no_room(table, &filter, own_failed);
                self.wait(&filter, failed.iter().map(|item| item.actions), false);
            }
            self.record(filter, placed);
        }
        if !withdrawals.is_empty() {
            offer_items(withdrawals);
        }
    }

    fn wait(
        &mut self,
        filter: &Filter,
        actions: impl IntoIterator<Item = Actions>,
        is_too_long: bool,
    ) {
        let waiting = self.waiting.entry(filter.clone()).or_insert(Waiting {
            actions: Vec::new(),
            is_too_long,
        });
        waiting.actions.extend(actions);
        waiting.actions.dedup();
        waiting.actions.shrink_to_fit();
    }

    fn placed(&self, filter: &Filter) -> &[Placed] {
        self.placed.get(filter).map_or(&[], Vec::as_slice)
    }

    fn record(&mut self, filter: Filter, placed: Vec<Placed>) {
        self.freed += self.placed(&filter).len().saturating_sub(placed.len());
        match placed.is_empty() {
            true => self.placed.remove(&filter),
            false => self.placed.insert(filter, placed),
        };
    }
}

/// Changes to make, and each changed filter's items once they are made.
#[derive(Default)]
struct Plan {
    changes: Vec<ItemChange>,
    outcomes: Vec<(Filter, Vec<Placed>)>,
}

impl Plan {
    fn add(&mut self, filter: &Filter, old: &[Placed], wanted: Vec<Placed>) {
        let before = self.changes.len();
        let stays = |old: &Placed| {
            wanted
                .iter()
                .any(|new| (new.level, new.key) == (old.level, old.key))
        };
        self.changes
            .extend(old.iter().filter(|old| !stays(old)).map(Placed::withdrawal));
        self.changes.extend(
            wanted
                .iter()
                .filter(|new| !old.contains(new))
                .map(|new| ItemChange {
                    item: Some(new.item.clone()),
                    ..new.withdrawal()
                }),
        );
        if self.changes.len() > before {
            self.outcomes.push((filter.clone(), wanted));
        }
    }
}

impl Placed {
    fn new(table: &Table, level: Level, rule: &Rule, kind: Kind, entry: Vec<u8>) -> Self {
        Self {
            level,
            key: kind.key(rule),
            item: Item {
                tlv: table.codes.tlv,
                flags: tlv::flags(rule),
                bytes: entry.into(),
            },
            kind,
            actions: rule.actions,
            is_recalled: false,
        }
    }

    pub fn is_copy(&self) -> bool {
        matches!(self.kind, Kind::Copy(_))
    }

    fn withdrawal(&self) -> ItemChange {
        ItemChange {
            level: self.level,
            key: self.key,
            item: None,
        }
    }
}

/// The rule that this node announces for `filter`. It need not be valid here, since each receiver
/// validates for itself.
fn announced<'a>(table: &'a Table, filter: &Filter) -> Option<&'a Candidate> {
    let candidates = table.slots.get(filter)?.candidates.iter();
    candidates
        .map(|claim| &claim.candidate)
        .find(|candidate| candidate.source.is_announced())
}

/// `None` if the rule is too long for an entry.
fn own_items(table: &Table, filter: &Filter, own: Option<&Candidate>) -> Option<Vec<Placed>> {
    let Some(own) = own else {
        return Some(Vec::new());
    };
    let kind = match own.source {
        Source::Bgp(_) => Kind::Peers,
        _ => Kind::Own,
    };
    let rule = own.rule(filter);
    let place = |level| {
        let entry = tlv::encode_entry_with(&rule, None, &table.codes).ok()?;
        Some(Placed::new(table, level, &rule, kind, entry))
    };
    table.levels.iter().map(place).collect()
}

fn place_copy(table: &Table, level: Level, rule: &Rule, from: LeakedFrom) -> Option<Placed> {
    let entry = tlv::encode_copy(rule, from, &table.codes).ok()?;
    Some(Placed::new(
        table,
        level,
        rule,
        Kind::Copy(from.originator),
        entry,
    ))
}

fn set_no_room(table: &mut Table, filter: &Filter, no_room: bool) {
    if let Some(slot) = table.slots.get_mut(filter)
        && std::mem::replace(&mut slot.no_room, no_room) != no_room
    {
        table.changes.mark(filter);
    }
}
