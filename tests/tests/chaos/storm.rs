//! Changes rules and breaks things, by a seeded schedule.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rand::prelude::*;

use crate::ledger::Ledger;
use crate::network::Network;
use crate::plan::{Node, NodeId};

/// Each brings a change of rules, and perhaps a fault.
const TICK: Duration = Duration::from_millis(500);
const LONGEST_FAULT: Duration = Duration::from_secs(12);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Loss,
    Partition,
    Flap { link: usize, node: NodeId },
    Kill(NodeId),
}

/// How often each thing was done.
#[derive(Debug, Default)]
pub struct Tally {
    pub commands: usize,
    pub rules_replaced: usize,
    pub spells_of_loss: usize,
    pub partitions: usize,
    pub flaps: usize,
    pub kills: usize,
}

/// A third of the agents, with some of each role, are never killed, so that whatever they leak adds up.
pub fn is_spared(node: NodeId) -> bool {
    node % 3 == 1
}

pub struct Storm<'a> {
    network: &'a mut Network,
    ledger: &'a mut Ledger,
    random: &'a mut StdRng,
    /// With the time at which each is mended.
    faults: BTreeMap<Fault, Instant>,
    /// Started again, and perhaps not yet listening.
    starting: BTreeSet<NodeId>,
    tally: Tally,
}

impl<'a> Storm<'a> {
    pub fn new(network: &'a mut Network, ledger: &'a mut Ledger, random: &'a mut StdRng) -> Self {
        Self {
            network,
            ledger,
            random,
            faults: BTreeMap::new(),
            starting: BTreeSet::new(),
            tally: Tally::default(),
        }
    }

    /// Leaves every fault mended.
    pub fn rage(mut self, span: Duration) -> Tally {
        let start = Instant::now();
        for tick in (0..).take_while(|_| start.elapsed() < span) {
            let next = Instant::now() + TICK;
            self.mend(Instant::now());
            if let Some(fault) = self.pick(tick).filter(|new| !self.faults.contains_key(new)) {
                self.cause(fault);
                let length = LONGEST_FAULT.mul_f64(self.random.random());
                self.faults.insert(fault, Instant::now() + length);
            }
            self.change_rules();
            std::thread::sleep(next.saturating_duration_since(Instant::now()));
        }
        self.mend(Instant::now() + LONGEST_FAULT);
        self.tally
    }

    fn pick(&mut self, tick: usize) -> Option<Fault> {
        let plan = &self.network.plan;
        match tick % 24 {
            0 | 12 => Some(Fault::Loss),
            2 => Some(Fault::Partition),
            1 | 7 | 13 | 19 => {
                let link = self.random.random_range(0..plan.links.len());
                let node = *plan.links[link].ends.choose(self.random)?;
                Some(Fault::Flap { link, node })
            }
            3 | 9 | 15 | 21 => {
                let wanted = |node: &Node| node.is_agent() && (tick % 24 != 9 || node.originates);
                let mortal = plan
                    .those(wanted)
                    .into_iter()
                    .filter(|&node| !is_spared(node));
                mortal.choose(self.random).map(Fault::Kill)
            }
            _ => None,
        }
    }

    fn cause(&mut self, fault: Fault) {
        let Network {
            plan,
            switch,
            agents,
            ..
        } = self.network;
        match fault {
            Fault::Loss => {
                switch.set_loss(self.random.random_range(1..=20));
                self.tally.spells_of_loss += 1;
            }
            Fault::Partition => {
                // Neighbours in the plan are mostly neighbours in the network.
                let first = self.random.random_range(0..plan.nodes.len() - 1);
                let size = self.random.random_range(2..plan.nodes.len() / 2);
                let island: Vec<_> = (first..plan.nodes.len()).take(size).collect();
                switch.set_island(plan, &island);
                self.tally.partitions += 1;
            }
            Fault::Flap { link, node } => {
                switch.set_carrier(link, node, false);
                self.tally.flaps += 1;
            }
            Fault::Kill(node) => {
                let agent = agents.get_mut(&node).unwrap();
                assert_eq!(agent.process().exit_status(), None, "node {node} ended");
                agent.stop(Signal::SIGKILL);
                self.tally.kills += 1;
            }
        }
    }

    fn mend(&mut self, now: Instant) {
        let Network {
            plan,
            switch,
            agents,
            ..
        } = self.network;
        for (fault, _) in self.faults.extract_if(.., |_, end| *end <= now) {
            match fault {
                Fault::Loss => switch.set_loss(0),
                Fault::Partition => switch.set_island(plan, &[]),
                Fault::Flap { link, node } => switch.set_carrier(link, node, true),
                Fault::Kill(node) => {
                    agents.get_mut(&node).unwrap().spawn();
                    self.starting.insert(node);
                }
            }
        }
    }

    /// Replaces one rule of an originator, or now and then up to a hundred at once.
    fn change_rules(&mut self) {
        let node = *self.ledger.0.keys().choose(self.random).unwrap();
        let agent = &self.network.agents[&node];
        if self.faults.contains_key(&Fault::Kill(node))
            || (self.starting.contains(&node)
                && !agent.output(&["show", "status"]).status.success())
        {
            return;
        }
        self.starting.remove(&node);
        if self.random.random_bool(0.75) {
            let old = self.ledger.remove(node, self.random);
            agent.cli(&format!("rule del {}", old.text()));
            let (filter, action) = self.ledger.add(node, self.random);
            agent.cli(&format!("rule add {}", filter.rule(action)));
            self.tally.commands += 2;
            self.tally.rules_replaced += 1;
        } else {
            for _ in 0..self.random.random_range(1..=100) {
                self.ledger.remove(node, self.random);
                self.ledger.add(node, self.random);
                self.tally.rules_replaced += 1;
            }
            self.network.load(node, self.ledger);
            self.tally.commands += 1;
        }
    }
}
