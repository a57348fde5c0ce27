//! Picks among rules that have the same addresses.
//!
//! A few are tested one after another. Up to a thousand are tested at once, by bit vectors. More
//! are halved, each half behind a test of the ranges around its rules: the order of rules sorts
//! them by their first field, so a packet enters few of the halves.

use isis_ebpf::graph::Ref;

use super::Builder;
use super::addresses::Entry;
use super::arena::{Arena, Target};
use super::clause::{Clause, ClauseId};
use super::vectors::MAX_CANDIDATES;

/// Up to here a list is as quick as bit vectors, and far smaller.
const MAX_LIST: usize = 8;

/// Bounds how often a rule is copied, and keeps the merged bit vectors short.
const MAX_MERGED: usize = 256;

/// One way for a rule to match.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub clause: ClauseId,
    hit: Ref,
    continues: bool,
}

impl Candidate {
    /// Where a packet goes that satisfies the clause. `next` is asked only after a `continue`.
    pub fn result(&self, arena: &mut Arena, next: impl FnOnce(&mut Arena) -> Target) -> Target {
        if !self.continues {
            return Target::result(self.hit);
        }
        let next = next(arena);
        arena.chain(self.hit, next)
    }
}

impl Builder<'_> {
    pub fn fields(&mut self, entries: &[Entry], miss: Target) -> Target {
        let candidates = entries.iter().flat_map(|entry| {
            let (hit, continues) = (entry.hit, entry.continues);
            entry.clauses.clone().map(move |clause| Candidate {
                clause,
                hit,
                continues,
            })
        });
        match entries {
            [first, ..] if first.is_wide() => self.wide(candidates.collect(), miss),
            [_] => self.list(candidates, miss),
            _ => self.choose(&candidates.collect::<Vec<_>>(), miss),
        }
    }

    /// Much of all traffic falls through one group with short prefixes after another, so such a
    /// group takes in the one that it falls to, and a packet is tested against both at once.
    fn wide(&mut self, mut candidates: Vec<Candidate>, mut miss: Target) -> Target {
        if let Some((next, further)) = self.wide_groups.get(&miss.at)
            && candidates.len() + next.len() <= MAX_MERGED
        {
            candidates.extend(next);
            miss = *further;
        }
        let target = self.choose(&candidates, miss);
        self.wide_groups.insert(target.at, (candidates, miss));
        target
    }

    fn choose(&mut self, candidates: &[Candidate], miss: Target) -> Target {
        if candidates.len() <= MAX_LIST {
            return self.list(candidates.iter().copied(), miss);
        }
        if candidates.len() <= MAX_CANDIDATES
            && let Some(target) = self
                .blocks
                .emit(&mut self.arena, &self.clauses, candidates, miss)
        {
            return target;
        }
        let (first, second) = candidates.split_at(candidates.len() / 2);
        [second, first].into_iter().fold(miss, |miss, half| {
            let inside = self.choose(half, miss);
            self.gate(half, inside, miss)
        })
    }

    fn list(
        &mut self,
        candidates: impl DoubleEndedIterator<Item = Candidate>,
        miss: Target,
    ) -> Target {
        candidates.rev().fold(miss, |next, candidate| {
            let result = candidate.result(&mut self.arena, |_| next);
            self.clauses
                .get(candidate.clause)
                .emit(&mut self.arena, result, next)
        })
    }

    /// Sends to `outside` packets that can satisfy none of `candidates`.
    fn gate(&mut self, candidates: &[Candidate], inside: Target, outside: Target) -> Target {
        // The two halves of `port` are narrow in different fields, so each kind gets its own test.
        [true, false]
            .into_iter()
            .fold(outside, |otherwise, mirrored| {
                let clauses = candidates
                    .iter()
                    .map(|candidate| self.clauses.get(candidate.clause));
                match Clause::around(clauses.filter(|clause| clause.mirrored == mirrored)) {
                    Some(around) => around.emit(&mut self.arena, inside, otherwise),
                    None => otherwise,
                }
            })
    }
}
