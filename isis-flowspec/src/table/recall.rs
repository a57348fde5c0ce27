//! What a restarted node goes on announcing until it has learned it again.
//!
//! Its own rules are known before its links open. Those of its BGP peers and those that it leaked
//! are not, and its first LSPs must not withdraw them.

use std::time::{Duration, Instant};

use isis_proto::{Item, ItemChange, ItemKey, Level, PerLevel};

use super::announce::{Kind, Placed};
use super::validate::Claim;
use super::{Announcer, Table};
use crate::{Filter, Rule, tlv};

/// The longest that a restarted leaker's LSPs wait for it to check its stored copies. A crash may
/// have come between the withdrawal of a copy and the storing of that.
pub const LONGEST_CHECK: Duration = Duration::from_secs(10);
/// The longest that the last run's leaked copies wait for the database, and its BGP rules for
/// their peers. After a longer stop, those rules are too old to announce.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// How far a node has come since its start. The caller keeps it up to date.
#[derive(Clone, Copy, Debug)]
pub struct Recovery {
    start: Instant,
    downtime: Duration,
    /// The IS-IS node's `has_relearned`, and the table has been given those LSPs.
    pub has_relearned: bool,
    /// When the database was first in step with the neighbours'.
    pub in_step_since: Option<Instant>,
    /// Some BGP peer has not sent all its rules yet.
    pub awaits_peers: bool,
}

impl Recovery {
    /// Of a node that started at `start`, `downtime` after its last run ended.
    pub fn new(start: Instant, downtime: Duration) -> Self {
        Self {
            start,
            downtime,
            has_relearned: false,
            in_step_since: None,
            awaits_peers: false,
        }
    }

    /// Whether the last run may have been holding an originator that this one finds unreachable.
    /// Its hold then counts from the time that the database is in step.
    pub fn may_hold(&self, table: &Table, now: Instant) -> bool {
        (self.in_step_since).is_none_or(|since| now - since < table.hold())
    }

    fn stage(&self, table: &Table, now: Instant) -> Stage {
        let waited = now - self.start;
        let progress = match self.in_step_since {
            Some(_) if self.may_hold(table, now) => Progress::Topology,
            None if waited < LONGEST_WAIT.max(table.hold()) => match self.has_relearned {
                true => Progress::Rules,
                false => Progress::Nothing,
            },
            _ => Progress::Everything,
        };
        Stage {
            progress,
            is_alone: PerLevel(Level::BOTH.map(|level| table.topology.presence.is_alone_in(level))),
            awaits_peers: self.awaits_peers && waited.max(self.downtime) < LONGEST_WAIT,
        }
    }
}

/// How much of the link-state database has been learned again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Progress {
    /// Every leaked copy stays.
    Nothing,
    /// The LSPs with rules: a copy stays if its original is there, valid or not.
    Rules,
    /// The topology too: a copy stays if its original is unreachable, or in a level that is cut off.
    Topology,
    #[default]
    Everything,
}

/// What the last run's items still wait for. The default is nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Stage {
    progress: Progress,
    /// Whether each level is cut off.
    is_alone: PerLevel<bool>,
    awaits_peers: bool,
}

impl Stage {
    /// Whether an item of the last run stays. `wanted` are this run's items for `filter`.
    pub fn keeps(self, table: &Table, filter: &Filter, old: &Placed, wanted: &[Placed]) -> bool {
        let Kind::Copy(originator) = old.kind else {
            return old.kind == Kind::Peers
                && self.awaits_peers
                && wanted.iter().all(|new| new.is_copy() || new.is_recalled);
        };
        let mut originals = table.claims(filter).filter(|claim| {
            let from = claim.candidate.source.learned();
            claim.candidate.leak
                && from.is_some_and(|from| from.originator == originator && from.level != old.level)
        });
        table.is_leaker()
            && !wanted
                .iter()
                .any(|new| (new.level, new.key) == (old.level, old.key))
            && match self.progress {
                Progress::Nothing => true,
                Progress::Rules => originals.next().is_some(),
                Progress::Topology => {
                    self.is_alone[old.level.other()] || originals.any(Claim::is_in_doubt)
                }
                Progress::Everything => false,
            }
    }
}

impl Announcer {
    /// Takes over the IS-IS node's `recalled_items`, before any rule is set. Each stays for as long
    /// as [`set_recovery`](Self::set_recovery) allows, and the next [`offer`](Self::offer) withdraws
    /// the others. Returns the withdrawals of those that cannot be read.
    pub fn recall(
        &mut self,
        table: &mut Table,
        items: Vec<(Level, ItemKey, Item)>,
    ) -> Vec<ItemChange> {
        let mut unreadable = Vec::new();
        for (level, key, item) in items {
            match read(table, key, &item) {
                Some((
                    Rule {
                        filter, actions, ..
                    },
                    kind,
                )) => {
                    if let (Kind::Copy(originator), Level::L2) = (kind, level) {
                        table.was_in_area.insert(originator);
                    }
                    table.unannounced.push(filter.clone());
                    self.placed.entry(filter).or_default().push(Placed {
                        level,
                        key,
                        item,
                        kind,
                        actions,
                        is_recalled: true,
                    });
                }
                None => unreadable.push(ItemChange {
                    level,
                    key,
                    item: None,
                }),
            }
        }
        unreadable
    }

    /// Whether it announces a leaked copy on the last run's word alone.
    pub fn has_recalled_copies(&self) -> bool {
        let mut items = self.placed.values().flatten();
        items.any(|item| item.is_recalled && item.is_copy())
    }

    /// Lets the next [`offer`](Self::offer) withdraw what is no longer waited for. Call it
    /// about once a second, as well as when `recovery` changes.
    pub fn set_recovery(&mut self, table: &mut Table, recovery: &Recovery, now: Instant) {
        let stage = recovery.stage(table, now);
        if stage.progress == Progress::Everything && !table.was_in_area.is_empty() {
            table.was_in_area.clear();
            table.validate_all();
        }
        if std::mem::replace(&mut self.stage, stage) != stage {
            let has_recalled = |placed: &[Placed]| placed.iter().any(|item| item.is_recalled);
            let filters = self
                .placed
                .iter()
                .filter(|(_, placed)| has_recalled(placed));
            table
                .unannounced
                .extend(filters.map(|(filter, _)| filter.clone()));
        }
    }
}

/// `None` if the code points have changed since it was made.
fn read(table: &Table, key: ItemKey, item: &Item) -> Option<(Rule, Kind)> {
    let value = [&[item.flags][..], &item.bytes].concat();
    let mut entry = tlv::decode_with(&value, &table.codes).pop()?.ok()?;
    let rule = entry.rules.pop().filter(|_| item.tlv == table.codes.tlv)?;
    let kind = match entry.leaked_from {
        Some(from) => Kind::Copy(from.originator),
        None if key == Kind::Peers.key(&rule) => Kind::Peers,
        None => Kind::Own,
    };
    Some((rule, kind))
}
