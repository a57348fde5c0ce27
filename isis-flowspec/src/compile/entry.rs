//! What the compiler keeps of each rule, so that compiling again after a small change is quick.

use std::ops::Range;

use isis_ebpf::boxes::Region;
use isis_ebpf::graph::{Ref, action};
use isis_ebpf::maps::Slot;
use rustc_hash::FxHashMap;

use super::clause::Clause;
use super::regions::{self, PortClasses};
use super::shields;
use crate::{Actions, Component, ComponentKind, Family, Filter, Prefix, Rate};

/// A [`Prefix`] or none, in half the space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    bits: [u8; 16],
    pub length: u8,
    /// [`Span::NONE`] has the highest, as a rule without the prefix comes last.
    pub offset: u8,
}

impl Span {
    pub const NONE: Self = Self {
        bits: [0; 16],
        length: 0,
        offset: u8::MAX,
    };

    /// Left-aligned.
    pub fn bits(&self) -> u128 {
        u128::from_ne_bytes(self.bits)
    }
}

impl From<Prefix> for Span {
    fn from(prefix: Prefix) -> Self {
        Self {
            bits: prefix.bits().to_ne_bytes(),
            length: prefix.length(),
            offset: prefix.offset(),
        }
    }
}

/// What happens to a packet that matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Effect {
    pub hit: Ref,
    /// The search goes on after the hit.
    pub continues: bool,
    /// It keeps packets from the host, so a fragment must not escape it by hiding a field.
    pub restricts: bool,
}

impl Effect {
    pub const PROTECT: Self = Self {
        hit: Ref::PROTECTED,
        continues: false,
        restricts: false,
    };

    pub fn new(slot: Slot, actions: &Actions) -> Self {
        let flag = |wanted: bool, flag: u32| if wanted { flag } else { 0 };
        let is_shared = |rate: Option<Rate>| rate.is_some_and(|rate| rate.sources().is_none());
        let limits = flag(is_shared(actions.byte_rate), action::LIMIT_BYTES)
            | flag(is_shared(actions.packet_rate), action::LIMIT_PACKETS)
            | flag(actions.per_source().next().is_some(), action::LIMIT_SOURCES);
        let flags = match actions.discards() {
            true => action::DISCARD,
            false => {
                limits
                    | flag(actions.mark.is_some(), action::MARK)
                    | flag(actions.redirect.is_some(), action::REDIRECT)
            }
        };
        Self {
            hit: Ref::hit(slot, flags | flag(actions.sample, action::SAMPLE)),
            continues: actions.continues && !actions.discards(),
            restricts: shields::restricts(actions),
        }
    }
}

/// A rule as the compiler sees it.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    /// The destination and the source.
    pub prefixes: [Span; 2],
    pub is_ipv6: bool,
    /// The length of its NLRI, up to 255.
    pub size: u8,
    pub condition: ConditionId,
    pub effect: Effect,
}

impl Entry {
    /// The most bits that the two prefixes of a [wide](Self::is_wide) rule have together.
    pub const WIDE_BITS: u32 = 4;

    /// Whether its prefixes are so short that they match a good share of all traffic. Few such
    /// pairs of prefixes exist.
    pub fn is_wide(&self) -> bool {
        let [destination, source] = self.prefixes.map(|prefix| u32::from(prefix.length));
        destination + source <= Self::WIDE_BITS
    }
}

/// An index into [`Conditions`].
pub type ConditionId = u32;

/// What rules ask besides their addresses. Those that arrive together share equal ones.
#[derive(Clone, Debug, Default)]
pub struct Conditions {
    /// A filter that has the condition, and its boxes if it is one that boxes can test.
    all: Vec<(Filter, Option<Range<u32>>)>,
    regions: Vec<Region>,
    pub classes: PortClasses,
}

/// The conditions of one batch of rules, by the end of their NLRI.
pub type Known<'a> = FxHashMap<(Family, &'a [u8]), ConditionId>;

impl Conditions {
    /// Empty, but with boxes that go with those of `other`.
    pub fn sharing_classes(other: &Self) -> Self {
        Self {
            classes: other.classes.clone(),
            ..Self::default()
        }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn entry<'a>(
        &mut self,
        filter: &'a Filter,
        effect: Effect,
        known: &mut Known<'a>,
    ) -> Entry {
        let (mut prefixes, mut rest) = ([Span::NONE; 2], 0);
        for component in filter.components() {
            match component {
                Component::Prefix(kind, prefix) => {
                    prefixes[usize::from(kind == ComponentKind::Source)] = prefix.into();
                }
                Component::Terms(_, terms) => rest += 1 + terms.as_bytes().len(),
            }
        }
        let nlri = filter.nlri();
        let condition = known.entry((filter.family(), &nlri[nlri.len() - rest..]));
        Entry {
            prefixes,
            is_ipv6: filter.family() == Family::Ipv6,
            size: nlri.len().min(u8::MAX.into()) as u8,
            condition: *condition.or_insert_with(|| self.add(filter)),
            effect,
        }
    }

    fn add(&mut self, filter: &Filter) -> ConditionId {
        let start = self.regions.len();
        let added = Clause::overlapping(filter)
            .iter()
            .try_for_each(|clause| regions::add(clause, &mut self.classes, &mut self.regions));
        if added.is_none() {
            self.regions.truncate(start);
        }
        let regions = added.map(|()| start as u32..self.regions.len() as u32);
        self.all.push((filter.clone(), regions));
        self.all.len() as ConditionId - 1
    }

    pub fn filter(&self, id: ConditionId) -> &Filter {
        &self.all[id as usize].0
    }

    pub fn regions(&self, id: ConditionId) -> Option<&[Region]> {
        let Range { start, end } = self.all[id as usize].1.clone()?;
        Some(&self.regions[start as usize..end as usize])
    }
}
