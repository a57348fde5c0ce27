//! Compiles ordered rules to the decision graph that the XDP program walks.
//!
//! FlowSpec orders rules by destination, then source, then the rest, and the graph follows it:
//! [`addresses`] finds the longest destination and, under that, the longest source; [`fields`]
//! picks among the rules with those two prefixes. Each part is built after the part that it falls
//! back to, and only points there, so the size is linear in the rules.

mod addresses;
mod arena;
mod clause;
mod compiler;
mod cost;
mod cut;
mod entry;
mod fields;
mod hashing;
mod host;
mod offenders;
mod overlap;
mod regions;
mod shadow;
/// Internal: shared with the agent, and not promised to anyone else.
#[doc(hidden)]
pub mod shields;
mod short_prefixes;
mod trie;
mod values;
mod vectors;

use std::sync::OnceLock;

use isis_ebpf::boxes::Region;
use isis_ebpf::graph::{Graph, Header, MAX_BYTES, Ref, SLACK};
use isis_ebpf::key::Field;
use isis_ebpf::limit::price;
use isis_ebpf::maps::{RuleActions, RuleRecord, Slot};
use rustc_hash::FxHashMap;

use self::arena::{Arena, Target};
use self::clause::Clauses;
pub use self::compiler::{Compiler, Edit};
use self::entry::{Conditions, Effect, Entry, Known};
use self::fields::Candidate;
pub use self::host::{HostClassifier, HostFilter, Outcome};
use self::offenders::Survey;
use self::overlap::Chains;
use self::regions::PortClasses;
pub use self::shadow::shadowed;
use self::vectors::Blocks;
use crate::ComponentKind::{PacketLength, TcpFlags};
use crate::{Actions, Family, Filter, Rate, Rule};

/// The smallest graph. Each size needs a program of its own, so small sets all get the same.
const MIN_BYTES: usize = 256 << 10;

/// The settings that are compiled into a graph together with the rules.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    /// Packets that match one of these meet no rule.
    pub protect: Vec<Filter>,
    /// Drops packets whose headers are malformed or cut short. If false, they are matched on the
    /// fields that could be read.
    pub discard_unparsable: bool,
    /// If false, the program counts what would happen and passes every packet.
    pub enforce: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            protect: Vec::new(),
            discard_unparsable: false,
            enforce: true,
        }
    }
}

/// Why a rule set cannot be compiled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CompileError {
    /// The graph would exceed [`MAX_BYTES`].
    #[error("the rules compile to more than {} MiB; use fewer or shorter rules", MAX_BYTES >> 20)]
    TooLarge,
    /// The input is not strictly ascending by precedence.
    #[error("the rules are not in order of precedence, or a filter is there twice")]
    OutOfOrder,
}

/// A graph, ready for the kernel or the host.
#[derive(Clone, Debug)]
pub struct Compiled {
    memory: Vec<u64>,
    /// The graph padded to the size that [`Graph`] needs. Only a search on the host needs it, since
    /// the kernel's copy lies in a map of that size.
    padded: OnceLock<Vec<u64>>,
    /// The longest path through the graph, in steps of about the simplest node's work. No packet
    /// takes more, and most paths that long cannot be taken.
    pub worst_steps: u32,
}

impl Compiled {
    /// The graph as it is written to the kernel's map, without padding.
    pub fn bytes(&self) -> &[u8] {
        bytemuck::cast_slice(&self.memory)
    }

    /// The power of two that [`Graph`] needs the bytes padded to, before its slack.
    pub fn size(&self) -> usize {
        self.bytes().len().next_power_of_two().max(MIN_BYTES)
    }

    /// A view for searching on the host. The first call makes a padded copy of the graph.
    pub fn graph(&self) -> Graph<'_> {
        let padded = self.padded.get_or_init(|| {
            let mut padded = vec![0; (self.size() + SLACK) / 8];
            padded[..self.memory.len()].copy_from_slice(&self.memory);
            padded
        });
        Graph::new(padded).expect("the size is valid")
    }
}

/// Compiles `rules`, which are sorted by precedence. `slots` gives each its place in the maps.
///
/// # Errors
///
/// Fails if the rules are not sorted, have a filter twice, or need a graph larger than the program
/// can address.
pub fn compile(
    rules: &[Rule],
    slots: impl IntoIterator<Item = Slot>,
    policy: &Policy,
) -> Result<Compiled, CompileError> {
    if !rules.is_sorted_by(|a, b| a.filter < b.filter) {
        return Err(CompileError::OutOfOrder);
    }
    Compiler::for_one_use(rules, slots).compile(policy)
}

/// The record for the slot of `rule`. `next_hop` is the key of its redirect target, if it has one.
pub fn record(rule: &Rule, next_hop: u32) -> RuleRecord {
    let Actions {
        byte_rate,
        packet_rate,
        mark,
        redirect,
        sample,
        continues,
    } = rule.actions;
    let [bytes, packets] = [byte_rate, packet_rate].map(|rate| rate.map(Rate::per_second));
    let varies_in_flow = || {
        [PacketLength, TcpFlags]
            .iter()
            .any(|&kind| rule.filter.terms(kind).is_some())
    };
    let actions = RuleActions {
        byte_price: bytes.map_or(0, |rate| price(rate, Field::LENGTH.max())),
        packet_price: packets.map_or(0, |rate| price(rate, 1)),
        bytes_per_second: bytes.map_or(0, |rate| rate.ceil() as u64),
        packets_per_second: packets.map_or(0, |rate| rate.ceil() as u32),
        next_hop,
        discard: rule.actions.discards().into(),
        mark: mark.is_some().into(),
        dscp: mark.map_or(0, |dscp| dscp.get()),
        copy: redirect.is_some_and(|redirect| redirect.copy).into(),
        sample: sample.into(),
        continues: continues.into(),
        whole_flow: (redirect.is_some() && !varies_in_flow()).into(),
        reserved: 0,
    };
    let source_length = |rate: Option<Rate>| Some(rate?.sources()?.length(rule.filter.family()));
    RuleRecord {
        id: rule.id().0,
        actions,
        spent_until: [byte_rate, packet_rate].map(|rate| source_length(rate).map_or(0, u64::from)),
    }
}

/// The state of one compilation. Its methods are in [`addresses`], [`fields`] and [`cut`].
struct Builder<'a, 's> {
    arena: Arena,
    conditions: &'a Conditions,
    /// Those of the conditions, and any that this compilation adds.
    classes: PortClasses,
    clauses: Clauses,
    blocks: Blocks,
    chains: Chains,
    /// The box of a rule that asks for nothing but addresses.
    anything: Region,
    /// By where each starts: its candidates, and where it goes if none matches.
    wide_groups: FxHashMap<Ref, (Vec<Candidate>, Target)>,
    /// How many more candidates cuts may put in their cells.
    copies_left: usize,
    /// Of the group that is being built.
    has_only_boxes: bool,
    survey: Option<&'a mut Survey<'s>>,
}

/// A graph that may have overflowed.
struct Built {
    memory: Option<Vec<u64>>,
    worst_steps: u32,
}

impl Built {
    fn finish(self) -> Result<Compiled, CompileError> {
        Ok(Compiled {
            memory: self.memory.ok_or(CompileError::TooLarge)?,
            padded: OnceLock::new(),
            worst_steps: self.worst_steps,
        })
    }
}

impl Compiler {
    /// `entries` are some or all of its own.
    fn build<'s>(
        &self,
        entries: &'s [Entry],
        policy: &Policy,
        survey: Option<&mut Survey<'s>>,
    ) -> Built {
        const COPIES: usize = 1 << 18;
        const COPIES_A_RULE: usize = 8;
        let mut protect: Vec<_> = policy.protect.iter().collect();
        protect.sort();
        // The filters of `protect` are few, and have conditions apart from the rules'.
        let mut guards = Conditions::sharing_classes(&self.conditions);
        let mut known = Known::default();
        let entry = |filter| guards.entry(filter, Effect::PROTECT, &mut known);
        let protected: Vec<_> = protect.into_iter().map(entry).collect();

        let mut builder = Builder {
            arena: Arena::new(),
            conditions: &self.conditions,
            classes: guards.classes.clone(),
            clauses: Clauses::default(),
            blocks: Blocks::new(entries.len()),
            chains: Chains::new(entries.len()),
            anything: Region::new(Field::RANGED.map(|field| [0, field.max()]), 0),
            wide_groups: FxHashMap::default(),
            copies_left: COPIES + COPIES_A_RULE * entries.len(),
            has_only_boxes: true,
            survey,
        };
        let rules = by_family(entries).map(|entries| {
            let end = Target::result(Ref::END);
            let start = builder.addresses(entries, end);
            if !start.has_chain_before(end) {
                return start;
            }
            start.with_chain(builder.chain_across(entries), end)
        });
        builder.conditions = &guards;
        builder.clauses.forget_conditions();
        let unreadable = match policy.discard_unparsable {
            true => Ref::UNPARSABLE,
            false => Ref::END,
        };
        let mut header = Header {
            whole: [Ref::END; 2],
            partial: [Ref::END; 2],
            unreadable,
            enforce: policy.enforce.into(),
        };
        let mut worst_steps = 0;
        for family in Family::ALL.map(|family| family as usize) {
            let protected = by_family(&protected)[family];
            let whole = builder.addresses(protected, rules[family]);
            let partial = match policy.discard_unparsable {
                true => builder.addresses(protected, Target::result(unreadable)),
                false => whole,
            };
            (header.whole[family], header.partial[family]) = (whole.at, partial.at);
            worst_steps = worst_steps.max(whole.total());
            if let Some(survey) = &mut builder.survey {
                survey.family(by_family(entries)[family], whole);
            }
        }
        Built {
            memory: builder.arena.finish(header, &builder.classes),
            worst_steps,
        }
    }
}

fn by_family(entries: &[Entry]) -> [&[Entry]; 2] {
    entries
        .split_at(entries.partition_point(|entry| !entry.is_ipv6))
        .into()
}
