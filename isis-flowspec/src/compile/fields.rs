//! Picks among rules that have the same addresses.
//!
//! A few are boxes, tested three at a time. Up to a thousand are tested at once, by bit vectors.
//! More are [cut](super::cut) by one field. Where that fails they are split into two runs, of which
//! a packet goes through both.

use isis_ebpf::graph::{Ref, Test};
use isis_ebpf::key::{Field, found, hidden};
use rustc_hash::FxHashSet;

use super::Builder;
use super::arena::{Arena, Target};
use super::clause::{Clause, ClauseId, DESTINATION_PORT};
use super::entry::{Effect, Entry};
use super::regions::Chain;
use super::values::Interval;
use super::vectors::MAX_CANDIDATES;

/// Up to here boxes are as quick as bit vectors, and far smaller.
const FEW_BOXES: usize = 15;
/// The same for candidates of any kind.
const FEW_CANDIDATES: usize = 8;
/// Bit vectors that the allowance has no room for are replaced by a list of up to this many.
const MAX_LIST: usize = 32;
/// Bounds how often a rule is copied, and keeps the merged bit vectors short.
pub const MAX_MERGED: usize = 256;

/// What is known of a packet's [`Field::RANGED`] from the cuts that it has passed.
pub type Bounds = [Interval; 4];

fn unbounded() -> Bounds {
    Field::RANGED.map(|field| Interval {
        first: 0,
        last: field.max(),
    })
}

/// One way for a rule to match.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Candidate {
    pub clause: ClauseId,
    pub effect: Effect,
}

impl Effect {
    /// Where a packet goes that matches. `next` is asked only after a `continue`.
    pub fn result(&self, arena: &mut Arena, next: impl FnOnce(&mut Arena) -> Target) -> Target {
        if !self.continues {
            return Target::result(self.hit);
        }
        let next = next(arena);
        arena.chain(self.hit, next)
    }
}

impl Builder<'_, '_> {
    pub fn fields(&mut self, entries: &[Entry], miss: Target) -> Target {
        let target = self.boxes(entries, miss).unwrap_or_else(|| {
            let candidates = self.candidates(entries);
            match entries[0].is_wide() {
                true => self.wide(candidates, entries[0].is_ipv6, miss),
                false => self.group(&candidates, entries[0].is_ipv6, miss),
            }
        });
        if let Some(survey) = &mut self.survey {
            survey.group(entries, target, miss);
        }
        target
    }

    pub fn candidates(&mut self, entries: &[Entry]) -> Vec<Candidate> {
        let mut candidates = Vec::with_capacity(entries.len());
        for &Entry {
            condition, effect, ..
        } in entries
        {
            let filter = self.conditions.filter(condition);
            let clauses = self.clauses.intern(condition, filter, effect.continues);
            candidates.extend(clauses.map(|clause| Candidate { clause, effect }));
        }
        candidates
    }

    /// The usual group, whose boxes were made when its rules arrived.
    fn boxes(&mut self, entries: &[Entry], miss: Target) -> Option<Target> {
        let regions = |entry: &Entry| self.conditions.regions(entry.condition);
        if let [only] = entries
            && regions(only) == Some(&[self.anything])
        {
            return Some(only.effect.result(&mut self.arena, |_| miss));
        }
        let count = entries.iter().try_fold(0, |count, entry| {
            Some(count + regions(entry)?.len()).filter(|count| *count <= FEW_BOXES)
        });
        // A wide group is better merged with the group that it falls back to.
        if count.is_none() || entries[0].is_wide() && self.is_wide_group(miss.at) {
            return None;
        }
        let mut chain = Chain::new(miss);
        for entry in entries.iter().rev() {
            let result = entry
                .effect
                .result(&mut self.arena, |arena| chain.target(arena));
            let regions = regions(entry)?.iter().copied();
            chain.prepend(&mut self.arena, regions, result, entry.effect.restricts);
        }
        let target = chain.target(&mut self.arena);
        if !target.has_chain_before(miss) {
            return Some(target);
        }
        let candidates = self.candidates(entries);
        let longest = self.chain_in_group(&candidates, entries[0].is_ipv6);
        Some(target.with_chain(longest, miss))
    }

    fn is_wide_group(&self, at: Ref) -> bool {
        self.wide_groups.contains_key(&at)
    }

    /// Much of all traffic would go through one group with short prefixes after another. Such a
    /// group is therefore merged with the one that it falls back to, and a packet is tested against
    /// both at once.
    fn wide(&mut self, mut candidates: Vec<Candidate>, is_ipv6: bool, mut miss: Target) -> Target {
        if let Some((next, further)) = self.wide_groups.get(&miss.at)
            && candidates.len() + next.len() <= MAX_MERGED
        {
            candidates.extend(next);
            miss = *further;
        }
        let target = self.group(&candidates, is_ipv6, miss);
        self.wide_groups.insert(target.at, (candidates, miss));
        target
    }

    fn group(&mut self, candidates: &[Candidate], is_ipv6: bool, miss: Target) -> Target {
        let target = self.by_hidden_fields(candidates, is_ipv6, miss);
        if !target.has_chain_before(miss) {
            return target;
        }
        target.with_chain(self.chain_in_group(candidates, is_ipv6), miss)
    }

    /// A first fragment that hides fields takes a separate path, on which the rules that restrict
    /// traffic ignore those fields.
    fn by_hidden_fields(
        &mut self,
        candidates: &[Candidate],
        is_ipv6: bool,
        miss: Target,
    ) -> Target {
        self.has_only_boxes = true;
        let whole = self.choose(candidates, unbounded(), miss);
        if self.has_only_boxes {
            return whole;
        }
        let [flags, transport] = [hidden::FLAGS, hidden::TRANSPORT].map(|hides| {
            let needs = |candidate: &Candidate| {
                candidate.effect.restricts && self.clauses.get(candidate.clause).needs(hides)
            };
            let can_happen = is_ipv6 || hides == hidden::FLAGS;
            if !can_happen || !candidates.iter().any(needs) {
                return whole;
            }
            let relaxed = self.relax(candidates, hides);
            self.choose(&relaxed, unbounded(), miss)
        });
        let mut ask = |hides: u32, yes: Target, no: Target| {
            let test = Test {
                mask: Field::HIDDEN.place(Field::HIDDEN.max()) as u32,
                value: Field::HIDDEN.place(hides) as u32,
                ..Test::ANYTHING
            };
            if yes == no {
                yes
            } else {
                self.arena.test(test, yes, no)
            }
        };
        let hiding = ask(
            hidden::FLAGS,
            flags,
            if is_ipv6 { transport } else { flags },
        );
        ask(0, whole, hiding)
    }

    pub fn relax(&mut self, candidates: &[Candidate], hides: u32) -> Vec<Candidate> {
        let (mut relaxed, mut ended) = (Vec::<Candidate>::new(), FxHashSet::default());
        for &Candidate { clause, effect } in candidates {
            if !effect.restricts && self.clauses.get(clause).needs(hides) {
                continue;
            }
            let clause = self.clauses.without(clause, hides);
            // Without ports, the two clauses of `port` are one.
            let is_repeat = relaxed.last() == Some(&Candidate { clause, effect });
            if !is_repeat && !ended.contains(&clause) {
                ended.extend((!effect.continues).then_some(clause));
                relaxed.push(Candidate { clause, effect });
            }
        }
        relaxed
    }

    pub fn choose(&mut self, candidates: &[Candidate], bounds: Bounds, miss: Target) -> Target {
        let boxes = candidates.iter().try_fold(0, |count, candidate| {
            let regions = self.clauses.regions(candidate.clause, &mut self.classes)?;
            Some(count + regions.len()).filter(|count| *count <= 8 * MAX_LIST)
        });
        // The cells of a cut are many, and bit vectors for each would be large.
        let is_cell = bounds != unbounded();
        if candidates.len() <= FEW_CANDIDATES
            || boxes.is_some_and(|boxes| boxes <= FEW_BOXES)
            || is_cell && candidates.len() <= MAX_LIST / 2
        {
            return self.list(candidates, bounds, miss);
        }
        let mut target = (!is_cell).then(|| self.vectors(candidates, miss)).flatten();
        target = target.or_else(|| self.cut(candidates, bounds, miss));
        if is_cell && boxes.is_none() {
            target = target.or_else(|| self.vectors(candidates, miss));
        }
        if let Some(target) = target {
            self.has_only_boxes = false;
            return target;
        }
        if boxes.is_some() || candidates.len() <= MAX_LIST {
            return self.list(candidates, bounds, miss);
        }
        let (first, second) = candidates.split_at(self.middle(candidates));
        let second = self.choose(second, bounds, miss);
        self.choose(first, bounds, second)
    }

    fn vectors(&mut self, candidates: &[Candidate], miss: Target) -> Option<Target> {
        let fits = candidates.len() <= MAX_CANDIDATES;
        fits.then(|| {
            self.blocks
                .emit(&mut self.arena, &self.clauses, candidates, miss)
        })?
    }

    /// Where to split. The order of rules keeps together those that begin with the same field, and
    /// such a run can be cut by it.
    fn middle(&self, candidates: &[Candidate]) -> usize {
        let lead = |place: usize| self.clauses.get(candidates[place].clause).lead;
        let (count, half) = (candidates.len(), candidates.len() / 2);
        let borders = (1..count).filter(|&place| lead(place - 1) != lead(place));
        // Bit vectors take any run that is short enough, and an uneven split would waste one.
        let border = borders.min_by_key(|place| place.abs_diff(half));
        border
            .filter(|_| count > 2 * MAX_CANDIDATES)
            .unwrap_or(half)
    }

    /// One after another.
    fn list(&mut self, candidates: &[Candidate], bounds: Bounds, miss: Target) -> Target {
        let mut chain = Chain::new(miss);
        for &Candidate { clause: id, effect } in candidates.iter().rev() {
            let result = effect.result(&mut self.arena, |arena| chain.target(arena));
            let is_icmp = self.clauses.get(id).found.value == found::ICMP;
            if let Some(regions) = self.clauses.regions(id, &mut self.classes) {
                let within = regions.iter().copied().filter(|region| {
                    (0..bounds.len()).all(|lane| {
                        let [first, last] = region.bounds(Field::RANGED[lane]);
                        is_icmp && lane <= DESTINATION_PORT
                            || first <= bounds[lane].last && bounds[lane].first <= last
                    })
                });
                chain.prepend(&mut self.arena, within, result, effect.restricts);
            } else {
                let (clause, next): (&Clause, _) =
                    (self.clauses.get(id), chain.target(&mut self.arena));
                let start = clause.emit(&mut self.arena, result, next);
                chain = Chain::new(start);
                self.has_only_boxes = false;
            }
        }
        chain.target(&mut self.arena)
    }
}
