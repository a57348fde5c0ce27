//! What other systems' LSPs contribute to the table, within a bound.

use std::collections::BTreeMap;

use isis_proto::{Level, LspId};
use rustc_hash::FxHashSet;

use super::{Candidate, Learned, Source, Table};
use crate::Filter;
use crate::tlv::{self, CodePoints, Malformed};

/// The most rules and malformed entries kept from the link-state database, in force or not. A full
/// database could hold ten times as many, each far larger here than on the wire.
pub const MOST_LEARNED: usize = 1_000_000;

#[derive(Debug, Default)]
pub(super) struct Lsps {
    contents: BTreeMap<(Level, LspId), Content>,
    /// The sum of their sizes.
    learned: usize,
    /// The TLVs of each LSP that did not fit whole, to be read again when there is room.
    waiting: BTreeMap<(Level, LspId), Vec<Vec<u8>>>,
}

/// What one LSP contributes.
#[derive(Debug, Default)]
struct Content {
    rules: FxHashSet<(Filter, Candidate)>,
    malformed: Vec<Malformed>,
}

impl Content {
    fn read(level: Level, lsp: LspId, tlvs: &[impl AsRef<[u8]>], codes: &CodePoints) -> Self {
        let mut content = Self::default();
        for entry in tlvs
            .iter()
            .flat_map(|value| tlv::decode(value.as_ref(), codes))
        {
            match entry {
                Err(malformed) if content.malformed.contains(&malformed) => {}
                Err(malformed) => content.malformed.push(malformed),
                Ok(entry) => {
                    let source = Source::Isis(Learned::new(level, lsp, entry.leaked_from));
                    let rules = entry.rules.iter();
                    content.rules.extend(
                        rules.map(|rule| (rule.filter.clone(), Candidate::new(source, rule))),
                    );
                }
            }
        }
        content
    }

    fn size(&self) -> usize {
        self.rules.len() + self.malformed.len()
    }

    /// Keeps the filters that `old` has, and then others by precedence.
    fn cut_to(&mut self, room: usize, old: &Self) {
        let standing: FxHashSet<_> = old.rules.iter().map(|(filter, _)| filter).collect();
        let mut rules = Vec::from_iter(std::mem::take(&mut self.rules));
        rules.sort_by_cached_key(|rule| (!standing.contains(&rule.0), rule.clone()));
        self.rules = rules.into_iter().take(room).collect();
        self.malformed.truncate(room - self.rules.len());
        self.malformed.shrink_to_fit();
    }
}

impl Table {
    /// Replaces what an LSP holds by the values of its FlowSpec TLVs, and returns the malformed
    /// entries that it did not hold before.
    pub fn set_lsp(
        &mut self,
        level: Level,
        lsp: LspId,
        tlvs: &[impl AsRef<[u8]>],
    ) -> Vec<Malformed> {
        let fresh = self.read_lsp(level, lsp, tlvs);
        while self.lsps.learned < MOST_LEARNED
            && let Some(((level, lsp), tlvs)) = self.lsps.waiting.pop_first()
        {
            self.read_lsp(level, lsp, &tlvs);
        }
        fresh
    }

    fn read_lsp(&mut self, level: Level, lsp: LspId, tlvs: &[impl AsRef<[u8]>]) -> Vec<Malformed> {
        let key = (level, lsp);
        let old = self.lsps.contents.remove(&key).unwrap_or_default();
        let mut new = Content::read(level, lsp, tlvs, &self.codes);
        let mut fresh = new.malformed.clone();
        fresh.retain(|entry| !old.malformed.contains(entry));

        self.lsps.learned -= old.size();
        self.lsps.waiting.remove(&key);
        let room = MOST_LEARNED - self.lsps.learned;
        if new.size() > room {
            new.cut_to(room, &old);
            let values = tlvs.iter().map(|value| value.as_ref().to_vec());
            self.lsps.waiting.insert(key, values.collect());
        }
        self.lsps.learned += new.size();

        for (filter, gone) in old.rules.difference(&new.rules) {
            self.edit(filter, |candidate| candidate == gone, None);
        }
        for (filter, arrived) in new.rules.difference(&old.rules) {
            self.edit(filter, |_| false, Some(*arrived));
        }
        if new.size() > 0 {
            self.lsps.contents.insert(key, new);
        }
        fresh
    }

    /// The LSPs with entries that are left out, because [`MOST_LEARNED`] is reached.
    pub fn overflowing(&self) -> impl ExactSizeIterator<Item = LspId> {
        self.lsps.waiting.keys().map(|&(_, lsp)| lsp)
    }

    /// The entries that are ignored, and where they are.
    pub fn malformed(&self) -> impl Iterator<Item = (Source, &Malformed)> {
        self.lsps
            .contents
            .iter()
            .flat_map(|(&(level, lsp), content)| {
                let source = Source::Isis(Learned::new(level, lsp, None));
                content.malformed.iter().map(move |entry| (source, entry))
            })
    }
}
