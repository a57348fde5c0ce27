//! The memory that a graph is written into.

use std::ops::Range;

use bytemuck::Pod;
use isis_ebpf::graph::{
    Chain, Header, Intervals, Listed, MAX_BYTES, PORT_CLASSES, Ranges, Ref, SLACK, Table, Test,
    kind,
};
use isis_ebpf::key::Field;
use isis_ebpf::walk::MAX_CHAIN;
use rustc_hash::FxHashMap;

use super::cost;
use super::regions::PortClasses;
use super::values::Interval;

/// A node or a result, with the length of the longest path from there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    pub at: Ref,
    /// The length of that path if no rule with `continue` matches.
    pub steps: u32,
    /// How many steps such rules add to that at most.
    pub detours: u32,
}

impl Target {
    pub fn result(at: Ref) -> Self {
        Self {
            at,
            steps: 0,
            detours: 0,
        }
    }

    /// The node `at`, which takes `steps` and leads to `next`.
    pub fn before(at: Ref, steps: u32, next: impl IntoIterator<Item = Target>) -> Self {
        let (plain, total) = next.into_iter().fold((0, 0), |(plain, total), next| {
            (next.steps.max(plain), next.total().max(total))
        });
        Self {
            at,
            steps: plain + steps,
            detours: total - plain,
        }
    }

    /// Whether it counts more than one rule with `continue` on the way to `miss`.
    pub fn has_chain_before(self, miss: Target) -> bool {
        self.detours > miss.detours + cost::DETOUR
    }

    /// The same, given that a packet meets at most `chain` rules with `continue` before `miss`.
    pub fn with_chain(self, chain: u32, miss: Target) -> Self {
        Self {
            detours: self.detours.min(chain * cost::DETOUR + miss.detours),
            ..self
        }
    }

    /// The most steps that a packet takes from here.
    pub fn total(self) -> u32 {
        self.steps + self.detours
    }
}

/// What a [`Table`] holds for the numbers from `first` on.
pub struct Cells {
    pub first: u64,
    pub targets: Vec<Target>,
    /// Empty, or a word for each target.
    pub sieve: Vec<u32>,
}

pub struct Arena {
    words: Vec<u64>,
    overflowed: bool,
    /// Where each is already stored.
    intervals: FxHashMap<Intervals, u32>,
}

impl Arena {
    pub fn new() -> Self {
        let words = vec![0; PORT_CLASSES.end / 8];
        Self {
            words,
            overflowed: false,
            intervals: FxHashMap::default(),
        }
    }

    /// The offset of the next thing to be added.
    pub fn end(&self) -> u32 {
        self.words.len() as u32 * 8
    }

    /// Adds `items` at a multiple of eight and returns their offset.
    pub fn add<T: Pod>(&mut self, items: &[T]) -> u32 {
        self.add_with(items.len(), |place| place.copy_from_slice(items))
    }

    /// As [`add`](Self::add), for `count` items that `fill` writes.
    pub fn add_with<T: Pod>(&mut self, count: usize, fill: impl FnOnce(&mut [T])) -> u32 {
        let (offset, start, size) = (self.end(), self.words.len(), count * size_of::<T>());
        if start * 8 + size > MAX_BYTES - SLACK {
            self.overflowed = true;
        } else {
            self.words.resize(start + size.div_ceil(8), 0);
            let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut self.words[start..]);
            fill(bytemuck::cast_slice_mut(&mut bytes[..size]));
        }
        offset
    }

    /// Puts the next thing at a multiple of `bytes`.
    pub fn align(&mut self, bytes: u32) {
        let gap = self.end().next_multiple_of(bytes) - self.end();
        self.add_with::<u8>(gap as usize, |_| {});
    }

    pub fn overwrite<T: Pod>(&mut self, offset: u32, items: &[T]) {
        let memory: &mut [u8] = bytemuck::cast_slice_mut(&mut self.words);
        let start = offset as usize;
        // After an overflow there may be no such place, and the graph is thrown away.
        if let Some(place) = memory.get_mut(start..start + size_of_val(items)) {
            place.copy_from_slice(bytemuck::cast_slice(items));
        }
    }

    pub fn node<T: Pod>(&mut self, kind: u32, part: usize, node: T) -> Ref {
        Ref::node(kind, self.add(&[node]), part)
    }

    /// A rule's `hit`, after which the search goes on at `next`.
    pub fn chain(&mut self, hit: Ref, next: Target) -> Target {
        if next.at == Ref::END {
            return Target::result(hit);
        }
        Target {
            at: self.node(kind::CHAIN, 0, Chain { hit, next: next.at }),
            steps: next.steps,
            detours: (next.detours + cost::DETOUR).min(MAX_CHAIN * cost::DETOUR),
        }
    }

    /// Takes `field` as a number, less its low `shift` bits.
    pub fn field_table(
        &mut self,
        field: Field,
        shift: u32,
        cells: &Cells,
        outside: Target,
    ) -> Target {
        let end = (field.word as u32 + 1) * 64 - field.shift;
        self.table(end - field.width..end - shift, cells, outside)
    }

    /// Takes the bits of the key in `window`, which lie in one word, as a number.
    pub fn table(&mut self, window: Range<u32>, cells: &Cells, outside: Target) -> Target {
        let table = Table {
            first: cells.first,
            cells: cells.targets.len() as u32,
            up: (window.start % 64) as u8,
            down: 64 - window.len() as u8,
            has_sieve: (!cells.sieve.is_empty()).into(),
        };
        let at = self.node(kind::TABLE, window.start as usize / 64, table);
        let all = cells.targets.iter().copied().chain([outside]);
        let refs = all.clone().map(|cell| bytemuck::cast(cell.at));
        self.add(
            &refs
                .chain(cells.sieve.iter().copied())
                .collect::<Vec<u32>>(),
        );
        Target::before(at, cost::TABLE, all)
    }

    /// Prefixes of the `nth` 32 bits of the key, each with its bits and length.
    pub fn list(
        &mut self,
        nth: usize,
        prefixes: impl Iterator<Item = (u32, u32, Target)>,
        otherwise: Target,
    ) -> Target {
        let at = Ref::node(kind::LIST, self.end(), Listed::part(nth));
        let all = prefixes
            .chain([(0, 0, otherwise)])
            .map(|(bits, length, target)| {
                self.add(&[Listed::new(bits, length, target.at)]);
                target
            });
        Target::before(at, cost::LIST, all)
    }

    pub fn test(&mut self, test: Test, yes: Target, no: Target) -> Target {
        Target::before(
            self.node(
                kind::TEST,
                0,
                Test {
                    yes: yes.at,
                    no: no.at,
                    ..test
                },
            ),
            cost::TEST,
            [yes, no],
        )
    }

    /// `intervals` are sorted, and at least one. Many are found by halving.
    pub fn ranges(
        &mut self,
        field: Field,
        intervals: &[Interval],
        yes: Target,
        no: Target,
    ) -> Target {
        if intervals.len() > Intervals::MOST {
            let nodes = intervals.len().div_ceil(Intervals::MOST);
            let (low, high) = intervals.split_at(nodes / 2 * Intervals::MOST);
            let upper = Interval {
                first: high[0].first,
                last: field.max(),
            };
            let [low, high] = [low, high].map(|half| self.ranges(field, half, yes, no));
            return self.ranges(field, &[upper], high, low);
        }
        let (mut from, mut to) = ([Intervals::CARRIES; 2], [Intervals::CARRIES; 2]);
        for (lane, interval) in intervals.iter().cycle().take(Intervals::MOST).enumerate() {
            let shift = lane as u32 / 2 * Intervals::LANE_BITS;
            from[lane % 2] -= u64::from(interval.first) << shift;
            to[lane % 2] += u64::from(interval.last) << shift;
        }
        let lanes = Intervals {
            shift: field.shift,
            mask: field.max(),
            from,
            to,
        };
        let intervals = self
            .intervals
            .get(&lanes)
            .copied()
            .unwrap_or_else(|| self.add(&[lanes]));
        self.intervals.insert(lanes, intervals);
        let node = Ranges {
            intervals,
            yes: yes.at,
            no: no.at,
        };
        Target::before(
            self.node(kind::RANGES, field.word, node),
            cost::RANGES,
            [yes, no],
        )
    }

    /// The memory, unless it overflowed.
    pub fn finish(mut self, header: Header, classes: &PortClasses) -> Option<Vec<u64>> {
        self.overwrite(0, &[header]);
        self.overwrite(PORT_CLASSES.start as u32, &classes.tables());
        (!self.overflowed).then_some(self.words)
    }
}
