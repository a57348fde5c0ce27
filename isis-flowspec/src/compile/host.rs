//! Runs the kernel's parser, classifier and rate limiter on the host.

use std::cell::{Cell, RefCell};
use std::ops::DerefMut;
use std::time::Duration;

use isis_ebpf::graph::kind;
use isis_ebpf::limit::RULE_BURST;
use isis_ebpf::maps::{Budget, Counter, RuleActions, RuleCounts, Slot};
use isis_ebpf::parse::{Cursor, Packet, Parsed};
use isis_ebpf::walk::{Fate, RuleState, Walk, root};

use super::{CompileError, Compiled, Policy, compile, record};
use crate::Rule;

/// A rule set in force on no interface. A rule's slot is its index.
pub struct HostFilter {
    compiled: Compiled,
    state: State,
}

/// What became of one frame.
#[derive(Clone, Debug)]
pub struct Outcome {
    pub parsed: Parsed,
    pub fate: Fate,
    /// The indices of the rules that it met, in order.
    pub met: Vec<usize>,
}

impl HostFilter {
    /// `rules` are sorted by precedence.
    pub fn new(rules: &[Rule], policy: &Policy) -> Result<Self, CompileError> {
        let compiled = compile(rules, (0..).map(Slot), policy)?;
        let slot = |rule| SlotState {
            actions: record(rule, 0).actions,
            ..SlotState::default()
        };
        let state = State {
            slots: rules.iter().map(slot).collect(),
            now: 0,
            met: RefCell::default(),
        };
        Ok(Self { compiled, state })
    }

    /// Handles an Ethernet frame that arrives at `time`. A clock that goes back stands still.
    pub fn run(&mut self, frame: &[u8], time: Duration) -> Outcome {
        // Like a new rule in the kernel, one here starts with its burst saved up.
        let now = time.as_nanos().min(i64::MAX as u128) as u64 + RULE_BURST;
        self.state.now = self.state.now.max(now);
        let (graph, mut packet) = (self.compiled.graph(), Packet::default());
        let parsed = packet.parse(Cursor::new(frame));
        let mut walk = Walk::start(root(graph, &packet, parsed));
        while !walk.advance(graph, &packet, &self.state) {}
        Outcome {
            parsed,
            fate: walk.fate,
            met: self.state.met.take(),
        }
    }

    pub fn counters(&self, rule: usize) -> RuleCounts {
        let [passed, dropped] = self.state.slots[rule]
            .counters
            .each_ref()
            .map(|counter| *counter.borrow());
        let mut counts = RuleCounts::default();
        counts.add(passed, dropped);
        counts
    }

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

    fn is_captured(&self, _: Slot) -> bool {
        false
    }
}
