//! Which rules to leave out when a packet could take too many steps.
//!
//! Rules that make packets costly come many of a kind. So the search first finds the kinds to blame,
//! and then leaves out as few of those as it can. A rule of another kind stays, however close it is.

use std::cmp::Reverse;

use rustc_hash::FxHashMap;

use super::arena::Target;
use super::entry::Entry;
use super::shields::{self, Member};
use super::{Compiler, Policy};
use crate::Rule;

/// How often the search may compile the rules to clear kinds that it has left out.
const MOST_APPEALS: usize = 24;

/// What rules have in common that one tool, or one hand, wrote for one purpose.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Kind {
    is_spared: bool,
    is_ipv6: bool,
    /// A bit for each type of component.
    components: u32,
    has_offset: bool,
    continues: bool,
    is_shield: bool,
}

impl Kind {
    fn of(rule: &Rule, entry: &Entry, is_spared: bool) -> Self {
        let components = rule.filter.components();
        let prefixes = [rule.filter.destination(), rule.filter.source()];
        Self {
            is_spared,
            is_ipv6: entry.is_ipv6,
            components: components.map(|one| 1 << one.kind() as u32).sum(),
            has_offset: prefixes.iter().flatten().any(|prefix| prefix.offset() != 0),
            continues: entry.effect.continues,
            is_shield: shields::is_shield(&rule.actions),
        }
    }
}

/// For each rule, how much it adds to a path that is too long.
pub struct Survey<'a> {
    entries: &'a [Entry],
    kinds: &'a [Kind],
    /// Steps that are due to the rule and to others like it, in sixteenths.
    burdens: Vec<u32>,
    /// The longest path through the rule's destination, or `u32::MAX` if any path may pass the
    /// rule.
    reach: Vec<u32>,
    /// By family: how much longer the longest path is than that from a destination.
    lead: [u32; 2],
}

impl<'a> Survey<'a> {
    fn new(entries: &'a [Entry], kinds: &'a [Kind]) -> Self {
        Self {
            entries,
            kinds,
            burdens: vec![0; entries.len()],
            reach: vec![u32::MAX; entries.len()],
            lead: [0; 2],
        }
    }

    /// The indices of the rules of `entries`. The filters of `protect` have none.
    fn places(&self, entries: &[Entry]) -> std::ops::Range<usize> {
        let first = entries
            .first()
            .and_then(|first| self.entries.element_offset(first));
        first.map_or(0..0, |first| first..first + entries.len())
    }

    /// Records rules with the same addresses, which lead from `target` to `miss`. Each kind gets a
    /// share of that cost by the length of its NLRI, and the longest of a kind bears all the share.
    pub fn group(&mut self, entries: &[Entry], target: Target, miss: Target) {
        let size = |place: &usize| u64::from(self.entries[*place].size);
        let continues = |place: &&usize| self.entries[**place].effect.continues;
        let mut places: Vec<_> = self.places(entries).collect();
        places.sort_by_key(|place| (self.kinds[*place], size(place)));
        let all_sizes: u64 = places.iter().map(size).sum();
        let continuing = places.iter().filter(continues).count() as u64;
        let steps = u64::from(target.steps.saturating_sub(miss.steps)) * 16;
        let detours = u64::from(target.detours.saturating_sub(miss.detours)) * 16;
        for alike in places.chunk_by(|a, b| self.kinds[*a] == self.kinds[*b]) {
            let mut sizes = 0;
            for (rank, place) in (1..).zip(alike) {
                sizes += size(place);
                self.burdens[*place] += (steps * sizes / all_sizes) as u32;
                if continues(&place) {
                    self.burdens[*place] += (detours * rank / continuing) as u32;
                }
            }
        }
    }

    /// Rules that lengthen a sequence of prefixes, which leads from `target` to `miss`.
    pub fn link(&mut self, entries: &[Entry], target: Target, miss: Target) {
        let (places, steps) = (
            self.places(entries),
            target.total().saturating_sub(miss.total()),
        );
        self.burdens[places]
            .iter_mut()
            .for_each(|burden| *burden += 16 * steps);
    }

    /// Rules with one destination, through which no path is longer than `steps`.
    pub fn destination(&mut self, entries: &[Entry], steps: u32) {
        let places = self.places(entries);
        self.reach[places].fill(steps);
    }

    /// All the rules of a family, whose search starts at `whole`.
    pub fn family(&mut self, entries: &[Entry], whole: Target) {
        let places = self.places(entries);
        let reach = &mut self.reach[places];
        let longest = reach
            .iter()
            .filter(|steps| **steps != u32::MAX)
            .max()
            .copied();
        if let Some(first) = entries.first() {
            self.lead[usize::from(first.is_ipv6)] =
                whole.total() - longest.unwrap_or(0).min(whole.total());
        }
        let through_all = reach.iter_mut().filter(|steps| **steps == u32::MAX);
        through_all.for_each(|steps| *steps = longest.unwrap_or(0).min(whole.total()));
    }

    fn is_on_a_path_over(&self, place: usize, steps: u32) -> bool {
        self.reach[place] + self.lead[usize::from(self.entries[place].is_ipv6)] > steps
    }
}

/// Rules of one kind that are all on some path that is too long, or all clear of them.
#[derive(Default)]
struct Suspects {
    places: Vec<usize>,
    /// How many other rules would have to go with them.
    dependents: usize,
}

/// Compiles a set without some of its rules.
struct Search<'a> {
    compiler: &'a Compiler,
    members: Vec<Member<'a>>,
    policy: &'a Policy,
    max_steps: u32,
    /// In the order in which to leave them out.
    suspects: Vec<Suspects>,
}

impl Search<'_> {
    fn fits_without<'p>(&self, places: impl IntoIterator<Item = &'p usize>) -> bool {
        let mut is_out = vec![false; self.members.len()];
        places.into_iter().for_each(|&place| is_out[place] = true);
        for [place, _] in shields::exposed(&self.members, |place| is_out[place]) {
            is_out[place] = true;
        }
        let entries = self.compiler.entries.iter().zip(is_out);
        let kept = Vec::from_iter(entries.filter(|(_, out)| !out).map(|(entry, _)| *entry));
        self.compiler.build(&kept, self.policy, None).worst_steps <= self.max_steps
    }

    fn places<'s>(&'s self, kinds: &'s [usize]) -> impl Iterator<Item = &'s usize> {
        kinds.iter().flat_map(|&kind| &self.suspects[kind].places)
    }

    /// Indices of suspects without which the rules fit.
    fn guilty(&self) -> Vec<usize> {
        let mut guilty = Vec::from_iter(0..self.suspects.len());
        let enough = fewest(guilty.len(), |count| {
            self.fits_without(self.places(&guilty[..count]))
        });
        guilty.truncate(enough);
        // The last was needed. Any before it may only have been in the way.
        let mut appeals = Vec::new();
        appeals.push(0..enough.saturating_sub(1));
        for _ in 0..MOST_APPEALS {
            let Some(appeal) = appeals.pop().filter(|appeal| !appeal.is_empty()) else {
                break;
            };
            let rest = Vec::from_iter(guilty.iter().copied().filter(|kind| !appeal.contains(kind)));
            if self.fits_without(self.places(&rest)) {
                guilty = rest;
            } else if appeal.len() > 1 {
                let middle = appeal.start.midpoint(appeal.end);
                appeals.extend([appeal.start..middle, middle..appeal.end]);
            }
        }
        guilty
    }
}

/// A low count that is enough, given that none is too few and `most` is enough.
fn fewest(most: usize, is_enough: impl Fn(usize) -> bool) -> usize {
    let (mut too_few, mut enough) = (0, most);
    while enough - too_few > 1 {
        let middle = too_few.midpoint(enough);
        if is_enough(middle) {
            enough = middle;
        } else {
            too_few = middle;
        }
    }
    enough
}

impl Compiler {
    /// The sorted indices of a small set of rules without which no packet takes more than
    /// `max_steps`, and the rest drop no packet that all the rules would pass.
    ///
    /// They are the rules that add most to the longest paths, and those that would get the packets
    /// that these let through. A rule whose index `is_spared` accepts is chosen for its cost only if
    /// leaving out all others on those paths is not enough.
    pub fn offenders(
        &self,
        policy: &Policy,
        max_steps: u32,
        is_spared: impl Fn(usize) -> bool,
    ) -> Vec<usize> {
        let mut places = self.costliest(policy, max_steps, is_spared);
        let is_out = |place| places.binary_search(&place).is_ok();
        let exposed = shields::exposed(&self.members(), is_out);
        places.extend(exposed.into_iter().map(|[place, _]| place));
        places.sort_unstable();
        places
    }

    fn members(&self) -> Vec<Member<'_>> {
        let rules = self.rules().iter();
        rules.map(|rule| (&rule.filter, &rule.actions)).collect()
    }

    /// Internal: the [`offenders`](Self::offenders), less the rules that they expose.
    #[doc(hidden)]
    pub fn costliest(
        &self,
        policy: &Policy,
        max_steps: u32,
        is_spared: impl Fn(usize) -> bool,
    ) -> Vec<usize> {
        let rules = self.rules().iter().zip(&self.entries).enumerate();
        let kinds = rules.map(|(place, (rule, entry))| Kind::of(rule, entry, is_spared(place)));
        let kinds = Vec::from_iter(kinds);
        let mut survey = Survey::new(&self.entries, &kinds);
        // Rules are not to blame for what `protect` costs.
        let max_steps = max_steps.max(self.build(&[], policy, None).worst_steps + max_steps / 4);
        let built = self.build(&self.entries, policy, Some(&mut survey));
        if built.worst_steps <= max_steps {
            return Vec::new();
        }

        let members = self.members();
        let is_clear = |place: usize| !survey.is_on_a_path_over(place, max_steps);
        let mut suspects = FxHashMap::<_, Suspects>::default();
        for (place, kind) in kinds.iter().enumerate() {
            let alike = suspects.entry((is_clear(place), *kind)).or_default();
            alike.places.push(place);
        }
        let is_out = |place: usize| kinds[place].is_shield && !is_clear(place);
        for [_, shield] in shields::exposed(&members, is_out) {
            let alike = suspects.entry((is_clear(shield), kinds[shield]));
            alike.or_default().dependents += 1;
        }
        let rank = |alike: &Suspects, place: usize| {
            let cost = 1 + alike.dependents as u64;
            let gain = (u64::from(survey.burdens[place]) << 20) / cost;
            let is_spared = kinds[place].is_spared;
            (is_clear(place), is_spared, Reverse((gain, place)))
        };
        let mut suspects = Vec::from_iter(suspects.into_values());
        suspects.sort_by_cached_key(|alike| {
            let ranks = alike.places.iter().map(|&place| rank(alike, place));
            ranks.min()
        });
        let search = Search {
            compiler: self,
            members,
            policy,
            max_steps,
            suspects,
        };

        let mut ranked = Vec::new();
        for alike in search.guilty().into_iter().map(|at| &search.suspects[at]) {
            ranked.extend(alike.places.iter().map(|&at| (rank(alike, at), at)));
        }
        ranked.sort_unstable();
        let mut places = Vec::from_iter(ranked.into_iter().map(|(_, place)| place));
        let enough = fewest(places.len(), |count| search.fits_without(&places[..count]));
        places.truncate(enough);
        places.sort_unstable();
        places
    }
}
