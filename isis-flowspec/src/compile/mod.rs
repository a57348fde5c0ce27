//! Compiles ordered rules to the decision graph that the XDP program walks.
//!
//! FlowSpec orders rules by destination, then source, then the rest, and the graph follows it:
//! [`addresses`] finds the longest destination and, under that, the longest source; [`fields`]
//! picks among the rules with those two prefixes. Each part is built after the part that it falls
//! back to, and only points there, so the size is linear in the rules.

mod addresses;
mod arena;
mod clause;
mod fields;
mod host;
mod shadow;
mod trie;
mod values;
mod vectors;

use isis_ebpf::graph::{Graph, Header, MAX_BYTES, Ref, SLACK, action};
use isis_ebpf::key::Field;
use isis_ebpf::limit::price;
use isis_ebpf::maps::{RuleActions, RuleRecord, Slot};
use rustc_hash::FxHashMap;

use self::addresses::Entry;
use self::arena::{Arena, Target};
use self::clause::Clauses;
use self::fields::Candidate;
pub use self::host::{HostFilter, Outcome};
pub use self::shadow::shadowed;
use self::vectors::Blocks;
use crate::ComponentKind::{PacketLength, TcpFlags};
use crate::{Actions, Family, Filter, Rate, Rule};

/// The guard rails around a rule set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    /// Packets that match one of these meet no rule.
    pub protect: Vec<Filter>,
    /// Otherwise such packets are matched on what was found.
    pub discard_unparsable: bool,
    /// Otherwise everything is counted and passes.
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CompileError {
    #[error("the rules compile to more than {} MiB; use fewer or shorter rules", MAX_BYTES >> 20)]
    TooLarge,
    #[error("the rules are not in order of precedence, or a filter is there twice")]
    OutOfOrder,
}

/// A graph, ready for the kernel or the host.
#[derive(Clone, Debug)]
pub struct Compiled {
    memory: Vec<u64>,
    used_bytes: usize,
    /// The longest path through the graph, in nodes. No packet takes more, and most paths that
    /// long cannot be taken.
    pub worst_steps: u32,
}

impl Compiled {
    pub fn bytes(&self) -> &[u8] {
        &bytemuck::cast_slice(&self.memory)[..self.used_bytes]
    }

    /// The power of two that [`Graph`] needs the bytes padded to, before its slack.
    pub fn size(&self) -> usize {
        size_of_val(&self.memory[..]) - SLACK
    }

    pub fn graph(&self) -> Graph<'_> {
        Graph::new(&self.memory).expect("the arena pads its memory to a valid size")
    }
}

/// Compiles `rules`, which are sorted by precedence. `slots` gives each its place in the maps.
pub fn compile(
    rules: &[Rule],
    slots: impl IntoIterator<Item = Slot>,
    policy: &Policy,
) -> Result<Compiled, CompileError> {
    if !rules.is_sorted_by(|a, b| a.filter < b.filter) {
        return Err(CompileError::OutOfOrder);
    }
    let mut protect: Vec<_> = policy.protect.iter().collect();
    protect.sort();

    let mut builder = Builder::new(rules.len());
    let mut entries = [Vec::new(), Vec::new()];
    for (rule, slot) in rules.iter().zip(slots) {
        let (hit, continues) = hit(slot, &rule.actions);
        let entry = Entry::new(&rule.filter, hit, continues, &mut builder.clauses);
        entries[rule.filter.family() as usize].push(entry);
    }

    let unreadable = if policy.discard_unparsable {
        Ref::UNPARSABLE
    } else {
        Ref::END
    };
    let enforce = policy.enforce.into();
    let mut header = Header {
        whole: [Ref::END; 2],
        partial: [Ref::END; 2],
        unreadable,
        enforce,
    };
    let mut worst_steps = 0;
    for family in Family::ALL {
        let protected: Vec<_> = (protect.iter().filter(|filter| filter.family() == family))
            .map(|filter| Entry::new(filter, Ref::PROTECTED, false, &mut builder.clauses))
            .collect();
        let rules = builder.addresses(&entries[family as usize], Target::result(Ref::END));
        let whole = builder.addresses(&protected, rules);
        let partial = match policy.discard_unparsable {
            true => builder.addresses(&protected, Target::result(Ref::UNPARSABLE)),
            false => whole,
        };
        header.whole[family as usize] = whole.at;
        header.partial[family as usize] = partial.at;
        worst_steps = worst_steps.max(whole.steps);
    }
    let (memory, used_bytes) = builder.arena.finish(header).ok_or(CompileError::TooLarge)?;
    Ok(Compiled {
        memory,
        used_bytes,
        worst_steps,
    })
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
    RuleRecord {
        id: rule.id().0,
        actions,
        spent_until: [0; 2],
    }
}

/// The result for a rule, and whether the search goes on after it.
fn hit(slot: Slot, actions: &Actions) -> (Ref, bool) {
    let flag = |wanted: bool, flag: u32| if wanted { flag } else { 0 };
    let sample = flag(actions.sample, action::SAMPLE);
    if actions.discards() {
        return (Ref::hit(slot, action::DISCARD | sample), false);
    }
    let flags = flag(actions.byte_rate.is_some(), action::LIMIT_BYTES)
        | flag(actions.packet_rate.is_some(), action::LIMIT_PACKETS)
        | flag(actions.mark.is_some(), action::MARK)
        | flag(actions.redirect.is_some(), action::REDIRECT);
    (Ref::hit(slot, flags | sample), actions.continues)
}

/// The state of one compilation. Its methods are in [`addresses`] and [`fields`].
struct Builder<'a> {
    arena: Arena,
    clauses: Clauses<'a>,
    blocks: Blocks,
    /// By where each starts: its candidates, and where it goes if none matches.
    wide_groups: FxHashMap<Ref, (Vec<Candidate>, Target)>,
}

impl Builder<'_> {
    fn new(rules: usize) -> Self {
        Self {
            arena: Arena::new(),
            clauses: Clauses::default(),
            blocks: Blocks::new(rules),
            wide_groups: FxHashMap::default(),
        }
    }
}
