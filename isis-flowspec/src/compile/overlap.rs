//! Which rules one packet can meet together. Every answer errs toward "it can".

use isis_ebpf::key::{Field, fragment, hidden};
use isis_ebpf::walk::MAX_CHAIN;
use rustc_hash::FxHashMap;

use super::Builder;
use super::clause::{Clause, ClauseId, NUMBERS};
use super::entry::{Entry, Span};
use super::fields::Candidate;
use super::values::Pattern;

/// The two addresses come first, then [`NUMBERS`], the fragment bits and the TCP flags.
const FRAGMENT: usize = 2 + NUMBERS.len();
const FIELDS: usize = FRAGMENT + 2;
/// Comparing more rules across their groups would slow every compilation.
const MOST_ACROSS_GROUPS: usize = 4096;

impl Clause {
    /// Whether some packet satisfies both.
    pub fn overlaps(&self, other: &Self) -> bool {
        let mut numbers = self.numbers.iter().zip(&other.numbers);
        numbers.all(|pair| match pair {
            (Some(ours), Some(theirs)) => ours.intersection(theirs).hull().is_some(),
            _ => true,
        }) && self.fragments() & other.fragments() != 0
            && match (&self.tcp_flags, &other.tcp_flags) {
                (Some(ours), Some(theirs)) => {
                    let width = ours.width().max(theirs.width()).max(6);
                    let mut words = ours.bitmap(width).into_iter().zip(theirs.bitmap(width));
                    words.any(|(ours, theirs)| ours & theirs != 0)
                }
                _ => true,
            }
    }

    /// A bit for each value of [`Field::FRAGMENT`] that it allows. A later fragment has no ports.
    fn fragments(&self) -> u64 {
        let allowed = (0..=Field::FRAGMENT.max()).filter(|&value| {
            (self.found.mask == 0 || value & fragment::LATER == 0)
                && (self.fragment.as_ref()).is_none_or(|pattern| pattern.holds(value))
        });
        allowed.map(|value| 1 << value).sum()
    }
}

/// One way for a rule to match, with its addresses.
#[derive(Clone, Copy)]
struct Footprint<'a> {
    prefixes: [Span; 2],
    clause: &'a Clause,
}

impl Footprint<'_> {
    /// The values of a field that it allows, as first and last; `None` for all.
    fn ranges(&self, field: usize, flag_bits: u32) -> Option<Vec<[u128; 2]>> {
        match field {
            0 | 1 => {
                let prefix = Some(self.prefixes[field]).filter(|prefix| prefix.offset == 0)?;
                let hosts = u128::MAX.checked_shr(prefix.length.into()).unwrap_or(0);
                Some(vec![[prefix.bits(), prefix.bits() | hosts]])
            }
            2..FRAGMENT => {
                let intervals = self.clause.numbers[field - 2].as_ref()?.intervals().iter();
                Some(Vec::from_iter(
                    intervals.map(|values| [values.first.into(), values.last.into()]),
                ))
            }
            FRAGMENT => Some(runs(&[self.clause.fragments()])),
            _ => Some(runs(&self.clause.tcp_flags.as_ref()?.bitmap(flag_bits))),
        }
    }
}

/// The runs of ones in `bitmap`.
fn runs(bitmap: &[u64]) -> Vec<[u128; 2]> {
    let mut runs = Vec::<[u128; 2]>::new();
    let ones = (0..bitmap.len() * 64).filter(|bit| bitmap[bit / 64] >> (bit % 64) & 1 == 1);
    for bit in ones.map(|bit| bit as u128) {
        match runs.last_mut() {
            Some([_, last]) if *last + 1 == bit => *last = bit,
            _ => runs.push([bit; 2]),
        }
    }
    runs
}

/// Finds how many rules with `continue` one packet can meet, up to [`MAX_CHAIN`].
pub struct Chains {
    known: FxHashMap<Vec<ClauseId>, u32>,
    /// The problem is NP-hard. Once this is spent, rules that are not yet told apart all count.
    work_left: usize,
}

impl Chains {
    pub fn new(rules: usize) -> Self {
        Self {
            known: FxHashMap::default(),
            work_left: (1 << 18) + 32 * rules,
        }
    }

    /// Raises `most` to the number of `rules` that share a packet, given that they agree on the
    /// fields before `field`. It sweeps over one field, and asks the next at each peak.
    fn search(&mut self, rules: &[Footprint<'_>], field: usize, most: &mut u32) {
        let count = rules.len().min(MAX_CHAIN as usize) as u32;
        if count <= *most {
            return;
        }
        if field == FIELDS || self.work_left == 0 {
            *most = count;
            return;
        }
        let patterns = rules.iter().flat_map(|rule| &rule.clause.tcp_flags);
        let flag_bits = patterns.map(Pattern::width).fold(6, u32::max);
        let (mut inside, mut edges) = (Vec::new(), Vec::new());
        for (place, rule) in rules.iter().enumerate() {
            let Some(ranges) = rule.ranges(field, flag_bits) else {
                inside.push(place);
                continue;
            };
            for [first, last] in ranges {
                edges.extend([(first, false, place), (last, true, place)]);
            }
        }
        self.work_left = self.work_left.saturating_sub(rules.len() + edges.len());
        edges.sort_unstable();
        let mut ask_next = |inside: &[usize]| {
            if inside.len() > *most as usize && *most < MAX_CHAIN {
                let peak = Vec::from_iter(inside.iter().map(|&place| rules[place]));
                self.search(&peak, field + 1, most);
            }
            *most == MAX_CHAIN
        };
        if edges.is_empty() {
            ask_next(&inside);
        }
        let mut is_rising = false;
        for (_, is_end, place) in edges {
            if std::mem::replace(&mut is_rising, !is_end) && is_end && ask_next(&inside) {
                return;
            }
            match inside.iter().rposition(|other| is_end && *other == place) {
                Some(at) => drop(inside.swap_remove(at)),
                None => inside.push(place),
            }
        }
    }
}

impl Builder<'_, '_> {
    /// How many of `candidates` with `continue` one packet can meet, if it hides no field.
    fn chain_of(&mut self, candidates: &[Candidate]) -> u32 {
        let continuing = candidates.iter().filter(|one| one.effect.continues);
        let ids = Vec::from_iter(continuing.map(|one| one.clause));
        if ids.len() < 2 {
            return ids.len() as u32;
        }
        if let Some(&known) = self.chains.known.get(&ids) {
            return known;
        }
        let footprints = ids.iter().map(|&id| Footprint {
            prefixes: [Span::NONE; 2],
            clause: self.clauses.get(id),
        });
        let mut most = 0;
        self.chains
            .search(&Vec::from_iter(footprints), 0, &mut most);
        self.chains.known.insert(ids, most);
        most
    }

    /// The same for `entries` of one family, with any addresses and for any packet.
    pub fn chain_across(&mut self, entries: &[Entry]) -> u32 {
        let continuing = entries.iter().filter(|entry| entry.effect.continues);
        let continuing = Vec::from_iter(continuing.take(MOST_ACROSS_GROUPS + 1));
        if continuing.len() > MOST_ACROSS_GROUPS {
            return MAX_CHAIN;
        }
        let is_ipv6 = entries.first().is_some_and(|entry| entry.is_ipv6);
        let mut most = 0;
        for hides in [None].into_iter().chain(hideable(is_ipv6).map(Some)) {
            let mut ways = Vec::new();
            for entry in &continuing {
                let mut candidates = self.candidates(std::slice::from_ref(entry));
                if let Some(hides) = hides {
                    candidates = self.relax(&candidates, hides);
                }
                ways.extend(candidates.iter().map(|one| (entry.prefixes, one.clause)));
            }
            let footprints = ways.into_iter().map(|(prefixes, id)| Footprint {
                prefixes,
                clause: self.clauses.get(id),
            });
            self.chains
                .search(&Vec::from_iter(footprints), 0, &mut most);
        }
        most
    }

    /// As [`chain_of`](Self::chain_of), for any packet.
    pub fn chain_in_group(&mut self, candidates: &[Candidate], is_ipv6: bool) -> u32 {
        let continuing = candidates.iter().filter(|one| one.effect.continues);
        let continuing = Vec::from_iter(continuing.copied());
        let mut most = self.chain_of(&continuing);
        if continuing.iter().any(|one| one.effect.restricts) {
            for hides in hideable(is_ipv6) {
                let relaxed = self.relax(&continuing, hides);
                most = most.max(self.chain_of(&relaxed));
            }
        }
        most
    }
}

/// What a first fragment can hide.
fn hideable(is_ipv6: bool) -> impl Iterator<Item = u32> {
    [hidden::FLAGS, hidden::TRANSPORT]
        .into_iter()
        .take(1 + usize::from(is_ipv6))
}
