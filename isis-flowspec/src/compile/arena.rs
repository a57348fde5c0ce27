//! The memory that a graph is written into.

use bytemuck::Pod;
use isis_ebpf::graph::{Chain, Guard, Header, MAX_BYTES, Ranges, Ref, SLACK, Test, kind};
use isis_ebpf::key::Field;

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

pub struct Arena {
    words: Vec<u64>,
    overflowed: bool,
}

impl Arena {
    pub fn new() -> Self {
        let words = vec![0; size_of::<Header>().div_ceil(8)];
        Self {
            words,
            overflowed: false,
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

    pub fn node<T: Pod>(&mut self, kind: u32, word: usize, node: T) -> Ref {
        Ref::node(kind, self.add(&[node]), word)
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

    pub fn guard(&mut self, word: usize, mask: u64, value: u64, yes: Target, no: Target) -> Target {
        if mask == 0 || yes == no {
            return yes;
        }
        let guard = Guard {
            value,
            mask,
            yes: yes.at,
            no: no.at,
        };
        Target::before(self.node(kind::GUARD, word, guard), [yes, no])
    }

    /// As [`Self::guard`], where nothing else will lead to `yes`. An IPv4 destination and its only
    /// source are in one word, and so become one node.
    pub fn sole_guard(
        &mut self,
        word: usize,
        mask: u64,
        value: u64,
        yes: Target,
        no: Target,
    ) -> Target {
        let last = self.end().wrapping_sub(size_of::<Guard>() as u32);
        if yes != no && yes.at.offset() == last && yes.at == Ref::node(kind::GUARD, last, word) {
            let inner: &mut Guard =
                &mut bytemuck::cast_slice_mut(&mut self.words[last as usize / 8..])[0];
            if inner.no == no.at && inner.mask & mask == 0 {
                inner.mask |= mask;
                inner.value |= value;
                return yes;
            }
        }
        self.guard(word, mask, value, yes, no)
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
        if intervals.len() > Ranges::INTERVALS {
            let nodes = intervals.len().div_ceil(Ranges::INTERVALS);
            let (low, high) = intervals.split_at(nodes / 2 * Ranges::INTERVALS);
            let upper = Interval {
                first: high[0].first,
                last: field.max(),
            };
            let [low, high] = [low, high].map(|half| self.ranges(field, half, yes, no));
            return self.ranges(field, &[upper], high, low);
        }
        let (mut from, mut to) = ([Ranges::CARRIES; 2], [Ranges::CARRIES; 2]);
        for (lane, interval) in intervals.iter().cycle().take(Ranges::INTERVALS).enumerate() {
            let shift = lane as u32 / 2 * Ranges::LANE_BITS;
            from[lane % 2] -= u64::from(interval.first) << shift;
            to[lane % 2] += u64::from(interval.last) << shift;
        }
        let node = Ranges {
            shift: field.shift,
            mask: field.max(),
            from,
            to,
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
