//! The LSPs that a neighbour's CSNPs list, and that we have asked for and not got.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::time::seconds;
use crate::wire::LspEntry;
use crate::{LspId, Time};

#[derive(Debug, Default)]
pub struct Missing {
    /// Each with the end of its lifetime.
    lsps: BTreeMap<LspId, Time>,
    /// When the first went missing, or one last arrived.
    since: Time,
}

impl Missing {
    /// Takes in a CSNP, of which `newer` are the entries that the database lacks.
    pub fn csnp(
        &mut self,
        now: Time,
        range: &RangeInclusive<LspId>,
        newer: &[LspEntry],
        limit: usize,
    ) {
        if self.lsps.is_empty() {
            self.since = now;
        }
        self.lsps
            .extract_if(range.clone(), |_, _| true)
            .for_each(drop);
        let newer = newer.iter().take(limit.saturating_sub(self.lsps.len()));
        self.lsps
            .extend(newer.map(|entry| (entry.id, now + seconds(entry.lifetime))));
    }

    pub fn arrived(&mut self, now: Time, id: LspId) {
        if self.lsps.remove(&id).is_some() {
            self.since = now;
        }
    }

    /// Those that are still alive, if none has arrived for `span`.
    pub fn stalled_for(&self, span: Duration, now: Time) -> impl Iterator<Item = LspId> {
        let lsps = self
            .lsps
            .iter()
            .take_while(move |_| now - self.since >= span);
        lsps.filter(move |(_, end)| now < **end).map(|(id, _)| *id)
    }
}
