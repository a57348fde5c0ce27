//! The memory that a graph is written into.

use std::ops::Range;

use bytemuck::Pod;
use isis_ebpf::graph::{
    Chain, Header, Intervals, Listed, MAX_BYTES, Ranges, Ref, SLACK, Table, Test, kind,
};
use isis_ebpf::key::Field;
use rustc_hash::FxHashMap;

use super::values::Interval;

/// The smallest graph. Each size needs a program of its own, so small sets all get the same.
const MIN_BYTES: usize = 256 << 10;

/// Somewhere to go, with the length of the longest path from there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    pub at: Ref,
    pub steps: u32,
}

impl Target {
    pub fn result(at: Ref) -> Self {
        Self { at, steps: 0 }
    }

    /// The node `at`, which leads to `next`.
    pub fn before(at: Ref, next: impl IntoIterator<Item = Target>) -> Self {
        Self {
            at,
            steps: 1 + next
                .into_iter()
                .map(|target| target.steps)
                .max()
                .unwrap_or(0),
        }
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
        let words = vec![0; size_of::<Header>().div_ceil(8)];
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
        let offset = self.end();
        let words = self.words.len() + size_of_val(items).div_ceil(8);
        if words * 8 > MAX_BYTES - SLACK {
            self.overflowed = true;
        } else {
            self.words.resize(words, 0);
            self.overwrite(offset, items);
        }
        offset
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
        Target::before(
            self.node(kind::CHAIN, 0, Chain { hit, next: next.at }),
            [next],
        )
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
        Target::before(at, all)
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
        Target::before(at, all)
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
        Target::before(self.node(kind::RANGES, field.word, node), [yes, no])
    }

    /// The padded memory and how many of its bytes are used, unless it overflowed.
    pub fn finish(mut self, header: Header) -> Option<(Vec<u64>, usize)> {
        self.overwrite(0, &[header]);
        let used = self.end() as usize;
        self.words
            .resize((used.next_power_of_two().max(MIN_BYTES) + SLACK) / 8, 0);
        (!self.overflowed).then_some((self.words, used))
    }
}
