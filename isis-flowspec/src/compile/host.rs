//! Runs the XDP program's parser, classifier and rate limiter on the host.

use std::cell::{Cell, RefCell};
use std::ops::DerefMut;
use std::time::Duration;

use isis_ebpf::graph::{Ref, Vectors, kind};
use isis_ebpf::limit::RULE_BURST;
use isis_ebpf::maps::{Budget, Counter, RuleActions, RuleCounts, Slot};
use isis_ebpf::parse::{Cursor, Frame, Packet, Parsed};
use isis_ebpf::per_source;
use isis_ebpf::shortcut::{self, Reached};
use isis_ebpf::walk::{Fate, MAX_CHAIN, RuleState, Walk, root};

use super::{CompileError, Compiled, Policy, compile, cost, record};
use crate::Rule;

/// A compiled rule set that classifies frames in this process, without the kernel. A rule's slot is
/// its index.
pub struct HostClassifier {
    compiled: Compiled,
    state: State,
}

/// The name that [`HostClassifier`] had in release 0.1.0.
pub type HostFilter = HostClassifier;

/// What became of one frame.
#[derive(Clone, Debug)]
pub struct Outcome {
    /// How far the frame's headers could be read.
    pub parsed: Parsed,
    /// The verdict, and the rules that asked for each action.
    pub fate: Fate,
    /// The indices of the rules that it met, in order.
    pub met: Vec<usize>,
}

impl HostClassifier {
    /// Compiles `rules`, which must be sorted by precedence.
    ///
    /// # Errors
    ///
    /// Fails if the rules are not sorted, have a filter twice, or need a graph larger than the
    /// program can address.
    pub fn new(rules: &[Rule], policy: &Policy) -> Result<Self, CompileError> {
        let compiled = compile(rules, (0..).map(Slot), policy)?;
        let slot = |rule| {
            let record = record(rule, 0);
            SlotState {
                actions: record.actions,
                clocks: record.spent_until.map(Cell::new),
                ..SlotState::default()
            }
        };
        let has_sources = rules
            .iter()
            .any(|rule| rule.actions.per_source().next().is_some());
        let state = State {
            slots: rules.iter().map(slot).collect(),
            sources: vec![Default::default(); if has_sources { per_source::SETS } else { 0 }],
            now: 0,
            met: RefCell::default(),
        };
        Ok(Self { compiled, state })
    }

    /// Handles an Ethernet frame that arrives at `time`. A clock that goes back stands still.
    pub fn run(&mut self, frame: &[u8], time: Duration) -> Outcome {
        self.run_captured(frame, frame.len(), time)
    }

    /// As [`run`](Self::run), for a frame of `length` octets of which a capture kept only `start`.
    pub fn run_captured(&mut self, start: &[u8], length: usize, time: Duration) -> Outcome {
        // As in the kernel, a new rule's token buckets start full.
        let now = time.as_nanos().min(i64::MAX as u128) as u64 + RULE_BURST;
        self.state.now = self.state.now.max(now);
        let (graph, mut packet) = (self.compiled.graph(), Packet::default());
        let frame = Captured {
            start: Cursor::new(start),
            length: length.max(start.len()).try_into().unwrap_or(u32::MAX),
        };
        let parsed = packet.parse_arrived(&frame);
        let mut walk = Walk::start(match shortcut::take(graph, frame.start) {
            None => root(graph, &packet, parsed),
            Some(Reached::Nothing) => Ref::END,
            Some(Reached::At(at, _)) if at.is_result() => at,
            Some(Reached::At(at, _)) => {
                let mut plain = Packet::default();
                let filled = shortcut::fill(&mut plain.key, frame.start);
                filled.map_or(at, |()| graph.by_vectors(at, &plain.key))
            }
        });
        while !walk.advance(graph, &packet, &self.state) {}
        Outcome {
            parsed,
            fate: walk.fate,
            met: self.state.met.take(),
        }
    }

    /// What the rule with this index has matched so far.
    ///
    /// # Panics
    ///
    /// If there is no such rule.
    pub fn counters(&self, rule: usize) -> RuleCounts {
        let [passed, dropped] = self.state.slots[rule]
            .counters
            .each_ref()
            .map(|counter| *counter.borrow());
        let mut counts = RuleCounts::default();
        counts.add(passed, dropped);
        counts
    }

    /// The graph that the rules compiled to.
    pub fn compiled(&self) -> &Compiled {
        &self.compiled
    }

    /// How many nodes of each [`kind`] a well-formed frame visits before its first result.
    pub fn nodes_visited(&self, frame: &[u8]) -> [u32; kind::VECTORS as usize + 1] {
        let (graph, mut packet) = (self.compiled.graph(), Packet::default());
        let parsed = packet.parse(Cursor::new(frame));
        let mut at = root(graph, &packet, parsed);
        let mut visited = [0; _];
        while !at.is_result() {
            visited[at.kind() as usize] += 1;
            at = graph.step(at, &packet.key);
        }
        visited[at.kind() as usize] += 1;
        visited
    }

    /// The steps that a well-formed frame takes, as [`Compiled::worst_steps`] counts them.
    pub fn steps(&self, frame: &[u8]) -> u32 {
        let (graph, mut packet) = (self.compiled.graph(), Packet::default());
        let parsed = packet.parse(Cursor::new(frame));
        let (mut at, mut steps, mut detours) = (root(graph, &packet, parsed), 0, 0);
        let words = |at: Ref| {
            let node = &self.compiled.bytes()[at.offset() as usize..][..size_of::<Vectors>()];
            bytemuck::from_bytes::<Vectors>(node).words as usize
        };
        let mut resumes = false;
        while !at.is_result() || at.kind() == kind::CHAIN && detours < MAX_CHAIN {
            if at.kind() == kind::CHAIN {
                (at, detours, resumes) = (graph.chain(at).next, detours + 1, true);
                continue;
            }
            if !std::mem::take(&mut resumes) {
                steps += cost::of(at, || words(at));
            }
            at = graph.step(at, &packet.key);
        }
        steps + detours * cost::DETOUR
    }
}

/// The start of a frame, and how long the whole was.
struct Captured<'a> {
    start: Cursor<'a>,
    length: u32,
}

impl Frame for Captured<'_> {
    fn length(&self) -> u32 {
        self.length
    }

    fn read<const N: usize>(&self, offset: u32) -> Option<[u8; N]> {
        self.start.read(offset)
    }

    fn start(&self) -> Cursor<'_> {
        self.start
    }
}

#[derive(Default)]
struct SlotState {
    actions: RuleActions,
    clocks: [Cell<u64>; 2],
    /// Of passed and of dropped packets.
    counters: [RefCell<Counter>; 2],
    budget: RefCell<Budget>,
}

struct State {
    slots: Vec<SlotState>,
    sources: Vec<[Cell<per_source::Bucket>; per_source::WAYS]>,
    now: u64,
    met: RefCell<Vec<usize>>,
}

impl RuleState for State {
    type Clock<'a> = &'a Cell<u64>;

    fn now(&self) -> u64 {
        self.now
    }

    fn counter(&self, slot: Slot, dropped: bool) -> Option<impl DerefMut<Target = Counter>> {
        let counters = &self.slots.get(slot.0 as usize)?.counters;
        self.met.borrow_mut().push(slot.0 as usize);
        Some(counters[usize::from(dropped)].borrow_mut())
    }

    fn budget(&self, slot: Slot) -> Option<impl DerefMut<Target = Budget>> {
        Some(self.slots.get(slot.0 as usize)?.budget.borrow_mut())
    }

    fn record(&self, slot: Slot) -> Option<(&RuleActions, [&Cell<u64>; 2])> {
        let state = self.slots.get(slot.0 as usize)?;
        Some((&state.actions, state.clocks.each_ref()))
    }

    fn source_set(&self, index: u32) -> Option<impl per_source::Set> {
        self.sources.get(index as usize)
    }

    fn is_captured(&self, _: Slot) -> bool {
        false
    }
}
