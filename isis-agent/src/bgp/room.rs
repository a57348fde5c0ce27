//! Which of a peer's rules get the places that its `max-rules` allows.
//!
//! They keep them in order of arrival, except that a rule which lets packets through never waits
//! while one that could drop those packets has a place.

use std::collections::BTreeSet;

use isis_flowspec::compile::shields::is_shield;
use isis_flowspec::{Filter, Rule, RuleId};

/// No rule can drop the packets of a shield that comes after it in this order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    Shield(Filter),
    Other(RuleId),
}

impl Rank {
    pub fn of(rule: &Rule) -> Self {
        if is_shield(&rule.actions) {
            return Self::Shield(rule.filter.clone());
        }
        Self::Other(rule.id())
    }

    fn id(&self) -> RuleId {
        match self {
            Self::Shield(filter) => filter.id(),
            Self::Other(id) => *id,
        }
    }

    fn is_shield(&self) -> bool {
        matches!(self, Self::Shield(_))
    }
}

#[derive(Default)]
pub struct Room {
    placed: BTreeSet<Rank>,
    waiting: BTreeSet<Rank>,
    /// The first of the waiting shields that were not kept.
    forgotten: Option<Rank>,
}

impl Room {
    pub fn placed(&self) -> usize {
        self.placed.len()
    }

    pub fn has_placed(&self, rank: &Rank) -> bool {
        self.placed.contains(rank)
    }

    pub fn remove(&mut self, rank: &Rank) {
        self.placed.remove(rank);
        self.waiting.remove(rank);
    }

    fn is_behind_a_shield(&self, rank: &Rank) -> bool {
        let mut missing = self.waiting.first().into_iter().chain(&self.forgotten);
        missing.any(|other| other.is_shield() && other < rank)
    }

    /// Places the rule or lets it wait. Returns the rule that has had to give up its place.
    pub fn add(&mut self, rank: Rank, most: usize) -> Option<RuleId> {
        let is_full = self.placed.len() >= most;
        let displaces = rank.is_shield() && self.placed.last().is_some_and(|last| *last > rank);
        if self.is_behind_a_shield(&rank) || is_full && !displaces {
            self.waiting.insert(rank);
            return None;
        }
        self.placed.insert(rank);
        if !is_full {
            return None;
        }
        let last = self.placed.pop_last()?;
        let id = last.id();
        self.waiting.insert(last);
        Some(id)
    }

    /// The waiting rule that would get a place now.
    pub fn next(&self, most: usize) -> Option<RuleId> {
        let first = self.waiting.first()?;
        (self.placed.len() < most && !self.is_behind_a_shield(first)).then(|| first.id())
    }

    /// Notes that a waiting rule is about to be removed, though the peer still announces it.
    pub fn forget(&mut self, rank: &Rank) {
        if rank.is_shield() && self.forgotten.as_ref().is_none_or(|first| rank < first) {
            self.forgotten = Some(rank.clone());
        }
    }

    /// The peer is to send all its rules again.
    pub fn expect_forgotten(&mut self) {
        self.forgotten = None;
    }

    /// Takes every rule out, to be added again.
    pub fn clear(&mut self) {
        self.placed.clear();
        self.waiting.clear();
    }
}
