//! Longest-prefix search on one address: a level-compressed trie of tables, with short lists as leaves.
//!
//! A table also checks the bits that all its prefixes share, so those cost no step of their own.

use std::ops::Range;

use isis_ebpf::graph::{Listed, Table};

use super::arena::{Arena, Cells, Target};

/// Up to this size a table has two cells or more for each prefix, so that most packets need no list.
/// A larger one would fall out of the cache, and has one cell for every two to four.
const SPARSE_BITS: u32 = 12;
/// A table that needs no nodes below it may have this many more bits than there are prefixes.
const DENSE_SPARE_BITS: u32 = 2;

/// A prefix, left-aligned, and where it leads.
#[derive(Clone, Copy)]
pub struct Point {
    pub bits: u128,
    pub length: u32,
    pub target: Target,
}

impl Point {
    pub fn contains(&self, bits: u128) -> bool {
        (self.bits ^ bits).leading_zeros() >= self.length
    }

    /// The bits from `from` up to `to`, at least one and at most 64, as a number.
    fn number(&self, from: u32, to: u32) -> u64 {
        (self.bits << from >> (128 - (to - from))) as u64
    }
}

pub struct Trie<'a> {
    pub arena: &'a mut Arena,
    /// How many bits into the key the address starts.
    pub start: u32,
    /// How many of its first bits no prefix looks at.
    pub offset: u32,
}

impl Trie<'_> {
    /// Leads an address to the longest of `points` that it matches, or to `miss`. It is known to
    /// agree with all of them in its first `known` bits.
    ///
    /// `points` has each prefix before those inside it, and otherwise falls by address.
    pub fn build(&mut self, points: &[Point], known: u32, miss: Target) -> Target {
        let (matched, points) =
            points.split_at(points.iter().take_while(|p| p.length <= known).count());
        let miss = matched.last().map_or(miss, |point| point.target);
        let Some((last, before)) = points.split_last() else {
            return miss;
        };
        let longest = points.iter().map(|point| point.length).fold(0, u32::max);
        let half = known / 32 * 32;
        if points.len() < Listed::MOST && longest <= half + 32 && self.offset <= half {
            let listed = |point: &Point| {
                (
                    point.number(half, half + 32) as u32,
                    point.length - half,
                    point.target,
                )
            };
            return self.arena.list(
                (self.start + half) as usize / 32,
                points.iter().rev().map(listed),
                miss,
            );
        }

        // Prefixes around all the others would make a table wide and empty, so they are left for
        // the addresses that fall outside it.
        let (around, inner) =
            points.split_at(before.iter().take_while(|p| p.contains(last.bits)).count());
        let shared = (inner[0].bits ^ last.bits).leading_zeros().min(last.length);
        let word_end = (known / 64 + 1) * 64;
        if shared >= word_end {
            let shorter = around
                .iter()
                .take_while(|point| point.length < word_end)
                .count();
            let outside = self.build(&around[..shorter], known, miss);
            let inside = self.build(points, word_end, miss);
            let cells = Cells {
                first: last.number(known, word_end),
                targets: vec![inside],
                sieve: Vec::new(),
            };
            return self.table(known..word_end, &cells, outside);
        }
        let outside = self.build(around, known, miss);
        let depth = (shared + width(inner.len(), longest - shared)).min(word_end);
        let mut cells = self.cells(
            inner,
            known,
            depth,
            around.last().map_or(miss, |p| p.target),
        );
        if inner.len() > cells.targets.len().max(1 << SPARSE_BITS)
            && depth + Table::SIEVE_BITS <= word_end
        {
            cells.sieve = sieve(inner, known, depth, &cells);
        }
        self.table(known..depth, &cells, outside)
    }

    /// A cell for each number that the bits from `known` up to `depth` make, as far as `points` reach.
    fn cells(&mut self, mut points: &[Point], known: u32, depth: u32, miss: Target) -> Cells {
        let number = |point: &Point| point.number(known, depth);
        let covered = |point: &Point| 1_usize << depth.saturating_sub(point.length);
        let first = points.iter().map(number).min().unwrap_or(0);
        let cell_of = |point: &Point| (number(point) - first) as usize;
        let mut cells = vec![
            miss;
            points
                .first()
                .map_or(0, |point| cell_of(point) + covered(point))
        ];
        while let [point, rest @ ..] = points {
            let cell = cell_of(point);
            if point.length <= depth {
                cells[cell..cell + covered(point)].fill(point.target);
                points = rest;
            } else {
                let inside = |other: &&Point| other.length > depth && cell_of(other) == cell;
                let (here, rest) = points.split_at(points.iter().take_while(inside).count());
                cells[cell] = self.build(here, depth, cells[cell]);
                points = rest;
            }
        }
        Cells {
            first,
            targets: cells,
            sieve: Vec::new(),
        }
    }

    fn table(&mut self, bits: Range<u32>, cells: &Cells, outside: Target) -> Target {
        self.arena.table(
            self.start + bits.start..self.start + bits.end,
            cells,
            outside,
        )
    }
}

/// With more prefixes than cells, nearly every cell has a list. A sieve spares most packets that
/// match nothing the cache miss of reading it.
fn sieve(points: &[Point], known: u32, depth: u32, cells: &Cells) -> Vec<u32> {
    let (mut sieve, finer) = (vec![0; cells.targets.len()], depth + Table::SIEVE_BITS);
    for point in points {
        let cell = (point.number(known, depth) - cells.first) as usize;
        if point.length <= depth {
            sieve[cell..][..1 << (depth - point.length)].fill(u32::MAX);
        } else {
            let bits = 1 << finer.saturating_sub(point.length);
            sieve[cell] |= ((1 << bits) - 1) << point.number(depth, finer);
        }
    }
    sieve
}

/// How many bits a table takes for `points` prefixes that have `left` bits to go.
fn width(points: usize, left: u32) -> u32 {
    let needed = points.next_power_of_two().ilog2();
    if left <= needed + DENSE_SPARE_BITS {
        return left;
    }
    (needed + 1).min(SPARSE_BITS.max(needed.saturating_sub(2)))
}
