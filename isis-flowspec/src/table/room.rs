//! Which rules wait when this node's LSPs are full.
//!
//! A receiver may have any rules of its own, so a shield gets room before a discard that can wait.
//! While a shield still waits, so do the rules that it shields packets from.

use std::collections::BTreeSet;

use isis_proto::{ItemChange, ItemKey, Level};

use super::announce::{Kind, Offer, Placed};
use super::{Announcer, Table};
use crate::compile::shields::{self, is_shield};
use crate::{Actions, Filter};

/// Waiting filters to try again for each item that leaves the LSPs. Items differ in size, so one
/// may make room for several.
const RETRIES_PER_ITEM: usize = 16;
/// Withdrawing exposed rules makes room, and what takes it may expose others.
const MOST_ROUNDS: usize = 3;

/// The items of one filter that are not in the LSPs.
#[derive(Debug)]
pub(super) struct Waiting {
    pub actions: Vec<Actions>,
    /// No room would be enough.
    pub is_too_long: bool,
}

impl Waiting {
    fn is_shield(&self) -> bool {
        self.actions.iter().any(is_shield)
    }
}

impl Announcer {
    /// Gives the room that there is to waiting rules, and takes it from those that must wait.
    pub(super) fn share_room(
        &mut self,
        table: &mut Table,
        offer: &mut impl FnMut(Vec<ItemChange>) -> Vec<(Level, ItemKey)>,
    ) {
        for _ in 0..MOST_ROUNDS {
            self.place_shields(table, offer);
            let exposed = self.exposed();
            let count = self.freed * RETRIES_PER_ITEM + self.exposed;
            let others = self.waiting.iter().filter(|(filter, waiting)| {
                !waiting.is_shield() && !waiting.is_too_long && !exposed.contains(filter)
            });
            let others = others.take(count).map(|(filter, _)| filter.clone());
            self.offer_filters(table, others.collect(), Offer::Place, offer);

            (self.freed, self.exposed) = (0, exposed.len());
            let placed = exposed.into_iter().filter(|one| self.is_placed(one));
            self.offer_filters(table, placed.collect(), Offer::Withhold, offer);
            if self.freed == 0 {
                return;
            }
        }
    }

    /// Internal: the LSPs have grown, or have shrunk and lost the items `dropped`. The next offer
    /// shares out the room again.
    #[doc(hidden)]
    pub fn resize(&mut self, table: &mut Table, dropped: Vec<(Level, ItemKey)>) {
        let dropped = BTreeSet::from_iter(dropped);
        self.placed.retain(|filter, items| {
            if items
                .extract_if(.., |item| dropped.contains(&(item.level, item.key)))
                .count()
                > 0
            {
                table.unannounced.push(filter.clone());
            }
            !items.is_empty()
        });
        self.freed += self.waiting.len();
    }

    /// Takes ever more rules out, until the waiting shields fit or no rule is left to make way.
    fn place_shields(
        &mut self,
        table: &mut Table,
        offer: &mut impl FnMut(Vec<ItemChange>) -> Vec<(Level, ItemKey)>,
    ) {
        let shields = self.waiting.iter();
        let shields = shields.filter(|(_, waiting)| waiting.is_shield() && !waiting.is_too_long);
        let mut shields = Vec::from_iter(shields.map(|(filter, _)| filter.clone()));
        let mut yielding = None;
        for round in 0.. {
            let count = shields
                .len()
                .min(self.freed * RETRIES_PER_ITEM + self.exposed);
            self.offer_filters(table, shields[..count].to_vec(), Offer::Place, offer);
            shields.retain(|filter| self.waiting.get(filter).is_some_and(Waiting::is_shield));
            if shields.is_empty() {
                return;
            }
            let yielding = yielding.get_or_insert_with(|| self.yielding());
            if yielding.is_empty() {
                return;
            }
            let next = yielding.split_off(yielding.len().saturating_sub(1 << round));
            self.offer_filters(table, next, Offer::Withhold, offer);
        }
    }

    /// The filters that make way for a waiting shield, with the first to do so at the end.
    fn yielding(&self) -> Vec<Filter> {
        let can_wait = |item: &Placed| item.kind != Kind::Own && !is_shield(&item.actions);
        let spare = self.placed.iter();
        let spare = spare.filter(|(_, items)| items.iter().all(can_wait));
        let spare = BTreeSet::from_iter(spare.map(|(filter, _)| filter.clone()));
        let exposed = self.exposed().into_iter();
        let exposed = exposed.filter(|filter| self.is_placed(filter) && !spare.contains(filter));
        let mut yielding = Vec::from_iter(exposed);
        yielding.extend(spare);
        yielding
    }

    /// The list entries that can make way for `new`, in the order in which they do: discards first,
    /// and then shields from the last one up, as far as no rule but an entry needs them.
    pub(super) fn spare_entries(
        &self,
        new: &[(Filter, Vec<Placed>)],
        is_entry: impl Fn(&Filter) -> bool,
    ) -> Vec<Filter> {
        let changing = BTreeSet::from_iter(new.iter().map(|(filter, _)| filter));
        let mut all = Vec::new();
        for (filter, items) in self
            .placed
            .iter()
            .filter(|(one, _)| !changing.contains(one))
        {
            let is_spare = items.iter().all(|item| item.kind == Kind::Own) && is_entry(filter);
            all.extend(items.iter().map(|item| (filter, &item.actions, is_spare)));
        }
        for (filter, items) in new {
            all.extend(items.iter().map(|item| (filter, &item.actions, false)));
        }
        all.sort_by_key(|(filter, ..)| *filter);
        all.dedup();
        let members = Vec::from_iter(all.iter().map(|(filter, actions, _)| (*filter, *actions)));
        let exposed = shields::exposed(&members, |place| all[place].2);
        let last_exposed = exposed.last().map(|[place, _]| *place);
        let spare = all.iter().enumerate().rev();
        let mut spare =
            Vec::from_iter(spare.filter_map(|(place, &(filter, actions, is_spare))| {
                (is_spare && (!is_shield(actions) || Some(place) > last_exposed))
                    .then_some((is_shield(actions), filter))
            }));
        spare.sort_by_key(|(is_shield, _)| *is_shield);
        spare
            .into_iter()
            .map(|(_, filter)| filter.clone())
            .collect()
    }

    /// Internal: whether the LSPs have a rule or a leaked copy with `filter`.
    #[doc(hidden)]
    pub fn is_placed(&self, filter: &Filter) -> bool {
        self.placed.contains_key(filter)
    }

    /// The filters, placed or not, that would drop packets that a waiting shield lets through.
    fn exposed(&self) -> BTreeSet<Filter> {
        if !self.waiting.values().any(Waiting::is_shield) {
            return BTreeSet::new();
        }
        let mut all = Vec::new();
        for (filter, waiting) in &self.waiting {
            all.extend(waiting.actions.iter().map(|it| (filter, it, is_shield(it))));
        }
        for (filter, items) in &self.placed {
            all.extend(items.iter().map(|item| (filter, &item.actions, false)));
        }
        all.sort_by_key(|(filter, ..)| *filter);
        let members = Vec::from_iter(all.iter().map(|(filter, actions, _)| (*filter, *actions)));
        let exposed = shields::exposed(&members, |place| all[place].2).into_iter();
        exposed.map(|[place, _]| all[place].0.clone()).collect()
    }
}
