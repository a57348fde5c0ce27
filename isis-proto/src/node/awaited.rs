//! The LSPs with opaque TLVs that the last run had, until this run has them again.
//!
//! A neighbour that has missed an LSP, or is cut off, gives a restarted node an older database than
//! the node had itself. Acting on that would undo changes that the last run had already made.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Node;
use crate::lsdb::ZERO_AGE_LIFETIME;
use crate::wire::LspEntry;
use crate::{Event, Level, LspId, PerLevel, Time};

/// How long after its first neighbour a node insists on the last run's versions: two intervals
/// between CSNPs. Their originator may have gone, or have started again from a lower number.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Debug, Default)]
pub(super) struct Awaited {
    /// Each with the least sequence number that will do.
    lsps: PerLevel<BTreeMap<LspId, u32>>,
    /// While the node insists on them, when it gives up; never, until it has a neighbour.
    insists_until: Option<Time>,
}

impl Awaited {
    pub fn new(mut lsps: PerLevel<BTreeMap<LspId, u32>>, downtime: Duration) -> Self {
        // After a longer stop, an LSP may have been purged and forgotten.
        let insists_until = (downtime < ZERO_AGE_LIFETIME).then_some(Time::NEVER);
        if insists_until.is_none() {
            (lsps.0.iter_mut().flat_map(BTreeMap::values_mut)).for_each(|least| *least = 0);
        }
        Self {
            lsps,
            insists_until,
        }
    }

    pub fn of(&self, level: Level) -> &BTreeMap<LspId, u32> {
        &self.lsps[level]
    }

    pub fn is_empty(&self) -> bool {
        self.lsps.0.iter().all(BTreeMap::is_empty)
    }

    /// Whether the database cannot count as synchronized yet.
    pub fn insists(&self) -> bool {
        self.insists_until.is_some() && !self.is_empty()
    }

    /// Stops waiting for an LSP unless this version is too old, and returns whether it is not.
    pub fn accept(&mut self, level: Level, entry: &LspEntry) -> bool {
        let lsps = &mut self.lsps[level];
        let is_recent = (lsps.get(&entry.id)).is_none_or(|&least| entry.sequence >= least);
        if is_recent {
            lsps.remove(&entry.id);
        }
        is_recent
    }
}

impl Node {
    /// Takes the older versions after all, once the node has waited long enough for the others.
    pub(super) fn review_awaited(&mut self, now: Time) {
        let has_neighbor = self.has_neighbor();
        let awaited = &mut self.recovery.awaited;
        if has_neighbor && let Some(end) = &mut awaited.insists_until {
            *end = (*end).min(now + PATIENCE);
        }
        if awaited.insists_until.take_if(|end| *end <= now).is_none() {
            return;
        }
        for level in Level::BOTH {
            awaited.lsps[level].retain(|&id, least| {
                *least = 0;
                let held = self.databases[level].get(id);
                self.out.events.extend(held.map(|lsp| Event::Opaque {
                    level,
                    id,
                    values: lsp.values(self.config.opaque_tlv),
                }));
                held.is_none()
            });
        }
    }
}
