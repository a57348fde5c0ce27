//! Orders the search by destination and then by source.
//!
//! Each prefix leads to its rules, and they lead on failure to the rules of the prefix around it.
//! [`super::trie`] finds the longest prefix to start from.

use std::ops::Range;

use isis_ebpf::graph::Ref;

use super::Builder;
use super::arena::Target;
use super::clause::{ClauseId, Clauses};
use super::trie::{Point, Trie};
use crate::{Component, ComponentKind, Filter, Prefix};

/// A rule as the compiler sees it.
pub struct Entry {
    /// The destination and the source.
    prefixes: [Option<Prefix>; 2],
    pub clauses: Range<ClauseId>,
    pub hit: Ref,
    pub continues: bool,
}

impl Entry {
    pub fn new<'a>(filter: &'a Filter, hit: Ref, continues: bool, all: &mut Clauses<'a>) -> Self {
        let (mut prefixes, mut rest) = ([None; 2], 0);
        for component in filter.components() {
            match component {
                Component::Prefix(kind, prefix) => {
                    prefixes[usize::from(kind == ComponentKind::Source)] = Some(prefix);
                }
                Component::Terms(_, terms) => rest += 1 + terms.as_bytes().len(),
            }
        }
        let nlri = filter.nlri();
        Self {
            prefixes,
            clauses: all.intern(filter, &nlri[nlri.len() - rest..]),
            hit,
            continues,
        }
    }

    /// Whether its addresses leave it a good share of all traffic. Few such pairs of prefixes exist.
    pub fn is_wide(&self) -> bool {
        const MOST_BITS: u32 = 4;
        self.prefixes
            .iter()
            .flatten()
            .map(|prefix| u32::from(prefix.length()))
            .sum::<u32>()
            <= MOST_BITS
    }
}

impl Builder<'_> {
    /// The graph for `entries`, of one family and in order. A packet that ends at none goes to `miss`.
    pub fn addresses(&mut self, entries: &[Entry], miss: Target) -> Target {
        self.by_address(0, entries, miss)
    }

    /// `entries` agree on the addresses before `which`.
    fn by_address(&mut self, which: usize, entries: &[Entry], miss: Target) -> Target {
        if which == 2 {
            return self.fields(entries, miss);
        }
        // RFC 8956 section 4: lower offsets come first, and rules without the prefix last.
        let offset = |entry: &Entry| entry.prefixes[which].map(|prefix| prefix.offset());
        let runs = entries.chunk_by(|a, b| offset(a) == offset(b));
        runs.rev()
            .fold(miss, |miss, run| match run[0].prefixes[which] {
                Some(prefix) => {
                    let points = self.points(which, run, miss);
                    let start = u32::from(prefix.family().address_bits()) * which as u32;
                    let offset = prefix.offset().into();
                    Trie {
                        arena: &mut self.arena,
                        start,
                        offset,
                    }
                    .build(&points, offset, miss)
                }
                None => self.by_address(which + 1, run, miss),
            })
    }

    fn points(&mut self, which: usize, run: &[Entry], miss: Target) -> Vec<Point> {
        let (mut points, mut around) = (Vec::new(), Vec::<Point>::new());
        // Backwards, every prefix comes before those inside it.
        for group in run
            .chunk_by(|a, b| a.prefixes[which] == b.prefixes[which])
            .rev()
        {
            let Some(prefix) = group[0].prefixes[which] else {
                continue;
            };
            let (bits, length) = (prefix.bits(), prefix.length().into());
            while around.pop_if(|outer| !outer.contains(bits)).is_some() {}
            let outer = around.last().map_or(miss, |outer| outer.target);
            let point = Point {
                bits,
                length,
                target: self.by_address(which + 1, group, outer),
            };
            around.push(point);
            points.push(point);
        }
        points
    }
}
