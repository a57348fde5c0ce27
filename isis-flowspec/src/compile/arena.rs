//! The memory that a graph is written into.

use bytemuck::Pod;
use isis_ebpf::graph::{Chain, Guard, Header, Interval, MAX_BYTES, Ranges, Ref, SLACK, Test, kind};
use isis_ebpf::key::Field;
use rustc_hash::FxHashMap;

use super::values::Values;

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
        Self { at, steps: 1 + next.into_iter().map(|target| target.steps).max().unwrap_or(0) }
    }
}

pub struct Arena {
    words: Vec<u64>,
    overflowed: bool,
    /// Where each set of values that a [`Ranges`] node needed is already stored.
    intervals: FxHashMap<Values, u32>,
}

impl Arena {
    pub fn new() -> Self {
        let words = vec![0; size_of::<Header>().div_ceil(8)];
        Self { words, overflowed: false, intervals: FxHashMap::default() }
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
        Target::before(self.node(kind::CHAIN, 0, Chain { hit, next: next.at }), [next])
    }

    pub fn guard(&mut self, word: usize, mask: u64, value: u64, yes: Target, no: Target) -> Target {
        if mask == 0 || yes == no {
            return yes;
        }
        let guard = Guard { value, mask, yes: yes.at, no: no.at };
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
        Target::before(self.node(kind::TEST, 0, Test { yes: yes.at, no: no.at, ..test }), [yes, no])
    }

    /// `values` is not empty.
    pub fn ranges(&mut self, field: Field, values: &Values, yes: Target, no: Target) -> Target {
        let count = values.intervals().len().next_power_of_two();
        let intervals = self.intervals.get(values).copied().unwrap_or_else(|| {
            let mut padded: Vec<Interval> = values.intervals().to_vec();
            padded.resize(count, values.intervals()[padded.len() - 1]);
            let offset = self.add(&padded);
            self.intervals.insert(values.clone(), offset);
            offset
        });
        let (shift, mask, half) = (field.shift, field.max(), count as u32 / 2);
        let node = Ranges { shift, mask, intervals, half, yes: yes.at, no: no.at };
        Target::before(self.node(kind::RANGES, field.word, node), [yes, no])
    }

    /// The padded memory and how many of its bytes are used, unless it overflowed.
    pub fn finish(mut self, header: Header) -> Option<(Vec<u64>, usize)> {
        self.overwrite(0, &[header]);
        let used = self.end() as usize;
        self.words.resize((used.next_power_of_two().max(MIN_BYTES) + SLACK) / 8, 0);
        (!self.overflowed).then_some((self.words, used))
    }
}
