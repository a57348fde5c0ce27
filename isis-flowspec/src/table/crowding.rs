//! Which rules get the places that `max-rules` allows.

use std::sync::OnceLock;

use super::{Changes, Table};
use crate::Filter;
use crate::compile::shields;

/// What has changed in the table, and what was worked out since the last change.
#[derive(Debug, Default)]
pub(super) struct Changed {
    pub untaken: Changes,
    places: OnceLock<Vec<bool>>,
}

impl Changed {
    pub fn mark(&mut self, filter: &Filter) {
        self.untaken.mark(filter);
        self.places.take();
    }

    pub fn mark_everything(&mut self) {
        self.untaken = Changes::Everything;
        self.places.take();
    }
}

impl Table {
    /// For each filter that has a winner, whether that has a place. Empty if there is room for all.
    pub(super) fn places(&self) -> &[bool] {
        if self.slots.len() <= self.policy.max_rules {
            return &[];
        }
        self.changes.places.get_or_init(|| {
            let (mut rules, mut is_own) = (Vec::new(), Vec::new());
            for (filter, slot) in &self.slots {
                if let Some(winner) = self.winner(filter, slot) {
                    rules.push((filter, &winner.actions));
                    is_own.push(winner.source.is_own());
                }
            }
            shields::admit(&rules, self.policy.max_rules, |place| is_own[place])
        })
    }
}
