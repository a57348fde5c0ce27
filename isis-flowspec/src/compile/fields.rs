//! Picks among rules that have the same addresses.
//!
//! A few are tested one after another. Up to a thousand are tested at once, by bit vectors. More
//! are halved, each half behind a test of the ranges around its rules: the order of rules sorts
//! them by their first field, so a packet enters few of the halves.

use super::Builder;
use super::addresses::Entry;
use super::arena::{Arena, Target};
use super::clause::{Clause, ClauseId};
use super::vectors::MAX_CANDIDATES;

/// Up to here a list is as quick as bit vectors, and far smaller.
const MAX_LIST: usize = 8;

/// One way for a rule to match.
#[derive(Clone, Copy)]
pub struct Candidate<'e> {
    pub clause: ClauseId,
    pub entry: &'e Entry,
}

impl Candidate<'_> {
    /// Where a packet goes that satisfies the clause. `next` is asked only after a `continue`.
    pub fn result(&self, arena: &mut Arena, next: impl FnOnce(&mut Arena) -> Target) -> Target {
        if !self.entry.continues {
            return Target::result(self.entry.hit);
        }
        let next = next(arena);
        arena.chain(self.entry.hit, next)
    }
}

impl Builder<'_> {
    pub fn fields(&mut self, entries: &[Entry], miss: Target) -> Target {
        let candidates = entries.iter().flat_map(|entry| {
            entry
                .clauses
                .clone()
                .map(move |clause| Candidate { clause, entry })
        });
        match entries {
            [_] => self.list(candidates, miss),
            _ => self.choose(&candidates.collect::<Vec<_>>(), miss),
        }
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

    fn list<'e>(
        &mut self,
        candidates: impl DoubleEndedIterator<Item = Candidate<'e>>,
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
