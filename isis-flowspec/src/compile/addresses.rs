//! Longest-prefix search on the destination and then the source.
//!
//! Each prefix has an entry point: a guard that checks it, then its rules, and on any failure the
//! entry point of the prefix around it. A level-compressed trie of tables picks the entry point to
//! start from. Since the guards check everything, the tables skip the bits that all candidates
//! share, and an IPv6 address takes no more steps than an IPv4 one.

use std::ops::Range;

use isis_ebpf::graph::{Ref, Table, kind};
use isis_ebpf::key::word;

use super::Builder;
use super::arena::{Arena, Target};
use super::clause::{ClauseId, Clauses};
use crate::{Component, ComponentKind, Filter, Prefix};

/// The widest table has a million octets: beyond that, cache misses cost more than a second table.
const MAX_TABLE_BITS: u32 = 18;
/// Small tables get more cells than they need, so that most packets stop at an empty one.
const SPARSE_TABLE_BITS: u32 = 8;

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
                    let start = u32::from(prefix.family().address_bits()) * which as u32;
                    self.by_prefix(which, Address { start }, run, miss)
                }
                None => self.by_address(which + 1, run, miss),
            })
    }

    fn by_prefix(&mut self, which: usize, address: Address, run: &[Entry], miss: Target) -> Target {
        let mut points: Vec<EntryPoint> = Vec::new();
        let mut around: Vec<EntryPoint> = Vec::new();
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
            let rules = self.by_address(which + 1, group, outer);
            let target = address.guard(&mut self.arena, prefix, rules, outer);
            around.push(EntryPoint {
                bits,
                length,
                target,
            });
            points.push(EntryPoint {
                bits,
                length,
                target,
            });
        }
        address.trie(&mut self.arena, &points, miss)
    }
}

#[derive(Clone, Copy)]
struct EntryPoint {
    bits: u128,
    length: u32,
    target: Target,
}

impl EntryPoint {
    fn contains(&self, bits: u128) -> bool {
        (self.bits ^ bits).leading_zeros() >= self.length
    }
}

/// Where an address is in the key: `start` bits into [`word::ADDRESSES`].
#[derive(Clone, Copy)]
struct Address {
    start: u32,
}

impl Address {
    fn guard(self, arena: &mut Arena, prefix: Prefix, yes: Target, no: Target) -> Target {
        let word = word::ADDRESSES + self.start as usize / 64;
        let (mask, value) = (
            prefix.mask() >> (self.start % 64),
            prefix.bits() >> (self.start % 64),
        );
        let low = arena.sole_guard(word + 1, mask as u64, value as u64, yes, no);
        arena.sole_guard(word, (mask >> 64) as u64, (value >> 64) as u64, low, no)
    }

    /// Leads an address to an entry point at or inside the longest of `points` that it matches.
    /// `points` has each prefix before those inside it, and otherwise falls by address.
    fn trie(self, arena: &mut Arena, mut points: &[EntryPoint], mut fallback: Target) -> Target {
        while let [first, rest @ ..] = points
            && rest.last().is_none_or(|last| first.contains(last.bits))
        {
            (fallback, points) = (first.target, rest);
        }
        let [first, .., last] = points else {
            return fallback;
        };

        let skipped = (first.bits ^ last.bits).leading_zeros();
        let longest = points.iter().map(|point| point.length).max().unwrap_or(0);
        let position = self.start + skipped;
        let needed = points.len().next_power_of_two().ilog2();
        let width = (needed + 1)
            .max((needed * 2).min(SPARSE_TABLE_BITS))
            .min(MAX_TABLE_BITS)
            .min(longest - skipped)
            .min(64 - position % 64);
        let cell_of = |point: &EntryPoint| (point.bits << skipped >> (128 - width)) as usize;
        let depth = skipped + width;

        let mut cells = vec![fallback; 1 << width];
        while let [point, rest @ ..] = points {
            let cell = cell_of(point);
            if point.length <= depth {
                cells[cell..cell + (1 << (depth - point.length))].fill(point.target);
                points = rest;
            } else {
                let inside = |other: &&EntryPoint| other.length > depth && cell_of(other) == cell;
                let (here, rest) = points.split_at(points.iter().take_while(inside).count());
                cells[cell] = self.trie(arena, here, cells[cell]);
                points = rest;
            }
        }

        let table = Table {
            shift: 64 - position % 64 - width,
            mask: (1 << width) - 1,
        };
        let at = arena.node(kind::TABLE, word::ADDRESSES + position as usize / 64, table);
        arena.add(&cells.iter().map(|cell| cell.at).collect::<Vec<_>>());
        Target::before(at, cells)
    }
}
